"""Exact simulation of a queue whose arrival rate and speed follow its workload.

The next job comes when the integral of arrival rate / speed over the drained work reaches an
exponential amount (Bekker et al., Proposition 3.1), so one step leads from arrival to arrival.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qlib.laws.base import Law
from qlib.laws.rates import Rate
from qlib.simulation.drain import Drain, typical_size
from qlib.simulation.lanes import Block, Observed, Seed, State, as_generator, run_lanes
from qlib.simulation.paths import MAX_PATH_EVENTS, SamplePath, checked_duration
from qlib.simulation.runs import WorkloadRun
from qlib.validation import Array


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

    @cached_property
    def rate_when_empty(self) -> float:
        """The arrival rate at 0; if the formula is undefined there, its limit."""
        try:
            undefined = bool(np.isnan(self.arrival_rate.unchecked(0.0)))
        except ValueError:  # such as math.log(0)
            undefined = True
        return float(self.arrival_rate(1e-9 * self.scale * undefined))

    def idle(self, top: Array, hazard: Array) -> Array:
        """How long the system stays empty, if it falls from the height `top` before `hazard` is used up."""
        if not top.size:
            return top
        rate, floor = self.rate_when_empty, self.hazard.read(np.array(-np.inf))
        unused = np.maximum(hazard - (self.hazard.read(top) - floor), 0)
        never = (rate == 0) | ((top > -np.inf) & (self.time.empty == -np.inf))
        return np.where(never, np.inf, unused / (rate or 1.0))

    def duration(self, top: Array, bottom: Array, hazard: Array) -> tuple[Array, Array]:
        """The length of each step from one height to another, and the time on the clock at its start."""
        reading = self.time.read(top)
        duration, empty = np.maximum(reading - self.time.read(bottom), 0), np.flatnonzero(bottom == -np.inf)
        duration.ravel()[empty] += self.idle(top.take(empty), hazard.take(empty))
        return duration, reading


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
    mark = float(drain.height(np.array(level)))
    if drain.hazard.empty > -np.inf and (drain.time.empty == -np.inf or drain.rate_when_empty == 0):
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
        duration, reading = drain.duration(top, bottom, hazard)
        glimpse = drain.workload(drain.fall(top, duration * generator.random(shape), reading))
        observed = {
            "workload": Observed(np.minimum(glimpse, after), duration),
            "found": Observed(found, arrives),
            "after": Observed(after, arrives),
        }
        if capacity is not None:
            lost, excess = found + sizes > capacity, found + sizes - after
            observed["jobs lost"] = Observed(lost, arrives)
            observed["work lost"] = Observed(lost, arrives * excess)
            observed["work offered"] = Observed(arrives, sizes)
        return Block((workload, arriving), arrives, renewed, observed)

    return WorkloadRun(run_lanes(start, advance, customers, rng), drain, job_size)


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
    times, tops = np.zeros(1), [float(start)]
    bottoms: list[float] = []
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
        times = np.r_[times, times[-1] + np.cumsum(drain.duration(falls[0], falls[1], hazards)[0])]
    count = int(np.searchsorted(times, end))
    last = drain.after(tops[count - 1], end - times[count - 1])
    return drain.path(np.r_[times[:count], end], np.array(tops[:count]), np.r_[bottoms[: count - 1], last])
