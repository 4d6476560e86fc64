"""The transform of the wait under a threshold, where later arrivals change the rates of the services ahead.

Take the reordered queue of `renewal_chain`, with threshold m. A customer with k ahead and nobody behind
faces min(k, m) stages of rate mu_1 and the rest of rate mu. Each of the next m - 1 arrivals, if it finds
more than m present, turns one remaining stage of rate mu_1 into one of rate mu; later ones change nothing.
So the transform of the wait is that with no further arrivals, plus a correction for each of these m - 1.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from scipy import special

from qlib.models.renewal_chain import ArrivalChain
from qlib.numerics.inversion import ROUNDING, Estimate, Grid, laplace_sums
from qlib.numerics.mixed_poisson import poisson_edges, poisson_pmf
from qlib.validation import Array

MAX_LEVELS = 1_000


def _far(events: float) -> float:
    """A Poisson count with this mean stays below the result; one with the result as mean exceeds `events`."""
    return events + 10 * math.sqrt(events) + 40


@cache
def _to_coefficients(degree: int) -> np.ndarray:
    """From the values at the Chebyshev points to the coefficients of the interpolating polynomial."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(degree + 1), degree))


def _convolver(kernels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Convolve rows with `kernels`, in blocks. An FFT would be no faster, and would lose the tiny entries."""
    count, side = kernels.shape
    padded = np.zeros((count, 3 * side), complex)
    padded[:, side : 2 * side] = kernels
    bands = np.ascontiguousarray(sliding_window_view(padded, 2 * side, axis=1)[:, :0:-1])

    def convolve(rows: np.ndarray) -> np.ndarray:
        if (length := rows.shape[1]) <= side:
            return (rows[:, None] @ bands[:, :length, :length])[:, 0]
        blocks = np.zeros((count, -(-length // side) * side), complex)
        blocks[:, :length] = rows
        products = blocks.reshape(count, -1, side) @ bands
        products[:, 1:, :side] += products[:, :-1, side:]
        return products[..., :side].reshape(count, -1)[:, :length]

    return convolve


def first_stages(chain: ArrivalChain, kind: str, x: Array) -> Array:
    """The law of the wait if no arrival swapped a stage, and none followed the first m."""
    events = chain.rate * x
    if kind == "cdf":
        return chain.head[0] + sum(p * special.gammainc(k, events) for k, p in enumerate(chain.head[1:], 1))
    shares = chain.longer if kind == "sf" else chain.head[1:] * chain.rate
    return np.asarray(sum(share * poisson_pmf(k, events) for k, share in enumerate(shares)))


class WaitTransform:
    """The transforms of the wait, without the levels that under a share `rare` of those who wait find."""

    def __init__(self, chain: ArrivalChain, rare: float) -> None:
        self._chain, m = chain, chain.threshold
        self.longest = _far(m) / min(chain.rate, chain.service_rate) + 40 / chain.eta
        # The states, in order: m + 1 plus a geometric number; `high` levels down to m + 2; `low` levels
        # from m + 1 down.
        self._rare, least = rare, rare / m * chain.longer[0]
        self._low = max(int(np.count_nonzero(chain.head[1:].cumsum() >= least)), 1)
        self._high = max(int(np.count_nonzero(chain.delta ** np.arange(m - 1) >= rare / m)), 1)
        self._matters = chain.rate != chain.service_rate and chain.above > least
        # If the first m stages are quick, the rare long queue sets a tilt that is too slight for them.
        self._all_stages = bool(rare) or chain.rate < chain.service_rate
        self.work = m * (self._low + self._high) ** 2 if self._matters else 1

    def left_out(self, kind: str, x: Array) -> Any:
        """The part of a function that its transform does not hold."""
        if kind == "cdf":
            return self._chain.head[0]
        return 0.0 if self._all_stages else first_stages(self._chain, kind, x)

    def on_grid(self, horizon: float, grid: Grid) -> dict[str, Estimate]:
        return self.at(grid.points(), horizon)

    def at(self, s: np.ndarray, horizon: float) -> dict[str, Estimate]:
        """The transforms, at equally spaced s, of functions that are the wait's until well past `horizon`."""
        chain, stage = self._chain, self._chain.rate / (self._chain.rate + s)
        last = chain.above * stage**chain.threshold / (chain.eta + s)
        tail = np.polyval(chain.longer[::-1], stage) / (chain.rate + s) * self._all_stages + last
        early = np.polyval(chain.head[:0:-1], stage) * stage
        density, whole = early * self._all_stages + chain.eta * last, early + chain.eta * last
        saved = self._saved(s, 1.5 * horizon) if self._matters else 0
        rounding = ROUNDING * math.sqrt(chain.threshold)
        return {
            "pdf": Estimate(density + s * saved, rounding * (abs(density) + abs(s * saved))),
            "cdf": Estimate(whole / s + saved, rounding * (abs(whole / s) + abs(saved))),
            "sf": Estimate(tail - saved, rounding * (abs(tail) + abs(saved))),
        }

    def _saved(self, s: np.ndarray, end: float) -> np.ndarray:
        """What the arrivals after gaps shorter than `end` take off the transform of P(W > t)."""
        chain = self._chain
        size = 1 + self._high + self._low
        if size > MAX_LEVELS:
            raise ValueError(
                f"threshold={chain.threshold} spreads this queue over {size:,} levels, and the waiting-time "
                f"distribution allows {MAX_LEVELS:,}; use its mean(), or simulate()"
            )
        _, rows, columns = self._reach
        width = (rows + 2) * (columns + 1) + 4 * size + rows**2 + columns**2
        sums: list[np.ndarray] = []
        for part in np.array_split(s, 1 + s.size * width // 2**23):
            pieces = min(part.size, 1 + part.size * width // 2**17)  # that stay in the processor's cache
            entries = np.array_split(self._gap_entries(part, end), pieces)
            sums += map(self._swaps, np.array_split(part, pieces), entries)
        swaps = np.concatenate(sums)
        return swaps * (chain.service_rate - chain.rate) / (chain.service_rate + s) / (chain.rate + s)

    def _swaps(self, s: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Sum, over the arrivals that swap a stage, the transform of the wait without that stage."""
        chain, m, high, low = self._chain, self._chain.threshold, self._high, self._low
        _, rows, columns = self._reach
        block = entries[:, 1 + rows :].copy().reshape(s.size, rows + 2, columns)
        within_high, within_low = _convolver(entries[:, 1 : 1 + rows]), _convolver(block[:, -1])
        sources = np.r_[0, 1 + high - rows : 1 + high]  # of the falls to m + 1 and below
        ordinary = (chain.service_rate / (chain.service_rate + s))[:, None] ** np.arange(high, -1, -1)
        descent = np.column_stack([chain.delta * chain.eta / (chain.eta + s), ordinary])  # down to m + 1
        stage, total = chain.rate / (chain.rate + s), np.zeros_like(s)
        after = np.zeros((s.size, 1 + high + low), complex)
        after[:, 0], after[:, 1 + high :] = chain.above, chain.head[::-1][:low]
        for behind in range(m - 1):
            alive = min(low, m - behind)  # at lower levels the wait is over
            geometric, lower = after[:, 0] * entries[:, 0], within_low(after[:, 1 + high :][:, :alive])
            lower[:, :columns] += (after[:, None, sources] @ block[:, :-1, :alive])[:, 0]
            found = np.column_stack([geometric, within_high(after[:, 1 : 1 + high]), lower])
            total += stage ** (m - behind - 1) * (found[:, : high + 2] * descent).sum(axis=1)
            # One more present. A geometric number plus one is a geometric number that is not 1.
            after = np.column_stack([geometric, found[:, 2:], 0 * s])
            after[:, high] -= geometric * chain.eta / chain.service_rate
            if behind % 8 == 7 and abs(after).max() < 1e-4 * self._rare * chain.longer[0]:
                break
        return total

    @cached_property
    def _reach(self) -> tuple[float, int, int]:
        """The longest gap that matters, and the most levels that the queue falls in it at each rate."""
        chain = self._chain
        longest = (
            min(float(chain.gap.isf(1e-16)), self.longest)
            if self._rare
            else min(chain.gap.support()[1], 30 * self.longest)
        )
        return (
            longest,
            min(self._high, int(_far(chain.service_rate * longest))),
            min(self._low, int(_far(chain.rate * longest))),
        )

    def _gap_entries(self, s: np.ndarray, end: float) -> np.ndarray:
        """The distinct entries of E exp((G - s) A), where G is the generator of the departures.

        Columns: staying in the geometric state (over delta); falls within the high levels; then falls to the
        low levels, from the geometric state, from each high level within reach, and from level m + 1.
        """
        chain, (longest, rows, columns) = self._chain, self._reach
        longest = min(longest, end)
        first = 2 / max(chain.rate, chain.service_rate)
        ends = first * 2.0 ** np.arange(max(math.ceil(math.log2(longest / first + 1e-300)), 0) + 1)
        waves = np.arange(0, longest, 20 / abs(s).max())
        smooth = [poisson_edges(rate, rows + columns) for rate in (chain.rate, chain.service_rate)]
        nodes, weights = chain.gap.rule(np.concatenate([ends, waves, [longest], *smooth]))
        nodes, weights = nodes[nodes <= longest], weights[nodes <= longest]
        entries = np.zeros((1 + rows + (rows + 2) * columns, s.size), complex)
        tilted = weights * np.exp(-chain.eta * nodes) / max(chain.delta, 1e-300)
        panel = np.searchsorted(ends, nodes).clip(max=ends.size - 1)
        for index, (end, samples) in enumerate(zip(ends, self._departures(first), strict=False)):
            inside, begin = panel == index, end / 2 if index else 0
            if not inside.any():
                continue
            degree = len(samples) - 1
            basis = chebyshev.chebvander(2 * (nodes[inside] - begin) / (end - begin) - 1, degree).T
            sums = laplace_sums(np.vstack([tilted[inside], basis * weights[inside]]), nodes[inside], s)
            at_points = _to_coefficients(degree).T @ sums[1:].copy().view(float)
            entries[0] += sums[0]
            entries[1:] += (samples.T @ at_points).view(complex)
        return entries.T

    def _departures(self, first: float) -> Iterator[Array]:
        """Entries of exp(G t) at Chebyshev points of [0, first], [first, 2 first], [2 first, 4 first], ..."""
        chain, (_, rows, columns) = self._chain, self._reach
        rates = np.repeat([chain.eta, chain.service_rate, chain.rate], [1, rows, columns])
        generator = np.diag(-rates) + np.diag(rates[:-1], 1)
        generator[0, [1, 1 + rows]] = 0, chain.eta
        times = first * (1 + chebyshev.chebpts1(16 + int(3 * math.sqrt(rates.size)))) / 2
        series = [np.eye(rates.size)]
        for order in range(1, 32):
            series.append(series[-1] @ generator * (first / order))
        steps = np.tensordot(np.vander(times / first, 32, increasing=True), series, 1)
        while True:
            ordinary = poisson_pmf(np.arange(rows), chain.service_rate * times[:, None])
            yield np.hstack([ordinary, steps[:, : rows + 2, 1 + rows :].reshape(times.size, -1)])
            if times[0] < first:
                times, steps = times + first, steps @ sum(series)
            else:
                times, steps = 2 * times, steps @ steps
            steps[abs(steps) < 1e-100] = 0  # subnormal numbers are very slow
            steps[:, range(rates.size), range(rates.size)] = np.exp(-np.outer(times, rates))
