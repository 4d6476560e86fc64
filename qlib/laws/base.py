"""What solvers and simulators may ask of a law of job sizes or gaps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws import panels
from qlib.validation import Array

Size = int | tuple[int, ...]


class Law(ABC):
    """A law on [0, inf) that has either a density or only atoms.

    A subclass gives the scipy vocabulary. The integrals that solvers need follow from it here.
    """

    @abstractmethod
    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""

    @abstractmethod
    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""

    @abstractmethod
    def pdf(self, x: ArrayLike) -> Any:
        """The density, which is 0 for a law of atoms."""

    @abstractmethod
    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X <= x) >= q."""

    @abstractmethod
    def isf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X > x) <= q."""

    @abstractmethod
    def moment(self, order: int) -> float:
        """E X**order, or inf."""

    @abstractmethod
    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        """Independent draws."""

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value."""
        return 0.0, np.inf

    def mean(self) -> float:
        """E X, or inf."""
        return self.moment(1)

    def var(self) -> float:
        """The variance, or inf."""
        second = self.moment(2)
        return second if np.isinf(second) else max(second - self.mean() ** 2, 0.0)

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """Increasing values and their probabilities, if the law has no density."""
        return None

    @property
    def erlang_mixture(self) -> tuple[Array, Array, Array] | None:
        """Weights, numbers of phases and rates of a phase, if the law is a mixture of Erlang laws."""
        return None

    @property
    def tail_index(self) -> float:
        """The power of 1 / x at which P(X > x) falls far out; inf for a lighter tail."""
        return np.inf

    @cached_property
    def _panels(self) -> panels.Panels:
        return panels.resolve(self)

    @property
    def edges(self) -> Array:
        """Edges of panels that cover the law, on each of which it is smooth."""
        return self._panels.edges if self.atoms is None else self.atoms[0]

    @property
    def kinks(self) -> Array:
        """The points at which `sf` may fail to be smooth, the ends of the support among them."""
        return self._panels.kinks if self.atoms is None else self.atoms[0]

    def rule(self, edges: ArrayLike = ()) -> tuple[Array, Array]:
        """Nodes and weights with E g(X) = sum(weights * g(nodes)), for g smooth between `edges`."""
        if self.atoms is not None:
            return self.atoms
        extra = np.asarray(edges, float)
        inside = extra[(extra > self.edges[0]) & (extra < self.edges[-1])]
        merged = np.union1d(self.edges, inside)
        nodes, weights = panels.weigh(self, merged[:-1], merged[1:])
        return nodes.ravel(), weights.ravel()

    @cached_property
    def _weighed(self) -> tuple[Array, Array]:
        return panels.weigh(self, self.edges[:-1], self.edges[1:])

    def _beyond_edges(self, order: int) -> float:
        """The part of a moment that lies past the last edge, where a heavy tail is a pure power."""
        if np.isinf(self.tail_index):
            return 0.0
        if order >= self.tail_index:
            return np.inf
        last = self.edges[-1]
        return float(self.pdf(last) * last * last**order / (self.tail_index - order))

    @cached_property
    def _excess_at_edges(self) -> Array:
        edges, far_mass = self.edges, self._beyond_edges(0)
        if self.atoms is None:
            nodes, weights = self._weighed
            mass, within = weights.sum(axis=1), (weights * (nodes - edges[:-1, None])).sum(axis=1)
        else:
            mass, within = self.atoms[1][1:], self.atoms[1][1:] * np.diff(edges)
        above = np.cumsum(np.append(mass, far_mass)[::-1])[::-1]
        pieces = np.append(within + above[1:] * np.diff(edges), self._beyond_edges(1) - edges[-1] * far_mass)
        return np.cumsum(pieces[::-1])[::-1]

    def excess(self, x: ArrayLike) -> Any:
        """E max(X - x, 0), the integral of `sf` from x on."""
        points, edges = np.asarray(x, float), self.edges
        start = np.clip(points, edges[0], edges[-1])
        right = np.searchsorted(edges, start)
        width = edges[right] - start
        if self.atoms is None:
            height = self.sf(start[..., None] + width[..., None] * panels.NODES) @ panels.WEIGHTS
        else:
            height = self.sf(start)
        return (self._excess_at_edges[right] + width * height + np.maximum(edges[0] - points, 0))[()]

    def transform(self, s: ArrayLike) -> Any:
        """E exp(-s X), for real or complex s whose real part is at least 0."""
        if self.atoms is not None:
            values, probabilities = self.atoms
            return _in_chunks(lambda z: np.exp(-np.outer(z, values)) @ probabilities, s, values.size)
        weights = self._weighed[1]
        return _in_chunks(lambda z: panels.laplace(self.edges, weights, z), s, weights.size)

    def tail_transform(self, s: ArrayLike) -> Any:
        """The transform of `sf`, (1 - transform(s)) / s, with its digits intact near s = 0."""
        if self.atoms is not None:
            values, probabilities = self.atoms
            shares = values * probabilities
            return _in_chunks(lambda z: _mean_decay(np.outer(z, values)) @ shares, s, values.size)
        edges, nodes = self.edges, self._weighed[0]
        weights = self.sf(nodes) * np.diff(edges)[:, None] * panels.WEIGHTS

        def integral(z: Array) -> Any:
            below_support = edges[0] * _mean_decay(z * edges[0])
            return np.where(z == 0, self.mean(), below_support + panels.laplace(edges, weights, z))

        return _in_chunks(integral, s, weights.size)


def _mean_decay(z: Any) -> Any:
    """(1 - exp(-z)) / z."""
    return np.where(z == 0, 1.0, -np.expm1(-z) / np.where(z == 0, 1.0, z))


def _in_chunks(function: Callable[[Any], Any], s: ArrayLike, terms: int) -> Any:
    """Evaluate a sum of many terms at many points, in bounded memory."""
    points = np.asarray(s) * 1.0
    chunks = np.array_split(points.ravel(), 1 + points.size * terms // 2**20)
    return np.concatenate([function(chunk) for chunk in chunks]).reshape(points.shape)[()]
