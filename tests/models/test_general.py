"""The G/G/1 simulator against queues whose laws are known."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import qlib
from qlib import AccuracyWarning, Deterministic, Erlang, Exponential, GeneralWorkloadQueue, UnstableQueueError

ONE = Exponential(mean=1)
newer_laws = pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="this scipy lacks the newer laws")


def assert_covers(estimate, exact, within=0.1):
    low, high = estimate.interval(0.9999)
    assert low <= exact <= high
    assert high - low < 2 * within * exact


def gim1(gap, speed=1):
    """A GI/M/1 queue with jobs of mean 1, and its mean workload at arrivals and over time."""
    root = optimize.brentq(lambda z: gap.transform(speed * (1 - z)) - z, 0, 1 - 1e-6)
    found = root / (1 - root)
    return found, (found + 1) / (speed * gap.mean())


def shot_noise(gap, rate, job=1.0):
    """The same two means under the speed rate * x."""
    kept = gap.transform(rate)
    return job * kept / (1 - kept), job / (rate * gap.mean())


@pytest.mark.parametrize("speed", [1.25, lambda x: 1.25 + 0 * x])
@pytest.mark.parametrize("gap", [Deterministic(1), Erlang(phases=2, mean=1), qlib.Empirical([0, 0.5, 4])])
def test_gi_m_1(gap, speed):
    run = GeneralWorkloadQueue(interarrival=gap, speed=speed, job_size=ONE).simulate(300_000, rng=1)
    found, mean = gim1(gap, 1.25)
    assert_covers(run.workload_at_arrivals().mean(), found)
    assert_covers(run.workload_after_arrivals().mean(), found + 1)
    assert_covers(run.workload().mean(), mean)
    assert_covers(run.workload().sf(0), 0.8 / gap.mean())


@pytest.mark.parametrize(("work", "time"), [(1, 1), (1e-9, 1e7), (1e9, 1e-7)])
@pytest.mark.parametrize("rate", [2, 0.02])
def test_a_queue_that_never_empties_has_no_start_up_bias(rate, work, time):
    queue = GeneralWorkloadQueue(
        interarrival=Erlang(phases=2, mean=time),
        speed=lambda x: rate * x / time,
        job_size=Deterministic(work),
    )
    run = queue.simulate(10_000, rng=2)  # 80 customers a lane, and at the slow rate 50 to relax
    found, mean = shot_noise(Erlang(phases=2, mean=1), rate, work)
    assert_covers(run.workload_at_arrivals().mean(), found)
    assert_covers(run.workload().mean(), mean)
    assert run.workload().cdf(0) == 0


def test_a_queue_that_could_empty_but_hardly_ever_does():
    queue = GeneralWorkloadQueue(interarrival=ONE, speed=lambda x: 0.1 + x / 30, job_size=ONE)
    assert_covers(queue.simulate(50_000, rng=3).workload().mean(), 27, within=0.05)  # E speed = inflow


SHORT, LONG = Exponential(mean=0.5), stats.expon(scale=4)


def topped_up(gap):
    """Work above 1 drains at once, so every gap starts with a workload of 1."""
    return GeneralWorkloadQueue(
        interarrival=gap, speed=lambda x: np.where(x > 1, 1e12, 1.0), job_size=Deterministic(1)
    )


@pytest.mark.parametrize(
    "gap",
    [
        lambda found: stats.expon(scale=np.where(found > 0, 4, 0.5)),
        lambda found: LONG if found > 0 else SHORT,
        lambda found: np.where(found > 0, LONG, SHORT),
        lambda found: Exponential(mean=4 if found else 0.5),
    ],
)
def test_gaps_that_depend_on_the_workload_found(gap):
    run = topped_up(gap).simulate(6000, rng=4)
    # The work outlasts a gap of mean m with chance 1 - exp(-1 / m).
    empty = math.exp(-1 / 4) / (math.exp(-1 / 4) + 1 - math.exp(-2))
    assert_covers(run.workload_at_arrivals().cdf(0), empty)
    assert_covers(run.throughput(), 1 / (0.5 * empty + 4 * (1 - empty)))


@pytest.mark.slow
@newer_laws
def test_coverage_with_gaps_that_depend_on_the_workload_found(coverage):
    # A gap uniform on (0, b) leaves work with chance 1 / b, and 1 / (2 b) of it on average.
    queue = topped_up(lambda found: stats.Uniform(a=0, b=np.where(found > 0, 4, 2)))
    empty = (3 / 4) / (3 / 4 + 1 / 2)
    coverage(queue, exact={"workload_at_arrivals": empty / 4 + (1 - empty) / 8})


@newer_laws
def test_a_function_may_return_the_newer_kind_of_scipy_law():
    for gap in lambda found: stats.Uniform(a=1 + 0 * found, b=3), lambda found: stats.Uniform(a=1, b=3):
        run = GeneralWorkloadQueue(interarrival=gap, speed=1, job_size=ONE).simulate(5000, rng=1)
        assert_covers(run.throughput(), 0.5)


def test_a_path_follows_its_gap_rule_and_drains_exactly():
    queue = GeneralWorkloadQueue(
        interarrival=lambda found: Deterministic(1 + found), speed=np.sqrt, job_size=Deterministic(3)
    )
    path = queue.sample_path(4.5, start=1)
    second = (2 - 2 / 2) ** 2
    assert path.arrival_times == pytest.approx([0, 2, 3 + second])
    assert (path.values[0], path.values[1], path.times[-1]) == (1, 4, 4.5)
    first = (path.times > 0) & (path.times < 2)
    np.testing.assert_allclose(path.values[first], (2 - path.times[first] / 2) ** 2, rtol=1e-12)
    assert path.values[-1] == pytest.approx(1.75**2)


@pytest.mark.parametrize(
    ("gap", "speed", "job"),
    [
        (ONE, 1, ONE),
        (Deterministic(0.55), lambda x: 0.6 + 2.4 * x / (1 + 0.25 * x * x), ONE),
        (lambda found: stats.expon(scale=2 / (1 + found / 1000)), 1, ONE),
        (ONE, lambda x: 5 * (1 + x) ** -0.01, ONE),
        (ONE, lambda x: 5 * math.exp(-x / 100), ONE),
        (ONE, 1e6, stats.lomax(1)),
        (ONE, lambda x: 100 * np.sqrt(x), stats.lomax(0.5)),
    ],
)
def test_an_unstable_queue_is_refused_but_has_paths(gap, speed, job):
    queue = GeneralWorkloadQueue(interarrival=gap, speed=speed, job_size=job)
    with pytest.raises(UnstableQueueError):
        queue.simulate(1000)
    assert queue.sample_path(5, rng=1).times[-1] == 5


@pytest.mark.parametrize(
    ("gap", "speed", "job"),
    [
        (lambda found: stats.expon(scale=np.exp(found / 4)), 1, ONE),
        (ONE, math.exp, Erlang(phases=2, mean=2)),
        (ONE, lambda x: 3 * np.exp(x) / (1 + np.exp(x)), ONE),
    ],
)
def test_functions_that_overflow_far_out_still_balance_the_work(gap, speed, job):
    run = GeneralWorkloadQueue(interarrival=gap, speed=speed, job_size=job).simulate(50_000, rng=1)
    done = run.workload().expect(lambda x: (speed(x) if callable(speed) else speed) * (x > 0))
    error = math.hypot(done.standard_error, job.mean() * run.throughput().standard_error)
    assert abs(done - job.mean() * run.throughput()) < 4 * error < 0.2 * done


def test_a_gap_function_may_raise_an_overflow_far_out():
    queue = GeneralWorkloadQueue(
        interarrival=lambda found: SHORT if math.exp(found) < 9 else LONG, speed=1, job_size=ONE
    )
    run = queue.simulate(5000, rng=1)
    assert run.workload().sf(0) == pytest.approx(run.throughput(), rel=0.1)


def test_an_infinite_mean_is_not_reported_as_a_plain_number():
    queue = GeneralWorkloadQueue(interarrival=ONE, speed=lambda x: 1 + x, job_size=stats.lomax(0.8))
    law = queue.simulate(50_000, rng=1).workload()
    assert 0 < law.cdf(1) < 1
    with pytest.warns(AccuracyWarning, match="infinite"):
        law.mean_interval()


@pytest.mark.parametrize("low", [lambda x: 5 + 0 * x, lambda x: x], ids=["empties", "never empties"])
def test_a_second_place_to_settle_is_reported(low, monkeypatch):
    monkeypatch.setattr("qlib.simulation.general.MAX_PILOT_STEPS", 300)  # give up sooner

    def speed(x):
        return np.where((x > 40) & (x < 80), 0.2, low(x))

    with pytest.warns(AccuracyWarning, match="too short"):
        GeneralWorkloadQueue(interarrival=ONE, speed=speed, job_size=ONE).simulate(1000, rng=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"interarrival": 2}, "interarrival must be a law"),
        ({"interarrival": stats.gamma}, "interarrival must be given its parameters"),
        ({"interarrival": stats.lomax(1)}, "interarrival must have a finite mean"),
        ({"interarrival": lambda found: 2 + found}, "interarrival.1. must be a law"),
        ({"interarrival": lambda found: stats.norm(2 + found)}, "nonnegative"),
        ({"interarrival": lambda found: stats.expon(found - 0.5)}, "interarrival must give.*workload 0"),
        (
            {"interarrival": lambda found: stats.expon(scale=found - 0.5)},
            "interarrival must give.*workload 0",
        ),
        ({"interarrival": lambda found: ONE if found < 2 else 3}, r"interarrival\(2.*must be a law"),
        ({"job_size": stats.norm()}, "job_size"),
        ({"speed": 0}, "speed must be positive"),
        ({"speed": lambda x: 50 - x}, "speed must be nonnegative"),
        ({"breakpoints": [-1]}, "breakpoints"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GeneralWorkloadQueue(**{"interarrival": ONE, "speed": 2, "job_size": ONE} | change).simulate(
            1000, rng=1
        )


def test_a_path_too_long_to_keep_is_refused():
    for gap in ONE, lambda found: ONE:
        with pytest.raises(ValueError, match="duration must give at most"):
            GeneralWorkloadQueue(interarrival=gap, speed=2, job_size=ONE).sample_path(1e9)


def test_repr():
    queue = GeneralWorkloadQueue(interarrival=stats.gamma(2), speed=np.sqrt, job_size=ONE)
    assert (
        repr(queue)
        == "GeneralWorkloadQueue(interarrival=gamma(2), speed=sqrt, job_size=Exponential(mean=1.0))"
    )


@pytest.mark.slow
def test_coverage_at_load_nine_tenths(coverage):
    gap = Deterministic(1 / 0.9)
    exact = dict(zip(["workload_at_arrivals", "workload"], gim1(gap), strict=True))
    coverage(GeneralWorkloadQueue(interarrival=gap, speed=1, job_size=ONE), exact=exact)


@pytest.mark.slow
def test_coverage_where_the_queue_never_empties(coverage):
    gap = Deterministic(1)
    exact = dict(zip(["workload_at_arrivals", "workload"], shot_noise(gap, 0.3), strict=True))
    coverage(GeneralWorkloadQueue(interarrival=gap, speed=lambda x: 0.3 * x, job_size=ONE), exact=exact)
