"""Integrals of polynomials against the tail S of a law, which is the kernel of a convolution."""

from typing import Any

import numpy as np

from qlib.laws.base import Law
from qlib.numerics.piecewise import (
    NODES,
    ORDER,
    TO_INTEGRAL,
    TO_SERIES,
    WEIGHTS,
    Piecewise,
    graded,
    nodes,
    tabulate,
)
from qlib.validation import Array

MAX_ATOMS = 250_000
FARTHEST = 2.0**200  # in units of the median


def _spread(first: Any, counts: Any) -> tuple[Any, Any]:
    """Lay the ranges first[k], ..., first[k] + counts[k] - 1 end to end; also give the k of each entry."""
    owner = np.repeat(np.arange(counts.size), counts)
    return np.arange(owner.size) + (first - np.cumsum(counts) + counts)[owner], owner


def _moments(points: Array, weights: Array, counts: Any, degrees: int) -> Array:
    """Weighted sums of each Chebyshev polynomial over consecutive groups of points."""
    starts, twice = np.cumsum(counts) - counts, 2 * points
    sums = np.empty((degrees, counts.size))
    current, previous = weights.copy(), weights * points
    for degree in range(degrees):
        sums[degree] = np.add.reduceat(current, starts)
        current, previous = np.subtract(twice * current, previous, out=previous), current
    return sums.T


def _thinned(values: Array, chances: Array) -> tuple[Array, Array]:
    """Replace each narrow group of atoms by two that have the same first four moments."""
    if values.size <= 3000:
        return values, chances
    # Groups are narrow both in probability and in size, so that the rare large atoms stay apart.
    position = np.cumsum(chances) + np.log1p(values / (values @ chances)) / 2
    group = np.unique((position / position[-1] * 1500).astype(int), return_inverse=True)[1]
    mass = np.bincount(group, chances)
    mean = np.bincount(group, chances * values) / mass
    second, third = (np.bincount(group, chances * (values - mean[group]) ** k) / mass for k in (2, 3))
    skew = third / np.maximum(2 * second, 1e-300)
    half = np.sqrt(skew**2 + second)
    lower = (1 + skew / np.maximum(half, 1e-300)) / 2
    points = np.maximum(np.column_stack([mean + skew - half, mean + skew + half]).ravel(), 0)
    return np.sort(points), (np.column_stack([lower, 1 - lower]) * mass[:, None]).ravel()


def _tail_table(law: Law, unit: float) -> Piecewise:
    """S as a table, for speed. Its far part comes from the density, since 1 - cdf has no digits there."""
    high = law.support()[1]
    middle = high if high < np.inf else float(law.isf(0.01))
    edges = np.union1d([0, middle], law.kinks[law.kinks < middle])
    near = tabulate(law.sf, edges, floor=1e-100 * unit)[0]
    if high < np.inf:
        return near
    edges = graded(middle, 4 * unit * FARTHEST, law.kinks)
    edges = edges[: np.flatnonzero(law.pdf(edges) * min(unit, 1) > 1e-300).max(initial=0) + 2]
    density = tabulate(lambda x: np.nan_to_num(law.pdf(x)), edges)[0]
    beyond = density.values[-1, -1] * edges[-1] / law.tail_index
    far = beyond + density.above(nodes(density.edges[:-1], density.edges[1:]))
    return Piecewise(np.append(near.edges[:-1], density.edges), np.vstack([near.values, far]))


