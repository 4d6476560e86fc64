import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import AccuracyWarning, Deterministic, Erlang, Exponential, ModulatedQueue
from qlib.numerics.generators import with_diagonal


def link(speed=1.0):
    return ModulatedQueue(
        generator=np.array([[-0.3, 0.3], [0.6, -0.6]]) * speed,
        arrival_rates=[0.4, 1.5],
        job_sizes=[Exponential(mean=0.5), Erlang(phases=2, mean=0.9)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [link().with_load(0.9), link(0.04)], ids=["heavy", "slow"])
def test_intervals_cover_the_exact_means(model, coverage):
    coverage(model, "workload", "waiting_time")


@pytest.mark.parametrize("size", [1, 3, 6])
def test_every_estimate_agrees_with_the_solver(size):
    model = ModulatedQueue(
        generator=with_diagonal(np.roll(np.diag(np.linspace(0.2, 1, size)), 1, axis=1)),
        arrival_rates=[1, 0, 3, 1, 2, 0.1][:size],
        job_sizes=[Deterministic(1), Exponential(mean=9), stats.uniform(0, 2)] * (size // 3)
        or [Deterministic(1)],
    ).with_load(0.6)
    run = model.simulate(200_000, rng=size)

    def answers(source):
        laws = [source.workload(), source.waiting_time(), source.workload(size - 1)]
        return [
            source.load(),
            *source.idle_probabilities(),
            *(law.mean() for law in laws),
            *(law.sf(1) for law in laws),
        ]

    for estimate, exact in zip(answers(run), answers(model), strict=True):
        low, high = estimate.interval(0.9999)
        assert low <= exact <= high < low + 0.5 * exact


def test_states_are_replayed_from_the_same_history():
    rng = np.random.default_rng(1)
    run = link().simulate(20_000, rng=rng)
    rng.random(5)
    by_state = [run.workload(state).mean() for state in (0, 1)]
    assert np.dot(run.environment(), by_state) == pytest.approx(run.workload().mean(), rel=1e-12)
    assert link().simulate(20_000, rng=1).workload().mean() == run.workload().mean()


def test_a_short_run_in_a_slow_environment_says_so():
    with pytest.warns(AccuracyWarning, match="too short"):
        link(1e-3).simulate(5_000, rng=0)


def test_endless_runs_are_refused():
    with pytest.raises(ValueError, match="customers must need at most"):
        link(1e9).simulate(1000)
    with pytest.raises(ValueError, match="duration must give at most"):
        link().sample_path(1e9)


def test_a_path_obeys_the_model():
    path = link().sample_path(20_000, rng=0)
    gaps, changes = np.diff(path.times), np.diff(path.values)
    assert (path.times[0], path.values[0], path.times[-1]) == (0, 0, 20_000)
    assert (gaps >= 0).all()
    assert_allclose(changes[gaps > 0], -(gaps * (path.values[:-1] > 0))[gaps > 0], atol=1e-9)
    assert (path.times[:-1][changes > 0] == path.arrival_times).all()
    for state, (rate, mean) in enumerate([(0.4, 0.5), (1.5, 0.9)]):
        jobs = changes[(changes > 0) & (path.modes[:-1] == state)]
        assert jobs.size / gaps[path.modes[:-1] == state].sum() == pytest.approx(rate, rel=0.06)
        assert jobs.mean() == pytest.approx(mean, rel=0.06)


def test_paths_that_are_unstable_or_empty():
    assert link().with_load(2).sample_path(1000, rng=0).values[-1] > 500
    assert link().sample_path(1e-9, rng=0).values.tolist() == [0, 0]
