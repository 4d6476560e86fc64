"""How a workload falls between arrivals, under any speed."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qlib.laws.base import Law
from qlib.laws.rates import Rate, as_rate
from qlib.simulation.clock import Clock
from qlib.simulation.paths import SamplePath
from qlib.validation import Array, positive, real_array, require

PATH_PIECES = 10_000  # about how many straight pieces draw the curves of a short path
SMALLEST = float(np.finfo(float).tiny)


def checked_speed(speed: Any) -> Rate:
    """The argument `speed` as a `Rate`."""
    rate = as_rate("speed", speed)
    if rate.constant is not None:
        positive("speed", speed)
    return rate


def checked_breakpoints(breakpoints: Any) -> tuple[float, ...]:
    """The argument `breakpoints` as a sorted tuple."""
    points = np.ravel(real_array("breakpoints", breakpoints))
    require("breakpoints", points, points >= 0, "nonnegative")
    return tuple(np.unique(points).tolist())


def typical_size(job_size: Law) -> float:
    """A positive workload of the order of one job."""
    sizes = float(job_size.mean()), float(job_size.ppf(0.75))
    return next((size for size in sizes if 0 < size < math.inf), 1.0)


class Drain:
    """The clock of a speed function, lengthened whenever the workload outgrows it.

    Workloads go in and out as heights (see :mod:`qlib.simulation.clock`). A reading of a clock is
    good only until the next call of :meth:`height`, which may build the clock afresh.
    """

    def __init__(
        self, speed: Rate, scale: float, breakpoints: Sequence[float] = (), capacity: float | None = None
    ) -> None:
        self.speed, self.breakpoints = speed, breakpoints
        self.capacity = math.inf if capacity is None else capacity
        self.scale = min(scale, self.capacity)
        self.top = 0.0
        self.cover(self.scale)

    def cover(self, workload: float) -> None:
        """Make the clocks reach ``workload``."""
        if workload <= self.top:
            return
        if workload > 1e300:
            raise ValueError(f"the workload reached {workload:.3g}: job sizes must stay below 1e300")
        for room in (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0):
            self.top = min(workload + room * (workload + 8 * self.scale), self.capacity)
            try:
                return self._build()
            except ValueError:  # a rate may be undefined where the workload never goes
                if not room:
                    raise

    def _build(self) -> None:
        self.time = self.clock(np.ones_like)

    def clock(self, weight: Callable[[Array], Array], unit: float = 0.0) -> Clock:
        """The clock that integrates ``weight(workload)`` over time."""
        return Clock(lambda x: weight(x) / self.speed(x), self.scale, self.top, self.breakpoints, unit)

    def height(self, workload: Array) -> Array:
        """The height of each workload, which the clocks then cover."""
        self.cover(float(workload.max()))
        with np.errstate(divide="ignore"):
            return np.log(workload / self.scale)

    def workload(self, height: Array) -> Array:
        """The workload at each height: exactly 0 only if the system is empty."""
        return np.exp(np.maximum(height, -500)) * (height > -np.inf) * self.scale

    def fall(self, height: Array, elapsed: Array, reading: Array | None = None) -> Array:
        """The height after a time ``elapsed`` without arrivals. Its ``reading`` saves time, if known."""
        reading = self.time.read(height) if reading is None else reading
        # Shortened by a rounding error, so that work that runs out just in time leaves none.
        return np.minimum(self.time.invert(reading - elapsed * (1 + 1e-14)), height)

    def left(self, workload: Array, elapsed: Array) -> Array:
        """What is left of each workload after a time ``elapsed`` without arrivals."""
        if self.speed.constant is not None:
            left = workload - self.speed.constant * elapsed
            return np.where(left > 1e-15 * workload, left, 0.0)
        return np.minimum(self.workload(self.fall(self.height(workload), elapsed)), workload)

    def after(self, workload: float, elapsed: float) -> float:
        """The same as :meth:`left` on plain floats, for loops that cannot be vectorised."""
        if self.speed.constant is not None:
            left = workload - self.speed.constant * elapsed
            return left if left > 1e-15 * workload else 0.0
        if workload == 0 or elapsed == 0:
            return workload
        if workload > self.top:
            self.cover(workload)
        height = self.time.fall(math.log(workload / self.scale), elapsed)
        return 0.0 if height == -math.inf else min(workload, self.scale * math.exp(height) or SMALLEST)

    def path(self, times: Array, tops: Array, bottoms: Array) -> SamplePath:
        """The path that falls from ``tops[i]`` at ``times[i]`` to ``bottoms[i]`` at ``times[i + 1]``.

        Every point lies on the path, but the longer the path, the fewer points each curve gets.
        """
        height, gaps = self.height(tops)[:, None], np.diff(times)[:, None]
        tops, bottoms = tops[:, None], bottoms[:, None]
        reading = self.time.read(height)
        busy = np.where(tops > 0, np.clip(reading - self.time.empty, 0, gaps), 0)

        # Points evenly spaced in time, and others in workload, draw both flat and steep stretches.
        pieces = int(np.clip(PATH_PIECES // len(tops), 4 if len(tops) < 100_000 else 2, 24))
        pieces = pieces if self.speed.constant is None else 1
        share = np.arange(1, pieces) / pieces
        to_levels = reading - self.time.read(self.height(np.c_[tops, tops - share * (tops - bottoms)]))
        inner = np.sort(np.c_[share * busy, np.clip(to_levels[:, 1:], 0, busy)], axis=1)
        curve = np.clip(self.workload(self.fall(height, inner)), bottoms, tops)

        moments = np.minimum(times[:-1, None] + np.c_[0 * gaps, inner, busy], times[1:, None])
        moments, values = np.c_[moments, times[1:]].ravel(), np.c_[tops, curve, bottoms, bottoms].ravel()
        new = np.r_[True, (np.diff(moments) != 0) | (np.diff(values) != 0)]
        return SamplePath(moments[new], values[new], times[1:-1])
