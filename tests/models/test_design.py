import math

import numpy as np
import pytest
from scipy import stats

import qlib

EXPONENTIAL = qlib.Exponential(mean=1)
LEVELS = np.array([0.01, 0.3, 0.7, 0.999])


def assert_reaches(queue, target, idle=0.0, rtol=1e-8):
    law = queue.workload()
    assert law.cdf(0) == pytest.approx(idle, abs=1e-9)
    np.testing.assert_allclose(law.cdf(target.ppf(LEVELS)), idle + (1 - idle) * LEVELS, rtol=rtol)
    assert law.mean() == pytest.approx((1 - idle) * target.mean(), rel=rtol)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_laws_of_mm1_give_back_its_constant_rates(unit):
    target, job = stats.expon(scale=4 * unit), stats.expon(scale=unit)
    x = unit * np.array([1e-20, 1e-6, 1, 50, 1e6])
    speed = qlib.design_speed(target, arrival_rate=3, job_size=job, idle_probability=0.25).speed
    np.testing.assert_allclose(speed(x), 4 * unit, rtol=1e-10)
    rate = qlib.design_arrival_rate(target, speed=4 * unit, job_size=job, idle_probability=0.25).arrival_rate
    np.testing.assert_allclose(rate(np.append(0, x)), 3, rtol=1e-9)


@pytest.mark.parametrize(
    ("target", "idle", "arrival_rate", "job", "rtol"),
    [
        (stats.gamma(9, scale=0.4), 0, 0.9, qlib.Erlang(phases=2, mean=1), 1e-8),
        (stats.gamma(0.5), 0, 2, qlib.Deterministic(1), 1e-8),
        (stats.lognorm(0.5, scale=3), 0, lambda x: 2 / (1 + x), stats.uniform(0.5, 1), 1e-8),
        (stats.halfnorm(scale=2), 0.3, lambda x: 1 + math.sqrt(x), qlib.Empirical([0.2, 1, 1.5]), 1e-8),
        (stats.expon(scale=2), 0.2, lambda x: 2 if x < 1.3 else 0.5, stats.gamma(0.5), 1e-6),
        (stats.lomax(4.5, scale=5), 0.1, 1, stats.lomax(6, scale=3), 1e-6),
        (stats.gamma(2), 0, lambda x: 1 - np.exp(-x), EXPONENTIAL, 1e-8),
        (stats.gamma(3), 0, lambda x: 1 - np.tanh(x), EXPONENTIAL, 1e-8),
        (stats.halfnorm(), 0, lambda x: 1 + np.floor(x) % 2, EXPONENTIAL, 1e-8),
        (stats.lomax(2.5), 0, 1, qlib.Deterministic(1), 1e-6),
        (stats.gamma(2), 0, lambda x: -np.expm1(-x), EXPONENTIAL, 1e-8),
        (stats.gamma(3), 0, 1, qlib.Empirical(stats.lognorm(1).ppf(np.arange(1, 500) / 500)), 1e-6),
    ],
)
def test_a_designed_speed_reaches_its_target(target, idle, arrival_rate, job, rtol):
    queue = qlib.design_speed(target, arrival_rate=arrival_rate, job_size=job, idle_probability=idle)
    assert_reaches(queue, target, idle, rtol)


