import itertools
import math
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize

from qlib import Costs, HysteresisQueue, UnstableQueueError

QUEUE = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
COSTS = Costs(
    operating=lambda mu: mu**2, switching=lambda mu: 3 * (mu - 0.8), congestion=lambda n: 20 * n, idle=0.5
)


def printed_cost(model, costs, series):
    """Equation (3.1) in mpmath, with the congestion series in closed form."""
    r, upper, lower, band = mp.mpf(model.slow_rate), model.upper, model.lower, model.upper - model.lower
    p1, p2 = (1 - r) / (1 - r**upper), (1 - r**lower) / (1 - r**upper)
    k = p1 / (1 - p2)
    slow_time = (upper * p1 - 1 + k * (upper * p2 - lower)) / (1 - r)
    fixed = (slow_time * costs.operating(r) + costs.idle) / k

    def cost(mu):
        spell = band * costs.operating(mu) + (1 - mu**-band) * series(1 / mu)
        return (
            k * ((mu - 1) * (fixed + costs.switching(mu)) + spell) / ((slow_time + 1) * (mu - 1) + k * band)
        )

    return cost


@pytest.mark.parametrize(
    ("changes", "congestion", "series"),
    [
        ({}, lambda n: 20 * n, lambda x: 20 * x / (1 - x) ** 2),
        ({"slow_rate": 0.9, "upper": 5000, "lower": 2000}, lambda n: 20 * n, lambda x: 20 * x / (1 - x) ** 2),
        ({"slow_rate": 1.5, "upper": 3000, "lower": 2990}, lambda n: 99 * n, lambda x: 99 * x / (1 - x) ** 2),
        ({}, lambda n: 1e-7 * n, lambda x: 1e-7 * x / (1 - x) ** 2),
        ({}, lambda n: 1e15 * n, lambda x: 1e15 * x / (1 - x) ** 2),
        ({}, lambda n: 5**n, lambda x: 5 * x / (1 - 5 * x)),
        ({}, lambda n: 1e-4 * 5**n, lambda x: 1e-4 * 5 * x / (1 - 5 * x)),
        ({}, lambda n: max(n - 300, 0), lambda x: x**301 / (1 - x) ** 2),
    ],
)
def test_the_slope_of_the_printed_cost_changes_sign_at_the_answer(changes, congestion, series):
    model, costs = replace(QUEUE, **changes), replace(COSTS, congestion=congestion)
    best = model.optimize_fast_rate(costs)
    assert best == replace(model, fast_rate=best.fast_rate)
    with mp.workdps(700):
        cost, rate = printed_cost(model, costs, series), mp.mpf(best.fast_rate)
        assert cost(rate * (1 - 2e-9)) > cost(rate) < cost(rate * (1 + 2e-9))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_unit_of_time(unit):
    model = replace(QUEUE, arrival_rate=unit, slow_rate=0.8 * unit, fast_rate=2 * unit)
    costs = Costs(
        operating=lambda mu: mu**2 / unit,
        switching=lambda mu: 3 * (mu / unit - 0.8),
        congestion=lambda n: 20 * n * unit,
        idle=0.5 * unit,
    )
    assert model.optimize_fast_rate(costs).fast_rate / unit == pytest.approx(2.813562812769, rel=1e-7)


def test_never_speeding_up_can_be_best():
    costs = replace(COSTS, congestion=lambda n: n / 100)
    assert replace(QUEUE, slow_rate=1.5).optimize_fast_rate(costs).fast_rate == 1.5


@pytest.mark.parametrize("slow_rate", [0.95, 1])
def test_no_minimiser_at_the_unstable_edge(slow_rate):
    model = replace(QUEUE, slow_rate=slow_rate, upper=2, lower=0)
    costs = Costs(
        operating=lambda mu: mu**2,
        switching=lambda mu: 5 * (mu - slow_rate),
        congestion=lambda n: (1 - 2**-n) / 10,
    )
    with pytest.raises(ValueError, match="keeps falling as fast_rate nears arrival_rate"):
        model.optimize_fast_rate(costs)
    assert model.optimize_fast_rate(costs, bounds=(1.1, 3)).fast_rate == 1.1


