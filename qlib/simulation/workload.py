"""Exact simulation of a queue whose arrival rate and speed follow its workload.

The next job comes when the integral of arrival rate / speed over the drained work reaches an
exponential amount (Bekker et al., Proposition 3.1), so one step leads from arrival to arrival.
"""

import math
from collections.abc import Sequence

import numpy as np

from qlib.laws.base import Law
from qlib.laws.rates import Rate
from qlib.simulation.drain import Drain, typical_size
from qlib.simulation.estimates import Estimate
from qlib.simulation.lanes import Block, Observed, Seed, State, Tallies, as_generator, run_lanes
from qlib.simulation.paths import MAX_PATH_EVENTS, SamplePath, checked_duration
from qlib.simulation.tallies import SimulatedMixedLaw
from qlib.validation import Array


class GeneralWorkloadRun:
    """What a simulation of a workload saw. Every law and number has a confidence interval.

    Attributes
    ----------
    customers : int
        How many came: a few more than were asked for, since every cycle is finished.
    """

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self.customers = tallies.customers

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.customers:,} customers>"

    def workload(self) -> SimulatedMixedLaw:
        """The law of the workload over time."""
        return self._tallies.law("workload")

    def workload_at_arrivals(self) -> SimulatedMixedLaw:
        """The law of the workload that an arrival finds, whether or not its job is let in."""
        return self._tallies.law("found")

    def workload_after_arrivals(self) -> SimulatedMixedLaw:
        """The law of the workload just after an arrival."""
        return self._tallies.law("after")

    def throughput(self) -> Estimate:
        """The number of arrivals in a unit of time."""
        return self._tallies.arrival_rate("workload")


class WorkloadRun(GeneralWorkloadRun):
    """What a simulation of a `WorkloadQueue` saw, its losses included."""

    def work_lost_fraction(self) -> Estimate:
        """The share of the offered work that did not fit."""
        return self._tallies.ratio("work lost", "work offered")

    def jobs_lost_fraction(self) -> Estimate:
        """The share of the jobs that did not fit, in whole or in part."""
        return self._tallies.mean("jobs lost")


class _PoissonDrain(Drain):
    """A drain with a second clock, which counts the hazard of an arrival."""

    def __init__(
        self,
        arrival_rate: Rate,
        speed: Rate,
        job_size: Law,
        breakpoints: Sequence[float],
        capacity: float | None,
    ) -> None:
        self.arrival_rate = arrival_rate
        super().__init__(speed, typical_size(job_size), breakpoints, capacity)

    def _build(self) -> None:
        super()._build()
        self.hazard = self.clock(self.arrival_rate, unit=1.0)

    def duration(self, top: Array, bottom: Array, hazard: Array) -> Array:
        """The time to fall from one height to another, and if empty to wait for the rest of `hazard`."""
        duration = np.maximum(self.time.read(top) - self.time.read(bottom), 0)
        empty = bottom == -np.inf
        if empty.any():
            top, rate = top[empty], float(self.arrival_rate(0.0))
            unused = hazard[empty] - (self.hazard.read(top) - self.hazard.read(bottom[empty]))
            duration[empty] += np.maximum(unused, 0) / rate if rate else np.inf
            if self.time.empty == -np.inf:
                duration[empty] += np.where(top > -np.inf, np.inf, 0)
        return duration


