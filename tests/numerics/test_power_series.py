"""The series is tested through Costs, which feeds it the functions that users write."""

import math

import mpmath as mp
import numpy as np
import pytest

from qlib import AccuracyWarning, Costs


def total(congestion, fast_rate):
    return Costs(congestion=congestion)._congestion_sum(1.0, fast_rate)


def geometric(x):
    return x / (1 - x)


SUMS = {
    "constant": (3, lambda x: 3 * geometric(x)),
    "zero": (lambda n: 0, lambda x: 0),
    "linear": (lambda n: 20 * n, lambda x: 20 * x / (1 - x) ** 2),
    "polynomial": (lambda n: np.power(n, 8) + n, lambda x: mp.polylog(-8, x) + x / (1 - x) ** 2),
    "bounded": (lambda n: 1 - 2**-n, lambda x: geometric(x) - geometric(x / 2)),
    "bounded, overflowing inside": (
        lambda n: 1 - 1 / math.exp(n),
        lambda x: geometric(x) - geometric(x / mp.e),
    ),
    "inf over inf": (lambda n: np.expm1(n) / np.exp(n), lambda x: geometric(x) - geometric(x / mp.e)),
    "late start": (lambda n: max(n - 5000, 0), lambda x: x**5001 / (1 - x) ** 2),
    "late and huge": (lambda n: 1 + 1e200 * (n > 600), lambda x: geometric(x) * (1 + mp.mpf(1e200) * x**600)),
    "whole numbers only": (lambda n: math.comb(n + 1, 2), lambda x: x / (1 - x) ** 3),
    "falling": (lambda n: 1 / n, lambda x: -mp.log(1 - x)),
}


@pytest.mark.parametrize("fast_rate", [1e6, 2, 1.01, 1.0001, 1 + 1e-9])
@pytest.mark.parametrize("name", SUMS)
def test_known_sums(name, fast_rate):
    if fast_rate < 1.0001 and name in ("bounded, overflowing inside", "whole numbers only", "late start"):
        fast_rate = 1.0003  # a million scalar calls would be slow
    congestion, exact = SUMS[name]
    with mp.workdps(40):
        assert total(congestion, fast_rate) == pytest.approx(
            float(exact(1 / mp.mpf(fast_rate))), 1e-10, 1e-300
        )


@pytest.mark.parametrize("congestion", [lambda n: 2**n, lambda n: np.exp2(n), lambda n: math.pow(2, n)])
@pytest.mark.parametrize("fast_rate", [1.5, 1.9999, 2, 2.0001, 2.01, 3])
def test_exponential_on_both_sides_of_divergence(congestion, fast_rate):
    assert total(congestion, fast_rate) == pytest.approx(
        2 / (fast_rate - 2) if fast_rate > 2 else math.inf, 1e-9
    )


def test_exponential_times_a_power():
    assert total(lambda n: n * 2**n, 2.001) == pytest.approx(2 * 2.001 / (2.001 - 2) ** 2, rel=1e-9)


def test_staircases():
    assert total(lambda n: math.ceil(n / 10), 1.001) == pytest.approx(1000 / (1 - 1.001**-10), rel=1e-10)
    assert total(lambda n: 2 ** (n // 10), 2) == pytest.approx((2 - 2**-9) / (1 - 2**-9) - 1, rel=1e-12)
    assert total(lambda n: n % 2, 2) == pytest.approx(2 / 3, rel=1e-12)


@pytest.mark.parametrize(
    "congestion",
    [
        math.factorial,
        lambda n: math.exp(n * n / 1000),
        lambda n: 0 if n < 5000 else 3.0 ** (n - 5000),
        lambda n: n + 3.0 ** (n - 50_000),
        lambda n: 1e-200 * 3**n,
        lambda n: math.inf if n > 3000 else n,
        lambda n: math.inf,
        lambda n: 3**n * (n % 2),
        lambda n: 3**n * (1 - n % 2),
    ],
)
def test_terms_that_become_tiny_may_still_diverge(congestion):
    assert total(congestion, 2) == math.inf


def test_exponentials_with_gaps():
    assert total(lambda n: 1.9**n * (n % 2), 2) == pytest.approx(0.95 / (1 - 0.95**2), rel=1e-12)
    rare = total(lambda n: 1.9**n if n % 100 == 0 else 0, 2)
    assert rare == pytest.approx(geometric(0.95**100), rel=1e-12)


def test_an_overflow_on_the_way_is_not_an_infinite_cost():
    exact = mp.nsum(lambda n: mp.log1p(mp.exp(n)) / 2**n, [1, mp.inf])
    assert total(lambda n: np.log1p(np.exp(n)), 2) == pytest.approx(float(exact), rel=1e-12)


def test_doubtful_answers_warn():
    with pytest.warns(AccuracyWarning, match="seems to diverge"):
        assert total(lambda n: 3**n if n % 100 == 0 else 0, 2) == math.inf
    with pytest.warns(AccuracyWarning, match="relative error"):
        total(lambda n: 1.99**n * (1 - n % 2), 2)
    with pytest.warns(AccuracyWarning, match="seems to diverge"):
        assert total(math.factorial, 1000) == math.inf
    with pytest.warns(AccuracyWarning, match="relative error"):
        total(lambda n: (n + 100) * 2**n, 2.001)
