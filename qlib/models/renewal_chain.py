"""The one Markov chain behind the three queues with renewal arrivals.

A stretch of work takes equally long in whatever order its services are done. So imagine that an exceptional
service always gives way to the ordinary ones that pile up behind it. The server then works at the exceptional
rate while at most `threshold` + 1 customers are present, and at the ordinary rate otherwise. This reordered
queue is at or below `threshold` exactly when the real one is, and needs no record of the server's state:
above `threshold` its law at arrivals is geometric, and below it follows from the flows across each cut.
"""

import math
from functools import cached_property

import numpy as np
from scipy import optimize

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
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
        law = self.discounted_law(np.zeros(1), delayed)[:, 0]
        self.head, self.above = law[:-1], float(law[-1])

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

    def discounted_law(self, loss: np.ndarray, delayed: np.ndarray) -> np.ndarray:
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
            # The flow up the cut is kept * a * law[j]. Scale the rest down before anything can overflow.
            if j % 16 and self.a > 1e-8:
                law[j] = level / (kept * self.a)
                higher = higher + law[j]
                continue
            size = abs(level) + abs(kept) * self.a
            law[j + 1 :] *= kept * self.a / size
            law[j], higher = level / size, (level + kept * self.a * higher) / size
            if j % 32 == 0 and loss.any():
                law[abs(law) < 1e-150] = 0  # subnormal numbers are very slow
        return law / law.sum(axis=0)

    @cached_property
    def longer(self) -> Array:
        """The chance that an arrival finds more than k, for k below `threshold`."""
        return np.append(self.head[1:], self.above)[::-1].cumsum()[::-1][:-1]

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
