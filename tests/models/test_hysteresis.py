import dataclasses
import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qlib import Costs, HysteresisQueue, UnstableQueueError

ORDINARY = {"arrival_rate": 1, "slow_rate": 0.8, "fast_rate": 2, "upper": 10, "lower": 3}
COSTS = Costs(operating=lambda mu: mu**2, switching=lambda mu: 3 * mu, congestion=lambda n: 20 * n, idle=0.5)


def queue(**changes):
    return HysteresisQueue(**ORDINARY | changes)


@st.composite
def queues(draw):
    slow, upper = (
        draw(st.sampled_from([0, 0.3, 1 - 1e-12, 1, 1.5]) | st.floats(0.01, 2)),
        draw(st.integers(1, 12)),
    )
    fast = max(slow, draw(st.floats(1.5, 5)))
    return queue(slow_rate=slow, fast_rate=fast, upper=upper, lower=draw(st.integers(0, upper - 1)))


@given(queues())
def test_against_the_generator(model):
    states = [(n, False) for n in range(model.upper)] + [(n, True) for n in range(model.lower + 1, 120)]
    generator = np.zeros((len(states), len(states)))
    for i, (n, fast) in enumerate(states[:-1]):
        j = states.index((n + 1, fast or n + 1 == model.upper))
        generator[i, j] = 1
    for i, (n, fast) in enumerate(states[1:], 1):
        j = states.index((n - 1, fast and n - 1 > model.lower))
        generator[i, j] = model.fast_rate if fast else model.slow_rate
    balance = np.vstack([(generator - np.diag(generator.sum(axis=1))).T[1:], np.ones(len(states))])
    p = np.linalg.solve(balance, np.eye(len(states))[-1])
    n, fast = np.array(states).T
    law = model.queue_length()
    assert_allclose(law.pmf(np.arange(120)), np.bincount(n, p), rtol=1e-10, atol=1e-13)
    assert_allclose([law.mean(), law.var()], [p @ n, p @ n**2 - (p @ n) ** 2], rtol=1e-10)
    assert_allclose([model.fast_fraction(), model.switch_rate()], [p @ fast, p[model.upper - 1]], rtol=1e-10)
    rate = np.where(fast, model.fast_rate, model.slow_rate) * (n > 0)
    parts = (
        p @ rate**2,
        3 * model.fast_rate * p[model.upper - 1],
        20 * p @ (n - model.upper).clip(0),
        p[0] / 2,
    )
    assert_allclose(model.cost_parts(COSTS), parts, rtol=1e-9, atol=1e-12)
    assert model.average_cost(COSTS) == pytest.approx(sum(parts), rel=1e-10)


@pytest.mark.parametrize("unit", [1, 2.0**-200, 2.0**200])
@pytest.mark.parametrize(
    ("slow", "fast", "upper", "lower"),
    [
        (0.8, 2, 10, 3),
        (1e-9, 1.0001, 5, 4),
        (1 + 1e-15, 1 + 1e-9, 30, 0),
        (1 - 1e-9, 1.0001, 5000, 2000),
        (0.5, 3, 5000, 2000),
        (0.999, 1e9, 5000, 4999),
        (1.001, 1.001, 3000, 1000),
        (1.2, 2, 3000, 10),
        (2, 3, 1_000_000, 500_000),
    ],
)
def test_against_the_printed_formulas_in_many_digits(slow, fast, upper, lower, unit):
    model = HysteresisQueue(
        arrival_rate=unit, slow_rate=slow * unit, fast_rate=fast * unit, upper=upper, lower=lower
    )
    with mp.workdps(1000):
        r, rho, band = mp.mpf(slow), 1 / mp.mpf(fast), upper - lower
        p1, p2 = (1 - r) / (1 - r**upper), (1 - r**lower) / (1 - r**upper)
        first, later, spell = (upper * p1 - 1) / (1 - r), (upper * p2 - lower) / (1 - r), band / (1 / rho - 1)
        switches = p1 / (1 - p2)
        slow_time, fast_time = first + switches * later, switches * spell
        length = slow_time + fast_time + 1
        times = [time / unit for time in (first, later, spell, slow_time, fast_time, length)]
        cycle = [p1, p2, *times[:3], switches, *times[3:]]
        points = [1, 2, lower + 1, upper - 1, upper, upper + 7]
        scale = (1 - r) / (band * (1 - r) - r**lower + r**upper)
        when_slow = [
            scale * r ** max(lower - n, 0) * (1 - r ** np.clip(upper - n, 0, band).item()) for n in points
        ]
        when_fast = [
            rho ** max(n - upper, 0) * (1 - rho ** np.clip(n - lower, 0, band).item()) / band for n in points
        ]
        mixed = [(slow_time * a + fast_time * b) / length for a, b in zip(when_slow, when_fast, strict=True)]
    assert_allclose(model.cycle(), np.array(cycle, float), rtol=1e-11, atol=1e-300)
    for name, exact in {"slow": when_slow, "fast": when_fast, None: mixed}.items():
        assert_allclose(model.queue_length(name).pmf(points), np.array(exact, float), rtol=1e-11, atol=1e-300)


