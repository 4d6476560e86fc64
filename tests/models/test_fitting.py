import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import qlib
from qlib.course.rainfall import SEATTLE_RAINFALL

TWO = {
    "generator": [[-0.02, 0.02], [0.05, -0.05]],
    "arrival_rates": [0.4, 2.0],
    "job_sizes": [stats.expon(scale=0.3), stats.gamma(2, scale=0.35)],
}
THREE = {
    "generator": [[-0.02, 0.02, 0], [0, -0.04, 0.04], [0.1, 0, -0.1]],
    "arrival_rates": [0.3, 1.5, 8.0],
    "job_sizes": [stats.uniform(0, 1), stats.lognorm(1, scale=0.1), stats.expon(scale=0.25)],
}


def simulate(generator, arrival_rates, job_sizes, jobs, seed):
    """Race the exponential clocks, one event at a time: arrival times, sizes and true states."""
    rng = np.random.default_rng(seed)
    clocks = np.array(generator, dtype=float)
    np.fill_diagonal(clocks, arrival_rates)
    ladders = clocks.cumsum(axis=1)
    now, state, times, states = 0.0, 0, [], []
    while len(times) < jobs:
        now += rng.exponential() / ladders[state, -1]
        winner = ladders[state].searchsorted(rng.random() * ladders[state, -1])
        if winner == state:
            times.append(now)
            states.append(state)
        state = winner
    sizes = np.choose(states, [law.rvs(jobs, random_state=rng) for law in job_sizes])
    return np.array(times), sizes, np.array(states)


def shares(fit):
    vector = linalg.null_space(fit.generator.T)[:, 0]
    return vector / vector.sum()


@pytest.fixture(scope="module")
def trace():
    return simulate(**TWO, jobs=2000, seed=0)[:2]


@pytest.fixture(scope="module")
def fit(trace):
    return qlib.fit_modulated(*trace, states=2)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [TWO, THREE], ids=["two states", "a cycle of three"])
def test_recovers_a_simulated_model(truth):
    # About 1,000 visits to each state: standard errors are near 4% for switching and 1% for the rest.
    times, sizes, states = simulate(**truth, jobs=100_000, seed=1)
    fit = qlib.fit_modulated(times, sizes, states=len(truth["generator"]))
    assert fit.generator == pytest.approx(np.array(truth["generator"]), rel=0.15, abs=0.002)
    assert fit.arrival_rates == pytest.approx(truth["arrival_rates"], rel=0.04)
    for fitted, true in zip(fit.job_sizes, truth["job_sizes"], strict=True):
        assert fitted.mean() == pytest.approx(true.mean(), rel=0.04)
        assert fitted.cdf(true.ppf([0.1, 0.5, 0.9])) == pytest.approx([0.1, 0.5, 0.9], abs=0.015)
    assert np.mean(fit.state_probabilities.argmax(axis=1) == states) > 0.9
    wait = qlib.ModulatedQueue(**truth).waiting_time().mean()
    assert fit.queue().waiting_time().mean() == pytest.approx(wait, rel=0.2)


def test_finds_states_that_differ_only_in_their_jobs():
    jobs = [stats.expon(scale=0.2), stats.expon(scale=1.0)]
    times, sizes, _ = simulate(TWO["generator"], [1, 1], jobs, 8000, seed=2)
    fit = qlib.fit_modulated(times, sizes, states=2)
    assert sorted(law.mean() for law in fit.job_sizes) == pytest.approx([0.2, 1.0], rel=0.1)


def test_one_state_is_the_poisson_estimate():
    fit = qlib.fit_modulated([1, 2, 4, 9], [3, 3, 3, 3], states=1)
    assert fit.arrival_rates == pytest.approx([3 / 8])
    assert fit.log_likelihood == pytest.approx(stats.expon(scale=8 / 3).logpdf([1, 2, 5]).sum())
    assert fit.parameters == 1
    assert fit.queue(speed=2).waiting_time().mean() == pytest.approx(3 / 8 * 1.5**2 / (2 * (1 - 9 / 16)))


