"""Where the density of a modulated workload is not smooth, since jobs have atoms.

With A(s) = rates (1 - job transforms) - Q, the density has the transform idle A**k weights / s**k, summed
over k from 1. A term c exp(-s a) / s**k in this is a jump of c in derivative k - 1 at a, a sum of atoms.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qlib.numerics.inversion import ROUNDING, Estimate, Grid, laplace_sums
from qlib.validation import Array

if TYPE_CHECKING:
    from qlib.models.modulated_laws import Solution

_MAX_PAIRS = 1_000_000
_FEW_ATOMS = 4
_FACTORIALS = np.array([math.factorial(k) for k in range(6)])


class Kinks(NamedTuple):
    """Increasing places, and the jumps there of the density's first, second, ... derivative (rows)."""

    places: Array
    jumps: Array

    def near(self, horizon: float) -> Kinks:
        """Those that slow the inversion in this octave, with the horizon as the unit of time."""
        near = (self.places > horizon / 4) & (self.places < 2 * horizon)
        if not near.any():
            return NO_KINKS
        with np.errstate(all="ignore"):
            jumps = self.jumps[:, near] * horizon ** np.arange(2.0, 2 + len(self.jumps))[:, None]
        # In a very fast environment, a kink is too sharp and short to be worth its rounding error.
        return Kinks(
            self.places[near] / horizon, jumps[np.logical_and.accumulate(abs(jumps).sum(axis=1) < 1e4)]
        )

    def transform(self, grid: Grid) -> Estimate:
        """The transform of the powers that start at the kinks."""
        s = grid.points()
        if len(self.jumps) == 1:
            sums = (self.jumps.sum() - grid.complement(self.places, self.jumps[0]))[None]
        else:
            sums = laplace_sums(self.jumps, self.places, s)
        values, noise = np.zeros_like(s), np.zeros(s.size)
        for total, size in zip(sums[::-1], abs(self.jumps[::-1]).sum(axis=1), strict=True):
            values, noise = (values + total) / s, (noise + size) / abs(s)
        return Estimate(values / s, ROUNDING * noise / abs(s))

    def at(self, x: Array, integrated: bool) -> Estimate:
        """The sum of those powers, or of their integrals."""
        values, noise = np.zeros((2, x.size))
        k = np.arange(len(self.jumps) + 2)[:, None]
        own, shifts = x**k / _FACTORIALS[k], (-np.append(0, self.places)) ** k / _FACTORIALS[k]
        passed, padded = (
            np.searchsorted(self.places, x),
            np.column_stack([np.zeros(len(self.jumps)), self.jumps]),
        )
        for degree, jumps in enumerate(padded, 1 + integrated):  # (x - place)**degree, multiplied out
            terms = (jumps * shifts[: degree + 1]).cumsum(axis=1)[:, passed] * own[degree::-1]
            values, noise = values + terms.sum(axis=0), noise + abs(terms).sum(axis=0)
        return Estimate(values, ROUNDING * noise)


NO_KINKS = Kinks(np.zeros(0), np.zeros((0, 0)))


def find_kinks(queue: Solution, weights: Array) -> Kinks:
    """The kinks beyond 0, in units of the largest atom: to the fourth derivative if the atoms are few."""
    atoms = {state: law.atoms for state, law in enumerate(queue.laws) if law.atoms and queue.rates[state]}
    if not atoms:
        return NO_KINKS
    values = np.unique(np.concatenate([values for values, _ in atoms.values()]))
    unit = queue.top_atom
    if values.size <= _FEW_ATOMS:
        places, jumps = _of_few(queue, weights, values, unit)
    else:
        places, jumps = _of_many(queue, weights, unit)
    distinct, index = np.unique(places[places > 0], return_inverse=True)
    return Kinks(distinct / unit, np.array([np.bincount(index, row[places > 0]) for row in jumps]))


def _of_few(queue: Solution, weights: Array, values: Array, unit: float) -> tuple[Array, Array]:
    arrivals = np.zeros((values.size, queue.pi.size))
    for state, law in enumerate(queue.laws):
        if law.atoms and queue.rates[state]:
            arrivals[np.searchsorted(values, law.atoms[0]), state] = queue.rates[state] * law.atoms[1]
    places, rows, found = np.zeros(1), queue.idle[None], []
    for _ in range(5):
        rows = unit * np.vstack([rows * queue.rates - rows @ queue.generator, *(-rows * arrivals[:, None])])
        places = np.add.outer(np.append(0, values), places).ravel()
        found.append(rows @ weights)  # the earlier places come first, in their order
    return places, np.array([np.pad(jumps, (0, places.size - jumps.size)) for jumps in found[1:]])


def _of_many(queue: Solution, weights: Array, unit: float) -> tuple[Array, Array]:
    """The term in A**2 alone, with pairs of the likeliest atoms only."""
    singles = unit * queue.rates * (queue.idle * (queue.generator @ weights) - queue.inflow * weights) * unit
    pairs, paired = (
        queue.idle * (unit * queue.rates) ** 2 * weights,
        min(400, math.isqrt(_MAX_PAIRS // weights.size)),
    )
    places, jumps = [], []
    for law, pair, single in zip(queue.laws, pairs, singles, strict=True):
        if law.atoms is not None:
            values, chances = np.array(law.atoms)[:, law.atoms[0] > 0]
            top = np.argsort(chances)[-paired:]
            places += [values, np.add.outer(values[top], values[top]).ravel()]
            jumps += [
                (single - 2 * pair * law.sf(0)) * chances,
                pair * np.outer(chances[top], chances[top]).ravel(),
            ]
    return np.concatenate(places), np.concatenate(jumps)[None]