def test_cycle_without_drift():
    cycle = queue(slow_rate=1, upper=4000, lower=1000).cycle()
    assert_allclose(cycle[:4], [1 / 4000, 1 / 4, 3999 / 2, 1000 * 3000 / 2], rtol=1e-12)


def test_a_server_that_stops_may_never_empty():
    assert queue(slow_rate=0).cycle() == (1, 1, 9, 7, 7, math.inf, math.inf, math.inf, math.inf)
    assert queue(slow_rate=0, lower=0).cycle() == pytest.approx((1, 0, 9, 0, 10, 1, 9, 10, 20))


def test_equal_rates_give_mm1():
    law = queue(slow_rate=1.0001, fast_rate=1.0001, upper=4000, lower=17).queue_length()
    assert law.mean() == pytest.approx(1 / (1.0001 - 1), rel=1e-12)
    assert law.sf(50_000) == pytest.approx(1.0001**-50_001, rel=1e-10)


def test_divergence_survives_a_share_that_underflows():
    model = queue(slow_rate=2, upper=5000)
    assert model.fast_fraction() == 0
    assert model.average_cost(Costs(congestion=lambda n: 3**n)) == math.inf
    assert model.average_cost(COSTS) == pytest.approx(4 / 2 + 0.5 / 2)


def test_numpy_arguments_do_not_wrap_round():
    model = queue(upper=np.int8(127), lower=np.uint8(3), fast_rate=np.float32(2))
    assert model.queue_length().mean() == queue(upper=127).queue_length().mean()
    assert "upper=127, lower=3" in repr(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.upper = 3


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fast_rate": 1}, UnstableQueueError, "fast_rate must exceed"),
        ({"slow_rate": 3}, ValueError, "at least slow_rate=3"),
        ({"slow_rate": -1}, ValueError, "slow_rate.*-1"),
        ({"arrival_rate": math.nan}, ValueError, "arrival_rate.*nan"),
        ({"arrival_rate": 1e-200}, ValueError, "at most 1e100"),
        ({"lower": 10}, ValueError, "lower must be below upper"),
        ({"upper": 4.5}, ValueError, "upper.*whole"),
        ({"upper": 10**9}, ValueError, "upper.*at most"),
        ({"fast_rate": "2"}, TypeError, "fast_rate"),
    ],
)
def test_bad_models(changes, error, message):
    with pytest.raises(error, match=message):
        queue(**changes)


def test_bad_conditions():
    with pytest.raises(ValueError, match="given.*'idle'"):
        queue().queue_length("idle")
    with pytest.raises(ValueError, match="upper=1"):
        queue(upper=1, lower=0).queue_length("slow")


@pytest.mark.parametrize(
    ("costs", "error", "message"),
    [
        ({"idle": -1}, ValueError, "idle.*-1"),
        ({"idle": abs}, TypeError, "idle"),
        ({"operating": "cheap"}, TypeError, "operating"),
        ({"operating": lambda mu: math.nan}, ValueError, r"operating\(0.8\) is nan"),
        ({"switching": lambda mu: None}, TypeError, r"switching\(2\) is None"),
        ({"congestion": lambda n: 1 - 2 * (n == 7)}, ValueError, r"congestion\(7\) is -1"),
    ],
)
def test_bad_costs(costs, error, message):
    with pytest.raises(error, match=message):
        queue().average_cost(Costs(**costs))


def test_costs_must_be_costs():
    with pytest.raises(TypeError, match="qlib.Costs"):
        queue().average_cost({"idle": 1})


def test_a_zero_missed_by_rounding_is_not_a_negative_cost():
    costs = Costs(switching=lambda mu: mu - (1.1 + 2.2))
    assert queue(slow_rate=3.3, fast_rate=3.3).average_cost(costs) == 0


def test_a_cost_follows_a_variable_that_changes():
    price = 1
    costs = Costs(congestion=lambda n: price * n)
    before = queue().average_cost(costs)
    price = 3
    assert queue().average_cost(costs) == pytest.approx(3 * before)
