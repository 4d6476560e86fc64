"""Functions held as one polynomial on each of a row of panels."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike, NDArray

from qlib.validation import Array

Function = Callable[[Array], Array]

# Gauss-Lobatto nodes on [0, 1]. They include both ends, so no jump can hide beside an edge.
ORDER = 20
_LEGENDRE = legendre.Legendre.basis(ORDER - 1)
_INNER = np.sort(_LEGENDRE.deriv().roots().real)
_POINTS = np.concatenate([[-1], _INNER - _LEGENDRE.deriv()(_INNER) / _LEGENDRE.deriv(2)(_INNER), [1]])
NODES = (_POINTS + 1) / 2
WEIGHTS = 1 / (ORDER * (ORDER - 1) * _LEGENDRE(_POINTS) ** 2)

# Node values times these give Chebyshev coefficients: of the polynomial, and of its integral from 0.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, ORDER - 1)).T
TO_INTEGRAL = chebyshev.chebint(TO_SERIES, lbnd=-1, scl=0.5, axis=1)
RUNNING_WEIGHTS = chebyshev.chebvander(_POINTS, ORDER) @ TO_INTEGRAL.T
DERIVATIVE = chebyshev.chebvander(_POINTS, ORDER - 2) @ chebyshev.chebder(TO_SERIES.T, scl=2)
_BARYCENTRIC = 1 / _LEGENDRE(_POINTS)
_ZOOM = np.linspace(0, 1, 65)
_LAST_TERMS = TO_SERIES[:, -2:].copy()


def nodes(left: ArrayLike, right: ArrayLike) -> Array:
    """The nodes of panels, with the ends moved just inside, to the proper side of any jump."""
    low, high = np.asarray(left)[..., None], np.asarray(right)[..., None]
    room = (high - low) / 4
    inside = low + np.minimum(2e-15 * np.abs(low), room), high - np.minimum(2e-15 * np.abs(high), room)
    points = (high - low) * NODES
    points += low
    return np.minimum(np.maximum(points, inside[0], out=points), inside[1], out=points)


def roughness(values: Array) -> Array:
    """The last Chebyshev coefficients of each row, which measure what the polynomial misses."""
    return np.abs(values @ _LAST_TERMS).max(axis=-1)


def interpolation(points: Array) -> Array:
    """For each point of [0, 1], the row that takes node values to the polynomial's value there."""
    rows = points[..., None] - NODES
    rows += 1e-30  # a point may be a node
    np.divide(_BARYCENTRIC, rows, out=rows)
    rows /= (rows @ np.ones(ORDER))[..., None]
    return rows


def halves(split: Array) -> tuple[Array, Array]:
    """Two matrices for a panel that is cut in two at the share `split` of its width.

    The first, times the whole's node values, gives those of the parts. The parts' values, times the second,
    give those of the polynomial on the whole that has the same moments.
    """
    first = split[..., None]
    points = np.concatenate([first * NODES, first + (1 - first) * NODES], axis=-1)
    masses = np.concatenate([first * WEIGHTS, (1 - first) * WEIGHTS], axis=-1)
    to_parts = interpolation(points)
    return to_parts, masses[..., None] * to_parts / WEIGHTS