def test_log_likelihood_is_that_of_the_stationary_model_and_beats_its_neighbours(trace):
    gaps = np.diff(trace[0])

    def forward(switching, rates):
        generator = np.array([[-1, 1], [1, -1]]) * switching[:, None]
        law, total = switching[::-1] * rates / (switching[::-1] @ rates), 0.0
        for step in linalg.expm((generator - np.diag(rates)) * gaps[:, None, None]):
            law = law @ step * rates
            total += np.log(law.sum())
            law /= law.sum()
        return total

    fit = qlib.fit_modulated(trace[0], np.ones(2000), states=2)
    best = np.array([-np.diag(fit.generator), fit.arrival_rates])
    assert fit.log_likelihood == pytest.approx(forward(*best), rel=1e-10)
    for change in np.vstack([np.eye(4), -np.eye(4)]):
        assert forward(*best * (1 + 0.15 * change.reshape(2, 2))) < fit.log_likelihood


def test_bic_prefers_the_true_number_of_states(trace):
    fits = [qlib.fit_modulated(*trace, states=states) for states in (1, 2, 3)]
    assert fits[0].log_likelihood < fits[1].log_likelihood < fits[2].log_likelihood
    assert np.argmin([fit.parameters * np.log(2000) - 2 * fit.log_likelihood for fit in fits]) == 1


def test_looks_beyond_the_seasons_in_a_short_record():
    # Three seasons make a summit 1.9 lower, to which every split of the two-state fit leads.
    rain = pd.read_csv(SEATTLE_RAINFALL, index_col="date", parse_dates=True)["precipitation"]["2014":]
    wet = rain[rain > 0]
    fit = qlib.fit_modulated(wet.index, wet, states=3, time_unit="D")
    assert np.min(-1 / np.diag(fit.generator)) < 20  # days


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_do_not_matter(trace, fit, unit):
    other = qlib.fit_modulated(trace[0] * unit, trace[1] / unit, states=2)
    assert other.generator * unit == pytest.approx(fit.generator, rel=1e-3)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood - 1999 * np.log(unit), abs=0.01)


def test_is_deterministic_and_takes_lists_and_pandas(trace, fit):
    again = qlib.fit_modulated(trace[0].tolist(), trace[1].tolist(), states=2)
    assert again.log_likelihood == fit.log_likelihood
    stamps = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(trace[0], unit="h")
    dated = qlib.fit_modulated(pd.Series(stamps), pd.Series(trace[1]), states=2, time_unit="h")
    assert dated.arrival_rates == pytest.approx(fit.arrival_rates, rel=1e-3)


def test_a_single_change_of_regime_keeps_the_shares_of_time():
    times = np.cumsum(np.repeat([9.0, 1.0], 500))
    fit = qlib.fit_modulated(times, np.ones(1000), states=2)
    assert shares(fit) == pytest.approx([0.9, 0.1], abs=0.002)


def test_a_coarse_clock_with_many_ties_gives_much_the_same_fit(trace, fit):
    ticks = np.floor(trace[0])
    assert np.mean(np.diff(ticks) == 0) > 0.4
    coarse = qlib.fit_modulated(ticks, trace[1], states=2)
    assert coarse.arrival_rates == pytest.approx(fit.arrival_rates, rel=0.05)
    assert coarse.generator == pytest.approx(fit.generator, rel=0.15)
    noisy = np.sort(ticks + 1e-12 * np.random.default_rng(0).random(2000))
    assert qlib.fit_modulated(noisy, trace[1], states=2).generator == pytest.approx(
        coarse.generator, rel=1e-3
    )


