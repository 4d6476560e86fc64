"""The one Markov chain behind the three queues with renewal arrivals.

A stretch of work takes equally long in whatever order its services are done. So imagine that an exceptional
service always gives way to the ordinary ones that pile up behind it. The server then works at the exceptional
rate while at most `threshold` + 1 customers are present, and at the ordinary rate otherwise. This reordered
queue is at or below `threshold` exactly when the real one is, and needs no record of the server's state:
above `threshold` its law at arrivals is geometric, and below it follows from the flows across each cut.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.numerics import fourier_series
from qlib.numerics.mixed_poisson import MixedPoisson, decay_difference
from qlib.validation import Array


class ArrivalChain:
    """The reordered queue, seen at arrivals. With `setup`, the exceptional stage serves nobody.

    In the book's symbols, `service_rate` is mu, `rate` is mu_1, and `eta` is mu (1 - delta). T_k is the
    time of k services at rate mu_1, and X is exponential with rate eta.
    """

    def __init__(self, gap: Law, service_rate: float, rate: float, threshold: int, setup: bool) -> None:
        self.gap, self.service_rate, self.rate = gap, service_rate, rate
        self.threshold, self.setup = threshold, setup
        self.eta = self._find_eta()
        self.a, self.delta = self._outlasts_gap(rate), self._outlasts_gap(self.eta)
        self.counts = MixedPoisson(gap, rate, threshold + 1)
        delayed = self.counts.delayed(np.array([self.eta]), np.array([self.eta / service_rate]))
        self.delayed = delayed[:, 0]  # P(X + T_k <= A)
        law = self._discounted_law(np.zeros(1), delayed)[:, 0]
        self.head, self.above = law[:-1], float(law[-1])
        self._return_terms: dict[float, np.ndarray] = {}

    def _decay_edges(self, rate: float) -> Array:
        """Panels on which exp(-rate A) is smooth, until it underflows."""
        return self.gap.support()[0] + np.arange(0, 750, 6) / rate

    def _outlasts_gap(self, rate: float) -> float:
        """E exp(-rate A). A tiny value comes from the shortest gaps, where the law's panels are coarse."""
        chance = float(self.gap.transform(rate))
        if chance > 1e-6 or self.gap.erlang_mixture is not None:
            return chance
        nodes, weights = self.gap.rule(self._decay_edges(rate))
        return float(weights @ np.exp(-rate * nodes))

    def _find_eta(self) -> float:
        """Solve for eta on a log scale: near load 1 it is tiny, and 1 - delta would have no digits left."""
        mu = self.service_rate

        def surplus(log_share: float) -> float:
            return mu * float(self.gap.tail_transform(mu * math.exp(log_share))) - 1

        if surplus(0) >= 0:  # delta is below the rounding error of 1
            return mu
        low = next((low for low in (-1, -4, -16, -64, -230) if surplus(low) > 0), None)
        eta = mu * math.exp(-230 if low is None else optimize.brentq(surplus, low, 0, xtol=1e-16, rtol=1e-15))
        tail_cut_short = self.gap.tail_index < 2 and eta * self.gap.edges[-1] < 30
        if low is None or tail_cut_short or mu * self.gap.mean() < 1 + 3e-7:
            warn_accuracy(f"the queue is too near instability for full accuracy: 1 - delta is {eta / mu:.1g}")
        return eta

    @cached_property
    def _tail_transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """The gap's tail transform at mu (1 - z), for |z| <= delta; for a large sample, as a series in z."""
        mu, atoms = self.service_rate, self.gap.atoms
        if atoms is None or (terms := min(40 * mu / self.eta, 2 * mu * atoms[0][-1] + 80)) > atoms[0].size:
            return self.gap.tail_transform
        coefficients = MixedPoisson(self.gap, mu, int(terms) // 9).at_least[:0:-1] / mu
        return lambda eta: np.polyval(coefficients, 1 - eta / mu)

    def _discounted_eta(self, loss: np.ndarray) -> np.ndarray:
        """mu (1 - z), where z = w E exp(-mu (1 - z) A) and w = 1 - loss: the secant method, from z = 0."""
        mu = self.service_rate
        eta, slope, step = np.full_like(loss, mu), np.ones_like(loss), np.zeros_like(loss)
        residual, live = np.zeros_like(loss), np.ones(loss.size, bool)
        for iteration in range(400):
            x, previous = eta[live], residual[live]
            residual[live] = x * (1 - mu * (1 - loss[live]) * self._tail_transform(x)) - mu * loss[live]
            if iteration:
                slope[live] = (residual[live] - previous) / step[live]
            live &= abs(residual) > 1e-15 * abs(eta)
            step[live] = -residual[live] / slope[live]
            eta[live] += step[live]
            live &= abs(step) > 1e-11 * abs(eta)
            if not live.any():
                return eta
        warn_accuracy("the root behind return_probability did not converge")
        return eta

    def _discounted_law(self, loss: np.ndarray, delayed: np.ndarray) -> np.ndarray:
        """The stationary law when each arrival, with chance `loss`, finds that the queue has been wiped out.

        Rows are the states 0, ..., `threshold` and then all higher ones together; columns follow `loss`.
        """
        m, kept = self.threshold, 1 - loss
        if self.setup:
            empty = loss + kept * delayed[1]
            return np.array([empty, 1 - empty])
        law = np.zeros((m + 2, loss.size), loss.dtype)
        law[-1], higher = 1, np.ones_like(loss)
        for j in range(m, -1, -1):
            falls = (self.counts.at_least[2 : m - j + 2] @ law[j + 1 : -1].view(float)).view(loss.dtype)
            level = kept * (falls + delayed[m - j + 1] * law[-1]) + loss * higher
            # The flow up the cut is kept * a * law[j]. Scale the rest, since a may underflow to 0.
            size = abs(level) + abs(kept) * self.a
            law[j + 1 :] *= kept * self.a / size
            law[j], higher = level / size, (level + kept * self.a * higher) / size
            if j % 32 == 0 and loss.any():
                law[abs(law) < 1e-150] = 0  # subnormal numbers are very slow
        return law / law.sum(axis=0)

    @cached_property
    def exceptional_above(self) -> float:
        """The chance that an arrival finds more than `threshold`, and an exceptional stage under way."""
        return float(self.head[-1] * self.a / self.counts.at_least[1])

    @cached_property
    def ordinary(self) -> float:
        """The chance that an arrival finds an ordinary service under way."""
        nodes, weights = self.gap.rule(np.append(self._decay_edges(self.rate), self._decay_edges(self.eta)))
        between = self.rate * weights @ decay_difference(self.rate, self.eta, nodes)  # P(T_1 <= A < T_1 + X)
        return float((1 if self.setup else self.above) * between / self.counts.at_least[1])

    @cached_property
    def idle_fraction(self) -> float:
        """The share of time with nobody present: the mean idle part of a gap, over the mean gap."""
        if math.isinf(self.gap.mean()):
            return 1.0
        time_after = self.counts.time_after[1 : self.threshold + 2]
        from_above = max(time_after[-1] - self.delayed[-1] / self.eta, 0)
        idle = from_above if self.setup else self.head @ time_after + self.above * from_above
        return float(idle / self.gap.mean())

    def _return_transform(self, horizon: float) -> np.ndarray:
        """The generating function of the return probabilities, less their limit, on a circle."""
        if horizon not in self._return_terms:
            count = min(fourier_series.FIRST_TERMS, 2 * int(horizon) + 1)
            loss = -np.expm1(-fourier_series.frequencies(horizon, 0, count))
            eta = self._discounted_eta(loss)
            empty = self._discounted_law(loss, self.counts.delayed(eta, eta * self._tail_transform(eta)))[0]
            self._return_terms[horizon] = (empty - self.head[0]) / loss
        return self._return_terms[horizon].copy()

    def return_probability(self, n: Array) -> Array:
        """P(the n-th arrival after one who found nobody also finds nobody), at a cost that ignores n."""
        excess = np.zeros(n.shape)
        horizons = fourier_series.octave(np.maximum(n, 32))
        for horizon in np.unique(horizons):
            terms, chosen = self._return_transform(horizon), horizons == horizon
            if terms.size > 2 * horizon:  # the whole half circle, so there is nothing to fade out
                terms[-1] /= 2
                excess[chosen] = fourier_series.partial_sum(terms, horizon, n[chosen])
            else:
                excess[chosen], error = fourier_series.filtered_sum(terms, horizon, n[chosen])
                if not error.max() < 1e-9:
                    warn_accuracy(f"return_probability may be off by {error.max():.1g}")
        # The sequence falls to its limit, and an excess this small is rounding error.
        return np.where(n == 0, 1.0, np.minimum(self.head[0] + np.where(excess < 1e-12, 0, excess), 1))
