"""Simulation of the two-speed queue. The lanes measure time in mean gaps between arrivals."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qlib.simulation.estimates import Estimate, ratio_estimate
from qlib.simulation.lanes import Block, Observed, Seed, State, Tallies, as_generator, run_lanes
from qlib.simulation.paths import SamplePath, checked_duration
from qlib.simulation.tallies import GROUPS, SimulatedCountLaw, SimulatedMixedLaw, Tally
from qlib.validation import integer

if TYPE_CHECKING:
    from qlib.models.costs import Costs
    from qlib.models.hysteresis import HysteresisQueue

MAX_UPPER = 20_000


class _Lanes:
    def __init__(self, queue: "HysteresisQueue") -> None:
        self.upper, self.lower, self.arrival_rate = queue.upper, queue.lower, queue.arrival_rate
        self.slow = max(queue.slow_rate / queue.arrival_rate, 1e-200)
        self.fast = queue.fast_rate / queue.arrival_rate
        # Cycles start from the likeliest length at which the server must be slow. It may never be empty.
        self.home = queue.lower if self.slow < 1 else 0


class _Arrivals(_Lanes):
    """One step for each arrival, which by PASTA sees the stationary state.

    A service beats the next arrival with chance mu / (1 + mu) = exp(-toll). So one exponential draw, spent
    at that toll for each departure, gives all the departures of a gap, across a change of rate too.
    """

    def start(self, lanes: int, generator: np.random.Generator) -> State:
        return np.full(lanes, self.home + 1.0 - self.lower), np.zeros(lanes, bool)

    def advance(self, state: State, steps: int, generator: np.random.Generator) -> Block:
        height, fast = state  # how far above `lower` the next arrival will leave the queue
        slow_toll, fast_toll = math.log1p(1 / self.slow), math.log1p(1 / self.fast)
        funds = generator.standard_exponential((steps, len(height)))
        if_fast, if_slow = funds / fast_toll, np.divide(funds, slow_toll, out=funds)
        heights, found_fast = np.empty(funds.shape), np.empty(funds.shape, bool)
        empty, saving = np.full(len(height), 1.0 - self.lower), 1 - fast_toll / slow_toll
        for step in range(steps):
            fast_services = height * (fast | (height >= self.upper - self.lower))
            fast = np.less(if_fast[step], fast_services, out=found_fast[step])
            served = np.floor(np.minimum(if_fast[step], if_slow[step] + saving * fast_services))
            height = np.maximum(height - served + 1, empty, out=heights[step])
        found = heights.astype(np.int32) + (self.lower - 1)
        observed = {"state": Observed(2 * found + found_fast, 1.0)}
        return Block((height, fast), np.ones(found.shape, np.int8), found == self.home, observed)


class _Services(_Lanes):
    """One step for each service. Arrivals are drawn `upper` ahead, to know when they trip the switch.

    A cycle ends when a departure leaves `home` customers. Those customers belong to the old cycle, so the
    news is held back until they have been served.
    """

    def start(self, lanes: int, generator: np.random.Generator) -> State:
        arrivals = np.zeros((lanes, self.upper + 257))  # a ring, with room for the longest block
        gaps = generator.standard_exponential((lanes, self.upper - self.home))
        arrivals[:, self.home : self.upper] = gaps.cumsum(axis=1)
        news = np.zeros((lanes, arrivals.shape[1]), bool)
        return arrivals, news, np.zeros(lanes), np.zeros(lanes, bool), np.zeros(lanes, np.int64)

    def advance(self, state: State, steps: int, generator: np.random.Generator) -> Block:
        arrivals, news, free, fast, done = state
        customer = done[0] + np.arange(steps)

        def slots(later: int) -> Any:
            return (customer + later) % arrivals.shape[1]

        gaps = generator.standard_exponential((len(free), steps))
        arrivals[:, slots(self.upper)] = arrivals[:, slots(self.upper - 1)[:1]] + gaps.cumsum(axis=1)
        own, trips, keeps_fast, last_left, next_in = (
            np.ascontiguousarray(arrivals[:, slots(later)].T)
            for later in (0, self.upper - 1, self.lower + 1, self.home, self.home + 1)
        )
        works = generator.standard_exponential(own.shape)
        begins, ends = np.empty_like(works), np.empty_like(works)
        for step, work in enumerate(works):
            begin = np.maximum(free, own[step], out=begins[step])
            slow_work = np.minimum(work, (trips[step] - begin) * self.slow * ~fast)
            free = np.add(begin, slow_work / self.slow + (work - slow_work) / self.fast, out=ends[step])
            fast = (slow_work < work) & (keeps_fast[step] <= free)
        news[:, slots(self.home)] = ((last_left <= ends) & (ends < next_in)).T
        counted = np.broadcast_to((customer >= self.home)[:, None], works.shape)
        observed = {"wait": Observed((begins - own) / self.arrival_rate, counted)}
        return Block((arrivals, news, free, fast, done + steps), counted, news[:, slots(0)].T, observed)


class HysteresisRun:
    """A simulation of a `HysteresisQueue`, with the model's methods. Each number has an ``interval()``."""

    def __init__(self, queue: "HysteresisQueue", customers: int, rng: Seed) -> None:
        integer("upper, in a simulation,", queue.upper, 1, MAX_UPPER)
        generator, lanes = as_generator(rng), _Arrivals(queue)
        self._queue, self._asked = queue, customers
        tallies = run_lanes(lanes.start, lanes.advance, customers, generator)
        # How many arrivals found each length (rows), in each group of lanes (columns).
        states = tallies.histogram("state")
        states = np.pad(states, ((0, len(states) % 2 + 2 * queue.upper), (0, 0)))
        self._slow, self._fast = states[::2], states[1::2]
        self._everyone = states.sum(axis=0)
        self._waiting_seed = int(generator.integers(2**63))
        self.customers = tallies.customers

    def __repr__(self) -> str:
        return f"<HysteresisRun: {self.customers:,} customers>"

    def queue_length(self, given: Literal["slow", "fast"] | None = None) -> SimulatedCountLaw:
        """The number of customers; with `given`, while the server is busy at that rate."""
        if given not in (None, "slow", "fast"):
            raise ValueError(f"given must be 'slow', 'fast' or None, got {given!r}")
        lengths = np.indices(self._slow.shape)[0]
        counts = {None: self._slow + self._fast, "slow": self._slow * (lengths > 0), "fast": self._fast}[
            given
        ]
        if not counts.any():
            raise ValueError(f"given={given!r} needs a run in which some arrival found the server {given}")
        tally = Tally(GROUPS, lengths.dtype)
        tally.add(np.arange(GROUPS), Observed(lengths, counts), None)
        return SimulatedCountLaw(tally)

    def waiting_time(self) -> SimulatedMixedLaw:
        """The wait before service. The first call makes a second run, which keeps the arrival times."""
        return self._waits.law("wait")

    def fast_fraction(self) -> Estimate:
        """The share of time at the fast rate."""
        return ratio_estimate(self._fast.sum(axis=0), self._everyone, probability=True)

    def switch_rate(self) -> Estimate:
        """Switches from slow to fast per unit of time."""
        return ratio_estimate(self._slow[self._queue.upper - 1] * self._queue.arrival_rate, self._everyone)

    def cost_parts(self, costs: "Costs") -> Any:
        """The cost per unit of time, as `CostParts` of estimates."""
        parts = self._paid(costs)
        return type(parts)(*(ratio_estimate(part, self._everyone) for part in parts))

    def average_cost(self, costs: "Costs") -> Estimate:
        """The cost per unit of time."""
        return ratio_estimate(np.sum(self._paid(costs), axis=0), self._everyone)

    @cached_property
    def _waits(self) -> Tallies:
        lanes = _Services(self._queue)
        return run_lanes(lanes.start, lanes.advance, self._asked, self._waiting_seed)

    def _paid(self, costs: "Costs") -> Any:
        if not hasattr(costs, "_bill"):  # a simulator imports no model, so it cannot ask isinstance
            raise TypeError(f"costs must be a qlib.Costs, got {costs!r}")
        return costs._bill(self._queue, self._slow, self._fast)


def hysteresis_path(queue: "HysteresisQueue", duration: float, rng: Seed) -> SamplePath:
    """Follow one queue event by event. With one seed, all policies meet the same customers."""
    duration, generator = checked_duration(duration, 2 * queue.arrival_rate), as_generator(rng)
    count = generator.poisson(queue.arrival_rate * duration)
    arrival_times = np.sort(generator.uniform(0, duration, count))
    works = iter(generator.standard_exponential(count + 1).tolist())
    now, length, fast, work = 0.0, 0, False, next(works)
    points = [(now, length, fast)]
    for arrival in [*arrival_times.tolist(), duration]:
        while length and work < (rate := queue.fast_rate if fast else queue.slow_rate) * (arrival - now):
            now, work = min(now + work / rate, arrival), next(works)
            points += [(now, length, fast), (now, length - 1, fast and length - 1 > queue.lower)]
            _, length, fast = points[-1]
        work -= rate * (arrival - now) if length else 0
        points += [(arrival, length, fast), (arrival, length + 1, fast or length + 1 == queue.upper)]
        now, length, fast = points[-1]
    times, values, modes = np.array(points[:-1]).T
    return SamplePath(times, values.astype(int), arrival_times, modes.astype(int))