@pytest.mark.parametrize("outage", [1e4, 1e9])
def test_an_outage_gets_a_state_of_its_own(trace, fit, outage):
    times = trace[0] + outage * (np.arange(2000) > 700)
    found = qlib.fit_modulated(times, trace[1], states=3)
    assert found.arrival_rates[0] < 2 / outage
    assert found.arrival_rates[1:] == pytest.approx(fit.arrival_rates, rel=0.05)


@settings(max_examples=20, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([0, 1e-3, 1, 2, 500]), st.sampled_from([0, 1, 1.5, 40])), min_size=9),
    st.integers(1, 3),
)
def test_any_trace_gives_a_model_with_its_arrival_rate_and_sizes(rows, states):
    gaps, sizes = np.transpose([(0, 1), *rows, (1, 1), (1, 1)])
    fit = qlib.fit_modulated(np.cumsum(gaps), sizes, states=states)
    assert shares(fit) @ fit.arrival_rates == pytest.approx((len(gaps) - 1) / gaps.sum(), rel=1e-2)
    means = [law.mean() for law in fit.job_sizes]
    assert fit.state_probabilities.mean(axis=0) @ means == pytest.approx(sizes.mean())


def test_an_overloaded_trace_can_be_fitted_and_given_a_faster_server(trace):
    fit = qlib.fit_modulated(trace[0], 100 * trace[1], states=2)
    load = 100 * trace[1].sum() / np.ptp(trace[0])
    assert fit.queue(speed=2 * load).load() == pytest.approx(0.5, rel=2e-3)
    with pytest.raises(qlib.UnstableQueueError):
        fit.queue().workload()


def test_a_sampled_trace_replays_to_the_solved_mean(fit):
    means = [
        qlib.replay(*fit.sample_trace(20_000, rng=seed), speed=2).workload().mean() for seed in range(20)
    ]
    assert abs(np.mean(means) - 2 * fit.queue(speed=2).workload().mean()) < 4 * stats.sem(means)
    assert stats.sem(means) < 0.02 * np.mean(means)
    assert np.array_equal(fit.sample_trace(50, rng=1), fit.sample_trace(50, rng=1))


def test_warns_when_the_eigenvectors_are_not_good_enough(trace, monkeypatch):
    eig = np.linalg.eig
    monkeypatch.setattr(np.linalg, "eig", lambda matrix: eig(matrix + 0.02 * np.triu(matrix, 1)))
    with pytest.warns(qlib.AccuracyWarning, match="to be accurate"):
        qlib.fit_modulated(*trace, states=2)


def test_warns_when_stopped_early():
    rng = np.random.default_rng(0)  # Poisson arrivals: surplus states make the likelihood a long ridge
    with pytest.warns(qlib.AccuracyWarning, match="still rising after max_rounds=1"):
        qlib.fit_modulated(np.cumsum(rng.exponential(size=1000)), rng.random(1000), states=4, max_rounds=1)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (range(20), {"states": 0}, "states"),
        (range(20), {"states": 2.5}, "states"),
        (range(200), {"states": 9}, "states"),
        (range(20), {"states": 2, "max_rounds": 0}, "max_rounds"),
        (range(4), {"states": 2}, "needs from 5 .* has 4"),
        (np.arange(250_001), {"states": 8}, "to 250,000 jobs"),
        ([7] * 20, {"states": 2}, "all equal"),
        ([0, 1, 2, 3, 1e30], {"states": 2}, "median gaps.* row 4"),
        ([0, 1, 3, 2, 4], {"states": 1}, "sorted, but row 3"),
    ],
)
def test_refuses_bad_input(times, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qlib.fit_modulated(times, np.ones(len(times)), **options)


def test_refuses_no_work_no_speed_and_an_endless_sample(fit):
    with pytest.raises(ValueError, match="job_sizes are all 0"):
        qlib.fit_modulated(range(20), np.zeros(20), states=1)
    with pytest.raises(ValueError, match="speed"):
        fit.queue(speed=0)
    with pytest.raises(ValueError, match="duration=1e.12 .* limit"):
        fit.sample_trace(1e12)
