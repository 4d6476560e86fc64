"""The face of every law that a model returns: scipy's vocabulary, on scalars and arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import warn_accuracy
from qlib.laws.panels import NODES, WEIGHTS
from qlib.laws.rates import evaluate
from qlib.validation import Array, real_array, require


class ResultLaw(ABC):
    """A law on [0, inf). Subclasses see only flat arrays of finite, nonnegative points."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantiles(self, q: Array) -> Array: ...

    @abstractmethod
    def mean(self) -> float:
        """The mean, or inf."""

    @abstractmethod
    def var(self) -> float:
        """The variance, or inf."""

    def std(self) -> float:
        """The standard deviation, or inf."""
        return math.sqrt(self.var())

    def _largest(self) -> float:
        """The upper end of the support."""
        return math.inf

    def _points(self, x: ArrayLike) -> Array:
        return real_array("x", x, finite=False)

    def _apply(self, function: Callable[[Array], Array], x: Array, below: float, beyond: float) -> Array:
        values = np.where(x < 0, below, beyond)
        inside = (x >= 0) & (x < np.inf)
        if inside.any():
            values[inside] = np.maximum(function(x[inside]), 0)
        return values

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x). ``cdf(0)`` is the chance of exactly 0."""
        return _plain(np.minimum(self._apply(self._cdf, self._points(x), 0.0, 1.0), 1))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), with its digits intact far into the tail."""
        return _plain(np.minimum(self._apply(self._sf, self._points(x), 1.0, 0.0), 1))

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x >= 0 with P(X <= x) >= q."""
        levels = real_array("q", q)
        require("q", levels, (levels >= 0) & (levels <= 1), "between 0 and 1")
        values = np.where(levels == 1, self._largest(), 0.0)
        inside = (levels < 1) & ~self._reached(np.zeros(1), levels.ravel()).reshape(levels.shape)
        if inside.any():
            values[inside] = self._quantiles(levels[inside])
        return _plain(values)

    def _reached(self, x: Array, q: Array) -> Any:
        """Whether P(X <= x) >= q, asked of whichever tail has the digits."""
        x, q = np.broadcast_arrays(x, q)
        reached, upper = np.zeros(q.shape, bool), q > 0.999
        if upper.any():
            reached[upper] = self._sf(x[upper]) <= 1 - q[upper]
        if not upper.all():
            reached[~upper] = self._cdf(x[~upper]) >= q[~upper]
        return reached

    def _bracket(self, q: Array, start: float) -> Array:
        """Points at or above the quantiles, found by doubling."""
        high = np.full(q.shape, start)
        while (short := ~self._reached(high, q) & (high < 1e300)).any():
            high[short] *= 2
        return high

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: mean {self.mean():.6g}, chance of 0 {self.cdf(0):.6g}>"


def _plain(values: Array) -> Any:
    return float(values) if values.ndim == 0 else values


class MixedLaw(ResultLaw):
    """The law of a workload or a waiting time: an atom at 0, which may be empty, and a density."""

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    def pdf(self, x: ArrayLike) -> Any:
        """The density. It integrates to ``1 - cdf(0)``."""
        return _plain(self._apply(self._pdf, self._points(x), 0.0, 0.0))

    @cached_property
    def _expected(self) -> float:
        return self.expect(lambda x: x)

    def mean(self) -> float:
        """The mean, or inf. A law that leaves this to `expect` must give its own `_scale`."""
        return self._expected

    def var(self) -> float:
        """The variance, or inf."""
        mean = self.mean()
        if mean == math.inf:
            return math.inf
        square = self.expect(lambda x: (x - mean) ** 2)
        # In a narrow law far from 0, the last digits of the mean would count as spread.
        return max(square - self.expect(lambda x: x - mean) ** 2, 0.0) if square < 1e-6 * mean**2 else square

    def _scale(self) -> float:
        """A typical positive value, from which to search for quantiles."""
        mean = self.mean()
        return float(mean) if 0 < mean < math.inf else 1.0

    def _quantiles(self, q: Array) -> Array:
        high = self._bracket(q, self._scale())
        low = high / 2
        while (over := self._reached(low, q) & (low > 1e-300)).any():
            high[over], low[over] = low[over], low[over] / 16
        while (high - low > 1e-14 * high).any():
            middle = (low + high) / 2
            reached = self._reached(middle, q)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def expect(self, function: Callable[[Any], Any]) -> float:
        """E function(X), the atom included."""
        atom = self.cdf(0)
        total = atom * float(evaluate("function", function, np.zeros(1))[0]) if atom else 0.0
        if self.sf(0) == 0:
            return total

        def integral(left: Array, right: Array) -> Array:
            nodes = left[:, None] + (right - left)[:, None] * NODES
            density = self.pdf(nodes)
            values = np.where(density > 0, evaluate("function", function, nodes), 0.0)
            return (values * density) @ WEIGHTS * (right - left)

        end = float(self._bracket(np.array([1 - 2e-16]), self._scale())[0])
        edges = np.append(0, end * 2.0 ** np.arange(-60 - math.ceil(math.log2(end / self._scale())), 2))
        left, right = edges[:-1], edges[1:]
        coarse = integral(left, right)
        tolerance = 1e-11 * (np.abs(coarse).sum() + abs(total))
        if abs(coarse[-1]) > 100 * tolerance:
            warn_accuracy("the expectation depends on the far tail of the law, and may be infinite")
        while 0 < left.size < 2_000:
            middle = left + 0.47 * (right - left)  # off centre, so that a jump cannot cancel by symmetry
            lower, upper = integral(left, middle), integral(middle, right)
            split = (np.abs(lower + upper - coarse) > tolerance) & (middle > left)
            total += (lower + upper)[~split].sum()
            left, right = np.append(left[split], middle[split]), np.append(middle[split], right[split])
            coarse = np.append(lower[split], upper[split])
        if left.size:
            warn_accuracy("the function is too rough for its expectation to be found to full accuracy")
        return float(total + coarse.sum())


class CountLaw(ResultLaw):
    """The law of a number of customers."""

    @abstractmethod
    def _pmf(self, n: Array) -> Array: ...

    def _points(self, x: ArrayLike) -> Array:
        return np.asarray(np.floor(real_array("n", x, finite=False)))

    def pmf(self, n: ArrayLike) -> Any:
        """P(X = n)."""
        points = self._points(n)
        return _plain(self._apply(self._pmf, points, 0.0, 0.0) * (points == np.asarray(n)))

    def _quantiles(self, q: Array) -> Array:
        low, high = np.zeros(q.shape), self._bracket(q, 1.0)
        while (high - low > np.maximum(1, 1e-15 * high)).any():
            middle = np.floor((low + high) / 2)
            reached = self._reached(middle, q)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


class GeometricTailLaw(CountLaw):
    """Listed probabilities, followed by a geometric or matrix-geometric tail.

    P(n) is ``head[n]`` below ``len(head)``, and P(len(head) + k) is the sum of ``start @ ratio**k``.
    `complement` is the identity minus `ratio`, for a caller who has it without the subtraction.
    """

    def __init__(
        self, head: ArrayLike, start: ArrayLike, ratio: ArrayLike, complement: ArrayLike | None = None
    ) -> None:
        self._head = np.asarray(head, float)
        self._start = np.atleast_1d(np.asarray(start, float))
        self._ratio = np.atleast_2d(np.asarray(ratio, float))
        gap = np.eye(self._start.size) - self._ratio if complement is None else complement
        self._series = np.linalg.inv(np.atleast_2d(np.asarray(gap, float)))
        self._tail = self._series.sum(axis=1)
        self._tail_mass = float(self._start @ self._tail)
        self._below = np.append(0.0, np.cumsum(self._head))
        self._from = np.cumsum(np.append(self._head, self._tail_mass)[::-1])[::-1]

    def _advance(self, n: Array) -> tuple[Array, Array]:
        """The tail's row vector at each n, and the tail's mass below n, by repeated squaring."""
        steps = np.maximum(n - self._head.size, 0)
        rows, passed = np.tile(self._start, (n.size, 1)), np.zeros(n.size)
        power, partial = self._ratio, np.ones(self._start.size)
        while steps.any():
            odd = steps % 2 == 1
            passed[odd] += rows[odd] @ partial
            rows[odd] = rows[odd] @ power
            steps, power, partial = steps // 2, power @ power, partial + power @ partial
            # Squaring doubles the error of an entry near 1, which the partial sum does not share.
            if power.size == 1 and power[0, 0] > 0.5:
                power = 1 - partial / self._series
        return rows, passed

    def _listed(self, n: Array) -> Any:
        return np.minimum(n, self._head.size).astype(int)

    def _pmf(self, n: Array) -> Array:
        listed = np.append(self._head, 0.0)[self._listed(n)]
        return np.where(n < self._head.size, listed, self._advance(n)[0].sum(axis=1))

    def _cdf(self, x: Array) -> Array:
        return self._below[self._listed(x + 1)] + self._advance(x + 1)[1]

    def _sf(self, x: Array) -> Array:
        return np.where(
            x < self._head.size, self._from[self._listed(x + 1)], self._advance(x + 1)[0] @ self._tail
        )

    def _moments_about(self, centre: float) -> tuple[float, float]:
        offsets, shift = np.arange(self._head.size) - centre, self._head.size - centre
        onward = self._ratio @ self._series
        first = self._start @ onward @ self._tail
        second = first + 2 * self._start @ onward @ onward @ self._tail
        return (
            float(self._head @ offsets + shift * self._tail_mass + first),
            float(self._head @ offsets**2 + shift**2 * self._tail_mass + 2 * shift * first + second),
        )

    def mean(self) -> float:
        return self._moments_about(0.0)[0]

    def var(self) -> float:
        return self._moments_about(self.mean())[1]