@pytest.mark.parametrize(
    "costs",
    [
        Costs(congestion=lambda n: n),
        Costs(operating=lambda mu: mu, congestion=lambda n: 50 * n),
        Costs(operating=math.sqrt, congestion=lambda n: 2**n),
    ],
)
def test_no_minimiser_at_infinity(costs):
    with pytest.raises(ValueError, match="keeps falling as fast_rate grows"):
        QUEUE.optimize_fast_rate(costs)
    with pytest.raises(ValueError, match=r"grows; limit it with fast_rate="):
        QUEUE.optimize_policy(costs, upper=(2, 5))
    assert QUEUE.optimize_fast_rate(costs, bounds=(0, 7)).fast_rate == 7


def test_no_finite_cost():
    with pytest.raises(ValueError, match="finite for some fast rate"):
        QUEUE.optimize_fast_rate(Costs(congestion=lambda n: 5**n), bounds=(1, 4))


@pytest.mark.parametrize("costs", [Costs(), Costs(operating=lambda mu: 3 * mu)])
def test_when_every_rate_costs_the_same_nothing_changes(costs):
    assert QUEUE.optimize_fast_rate(costs) == QUEUE


def test_a_price_step_beyond_a_smooth_dip():
    costs = replace(COSTS, operating=lambda mu: mu**2 if mu < 6 else mu**2 / 3)
    assert QUEUE.optimize_fast_rate(costs).fast_rate == pytest.approx(6, rel=1e-11)


def test_an_operating_cost_that_overflows():
    costs = replace(COSTS, operating=math.exp)
    peer = optimize.minimize_scalar(
        lambda mu: replace(QUEUE, fast_rate=mu).average_cost(costs), (1.5, 2.5, 5)
    )
    assert QUEUE.optimize_fast_rate(costs).fast_rate == pytest.approx(peer.x, rel=1e-7)


@pytest.mark.parametrize(("slow_rate", "idle"), [(0, 1), (0.8, 0.5), (1, 9), (1.3, 0), (1.3, 30)])
def test_joint_search_against_trying_every_pair(slow_rate, idle):
    model, costs = replace(QUEUE, slow_rate=slow_rate), replace(COSTS, idle=idle)

    def least(pair):
        def cost(rate):
            return replace(model, lower=pair[0], upper=pair[1], fast_rate=rate).average_cost(costs)

        return optimize.minimize_scalar(cost, bounds=(1.3, 9), options={"xatol": 1e-9}).fun

    pair = min(itertools.combinations(range(9), 2), key=least)
    best = model.optimize_policy(costs, upper=(1, 8), fast_rate=(1.3, 9))
    assert (best.lower, best.upper) == pair
    assert best.average_cost(costs) == pytest.approx(least(pair), rel=1e-9)


def test_equal_bounds_hold_a_parameter_fixed():
    best = QUEUE.optimize_policy(COSTS, upper=(10, 10), fast_rate=(2, 2))
    lower = np.argmin([replace(QUEUE, lower=lower).average_cost(COSTS) for lower in range(10)])
    assert best == replace(QUEUE, lower=int(lower))
    assert QUEUE.optimize_policy(COSTS, upper=(10, 10), lower=(3, 3)) == QUEUE.optimize_fast_rate(COSTS)


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ({"upper": 50}, TypeError, "upper must be a pair"),
        ({"upper": (9, 2)}, ValueError, "upper.*order"),
        ({"upper": (1, 10**5)}, ValueError, "the limits are"),
        ({"upper": (1, 5), "lower": (5, 7)}, ValueError, "lower must start below"),
        ({"upper": (1, 5), "fast_rate": (0.5, 1)}, UnstableQueueError, "fast_rate must reach above"),
        ({"upper": (1, 5), "fast_rate": (2, math.nan)}, ValueError, "fast_rate.*nan"),
    ],
)
def test_bad_bounds(bounds, error, message):
    with pytest.raises(error, match=message):
        QUEUE.optimize_policy(COSTS, **bounds)


def test_joint_search_beside_a_rate_where_congestion_diverges():
    costs = replace(COSTS, congestion=lambda n: 2**n / 1000)
    rivals = [replace(QUEUE, lower=lower).optimize_fast_rate(costs) for lower in range(10)]
    assert QUEUE.optimize_policy(costs, upper=(10, 10)) == min(rivals, key=lambda q: q.average_cost(costs))
