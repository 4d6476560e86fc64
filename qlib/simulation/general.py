"""Exact simulation of a workload whose gaps have any law, which may depend on the workload found."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qlib.errors import warn_accuracy
from qlib.laws.adapter import as_law
from qlib.laws.base import Law
from qlib.simulation.drain import Drain
from qlib.simulation.lanes import MAX_CUSTOMERS, Block, Observed, Seed, State, as_generator, run_lanes
from qlib.simulation.paths import SamplePath, checked_duration
from qlib.simulation.runs import GeneralWorkloadRun
from qlib.validation import Array, integer

PILOT_LANES = 256
MAX_PILOT_STEPS = 8192


class Gaps:
    """The gap that follows an arrival: a law, or a function from the workload found to a law."""

    def __init__(self, interarrival: Any, typical_workload: float) -> None:
        family = isinstance(interarrival, type) or hasattr(interarrival, "rvs")
        self._function = interarrival if callable(interarrival) and not family else None
        self.constant = None if self._function else as_law("interarrival", interarrival)
        _, typical = next(self._laws(np.array([typical_workload])))
        self.typical = as_law(f"interarrival({typical_workload:g})", typical)

    def _laws(self, found: Array) -> Iterator[tuple[Any, Any]]:
        """Places in `found`, and the law that they share (a scipy law may have array parameters)."""
        if self._function is None:
            yield slice(None), self.constant
            return
        try:
            law = self._function(found.copy()) if found.size > 1 else None
        except Exception:  # written for one workload at a time; a true fault is raised again below
            law = None
        if hasattr(law, "support"):
            yield slice(None), law
            return
        shared: dict[int, tuple[list[int], Any]] = {}
        for place, law in enumerate([self._function(workload) for workload in found]):
            law = law.item() if isinstance(law, np.ndarray) else law  # from np.where
            if not hasattr(law, "support"):
                as_law(f"interarrival({found[place]:g})", law)
            shared.setdefault(id(law), ([], law))[0].append(place)
        yield from shared.values()

    def mean(self, found: Array) -> Array:
        """The mean gap after each workload found."""
        means = np.empty(found.size)
        with np.errstate(all="ignore"):
            for places, law in self._laws(found):
                means[places] = law.mean()
        return means

    def sample(self, found: Array, rng: np.random.Generator) -> Array:
        """One gap after each workload found."""
        gaps = np.empty(found.size)
        for places, law in self._laws(found):
            size = gaps[places].size
            if isinstance(law, Law):
                gaps[places] = law.sample(size, rng)
            elif not hasattr(law, "rvs"):
                gaps[places] = law.sample(() if np.ndim(law.support()[0]) else size, rng=rng)
            else:
                try:
                    gaps[places] = law.rvs(size=size, random_state=rng)
                except ValueError:  # scipy does not say which parameters it rejects, but its support does
                    gaps[places] = law.support()[0]
                    if not np.isnan(gaps[places]).any():
                        raise
        bad = ~((gaps >= 0) & (gaps < np.inf))
        if bad.any():
            raise ValueError(
                f"interarrival must give a valid, nonnegative law, but after the workload {found[bad][0]:g} "
                f"it gave a gap of {gaps[bad][0]:g}"
            )
        return gaps


def simulate_general(
    gaps: Gaps, drain: Drain, job_size: Law, overloaded_to: float, customers: int, rng: Seed
) -> GeneralWorkloadRun:
    """Simulate a stable queue, which may linger at workloads as high as `overloaded_to`.

    A queue that soon empties, even from there, regenerates whenever it does. In any other the lanes first
    run until they have forgotten their start, and are then independent replications.
    """
    integer("customers", customers, 1, MAX_CUSTOMERS)
    generator = as_generator(rng)

    def walk(found: Array, steps: int) -> tuple[Array, Array, Array]:
        """The workload found by each arrival and by one more, the workload after each, and each gap."""
        levels, after = np.empty((steps + 1, found.size)), job_size.sample((steps, found.size), generator)
        elapsed = gaps.constant.sample(after.shape, generator) if gaps.constant else np.empty(after.shape)
        levels[0] = found
        for n in range(steps):
            after[n] += levels[n]
            if not gaps.constant:
                elapsed[n] = gaps.sample(levels[n], generator)
            levels[n + 1] = drain.left(after[n], elapsed[n])
        return levels, after, elapsed

    def run_on(found: Array, steps: int) -> Array:
        for done in range(0, steps, 32):
            found = walk(found, min(32, steps - done))[0][-1]
        return found

    trial = walk(np.full(32, overloaded_to), 48)[0][-16:]
    regenerates = drain.time.empty > -np.inf and (trial == 0).mean() > 0.01

    def start(lanes: int, generator: np.random.Generator) -> State:
        if regenerates:
            return (np.zeros(lanes),)
        found, steps = _pilot(run_on, drain.scale, overloaded_to, generator)
        return (run_on(generator.choice(found, lanes), 4 * steps),)

    def advance(state: State, steps: int, generator: np.random.Generator) -> Block:
        found, after, elapsed = walk(state[0], steps)
        glimpse = drain.left(after, elapsed * generator.random(after.shape))
        observed = {
            "workload": Observed(glimpse, elapsed),
            "found": Observed(found[:-1], 1.0),
            "after": Observed(after, 1.0),
        }
        renewed = (found[1:] == 0) | (not regenerates)
        return Block((found[-1],), np.ones(after.shape, bool), renewed, observed)

    return GeneralWorkloadRun(run_lanes(start, advance, customers, generator), drain, job_size)


def _pilot(
    run_on: Callable[[Array, int], Array], scale: float, overloaded_to: float, generator: np.random.Generator
) -> tuple[Array, int]:
    """Run lanes from low and from high workloads until they mingle; return them, and the steps it took."""
    spread = generator.random((2, PILOT_LANES))
    found, steps = np.r_[scale * spread[0], (2 * overloaded_to + 5 * scale) * (1 + spread[1])], 0
    while steps < MAX_PILOT_STEPS:
        more = max(4, steps // 4)
        found, steps = run_on(found, more), steps + more
        low, high = found.reshape(2, -1)
        if abs(np.sign(np.log((high[:, None] + 1e-300) / (low + 1e-300)).round(4)).mean()) < 0.1:
            return found, steps
    warn_accuracy(
        f"the run is too short to trust: after {steps:,} arrivals, copies of the queue that started "
        "with little and with much work could still be told apart"
    )
    return found, 0


def general_path(
    gaps: Gaps, drain: Drain, job_size: Law, start: float, duration: float, rng: Seed
) -> SamplePath:
    """One path, from an arrival at time 0 that finds the workload `start`."""
    end = checked_duration(duration, 1 / gaps.constant.mean() if gaps.constant else 0.0)
    generator, times, tops, bottoms, now = as_generator(rng), [0.0], [start], [start], 0.0
    while now < end:
        if len(tops) > 2000 and not gaps.constant:
            checked_duration(duration, len(tops) / max(now, 1e-300))
        drawn = gaps.constant.sample(256, generator) if gaps.constant else None
        for n, size in enumerate(job_size.sample(256, generator).tolist()):
            gap = float(gaps.sample(np.array(bottoms[-1:]), generator)[0] if drawn is None else drawn[n])
            times.append(now)
            tops.append(bottoms[-1] + size)
            bottoms.append(drain.after(tops[-1], min(gap, end - now)))
            now += gap
            if now >= end:
                break
    return drain.path(np.r_[times, end], np.array(tops), np.array(bottoms))
