"""Simulation of the queues with renewal arrivals, one customer at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from qlib.laws.base import Law
from qlib.simulation.estimates import Estimate
from qlib.simulation.lanes import Block, Observed, Seed, State, Tallies, as_generator, run_lanes
from qlib.simulation.paths import MAX_PATH_EVENTS, SamplePath, checked_duration
from qlib.validation import Array, real_array

MAX_PRESENT = 2**24  # places for customers, in all the lanes together


def checked_flag(exceptional: bool) -> bool:
    """Refuse a number, which could be taken for the paper's states 1 and 2."""
    if not isinstance(exceptional, bool | np.bool_):
        raise TypeError(f"exceptional must be True or False, got {exceptional!r}")
    return bool(exceptional)


class RenewalRun:
    """What a simulation saw, under the model's own method names. Every mean has a confidence interval."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self.customers = tallies.customers

    def __repr__(self) -> str:
        return f"<RenewalRun: {self.customers:,} customers>"

    def queue_length_at_arrivals(self) -> Any:
        """The law of the number that arrivals found."""
        return self._tallies.law("found")

    def joint_probability(self, n: ArrayLike, *, exceptional: bool) -> Any:
        """The share of arrivals that found `n` customers, and an exceptional stage under way or not."""
        counts = real_array("n", n, finite=False)
        codes = np.where(counts == np.floor(counts), 2 * counts + checked_flag(exceptional), -1)
        return self._tallies.law("state").pmf(codes)

    def exceptional_probability(self) -> Estimate:
        """The share of arrivals that found an exceptional service, or a set-up, under way."""
        return self._tallies.mean("exceptional")

    def queue_length(self) -> Any:
        """The law of the number present, averaged over time."""
        return self._tallies.law("present")

    def waiting_time(self) -> Any:
        """The law of the waits."""
        return self._tallies.law("wait")


@dataclass(frozen=True)
class RenewalSimulator:
    """A queue with exceptional stages at `rate`; with `threshold` 0 they open a busy period."""

    gap: Law
    service_rate: float
    rate: float
    threshold: int
    setup: bool

    def serve(self, backlog: Array, gaps: Array, generator: np.random.Generator) -> tuple[Array, ...]:
        """Lindley's recursion. `gaps` has a row for each customer, and `threshold` more to look ahead.

        Returns each customer's wait, stay, and time from arrival to the end of an exceptional stage (or 0).
        """
        steps = len(gaps) - self.threshold
        # More than `threshold` are present at a start if that many others arrived during the wait.
        crowded = sliding_window_view(gaps, self.threshold, axis=0)[:steps].sum(axis=-1)
        draws = generator.standard_exponential((steps, backlog.size))
        ordinary, special = draws / self.service_rate, draws / self.rate
        if self.setup:
            setups = generator.standard_exponential(draws.shape) / self.rate
            special = setups + ordinary
        waits, stays = np.empty_like(draws), np.empty_like(draws)
        for k in range(steps):
            waits[k] = backlog
            stays[k] = backlog + np.where(backlog > crowded[k], ordinary[k], special[k])
            backlog = np.maximum(stays[k] - gaps[k], 0)
        exceptional_for = np.where(waits > crowded, 0, setups if self.setup else stays)
        return waits + exceptional_for if self.setup else waits, stays, exceptional_for

    def run(self, customers: int, rng: Seed) -> RenewalRun:
        """Simulate whole cycles. A wait counts in the cycle of its arrival, wherever it ends."""
        lanes = _Lanes(self)
        return RenewalRun(run_lanes(lanes.start, lanes.advance, customers, rng))

    def path(self, duration: float, rng: Seed) -> SamplePath:
        """The queue length up to `duration`, from an arrival at an empty system."""
        duration, generator = checked_duration(duration, 2 / self.gap.mean()), as_generator(rng)
        gaps = self.gap.sample(64 + self.threshold, generator)
        while (count := int(gaps.cumsum().searchsorted(duration, "right")) + 1) + self.threshold > gaps.size:
            if count > MAX_PATH_EVENTS:
                raise ValueError(f"duration must give at most {MAX_PATH_EVENTS:,} events, got {duration}")
            gaps = np.append(gaps, self.gap.sample(gaps.size, generator))
        arrivals = np.append(0, gaps[: count - 1].cumsum())
        _, stays, exceptional_for = (
            part.ravel() for part in self.serve(np.zeros(1), gaps[: count + self.threshold, None], generator)
        )
        leaves, switches = np.maximum.accumulate(arrivals + stays), arrivals + exceptional_for
        events = np.unique(np.concatenate([arrivals, leaves, switches]))
        events = events[events <= duration]
        gone = leaves.searchsorted(events, "right")
        present = arrivals.searchsorted(events, "right") - gone
        modes = (present > 0) & (np.append(switches, 0)[gone] > events)
        times = np.append(events, duration).repeat(2)[1:-1]
        return SamplePath(times, present.repeat(2), arrivals, modes.astype(int).repeat(2))


class _Lanes:
    """The steps of a run. Each lane has a ring of the times at which stays, and exceptional stages, end.

    A lane's state is its number, its counts of arrivals and departures, its clock, its backlog and the gaps
    to come. The clock stops while nobody is present, so that a vast gap costs no digits.
    """

    _leaves: Array
    _switches: Array

    def __init__(self, queue: RenewalSimulator) -> None:
        self._queue = queue
        # What a regenerating arrival finds. If short queues grow, the system is hardly ever empty.
        self._home = queue.threshold if queue.rate * queue.gap.mean() < 1 else 0

    def _make_room(self, present: float) -> None:
        lanes = self._leaves.shape[0]
        if present * lanes > MAX_PRESENT:
            raise ValueError(
                f"this queue is too long to simulate: it reaches about {present:,.0f} customers, and a run "
                f"of this size has room for {MAX_PRESENT // lanes:,}; the exact laws have no such limit"
            )
        while self._leaves.shape[1] < present:  # a ring repeated twice keeps every entry in its place
            self._leaves, self._switches = np.tile(self._leaves, 2), np.tile(self._switches, 2)

    def start(self, lanes: int, generator: np.random.Generator) -> State:
        queue, home, zeros = self._queue, self._home, np.zeros(lanes)
        self._leaves, self._switches = np.zeros((lanes, 1)), np.zeros((lanes, 1))
        self._make_room(home + 1 / (queue.rate * queue.gap.mean()))
        coming, backlog = queue.gap.sample((queue.threshold, lanes), generator), zeros
        if home:  # those present at the start all came at time 0
            _, stays, exceptional_for = queue.serve(zeros, np.vstack([0 * coming, coming]), generator)
            self._leaves[:, :home], self._switches[:, :home], backlog = stays.T, exceptional_for.T, stays[-1]
        return np.arange(lanes), np.full(lanes, home), np.zeros(lanes, int), zeros, backlog, coming.T

    def _next_to_leave(
        self, lanes: Any, gone: Any, present: Any, until: Array, width: int
    ) -> tuple[Array, Any]:
        """Each lane's next departure times, up to the first after `until`, and their places in the ring."""
        size = self._leaves.shape[1]
        while True:
            order = np.arange(min(width, present.max() + 1))
            places = lanes[:, None] * size + ((gone[:, None] + order) & (size - 1))
            leaves = np.where(order < present[:, None], self._leaves.take(places), np.inf)
            if (leaves[:, -1] > until).all():
                return leaves, places
            width *= 2

    def advance(self, state: State, steps: int, generator: np.random.Generator) -> Block:
        lanes, come, gone, now, backlog, coming = state
        drawn = np.vstack([coming.T, self._queue.gap.sample((steps, lanes.size), generator)])
        waits, stays, exceptional_for = self._queue.serve(backlog, drawn, generator)
        gaps, stays = drawn[:steps].T, stays.T  # from here on, rows are lanes
        busy = np.minimum(gaps, stays)
        clock = np.column_stack([now, busy]).cumsum(axis=1)
        arrivals, entered = clock[:, :-1], (come - gone)[:, None] + np.arange(steps + 1)
        self._make_room(entered[:, -1].max())
        size = self._leaves.shape[1]
        places = lanes[:, None] * size + ((come[:, None] + np.arange(steps)) & (size - 1))
        self._leaves.put(places, arrivals + stays)
        self._switches.put(places, arrivals + exceptional_for.T)
        leaves, places = self._next_to_leave(lanes, gone, entered[:, -1], clock[:, -1], 2 * steps + 32)

        # Count departures by each arrival, and by one instant drawn from each gap.
        times = np.hstack([clock, arrivals + np.minimum(gaps * generator.random(gaps.shape), busy)])
        left = np.array([row.searchsorted(at, "right") for row, at in zip(leaves, times, strict=True)])
        present = np.maximum(entered[:, 1:] - left[:, steps + 1 :], 0)
        left = np.minimum(left[:, : steps + 1], entered)  # a service may be too short to move the clock
        found = entered - left
        switches = self._switches.take(np.take_along_axis(places, left[:, :-1], axis=1))
        exceptional = (found[:, :-1] > 0) & (switches > arrivals)
        # The area under the queue length in a gap: those who leave in it, and those who stay throughout.
        totals = np.column_stack([0 * now, leaves - now[:, None]]).cumsum(axis=1)
        area = np.diff(np.take_along_axis(totals, left, axis=1)) - np.diff(left) * (arrivals - now[:, None])
        means = np.divide(area + found[:, 1:] * busy, gaps, out=np.zeros_like(area), where=gaps > 0)
        observed = {
            "found": Observed(found[:, :-1].T, 1),
            "state": Observed((2 * found[:, :-1] + exceptional).T, 1),
            "exceptional": Observed(exceptional.T, 1),
            "present": Observed(present.T, gaps.T, means.T),
            "wait": Observed(waits, 1),
        }
        now = np.where(found[:, -1] > 0, clock[:, -1], 0.0)
        state = lanes, come + steps, gone + left[:, -1], now, stays[:, -1] - busy[:, -1], drawn[steps:].T
        return Block(state, np.ones(waits.shape, int), self._home == found[:, 1:].T, observed)
