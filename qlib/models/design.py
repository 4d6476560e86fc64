"""Reverse engineering: the rate that gives the workload a chosen law."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import UnreachableTargetError, warn_accuracy
from qlib.laws.adapter import as_law
from qlib.laws.base import Law
from qlib.laws.rates import Rate, as_rate
from qlib.models.workload import WorkloadQueue
from qlib.numerics.kernel import Kernel
from qlib.numerics.piecewise import (
    Function,
    Piecewise,
    find_break,
    graded,
    local_power,
    nodes,
    roughness,
    tabulate,
)
from qlib.numerics.slopes import Slope
from qlib.validation import Array, nonnegative, real_array

_NEGLECTED = 1e-18  # the target's mass beyond the workload up to which a rate is fitted to it
_MAX_PANELS = 1_000  # for the density of arrivals; the work grows as their square
_FAINTEST = 1e-270  # a smaller speed or rate of crossings is about to underflow


class _Target:
    """The law asked for: an atom at 0, and otherwise `law`."""

    def __init__(self, target: Any, idle_probability: float, breakpoints: Sequence[float]) -> None:
        self.law = as_law("target", target)
        self.idle = nonnegative("idle_probability", idle_probability)
        if self.idle >= 1:
            raise ValueError(f"idle_probability must be below 1, got {idle_probability}")
        if self.law.atoms is not None:
            raise UnreachableTargetError(
                f"target must have a density, got {self.law!r}: work never stops draining above 0"
            )
        if self.law.support() != (0, np.inf):
            low, high = self.law.support()
            raise UnreachableTargetError(
                f"target must have a density on all of (0, inf), got {self.law!r}, on ({low:g}, {high:g}): "
                "the workload drains through every lower level, and jobs carry it past any upper one"
            )
        edges = self.law.edges
        self.end = float(edges[min(np.sum(self.law.sf(edges) > _NEGLECTED), edges.size - 1)])
        while self.law.pdf(self.end) * self.end < _NEGLECTED:
            self.end *= 0.98
        self.median = float(self.law.ppf(0.5))
        if self.law.tail_index < 3:  # even the far tail then counts in the variance
            self.end = max(self.end, 1e17 * self.median)
        self.start = max(float(self.law.ppf(_NEGLECTED)), 1e-15 * self.median)
        declared = real_array("breakpoints", breakpoints).ravel()
        self.breakpoints = np.union1d(declared[(declared > 0) & (declared < self.end)], self.law.kinks[1:])

    def density(self, x: Array) -> Array:
        return (1 - self.idle) * self.law.pdf(x)


def _without_noise(arrival_rate: Any, unit: float) -> Any:
    """The rate, continued as a power of x where a formula such as 1 - exp(-x) is lost to rounding."""
    rate, x = as_rate("arrival_rate", arrival_rate), unit * 0.5 ** np.arange(6, 40)
    values = rate(nodes(x, 1.01 * x))
    noisy = roughness(values) > 1e-12 * values.max(axis=1)
    noisy = noisy[:-2] & noisy[1:-1] & noisy[2:]
    if not noisy.any():
        return arrival_rate
    pair = x[noisy.argmax()] * np.array([1.0, 2.0])
    power = local_power(pair, rate(pair))

    def continued(y: ArrayLike) -> Any:
        held = np.where(np.greater(y, 0), np.maximum(y, pair[0]), 0.0)
        return rate(held) * np.divide(y, held, out=np.ones(held.shape), where=held > 0) ** power

    return continued


def _tabulate_arrivals(arrivals: Function, target: _Target, lowest: float) -> Piecewise:
    """The density of arrivals as a table, to relative accuracy unless the rate ends in rounding noise."""
    edges = graded(lowest, target.end, np.append(target.law.ppf([0.01, 0.5, 0.99]), target.breakpoints))
    masses = arrivals(edges) * edges
    # However rare arrivals become far out, they alone may be what carries the workload higher.
    floor = min(1e-40 * masses.sum(), 1e-20 * masses[edges >= target.median].min())
    table = tabulate(arrivals, edges, floor)[0]
    return (
        table if table.widths.size < 10 * _MAX_PANELS else tabulate(arrivals, edges, 1e-17 * masses.sum())[0]
    )


def _breaks(rate: Rate, table: Piecewise) -> Array:
    """The jumps and corners of `rate` at which the panels of `table` crowd, if they are not too many."""
    x = table.edges[1:][table.widths < 1e-6 * table.edges[1:]]
    crowds = x[np.diff(x, prepend=0) > 1e-4 * x]
    if crowds.size > _MAX_PANELS / 2:
        return np.empty(0)
    points = (find_break(rate, point * (1 - 1e-4), point * (1 + 1e-4)) for point in crowds)
    return np.array([point for point in points if point])


class _DesignedSpeed:
    """The rate of upcrossings of x, divided by the target's density at x."""

    def __init__(self, target: _Target, arrival_rate: Rate, job_size: Law) -> None:
        self._target, self._arrival_rate, self._kernel = target, arrival_rate, Kernel(job_size)

        def arrivals(x: Array) -> Array:
            return arrival_rate(x) * target.density(x)

        lowest = 1e-16 * target.median * np.array([1.0, 2.0])
        self._arrivals = _tabulate_arrivals(arrivals, target, lowest[0])
        if (found := _breaks(arrival_rate, self._arrivals)).size:  # declared, they cost far fewer panels
            target.breakpoints = np.union1d(target.breakpoints, found)
            self._arrivals = _tabulate_arrivals(arrivals, target, lowest[0])
        if self._arrivals.widths.size > _MAX_PANELS + target.breakpoints.size:
            raise ValueError(
                f"arrival_rate must be smooth enough for {_MAX_PANELS:,} panels to follow it over the "
                f"target, up to workload {target.end:.3g}, but it jumps or swings too often"
            )
        power = 1 + local_power(lowest, arrivals(lowest))
        if power <= 0:
            raise UnreachableTargetError(
                "arrival_rate must have a finite mean under the target, but diverges at 0"
            )
        self._from_idle = target.idle * float(arrival_rate(0.0)) if target.idle else 0.0
        if target.idle and not 0 < self._from_idle < np.inf:
            raise UnreachableTargetError(
                f"idle_probability is {target.idle}, so arrival_rate must be positive and finite at 0, "
                f"got {float(arrival_rate(0.0))}"
            )
        self._from_idle += float(arrivals(lowest)[0] * lowest[0] / power)  # so low a workload is as good as 0
        self._check_reach()
        starts = np.append(0, target.breakpoints)
        self.kinks = np.union1d(target.breakpoints, np.add.outer(starts, self._kernel.kinks))
        self._from_above_zero = self._table(graded(target.start, target.end, self.kinks))

    def _check_reach(self) -> None:
        """Refuse a target that needs a speed of 0 or inf. End the fit where the speed would underflow."""
        target, table, law = self._target, self._arrivals, self._kernel.law
        x = np.union1d(table.edges[1:] - table.widths / 2, np.linspace(target.median, target.end, 200))
        x = x[x >= target.start]
        density = target.density(x)
        if not density.all():
            raise UnreachableTargetError(
                f"no speed gives the target at workload {x[density == 0][0]:.6g}: the target has no density "
                "there, so the speed would be infinite"
            )
        upcrossings = self._from_idle * law.sf(x) + self._convolve(x)
        faint = (upcrossings < _FAINTEST * np.maximum(density, 1)) & (x > target.median) | (upcrossings <= 0)
        if not faint.any():
            return
        first = int(faint.argmax())
        end = x[max(first - 1, 0)]
        # Unless the arrivals or the tail of a job fade out of floating point, they really stop.
        heard = table.values[(table.values > 0) & (table.edges[1:, None] > x[first] - self._kernel.largest)]
        fades = first and (self._kernel.largest == np.inf or (heard < _FAINTEST).any())
        spread = np.ptp(target.law.ppf([0.25, 0.75]))
        lost = target.law.sf(end) * (1 + ((end - target.median) / spread) ** 2)  # its share of the variance
        if not fades or lost > 1e-3:
            cause = (
                "jobs carry the workload that high so seldom that the speed would underflow"
                if fades
                else "no job ever carries the workload that high, whatever the speed"
            )
            raise UnreachableTargetError(f"no speed gives the target at workload {x[first]:.6g}: {cause}")
        if lost > 1e-8:
            warn_accuracy(
                f"the speed would underflow beyond workload {end:.6g}, so the design leaves out the "
                f"{target.law.sf(end):.0e} of the target that lies there"
            )
        target.end = float(end)

    def _table(self, edges: Array) -> Function:
        """`_convolve` as a table. The faint corners from many atoms are smoothed over."""
        atoms = self._kernel.atoms
        if atoms is None or atoms[0].size <= 50:
            return tabulate(self._convolve, edges)[0]
        floor = 1e-7 * min(self._target.median, self._kernel.unit)
        logarithm = tabulate(lambda x: np.log(np.maximum(self._convolve(x), 1e-290)), edges, floor)[0]
        if logarithm.values.min() < np.log(1e-289):  # some level is never crossed
            return self._convolve
        self.kinks = np.union1d(self.kinks, logarithm.edges[logarithm.edges > atoms[0][0]][:1000])
        return lambda x: np.exp(logarithm(x))

    def _convolve(self, x: Array) -> Array:
        """Upcrossings by jobs that find work: the density of arrivals, convolved with the tail of a job."""
        table, parts = self._arrivals, []
        for chunk in np.array_split(
            x.ravel(), 1 + x.size * (table.edges.size + self._kernel.edges.size) // 20_000
        ):
            felt = chunk[:, None] <= table.edges[1:] + self._kernel.largest
            point, panel = np.nonzero(felt & (chunk[:, None] > table.edges[:-1]))
            reach, width = chunk[point] - table.edges[panel], table.widths[panel]
            weights = self._kernel.weights(np.maximum(reach - width, 0), width, np.minimum(reach / width, 1))
            parts.append(np.bincount(point, (weights * table.values[panel]).sum(axis=1), chunk.size))
        return np.concatenate(parts, dtype=float).reshape(x.shape)

    def __call__(self, x: ArrayLike) -> Any:
        points, target = np.asarray(x, float), self._target
        held = np.clip(points, target.start, target.end)
        with np.errstate(all="ignore"):
            upcrossings = self._from_idle * self._kernel.law.sf(held) + self._from_above_zero(held)
            speed = np.array(upcrossings / target.density(held))
            # Go on as a power of x below the fitted range, and keep up with the arrivals above it.
            below = (points > 0) & (points < target.start)
            if below.any() and not target.idle:  # in step with the arrivals, so that 0 is never reached
                change = self._arrival_rate(points[below]) / self._arrival_rate(target.start)
                speed[below] *= change * points[below] / target.start
            elif below.any():
                near = self(target.start * np.array([1.0, 2.0]))
                speed = np.where(below, speed * (points / target.start) ** np.log2(near[1] / near[0]), speed)
            if (above := points > target.end).any() and (last := self._arrival_rate(target.end)) > 0:
                speed[above] *= np.maximum(self._arrival_rate(points[above]) / last, 1)
        return np.where(points > 0, speed, 0.0)[()]

    def __repr__(self) -> str:
        return f"<speed designed for {self._target.law!r}>"


