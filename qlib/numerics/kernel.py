"""Integrals of polynomials against the tail S of a law, which is the kernel of a convolution."""

from functools import cached_property
from typing import Any

import numpy as np

from qlib.laws.base import Law
from qlib.numerics.piecewise import (
    NODES,
    ORDER,
    TO_INTEGRAL,
    WEIGHTS,
    Piecewise,
    graded,
    halves,
    interpolation,
    nodes,
    tabulate,
)
from qlib.validation import Array

MAX_ATOMS = 250_000
FARTHEST = 2.0**200  # in units of the median


def _spread(first: Any, counts: Any) -> Any:
    """Lay the ranges first[k], ..., first[k] + counts[k] - 1 end to end."""
    return np.arange(counts.sum()) + (first - counts.cumsum() + counts).repeat(counts)


def _integrals(points: Array, heights: Array, counts: Any) -> Array:
    """For consecutive groups of points in [0, 1], the row that takes a polynomial's node values to a sum.

    The sum is of each height times the integral of the polynomial from 0 to its point.
    """
    starts, points = counts.cumsum() - counts, 2 * points - 1
    if points.size < 150:
        chebyshev = np.cos(np.arccos(points.clip(-1, 1))[:, None] * np.arange(ORDER + 1))
        return np.add.reduceat(heights[:, None] * chebyshev, starts) @ TO_INTEGRAL.T
    # The recurrence takes more calls, but less arithmetic and memory.
    sums, twice, spare = np.empty((ORDER + 1, counts.size)), 2 * points, np.empty(points.size)
    current, previous = heights.copy(), heights * points
    for total in sums:
        np.add.reduceat(current, starts, out=total)
        current, previous = (
            np.subtract(np.multiply(twice, current, out=spare), previous, out=previous),
            current,
        )
    return sums.T @ TO_INTEGRAL.T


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
        self.rough = self.atoms is not None and self.atoms[0].size > 1  # S is a staircase
        if self.atoms is None:
            # The median of a very skewed law is far below the jobs that carry the work.
            self.unit = max(self.unit, 1e-3 * float(law.isf(0.01)))
            self.kinks = law.kinks[law.kinks > 0]
            return
        values, chances = self.atoms
        if values.size > MAX_ATOMS:
            raise ValueError(f"job_size must have at most {MAX_ATOMS:,} distinct values, got {values.size:,}")
        # Only a heavy atom leaves a corner that is worth a panel edge.
        self.kinks = values[(chances >= 1 / 120) & (values > 0)]
        self._steps, self.chances = _thinned(values, chances)
        self._from = np.append(np.cumsum(self.chances[::-1])[::-1], 0)
        self._step_lumps: dict[float, Array] = {}

    @cached_property
    def _table(self) -> Piecewise:
        return _tail_table(self.law, self.unit)

    @property
    def edges(self) -> Array:
        """Points between which S is a polynomial."""
        return self._table.edges if self.atoms is None else self._steps

    @cached_property
    def _lumps(self) -> Array:
        """Row k stands in for S from 0 to the end of the table's panel k: it has the same moments."""
        lumps, ends = self._table.values.copy(), self.edges[1:]
        for start in range(1, ends.size, 500):  # in bounded memory
            stop = min(start + 500, ends.size)
            for k, matrix in enumerate(halves(ends[start - 1 : stop - 1] / ends[start:stop])[1], start):
                lumps[k] = lumps[k - 1 : k + 1].ravel() @ matrix
        return lumps

    @cached_property
    def _beyond(self) -> tuple[Array, Array]:
        """From each panel of the table on: the largest value of S, and the narrowest panel."""
        narrowest = np.minimum.accumulate(self._table.widths[::-1])[::-1]
        narrowest[self.edges[:-1] < self.kinks.max(initial=0)] = 0
        return np.append(self._table.values[:, 0], 0), np.append(narrowest, 0)

    def __call__(self, u: Array) -> Array:
        if self.atoms is not None or self.law.erlang_mixture is not None:
            return self.law.sf(u)
        return np.where(u < self.edges[-1], np.maximum(self._table(u), 0), 0.0)

    def bound(self, u: Array) -> Array:
        """A quick upper bound on S."""
        if self.atoms is not None:
            return self.law.sf(u)
        return self._beyond[0][self.edges[1:].searchsorted(u, side="right")]

    def smooth_width(self, u: Array) -> Array:
        """A width across which S is a polynomial anywhere beyond u, for a law with a density."""
        return self._beyond[1][self.edges[1:].searchsorted(u, side="right")]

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
        steps = _integrals((sizes[inside] - gap) / width, chances[inside], np.array([sizes[inside].size]))
        return values[-1] + steps[0] / WEIGHTS

    def weights(self, gap: Array, width: Array, share: Array) -> Array:
        """Row k takes a panel's node values to their convolution with S, at one point.

        The point lies `gap` beyond the part of the panel that it sees, which is the first `share` of `width`.
        """
        if self.atoms is None:
            return self._against_density(gap, width, share)
        # For atoms far smaller than the panel, differences of integrals would lose digits. So S is lumped up
        # to a cut, on a ladder of few rungs.
        wide = np.flatnonzero((gap == 0) & (width * share > 2 * self.unit))
        cut = np.zeros(gap.size)
        rungs = np.log2(width[wide] * share[wide] / (2 * self.unit)) // 4
        cut[wide] = np.minimum(self.unit * 16**rungs, self.largest)
        rows = self._against_atoms(gap + cut, width, share - cut / width)
        if wide.size:
            lumps = np.array([self._lump_of_steps(end) for end in cut[wide].tolist()])
            points = share[wide, None] - (cut / width)[wide, None] * (1 - NODES)
            rows[wide] += (lumps[:, None] @ interpolation(points))[:, 0]
        return rows

    def _lump_of_steps(self, end: float) -> Array:
        if end not in self._step_lumps:
            self._step_lumps[end] = self.weights(np.zeros(1), np.full(1, end), np.ones(1))[0]
        return self._step_lumps[end]

    def _against_atoms(self, gap: Array, width: Array, share: Array) -> Array:
        """S(gap) holds over the whole part, less what each atom within it cuts off."""
        first = self._steps.searchsorted(gap, side="right")
        counts = self._steps.searchsorted(gap + width * share) - first
        rows, part, cut = self._from[first, None] * WEIGHTS, share < 1, counts > 0
        if part.any():
            rows[part] = _integrals(share[part], self._from[first[part]], np.ones(part.sum(), int))
        if cut.any():
            counts = counts[cut]
            atom = _spread(first[cut], counts)
            gaps, widths, shares = (column[cut].repeat(counts) for column in (gap, width, share))
            rows[cut] -= _integrals(shares - (self._steps[atom] - gaps) / widths, self.chances[atom], counts)
        rows *= width[:, None]
        return rows

    def _against_density(self, gap: Array, width: Array, share: Array) -> Array:
        """Cut the range of distances at the edges of the table, and sum over the nodes of each piece."""
        length, edges = width * share, self.edges
        first = edges.searchsorted(gap + 1e-8 * np.minimum(length, self.unit), side="right")
        last = np.maximum(edges.searchsorted(gap + length), first)
        first = np.where(gap == 0, np.maximum(last - 1, first), first)  # one lump covers all but the last
        counts = last - first + 1
        edge, row = _spread(first, counts), np.arange(counts.size).repeat(counts)
        opens, closes, offset = edge == first[row], edge == last[row], gap[row]
        far = np.where(closes, length[row], edges.take(edge, mode="clip") - offset)
        near = np.where(opens, 0, edges[edge - 1] - offset)
        tails = self._table.values.take(edge - 1, axis=0, mode="clip")
        lumped = opens & ~closes & (offset == 0)
        tails[lumped] = self._lumps[edge[lumped] - 1]
        partial = (opens | closes) & ~lumped
        tails[partial] = self(nodes((offset + near)[partial], (offset + far)[partial]))
        tails *= (far - near)[:, None] * WEIGHTS
        # A whole panel on which S is smooth needs only its own nodes.
        rows, cut = tails[:, ::-1].copy(), ~(opens & closes) | (share[row] < 1)
        distance = near[cut, None] + (far - near)[cut, None] * NODES
        basis = interpolation(share[row[cut], None] - distance / width[row[cut], None])
        rows[cut] = (tails[cut, None] @ basis)[:, 0]
        return np.add.reduceat(rows, np.flatnonzero(opens))
