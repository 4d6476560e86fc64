import math

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib.laws.results import GeometricTailLaw, MixedLaw


class AtomAndExponential(MixedLaw):
    def __init__(self, unit):
        self.unit = unit

    def _cdf(self, x):
        return 1 - self._sf(x)

    def _sf(self, x):
        return 0.75 * np.exp(-x / self.unit)

    def _pdf(self, x):
        return self._sf(x) / self.unit

    def mean(self):
        return 0.75 * self.unit

    def var(self):
        return 0.9375 * self.unit**2


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_quantiles_and_expectations_in_any_unit(unit):
    law = AtomAndExponential(unit)
    expected = [0, 0, math.log(1.5), math.log(0.75 * 2**40), math.inf]
    np.testing.assert_allclose(law.ppf([0, 0.25, 0.5, 1 - 2**-40, 1]) / unit, expected, rtol=1e-12)
    assert law.expect(lambda x: math.exp(-x / unit)) == pytest.approx(0.625, rel=1e-10)
    assert law.expect(lambda x: x > 1.3 * unit) == pytest.approx(0.75 * math.exp(-1.3), rel=1e-9)


def test_an_expectation_that_the_tail_decides_warns():
    with pytest.warns(qlib.AccuracyWarning, match="far tail"):
        AtomAndExponential(1).expect(np.exp)


def test_points_outside_the_support_and_shapes():
    law = AtomAndExponential(1)
    assert law.cdf([[-1, 0], [math.inf, -math.inf]]).tolist() == [[0, 0.25], [1, 0]]
    assert (law.sf(-1), law.pdf(-1), law.cdf([]).size) == (1, 0, 0)
    assert type(law.cdf(1)) is float
    with pytest.raises(ValueError, match=r"x\[1\] must be a number"):
        law.cdf([1, math.nan])
    with pytest.raises(ValueError, match="q must be between 0 and 1"):
        law.ppf(1.5)


@pytest.mark.parametrize("listed", [0, 3])
def test_a_repeated_root_gives_the_negative_binomial(listed):
    exact = stats.nbinom(2, 0.1)
    ratio = np.array([[0.9, 0.9], [0, 0.9]])
    law = GeometricTailLaw(exact.pmf(range(listed)), [0.01, 0] @ np.linalg.matrix_power(ratio, listed), ratio)
    n = np.array([-1, 0, 1, 2, 2.5, 3, 4, 77, 3000])
    for method in ("pmf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(law, method)(n), getattr(exact, method)(n), rtol=1e-11)
    assert (law.mean(), law.var()) == pytest.approx((exact.mean(), exact.var()), rel=1e-12)
    levels = [0.005, 0.5, 0.99999]
    assert law.ppf(levels).tolist() == exact.ppf(levels).tolist()


def test_a_ratio_next_to_one_keeps_its_digits_far_out():
    law = GeometricTailLaw([], 1e-12, 1 - 1e-12, complement=1e-12)
    assert law.sf(3e12 - 1) == pytest.approx(math.exp(3e12 * math.log1p(-1e-12)), rel=1e-12)
