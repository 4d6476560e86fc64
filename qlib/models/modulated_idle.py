"""The environment as an idle server sees it, which gives the idle probabilities of a modulated queue.

Cut the busy periods out of time. What is left of the environment is a Markov chain, with a generator U.
The environment also moves by exp(U x) while the workload falls by x, so that, row by row,

    U[i] = Q[i] + rate[i] * (E exp(U B_i) - I)[i].
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.numerics.generators import with_diagonal
from qlib.validation import Array

# From U, two matrices. Their rows i are those of E exp(U B_i), and of the mean integral of exp(U x) to B_i.
Averages = Callable[[Array], Array]

_MAX_ITERATIONS = 500
_POWERS = np.arange(26)


def solve_idle_chain(generator: Array, rates: Array, laws: Sequence[Law]) -> tuple[Array, Array]:
    """Return U, and the work brought by state i, per unit of time in it, that is cleared in state j.

    "Cleared" is in last-come-first-served order: the moment when the workload falls back through that level.
    """
    size = len(rates)
    chain = with_diagonal(generator + rates[:, None] / size)
    mixtures = [law.erlang_mixture for law in laws]
    if size <= 30 and all(parts is not None and parts[1].sum() <= 16 for parts in mixtures):
        chain, cleared, error, _ = _iterate(generator, rates, _by_resolvents(laws), chain)
    else:
        step = min(1 / (rates - np.diag(generator)).max(), *(law.mean() for law in laws))
        for degree in (24, 48, 96, 192, 384):
            averages = _by_interpolation(laws, step, degree)
            chain, cleared, error, first_error = _iterate(generator, rates, averages, chain)
            if degree > 24 and first_error < 1e-12:
                break
        else:
            error = max(error, first_error)
    if not error < 1e-11:
        warn_accuracy(f"the equation for the idle probabilities holds only to {error:.0e}")
    return chain, rates[:, None] * cleared


def _iterate(
    generator: Array, rates: Array, averages: Averages, chain: Array
) -> tuple[Array, Array, float, float]:
    """Find the fixed point, with Anderson's acceleration. Also return the last and the first residual.

    Every iterate is a generator, so a load near 1 does not slow the convergence.
    """
    floor = 1e-3 * generator[generator > 0].min(initial=rates.max())
    images: list[Array] = []
    residuals: list[Array] = []
    errors: list[float] = []
    for _ in range(_MAX_ITERATIONS):
        ended, cleared = np.maximum(averages(chain), 0)
        image = with_diagonal(generator + rates[:, None] * ended)
        scale = (np.abs(image) + floor).ravel()
        images, residuals = [*images[-8:], image.ravel()], [*residuals[-8:], (image - chain).ravel()]
        errors.append(np.abs(residuals[-1] / scale).max())
        stalled = len(errors) > 3 and min(errors[-3:]) > min(errors[:-3]) / 2
        if errors[-1] < 1e-15 or (stalled and errors[-1] < 1e-13):
            break
        chain = image
        if len(images) > 1:
            changes = np.diff(residuals, axis=0) / scale
            lengths = np.linalg.norm(changes, axis=1) + 1e-300
            mix = np.linalg.lstsq(changes.T / lengths, residuals[-1] / scale, rcond=1e-10)[0] / lengths
            leap = image - (mix @ np.diff(images, axis=0)).reshape(image.shape)
            # The equation has other solutions, but they have negative rates.
            chain = with_diagonal(np.clip(leap, np.maximum(image / 4, generator), 4 * image))
    return image, cleared, errors[-1], errors[0]


def _by_resolvents(laws: Sequence[Law]) -> Averages:
    """Closed forms for Erlang mixtures: over one phase of rate mu, the chain moves by mu / (mu - U)."""
    parts = [np.array(law.erlang_mixture) for law in laws]
    weights, phases, speeds = np.hstack(parts)
    identity = np.eye(len(laws))
    owner = np.repeat(identity, [part.shape[1] for part in parts], axis=0)

    def averages(chain: Array) -> Array:
        move = np.linalg.inv(identity - chain / speeds[:, None, None])
        move /= move.sum(axis=2, keepdims=True)
        rows, total = owner[:, None, :], np.zeros((2, *owner.shape))
        for phase in range(1, int(phases.max()) + 1):
            rows = rows @ move
            shares = np.array([phases == phase, (phases >= phase) / speeds]) * weights
            total += shares[:, :, None] * rows[:, 0]
        return owner.T @ total

    return averages


def _by_interpolation(laws: Sequence[Law], step: float, degree: int) -> Averages:
    """Any laws: interpolate exp(U x) on [0, step] and on each doubling of it, where it is the last squared.

    Nothing is diagonalised, so repeated eigenvalues do no harm, and the cost is free of the number of atoms.
    """
    octaves = 2 + max(0, int(np.log2(max(law.edges[-1] for law in laws) / step) + 1))
    edges = np.append(0.0, step * 2.0 ** np.arange(octaves))
    by_law = {law: _node_weights(law, edges, degree) for law in set(laws)}
    weights = np.array([by_law[law] for law in laws]).transpose(2, 0, 1, 3)  # octave, state, average, node
    later = np.cumsum(weights.sum(axis=3)[::-1], axis=0)[::-1]
    x = (np.array([[1], [3]]) + chebyshev.chebpts1(degree)).reshape(-1, 1) / 2
    poisson = np.exp(-x) * x**_POWERS / special.factorial(_POWERS)

    def averages(chain: Array) -> Array:
        powers, jump = [np.eye(len(chain))], np.eye(len(chain)) + step * chain
        for _ in _POWERS[1:]:
            powers.append(powers[-1] @ jump)
        first, moves = np.split(np.tensordot(poisson, powers, 1), 2)
        total = weights[0] @ first.swapaxes(0, 1)
        for octave in range(1, octaves):
            moves /= moves.sum(axis=2, keepdims=True)
            if (np.ptp(moves[0], axis=0) <= 1e-13 * moves[0, 0]).all():  # the start is forgotten
                return (total + later[octave, :, :, None] * moves[-1, 0]).swapaxes(0, 1)
            total += weights[octave] @ moves.swapaxes(0, 1)
            moves = moves @ moves
            moves[moves < 1e-150] = 0.0  # subnormal numbers are slow
        return total.swapaxes(0, 1)

    return averages


@cache
def _chebyshev_maps(degree: int) -> tuple[Array, Array]:
    """The coefficients of the interpolating polynomial of each node, and those of its integral from -1."""
    basis = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(degree), degree - 1))
    return basis, chebyshev.chebint(basis, lbnd=-1)


def _node_weights(law: Law, edges: Array, degree: int) -> Array:
    """Weights on the Chebyshev nodes of each panel, for E g(B) and for the mean integral of g up to B."""
    half = np.diff(edges)[:, None] / 2
    nodes, chances = law.rule((edges[:-1, None] + half * np.linspace(0, 2, degree // 12 + 1)).ravel())
    panel = np.clip(np.searchsorted(edges, nodes) - 1, 0, len(half) - 1)
    position = (nodes - edges[panel]) / half[panel, 0] - 1
    moments, current, previous = np.zeros((len(half), degree + 1)), chances, chances * position
    for order in range(degree + 1):
        moments[:, order] = np.bincount(panel, current, len(half))
        current, previous = 2 * position * current - previous, current
    beyond = np.cumsum(np.append(moments[1:, 0], 0.0)[::-1])[::-1]
    basis, integrals = _chebyshev_maps(degree)
    weights = np.array([moments[:, :-1] @ basis, half * ((moments + beyond[:, None]) @ integrals)])
    if np.isfinite(law.tail_index):  # a very heavy tail has some of its mean past the last node
        weights[1, -1, -1] += law.mean() - weights[1].sum()
    return weights
