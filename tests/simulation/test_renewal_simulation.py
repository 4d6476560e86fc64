import numpy as np
import pytest
from scipy import stats

import qlib
from tests.models.renewal_oracle import make

ERLANG = qlib.Erlang(phases=2, mean=1)
LAWS = "queue_length", "queue_length_at_arrivals", "waiting_time"


def assert_covers(estimate, exact):
    low, high = estimate.interval(0.9999)
    assert low <= exact <= high
    assert high - low < 0.5 * exact


@pytest.mark.parametrize(
    ("kind", "gap", "mu", "mu1"),
    [
        ("first", stats.lomax(2.5, scale=1.5), 2, 0.4),
        ("setup", qlib.Empirical([0, 0, 1, 3]), 2, 0.5),
        ("setup", qlib.Deterministic(1e-9), 1e15, 1e9),
        (1, stats.gamma(0.3, scale=3.3), 2, 0.6),
        (3, qlib.Empirical([0, 0, 1, 3]), 2, 0.6),
        (5, stats.lognorm(1, scale=0.6), 1.5, 0.7),
        (4, stats.uniform(0, 2), 1.3, 1.6),
        (300, ERLANG, 1.5, 2),
    ],
)
def test_simulation_agrees_with_the_solver(kind, gap, mu, mu1):
    queue = make(kind, gap, mu, mu1)
    run, n, x = queue.simulate(200_000, rng=1), 2, 1 / mu1
    for name in LAWS:
        assert_covers(getattr(run, name)().mean(), getattr(queue, name)().mean())
    assert_covers(run.queue_length().pmf(n), queue.queue_length().pmf(n))
    assert_covers(run.waiting_time().sf(x), queue.waiting_time().sf(x))
    assert_covers(run.exceptional_probability(), queue.exceptional_probability())
    assert_covers(run.joint_probability(n, exceptional=True), queue.joint_probability(n, exceptional=True))


def test_a_queue_that_never_empties_regenerates_at_its_threshold():
    queue = make(300, ERLANG, 1.5, 0.6)
    run = queue.simulate(100_000, rng=1)
    assert run.customers < 150_000
    for name in LAWS:
        assert_covers(getattr(run, name)().mean(), getattr(queue, name)().mean())


def test_vast_gaps_and_instant_services_cost_no_digits():
    queue = make(3, stats.lomax(0.3), 0.5, 0.1)
    assert_covers(queue.simulate(100_000, rng=1).waiting_time().mean(), queue.waiting_time().mean())
    queue = make("first", ERLANG, 1e20, 0.5)
    assert_covers(queue.simulate(100_000, rng=1).queue_length().mean(), queue.queue_length().mean())


def test_a_queue_too_long_to_hold_is_refused():
    with pytest.raises(ValueError, match="too long to simulate"):
        make("first", ERLANG, 2, 1e-6).simulate(1000)


@pytest.mark.parametrize("kind", ["first", "setup", 3])
def test_path_has_the_right_averages_and_modes(kind):
    queue = make(kind, qlib.Exponential(mean=1), 2.5, 0.6)
    path = queue.sample_path(40_000, rng=1)
    widths, levels, modes = np.diff(path.times), path.values[:-1], path.modes[:-1]
    assert (path.times[0], path.times[-1], path.values[0], path.modes[0]) == (0, 40_000, 1, 1)
    assert (widths >= 0).all() and not np.diff(path.values)[widths > 0].any()
    assert np.count_nonzero(np.diff(path.values) == 1) == path.arrival_times.size - 1
    assert np.average(levels, weights=widths) == pytest.approx(queue.queue_length().mean(), rel=0.05)
    assert np.average(modes, weights=widths) == pytest.approx(queue.exceptional_probability(), rel=0.03)
    assert np.array_equal(path.times, queue.sample_path(40_000, rng=1).times)


@pytest.mark.parametrize("duration", [-1, 1e12])
def test_bad_durations_are_refused(duration):
    with pytest.raises(ValueError, match="duration must"):
        make("first", ERLANG, 2, 1).sample_path(duration)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mu", "mu1"), [("first", 1 / 0.9, 0.6), ("setup", 1.5, 0.6), (20, 1 / 0.9, 0.6)]
)
def test_intervals_cover(coverage, kind, mu, mu1):
    coverage(make(kind, ERLANG, mu, mu1), *LAWS)
