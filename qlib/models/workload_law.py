"""The law that the workload solver returns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qlib.errors import warn_accuracy
from qlib.laws.rates import evaluate
from qlib.laws.results import MixedLaw
from qlib.numerics.piecewise import Piecewise, nodes, tabulate
from qlib.validation import Array


class PowerEnd(NamedTuple):
    """Beyond the end of a table, the mass past x is ``mass * (x / end)**power``; `doubt` is in the power."""

    mass: float = 0.0
    power: float = 1.0
    doubt: float = 0.0

    def expect(self, values: Array) -> tuple[float, float]:
        """The integral of a function over this end, and its error.

        `values` are the mass times the function, at the end and at three points an octave apart inside it.
        The function is continued as a constant plus a power, of which the logarithm is a limit.
        """
        steps = -np.diff(values)
        if not (np.sign(steps) == np.sign(steps[0])).all() or abs(steps).min() <= 1e-9 * abs(values[0]):
            return values[0], abs(steps).max()
        power, other = -np.diff(np.log2(abs(steps)))
        if abs(power - other) > 0.01:
            return values[0], abs(steps).max()
        margin = abs(self.power) - power
        if margin < max(1e-7, self.doubt) * abs(self.power):
            return math.copysign(math.inf, steps[0]), 0.0
        rise = steps[0] / (math.log(2) * special.exprel(-power * math.log(2)) * margin)
        return values[0] + rise, abs(rise) * (self.doubt + abs(power - other)) / margin


class WorkloadLaw(MixedLaw):
    """An atom at 0, a tabulated density, and a power law beyond each end of the table.

    The parts are scaled to a total of 1. `top` is the upper end of the support.
    """

    def __init__(self, atom: float, density: Piecewise, head: PowerEnd, tail: PowerEnd, top: float) -> None:
        self.total = float(atom + head.mass + density.integrals.sum() + tail.mass)
        self._atom, self._top = atom / self.total, top
        self._density = Piecewise(density.edges, density.values / self.total)
        self._head, self._tail = (end._replace(mass=end.mass / self.total) for end in (head, tail))
        self._low, self._high = density.edges[[0, -1]]

    def _beyond(self, x: Array, less: int = 0) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", over="ignore"):
            near, far = np.minimum(x / self._low, 1), np.maximum(x / self._high, 1)
            head, tail = (
                end.mass * part ** (end.power - less) if end.mass else np.zeros(x.shape)
                for end, part in [(self._head, near), (self._tail, far)]
            )
        return head, tail

    def _checked(self, x: Array, values: Array, tail: Array) -> Array:
        """The `values`, with a warning if they rest on a doubtful power of the `tail`, continued too far."""
        if self._tail.doubt:
            error = tail * self._tail.doubt * (np.log(np.maximum(x, self._high)) - math.log(self._high))
            if (error > 1e-6 * values)[tail > 1e-30].any():
                warn_accuracy(f"the tail beyond workload {self._high:.0e} is a power that has not settled")
        return values

    def _cdf(self, x: Array) -> Array:
        head, tail = self._beyond(x)
        below = self._atom + head + self._density.below(x) + (self._tail.mass - tail)
        return self._checked(x, np.where(x < self._top, below, 1), tail)

    def _sf(self, x: Array) -> Array:
        head, tail = self._beyond(x)
        return self._checked(x, (self._head.mass - head) + self._density.above(x) + tail, tail)

    def _pdf(self, x: Array) -> Array:
        head, tail = self._beyond(x, less=1)
        head, tail = head * self._head.power / self._low, -tail * self._tail.power / self._high
        density = np.where(x < self._low, head, np.where(x > self._high, tail, self._density(x)))
        return self._checked(x, density, tail)

    def _largest(self) -> float:
        return self._top

    def _scale(self) -> float:
        masses = np.cumsum(self._density.integrals)
        return float(self._density.edges[1 + np.argmax(masses >= masses[-1] / 2)])

    def expect(self, function: Callable[[Any], Any], breakpoints: ArrayLike = ()) -> float:
        """E function(X), the atom included. `breakpoints` is a hint at where the function jumps."""

        def weighted(x: Array, density: Array) -> Array:
            values = np.zeros(x.shape)
            values[density > 0] = evaluate("function", function, x[density > 0]) * density[density > 0]
            if np.isnan(values).any():
                raise ValueError(f"function must give a number, got nan at {x[np.isnan(values)][0]:g}")
            return values

        total = float(weighted(np.zeros(1), np.full(1, self._atom))[0])
        edges = np.union1d(self._density.edges, np.clip(breakpoints, self._low, self._high))
        x = nodes(edges[:-1], edges[1:])
        first = weighted(x, self._density(x))
        if np.isinf(first).any():
            warn_accuracy("the function is infinite, or overflows, at workloads that the law reaches")
            return float(first[np.isinf(first)][0])
        size = abs(total) + Piecewise(edges, np.abs(first)).integrals.sum()
        table, error = tabulate(lambda x: weighted(x, self._density(x)), edges, floor=1e-14 * size)
        total += table.integrals.sum()
        # Where the law was cut off, the function must not make up for how small the density is.
        if not self._tail.mass and self._high < self._top:
            error += abs(table.values[-1, -1]) * table.widths[-1]
        if not self._head.mass and not self._atom:
            error += abs(table.integrals[self._density(table.edges[1:] - table.widths / 2).nonzero()[0][0]])
        for end, edge, inward in [(self._head, self._low, 2.0), (self._tail, self._high, 0.5)]:
            if end.mass:
                rest, doubt = end.expect(weighted(edge * inward ** np.arange(4), np.full(4, end.mass)))
                if math.isinf(rest):
                    return rest
                total, size, error = total + rest, size + abs(rest), error + doubt / 100
        if error > 1e-8 * size + 1e-200:
            warn_accuracy(f"this expectation may have a relative error of {error / size:.0e} or more")
        return float(total)
