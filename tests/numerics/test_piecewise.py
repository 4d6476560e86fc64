import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.numerics.piecewise import find_break, graded, local_power, tabulate


def test_values_and_integrals_keep_their_digits_far_into_a_tail():
    table, error = tabulate(lambda x: np.exp(-x), np.array([0.0, 300.0]))
    x = np.array([0.0, 0.3, 17.0, 200.0])
    assert_allclose(table(x), np.exp(-x), rtol=1e-9)
    assert_allclose(table.above(x), np.exp(-x), rtol=1e-9)
    assert_allclose(table.below(x), -np.expm1(-x), rtol=1e-12)
    assert error < 1e-12


def test_a_jump_is_integrated_without_being_declared():
    table, _ = tabulate(lambda x: 1.0 + (x > np.pi), graded(1, 10))
    assert table.integrals.sum() == pytest.approx(19 - np.pi, rel=1e-11)


def test_a_function_too_rough_ends_with_a_large_error():
    assert tabulate(lambda x: np.sin(1e9 * x), graded(1, 10))[1] > 1e-3


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_jumps_and_corners_are_located(unit):
    point = np.e * unit
    jump = find_break(lambda x: np.sin(x / unit) + 1e-4 * (x > point), unit, 4 * unit)
    corner = find_break(lambda x: np.minimum(x, point), unit, 4 * unit)
    assert jump == pytest.approx(point, rel=1e-15, abs=0)
    assert corner == pytest.approx(point, rel=1e-9, abs=0)


@pytest.mark.parametrize("function", [np.exp, np.reciprocal, np.ones_like])
def test_a_smooth_function_has_no_break(function):
    assert find_break(function, 1e-6, 3.0) is None


def test_a_power_within_rounding_of_a_fraction_is_exact():
    x = np.array([1e-90, 3e-90])
    assert local_power(x, 0.3 / x) == -1
    assert local_power(x, x**0.999) == pytest.approx(0.999, rel=1e-12)
