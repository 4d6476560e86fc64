import numpy as np
import pytest

from qlib import AccuracyWarning, Costs, HysteresisQueue
from qlib.simulation.hysteresis import HysteresisRun

COSTS = Costs(operating=lambda mu: mu**2, switching=3, congestion=lambda n: 20 * n, idle=0.5)


def queue(slow=0.8, fast=2, upper=10, lower=3, unit=1):
    return HysteresisQueue(
        arrival_rate=unit, slow_rate=slow * unit, fast_rate=fast * unit, upper=upper, lower=lower
    )


def assert_covers(estimate, exact):
    low, high = estimate.interval(0.9999)
    assert low <= exact <= high
    assert high - low < 0.3 * exact


@pytest.mark.parametrize(
    "case",
    [
        (),
        (0, 1.5, 5, 2),
        (0, 2, 3, 0),
        (1, 2, 6, 5, 1e-9),
        (1.5, 1.5, 4, 1, 1e9),
        (0.5, 2, 1, 0),
        (0.5, 1e6, 7, 2),
    ],
)
def test_every_method_agrees_with_the_model(case):
    model = queue(*case)
    run, wait = model.simulate(500_000, rng=1), model.waiting_time()
    assert_covers(run.queue_length().mean(), model.queue_length().mean())
    assert_covers(run.queue_length().pmf(2), model.queue_length().pmf(2))
    assert_covers(run.switch_rate(), model.switch_rate())
    assert_covers(run.waiting_time().mean(), wait.mean())
    assert_covers(run.waiting_time().sf(wait.ppf(0.9)), 0.1)
    if model.fast_fraction() > 0.01:
        assert_covers(run.fast_fraction(), model.fast_fraction())
        assert_covers(run.queue_length("fast").mean(), model.queue_length("fast").mean())
        assert_covers(run.average_cost(COSTS), model.average_cost(COSTS))
        assert_covers(run.cost_parts(COSTS).operating, model.cost_parts(COSTS).operating)


@pytest.mark.parametrize("slow", [0.5, 2])
def test_thresholds_in_the_thousands(slow):
    model = queue(slow, 3, 3000, 2000)
    run = model.simulate(100_000, rng=1)
    assert_covers(run.queue_length().mean(), model.queue_length().mean())
    assert_covers(run.queue_length("slow").mean(), model.queue_length("slow").mean())
    assert_covers(run.waiting_time().mean(), model.waiting_time().mean())


@pytest.mark.slow
@pytest.mark.parametrize("fast", [2, 1 / 0.9])
def test_coverage(coverage, fast):
    coverage(queue(fast=fast), "queue_length", "waiting_time")


def test_a_seed_fixes_the_run():
    first, again, other = (queue().simulate(5000, rng=seed).waiting_time().mean() for seed in (1, 1, 2))
    assert first == again != other


def test_a_run_can_be_made_directly():
    direct, usual = HysteresisRun(queue(), 5000, 1), queue().simulate(5000, rng=1)
    assert direct.average_cost(COSTS) == usual.average_cost(COSTS)


def test_what_a_run_cannot_give():
    run = queue(2, 3, 100).simulate(5000, rng=1)
    with pytest.raises(ValueError, match="found the server fast"):
        run.queue_length("fast")
    with pytest.raises(ValueError, match="given must be"):
        run.queue_length("idle")
    with pytest.raises(TypeError, match="qlib.Costs"):
        run.average_cost(3)
    with pytest.raises(ValueError, match="switching must be finite"):
        run.average_cost(Costs(switching=lambda mu: np.inf))
    with pytest.warns(AccuracyWarning, match="infinite"):
        run.average_cost(Costs(congestion=lambda n: 4**n))
    with pytest.raises(ValueError, match="upper.*at most 20,000"):
        queue(upper=10**5).simulate(5000)
    with pytest.raises(ValueError, match="duration"):
        queue().sample_path(1e9)


@pytest.mark.parametrize("slow", [0, 0.8])
def test_a_path_obeys_the_policy_and_the_stationary_law(slow):
    model = queue(slow)
    path = model.sample_path(100_000, rng=1)
    gaps, jumps, switches = np.diff(path.times), np.diff(path.values), np.diff(path.modes)
    assert (path.times[0], path.times[-1], gaps.min()) == (0, 100_000, 0)
    assert not gaps[jumps != 0].any()
    assert np.array_equal(path.times[1:][jumps == 1], path.arrival_times)
    assert (set(path.values[1:][switches == 1]), set(path.values[1:][switches == -1])) == ({10}, {3})
    assert gaps @ path.values[1:] / 100_000 == pytest.approx(model.queue_length().mean(), rel=0.03)
    assert gaps @ path.modes[1:] / 100_000 == pytest.approx(model.fast_fraction(), rel=0.06)
