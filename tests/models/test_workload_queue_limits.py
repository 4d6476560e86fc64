"""Exits from a band, drain times, and finite buffers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import qlib
from qlib.models.workload import WorkloadQueue

UNIT, ONE = qlib.Exponential(mean=1), qlib.Deterministic(1)
JOBS = [ONE, stats.uniform(0.5, 1), stats.lomax(1.5), qlib.Empirical([0, 0.5, 1, 2.5])]


def queue(arrival_rate, speed, job_size=UNIT, **more):
    return WorkloadQueue(arrival_rate=arrival_rate, speed=speed, job_size=job_size, **more)


def close(got, exact, rtol=1e-8):
    assert_allclose(got, exact, rtol=rtol)


@pytest.mark.parametrize(("load", "upper"), [(0.5, 400), (0.999, 1e4), (3, 20)])
def test_exit_with_constant_rates(load, upper):
    x, slope = np.array([1e-13, 1e-3, upper / 2, upper]), 1 - load
    exact = load * np.expm1(slope * x) / (math.exp(slope * upper) - load)
    close(queue(load, 1).exit_probability(x, 0, upper), exact)


def test_exit_from_a_very_wide_band():
    close(queue(2, 1).exit_probability([1, 5e5], 0, 1e6), [1 - math.exp(-1), 1])
    close(queue(0.5, 1).exit_probability([1, 1e6], 0, 1e6), [0, 0.5])


def test_exit_to_zero_under_a_square_root_speed():
    # Lee's Theorem 3.1, integrated in the square root of x.
    x = np.array([1e-14, 1e-6, 1, 5])
    rising = 2 * math.sqrt(math.pi) * math.exp(-4) * (special.erfi(x**0.5 - 2) - special.erfi(-2))
    rising *= math.exp(4 * 5**0.5 - 5)
    close(queue(2, np.sqrt).exit_probability(x, 0, 5), rising / (1 + rising[-1]))


def test_exit_with_erlang_jobs():
    # From the backward differential equation in the phase of the job.
    model = queue(lambda x: 2 / (1 + x), lambda x: 1 + x, qlib.Erlang(phases=2, mean=1))
    close(model.exit_probability([0.5, 1, 4, 4.1], 0.5, 4), [0, 0.01128576658957, 0.1335305264027, 1])


@pytest.mark.parametrize("job_size", JOBS)
def test_exit_follows_from_the_stationary_law_if_rates_are_constant(job_size):
    model, x = queue(0.6 / job_size.mean(), 1, job_size), np.array([0.5, 3, 6])
    close(model.exit_probability(x, 0, 6), 1 - model.workload().cdf(6 - x) / model.workload().cdf(6))


def test_exit_when_zero_is_never_reached():
    assert queue(1, lambda x: x).exit_probability(0.1, 0, 50) == 1
    close(queue(1, lambda x: x * x).exit_probability(1, 1e-6, 3), 1)
    assert queue(1e9, lambda x: 10 * x**3, qlib.Exponential(mean=1e4)).exit_probability(3e4, 0, 1e5) == 1
    blocked = queue(lambda x: 1.0 * ((x < 1) | (x > 3)), lambda x: x, ONE)
    close(blocked.exit_probability([0.5, 2.9, 3.5], 0, 4), [0, 0, 1 / 7])


def test_exit_with_a_buffer():
    model = queue(1, 1, ONE, capacity=3, overflow="refuse")
    close(model.exit_probability([1.7, 2.4], 1.5, 2.5), -np.expm1([-0.2, -0.5]))
    assert model.exit_probability(2, 1, 3) == 0


@pytest.mark.parametrize(
    ("speed", "x", "exact"),
    [
        (lambda x: 1 + x, [0, 1e-200, 1, 1e9], np.log1p([0, 1e-200, 1, 1e9])),
        (lambda x: x**0.99, 1, 100),
        (lambda x: 1 if x < np.e else 2, 5, np.e / 2 + 2.5),
        (math.exp, 1e4, 1),
        (lambda x: 0.3 * x, [0, 1], [0, np.inf]),
        (lambda x: np.log(1 + x), 1, np.inf),
        (lambda x: np.exp(-1 / x), 1, np.inf),
    ],
)
def test_drain_time(speed, x, exact):
    close(queue(1, speed).drain_time(x), exact)


@pytest.mark.parametrize(("load", "capacity"), [(0.5, 1e-14), (0.5, 3), (0.5, 400), (0.999, 5000), (2, 10)])
def test_spilling_with_constant_rates(load, capacity):
    model, slope = queue(load, 1, capacity=capacity), load - 1
    atom = 1 / (1 + load * math.expm1(slope * capacity) / slope)
    close(model.workload().cdf([0, capacity]), [atom, 1])
    close([model.work_lost_fraction(), model.jobs_lost_fraction()], atom * math.exp(slope * capacity))
    assert model.workload().ppf(1) == capacity


@pytest.mark.parametrize("overflow", ["spill", "refuse"])
def test_a_huge_buffer_under_overload_and_under_a_light_load(overflow):
    close(queue(2, 1, capacity=1e6, overflow=overflow).work_lost_fraction(), 0.5)
    light = queue(0.5, 1, capacity=1e9, overflow=overflow)
    close([light.workload().mean(), light.jobs_lost_fraction()], [1, 0])


@pytest.mark.parametrize("job_size", JOBS)
def test_spilling_truncates_the_law(job_size):
    model, x = queue(lambda x: 2 / (1 + x), np.sqrt, job_size), np.array([0, 0.4, 1.9, 3.3])
    close(replace(model, capacity=3.3).workload().cdf(x), model.workload().cdf(x) / model.workload().cdf(3.3))


@pytest.mark.parametrize("job_size", JOBS)
@pytest.mark.parametrize("overflow", ["spill", "refuse"])
@pytest.mark.parametrize(("power", "capacity"), [(0.5, 1), (1, 3.3)])
def test_the_work_admitted_is_the_work_done(job_size, overflow, power, capacity):
    model = queue(1.5, lambda x: x**power, job_size, capacity=capacity, overflow=overflow)
    admitted = model.throughput() * job_size.mean() * (1 - model.work_lost_fraction())
    close(model.workload().expect(lambda x: x**power), admitted)


def test_refusing_against_a_differential_equation():
    # With exponential jobs, the rates of jobs that would cross a level, and that are refused, are smooth.
    def change(x, state):
        crossing, refused = state[:2]
        density = (crossing - refused) / (1 + x)
        arrivals = density * (3 - x / 2)
        return [arrivals - crossing, arrivals * math.exp(x - 4), density, arrivals]

    start = [3, 3 * math.exp(-4), 1, 3]
    _, refused, mass, arrivals = integrate.solve_ivp(change, (0, 4), start, rtol=1e-12, atol=1e-14).y[:, -1]
    model = queue(lambda x: 3 - x / 2, lambda x: 1 + x, capacity=4, overflow="refuse")
    close(model.workload().cdf(0), 1 / mass)
    close([model.throughput(), model.jobs_lost_fraction()], [arrivals / mass, refused / arrivals])


def test_a_buffer_for_one_job_or_none():
    model = queue(2, np.sqrt, ONE, capacity=1, overflow="refuse")
    close([model.workload().cdf(0), model.jobs_lost_fraction()], [0.2, 0.8])
    smaller = replace(model, capacity=0.9)
    assert smaller.workload().cdf(0) == smaller.jobs_lost_fraction() == smaller.work_lost_fraction() == 1


@pytest.mark.parametrize("overflow", ["spill", "refuse"])
def test_losses_against_simulation(overflow):
    jobs = qlib.Empirical(np.random.default_rng(0).gamma(2, size=40))
    model = queue(lambda x: 2 / (1 + 0.2 * x), lambda x: x, jobs, capacity=5, overflow=overflow)
    run = model.simulate(200_000, rng=0)
    for name in ("throughput", "work_lost_fraction", "jobs_lost_fraction"):
        low, high = getattr(run, name)().interval(0.9999)
        assert low < getattr(model, name)() < high < 1.1 * low


@pytest.mark.parametrize(("load", "target"), [(0.8, 1e-6), (0.8, 0.9), (2, 0.51)])
def test_smallest_capacity(load, target):
    exact = math.log(target / (1 - load + load * target)) / (load - 1)
    found = queue(load, 1).smallest_capacity(work_lost=target)
    close(found, exact)
    assert queue(load, 1, capacity=found).work_lost_fraction() <= target


def test_smallest_capacity_when_jobs_are_refused():
    assert queue(0.1, 1, ONE, overflow="refuse").smallest_capacity(jobs_lost=0.2) == 1
    model = queue(0.8, 1, overflow="refuse")
    close(replace(model, capacity=model.smallest_capacity(jobs_lost=0.01)).jobs_lost_fraction(), 0.01)


def test_the_smallest_capacity_comes_before_a_rise_in_the_loss():
    model = queue(lambda x: np.where(x < 6, 0.5, 3), 1)
    close(model.smallest_capacity(jobs_lost=0.05), -2 * math.log(0.05 / 0.525))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda q: q.exit_probability(1, 2, 2), ValueError, "lower must be below upper"),
        (lambda q: q.exit_probability(np.nan, 0, 2), ValueError, "x must be finite"),
        (lambda q: q.exit_probability(6, 0, 2), ValueError, "x must be at most the capacity 5"),
        (lambda q: q.drain_time([1, -1]), ValueError, r"x\[1\] must be nonnegative"),
        (lambda q: q.sample_path(1, start=6), ValueError, "start must be at most the capacity 5"),
        (lambda q: q.smallest_capacity(), TypeError, "exactly one of work_lost and jobs_lost"),
        (lambda q: q.smallest_capacity(jobs_lost=1), ValueError, "jobs_lost must be a share below 1"),
        (lambda q: q.smallest_capacity(work_lost=0.4), ValueError, "still loses 0.5"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(queue(2, 1, capacity=5))


def test_exits_from_a_vast_band_at_load_one_are_right_or_warn():
    # Away from its ends the workload is a martingale, so the chance is linear in the start.
    queue = qlib.WorkloadQueue(arrival_rate=1, speed=1, job_size=stats.gamma(0.5, scale=2))
    assert np.divide(*queue.exit_probability([4e5, 2e5], 0, 1e6)) == pytest.approx(2, rel=1e-8)
    with pytest.warns(qlib.AccuracyWarning, match="too close to 1"):
        queue.exit_probability(2e7, 0, 5e7)