def simulate_workload(
    *,
    arrival_rate: Rate,
    speed: Rate,
    job_size: Law,
    breakpoints: Sequence[float],
    capacity: float | None,
    overflow: str,
    level: float,
    customers: int,
    rng: Seed,
) -> WorkloadRun:
    """Simulate a stable queue, in cycles between downcrossings of `level`.

    With ``level=0`` a cycle starts whenever an arrival finds the system empty.
    """
    drain = _PoissonDrain(arrival_rate, speed, job_size, breakpoints, capacity)
    drain.cover(4 * (level + drain.scale))
    mark = float(drain.height(np.array(level)))
    if drain.hazard.empty > -np.inf and (drain.time.empty == -np.inf or arrival_rate(0.0) == 0):
        raise ValueError("arrival_rate must not vanish at workload 0: the customers would stop coming")

    def start(lanes: int, generator: np.random.Generator) -> State:
        return np.full(lanes, float(level)), np.full(lanes, level == 0)

    def advance(state: State, steps: int, generator: np.random.Generator) -> Block:
        shape = (steps, state[0].size)
        sizes, hazard = job_size.sample(shape, generator), generator.standard_exponential(shape)
        found, after, top, bottom = np.empty((4, *shape))
        arrives, renewed = np.empty((2, *shape), bool)
        workload, arriving = state
        for n in range(steps):
            found[n], arrives[n] = workload, arriving
            after[n] = workload + sizes[n] * arriving
            if capacity is not None:
                np.copyto(after[n], capacity if overflow == "spill" else workload, where=after[n] > capacity)
            top[n] = drain.height(after[n])
            bottom[n] = np.minimum(drain.hazard.invert(drain.hazard.read(top[n]) - hazard[n]), top[n])
            if level > 0:  # stop at the level: the hazard has no memory, so the next step may draw it afresh
                renewed[n] = (after[n] > level) & (bottom[n] <= mark)
                np.copyto(bottom[n], mark, where=renewed[n])
                workload, arriving = np.where(renewed[n], level, drain.workload(bottom[n])), ~renewed[n]
            else:
                workload = drain.workload(bottom[n])
                renewed[n] = workload == 0
            if capacity is not None:
                workload = np.minimum(workload, after[n])  # rounding must not overfill
        duration = drain.duration(top, bottom, hazard)
        glimpse = np.minimum(drain.workload(drain.fall(top, duration * generator.random(shape))), after)
        lost = found + sizes > drain.capacity
        excess = found + sizes - after if overflow == "spill" else sizes
        observed = {
            "workload": Observed(glimpse, duration),
            "found": Observed(found, arrives),
            "after": Observed(after, arrives),
            "jobs lost": Observed(lost, arrives),
            "work lost": Observed(lost, arrives * excess),
            "work offered": Observed(arrives, sizes),
        }
        return Block((workload, arriving), arrives, renewed, observed)

    return WorkloadRun(run_lanes(start, advance, customers, rng))


def workload_path(
    *,
    arrival_rate: Rate,
    speed: Rate,
    job_size: Law,
    breakpoints: Sequence[float],
    capacity: float | None,
    overflow: str,
    start: float,
    duration: float,
    rng: Seed,
) -> SamplePath:
    """One path of the workload from `start`.

    The same seed gives the same jobs and hazards whatever the rates, so that two queues with the
    same arrival rate / speed pass through the same workloads, each in its own time.
    """
    end, generator = checked_duration(duration, arrival_rate.constant or 0.0), as_generator(rng)
    drain = _PoissonDrain(arrival_rate, speed, job_size, breakpoints, capacity)
    drain.cover(4 * (start + drain.scale))
    times, tops, bottoms = np.zeros(1), [float(start)], []
    while times[-1] < end:
        if len(bottoms) > MAX_PATH_EVENTS // 16:
            checked_duration(duration, len(bottoms) / max(times[-1], 1e-300))
        hazards = generator.standard_exponential(16 + len(bottoms) // 4)
        heights = []
        for hazard, size in zip(
            hazards.tolist(), job_size.sample(hazards.size, generator).tolist(), strict=True
        ):
            drain.cover(tops[-1])
            top = math.log(tops[-1] / drain.scale) if tops[-1] else -math.inf
            bottom = drain.hazard.fall(top, hazard) if tops[-1] else top
            found = min(tops[-1], drain.scale * math.exp(bottom))
            heights.append((top, bottom))
            bottoms.append(found)
            fits = found + size <= drain.capacity
            tops.append(found + size if fits else drain.capacity if overflow == "spill" else found)
        falls = np.transpose(heights)
        times = np.r_[times, times[-1] + np.cumsum(drain.duration(falls[0], falls[1], hazards))]
    count = int(np.searchsorted(times, end))
    last = drain.after(tops[count - 1], end - times[count - 1])
    return drain.path(np.r_[times[:count], end], np.array(tops[:count]), np.r_[bottoms[: count - 1], last])
