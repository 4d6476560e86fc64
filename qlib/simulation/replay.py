"""The exact history of a workload under recorded arrivals, and the laws that it gives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qlib.laws.rates import evaluate
from qlib.laws.results import MixedLaw
from qlib.simulation.drain import Drain
from qlib.simulation.paths import SamplePath
from qlib.validation import Array


class Replay:
    """What happened to a recorded trace. Nothing here is random, so there are no intervals.

    Attributes
    ----------
    found : ndarray
        The workload that each job found.
    lost : ndarray
        The work of each job that did not fit.
    after : ndarray
        The workload just after each job.
    duration : float
        The time from the first arrival to the end of the replay.
    final_workload : float
        The workload at the end: the `start` with which to replay what follows.
    """

    def __init__(
        self, drain: Drain, times: Array, sizes: Array, spill: bool, start: float, origin: float
    ) -> None:
        """`times` run from 0 and close with the end of the replay; a path is drawn from `origin`."""
        self._drain, self._times, self._sizes, self._origin = drain, times, sizes, origin
        self._gaps, self.duration = np.diff(times), float(times[-1])
        room = drain.capacity * (1 + 1e-12)  # a job that just fits is not lost to rounding
        levels, workload = [start], start
        for size, gap in zip(sizes.tolist(), self._gaps.tolist(), strict=True):
            if spill or workload + size <= room:
                workload = min(workload + size, drain.capacity)
            workload = drain.after(workload, gap)
            levels.append(workload)
        self.found, self.final_workload = np.array(levels[:-1]), workload
        fits = self.found + sizes <= room
        self.after = np.minimum(self.found + sizes * (fits | spill), drain.capacity)
        self.lost = np.where(fits, 0.0, sizes - (self.after - self.found))
        for column in self.found, self.after, self.lost:
            column.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Replay: {self.found.size:,} jobs in a time of {self.duration:.6g}>"

    def _positive_duration(self) -> float:
        if self.duration == 0:
            raise ValueError("the replay takes no time, so it has no time averages: give a later `until`")
        return self.duration

    @cached_property
    def _workload(self) -> MixedLaw:
        return _TimeAverage(self._drain, self.after, self._gaps, self._positive_duration())

    def workload(self) -> MixedLaw:
        """The share of the time spent at each workload, exactly."""
        return self._workload

    def workload_at_arrivals(self) -> MixedLaw:
        """The law of `found`."""
        return _JobAverage(self.found)

    def workload_after_arrivals(self) -> MixedLaw:
        """The law of `after`."""
        return _JobAverage(self.after)

    def waiting_time(self) -> MixedLaw:
        """The law of the time until a job's service starts, first come first served.

        Later arrivals change the speed, and so the wait; none is assumed after the last. Jobs that
        were lost whole are left out.
        """
        served = (self.lost == 0) | (self.after > self.found)
        if not served.any():
            raise ValueError("every job was lost, so none has a waiting time")
        if self._drain.speed.constant is not None:
            return _JobAverage(self.found[served] / self._drain.speed.constant)
        # A job starts when all that is left came with it or later: find after which arrival that is.
        jobs, bottoms = np.flatnonzero(served), np.r_[self.found[1:], 0]
        admitted = np.r_[0, np.cumsum(self._sizes - self.lost, dtype=np.longdouble)]
        done = np.maximum.accumulate(admitted[1:] - bottoms)
        last = np.maximum(np.searchsorted(done, admitted[jobs]), jobs)
        left = np.clip((admitted[last + 1] - admitted[jobs]).astype(float), bottoms[last], self.after[last])
        heights = self._drain.height(np.array([self.after[last], left]))
        clock, waiting = self._drain.time, self.found[jobs] > 0
        if clock.empty == -np.inf and (waiting & (left == 0)).any():
            raise ValueError("a last job of size 0 waits for ever, since this speed never empties the queue")
        falling = np.clip(-np.diff(clock.read(heights), axis=0)[0], 0, np.r_[self._gaps[:-1], np.inf][last])
        return _JobAverage(waiting * (self._times[last] - self._times[jobs] + falling))

    def throughput(self) -> float:
        """The number of arrivals in a unit of time."""
        return self.found.size / self._positive_duration()

    def work_lost_fraction(self) -> float:
        """The share of the offered work that did not fit."""
        return float(self.lost.sum() / self._sizes.sum()) if self.lost.any() else 0.0

    def jobs_lost_fraction(self) -> float:
        """The share of the jobs that did not fit, in whole or in part."""
        return float(np.mean(self.lost > 0))

    def path(self) -> SamplePath:
        """The workload against time. Dates become the time since the first arrival, in `time_unit`.

        It is for drawing: its curves are polygons. For averages use `workload`.
        """
        before = self.found[:1]
        tops, bottoms = np.r_[before, self.after], np.r_[self.found, self.final_workload]
        path = self._drain.path(np.r_[0, self._times], tops, bottoms)
        return SamplePath(path.times + self._origin, path.values, path.arrival_times + self._origin)


class _JobAverage(MixedLaw):
    """One value for each job. It is all atoms, so its density is 0."""

    def __init__(self, values: Array) -> None:
        self._values = np.sort(values)

    def _cdf(self, x: Array) -> Array:
        return np.searchsorted(self._values, x, side="right") / self._values.size

    def _sf(self, x: Array) -> Array:
        return (self._values.size - np.searchsorted(self._values, x, side="right")) / self._values.size

    def _pdf(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _quantiles(self, q: Array) -> Array:
        return np.quantile(self._values, q, method="inverted_cdf")

    def _largest(self) -> float:
        return float(self._values[-1])

    def expect(self, function: Callable[[Any], Any]) -> float:
        return float(evaluate("function", function, self._values).mean())


class _TimeAverage(MixedLaw):
    """The law over time of a workload that falls from each of `tops` for each of `gaps`.

    On the drain's clock every fall has slope -1, so the time spent below a level is piecewise
    linear in its reading, and the slope is the number of downcrossings.
    """

    def __init__(self, drain: Drain, tops: Array, gaps: Array, duration: float) -> None:
        self._drain, self._duration, self._top = drain, duration, float(tops[gaps > 0].max())
        heights = drain.height(tops)
        readings = drain.time.read(heights)
        busy = np.where(tops > 0, np.clip(readings - drain.time.empty, 0, gaps), 0)
        self._atom = float((gaps - busy).sum() / duration)
        falls = busy > 0
        self._busy, self._high, upper = busy[falls], heights[falls], readings[falls]
        self._low, lower = drain.fall(self._high, self._busy), upper - self._busy
        order = np.argsort(np.r_[lower, upper], kind="stable")
        self._knots = np.r_[lower, upper][order]
        self._crossings = np.r_[0, np.cumsum(np.where(order < upper.size, 1, -1))]
        # A fall too slow to move the clock's last digit still takes its time.
        unseen = np.r_[np.zeros(upper.size), self._busy - (upper - lower)][order]
        self._shares = (self._crossings[1:-1] * np.diff(self._knots) + unseen[1:]) / duration

    def _reading(self, x: Array) -> Array:
        reading = self._drain.time.read(self._drain.height(np.minimum(x, self._top)))
        return np.where(x >= self._top, np.inf, np.where(x == 0, -np.inf, reading))

    def _cdf(self, x: Array) -> Array:
        if not self._knots.size:
            return np.ones_like(x)
        below = self._atom + np.interp(self._reading(x), self._knots, np.r_[0, np.cumsum(self._shares)])
        return np.where(x >= self._top, 1.0, below)

    def _sf(self, x: Array) -> Array:
        if not self._knots.size:
            return np.zeros_like(x)
        return np.interp(self._reading(x), self._knots, np.r_[np.cumsum(self._shares[::-1])[::-1], 0])

    def _pdf(self, x: Array) -> Array:
        density = (
            self._crossings[np.searchsorted(self._knots, self._reading(x), side="right")] / self._duration
        )
        density[density > 0] /= self._drain.speed(x[density > 0])
        return density

    def _largest(self) -> float:
        return self._top

    def _scale(self) -> float:
        return self._top

    def expect(self, function: Callable[[Any], Any]) -> float:
        def at(x: Array) -> Array:
            return evaluate("function", function, x)

        drain, ends = self._drain, np.array([self._low, self._high])
        clocks = drain.clock(lambda x: np.maximum(at(x), 0)), drain.clock(lambda x: np.maximum(-at(x), 0))
        gain, loss, time = (np.diff(clock.read(ends), axis=0)[0] for clock in (*clocks, drain.time))
        # Over a very short fall the differences have few digits, and the midpoint has all.
        short = (self._high - self._low < 1e-5) | (time <= 0)
        averages = (gain - loss) / np.where(short, 1, time)
        averages[short] = at(drain.workload(ends[:, short].mean(axis=0)))
        idle = self._atom * at(np.zeros(1))[0] if self._atom else 0.0
        return float(averages @ self._busy / self._duration + idle)
