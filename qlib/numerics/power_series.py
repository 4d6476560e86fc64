"""Power series with nonnegative coefficients that may vanish for long, overflow, or outgrow the powers."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from qlib.validation import Array

MAX_TERMS = 2**20
HORIZON = 2**24


class PowerSeries:
    r"""The sum :math:`\sum_{n \ge 1} c(n) e^{-n\,\mathrm{decay}}`, for many values of the decay.

    Small terms do not prove convergence, so the coefficients are first probed as far as `HORIZON`, or until
    they overflow. There :math:`\log c(n)` is fitted by :math:`a + bn + k \log n`. The growth :math:`b`
    decides convergence, and the fit stands in for coefficients too large to compute. Terms past
    `MAX_TERMS` are replaced by an integral.

    Parameters
    ----------
    coefficients : callable
        Maps an array of whole numbers to their coefficients, with NaN for one that overflowed.

    Examples
    --------
    >>> series = PowerSeries(lambda n: n)
    >>> value, error = series(math.log(2))
    >>> round(value, 12)
    2.0
    """

    def __init__(self, coefficients: Callable[[Array], Array]):
        self._coefficients = coefficients
        self._table = np.empty(0)
        self._last = HORIZON  # the last coefficient known to be computable
        probes = np.unique(np.round(np.geomspace(1, HORIZON, 49)))
        for n in probes.astype(int).tolist():
            if not self._log_at(n) < math.inf:
                self._last = bisect_left(range(1, n), True, key=lambda m: not self._log_at(m) < math.inf)
                break
        self._fits, self._accelerates = self._fit_growth()
        self._probes = probes
        self._probed = self._logs(probes, self._fits[0])

    def is_current(self) -> bool:
        """Whether the coefficients are still those that were probed."""
        same = np.array_equal(self._logs(self._probes, self._fits[0]), self._probed, equal_nan=True)
        return same and (self._last == HORIZON or not self._log_at(self._last + 1) < math.inf)

    def _computed(self, n: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._coefficients(n))

    def _log_at(self, n: int) -> float:
        return float(self._computed(np.array([float(n)]))[0])

    def _fit_growth(self) -> tuple[Array, bool]:
        """Two fits (a, b, k) on overlapping stretches, and whether growth is faster than exponential."""
        last, overflowed = self._last, self._last < HORIZON
        infinite = np.array([[math.inf, math.inf, 0.0]] * 2), False
        top = self._log_at(last) if last else math.inf
        if last == 0 or (overflowed and top < 200 and self._log_at(last + 1) == math.inf):
            return infinite  # a leap to infinity, which the user meant
        first = 1
        if self._log_at(1) < top - 500:
            first += bisect_left(range(1, last), True, key=lambda m: self._log_at(m) >= top - 500)
        if last - first < 4:
            return infinite
        n = last - (last - first) // 4 * np.arange(4.0)
        if overflowed:  # gaps and ripples must not hide the growth: fit the largest coefficient nearby
            near = n[:, None] - np.arange(min(64, n[0] - n[1]))
            near_logs = self._computed(near.ravel()).reshape(near.shape)
            peaks = near_logs >= near_logs.max(axis=1, keepdims=True) - 1e-9
            n = near[np.arange(4), peaks.argmax(axis=1)]
        logs = self._computed(n)
        if not np.isfinite(logs).all():
            return np.array([[top, 0.0, 0.0], [logs.max(), 0.0, 0.0]]), False
        basis = np.column_stack([np.ones(4), n - last, np.log(n / last)])
        fits = np.array([np.linalg.solve(basis[i : i + 3], logs[i : i + 3] - logs[0]) for i in (0, 1)])
        fits[:, 0] += logs[0]
        if overflowed:  # and the second fit lies as far below the first as the last coefficients stray
            stray = near_logs[0] - self._fitted(near[0], fits[0])
            fits[1, 0] -= np.abs(stray).max()
        elif abs(fits[0, 1] - fits[1, 1]) > 1e-3 * fits[0, 1]:
            fits[:, 1] = 0.0
        rises = -np.diff(logs)
        return fits, bool(overflowed and rises[2] > 0 and (rises[:2] > 1.02 * rises[1:]).all())

    def _logs(self, n: Array, fit: Array) -> Array:
        logs = np.full(len(n), math.nan)
        wanted = n <= (self._last if self._last < HORIZON else math.inf)
        logs[wanted] = self._computed(n[wanted])
        lost = ~(logs < math.inf) & (n > self._last)
        logs[lost] = self._fitted(n[lost], fit)
        return logs

    def _fitted(self, n: Array, fit: Array) -> Array:
        return fit[0] + fit[1] * (n - self._last) + fit[2] * np.log(n / max(self._last, 1))

    def __call__(self, decay: float) -> tuple[float, float]:
        """The sum, which is inf if it diverges, and an estimate of its relative error."""
        (_, growth, power), (_, other_growth, _) = self._fits.tolist()
        net = decay - growth
        if net <= 1e-13 * decay:
            doubtful = decay > other_growth * (1 + 1e-11) or (net > -1e-11 * decay and power < -1.001)
            return math.inf, math.inf if doubtful else 0.0
        if self._accelerates:
            return math.inf, math.inf
        # Bound the terms between two probes, and sum past the last stretch that could matter.
        probes, levels = self._probes, self._probed - growth * self._probes
        bounds = np.maximum(levels[:-1], levels[1:]) - net * probes[:-1] + np.log(probes[1:])
        matters = bounds > max((levels - net * probes).max() - 40, -745)
        terms = max(probes[1:][matters].max(initial=256), 45 / min(net, decay))
        total = self._sum(decay, net, terms, self._fits[0], 24)
        while 2 * terms < min(self._last, MAX_TERMS) and self._ends_high(decay, math.ceil(terms), total):
            terms *= 2
            total = self._sum(decay, net, terms, self._fits[0], 24)
            if total == math.inf:
                return math.inf, math.inf
        if terms <= min(self._last, MAX_TERMS) or not 0 < total < math.inf:
            return total, 0.0
        return total, abs(self._sum(decay, net, terms, self._fits[1], 17) / total - 1)

    def _ends_high(self, decay: float, count: int, total: float) -> bool:
        """Whether the later half of the terms still matters, as it can if the probes fell into gaps."""
        n = np.arange(count // 2, count)
        return 0 < total < math.inf and (self._table[n] - decay * (n + 1)).max() > math.log(total) - 14

    def _sum(self, decay: float, net: float, terms: float, fit: Array, order: int) -> float:
        count = math.ceil(min(terms, MAX_TERMS))
        known = min(count, self._last)
        if known > len(self._table):
            fresh = np.arange(len(self._table) + 1, min(2 * known, self._last, MAX_TERMS) + 1, dtype=float)
            self._table = np.append(self._table, self._computed(fresh))
        n = np.arange(1.0, count + 1)
        logs = np.append(self._table[:known], self._logs(n[known:], fit)) if known < count else self._table
        with np.errstate(over="ignore"):
            total = np.exp(logs[:count] - decay * n).sum()
            if terms > MAX_TERMS:
                end = 2 * terms + 3 * abs(fit[2]) / net
                edges = np.geomspace(MAX_TERMS + 0.5, end, 2 + int(2 * math.log2(end / MAX_TERMS)))
                nodes, weights = np.polynomial.legendre.leggauss(order)
                half = np.diff(edges)[:, None] / 2
                x = (edges[:-1, None] + half * (1 + nodes)).ravel()
                # The coefficients exist at whole numbers only: interpolate between the two nearest.
                below, above = (np.exp(self._logs(np.floor(x) + i, fit) - decay * x) for i in (0, 1))
                total += (half * weights).ravel() @ (below * (1 - x % 1) + above * (x % 1))
        return float(total) if total < math.inf else math.inf
