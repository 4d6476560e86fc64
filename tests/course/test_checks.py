import math

import numpy as np
import pytest

from qlib.course import CheckError, Paper
from qlib.simulation.estimates import ratio_estimate

paper = Paper("lee")


@pytest.fixture(autouse=True)
def shown(monkeypatch):
    records = []
    monkeypatch.setattr("IPython.display.display", lambda _, metadata, raw: records.append(metadata["qlib"]))
    return records


def check(*row, **tolerances):
    paper.check("(1)", against="a sum", rows={"x": row}, **tolerances)


def erratum(*row):
    paper.erratum("(1)", says="A sign is lost.", against="a sum", rows={"x": row})


def estimate(mean, error):
    """Its 99.99% interval reaches about 4 errors to each side."""
    return ratio_estimate(mean + error * math.sqrt(399) * np.resize([1.0, -1.0], 400), np.ones(400))


def test_a_check_shows_its_worst_entry(shown):
    check([1, 2.0002, 3.00003], [1, 2, 3], rtol=1e-3)
    assert shown[0]["table"][1] == ["x (worst of 3)", "2.0002", "2", "1e-04"]
    assert shown[0]["title"] == "(1) in the paper: checked against a sum"


@pytest.mark.parametrize(
    "row",
    [
        (1 + 2e-8, 1),
        (2e-300, 1e-300),
        (1e-300, 0),
        ([1, 1e-12], [1, 2e-12]),
        (np.ones((2, 2)), [[1, 1], [1, 2]]),
        (math.nan, math.nan),
        (1, math.nan),
        (1, math.inf),
        (-math.inf, math.inf),
        (np.False_, True),
        (1.05, estimate(1, 0.01)),
        (estimate(1, 0.01), 0.95),
        ([1, 2.05], [estimate(1, 0.01), estimate(2, 0.01)]),
        (estimate(1.06, 0.01), estimate(1, 0.01)),
    ],
)
def test_a_mismatch_raises_and_shows_nothing(row, shown):
    with pytest.raises(CheckError, match=r"\(1\), against a sum. x: .* differs from"):
        check(*row)
    assert shown == []


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        ((1 + 5e-9, 1), "5e-09"),
        ((math.inf, math.inf), "none"),
        ((np.array([True, True]), True), "none"),
        ((1.03, estimate(1, 0.01)), "in the interval"),
        ((estimate(1.05, 0.01), estimate(1, 0.01)), "in the interval"),
    ],
)
def test_agreement(row, verdict, shown):
    check(*row)
    assert shown[0]["table"][1][-1] == verdict


def test_a_zero_needs_an_absolute_tolerance(shown):
    check(1e-13, 0, atol=1e-12)
    assert shown[0]["table"][1][-1] == "1e-13 (absolute)"


def test_a_wide_interval_confirms_nothing():
    with pytest.raises(CheckError, match="too wide"):
        check(1, estimate(1, 0.03))


def test_an_erratum_needs_the_printed_form_wrong_and_the_mended_one_right(shown):
    erratum(math.nan, 1, 1)
    assert shown[0]["table"][1] == ["x", "undefined", "1", "1"]
    with pytest.raises(CheckError, match="no erratum"):
        erratum(1, 1, 1)
    with pytest.raises(CheckError, match="no erratum"):
        erratum(1.02, 1, estimate(1, 0.01))
    with pytest.raises(CheckError, match="differs from"):
        erratum(-1, 2, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check([], []), "non-empty"),
        (lambda: check([1, 1], [[1], [1]]), "one shape"),
        (lambda: check(1, 1, 1), "tuple of 2 values"),
        (lambda: check(1, 2, rtol=1), "rtol must be below 1"),
        (lambda: check(1, 2, atol=math.inf), "atol must be"),
        (lambda: paper.check("(1)", against="a sum", rows={}), "at least one row"),
        (lambda: paper.check(against="a sum", rows={"x": (1, 1)}), "at least one result"),
    ],
)
def test_a_check_that_could_not_fail_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