@pytest.mark.parametrize(
    ("target", "idle", "speed", "rtol"),
    [
        (stats.gamma(3, scale=2), 0, 1, 1e-8),
        (stats.gamma(60), 0, 1, 1e-8),
        (stats.gamma(0.5, scale=2), 0, lambda x: x, 1e-8),
        (stats.gamma(0.5, scale=2), 0.2, math.sqrt, 1e-8),
        (stats.expon(), 0.5, 1, 1e-8),
        (stats.expon(scale=2), 0.2, lambda x: 1 + min(x, 1.7), 1e-6),
        (stats.lognorm(0.6, scale=5), 0, lambda x: 1 + x, 1e-6),
        (stats.expon(scale=2), 0.3, lambda x: 1 + np.sqrt(x), 1e-8),
        (stats.expon(scale=2), 0.3, lambda x: 1 + x**0.2, 1e-8),
        (stats.expon(scale=2), 0, lambda x: 1 - np.exp(-x), 1e-8),
        (stats.gamma(1000, scale=2), 0, 1, 1e-8),
    ],
)
def test_a_designed_arrival_rate_reaches_its_target(target, idle, speed, rtol):
    queue = qlib.design_arrival_rate(target, speed=speed, job_size=EXPONENTIAL, idle_probability=idle)
    assert_reaches(queue, target, idle, rtol)


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        (stats.uniform(0, 3), {}, "all of"),
        (stats.expon(1), {}, "all of"),
        (qlib.Deterministic(2), {}, "density"),
        (
            EXPONENTIAL,
            {"arrival_rate": lambda x: 1.0 * (x < 2), "job_size": qlib.Deterministic(1)},
            "that high",
        ),
        (EXPONENTIAL, {"arrival_rate": lambda x: x, "idle_probability": 0.1}, "positive and finite at 0"),
    ],
)
def test_targets_that_no_speed_reaches(target, options, words):
    with pytest.raises(qlib.UnreachableTargetError, match=words):
        qlib.design_speed(target, **{"arrival_rate": 1, "job_size": EXPONENTIAL} | options)


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        (stats.gamma(3, scale=0.5), {}, "workload 2 on it would have to be negative"),
        (stats.gamma(0.5, scale=2), {}, "negative"),
        (stats.expon(scale=2), {}, "idle_probability must be positive"),
        (stats.gamma(2, scale=2), {"idle_probability": 0.1}, "idle_probability must be 0"),
        (stats.gamma(2, scale=2), {"speed": lambda x: 1 + (x > 3)}, "jumps .* 3"),
        (stats.gamma(2, scale=2), {"speed": lambda x: 1 + (x > 3), "breakpoints": [3]}, "jumps .* 3"),
        (stats.gamma(2, scale=2), {"speed": np.exp}, "grows too fast"),
        (stats.lomax(1.5, scale=5), {"speed": lambda x: 1 + x * x, "idle_probability": 0.3}, "too fast"),
        (stats.expon(scale=2), {"speed": lambda x: 1 + np.sqrt(x)}, "idle_probability must be positive"),
    ],
)
def test_targets_that_no_arrival_rate_reaches(target, options, words):
    with pytest.raises(qlib.UnreachableTargetError, match=words):
        qlib.design_arrival_rate(target, **{"speed": 1, "job_size": EXPONENTIAL} | options)


def test_arrivals_that_fade_out_of_floating_point():
    # Constant jobs must be held up by a speed like exp(-x**2), which underflows near 26.
    options = {"arrival_rate": lambda x: np.exp(-x * x), "job_size": qlib.Deterministic(1)}
    assert_reaches(qlib.design_speed(stats.expon(), **options), stats.expon())
    with pytest.warns(qlib.AccuracyWarning, match="would underflow"):
        qlib.design_speed(stats.gamma(3), **options)
    with pytest.raises(qlib.UnreachableTargetError, match="would underflow"):
        qlib.design_speed(stats.expon(scale=5), **options)


def test_a_heavy_tailed_target_keeps_its_variance():
    target, options = stats.lomax(2.2, scale=9), {"job_size": EXPONENTIAL, "idle_probability": 0.3}
    queue = qlib.design_arrival_rate(target, speed=1, **options)
    variance = 0.7 * target.moment(2) - (0.7 * target.mean()) ** 2
    assert queue.workload().var() == pytest.approx(variance, rel=1e-4)


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(ValueError, match="speed must be positive"):
        qlib.design_arrival_rate(stats.gamma(3), speed=lambda x: np.maximum(x - 1, 0), job_size=EXPONENTIAL)
    with pytest.raises(ValueError, match="job_size must be exponential"):
        qlib.design_arrival_rate(stats.gamma(3), speed=1, job_size=qlib.Deterministic(1))
    with pytest.raises(ValueError, match="idle_probability must be below 1"):
        qlib.design_speed(stats.gamma(3), arrival_rate=1, job_size=EXPONENTIAL, idle_probability=1)
    with pytest.raises(ValueError, match="arrival_rate must be smooth enough"):
        qlib.design_speed(stats.gamma(3), arrival_rate=lambda x: 2 + np.sin(1e5 * x), job_size=EXPONENTIAL)
    with pytest.raises(TypeError, match="target must be a law"):
        qlib.design_speed(3, arrival_rate=1, job_size=EXPONENTIAL)
