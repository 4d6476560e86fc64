"""Tiny values in a tail of the modulated workload that no exponential describes.

The errors of an inversion are in proportion to the bulk of the function. The k-th derivative of the transform
is the transform of (-x)**k times the function, and the right k moves the bulk to where the value is wanted.
So the transform equations are solved in power series: at s - h / horizon, term by term in h.
"""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from qlib.laws.base import Law
from qlib.laws.panels import NODES, WEIGHTS
from qlib.numerics.inversion import ROUNDING, Estimate, Grid, Series, laplace_sums
from qlib.validation import Array

if TYPE_CHECKING:
    from qlib.models.modulated_laws import Solution

_ORDERS = np.arange(48)
_MAX_WORK = 4e7
# From values at the nodes of a panel of width 1 to the integrals from each node to its end.
_TO_END = -legendre.legval(
    2 * NODES - 1,
    legendre.legint(np.linalg.inv(legendre.legvander(2 * NODES - 1, NODES.size - 1)), lbnd=1) / 2,
)


def _integral_from(values: Array, widths: Array, rest: float) -> Array:
    """The integral from each node on, given the values at the nodes and what lies past the last panel."""
    later = np.append(values[1:] @ WEIGHTS * widths[1:], rest)[::-1].cumsum()[::-1]
    return values @ _TO_END * widths[:, None] + later[:, None]


def _job_series(law: Law, s: np.ndarray, horizon: float, order: int) -> np.ndarray:
    """The power series of the transforms of P(B > t) and of E max(B - t, 0); axes: which, power, s."""
    # A heavy tail is followed far past the period, since all of it counts in the excess.
    end = 12 * horizon
    own = law.edges[law.edges < end]
    waves, doublings = np.arange(0, end, min(16 / abs(s).max(), horizon / 4)), 2.0 ** np.arange(-30, 60)
    edges = np.unique(np.concatenate([own, waves, end * doublings, own[-1:] * doublings[31:]]))
    edges = edges[edges <= end * doublings[-1]]
    widths = np.diff(edges)
    t = edges[:-1, None] + widths[:, None] * NODES
    sf, index = law.sf(t), law.tail_index
    rest = float(law.pdf(edges[-1])) * edges[-1] / index
    if law.atoms is None and law.erlang_mixture is None:  # some of scipy's tails are no more than 1 - cdf
        sf = np.where(sf < 1e-4, _integral_from(np.where(sf < 0.1, law.pdf(t), 0), widths, rest), sf)
    excess = _integral_from(sf, widths, rest * edges[-1] / (index - 1))
    near = (t < end) & (sf > 0)
    shares = (np.stack([sf, excess]) * widths[:, None] * WEIGHTS)[:, None, near]
    powers = _ORDERS[: order + 1, None]
    moments = (shares * (t[near] / horizon) ** powers / special.factorial(powers)).reshape(2 * order + 2, -1)
    return laplace_sums(moments, t[near], s).reshape(2, order + 1, s.size)


class FarTail:
    """The "sf" and "pdf" of the workload, when state i counts with weight ``weights[i]``."""

    def __init__(self, queue: Solution, weights: Array) -> None:
        self._queue, self._weights = queue, weights
        self._series: dict[float, tuple[Series, int]] = {}

    def invert(self, kind: str, horizon: float, x: Array) -> Estimate:
        """The values at x in the octave below `horizon`, or infinite errors if they would take too long."""
        queue = self._queue
        panels = sum(law.edges.size + 300 for law in set(queue.laws))
        most = min(4_000, _MAX_WORK / (panels + queue.pi.size**2))
        if most < 448 or horizon > 1e250 or (x > horizon).any():
            return Estimate(np.zeros(x.size), np.full(x.size, np.inf))
        with np.errstate(all="ignore"):
            if horizon not in self._series:
                real = np.array([4.5 / horizon], complex)
                noise = self._power_series(real, horizon, _ORDERS[-1])["sf"].errors[:, 0]
                noise *= special.factorial(_ORDERS) / 0.7**_ORDERS
                order = int(np.where(noise > 0, noise, np.inf)[2:].argmin()) + 2
                self._series[horizon] = Series(partial(self._last_terms, horizon, order), horizon), order
            series, order = self._series[horizon]
            values, errors = series.invert(kind, x, most)
            factor = math.factorial(order) * (horizon / x) ** order
            return Estimate(values * factor, errors * factor)

    def _last_terms(self, horizon: float, order: int, grid: Grid) -> dict[str, Estimate]:
        series = self._power_series(grid.points(), horizon, order)
        return {kind: Estimate(values[-1], errors[-1]) for kind, (values, errors) in series.items()}

    def _power_series(self, s: np.ndarray, horizon: float, order: int) -> dict[str, Estimate]:
        """The terms (rows) of the series of each transform, at each s."""
        queue, anchor = self._queue, self._queue.pi.argmax()
        by_law = {law: _job_series(law, s, horizon, order) for law in set(queue.laws)}
        work, excess = np.stack([by_law[law] for law in queue.laws], axis=-1) * queue.rates
        # The series of s * work, since s is now s - h / horizon.
        lost = s[:, None] * work
        lost[1:] -= work[:-1] / horizon
        slopes = lost.copy()
        slopes[1] += 1 / horizon
        response = np.zeros_like(work)
        response[0] = queue.solve(s, work[0], self._weights)
        for k in range(1, order + 1):
            earlier = response[k - 1 :: -1].copy()
            right = (work[1 : k + 1] * earlier[..., anchor, None]).sum(axis=0)
            earlier[..., anchor] = 0
            response[k] = queue.solve(s, work[0], right + (slopes[1 : k + 1] * earlier).sum(axis=0))
        sources = {"pdf": lost * queue.idle, "sf": -work * queue.pi}
        sources["pdf"][0] += queue.inflow
        sources["sf"][0] += queue.busy
        sources["pdf"][..., anchor], sources["sf"][..., anchor] = work @ queue.idle, excess @ queue.pi
        series = {}
        for kind, source in sources.items():
            terms = (source[: k + 1] * response[k::-1] for k in range(order + 1))
            sums = np.array([(term.sum(axis=(0, 2)), abs(term).sum(axis=(0, 2))) for term in terms])
            series[kind] = Estimate(sums[:, 0], 4 * ROUNDING * sums[:, 1].real)
        return series
