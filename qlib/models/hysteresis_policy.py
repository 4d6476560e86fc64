"""The search for the cheapest fast rate and thresholds of a two-speed queue."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qlib.errors import UnstableQueueError
from qlib.models.costs import Costs
from qlib.models.hysteresis_walk import Walk
from qlib.validation import Array, integer, nonnegative

if TYPE_CHECKING:
    from qlib.models.hysteresis import HysteresisQueue

MAX_PAIRS = 200_000
# The search covers 1 + 2**-30 <= fast_rate / arrival_rate <= 2**40, unless its bounds say otherwise.
_NEAREST, _NEAR, _FURTHEST = 2.0**-30, 2.0**-10, 2.0**40
_ROUNDING = 1e-13


class PolicySearch:
    """Scan the fast rates on a logarithmic grid, then refine each dip that might be the lowest.

    A slow phase, idle time included, lasts S on average and costs c per unit of time. The fast spell that
    follows lasts F and costs K. The average cost is then c + excess / S, where

        excess = (K - c F) / (1 + F / S).

    Only the excess depends on the fast rate. It keeps its digits however rare the switches are, where
    the average cost itself would be flat to the last digit.
    """

    def __init__(self, queue: "HysteresisQueue", costs: Costs, name: str, bounds: Any) -> None:
        self._queue, self._costs, self._name = queue, costs, name
        self._walk = Walk(queue.arrival_rate, queue.slow_rate)
        self._prices = cache(self._price)
        arrival = queue.arrival_rate
        low, high = (0.0, math.inf) if bounds is None else _range(name, bounds, _rate_bound)
        if high <= arrival:
            raise UnstableQueueError(f"{name} must reach above arrival_rate={arrival}, got {bounds}")
        if high < queue.slow_rate:
            raise ValueError(f"{name} must reach slow_rate={queue.slow_rate}, got {bounds}")
        low = max(low, queue.slow_rate)
        self._open = low <= arrival, high == math.inf
        low = arrival + min(arrival * _NEAREST, (high - arrival) / 2) if self._open[0] else low
        high = low * _FURTHEST if self._open[1] else high
        # Rates near the edge need long sums, so they are few, and are tried only while the cost falls.
        middle = min(max(low, arrival * (1 + _NEAR)), high)
        self._near, self._grid = self._spaced(low, middle, 0.5)[:-1], self._spaced(middle, high, 8)

    def _spaced(self, low: float, high: float, per_doubling: float) -> list[float]:
        arrival = self._queue.arrival_rate
        count = math.ceil(per_doubling * (math.log2(high - arrival) - math.log2(low - arrival)))
        inner = arrival + np.geomspace(low - arrival, high - arrival, count + 2)[1:-1]
        return sorted({low, high, *np.clip(inner, low, high).tolist()})

    def _price(self, rate: float) -> tuple[float, float, float, float]:
        series = self._costs._congestion_sum(self._queue.arrival_rate, rate, warn=False)
        return rate, self._costs._pay("operating", rate), self._costs._pay("switching", rate), series

    def _slow_phases(self, upper: int, lowers: Array) -> Array:
        """Rows: the width of the band, c, 1 / S, and the lower threshold."""
        idle, busy, switches = self._walk.climbs(upper, lowers)
        running = self._costs._pay("operating", self._queue.slow_rate, float(upper > 1))
        mean_cost = (float(self._costs.idle) * idle + running * busy) / (idle + busy)
        frequency = switches / (idle + busy) * self._queue.arrival_rate
        return np.stack([upper - lowers, mean_cost, frequency, lowers])

    def _excess(self, phase: Array, prices: Any) -> tuple[Array, Array]:
        """The excess, and the size of its rounding error."""
        (band, slow_cost, frequency, _), (rate, operating, switching, series) = phase, prices
        spare = rate - self._queue.arrival_rate
        with np.errstate(over="ignore", invalid="ignore"):
            congestion = -np.expm1(-band * np.log1p(spare / self._queue.arrival_rate)) * series / band
            spell = band / spare
            paid, saved = switching + (operating + congestion) * spell, slow_cost * spell
            excess, size = (paid - saved) / (1 + spell * frequency), (paid + saved) / (1 + spell * frequency)
        finite = np.isfinite(excess)
        return np.where(finite, excess, math.inf), np.where(finite, _ROUNDING * size, 0.0)

    def _table(self, phases: Array, rates: list[float]) -> tuple[Array, Array]:
        """The excess and its rounding error, with a row for each pair of thresholds."""
        return self._excess(phases[:, :, None], np.array([self._prices(rate) for rate in rates]).T)

    def _scan(self, phases: Array) -> tuple[list[float], Array, Array]:
        rates = self._grid
        for rate in reversed(self._near):
            first = self._table(phases, rates[:2])[0]
            if len(rates) > 1 and not ((first[:, 0] <= first[:, 1]) & (first[:, 0] < math.inf)).any():
                break
            rates = [rate, *rates]
        return rates, *self._table(phases, rates)

    def _refine(self, phase: Array, rates: list[float], index: int) -> tuple[float, float]:
        """The least excess between the neighbours of a grid point, and the rate that gives it."""
        if (self._open[0] and rates[index] == (self._near or self._grid)[0]) or (
            self._open[1] and index == len(rates) - 1
        ):
            return float(self._excess(phase, self._prices(rates[index]))[0]), rates[index]
        return _minimise(lambda rate: self._excess(phase, self._price(rate)), *_bracket(rates, index))

    def best_rate(self, upper: int, lower: int) -> float:
        """The cheapest fast rate for these thresholds."""
        phases = self._slow_phases(upper, np.array([float(lower)]))
        rates, (excess,), (noise,) = self._scan(phases)
        if excess.min() == math.inf:
            raise ValueError(
                f"costs must be finite for some fast rate, but are not from {rates[0]:g} to {rates[-1]:g}"
            )
        if (excess - noise).max() <= (excess + noise).min():  # all rates cost the same
            return min(max(self._queue.fast_rate, rates[0]), rates[-1])
        least, rate = math.inf, rates[0]
        for floor, _, index in sorted(zip(*_dips(excess[None], noise[None]), strict=True)):
            if floor < least:
                least, rate = min((least, rate), self._refine(phases[:, 0], rates, index))
        ties = excess - noise <= least
        if ties[0] and not self._open[0]:
            rate = rates[0]
        elif (ties[0] and self._open[0]) or (ties[-1] and self._open[1]):
            edge = f"nears arrival_rate={self._queue.arrival_rate}, where the queue is unstable"
            way = edge if ties[0] else "grows"
            raise ValueError(
                f"no fast rate is cheapest: the cost keeps falling as fast_rate {way}; "
                f"limit it with {self._name}=(least, greatest)"
            )
        self._costs._congestion_sum(self._queue.arrival_rate, rate)  # warns if the cost there is in doubt
        return rate

    def best_thresholds(self, upper: Any, lower: Any, limit: int) -> tuple[int, int]:
        """The pair of thresholds whose cheapest fast rate is cheapest."""
        first, last = _range("upper", upper, partial(integer, low=1, high=limit))
        bottom, top = (0, last) if lower is None else _range("lower", lower, integer)
        if bottom >= last:
            raise ValueError(f"lower must start below the end of upper, got lower={lower} and upper={upper}")
        uppers = np.arange(max(first, bottom + 1), last + 1)
        pairs = int((np.minimum(uppers, min(top, last) + 1) - bottom).sum())
        if pairs > MAX_PAIRS or len(uppers) > 5_000:
            raise ValueError(
                f"upper={upper} and lower={lower} allow {pairs:,} pairs of thresholds and {len(uppers):,} "
                f"values of upper; the limits are {MAX_PAIRS:,} and 5,000"
            )
        lowers = [np.arange(bottom, min(top + 1, high), dtype=float) for high in uppers]
        return self._compare([self._slow_phases(*pair) for pair in zip(uppers, lowers, strict=True)])

    def _compare(self, families: list[Array]) -> tuple[int, int]:
        """Zoom in on the dips that could still win. Pairs that dip at the same rate share their prices."""
        scans = ((phases, *self._scan(phases)) for phases in families)
        least, winner = math.inf, families[-1][:, 0]
        while True:
            hopefuls = defaultdict(list)
            for phases, rates, excess, noise in scans:
                floors, rows, columns = _dips(excess, noise)
                slow_cost, frequency = phases[1, rows], np.maximum(phases[2, rows], math.ulp(0))
                costs, floors = slow_cost + frequency * excess[rows, columns], slow_cost + frequency * floors
                if costs.min(initial=math.inf) < least:
                    least, winner = costs.min(), phases[:, rows[costs.argmin()]]
                for column in np.unique(columns[floors < least]):
                    low, _, high = _bracket(rates, column)
                    hopefuls[low, high].append(
                        (floors[columns == column], phases[:, rows[columns == column]])
                    )
            zooms = []
            for (low, high), parts in hopefuls.items():
                floors, phases = (np.hstack(part) for part in zip(*parts, strict=True))
                alive = floors < least * (1 - 100 * _ROUNDING)
                if alive.any() and high - low > 1e-13 * high:
                    zooms.append((phases[:, alive], np.linspace(low, high, 9).tolist()))
            if not zooms:
                return int(winner[0] + winner[3]), int(winner[3])
            scans = ((phases, rates, *self._table(phases, rates)) for phases, rates in zooms)


def _bracket(rates: list[float], index: int) -> tuple[float, float, float]:
    return rates[max(index - 1, 0)], rates[index], rates[min(index + 1, len(rates) - 1)]


def _rate_bound(name: str, value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else nonnegative(name, value)


def _range(name: str, bounds: Any, check: Callable[[str, Any], Any]) -> tuple[Any, Any]:
    if not isinstance(bounds, tuple | list | np.ndarray) or np.shape(bounds) != (2,):
        raise TypeError(f"{name} must be a pair (least, greatest), got {bounds!r}")
    low, high = (check(name, bound) for bound in bounds)
    if low > high or low == math.inf:
        raise ValueError(f"{name} must be (least, greatest) in that order, with least finite, got {bounds}")
    return low, high


def _dips(values: Array, noise: Array) -> tuple[Array, Any, Any]:
    """The finite local minima of each row: how low a convex curve could go near each, its row and column."""
    padded = np.pad(values, ((0, 0), (1, 1)), mode="reflect")
    left, right = padded[:, :-2], padded[:, 2:]
    with np.errstate(invalid="ignore"):
        rises = np.maximum(left, right) - values
        dips = (values <= left) & (values <= right) & (rises > noise)  # not the ripples of rounding
    dips[np.arange(len(values)), values.argmin(axis=1)] = True
    rows, columns = np.nonzero(dips & (values < math.inf))
    return values[rows, columns] - 2 * rises[rows, columns], rows, columns


def _minimise(
    curve: Callable[[float], tuple[Array, Array]], low: float, best: float, high: float
) -> tuple[float, float]:
    """Golden-section search, which unlike scipy's may start at an end or next to infinite values."""
    start, width, (least, noise) = best, high - low, curve(best)
    first, last = low, high
    while high - low > 1e-13 * high:
        trial = best + 0.382 * (low - best if best - low > high - best else high - best)
        value = curve(trial)[0]
        if value < least:
            best, trial, least = trial, best, value
        low, high = (trial, high) if trial < best else (low, trial)
    if start in (first, last) and curve(start)[0] <= least + noise:
        return float(least), start
    # Comparisons place a smooth minimum to half the digits. A step of Newton's method finds more.
    step = min(width / 1000, (best - first) / 2, (last - best) / 2) or math.nan
    if step > 0:
        a, b, c, d = (float(curve(best + k * step)[0]) for k in (-2, -1, 1, 2))
        if 0 < a + d - b - c < math.inf:
            polished = best - step * (8 * (c - b) - (d - a)) / (4 * (a + d - b - c))
            if abs(polished - best) < step and curve(polished)[0] <= least + noise / 10:
                best = polished
    return float(least), best
