"""Clocks against integrals known in closed form."""

import numpy as np
import pytest
from scipy import special

from qlib.errors import AccuracyWarning
from qlib.simulation.clock import Clock

# speed, its drain time up to a constant, and whether the workload can run out
SPEEDS = {
    "constant": (lambda x: 2 + 0 * x, lambda x: x / 2, True),
    "affine": (lambda x: 1 + x, np.log1p, True),
    "square root": (np.sqrt, lambda x: 2 * np.sqrt(x), True),
    "nearly linear": (lambda x: x**0.99, lambda x: 100 * x**0.01, True),
    "linear": (lambda x: x, np.log, False),
    "square": (lambda x: x * x, lambda x: -1 / x, False),
    "tenth power": (lambda x: x**10, lambda x: -(x**-9) / 9, False),
    "exponential": (np.exp, lambda x: -np.exp(-x), True),
    "fading": (lambda x: np.exp(-x), np.expm1, True),
    "infinite at 0": (lambda x: 1 / x, lambda x: x * x / 2, True),
    "noisy at 0": (lambda x: 1 - np.exp(-x), lambda x: np.log(np.expm1(x)), False),
    "flat at 0": (lambda x: np.exp(-1 / x), lambda x: x * np.exp(1 / x) - special.expi(1 / x), False),
    "jump": (lambda x: np.where(x > 1.3, 4.0, 0.5), lambda x: np.minimum(2 * x, 2.275 + x / 4), True),
    "staircase": (
        lambda x: 1 + np.floor(x),
        lambda x: special.digamma(np.floor(x) + 1) + np.euler_gamma + x % 1 / (1 + np.floor(x)),
        True,
    ),
}
LEVELS = np.geomspace(0.02, 30, 400)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize("name", SPEEDS)
def test_reads_and_inverts_the_drain_time_in_any_unit(name, unit):
    speed, drain_time, empties = SPEEDS[name]
    clock = Clock(lambda x: 1 / (unit * speed(x / unit)), unit, 40 * unit)
    heights, exact = np.log(LEVELS), drain_time(LEVELS)
    readings = clock.read(heights)
    np.testing.assert_allclose(np.diff(readings), np.diff(exact), rtol=1e-9)
    np.testing.assert_allclose(clock.invert(readings), heights, atol=1e-11, rtol=0)
    fallen = [clock.fall(h, t) for h, t in zip(heights[1:], np.diff(exact), strict=True)]
    np.testing.assert_allclose(fallen, heights[:-1], atol=1e-10, rtol=0)
    assert np.isfinite(clock.empty) == empties
    if empties:
        np.testing.assert_allclose(readings - clock.empty, exact - drain_time(0.0), rtol=1e-9)


def test_linear_speed_keeps_workloads_too_small_for_a_float():
    clock = Clock(lambda x: 1 / x, 1.0, 2.0)
    assert clock.fall(0.0, 1e6) == pytest.approx(-1e6, rel=1e-12)


def test_inverse_skips_stretches_on_which_the_density_is_zero():
    clock = Clock(lambda x: 1.0 * ((x < 1) | (x > 3)), 1.0, 10.0, unit=1.0)
    levels = [np.exp(clock.fall(np.log(4.0), amount)) for amount in (0.5, 1.25, 2.5)]
    assert levels == pytest.approx([3.5, 0.75, 0.0], abs=1e-12)


def test_inverse_is_right_where_the_density_fades_to_zero():
    clock = Clock(lambda x: np.maximum(2 - x, 0), 1.0, 10.0, unit=1.0)
    amounts = np.geomspace(1e-6, 1.9, 50)
    levels = np.exp(clock.invert(clock.read(np.log([5.0])) - amounts))
    np.testing.assert_allclose((2 - levels) ** 2 / 2, amounts, atol=1e-12, rtol=0)


def test_breakpoints_reveal_a_stretch_too_narrow_to_be_found():
    clock = Clock(lambda x: 1 + 1e6 * ((x > 2) & (x <= 2.000001)), 1.0, 5.0, (2, 2.000001))
    assert clock.read(np.log([3.0])) - clock.empty == pytest.approx(4.0, rel=1e-8)


def test_a_function_that_is_all_noise_warns():
    with pytest.warns(AccuracyWarning, match="too rough"):
        Clock(lambda x: 1 + 0.5 * np.sin(1e14 * x) * (x > 0.5), 1.0, 5.0)
