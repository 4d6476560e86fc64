"""Running totals of a simulation, in fixed memory, and the laws that they give."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib.errors import warn_accuracy
from qlib.laws.rates import evaluate
from qlib.laws.results import CountLaw, MixedLaw, ResultLaw
from qlib.simulation.estimates import Estimate, ratio_estimate
from qlib.validation import Array

GROUPS = 32  # lanes are pooled into this many independent histograms

# The leading bits of a float number the bins of a logarithmic scale: 256 to a doubling, in any unit.
_DROPPED_BITS = 44
_BINS_BELOW, _BINS_ABOVE = 40 * 256, 24 * 256


class Observed(NamedTuple):
    """What the steps of a block saw: `values`, each with a weight (a duration, or 1 for a customer).

    Where a value is one draw from a step along which it changes, `means` may give the step's exact average.
    """

    values: NDArray[Any]
    weights: Any
    means: Array | None = None


class Tally:
    """Weighted sums of one quantity for each lane, and its histogram for each group of lanes."""

    def __init__(self, lanes: int, dtype: np.dtype[Any]) -> None:
        self.kind = dtype.kind
        self.weight, self.total = np.zeros(lanes), np.zeros(lanes)
        self.centre: float | None = None
        self.deviations = np.zeros(
            2
        )  # first and second moments about a centre, which saves the variance's digits
        self.largest = 0.0
        self.first_bin: int | None = None
        self.histogram = np.zeros((2 + _BINS_BELOW + _BINS_ABOVE if self.kind == "f" else 0, GROUPS))

    def add(self, lanes: NDArray[np.intp], seen: Observed, counted: NDArray[np.bool_] | None) -> None:
        values = seen.values
        if counted is None and self.kind == "i" and np.ndim(seen.weights) == 0 and seen.means is None:
            # The commonest case, without an array of equal weights.
            self.weight[lanes] += seen.weights * len(values)
            self.total[lanes] += seen.weights * values.sum(axis=0)
            self._deposit(self._count_bins(values), lanes, float(seen.weights))
            return
        weights = np.broadcast_to(np.asarray(seen.weights, float), values.shape)
        if counted is not None:
            weights = weights * counted
        self.weight[lanes] += weights.sum(axis=0)
        self.total[lanes] += np.einsum("ij,ij->j", weights, values if seen.means is None else seen.means)
        if self.kind == "b":
            return
        if self.kind == "f":
            self._add_deviations(values, weights)
        bins = self._log_bins(values, weights) if self.kind == "f" else self._count_bins(values)
        self._deposit(bins, lanes, weights.ravel())

    def _deposit(self, bins: NDArray[np.int64], lanes: NDArray[np.intp], weights: Array | float) -> None:
        bins *= GROUPS
        bins += lanes % GROUPS
        np.add.at(self.histogram.reshape(-1), bins.ravel(), weights)

    def _add_deviations(self, values: Array, weights: Array) -> None:
        if self.centre is None:
            self.centre = float(np.median(values))
        offsets = values - self.centre
        weighted = weights * offsets
        self.deviations += weighted.sum(), np.einsum("ij,ij->", weighted, offsets)

    def _count_bins(self, values: NDArray[Any]) -> NDArray[np.int64]:
        missing = int(values.max()) + 1 - len(self.histogram)
        if missing > 0:
            self.histogram = np.pad(self.histogram, ((0, missing + len(self.histogram) // 2), (0, 0)))
        return values.astype(np.int64)

    def _log_bins(self, values: Array, weights: Array) -> NDArray[np.int64]:
        """Bin 0 is the atom; each other bin includes its upper edge."""
        self.largest = max(self.largest, float((values * (weights > 0)).max()))
        bins = (np.ascontiguousarray(values, float).view(np.int64) - 1) >> _DROPPED_BITS
        positive = values > 0
        if self.first_bin is None and self.largest > 0:
            typical = np.quantile(bins[positive & (weights > 0)], 0.9)
            self.first_bin = max(int(typical) - _BINS_BELOW, 0)
        return np.clip(bins - (self.first_bin or 0), 1, len(self.histogram) - 1) * positive

    def mean(self) -> Estimate:
        return ratio_estimate(self.total, self.weight, probability=self.kind == "b")


class _SimulatedLaw(ResultLaw):
    """A histogram. On a scalar, `cdf`, `sf` and `pmf` give an `Estimate`, which has an interval."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._mean = tally.mean()
        self._groups = tally.histogram.sum(axis=0)
        self._mass = tally.histogram.sum(axis=1) / self._groups.sum()
        self._mass = self._mass[: np.flatnonzero(self._mass)[-1] + 1]
        self._before = np.append(0.0, np.cumsum(self._mass))
        self._after = np.append(np.cumsum(self._mass[::-1])[::-1], 0.0)

    def _position(self, x: Array) -> Array:
        """How many bins lie at or below x, the last perhaps in part."""
        return np.clip(np.floor(x) + 1, 0, self._mass.size)

    def _cdf(self, x: Array) -> Array:
        return np.interp(self._position(x), np.arange(self._before.size), self._before)

    def _sf(self, x: Array) -> Array:
        return np.interp(self._position(x), np.arange(self._after.size), self._after)

    def _share(self, x: ArrayLike) -> Array:
        """The part of each bin that lies at or below x."""
        return np.clip(self._position(self._points(x)) - np.arange(self._mass.size), 0, 1)

    def _estimate(self, share: Array) -> Estimate:
        return ratio_estimate(share @ self._tally.histogram[: share.size], self._groups, probability=True)

    def cdf(self, x: ArrayLike) -> Any:
        return super().cdf(x) if np.ndim(x) else self._estimate(self._share(x))

    def sf(self, x: ArrayLike) -> Any:
        return super().sf(x) if np.ndim(x) else self._estimate(1 - self._share(x))

    def mean(self) -> Estimate:
        return self._mean

    def mean_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval ``(low, high)`` for the mean."""
        return self._mean.interval(confidence)


class SimulatedCountLaw(_SimulatedLaw, CountLaw):
    """The simulated law of a number of customers."""

    def _largest(self) -> float:
        return self._mass.size - 1.0

    def _pmf(self, n: Array) -> Array:
        return np.append(self._mass, 0.0)[np.minimum(n, self._mass.size).astype(int)]

    def pmf(self, n: ArrayLike) -> Any:
        exact = super().pmf(n)
        return exact if np.ndim(n) else self._estimate(1.0 * (np.arange(self._mass.size) == n))

    def var(self) -> float:
        return float(self._mass @ (np.arange(self._mass.size) - self._mean) ** 2)


class SimulatedMixedLaw(_SimulatedLaw, MixedLaw):
    """The simulated law of a workload or a wait. The moments are exact; the rest is binned to 0.4% of x."""

    def __init__(self, tally: Tally) -> None:
        super().__init__(tally)
        upper_bits = (np.arange(self._mass.size) + (tally.first_bin or 0) + 1) << _DROPPED_BITS
        self._edges = upper_bits.view(float)
        self._edges[[0, -1]] = 0.0, tally.largest

    def _largest(self) -> float:
        return self._tally.largest

    def _position(self, x: Array) -> Array:
        for end in {1, len(self._tally.histogram) - 1}:
            crowded = end < self._mass.size and self._mass[end] > 1e-6
            if crowded and ((x > self._edges[end - 1]) & (x < self._edges[end])).any():
                warn_accuracy(
                    f"the simulation kept no detail from {self._edges[end - 1]:g} to {self._edges[end]:g}"
                )
        return np.interp(x, self._edges, np.arange(1, self._mass.size + 1), left=0)

    def _quantiles(self, q: Array) -> Array:
        bins = np.clip(np.searchsorted(self._before, q) - 1, 1, self._mass.size - 1)
        part = np.minimum((q - self._before[bins]) / self._mass[bins], 1)
        return self._edges[bins - 1] + part * (self._edges[bins] - self._edges[bins - 1])

    def _pdf(self, x: Array) -> Array:
        # One bin holds too few draws to show a density, so average over a window.
        if self._mass.size == 1:
            return np.zeros_like(x)
        quartiles = self._quantiles(self._mass[0] + self._after[1] * np.array([0.25, 0.75]))
        half = np.diff(quartiles) / 40
        low = np.maximum(x - half, 0)
        return (self._cdf(x + half) - self._cdf(low)) / np.maximum(x + half - low, half)

    def expect(self, function: Any) -> Estimate:
        """E function(X), from the midpoints of the bins."""
        seen = np.flatnonzero(self._mass)
        midpoints = np.append(0.0, (self._edges[:-1] + self._edges[1:]) / 2)[seen]
        return ratio_estimate(
            evaluate("function", function, midpoints) @ self._tally.histogram[seen], self._groups
        )

    def var(self) -> float:
        first, second = self._tally.deviations / self._groups.sum()
        return float(max(second - first**2, 0.0))


class Tallies:
    """Everything that a run observed, by name."""

    def __init__(self, tallies: dict[str, Tally], arrivals: NDArray[np.int64]) -> None:
        self._tallies, self._arrivals = tallies, arrivals
        self.customers = int(arrivals.sum())

    def law(self, name: str) -> Any:
        """The weighted law of an integer or a float quantity."""
        tally = self._tallies[name]
        return SimulatedMixedLaw(tally) if tally.kind == "f" else SimulatedCountLaw(tally)

    def histogram(self, name: str) -> Array:
        """The weight of each value (rows) of an integer quantity, in each group of lanes (columns)."""
        return self._tallies[name].histogram

    def mean(self, name: str) -> Estimate:
        """The weighted mean of a quantity; for a true-or-false one, its share."""
        return self._tallies[name].mean()

    def ratio(self, name: str, per: str) -> Estimate:
        """The weighted total of one quantity, over that of another."""
        return ratio_estimate(self._tallies[name].total, self._tallies[per].total)

    def rate(self, name: str, clock: str) -> Estimate:
        """The weighted total of one quantity, over the total weight of `clock`."""
        return ratio_estimate(self._tallies[name].total, self._tallies[clock].weight)

    def arrival_rate(self, clock: str) -> Estimate:
        """The number of customers, over the total weight of `clock`."""
        return ratio_estimate(self._arrivals.astype(float), self._tallies[clock].weight)
