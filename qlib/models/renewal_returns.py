"""The chance that the n-th arrival after one who found nobody also finds nobody."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from qlib.errors import warn_accuracy
from qlib.models.renewal_chain import ArrivalChain
from qlib.numerics.inversion import ROUNDING, Estimate, Grid, Series, by_group, octave
from qlib.numerics.inverted_law import improve, spoilt, warn_if_spoilt
from qlib.numerics.mixed_poisson import MixedPoisson
from qlib.validation import Array

_MAX_ABOVE = 400


class Returns:
    """From the generating function, at a cost that ignores n; the tiny ones from powers of the chain."""

    def __init__(self, chain: ArrivalChain) -> None:
        self._chain = chain
        self._series: dict[float, Series] = {}

    def probability(self, n: Array) -> Array:
        estimate = by_group(octave(np.maximum(n - 1, 32)) * (n > 0), n, self._invert)
        if (small := spoilt(estimate)).any() and not self._chain.setup:
            improve(estimate, small, self._by_powers(n[small]))
        warn_if_spoilt("return probability", n, estimate)
        return np.minimum(estimate.values, 1)

    def _invert(self, horizon: float, n: Array) -> Estimate:
        if not horizon:
            return Estimate(np.ones(n.size), np.zeros(n.size))
        if horizon not in self._series:
            self._series[horizon] = Series(self._transform, horizon, discrete=True)
        limit = self._chain.head[0]
        values, errors = self._series[horizon].invert("excess", n - 1, 1_000, limit)
        return Estimate(np.where(values > limit + errors, values, limit), errors)  # they fall to the limit

    def _transform(self, grid: Grid) -> dict[str, Estimate]:
        """The generating function of the probabilities from n = 1 on, less their limit."""
        chain, loss = self._chain, -np.expm1(-grid.points())
        eta = self._discounted_eta(loss)
        delayed = chain.counts.delayed(eta, eta * self._tail_transform(eta))
        flows = delayed[-1:]  # into the empty state
        if not chain.setup:
            law = chain.discounted_law(loss, delayed)
            flows = np.vstack([law[:-1] * chain.counts.at_least[1 : len(law), None], law[-1] * flows])
        noise = 2 * ROUNDING * (abs(flows).sum(axis=0) + chain.head[0])
        return {"excess": Estimate((flows.sum(axis=0) - chain.head[0]) / loss, noise / abs(loss))}

    @cached_property
    def _tail_transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """The gap's tail transform at mu (1 - z), for |z| <= delta; for a large sample, as a series in z."""
        mu, atoms = self._chain.service_rate, self._chain.gap.atoms
        if (
            atoms is None
            or (terms := min(40 * mu / self._chain.eta, 2 * mu * atoms[0][-1] + 80)) > atoms[0].size
        ):
            return self._chain.gap.tail_transform
        coefficients = MixedPoisson(self._chain.gap, mu, int(terms) // 9).at_least[:0:-1] / mu
        return lambda eta: np.polyval(coefficients, 1 - eta / mu)

    def _discounted_eta(self, loss: np.ndarray) -> np.ndarray:
        """mu (1 - z), where z = w E exp(-mu (1 - z) A) and w = 1 - loss: the secant method, from z = 0."""
        mu = self._chain.service_rate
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

    def _step(self, above: int, levels: int) -> Array:
        """The reordered queue's transition matrix, cut to `levels`, and to `above` over the threshold."""
        chain, m, mu = self._chain, self._chain.threshold, self._chain.service_rate
        falls = np.maximum(np.subtract.outer(np.arange(1, m + above + 2), np.arange(m + above + 1)), 0)
        at_most = np.empty(falls.shape)  # P(the next arrival finds at most j, given that this one found i)
        at_most[: m + 1] = chain.counts.at_least[falls[: m + 1]]
        at_most[m + 1 :, m + 1 :] = MixedPoisson(chain.gap, mu, above).at_least[falls[m + 1 :, m + 1 :]]
        # A geometric number of ordinary services is an exponential delay. An FFT singles out each number.
        size, log_radius = 8 * above, -4 / above
        rest = -np.expm1(log_radius + 2j * np.pi * np.arange(size // 2 + 1) / size)
        delayed = chain.counts.delayed(mu * rest, mu * rest * chain.gap.tail_transform(mu * rest))[:0:-1]
        each = fft.irfft((delayed / rest).conj(), size)[:, :above] * np.exp(-log_radius * np.arange(above))
        at_most[m + 1 :, : m + 1] = each.T
        at_most = at_most[:levels, :levels]
        at_most[:, -1] = 1
        return np.diff(np.maximum.accumulate(np.maximum(at_most, 0), axis=1), prepend=0)

    def _by_powers(self, n: Array) -> Estimate:
        """Squaring a stochastic matrix only adds, so it keeps the digits of its tiny entries."""
        chain, limit = self._chain, self._chain.head[0]
        above = min(math.ceil(28 * chain.service_rate / chain.eta), _MAX_ABOVE)
        power = self._step(above, int(n.max()) + 2)
        steps = np.unique(n).astype(np.int64)[: 10**7 // len(power)]
        empty, reach = np.tile(np.eye(1, len(power)), (steps.size, 1)), 1  # for each n, from each level
        while reach <= n.max() and power[0, 0] > max((1 + 1e-10) * power[-1, 0], 1e-300):
            odd = steps & reach > 0
            empty[odd] = empty[odd] @ power.T
            power, reach = power @ power, 2 * reach
            power /= power.sum(axis=1, keepdims=True)
        found, from_top = empty[:, [0, -1]][np.searchsorted(steps, n).clip(max=steps.size - 1)].T
        # The lack of room tells only if the queue goes to the top and back. By `reach` it has settled.
        errors = np.where(n > steps[-1], np.inf, 1e-11 * found + chain.delta**above * from_top)
        settled = abs(power[0, 0] - limit)
        return Estimate(np.where(n < reach, found, limit), np.where(n < reach, errors, settled))
