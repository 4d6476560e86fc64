"""The engine, driven by Lindley's recursion for the M/M/1 wait, whose law is known."""

import math
import pickle
import sys
import types

import numpy as np
import pytest

import qlib
from qlib.simulation import lanes
from qlib.simulation.lanes import Block, Observed, run_lanes


def simulate(load, customers, rng, unit=1.0):
    def advance(state, steps, generator):
        (wait,) = state
        shape = (steps, wait.size)
        walk = np.cumsum(
            generator.exponential(unit, shape) - generator.exponential(unit / load, shape), axis=0
        )
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=0), -wait)
        observed = {"wait": waits, "whole": (waits / unit).astype(int), "busy": waits > 0}
        return Block(
            (waits[-1],), np.ones(shape, bool), waits == 0, {k: Observed(v, 1.0) for k, v in observed.items()}
        )

    return run_lanes(lambda width, _: (np.zeros(width),), advance, customers, rng)


def covers(estimate, exact):
    low, high = estimate.interval(0.9999)
    return low < exact < high and high - low < 0.2 * exact


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_laws_match_theory_in_any_unit(unit):
    run = simulate(0.5, 1_000_000, 0, unit)
    wait, whole = run.law("wait"), run.law("whole")
    assert run.customers >= 1_000_000
    assert covers(wait.mean(), unit)
    assert covers(wait.cdf(0), 0.5)
    assert covers(wait.sf(3.3 * unit), 0.5 * math.exp(-1.65))
    assert covers(wait.expect(lambda x: np.exp(-x / unit)), 2 / 3)
    assert covers(run.mean("busy"), 0.5)
    assert covers(run.ratio("wait", per="busy"), 2 * unit)
    assert covers(whole.pmf(1), 0.5 * (math.exp(-0.5) - math.exp(-1)))
    assert wait.var() == pytest.approx(3 * unit**2, rel=0.06)
    assert wait.ppf([0.3, 0.9]) / unit == pytest.approx([0, 2 * math.log(5)], rel=0.03)
    assert wait.pdf(unit) * unit == pytest.approx(0.25 * math.exp(-0.5), rel=0.05)
    assert wait.cdf([-1, unit, math.inf]) == pytest.approx([0, wait.cdf(unit), 1])
    assert whole.cdf([1.5])[0] == pytest.approx(whole.pmf(0) + whole.pmf(1))


def test_short_lanes_have_no_start_up_bias():
    # Stopped after their 256 customers, these lanes would average about 6.5.
    means = [simulate(0.9, 200_000, seed).mean("wait") for seed in range(30)]
    assert abs(np.mean(means) - 9) < 4 * np.std(means) / math.sqrt(30)


def test_a_seed_repeats_a_run_and_an_estimate_can_be_pickled():
    first, second = (simulate(0.5, 10_000, rng).mean("wait") for rng in (7, np.random.default_rng(7)))
    assert pickle.loads(pickle.dumps(first)).interval() == second.interval()


def test_a_short_run_says_so():
    with pytest.warns(qlib.AccuracyWarning, match="too short"):
        simulate(0.9, 1_000, 0)


def test_an_event_that_was_never_seen_has_no_trusted_interval():
    with pytest.warns(qlib.AccuracyWarning, match="too rarely"):
        simulate(0.5, 10_000, 0).law("wait").sf(100).interval()


def test_cycles_that_never_end_are_cut_off(monkeypatch):
    monkeypatch.setattr(lanes, "_PATIENCE_STEPS", 2_000)
    with pytest.warns(qlib.AccuracyWarning, match="cut off"):
        simulate(2.0, 1_000, 0)


def test_a_long_run_shows_progress_in_a_notebook(monkeypatch, capsys):
    ticks = iter(range(10**6))
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.delenv("QLIB_BOOK_BUILD", raising=False)
    monkeypatch.setattr(lanes, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))
    simulate(0.5, 500_000, 0)
    assert "%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("customers", "rng", "words"),
    [(0, 0, "customers"), (2.5, 0, "customers"), (1e15, 0, "customers must be at most"), (10, "x", "rng")],
)
def test_bad_arguments_are_refused_by_name(customers, rng, words):
    with pytest.raises((TypeError, ValueError), match=words):
        simulate(0.5, customers, rng)
