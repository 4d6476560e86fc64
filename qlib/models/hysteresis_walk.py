"""The random walk that a queue length follows while its service rate stays the same."""

import math

import numpy as np

from qlib.validation import Array


class Walk:
    """A walk that steps up at rate `up` and down at rate `down`.

    The textbook formulas hold powers of down / up, which overflow, and differences of them, which cancel.
    These use only sums of powers of the smaller rate over the larger.
    """

    def __init__(self, up: float, down: float) -> None:
        small, self._large = sorted((up, down))
        self._rises = up >= down
        if small > self._large / 2:
            self.log_ratio = math.log1p((small - self._large) / self._large)
        else:
            self.log_ratio = math.log(small / self._large) if small / self._large else -1e4

    def _power(self, exponent: Array | int) -> Array:
        return np.exp(self.log_ratio * exponent)

    def _sum(self, terms: Array | int) -> Array:
        """1 + ratio + ratio**2 + ..., to so many terms."""
        if self.log_ratio == 0:
            return np.asarray(terms, dtype=float)
        return np.expm1(self.log_ratio * terms) / math.expm1(self.log_ratio)

    def reach(self, start: int, top: int) -> float:
        """The chance of reaching `top` before 0."""
        return float(self._sum(start) / self._sum(top) * self._power(0 if self._rises else top - start))

    def exit_time(self, start: int, top: int) -> float:
        """The mean time to reach 0 or `top`, added up level by level."""
        start, level = start if self._rises else top - start, np.arange(1.0, top)
        visits = self._sum(np.minimum(level, start)) * self._sum(top - np.maximum(level, start))
        return float(visits @ self._power(np.maximum(start - level, 0)) / self._sum(top) / self._large)

    def occupation(self, top: int, restart: int) -> tuple[Array, float]:
        """Time at each level from 0 to `top`, for a walk that waits at 0 and is put back from `top`.

        Also how often it is put back, over `up`. The two share an arbitrary factor.
        """
        level = np.arange(top + 1.0)
        shape = self._power(np.maximum(restart - level, 0) if self._rises else level)
        return shape * self._sum(top - np.maximum(level, restart)), self._scale(top)

    def climbs(self, top: int, restarts: Array) -> tuple[Array, Array, float]:
        """The time at 0 and the time above 0 of `occupation`, for many restarts, and the same rate."""
        level = np.arange(restarts.min(), top)
        if self._rises:
            at_zero, above = self._power(level), self._sum(level)
        else:
            at_zero = self._power(top - 1 - level)
            above = self._power(top - level) * self._sum(level)
        # Each term is the share of the climb from one level to the next.
        totals = np.cumsum(np.stack([at_zero, above])[:, ::-1], axis=1)[:, (top - 1 - restarts).astype(int)]
        return totals[0], totals[1], self._scale(top)

    def _scale(self, top: int) -> float:
        return float(self._power(0 if self._rises else top - 1))
