"""The environment as an idle server sees it, which gives the idle probabilities of a modulated queue.

Cut the busy periods out of time. What is left of the environment is a Markov chain, with a generator U.
The environment also moves by exp(U x) while the workload falls by x. So U = Q + A U, where row i of A is that
of rates[i] * E (integral of exp(U x) from 0 to B_i): the rate at which work that came in state i is cleared
in each state, if the latest work is served first.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.numerics.generators import stationary, with_diagonal
from qlib.simulation.modulated import Traffic
from qlib.validation import Array

Clearing = Callable[[Array], Array]  # from U to A, for one job of each state

_MAX_ITERATIONS = 100
_POWERS = np.arange(26)


def solve_idle_chain(traffic: Traffic, rough: Array | None = None) -> tuple[Array, Array, Array]:
    """Return U, A, and the doubt in each state's chance: relative when idle (row 0), absolute when busy.

    Tiny rates, into a very rare state or between two groups of states, are slow to settle. They are
    waited for only if a `rough` U is given.
    """
    generator, pi, rates, laws = traffic
    # From a chain that is too fast, the iteration comes down to the one solution without negative rates.
    chain = with_diagonal(generator + rates.max() * pi) if rough is None else rough
    mixtures, fine = [law.erlang_mixture for law in laws], rough is not None
    if pi.size <= 30 and all(parts is not None and parts[1].sum() <= 16 for parts in mixtures):
        chain, cleared, change = _iterate(traffic, _by_resolvents(laws), chain, fine)
    else:
        step = min(1 / (rates.max() - np.diag(generator).min()), *(law.mean() for law in laws))
        for degree in (24, 48, 96, 192, 384):
            before = chain
            chain, cleared, last = _iterate(traffic, _by_interpolation(laws, step, degree), chain, fine)
            change, scale = np.maximum(abs(chain - before), abs(last)), _scale(generator, chain, fine)
            unsettled = (abs(last) / scale).max()
            if unsettled > 1e-6 or (change / scale).max() < max(1e-10, 10 * unsettled):
                break
    if not (error := (abs(change) / _scale(generator, chain, False)).max()) < 1e-9:
        warn_accuracy(f"the idle probabilities, and all that follows from them, may be off by {error:.0e}")
    idle_doubt = np.minimum(abs(change) / _scale(generator, chain, True), 1).max(axis=0)
    busy_doubt = np.minimum(idle_doubt * pi, pi @ abs(change) / (1e-300 - np.diag(chain)))
    return chain, cleared, np.array([idle_doubt, busy_doubt])


def _scale(generator: Array, chain: Array, fine: bool) -> Array:
    """What each rate's error is compared with. A small rate matters less, unless it is a bottleneck."""
    exits = -np.diag(chain)[:, None]
    if fine:
        law = np.maximum(stationary(chain), 1e-300)[:, None]
        exits = np.minimum(exits, (law * exits).T / law).clip(
            max=generator[generator > 0].min(initial=np.inf)
        )
    return abs(chain) + 1e-2 * exits + 1e-300


