"""The engine of every simulator: many independent copies of a queue, advanced together by numpy.

Each copy, or lane, starts at a regeneration point, takes its share of the customers, and then runs on to the
end of its cycle. By Wald's identity its totals have the same ratio of means as those of one cycle, so there
is no start-up bias, and the lanes are independent replications from which to form an interval.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.simulation.tallies import GROUPS, Observed, Tallies, Tally
from qlib.validation import integer

__all__ = ["Block", "Observed", "Seed", "State", "Tallies", "as_generator", "run_lanes"]

State = tuple[NDArray[Any], ...]
Seed = int | np.random.Generator | np.random.SeedSequence | None

MAX_CUSTOMERS = 10**10
_MAX_LANES = 4096
_BLOCK_SIZE = 2**16  # steps times lanes: small enough to stay in the processor's cache
_FEWEST_CYCLES = 100
# How long to wait, in steps and in steps times lanes, for the last cycles to end or for any customer to come.
_PATIENCE_STEPS, _PATIENCE_WORK = 500_000, 200_000_000


class Block(NamedTuple):
    """Some steps of every lane. All arrays but those of `state` have a row for each step."""

    state: State
    arrivals: NDArray[Any]
    renewed: NDArray[np.bool_]
    observed: dict[str, Observed]


def as_generator(rng: Seed) -> np.random.Generator:
    """Turn a seed, a Generator or None into a Generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a nonnegative whole number or a numpy Generator, got {rng!r}"
        ) from None


class _Cycles:
    """The number of equal cycles that would carry as much information as the unequal ones seen."""

    def __init__(self, lanes: int) -> None:
        self._last_end = np.zeros(lanes, np.int64)
        self._sum = self._squares = 0.0

    def add(self, lanes: NDArray[np.intp], renewed: NDArray[np.bool_], clock: int) -> None:
        if self.effective() > 20 * _FEWEST_CYCLES:
            # Only a very long cycle can matter now, so it is enough to count in whole blocks.
            ended, end = lanes[renewed.any(axis=0)], clock + len(renewed)
            lengths, self._last_end[ended] = end - self._last_end[ended], end
        else:
            steps = np.arange(clock + 1, clock + 1 + len(renewed))[:, None]
            ends = np.maximum.accumulate(np.vstack([self._last_end[lanes], renewed * steps]))
            lengths, self._last_end[lanes] = np.diff(ends, axis=0).ravel(), ends[-1]
        self._sum += float(lengths.sum())
        self._squares += float(lengths @ lengths)

    def effective(self) -> float:
        return self._sum**2 / self._squares if self._squares else 0.0


class _Progress:
    """One line that counts up, in a notebook, once a run has taken a few seconds."""

    def __init__(self) -> None:
        self._wanted = "ipykernel" in sys.modules and not os.environ.get("QLIB_BOOK_BUILD")
        self._due, self._shown = time.monotonic() + 2, False

    def show(self, share: float) -> None:
        if self._wanted and time.monotonic() > self._due:
            text = f"simulating: {share:.0%}" if share < 1 else "simulating: finishing the last cycles"
            print(f"\r{text}", end="", flush=True)
            self._due, self._shown = time.monotonic() + 0.5, True

    def clear(self) -> None:
        if self._shown:
            print("\r" + " " * 40 + "\r", end="", flush=True)


def run_lanes(
    start: Callable[[int, np.random.Generator], State],
    advance: Callable[[State, int, np.random.Generator], Block],
    customers: int,
    rng: Seed,
) -> Tallies:
    """Simulate whole regeneration cycles until at least `customers` have arrived.

    ``start(lanes, generator)`` gives the state of that many lanes at a regeneration point, as arrays whose
    first axis is the lane. ``advance(state, steps, generator)`` moves every lane on by that many steps.
    """
    customers = integer("customers", customers, 1, MAX_CUSTOMERS)
    generator = as_generator(rng)
    width = GROUPS * int(np.clip(customers // (256 * GROUPS), 4, _MAX_LANES // GROUPS))
    quota = -(-customers // width)
    lanes, state = np.arange(width), start(width, generator)
    served = np.zeros(width, np.int64)
    tallies: dict[str, Tally] = {}
    cycles, progress = _Cycles(width), _Progress()
    clock = waited_steps = waited_work = 0
    while lanes.size and waited_steps < _PATIENCE_STEPS and waited_work < _PATIENCE_WORK + 10 * customers:
        steps = min(_BLOCK_SIZE // lanes.size, 256, max(16, quota, clock))
        block = advance(state, steps, generator)
        arrived, state, counted = block.arrivals.sum(axis=0), block.state, None
        going = served[lanes] + arrived < quota
        if (arrived[served[lanes] < quota] > 0).any():
            waited_steps = waited_work = 0
        if not going.all():
            ended = block.renewed & (served[lanes] + block.arrivals.cumsum(axis=0) >= quota)
            going = ~ended.any(axis=0)
            counted = np.arange(steps)[:, None] <= np.where(going, steps, ended.argmax(axis=0))
            arrived = (block.arrivals * counted).sum(axis=0)
        served[lanes] += arrived
        for name, seen in block.observed.items():
            if name not in tallies:
                tallies[name] = Tally(width, seen.values.dtype)
            tallies[name].add(lanes, seen, counted)
        cycles.add(lanes, block.renewed if counted is None else block.renewed & counted, clock)
        clock, waited_steps, waited_work = (
            clock + steps,
            waited_steps + steps,
            waited_work + steps * lanes.size,
        )
        if not going.all():
            lanes, state = lanes[going], tuple(part[going] for part in state)
        progress.show(np.minimum(served, quota).mean() / quota)
    progress.clear()
    if lanes.size:
        warn_accuracy(
            f"the run is too short to trust: {lanes.size} of its cycles were cut off after {clock:,} steps, "
            "because this queue takes so long to return to where it started"
        )
    elif cycles.effective() < _FEWEST_CYCLES:
        warn_accuracy(
            f"the run is too short to trust: its {served.sum():,} customers are worth about "
            f"{cycles.effective():.0f} independent cycles, and an interval needs {_FEWEST_CYCLES}; "
            "simulate more customers"
        )
    return Tallies(tallies, served)