class _DesignedArrivalRate:
    """r(x) times (nu + the slope of log(r(x) v(x))), for exponential jobs of rate nu."""

    def __init__(self, target: _Target, speed: Rate, job_rate: float) -> None:
        self._target, self._speed, self._job_rate = target, speed, job_rate
        middle = np.array(target.median)
        unit = float(speed(middle) * target.density(middle)) or 1.0

        def log_downcrossings(x: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.log(speed(x) * target.density(x) / unit)

        probes = np.geomspace(max(target.start, 1e-6 * target.median), target.end, 200)
        if (stalled := probes[speed(probes) <= 0]).size:
            raise ValueError(f"speed must be positive above 0, got 0 at workload {stalled[-1]:.6g}")

        edges = np.union1d([0, target.law.ppf(0.1), target.median, target.end], target.breakpoints)
        # An atom depends on the limit at 0, which a small power of x approaches slowly.
        deep = target.idle and target.start < 1e-14 * target.median
        self._slope = Slope(log_downcrossings, edges, target.start * (1e-25 if deep else 1))
        self.kinks = self._slope.kinks
        sides = log_downcrossings(np.outer(target.breakpoints, [1 - 1e-9, 1 + 1e-9]))
        jumps = np.append(self._slope.jumps, target.breakpoints[~(np.abs(sides[:, 1] - sides[:, 0]) < 1e-5)])
        if jumps.size:
            self._refuse(
                f"the speed times the target's density jumps or vanishes at workload {jumps.min():.6g}"
            )
        points = self._slope.points
        negative = self._slope(points) < -job_rate * (1 + 1e-7) - self._slope.errors
        if negative.any():
            low, high = points[negative][[0, -1]]
            where = f"from workload {0 if low < 1e-6 * target.median else low:.3g} "
            where += "on" if negative[-1] else f"to {high:.3g}"
            self._refuse(
                f"{where} it would have to be negative, because the "
                "speed times the target's density falls faster than the tail of a single job"
            )
        if target.end * self._slope(np.array(target.end)) > -1 - 1e-6:
            self._refuse(
                "the speed grows too fast for the target's tail, so the mean speed would be infinite"
            )
        empties = self._slope.at_zero > -np.inf
        if empties != bool(target.idle):
            self._refuse(
                f"the speed times the target's density {'stays positive' if empties else 'vanishes'} at 0, "
                f"so idle_probability must be {'positive' if empties else '0'}, got {target.idle}"
            )
        self._at_zero = unit * float(np.exp(self._slope.at_zero)) / target.idle if empties else None

    def _refuse(self, cause: str) -> None:
        raise UnreachableTargetError(f"no arrival rate gives the target {self._target.law!r}: {cause}")

    def __call__(self, x: ArrayLike) -> Any:
        points = np.asarray(x, float)
        inside = np.where(points > 0, points, self._target.start)
        ratio = self._job_rate + self._slope(np.minimum(inside, self._target.end))
        with np.errstate(all="ignore"):
            rate = np.where(ratio > 1e-10 * self._job_rate, self._speed(inside) * ratio, 0.0)
        return (rate if self._at_zero is None else np.where(points > 0, rate, self._at_zero))[()]

    def __repr__(self) -> str:
        return f"<arrival rate designed for {self._target.law!r}>"


def design_speed(
    target: Any,
    *,
    arrival_rate: Any,
    job_size: Any,
    idle_probability: float = 0.0,
    breakpoints: Sequence[float] = (),
) -> WorkloadQueue:
    r"""The queue whose speed gives the workload a chosen law, under a given arrival rate.

    The level-crossing equation is solved for the speed:

    .. math:: r(x) = \frac{1}{v(x)} \Big( \lambda(0) p_0 \bar G(x)
        + \int_0^x \lambda(y) v(y) \bar G(x - y)\,dy \Big).

    Parameters
    ----------
    target : law
        The law of the workload while it is positive. It needs a density on all of (0, inf).
    arrival_rate, job_size, breakpoints
        As for `WorkloadQueue`.
    idle_probability : float
        The chance :math:`p_0` that the workload is 0. If it is positive, the speed jumps at each atom of
        `job_size`, and thousands of these make the queue slow to solve.

    Raises
    ------
    UnreachableTargetError
        If no positive, finite speed gives the target, or the speed would underflow within the bulk of it.

    Examples
    --------
    An exponential workload with no atom needs a speed in proportion to the workload.

    >>> import qlib
    >>> job = qlib.Exponential(mean=1)
    >>> qlib.design_speed(job, arrival_rate=2, job_size=job).speed([1, 3]).round(9)
    array([2., 6.])
    """
    goal = _Target(target, idle_probability, breakpoints)
    arrival_rate = _without_noise(arrival_rate, goal.median)
    speed = _DesignedSpeed(goal, as_rate("arrival_rate", arrival_rate), as_law("job_size", job_size))
    kinks = tuple(speed.kinks.tolist())
    return WorkloadQueue(arrival_rate=arrival_rate, speed=speed, job_size=job_size, breakpoints=kinks)


def design_arrival_rate(
    target: Any,
    *,
    speed: Any,
    job_size: Any,
    idle_probability: float = 0.0,
    breakpoints: Sequence[float] = (),
) -> WorkloadQueue:
    r"""The queue whose arrival rate gives the workload a chosen law, under a given speed.

    The jobs must be exponential. If their mean is :math:`1/\nu`, then

    .. math:: \lambda(x) = r(x) \Big( \nu + \frac{d}{dx} \log\big(r(x) v(x)\big) \Big), \qquad
        \lambda(0) = \frac{r(0+)\, v(0+)}{p_0}.

    The parameters are those of `design_speed`, with `speed` in the place of `arrival_rate`.

    Raises
    ------
    UnreachableTargetError
        If no finite, nonnegative arrival rate gives the target. The message says where and why.
        The far tail, which holds less than 1e-18 of the target, is not examined.

    Examples
    --------
    >>> import qlib
    >>> target, job = qlib.Erlang(phases=2, mean=4), qlib.Exponential(mean=1)
    >>> qlib.design_arrival_rate(target, speed=1, job_size=job).arrival_rate([1, 2]).round(9)
    array([1.5, 1. ])
    """
    goal, job = _Target(target, idle_probability, breakpoints), as_law("job_size", job_size)
    sizes = np.geomspace(1e-3, 20, 30)
    if not np.allclose(job.sf(job.mean() * sizes), np.exp(-sizes), rtol=1e-10, atol=1e-15):
        raise ValueError(f"job_size must be exponential for an arrival rate to be designed, got {job!r}")
    rate = _DesignedArrivalRate(goal, as_rate("speed", speed), 1 / job.mean())
    kinks = np.union1d(goal.breakpoints, rate.kinks)
    return WorkloadQueue(arrival_rate=rate, speed=speed, job_size=job_size, breakpoints=tuple(kinks.tolist()))
