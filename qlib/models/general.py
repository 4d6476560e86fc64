"""The G/G/1 queue whose gaps and speed depend on its workload (Bekker, Borst, Boxma and Kella, Section 5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate

from qlib.errors import UnstableQueueError
from qlib.laws.adapter import as_law, describe
from qlib.laws.base import Law
from qlib.simulation.drain import Drain, checked_breakpoints, checked_speed, typical_size
from qlib.simulation.general import Gaps, general_path, simulate_general
from qlib.simulation.lanes import Seed
from qlib.simulation.paths import SamplePath
from qlib.simulation.runs import GeneralWorkloadRun
from qlib.validation import Array, nonnegative

# The workloads, in jobs, at which the load is surveyed: closely at first, then out to 1e100.
_LADDER = 2 ** (0.01 + np.r_[np.arange(-4, 20, 0.125), np.arange(20, 333, 4)])


@dataclass(frozen=True, kw_only=True)
class GeneralWorkloadQueue:
    r"""A single server whose speed depends on its workload, with gaps of any law between arrivals.

    Job :math:`n` finds the workload :math:`V^-_n` and adds :math:`B_n`. The next job comes after a gap
    :math:`A_n`, whose law may depend on :math:`V^-_n`. With :math:`R` the drain time,

    .. math::
        R(V^-_{n+1}) = \big(R(V^-_n + B_n) - A_n\big)^+.

    This is the model of Section 5 of Bekker, Borst, Boxma and Kella, "Queues with workload-dependent
    arrival and service rates". Its law has no formula, so it is simulated.

    Parameters
    ----------
    interarrival : law or function
        The law of a gap, or a function from the workload found to that law. The fastest kind of function
        takes an array, as ``lambda found: stats.gamma(2, scale=1 + found)`` does. Any other, such as
        ``lambda found: long_gap if found > 3 else short_gap``, is called once for each customer.
    speed : float or function
        :math:`r(x)`, positive for :math:`x > 0`.
    job_size : law
        A nonnegative ``scipy.stats`` law or one of qlib's.
    breakpoints : sequence of float, optional
        Workloads at which the speed jumps, if known.

    Examples
    --------
    A unit of work comes at every tick, and half of all the work drains before the next.

    >>> from qlib import Deterministic
    >>> tick = Deterministic(1)
    >>> queue = GeneralWorkloadQueue(interarrival=tick, speed=lambda x: np.log(2) * x, job_size=tick)
    >>> run = queue.simulate(100_000, rng=1)
    >>> print(f"{run.workload_at_arrivals().mean():.6f} {run.workload().mean():.1f}")
    1.000000 1.4
    """

    interarrival: Any
    speed: float | Callable[[Any], Any]
    job_size: Any
    breakpoints: Sequence[float] = ()

    def __post_init__(self) -> None:
        checked_speed(self.speed)
        object.__setattr__(self, "breakpoints", checked_breakpoints(self.breakpoints))
        if self._gaps.typical.mean() == np.inf:
            raise ValueError(f"interarrival must have a finite mean, got {self._gaps.typical!r}")

    def __repr__(self) -> str:
        given = {name: getattr(self, name) for name in ("interarrival", "speed", "job_size")}
        shown = [
            f"{name}={getattr(value, '__name__', None) or describe(value)}" for name, value in given.items()
        ]
        shown += [f"breakpoints={self.breakpoints}"] if self.breakpoints else []
        return f"GeneralWorkloadQueue({', '.join(shown)})"

    def simulate(self, customers: int, rng: Seed = None) -> GeneralWorkloadRun:
        r"""Simulate about `customers` arrivals, exactly in time.

        The result gives the laws of :math:`V`, :math:`V^-` and :math:`V^- + B` as ``workload()``,
        ``workload_at_arrivals()`` and ``workload_after_arrivals()``, with intervals. The queue must be
        stable: the load :math:`\mathbb{E}B / (r(x)\,\mathbb{E}[A \mid V^- = x])` must be below 1 far out.
        """
        return simulate_general(self._gaps, self._drain(), self._law, self._overloaded_to, customers, rng)

    def sample_path(self, duration: float, rng: Seed = None, *, start: float = 0.0) -> SamplePath:
        """One path, from an arrival at time 0 that finds the workload `start`.

        The queue need not be stable. The path is for drawing: its curves are polygons.
        """
        return general_path(self._gaps, self._drain(), self._law, nonnegative("start", start), duration, rng)

    @cached_property
    def _law(self) -> Law:
        return as_law("job_size", self.job_size)

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps(self.interarrival, typical_size(self._law))

    def _drain(self) -> Drain:
        return Drain(checked_speed(self.speed), typical_size(self._law), self.breakpoints)

    def _survey(self) -> tuple[Array, Array]:
        """Workloads and the load at each, as far out as floating point lets the user's functions go."""
        levels, speed = typical_size(self._law) * _LADDER, checked_speed(self.speed)
        loads: list[Array] = []
        for part in np.array_split(levels, levels.size // 8):
            try:
                gaps = self._gaps.mean(part)
            except (OverflowError, ValueError):
                if len(loads) < 8:
                    raise
                break
            if (speed.unchecked(part) < 0).any():
                speed(part)  # raises, and says where
            with np.errstate(all="ignore"):
                loads.append(1 / (speed.unchecked(part) * gaps))
        load, work = np.concatenate(loads), self._law.mean()
        levels = levels[: load.size]
        if work == np.inf:  # only the part of a job that is below the workload can keep it up
            work = integrate.cumulative_trapezoid(self._law.sf(levels), levels, initial=0) + levels[0]
        known = load >= 0
        return levels[known], np.minimum(load[known], 1e100) * np.broadcast_to(work, load.shape)[known]

    @cached_property
    def _overloaded_to(self) -> float:
        """The highest workload at which overload holds the queue for a fair share of the time."""
        levels, load = self._survey()
        scale = typical_size(self._law)
        far = load[-max(4, int((levels > 1e60 * scale).sum())) :]
        if far.size and self._law.mean() == np.inf and far[-1] > 0.99 * far[0]:
            raise UnstableQueueError(
                "job_size has an infinite mean, and the speed grows too slowly to clear it"
            )
        if far.size and far.mean() > 1 - 1e-12:
            raise UnstableQueueError(
                "the load, mean job size / (speed x mean gap), must fall below 1 as the workload grows, "
                f"but is {far.mean():.6g} far out"
            )
        # For exponential jobs and gaps this is the logarithm of the rate at which a level is crossed.
        potential = integrate.cumulative_trapezoid(load - 1, levels / scale, initial=0) if far.size else load
        peaks = (load[:-1] > 1) & (np.maximum(potential[:-1], potential[1:]) > potential.max(initial=0) - 5)
        return float(levels[1:][peaks].max(initial=0))