def _iterate(traffic: Traffic, clearing: Clearing, chain: Array, fine: bool) -> tuple[Array, Array, Array]:
    """Return U, A and the last correction.

    Plain substitution crawls in a slow environment. So each correction is the one that Newton's method would
    make if the jobs were exponential, and Anderson's mixing of the last few makes up for their not being so.
    """
    generator, pi, rates, laws = traffic
    identity, means = np.eye(pi.size), np.array([law.mean() for law in laws])
    history: list[tuple[Array, Array]] = []
    errors = [1.0]
    for _ in range(min(_MAX_ITERATIONS, 10 + 10**8 // pi.size**3) if fine else _MAX_ITERATIONS):
        cleared = rates[:, None] * np.maximum(clearing(chain), 0)
        if errors[-1] > 0.1:
            s = np.maximum(-np.diag(chain), 1e-6 / means)
            tails = np.array([law.tail_transform(point) for law, point in zip(laws, s, strict=True)])
            like, history = (s * tails / (means - tails))[:, None], []  # rates of like exponential laws
        residual = generator + (cleared - identity) @ chain
        if fine:  # the rounding errors of the large rates would drown the tiny ones
            residual[abs(residual) < 2e-15 * (generator + (cleared + identity) @ abs(chain))] = 0
        residual = with_diagonal(residual)
        # Adding pi to the rows changes no solution, and keeps the equation regular as the load nears 1.
        left, right = like * (identity - cleared), like.min() * pi - chain
        change = last = with_diagonal(_solve_sylvester(left, right, like * residual - residual @ chain))
        scale = _scale(generator, chain, fine).ravel()
        errors.append(np.abs(change.ravel() / scale).max())
        if errors[-1] < 1e-14 or 1e-10 > errors[-1] > errors[-2] / 2:
            break
        history = [*history[-5:], (change.ravel(), (chain + change).ravel())]
        if len(history) > 1 and not (fine and errors[-1] > 0.1):
            changes, targets = np.diff(history, axis=0).swapaxes(0, 1)
            lengths = np.linalg.norm(changes / scale, axis=1) + 1e-300
            mix = np.linalg.lstsq((changes / scale).T / lengths, change.ravel() / scale, rcond=1e-10)[0]
            change = change - (mix / lengths @ targets).reshape(chain.shape)
        chain = with_diagonal(
            np.maximum(chain + change, np.maximum(generator, chain * (1e-6 if fine else 0.1)))
        )
    return chain, cleared, last


def _solve_sylvester(left: Array, right: Array, target: Array) -> np.ndarray:
    """Solve left X + X right = target. For a few states, one linear system is several times quicker."""
    if len(left) <= 6:
        identity = np.eye(len(left))
        system = left[:, None, :, None] * identity[:, None] + identity[:, None, :, None] * right.T[:, None]
        with suppress(np.linalg.LinAlgError):  # scipy's method copes with a singular equation
            return np.linalg.solve(system.reshape(left.size, -1), target.ravel()).reshape(left.shape)
    return linalg.solve_sylvester(left, right, target)


def _by_resolvents(laws: Sequence[Law]) -> Clearing:
    """Closed forms for Erlang mixtures: over one phase of rate mu, the chain moves by mu / (mu - U)."""
    parts = [np.array(law.erlang_mixture) for law in laws]
    weights, phases, speeds = np.hstack(parts)
    identity = np.eye(len(laws))
    owner = np.repeat(identity, [part.shape[1] for part in parts], axis=0)
    shares = [(weights * (phases > phase) / speeds)[:, None] for phase in range(int(phases.max()))]

    def clearing(chain: Array) -> Array:
        # The transpose needs no pivoting, which keeps the digits of the tiny entries.
        move = np.linalg.inv(identity - chain.T / speeds[:, None, None]).swapaxes(1, 2)
        move /= move.sum(axis=2, keepdims=True)
        rows, total = owner[:, None, :], np.zeros(owner.shape)
        for share in shares:
            rows = rows @ move
            total += share * rows[:, 0]
        return owner.T @ total

    return clearing


def _by_interpolation(laws: Sequence[Law], step: float, degree: int) -> Clearing:
    """Any laws: interpolate exp(U x) on [0, step] and on each doubling of it, where it is the last squared.

    Nothing is diagonalised, so repeated eigenvalues do no harm, and the cost is free of the number of atoms.
    """
    octaves = 2 + max(0, int(np.log2(max(law.edges[-1] for law in laws) / step) + 1))
    edges = np.append(0.0, step * 2.0 ** np.arange(octaves))
    by_law = {law: _node_weights(law, edges, degree) for law in set(laws)}
    weights = np.stack([by_law[law] for law in laws], axis=1)  # octave, state, node
    later = np.cumsum(weights.sum(axis=2)[::-1], axis=0)[::-1]
    x = (np.array([[1], [3]]) + chebyshev.chebpts1(degree)).reshape(-1, 1) / 2
    poisson = np.exp(-x) * x**_POWERS / special.factorial(_POWERS)

    def clearing(chain: Array) -> Array:
        powers, jump = [np.eye(len(chain))], np.eye(len(chain)) + step * chain
        for _ in _POWERS[1:]:
            powers.append(powers[-1] @ jump)
        first, moves = np.split(np.tensordot(poisson, powers, 1), 2)
        total = np.einsum("in,nij->ij", weights[0], first)
        for octave in range(1, octaves):
            moves /= moves.sum(axis=2, keepdims=True)
            if (np.ptp(moves[0], axis=0) <= 1e-13 * moves[0, 0]).all():  # the start is forgotten
                return total + np.outer(later[octave], moves[-1, 0])
            total += np.einsum("in,nij->ij", weights[octave], moves)
            moves[moves < 1e-150] = 0.0  # subnormal numbers are slow
            moves = moves @ moves
        return total

    return clearing


@cache
def _integrals(degree: int) -> Array:
    """Chebyshev coefficients of the integral, from -1, of each node's interpolating polynomial."""
    basis = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(degree), degree - 1))
    return chebyshev.chebint(basis, lbnd=-1)


def _node_weights(law: Law, edges: Array, degree: int) -> Array:
    """Weights on the Chebyshev nodes of each panel, for the mean integral of a function from 0 to B."""
    half = np.diff(edges)[:, None] / 2
    nodes, chances = law.rule((edges[:-1, None] + half * np.linspace(0, 2, degree // 12 + 1)).ravel())
    panel = np.clip(np.searchsorted(edges, nodes) - 1, 0, len(half) - 1)
    position = (nodes - edges[panel]) / half[panel, 0] - 1
    moments, current, previous = np.zeros((len(half), degree + 1)), chances, chances * position
    for order in range(degree + 1):
        moments[:, order] = np.bincount(panel, current, len(half))
        current, previous = 2 * position * current - previous, current
    beyond = np.cumsum(np.append(moments[1:, 0], 0.0)[::-1])[::-1]
    weights = half * ((moments + beyond[:, None]) @ _integrals(degree))
    if np.isfinite(law.tail_index):  # a very heavy tail has some of its mean past the last node
        weights[-1, -1] += law.mean() - weights.sum()
    return weights