class Kernel:
    """The tail S(u) = P(B > u) of a law, ready to be convolved with piecewise polynomials."""

    def __init__(self, law: Law) -> None:
        self.law, self.largest, self.atoms = law, law.support()[1], law.atoms
        self.positive = float(law.sf(0.0))
        self.unit = float(law.isf(self.positive / 2)) or self.largest
        if self.atoms is None:
            # The median of a very skewed law is far below the jobs that carry the work.
            self.unit = max(self.unit, 1e-3 * float(law.isf(0.01)))
            self._table = _tail_table(law, self.unit)
            self.edges, self.kinks = self._table.edges, law.kinks[law.kinks > 0]
            return
        values, chances = self.atoms
        if values.size > MAX_ATOMS:
            raise ValueError(f"job_size must have at most {MAX_ATOMS:,} distinct values, got {values.size:,}")
        # Only a heavy atom leaves a corner that is worth a panel edge.
        self.kinks = values[(chances >= 1 / 120) & (values > 0)]
        self.edges, self._chances = _thinned(values, chances)
        self._from = np.append(np.cumsum(self._chances[::-1])[::-1], 0)
        self._whole = self._against_atoms(np.zeros(1), np.full(1, self.largest), np.ones(1))[0]

    def __call__(self, u: Array) -> Array:
        if self.atoms is not None or self.law.erlang_mixture is not None:
            return self.law.sf(u)
        return np.where(u < self.edges[-1], np.maximum(self._table(u), 0), 0.0)

    def bound(self, u: Array) -> Array:
        """A quick upper bound on S."""
        if self.atoms is not None:
            return self.law.sf(u)
        return np.append(self._table.values[:, 0], 0)[np.searchsorted(self.edges[1:], u, side="right")]

    def excess(self, u: Array) -> Array:
        """The integral of S from u on, with its digits intact however small it is."""
        if self.atoms is not None:
            return self.law.excess(u)
        return self._table.above(u) + self._table.values[-1, -1] * self.edges[-1] / (self.law.tail_index - 1)

    def echoes(self) -> Array:
        """Sums of kinks, fewest terms first: the distances at which a break in a solution is felt again."""
        found = latest = np.zeros(1)
        for terms in range(4 if self.atoms is None else 10):
            latest = np.sort(np.add.outer(latest, self.kinks).ravel())
            latest = latest[np.diff(latest, prepend=0) > 1e-12 * latest]
            if terms and found.size + latest.size > 150:
                break
            found = np.append(found, latest)
        return found

    def projected(self, gap: float, width: float) -> Array:
        """S at the nodes of a panel; a staircase gives way to the polynomial with the same moments."""
        points = nodes(gap, gap + width)
        values = self(points)
        if self.atoms is None or values[0] == values[-1]:
            return values
        sizes, chances = self.atoms
        inside = slice(*np.searchsorted(sizes, points[[0, -1]], side="right"))
        places = 2 * (sizes[inside] - gap) / width - 1
        steps = _moments(places, chances[inside], np.array([places.size]), ORDER + 1) @ TO_INTEGRAL.T
        return values[-1] + steps[0] / WEIGHTS

    def weights(self, gap: Array, width: Array, share: Array) -> Array:
        """Row k takes a panel's node values to their convolution with S, at one point.

        The point lies `gap` beyond the part of the panel that it sees, which is the first `share` of `width`.
        """
        if self.atoms is None:
            return self._against_density(gap, width, share)
        rows = self._against_atoms(gap, width, share)
        # In a panel far wider than any job, differences of integrals would lose digits.
        wide = (gap == 0) & (width * share > 2 * self.largest)
        if wide.any():
            points = 2 * (share[wide, None] - self.largest * (1 - NODES) / width[wide, None]) - 1
            counts = np.full(wide.sum(), ORDER)
            rows[wide] = (
                _moments(points.ravel(), np.tile(self._whole, counts.size), counts, ORDER) @ TO_SERIES.T
            )
        return rows

    def _against_atoms(self, gap: Array, width: Array, share: Array) -> Array:
        first = np.searchsorted(self.edges, gap, side="right")
        counts = np.maximum(np.searchsorted(self.edges, gap + width * share) - first, 0) + 1
        rows, cut = np.outer(self._from[first] * width, WEIGHTS), (counts > 1) | (share < 1)
        gap, width, share, first, counts = (column[cut] for column in (gap, width, share, first, counts))
        atom, row = _spread(first - 1, counts)
        opens = atom < first[row]  # S(gap) holds over the whole part, less what each atom cuts off
        distance = np.where(opens, 0, self.edges[atom] - gap[row])
        heights = np.where(opens, self._from[first][row], -self._chances[atom])
        sums = _moments(2 * (share[row] - distance / width[row]) - 1, heights, counts, ORDER + 1)
        rows[cut] = sums @ TO_INTEGRAL.T * width[:, None]
        return rows

    def _against_density(self, gap: Array, width: Array, share: Array) -> Array:
        length = width * share
        first = np.searchsorted(self.edges, gap + 1e-8 * np.minimum(length, self.unit), side="right")
        counts = np.maximum(np.searchsorted(self.edges, gap + length) - first, 0) + 1
        edge, row = _spread(first, counts)
        far = np.minimum(np.append(self.edges, np.inf)[edge] - gap[row], length[row])
        near = np.where(edge == first[row], 0, np.roll(far, 1))
        distance = far[:, None] - (far - near)[:, None] * NODES
        rows = self._table.values[np.minimum(edge, self.edges.size - 1) - 1, ::-1]
        partial = (near == 0) | (far == length[row])
        rows[partial] = self(nodes((gap[row] + near)[partial], (gap[row] + far)[partial]))[:, ::-1]
        rows *= (far - near)[:, None] * WEIGHTS
        # A whole panel on which S is smooth needs only its own nodes.
        cut = (counts > 1) | (share < 1)
        result, pieces = rows[np.cumsum(counts) - 1], cut[row]
        points = 2 * (share[row[pieces], None] - distance[pieces] / width[row[pieces], None]) - 1
        result[cut] = _moments(points.ravel(), rows[pieces].ravel(), ORDER * counts[cut], ORDER) @ TO_SERIES.T
        return result
