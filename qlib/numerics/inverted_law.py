"""A law that is known through its transform, and that warns of each value whose error spoils its digits."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from qlib.errors import warn_accuracy
from qlib.laws.rates import evaluate
from qlib.laws.results import MixedLaw
from qlib.numerics.inversion import ROUNDING, Estimate, by_group
from qlib.validation import Array

_UNDERFLOW = 1e-290
_CURVE_POINTS = 20


def is_curve(x: Array) -> bool:
    """Whether x is an even grid, as for a plot, where an error is seen beside the largest value."""
    return x.size >= _CURVE_POINTS and bool(np.ptp(np.diff(x)) < 1e-6 * abs(x[1] - x[0]))


def spoilt(estimate: Estimate, tolerance: float = 1e-8) -> np.ndarray:
    """Where the relative error passes the tolerance."""
    return ~(estimate.errors <= tolerance * estimate.values + _UNDERFLOW)


def improve(estimate: Estimate, chosen: np.ndarray, other: Estimate) -> None:
    """Take `other`, which has the chosen entries only, wherever its error is the smaller."""
    better = other.errors < np.nan_to_num(estimate.errors[chosen], nan=np.inf)
    for old, new in zip(estimate, other, strict=True):
        old[np.flatnonzero(chosen)[better]] = new[better]


def warn_if_spoilt(what: str, x: Array, estimate: Estimate, tolerance: float = 1e-8) -> None:
    """Warn of the first value that has lost its digits."""
    values, errors = estimate
    sizes = np.full(x.size, values.max()) if is_curve(x) else values
    for i in np.flatnonzero(spoilt(Estimate(sizes, errors), tolerance))[:1]:
        warn_accuracy(
            f"the {what} at {x[i]:g} may be off by {errors[i]:.0e}, and came out as {values[i]:.3g}"
        )


class InvertedLaw(MixedLaw):
    """A subclass inverts the "cdf", "sf" or "pdf", and has a costlier way for the values that are small."""

    _atom: float
    _mass: float  # P(X > 0)
    _tolerance = 1e-8
    _warns = _refines = True

    @abstractmethod
    def _invert(self, x: Array, kind: str) -> Estimate: ...

    @abstractmethod
    def _invert_small(self, x: Array, kind: str, curve: bool) -> Estimate: ...

    def _cdf_from_nearer_end(self, late: bool, x: Array) -> Estimate:
        if not late:
            return self._invert(x, "cdf")
        beyond, errors = self._invert(x, "sf")
        return Estimate(self._atom + (self._mass - beyond), errors + ROUNDING)

    def _estimate(self, x: Array, kind: str) -> Estimate:
        late = x > self._scale()
        estimate = by_group(late, x, self._cdf_from_nearer_end) if kind == "cdf" else self._invert(x, kind)
        values, errors = estimate
        unit = 1 if kind == "cdf" else self._mass / (1 if kind == "sf" else np.maximum(x, self._scale()))
        small = spoilt(estimate) & ~(values - errors > 1e-2 * unit) & (x > 0)
        if self._refines and small.any():
            improve(estimate, small, self._invert_small(x[small], kind, is_curve(x)))
        values[~(values > errors)] = 0.0
        return estimate

    def _values(self, x: Array, kind: str) -> Array:
        estimate = self._estimate(x, kind)
        if self._warns:
            warn_if_spoilt(kind, x, estimate, self._tolerance)
        return estimate.values

    def _cdf(self, x: Array) -> Array:
        return self._values(x, "cdf")

    def _sf(self, x: Array) -> Array:
        return self._values(x, "sf")

    def _pdf(self, x: Array) -> Array:
        return self._values(x, "pdf")

    def _quiet(self, refines: bool) -> Self:
        """The same law, for a search or an integral: only the error of its outcome deserves a warning."""
        twin = copy.copy(self)
        twin._warns, twin._refines = False, refines
        return twin

    def _quantiles(self, q: Array) -> Array:
        x, errors = estimate = Estimate(np.zeros(q.size), np.full(q.size, np.inf))
        for law in self._quiet(False), self._quiet(True):
            if (poor := spoilt(estimate, self._tolerance)).any():
                x[poor] = MixedLaw._quantiles(law, q[poor])
                for kind, side in ("cdf", poor & (q <= 0.999)), ("sf", poor & (q > 0.999)):
                    if side.any():
                        density = law._estimate(x[side], "pdf").values + _UNDERFLOW
                        errors[side] = law._estimate(x[side], kind).errors / density
        for i in np.flatnonzero(spoilt(estimate, self._tolerance))[:1]:
            warn_accuracy(f"the quantile {x[i]:.3g} for q = {q[i]} may be off by {errors[i]:.0e}")
        return x

    def expect(self, function: Callable[[Any], Any]) -> float:
        """E function(X), the atom included."""
        for law in self._quiet(False), self._quiet(True):
            end = law._bracket(np.array([1 - 2e-16]), self._scale())[0]
            x = np.geomspace(1e-3 * self._scale(), 2 * end, 200)
            weights = abs(evaluate("function", function, x)) * x * np.log(x[1] / x[0])
            size, error = np.array(law._estimate(x, "pdf")) @ weights
            if error <= self._tolerance * size:
                break
        total = MixedLaw.expect(law, function)
        if not error <= self._tolerance * max(size, abs(total)):
            warn_accuracy("the expectation depends on a part of the law that is too thin to compute")
        return total
