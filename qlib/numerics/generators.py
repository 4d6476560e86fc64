"""Linear algebra for the generator of an irreducible Markov chain in continuous time."""

import numpy as np


def with_diagonal(rates: np.ndarray) -> np.ndarray:
    """Return the generator that has the off-diagonal entries of `rates`."""
    generator = np.array(rates, dtype=float)
    np.fill_diagonal(generator, 0.0)
    np.fill_diagonal(generator, -generator.sum(axis=1))
    return generator


def reachable(generator: np.ndarray) -> np.ndarray:
    """Whether state i ever leads to state j."""
    leads = np.eye(len(generator)) + (generator > 0)
    for _ in range(len(generator).bit_length()):
        leads = np.sign(leads @ leads)
    return leads > 0


def stationary(generator: np.ndarray) -> np.ndarray:
    """Solve pi Q = 0, with every entry good to rounding however small it is."""
    reduced = _reduce(generator)
    weights = np.ones(len(reduced))
    for k in range(1, len(reduced)):
        weights[k] = weights[:k] @ reduced[:k, k]
        weights[: k + 1] /= weights[: k + 1].sum()
    return weights


def solve_poisson(generator: np.ndarray, law: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """Solve Q x = pi reward - reward with pi x = 0, for a vector or each column of a matrix.

    Entry i is the reward above the average that the chain collects from a start in state i.
    """
    # The state eliminated last anchors x. A rare one would be slow to reach, and cost digits.
    order = np.argsort(-law)
    reduced = _reduce(generator[np.ix_(order, order)])
    x = (reward - law @ reward)[order]
    for k in range(len(law) - 1, 0, -1):
        x[:k] += np.multiply.outer(reduced[:k, k], x[k])
    x[0] = 0.0
    for k in range(1, len(law)):
        x[k] = (x[k] + reduced[k, :k] @ x[:k]) / reduced[k, :k].sum()
    x = x[np.argsort(order)]
    return x - law @ x


def _reduce(generator: np.ndarray) -> np.ndarray:
    """Eliminate the states from the last, never subtracting (Grassmann, Taksar and Heyman)."""
    rates = np.array(generator, dtype=float)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.multiply.outer(rates[:k, k], rates[k, :k])
    return rates
