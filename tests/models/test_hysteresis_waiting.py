import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from qlib import HysteresisQueue


def queue(slow, fast, upper, lower, unit=1):
    return HysteresisQueue(
        arrival_rate=unit, slow_rate=slow * unit, fast_rate=fast * unit, upper=upper, lower=lower
    )


def unlumped_survival(model, end):
    """Follow (ahead, present, fast) with no lumping, cut off where no mass goes."""
    top = model.upper + 55
    states = [(k, n, f) for n in range(top) for k in range(1, n) for f in (0, 1) if f or n < model.upper]
    index = {state: i for i, state in enumerate(states)}
    generator, start = {}, np.zeros(len(states))
    for (k, n, f), i in index.items():
        rate = model.fast_rate if f else model.slow_rate
        generator[i, i] = -1 - rate
        moves = {(k, n + 1, f or n + 1 == model.upper): 1, (k - 1, n - 1, f and n - 1 > model.lower): rate}
        for target in moves.keys() & index.keys():
            generator[index[target], i] = moves[target]
    for n in range(1, top - 1):
        fast = model.fast_fraction() * model.queue_length("fast").pmf(n)
        start[index[n, n + 1, 1]] += fast
        start[index[n, n + 1, n + 1 >= model.upper]] += model.queue_length().pmf(n) - fast
    matrix = sparse.csr_array((list(generator.values()), tuple(zip(*generator, strict=True))))
    return expm_multiply(matrix, start, start=0, stop=end, num=5).sum(axis=1)


@pytest.mark.parametrize(
    "case",
    [
        (0.8, 2, 10, 3),
        (0, 2, 5, 2),
        (1, 3, 6, 5),
        (1.5, 2, 4, 0),
        (0.5, 2, 1, 0),
        (0.2, 2, 2, 1),
        (0.9, 4, 30, 12),
    ],
)
def test_against_the_unlumped_chain(case):
    model = queue(*case)
    law = model.waiting_time()
    x = np.linspace(0, 2 * law.mean(), 5)
    exact = unlumped_survival(model, x[-1])
    assert_allclose(law.sf(x), exact, rtol=1e-9)
    assert_allclose(law.cdf(x), 1 - exact, atol=1e-10)


@pytest.mark.parametrize(
    "case",
    [
        (0.8, 2, 10, 3, 1e-9),
        (0.8, 1.0001, 10, 3, 1e9),
        (0.8, 1.0001, 40, 20),
        (1, 1 + 1e-9, 40, 0),
        (0.5, 1e9, 12, 6),
        (0.8, 2, 200, 150),
        (2, 3, 5000, 2000),
    ],
)
def test_the_law_has_the_mean_that_little_gives(case):
    model = queue(*case)
    law, length = model.waiting_time(), model.queue_length()
    little = (length.mean() - length.sf(0)) / model.arrival_rate
    assert (law.mean(), law.expect(lambda x: x)) == pytest.approx((little, little), rel=1e-9)
    assert law.var() == pytest.approx(law.expect(lambda x: (x - little) ** 2), rel=1e-8)
    assert law.cdf(0) == length.pmf(0)


@pytest.mark.parametrize("upper", [10, 40, 5000])
def test_equal_rates_give_mm1(upper):
    fast = 1.25 if upper == 5000 else 1.25 + 1e-13  # the offset makes the full chain do the work
    x = np.array([0.1, 5, 100])
    assert_allclose(queue(1.25, fast, upper, 4).waiting_time().sf(x), 0.8 * np.exp(-x / 4), rtol=1e-10)


def test_with_batch_service_one_waits_for_the_batch_to_fill():
    # The server stops until five are present, then clears them at once. The first of them does not wait.
    x = np.array([0.5, 2, 9])
    exact = sum(stats.gamma(k).sf(x) for k in (1, 2, 3)) / 5
    assert_allclose(queue(0, 1e13, 5, 0).waiting_time().sf(x), exact, rtol=1e-10)


@pytest.mark.parametrize("case", [(0.8, 2, 5000, 2000), (0.8, 1e6, 100, 20)])
def test_past_the_limits_only_the_law_is_refused(case):
    model = queue(*case)
    law = model.waiting_time()
    assert law.mean() == pytest.approx(model.queue_length().mean() - model.queue_length().sf(0), rel=1e-12)
    with pytest.raises(ValueError, match=f"upper={model.upper} is too high"):
        law.sf(50)
