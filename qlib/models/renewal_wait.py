"""The waiting time under a threshold, where later arrivals change the rates of the services ahead.

Take the reordered queue of `renewal_chain`, with threshold m. A customer with k ahead and nobody behind
faces min(k, m) stages of rate mu_1 and the rest of rate mu. Each of the next m - 1 arrivals, if it finds
more than m present, turns one remaining stage of rate mu_1 into one of rate mu; later ones change nothing.
So the transform of the wait is that with no further arrivals, plus a correction for each of these m - 1.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from qlib.errors import warn_accuracy
from qlib.laws.results import MixedLaw
from qlib.models.renewal_chain import ArrivalChain
from qlib.numerics import fourier_series
from qlib.numerics.mixed_poisson import poisson_edges, poisson_pmf
from qlib.validation import Array

MAX_LEVELS = 1_000
_MAX_WORK = 1e10


def _far(events: float) -> float:
    """A Poisson count with this mean stays below the result; one with the result as mean exceeds `events`."""
    return events + 10 * math.sqrt(events) + 40


def _convolver(kernels: np.ndarray, length: int) -> Callable[[np.ndarray], np.ndarray]:
    """Convolve rows of up to `length` entries with `kernels`. A tiny imaginary part keeps its digits."""
    size = fft.next_fast_len(length + kernels.shape[1], real=True)
    c, d = fft.rfft([kernels.real, kernels.imag], size)

    def convolve(rows: np.ndarray) -> np.ndarray:
        a, b = fft.rfft([rows.real, rows.imag], size)
        real, imaginary = fft.irfft([a * c - b * d, a * d + b * c], size)[..., : rows.shape[1]]
        return real + 1j * imaginary

    return convolve


class ThresholdWaitLaw(MixedLaw):
    """The law of the wait, by inverting its transform. Probabilities are good to 1e-9 of P(W > 0)."""

    def __init__(self, chain: ArrivalChain) -> None:
        self._chain, m = chain, chain.threshold
        self._longer = np.append(chain.head[1:], chain.above)[::-1].cumsum()[::-1][:m]  # P(finds more than k)
        self._longest = _far(m) / min(chain.rate, chain.service_rate) + 40 / chain.eta
        self._terms: dict[float, np.ndarray] = {}
        # The states, in order: m + 1 plus a geometric number; `high` levels down to m + 2; `low` levels
        # from m + 1 down. Levels that arrivals all but never find are left out.
        rare = 1e-13 / m
        self._low = max(int(np.count_nonzero(chain.head[1:].cumsum() > rare * self._longer[0])), 1)
        self._high = max(int(np.count_nonzero(chain.delta ** np.arange(m - 1) > rare)), 1)
        self._matters = chain.rate != chain.service_rate and chain.above > rare * self._longer[0]

    def mean(self) -> float:
        # Little's law on the time-average queue, with the arrival rate cancelled.
        chain, m = self._chain, self._chain.threshold
        first = chain.head[m] / chain.rate + chain.exceptional_above / chain.service_rate
        second = chain.ordinary / chain.service_rate
        waiting = m - 1 + 1 / chain.counts.at_least[1]
        below = np.arange(m) @ chain.head[:m] / chain.rate
        return float(below + (first + second) * waiting + chain.ordinary / chain.eta)

    def var(self) -> float:
        # A tiny imaginary step gives the derivative of the transform at 0 without a subtraction.
        step = 1e-9 / self._longest
        return float(-2 * self._transform(np.array([1j * step]))[0].imag / step - self.mean() ** 2)

    def _scale(self) -> float:
        return self.mean() / self._longer[0]

    def _quantiles(self, q: Array) -> Array:
        if (np.minimum(q, 1 - q) < 1e-7 * self._longer[0]).any():
            warn_accuracy("under a threshold, quantiles of the wait within 1e-7 of 0 or 1 lose digits")
        return super()._quantiles(q)

    def _cdf(self, x: Array) -> Array:
        return self._chain.head[0] + (self._longer[0] - self._sf(x))

    def _sf(self, x: Array) -> Array:
        values, waits = self._invert(x, density=False), self._longer[0]
        return np.where(values > (1 - 1e-12) * waits, waits, values)

    def _pdf(self, x: Array) -> Array:
        return self._invert(x, density=True)

    def _invert(self, x: Array, density: bool) -> Array:
        chain, waits = self._chain, self._longer[0]
        start, slope = (chain.head[1] * chain.rate, 0) if density else (waits, chain.head[1] * chain.rate)
        early = x * max(chain.rate, chain.service_rate) < 1e-10
        values = np.where(early, start - slope * x * early, 0.0)
        horizons = np.where(early | (x > self._longest), 0, fourier_series.octave(np.where(early, 1, x)))
        # A few atoms make the sharpest kinks, and also the cheapest terms.
        lumpy = chain.gap.atoms is not None and chain.gap.atoms[0].size <= 100 and not density
        most = min(24_000 if lumpy else 6_000, _MAX_WORK / (chain.threshold * (self._low + self._high) ** 2))
        for horizon in np.unique(horizons[horizons > 0]) if waits else ():
            chosen, terms = horizons == horizon, self._terms.get(horizon, np.zeros(0, complex))
            unit = waits / horizon if density else waits
            while True:
                s = fourier_series.frequencies(horizon, 0, terms.size)
                if terms.size:
                    series = waits - s * terms if density else terms
                    found, error = fourier_series.filtered_sum(series, horizon, x[chosen])
                    if density:
                        unit = max(unit, 10 * waits / self._scale())
                    if error.max() < 1e-9 * unit or terms.size >= most:
                        break
                more = max(2 * terms.size, fourier_series.FIRST_TERMS)
                terms = np.append(
                    terms, self._transform(fourier_series.frequencies(horizon, terms.size, more))
                )
            if not error.max() < 1e-8 * unit:
                what = "density" if density else "distribution"
                place = x[chosen][error.argmax()]
                warn_accuracy(f"the waiting-time {what} may be off by {error.max():.1g} near {place:.4g}")
            noise = 1e-12 * (waits / horizon if density else waits)
            self._terms[horizon], values[chosen] = terms, np.where(found < noise, 0, found)
        return values

    def _transform(self, s: np.ndarray) -> np.ndarray:
        """The Laplace transform of P(W > t)."""
        chain = self._chain
        stage = chain.rate / (chain.rate + s)
        alone = np.polyval(self._longer[::-1], stage) / (chain.rate + s)
        alone += chain.above * stage**chain.threshold / (chain.eta + s)
        if not self._matters:
            return alone
        size = 1 + self._high + self._low
        if size > MAX_LEVELS:
            raise ValueError(
                f"threshold={chain.threshold} spreads this queue over {size:,} levels, and the waiting-time "
                f"distribution allows {MAX_LEVELS:,}; use its mean(), or simulate()"
            )
        _, rows, columns = self._reach
        width = (rows + 2) * (columns + 1) + 4 * size
        sums: list[np.ndarray] = []
        for part in np.array_split(s, 1 + s.size * width // 2**23):
            pieces = min(part.size, 1 + part.size * width // 2**17)  # that stay in the processor's cache
            entries = np.array_split(self._gap_entries(part), pieces)
            sums += map(self._swaps, np.array_split(part, pieces), entries)
        swaps = np.concatenate(sums)
        return alone - swaps * (chain.service_rate - chain.rate) / (chain.service_rate + s) / (chain.rate + s)

    def _swaps(self, s: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Sum, over the arrivals that swap a stage, the transform of the wait without that stage."""
        chain, m, high, low = self._chain, self._chain.threshold, self._high, self._low
        _, rows, columns = self._reach
        block = entries[:, 1 + rows :].reshape(s.size, rows + 2, columns)
        within_high, within_low = _convolver(entries[:, 1 : 1 + rows], high), _convolver(block[:, -1], low)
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
            if behind % 8 == 7 and abs(after).max() < 1e-17 * self._longer[0]:
                break
        return total

    @cached_property
    def _reach(self) -> tuple[float, int, int]:
        """The longest gap that matters, and the most levels that the queue falls in it at each rate."""
        chain = self._chain
        longest = min(float(chain.gap.isf(1e-16)), self._longest)
        return (
            longest,
            min(self._high, int(_far(chain.service_rate * longest))),
            min(self._low, int(_far(chain.rate * longest))),
        )

    def _gap_entries(self, s: np.ndarray) -> np.ndarray:
        """The distinct entries of E exp((G - s) A), where G is the generator of the departures.

        Columns: staying in the geometric state (over delta); falls within the high levels; then falls to the
        low levels, from the geometric state, from each high level within reach, and from level m + 1.
        """
        chain, (longest, rows, columns) = self._chain, self._reach
        longest = min(longest, 37 / max(s[0].real, 1e-300))
        first = 2 / max(chain.rate, chain.service_rate)
        ends = first * 2.0 ** np.arange(max(math.ceil(math.log2(longest / first + 1e-300)), 0) + 1)
        waves = np.arange(0, longest, 16 / abs(s).max())
        smooth = [poisson_edges(rate, rows + columns) for rate in (chain.rate, chain.service_rate)]
        nodes, weights = chain.gap.rule(np.concatenate([ends, waves, [longest], *smooth]))
        nodes, weights = nodes[nodes <= longest], weights[nodes <= longest]
        entries = np.zeros((s.size, 1 + rows + (rows + 2) * columns), complex)
        tilted = weights * np.exp(-chain.eta * nodes) / max(chain.delta, 1e-300)
        panel = np.searchsorted(ends, nodes).clip(max=ends.size - 1)
        for index, (end, samples) in enumerate(zip(ends, self._departures(first), strict=False)):
            inside, begin = np.flatnonzero(panel == index), end / 2 if index else 0
            degree, sums = len(samples) - 1, np.zeros((s.size, len(samples)), complex)
            for part in np.array_split(inside, 1 + inside.size * s.size // 2**20):
                phases = fourier_series.exponentials(s, -nodes[part])
                entries[:, 0] += phases @ tilted[part]
                scaled = 2 * (nodes[part] - begin) / (end - begin) - 1
                sums += phases @ (weights[part, None] * chebyshev.chebvander(scaled, degree))
            if inside.size:
                sums = sums @ np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(degree + 1), degree))
                entries.real[:, 1:] += sums.real.copy() @ samples
                entries.imag[:, 1:] += sums.imag.copy() @ samples
        return entries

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