class Piecewise:
    """A function given by its `values` at the nodes of the panels between `edges`."""

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges, self.values, self.widths = edges, values, np.diff(edges)
        self.integrals = values @ WEIGHTS * self.widths

    @cached_property
    def _series(self) -> Array:
        return TO_SERIES.T @ self.values.T

    @cached_property
    def _running(self) -> tuple[Array, Array]:
        return TO_INTEGRAL.T @ self.values.T * self.widths, np.append(0, np.cumsum(self.integrals))

    @cached_property
    def mirrored(self) -> "Piecewise":
        """The function of -x."""
        return Piecewise(-self.edges[::-1], self.values[::-1, ::-1])

    def _evaluate(self, series: Array, x: Array) -> tuple[Array, NDArray[np.intp]]:
        x = np.minimum(np.maximum(x, self.edges[0]), self.edges[-1])
        panel = self.edges[1:-1].searchsorted(x, side="right")
        twice = 4 * (x - self.edges[panel]) / self.widths[panel] - 2
        current, previous = series[-1][panel], 0.0
        for row in series[-2:0:-1]:  # Clenshaw's recurrence, without a copy of the series for each point
            step = row.take(panel)
            step += twice * current
            step -= previous
            current, previous = step, current
        return series[0][panel] + twice / 2 * current - previous, panel

    def __call__(self, x: Array) -> Array:
        return self._evaluate(self._series, x)[0]

    def below(self, x: Array) -> Array:
        """The integral from the first edge to x."""
        series, before = self._running
        part, panel = self._evaluate(series, x)
        return np.where(x > self.edges[0], before[panel] + part, 0.0)

    def above(self, x: Array) -> Array:
        """The integral from x to the last edge, summed from that end so that a small one keeps its digits."""
        return self.mirrored.below(-x)


def tabulate(function: Function, edges: Array, floor: float = 0.0) -> tuple[Piecewise, float]:
    """Split panels until `function` is resolved, or its integral is right to within `floor` on each.

    Returns the table, and an estimate of the error in its integral.
    """
    left, right = edges[:-1], edges[1:]
    lefts, rows, error, count = [], [], 0.0, 0
    while left.size:
        values, width = function(nodes(left, right)), right - left
        missed = roughness(values) * width
        split = missed > 1e-13 * np.abs(values).max(axis=1) * right + floor + 1e-300 * (1 + width)
        count += split.sum()
        split &= count < 20_000
        lefts.append(left[~split])
        rows.append(values[~split])
        error += missed[~split].sum()
        middle = np.where(left == 0, right / 2.5, left + width / 2)[split]
        left, right = np.append(left[split], middle), np.append(middle, right[split])
    starts = np.concatenate(lefts)
    order = np.argsort(starts)
    return Piecewise(np.append(starts[order], edges[-1]), np.concatenate(rows)[order]), error


def graded(low: float, high: float, breaks: ArrayLike = ()) -> Array:
    """Edges from `low` to `high` that grow by a factor of at most 2.5, with the `breaks` among them."""
    count = 2 + int((np.log(high) - np.log(low)) / np.log(2.5))
    return np.union1d(np.geomspace(low, high, count), np.clip(breaks, low, high))


def find_break(function: Function, left: float, right: float) -> float | None:
    """A point inside the interval at which `function` jumps or has a corner, if there is one.

    Under a 16-fold zoom, fourth differences keep their size at a jump and fall 16-fold at a corner, but
    fall 65,536-fold where the function is smooth.
    """
    first, last = nodes(left, right)[[0, -1]]
    x, previous = np.linspace(first, last, _ZOOM.size), 0.0
    size = max(abs(left), abs(right))
    for zoom in range(16):
        values = function(x)
        fourth = np.abs(np.diff(values, 4))
        worst = int(fourth.argmax())
        if not fourth[worst] > previous / 300:  # between a corner's fall and a smooth function's
            return None
        if fourth[worst] < 1e-12 * np.abs(values).max() or x[1] - x[0] < 2e-16 * size:
            point = float(x[np.abs(np.diff(values)).argmax()])
            inside = min(point - left, right - point) > 1e-12 * size
            return point if inside and zoom > 2 else None
        x, previous = np.minimum(x[worst] + (x[worst + 4] - x[worst]) * _ZOOM, last), fourth[worst]
    return None


def local_power(x: Array, values: Array) -> float:
    """The power of x that joins two values; one within rounding of a simple fraction is made exact."""
    power = float(np.log(values[1] / values[0]) / np.log(x[1] / x[0])) if np.all(values > 0) else 0.0
    return round(12 * power) / 12 if abs(12 * power - round(12 * power)) < 1e-10 else power
