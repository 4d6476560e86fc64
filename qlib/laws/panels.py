"""Cut a density into panels on which it is smooth, and integrate over them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qlib.errors import warn_accuracy
from qlib.validation import Array

if TYPE_CHECKING:
    from qlib.laws.base import Law

_ORDER = 20
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(_ORDER)
NODES, WEIGHTS = (_GAUSS + 1) / 2, _GAUSS_WEIGHTS / 2
_TO_LEGENDRE = legendre.legvander(_GAUSS, _ORDER - 1) * (2 * np.arange(_ORDER) + 1)

# The probes reach almost to the edges, so that a jump cannot hide beside one.
_PROBES = chebyshev.chebpts2(24) * (1 - 1e-12)
_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_PROBES, 23))[-3:].T
_QUANTILES = np.array([1e-12, 1e-6, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.95, 1 - 1e-3, 1 - 1e-6, 1 - 1e-12])
_MAX_PANELS = 20_000
_MAX_DOUBLINGS = 140


class Panels(NamedTuple):
    edges: Array
    kinks: Array


def _first_edges(law: Law, quantiles: Array, scale: float) -> Array:
    low, high = law.support()
    start = low + scale * 2.0 ** np.arange(_MAX_DOUBLINGS)
    inner = np.union1d(start, quantiles)
    inner = inner[(inner > low + 1e-15 * max(scale, low)) & (inner < high)]
    if np.isinf(high):
        # Go on until even the third moment has nothing left.
        matters = law.pdf(inner) * inner * (inner / (low + scale)) ** 3 > 1e-24
        matters |= inner <= quantiles[np.isfinite(quantiles)].max()
        return np.append(low, inner[: np.flatnonzero(matters).max(initial=0) + 2])
    return np.concatenate([[low], inner, [high]])


def resolve(law: Law) -> Panels:
    """Halve panels until a polynomial matches the density on each, or what it misses is negligible."""
    low, high = law.support()
    quantiles = law.ppf(_QUANTILES)
    median = quantiles[5]
    scale = max(median - low, 1e-12 * low, 1e-25 * quantiles[-2])
    edges = _first_edges(law, quantiles, scale)
    left, right = edges[:-1], edges[1:]
    # The density of a nearly constant law is the exponential of a difference of large terms, and so is noisy.
    sharpness = (median - low) / max(quantiles[6] - quantiles[4], 1e-4 * scale)
    noise = np.clip(3e-14 * sharpness**2, 1e-12, 1e-7)
    found, rough = [edges], []
    while left.size:
        width, middle = right - left, (left + right) / 2
        probes = middle[:, None] + width[:, None] / 2 * _PROBES
        density = law.pdf(probes)
        density = np.where(np.isfinite(density), density, 0.0)
        error = np.abs(density @ _LAST_COEFFICIENTS).max(axis=1)
        smooth = error <= noise * density.max(axis=1)
        negligible = error * width <= 1e-16 * ((low + scale) / np.maximum(right, low + scale)) ** 3
        # Where the density is steep, the rounding of x itself is noise that no halving removes.
        negligible |= error * width <= 2e-16 * right * np.ptp(density, axis=1)
        split = ~smooth & ~negligible & (width > 1e-14 * np.maximum(right, 1e-2 * scale))
        rough.append(middle[~smooth & ~split & (width < 1e-5 * (quantiles[7] - quantiles[3]))])
        if sum(map(len, found)) + split.sum() > _MAX_PANELS:
            warn_accuracy(f"the density of {law!r} is too rough to resolve with {_MAX_PANELS:,} panels")
            break
        found.append(middle[split])
        left, right = np.append(left[split], middle[split]), np.append(middle[split], right[split])
    ends = [low] if np.isinf(high) else [low, high]
    kinks = list(ends)
    for point in np.concatenate(rough[::-1]):  # the narrowest panel locates a kink best
        if np.abs(point - np.array(kinks)).min() > 1e-4 * (quantiles[7] - quantiles[3]):
            kinks.append(point)
    return Panels(np.unique(np.concatenate(found)), np.sort(kinks))


def weigh(law: Law, left: Array, right: Array) -> tuple[Array, Array]:
    """Gauss nodes, a row for each panel, and the probability that each node stands for."""
    width = (right - left)[:, None]
    nodes = left[:, None] + width * NODES
    density = law.pdf(nodes)
    weights = np.where(np.isfinite(density), density, 0.0) * width * WEIGHTS
    # Beside a pole of the density, the distribution function knows the mass better.
    mass, exact = weights.sum(axis=1), law.cdf(right) - law.cdf(left)
    off = np.abs(mass - exact) > 1e-15
    shape = np.where(mass[off, None] > 0, weights[off], WEIGHTS)
    weights[off] = shape * (exact[off] / shape.sum(axis=1))[:, None]
    return nodes, weights


def laplace(edges: Array, weights: Array, s: Any) -> Any:
    """The integral of exp(-s x) f(x), where `weights` are those of f at the Gauss nodes of the panels.

    Where the exponential varies too fast for the nodes, f is expanded in Legendre polynomials, whose
    transforms are Bessel functions. The cost is therefore the same at every frequency.
    """
    damping, z = np.outer(s, edges[:-1]), np.outer(s, np.diff(edges))
    parts = np.zeros_like(z)
    alive = damping.real < 700
    slow = alive & (np.abs(z) <= 8)
    parts[slow] = (np.exp(-z[slow, None] * NODES) * weights[np.nonzero(slow)[1]]).sum(axis=1)
    fast = alive & ~slow
    coefficients, z = (weights @ _TO_LEGENDRE)[np.nonzero(fast)[1]], z[fast]
    previous = -np.expm1(-z) / z
    current = (2 * previous - 1 - np.exp(-z)) / z
    total = coefficients[:, 0] * previous
    for degree in range(1, _ORDER):
        total += coefficients[:, degree] * current
        previous, current = current, previous + (4 * degree + 2) / z * current
    parts[fast] = total
    return (parts * np.exp(-damping)).sum(axis=1)
