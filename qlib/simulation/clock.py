"""A table of the integral of a nonnegative function of the workload, and of its inverse.

Between arrivals the integral of 1 / speed counts the time that passes, and the integral of
arrival rate / speed counts the hazard of an arrival. Reading and inverting these two clocks moves
a workload from one event to the next with no time step.

The table is indexed by the *height* ``log(workload / scale)``. In that variable a power of the
workload is smooth, units drop out, and a workload too small for a float still has a place.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial

from qlib.errors import warn_accuracy
from qlib.validation import Array

TOLERANCE = 1e-13
MAX_PENDING_PANELS = 20_000
LOWEST_HEIGHT = -46.0  # below 1e-20 of the scale the function is continued as a power
DEGREE = 6
GUIDE_CELLS = 2**14
CHUNK = 2**13  # points evaluated at once: few enough to stay in the processor's cache

NODES = (legendre.leggauss(DEGREE)[0] + 1) / 2
# The outer checks hug the ends, so that no jump can hide between a node and an edge.
CHECKS = np.r_[1e-12, (NODES[1:] + NODES[:-1]) / 2, 1 - 1e-12]
KNOTS = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
POWERS = np.arange(1, DEGREE + 1)


class Clock:
    """The integral of ``density`` over the workload, up to a constant, as a function of height.

    Parameters
    ----------
    density
        A vectorised function of the workload, infinite or NaN where the speed is 0.
    scale
        The workload of height 0, about the size of a job.
    top
        The greatest workload that will be read.
    breakpoints
        Workloads at which ``density`` may jump. Other jumps are found by halving.
    unit
        A change in the reading beside which errors are measured, if there is a natural one.
    """

    def __init__(
        self,
        density: Callable[[Array], Array],
        scale: float,
        top: float,
        breakpoints: Sequence[float] = (),
        unit: float = 0.0,
    ) -> None:
        self._density, self._scale = density, scale
        self._floor, self._power = self._find_floor()
        coarse = self._coarse_edges(math.log(top / scale), breakpoints)
        mass = np.diff(coarse) * self._slope(coarse[:-1] + np.diff(coarse) / 2)

        # Counting from where the clock runs slowest keeps the readings, and so their rounding, small.
        origin = np.argmin(np.where(coarse[1:] > min(0, coarse[-2]), mass / np.diff(coarse), np.inf))
        distance = np.abs(_sums_from(origin, mass))
        size = np.minimum(distance[:-1], distance[1:]) + mass[origin] + unit
        low, width, forward, inverse = self._refine(coarse[:-1], np.diff(coarse), size)

        mass = np.maximum(forward.sum(axis=1), 0)
        readings = _sums_from(np.searchsorted(low, coarse[origin]), mass)
        with np.errstate(divide="ignore", over="ignore"):
            per_mass = np.where(mass > 1e-300, 1 / mass, 0)
        busy = np.searchsorted(low, -8.0)  # few workloads lie below this panel
        self._forward = _Piecewise(low, 1 / width, np.c_[readings[:-1], forward], busy)
        self._inverse = _Piecewise(readings[:-1], per_mass, np.c_[low, inverse * width[:, None]], busy)
        #: The reading at workload 0, or minus infinity if the integral diverges there.
        self.empty = float(readings[0]) if self._power > 0 else -math.inf

    def read(self, height: Array) -> Array:
        """The reading at each height."""
        return self._forward(height)

    def invert(self, reading: Array) -> Array:
        """The height at each reading; minus infinity once the workload has run out."""
        return np.where(reading > self.empty, self._inverse(reading), -np.inf)

    def fall(self, height: float, amount: float) -> float:
        """``invert(read(height) - amount)`` on plain floats, for loops that cannot be vectorised."""
        reading = self._forward.at(height) - amount
        if reading - self.empty <= TOLERANCE * amount:
            return -math.inf
        return min(height, self._inverse.at(reading))

    def _raw_slope(self, height: Array) -> Array:
        workload = self._scale * np.exp(height)
        with np.errstate(all="ignore"):
            return workload * self._density(workload)

    def _slope(self, height: Array) -> Array:
        """The derivative of the reading with respect to height."""
        above = np.maximum(height, self._floor)
        slope = self._raw_slope(above)
        if not np.isfinite(slope).all():
            workload = self._scale * math.exp(above[~np.isfinite(slope)].max())
            raise ValueError(
                f"speed is 0 at workload {workload:.6g}, but must be positive at every workload "
                "above 0 (if some work never drains, measure the workload from that level)"
            )
        return slope * np.exp(self._power * (height - above))

    def _find_floor(self) -> tuple[float, float]:
        """The lowest height at which to trust ``density``, and the power that continues it."""
        height = -np.arange(0.51, -LOWEST_HEIGHT, 0.125)
        below, slope, above = self._raw_slope(height + 1e-7 * np.arange(-1, 2)[:, None])
        with np.errstate(all="ignore"):
            # A formula such as 1 - exp(-x) turns into rounding noise near 0.
            noisy = ~(np.abs(below - 2 * slope + above) <= 1e-10 * slope) & (height < -12)
        stop = np.flatnonzero(np.r_[False, (slope[1:-1] > 1e100) | noisy[2:], True])[0]
        at_floor, next_up = slope[stop], slope[stop - 1]
        if not 0 < at_floor < np.inf or not 0 < next_up < np.inf:
            return height[stop], 1.0
        power = 8 * math.log(next_up / at_floor)
        return height[stop], power if abs(power) > 1e-5 else 0.0

    def _coarse_edges(self, top: float, breakpoints: Sequence[float]) -> Array:
        depth = 40 / abs(self._power) if self._power else 2.0**60
        edges = np.r_[
            self._floor - np.minimum(2.0 ** np.arange(61), depth),
            np.arange(self._floor, -5, 0.25),
            np.arange(max(self._floor, -5), top, 1 / 32),
            [math.log(x / self._scale) for x in breakpoints if x > 0],
        ]
        return np.unique(np.r_[edges[(edges < top) & (edges >= self._floor - depth)], top])

    def _refine(self, low: Array, width: Array, size: Array) -> list[Array]:
        """Split panels until both polynomials of each are right, and return them in order."""
        done, tolerance = [], TOLERANCE
        while low.size:
            slope = self._slope(low[:, None] + width[:, None] * np.r_[NODES, CHECKS])
            forward, inverse, error = _fit(slope * width[:, None])
            ulp = 1e-15 * np.maximum(1, np.abs(low))
            error = (error - ulp * np.ptp(slope, axis=1)) / (size + np.abs(forward.sum(axis=1)) + 1e-300)
            if low.size > MAX_PENDING_PANELS:
                tolerance = max(tolerance, np.quantile(error, 0.9))
            good = (error <= tolerance) | (width < 2 * ulp)
            done.append((low[good], width[good], forward[good], inverse[good]))
            pieces = 8 if (~good).sum() < 8 else 2  # a lone jump is cornered in fewer rounds
            low, width, size = (np.repeat(part[~good], pieces) for part in (low, width / pieces, size))
            low = low + width * (np.arange(low.size) % pieces)
        if tolerance > 1e-10:
            warn_accuracy("the speed or arrival rate is too rough, or too noisy, to integrate accurately")
        parts = [np.concatenate(part) for part in zip(*done, strict=True)]
        order = np.argsort(parts[0])
        return [part[order] for part in parts]


def _fit(slope: Array) -> tuple[Array, Array, Array]:
    """On [0, 1], from slopes at NODES and CHECKS: the integral, its inverse, and their error."""
    first = slope[:, :1]  # taken out, so that a nearly constant slope loses no digits
    fitted = np.linalg.solve(polynomial.polyvander(NODES, DEGREE - 1), (slope[:, :DEGREE] - first).T)
    fitted[0] += first[:, 0]
    error = np.abs(polynomial.polyval(CHECKS, fitted) - slope[:, DEGREE:]).max(axis=1)
    forward = fitted.T / POWERS

    def share(t: Array) -> Array:
        return t * polynomial.polyval(t, shape.T[:, :, None], tensor=False)

    mass = forward.sum(axis=1, keepdims=True)
    shape = np.divide(forward, mass, out=np.zeros_like(forward), where=mass > 1e-300)
    at_knots = share(KNOTS)
    at_knots[np.diff(at_knots, prepend=0).min(axis=1) < 0.01] = KNOTS  # flat: fail, and be split
    inverse = np.linalg.solve(at_knots[:, :, None] ** POWERS, KNOTS[None, :, None])[:, :, 0]
    wanted = share(CHECKS)
    found = wanted * polynomial.polyval(wanted, inverse.T[:, :, None], tensor=False)
    missed = np.abs(share(np.clip(found, -1, 2)) - wanted).max(axis=1)
    return forward, inverse, np.maximum(error, missed * np.abs(mass[:, 0]))


def _sums_from(origin: int | np.integer, mass: Array) -> Array:
    """Running sums of ``mass`` that are 0 at the edge ``origin``."""
    return np.r_[-np.cumsum(mass[:origin][::-1])[::-1], 0, np.cumsum(mass[origin:])]


class _Piecewise:
    """On each panel, a polynomial in the share of the panel passed. It is constant beyond the ends."""

    def __init__(self, starts: Array, per_length: Array, coefficients: Array, busy: int | np.integer) -> None:
        self._table = np.ascontiguousarray(np.c_[starts, per_length, coefficients].T)
        # Binary search is slow. So cut the busy range into equal cells, and note the panel of each
        # cell that lies within one panel, even allowing for rounding. The other cells get -1.
        self._left = starts[min(busy, starts.size - 1)]
        self._cell = max((starts[-1] - self._left) / (GUIDE_CELLS - 2), 1e-12 * abs(self._left), 1e-300)
        cells = np.arange(GUIDE_CELLS + 1)
        first, last = (
            np.searchsorted(starts, self._left + self._cell * (cells + end)) for end in (-0.01, 1.01)
        )
        self._guide = np.where((first == last) & (cells > 0) & (cells < GUIDE_CELLS), first - 1, -1)

    def __call__(self, points: Array) -> Array:
        flat, values = points.ravel(), np.empty(points.size)
        for first in range(0, flat.size, CHUNK):
            values[first : first + CHUNK] = self._evaluate(flat[first : first + CHUNK])
        return values.reshape(points.shape)

    def _evaluate(self, x: Array) -> Array:
        starts, per_length, *coefficients = self._table
        x = np.maximum(x, starts[0])
        cell = np.minimum(np.maximum(x - self._left, 0), GUIDE_CELLS * self._cell) * (1 / self._cell)
        panel = self._guide.take(cell.astype(np.intp), mode="clip")  # "clip" skips the check of the bounds
        (unsure,) = (panel < 0).nonzero()
        panel[unsure] = starts.searchsorted(x[unsure], side="right") - 1
        x -= starts.take(panel, mode="clip")
        x *= per_length.take(panel, mode="clip")
        np.minimum(x, 1, out=x)
        value = coefficients[-1].take(panel, mode="clip")
        for coefficient in coefficients[-2::-1]:
            value *= x
            value += coefficient.take(panel, mode="clip")
        return value

    @cached_property
    def _lists(self) -> tuple[list[float], list[list[float]]]:
        return self._table[0].tolist(), self._table.T.tolist()

    def at(self, x: float) -> float:
        starts, panels = self._lists
        if x <= starts[0]:
            return panels[0][2]
        start, per_length, c0, c1, c2, c3, c4, c5, c6 = panels[bisect_right(starts, x) - 1]
        t = min((x - start) * per_length, 1.0)
        return c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * (c5 + t * c6)))))
