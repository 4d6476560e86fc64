"""Simulation with Poisson arrivals, against closed forms and tabulated values. No solver is used."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from qlib import Deterministic, Erlang, Exponential
from qlib.laws.adapter import as_law
from qlib.laws.rates import as_rate
from qlib.simulation.workload import simulate_workload, workload_path

ONE = Exponential(mean=1)


def dynamics(arrival_rate, speed, job_size=ONE, capacity=None, overflow="spill"):
    rates = {"arrival_rate": as_rate("arrival_rate", arrival_rate), "speed": as_rate("speed", speed)}
    buffer = {"capacity": capacity, "overflow": overflow}
    return rates | buffer | {"job_size": as_law("job_size", job_size), "breakpoints": ()}


def assert_covers(estimate, exact):
    low, high = estimate.interval(0.9999)
    assert low <= exact <= high
    assert high - low < 0.2 * exact


PRODUCTION = dynamics(
    lambda x: 2.5 / (1 + 0.5 * x), lambda x: 0.6 + 2.4 * x / (1 + 0.25 * x * x), Erlang(phases=3, mean=1)
)
IMPATIENT = dynamics(lambda x: 2.0 if x <= math.e - 1 else 0.0, lambda x: 1 + x, Exponential(mean=2 / 3))

# model, regeneration level, and the exact mean workload, mean found and throughput
CASES = {
    "production": (PRODUCTION, 0, 0.9839880114542, 0.7251299282019, 1.834774903118),
    "production, from a level": (PRODUCTION, 1.5, 0.9839880114542, 0.7251299282019, 1.834774903118),
    "undeclared jump to rate 0": (IMPATIENT, 0, 0.5573537117847, 0.4206941001742, 1.853293390795),
    "speed x^2": (dynamics(1, lambda x: x * x, Erlang(phases=2, mean=1)), 0.7, 0.84443435, 0.84443435, 1),
    "rate 2/x": (dynamics(lambda x: 2 / x, 1), 2, 3, 2, 1),
    "shot noise, mostly near 0": (dynamics(0.1, lambda x: x), 1e-3, 0.1, 0.1, 0.1),
    "shot noise far above 0": (dynamics(100, lambda x: x), 100, 100, 100, 100),
    "tiny units": (dynamics(3e9, lambda x: 1e9 * x, Deterministic(1e-12)), 3e-12, 3e-12, 3e-12, 3e9),
    "heavy tail": (dynamics(2, lambda x: x, stats.lomax(3.5, scale=2.5)), 2, 2, 2, 2),
    "rate undefined at 0": (dynamics(lambda x: x / (2 * x), 1), 0, 1, 1, 0.5),
    "rate set apart at 0": (dynamics(lambda x: np.where(x > 0, 0.5, 2), 1), 0, 1.6, 1, 0.8),
}


@pytest.mark.parametrize("name", CASES)
def test_means(name):
    model, level, mean, found, throughput = CASES[name]
    run = simulate_workload(**model, level=level, customers=150_000, rng=1)
    assert_covers(run.workload().mean(), mean)
    assert_covers(run.workload_at_arrivals().mean(), found)
    assert_covers(run.workload_after_arrivals().mean(), found + model["job_size"].mean())
    assert_covers(run.throughput(), throughput)
    assert run.work_lost_fraction().interval() == run.jobs_lost_fraction().interval() == (0, 0)


def test_the_atom_under_a_square_root_speed_and_none_under_a_linear_one():
    # The density is p0 exp(2 sqrt(x) - x) / sqrt(x), whose integral is an error function.
    atom = 1 / (1 + math.e * math.sqrt(math.pi) * (1 + math.erf(1)))
    run = simulate_workload(**dynamics(1, np.sqrt), level=0, customers=200_000, rng=1)
    assert_covers(run.workload().cdf(0), atom)
    run = simulate_workload(**dynamics(0.002, lambda x: x), level=1e-99, customers=20_000, rng=1)
    assert run.workload().cdf(0) == run.workload_at_arrivals().cdf(0) == 0


@pytest.mark.parametrize("level", [0, 1])
def test_a_buffer_that_spills(level):
    run = simulate_workload(**dynamics(1, 1, capacity=3.0), level=level, customers=100_000, rng=1)
    assert_covers(run.workload().mean(), 9 / 8)  # an atom of 1/4, and uniform up to 3
    assert_covers(run.work_lost_fraction(), 1 / 4)
    assert_covers(run.jobs_lost_fraction(), 1 / 4)
    assert run.workload_after_arrivals().ppf(1) == 3


def test_a_buffer_for_one_job_is_erlangs_loss_system():
    model = dynamics(3, 1, Deterministic(1), capacity=1.0, overflow="refuse")
    run = simulate_workload(**model, level=0, customers=100_000, rng=1)
    assert_covers(run.jobs_lost_fraction(), 3 / 4)
    assert_covers(run.work_lost_fraction(), 3 / 4)


def test_a_rate_need_not_be_defined_where_the_workload_cannot_go():
    model = dynamics(lambda x: 1.0 * (x < 1), lambda x: 2.5 - x, Deterministic(1))
    assert 1.9 < simulate_workload(**model, level=0, customers=2000, rng=1).workload().ppf(1) < 2


@pytest.mark.parametrize("speed", [1, lambda x: x])
def test_arrivals_that_stop_for_good_are_refused_but_have_a_path(speed):
    model = dynamics(lambda x: x / 2, speed)
    with pytest.raises(ValueError, match="arrival_rate must not vanish"):
        simulate_workload(**model, level=0, customers=1000, rng=1)
    path = workload_path(**model, start=1, duration=500, rng=1)
    assert path.times[-1] == 500
    assert path.values[-1] < 1e-100


def test_a_path_drains_exactly_between_its_jumps():
    path = workload_path(**dynamics(0.5, np.sqrt, Deterministic(1)), start=4, duration=60, rng=1)
    steps, rises = np.diff(path.times), np.diff(path.values)
    np.testing.assert_array_equal(path.times[1:][rises > 0], path.arrival_times)
    np.testing.assert_allclose(rises[rises > 0], 1)
    falls = (steps > 0) & (path.values[:-1] > 0)
    np.testing.assert_allclose(-2 * np.diff(np.sqrt(path.values))[falls], steps[falls], atol=1e-11)
    assert (path.times[0], path.values[0], path.times[-1], path.values.min()) == (0, 4, 60, 0)


def test_a_long_path_has_the_stationary_mean_and_throughput():
    path = workload_path(**PRODUCTION, start=0, duration=5000, rng=1)
    assert np.trapezoid(path.values, path.times) / 5000 == pytest.approx(0.98399, rel=0.08)
    assert path.arrival_times.size / 5000 == pytest.approx(1.83477, rel=0.04)


def test_queues_with_one_ratio_of_rates_pass_through_the_same_workloads():
    def found(model):
        values = workload_path(**model, start=1, duration=200, rng=5).values
        return values[:-1][np.diff(values) > 0][:40]

    np.testing.assert_allclose(found(dynamics(2, lambda x: 1 + x)), found(dynamics(lambda x: 2 / (1 + x), 1)))


def test_a_path_too_long_to_keep_is_refused():
    with pytest.raises(ValueError, match="duration must give at most"):
        workload_path(**PRODUCTION, start=0, duration=1e9, rng=1)


@pytest.mark.slow
def test_coverage_at_load_nine_tenths(coverage):
    def simulate(customers, rng):
        return simulate_workload(**dynamics(0.9, 1, Deterministic(1)), level=0, customers=customers, rng=rng)

    coverage(SimpleNamespace(simulate=simulate), exact={"workload": 4.5, "workload_at_arrivals": 4.5})


@pytest.mark.slow
def test_coverage_with_no_atom(coverage):
    def simulate(customers, rng):
        return simulate_workload(**dynamics(3, lambda x: x), level=3, customers=customers, rng=rng)

    coverage(SimpleNamespace(simulate=simulate), exact={"workload": 3, "workload_at_arrivals": 3})
