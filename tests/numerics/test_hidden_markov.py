import mpmath
import numpy as np
import pytest

from qlib.numerics.hidden_markov import expectations

CYCLE = [[0, 2, 0.01, 1, 0.5], [0.01, 0, 2, 0.1, 0.2], [2, 0.01, 0, 0.3, 1]]  # complex eigenvalues
TWINS = [[0, 0.2, 0.2, 1, 2], [0.2, 0, 0.2, 2, 1], [0.2, 0.2, 0, 1.5, 1.5]]  # a repeated one
RELAY = [
    [0, 1, 2e-10, 1, 1],
    [2e-10, 0, 1, 0.5, 1.5],
    [2e-10, 2e-10, 0, 2, 1],
]  # as near defective as a fit gets
STIFF = [[0, 1e-6, 1e-4, 1e-5], [1e-2, 0, 1e3, 50]]


def plain_log_likelihood(rates, gaps, marks):
    """The definition, one matrix exponential after another, in numbers that cannot underflow."""
    states = rates.rows
    silent = rates[:, :states] - mpmath.diag([sum(rates[i, :]) for i in range(states)])
    waits = {gap: mpmath.expm(silent * gap) for gap in set(gaps)}
    product = mpmath.eye(states)
    for gap, mark in zip(gaps, marks, strict=True):
        product = product * waits[gap] * mpmath.diag(list(rates[:, states + mark]))
    return mpmath.log(sum(product[i, i] for i in range(states)))


@pytest.mark.parametrize("rates", [[[0, 2, 3]], CYCLE, TWINS, RELAY, STIFF])
@pytest.mark.parametrize("longest", [3.0, 5000.0])
def test_likelihood_and_its_slopes_match_the_definition(rates, longest):
    rates = np.array(rates, dtype=float)
    gaps, marks = [0.4, 0.001, 0.001, longest, 0.4, 0.4, 0.001], [0, 1, 1, 0, 1, 0, 0]
    found = expectations(rates, np.array(gaps), np.array(marks))
    with mpmath.workdps(30):
        exact = plain_log_likelihood(mpmath.matrix(rates), gaps, marks)
        assert found.log_likelihood == pytest.approx(float(exact), rel=1e-7)
        # Fisher's identity: the slope in log(rate) is the expected count minus rate * expected time.
        for i, j in np.argwhere(rates > 0).tolist():
            moved = mpmath.matrix(rates)
            moved[i, j] *= 1 + mpmath.mpf("1e-14")
            slope = float((plain_log_likelihood(moved, gaps, marks) - exact) * 1e14)
            score = found.counts[i, j] - rates[i, j] * found.times[i, 0]
            assert score == pytest.approx(slope, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("events", [1, 2, 3, 64, 1001])
def test_time_events_and_switches_balance(events):
    rng = np.random.default_rng(events)
    gaps, marks = rng.exponential(size=events), rng.integers(2, size=events)
    found = expectations(np.array(CYCLE), gaps, marks)
    switches = found.counts[:, :3]
    assert found.times.sum() == pytest.approx(gaps.sum())
    assert found.counts[:, 3:].sum(axis=0) == pytest.approx(np.bincount(marks, minlength=2))
    assert switches.sum(axis=0) == pytest.approx(switches.sum(axis=1))
