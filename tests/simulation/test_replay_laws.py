"""Replay against hand calculations, closed forms and an ODE solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import qlib


def trace(jobs, seed=0, gap=1.0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.exponential(gap, jobs)), rng.gamma(2, 0.5, jobs)


@pytest.mark.parametrize("speed", [2, lambda x: 2])
def test_a_small_trace_by_hand(speed):
    run = qlib.replay([10, 11, 11, 15], [4, 3, 0, 1], speed=speed, capacity=4, until=16)
    assert run.found == pytest.approx([0, 2, 4, 0], abs=1e-13)
    assert run.lost == pytest.approx([0, 1, 0, 0], abs=1e-13)
    assert (run.jobs_lost_fraction(), run.work_lost_fraction()) == pytest.approx((1 / 4, 1 / 8))
    assert run.throughput() == pytest.approx(4 / 6)
    law = run.workload()
    assert law.mean() == pytest.approx(7.25 / 6, rel=1e-12)
    assert law.var() == pytest.approx((56 + 64 + 1) / 36 - (7.25 / 6) ** 2, rel=1e-12)
    assert law.cdf([0, 1, 3, 4, 9]) == pytest.approx(np.array([2.5, 3.5, 5, 6, 6]) / 6, rel=1e-12)
    assert law.sf([0, 3, 4]) == pytest.approx(np.array([3.5, 1, 0]) / 6, rel=1e-12)
    assert law.pdf([0.5, 1.5, 3, 5]) == pytest.approx(np.array([2, 1, 2, 0]) / 12)
    assert law.ppf([0.1, 5 / 6, 1]) == pytest.approx([0, 3, 4])
    assert run.waiting_time().ppf([0.5, 0.75, 1]) == pytest.approx([0, 1, 2])
    assert run.workload_at_arrivals().cdf(0) == 0.5
    assert run.workload_after_arrivals().mean() == pytest.approx(13 / 4)
    path = run.path()
    assert (path.times[0], path.times[-1], list(path.arrival_times)) == (10, 16, [10, 11, 11, 15])
    assert np.trapezoid(path.values, path.times) == pytest.approx(7.25)


@pytest.mark.parametrize("speed", [1, lambda x: 1])
def test_a_job_that_just_fits_is_let_in_and_a_larger_one_refused_whole(speed):
    run = qlib.replay([0, 0, 0.1, 0.1], [0.1, 0.2, 0.1, 0.05], speed=speed, capacity=0.3, overflow="refuse")
    assert list(run.lost) == [0, 0, 0, 0.05]
    assert run.waiting_time().mean() == pytest.approx(0.1)


def test_work_that_runs_out_just_in_time_leaves_none():
    run = qlib.replay(2 * np.arange(50), np.ones(50), speed=np.sqrt)
    assert not run.found.any()
    assert run.workload_at_arrivals().mean() == run.waiting_time().mean() == 0


@pytest.mark.parametrize(("work", "time"), [(1, 1), (1e-9, 1e6), (1e12, 1e-9)])
def test_linear_speed_is_a_sum_of_decaying_jobs_in_any_unit(work, time):
    times, sizes = trace(300)
    run = qlib.replay(times * time, sizes * work, speed=lambda x: x / time)
    ages = times[:, None] - times
    np.testing.assert_allclose(run.found / work, (np.exp(-np.abs(ages)) * (ages > 0)) @ sizes, rtol=1e-11)
    mean = sizes @ -np.expm1(-ages[-1]) / ages[-1, 0]
    assert run.workload().mean() / work == pytest.approx(mean, rel=1e-11)


def test_a_workload_too_small_for_a_float_is_not_an_empty_system():
    run = qlib.replay([0, 1e4], [1, 1], speed=lambda x: x)
    assert run.found[1] > 0 == run.workload().cdf(0)
    assert run.workload().sf(np.exp(-100)) == pytest.approx(0.01, rel=1e-10)


def test_a_workload_that_barely_moves_still_counts_its_time():
    law = qlib.replay([0, 3], [1e-3, 5], speed=lambda x: x**10, until=4).workload()
    assert law.cdf([0.9e-3, 1.1e-3]) == pytest.approx([0, 0.75], abs=1e-12)
    end = (5.001**-9 + 9) ** (-1 / 9)
    assert law.mean() == pytest.approx((3e-3 + (end**-8 - 5.001**-8) / 8) / 4, rel=1e-10)


def test_a_speed_with_no_closed_form_agrees_with_an_ode_solver():
    def speed(x):
        return 1.2 + np.sin(x) / (1 + x) + 0.1 * x

    def empty(t, state):
        return state[0]

    empty.terminal = True
    times, sizes = trace(40)
    run = qlib.replay(times, sizes, speed=speed, start=2.0, capacity=3.5)
    state, found = np.array([2.0, 0, 0]), [2.0]
    for size, gap in zip(sizes, np.diff(times), strict=False):
        state[0] = min(state[0] + size, 3.5)
        state = integrate.solve_ivp(
            lambda t, s: [-speed(s[0]), s[0], np.cos(s[0]) - 1],
            (0, gap),
            state,
            "DOP853",
            events=empty,
            rtol=1e-13,
            atol=1e-13,
        ).y[:, -1]
        found.append(state[0])
    np.testing.assert_allclose(run.found, found, atol=1e-10)
    assert run.workload().mean() == pytest.approx(state[1] / run.duration, rel=1e-10)
    assert run.workload().expect(np.cos) == pytest.approx(1 + state[2] / run.duration, rel=1e-10)
    path = run.path()
    assert np.trapezoid(path.values, path.times) == pytest.approx(state[1], rel=1e-4)


def test_a_later_arrival_shortens_the_wait_when_the_speed_rises_with_the_workload():
    # Job 2 starts when only its own work and that of job 3 is left; job 3 when only its own is.
    waits = qlib.replay([0, 0, np.log(1.25)], [4, 1, 2], speed=lambda x: x).waiting_time()
    assert waits.ppf([0.2, 0.5, 1]) == pytest.approx([0, np.log(1.25 * 6 / 3), np.log(6 / 2)], rel=1e-12)


def test_waits_under_a_speed_function_that_is_constant_are_lindleys():
    times, sizes = trace(5000)
    walk = np.r_[0, np.cumsum(sizes[:-1] / 1.1 - np.diff(times))]
    waits = walk - np.minimum.accumulate(walk)
    for speed in 1.1, lambda x: 1.1:
        law = qlib.replay(times, sizes, speed=speed).waiting_time()
        assert (law.mean(), law.std(), law.cdf(0)) == pytest.approx(
            (waits.mean(), waits.std(), np.mean(waits == 0)), rel=1e-10
        )


@given(
    rows=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 12)), min_size=1, max_size=30),
    power=st.sampled_from([0, 0.5, 1, 2]),
    overflow=st.sampled_from(["spill", "refuse"]),
)
def test_work_is_conserved(rows, power, overflow):
    gaps, sizes = np.transpose(rows) / 4
    run = qlib.replay(
        np.cumsum(gaps),
        sizes,
        speed=lambda x: x**power,
        capacity=2.5,
        overflow=overflow,
        until=gaps.sum() + 1,
    )
    done = run.duration * run.workload().expect(lambda x: (x > 0) * x**power)
    assert done + run.lost.sum() + run.final_workload == pytest.approx(sizes.sum(), rel=1e-10, abs=1e-12)
    assert run.workload().cdf(1.1) + run.workload().sf(1.1) == pytest.approx(1, rel=1e-12)
    assert np.all(np.diff(run.path().times) >= 0)


def test_one_giant_job_costs_the_others_no_digits():
    run = qlib.replay([0, 1, 9], [2, 1, 1e14], speed=lambda x: np.where(x > 1, 4, 0.5))
    assert run.found == pytest.approx([0, 0.625, 0], abs=1e-12)
