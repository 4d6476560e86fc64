"""The time that a finite Markov chain takes to be absorbed: a phase-type law with a sparse generator."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from qlib.laws.results import MixedLaw
from qlib.validation import Array, require

MAX_DENSE_STATES = 400
MAX_STEPS = 1_000_000
NEGLIGIBLE = 1e-24
_BATCH = 64


class AbsorptionLaw(MixedLaw):
    r"""Law of the time to absorption of a continuous-time Markov chain.

    With :math:`Q` the generator on the transient states, :math:`P(X > x) = \alpha e^{Qx} 1`. Write
    :math:`Q = \Lambda (P - I)`, with :math:`P` nonnegative. A small chain is solved by squaring
    :math:`e^{Q / \Lambda}`, whatever the spread of its rates. A large one is followed through the powers of
    :math:`P` (uniformisation) until its mass is gone or decays geometrically. Neither method subtracts.

    Parameters
    ----------
    start : array of shape (n,)
        Chance of starting in each transient state.
    rates : sparse or dense array of shape (n, n)
        Rates between transient states, with a zero diagonal. Moments are quickest if it is lower triangular.
    exits : array of shape (n,)
        Rate of absorption from each state. Absorption must be certain.
    atom : float
        Chance of being absorbed from the outset, ``1 - sum(start)``: the caller knows it to more digits.

    Examples
    --------
    >>> erlang = AbsorptionLaw([0, 1], [[0, 0], [2, 0]], [2, 0], atom=0)
    >>> print(f"{erlang.mean():.6f} {erlang.var():.6f} {erlang.sf(1):.6f}")
    1.000000 0.500000 0.406006
    """

    def __init__(self, start: ArrayLike, rates: Any, exits: ArrayLike, atom: float):
        self._start, self._atom = np.asarray(start, dtype=float), atom
        moves, exits = sparse.csr_array(rates, dtype=float), np.asarray(exits, dtype=float)
        leaving = moves.sum(axis=1) + exits
        require("exits", exits, exits >= 0, "nonnegative")
        require("each state's total rate", leaving, leaving > 0, "positive")
        # All that follows is in ticks of this clock. Its margin keeps the diagonal of P positive.
        self._clock = 1.02 * float(leaving.max())
        self._moves, self._exits = moves / self._clock, exits / self._clock
        self._leaving = leaving / self._clock

    def mean(self) -> float:
        return self._moments[0] / self._clock

    def var(self) -> float:
        first, second = self._moments
        return (second - first**2) / self._clock / self._clock

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._atom + self._solve(x)[:, 0], 1.0)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._solve(x)[:, 1], 1.0)

    def _pdf(self, x: Array) -> Array:
        return self._solve(x)[:, 2] * self._clock

    @cached_property
    def _moments(self) -> tuple[float, float]:
        system = (sparse.diags_array(self._leaving) - self._moves).tocsr()
        if sparse.triu(self._moves).count_nonzero() == 0:
            times = spsolve_triangular(system, np.ones(len(self._start)))
            half_squares = spsolve_triangular(system, times)
        else:
            factors = splu(system.tocsc())
            times = factors.solve(np.ones(len(self._start)))
            half_squares = factors.solve(times)
        return float(self._start @ times), 2 * float(self._start @ half_squares)

    @cached_property
    def _method(self) -> "_Squaring | _Uniformisation":
        step = (self._moves + sparse.diags_array(1 - self._leaving)).tocsr()
        if len(self._start) <= MAX_DENSE_STATES:
            return _Squaring(self._start, step.toarray(), self._exits)
        return _Uniformisation(self._start, step, self._exits)

    def _solve(self, x: Array) -> Array:
        """Columns: the mass absorbed by time x, the mass left, and the rate at which it leaves."""
        return self._method(np.minimum(x, 1e300 / max(self._clock, 1.0)) * self._clock)


class _Squaring:
    """Reach any time through its binary digits."""

    def __init__(self, start: Array, step: Array, exits: Array):
        self.start = np.append(start, 0.0)  # the absorbing state comes last
        self.step = np.block([[step, exits[:, None]], [np.zeros(len(exits)), 1.0]])
        self.readings = np.vstack([np.column_stack([0 * exits, np.ones_like(exits), exits]), [1, 0, 0]])
        self.powers = [self._within_tick(np.eye(len(self.start)), 1.0)]

    def _within_tick(self, mass: Array, ticks: Array | float) -> Array:
        term, total = mass, mass.copy()
        for n in range(1, 24):
            term = term @ self.step * (ticks / n)
            total += term
        return total * np.exp(-ticks)

    def __call__(self, ticks: Array) -> Array:
        return np.vstack([self._at(part) for part in np.array_split(ticks, 1 + len(ticks) // 4096)])

    def _at(self, ticks: Array) -> Array:
        whole = np.floor(ticks)
        mass = self._within_tick(np.tile(self.start, (len(ticks), 1)), (ticks - whole)[:, None])
        digit = 0
        while whole.any():
            if digit == len(self.powers):
                square = self.powers[-1] @ self.powers[-1]
                # Without this, rounding in the row sums doubles with each squaring and swamps slow rates.
                self.powers.append(square / square.sum(axis=1, keepdims=True))
            if not self.powers[digit][:, :-1].any():  # so long that nothing survives it
                whole = np.minimum(whole, 1)
            odd = whole % 2 == 1
            mass[odd] = mass[odd] @ self.powers[digit]
            whole, digit = whole // 2, digit + 1
        return mass @ self.readings


class _Uniformisation:
    """Follow the chain tick by tick, no further than asked, and average over the Poisson number of ticks."""

    def __init__(self, start: Array, step: sparse.csr_array, exits: Array):
        self.mass, self.step, self.exits = start.copy(), step, exits
        self.total = start.sum()
        self.history = np.empty((MAX_STEPS + _BATCH, 3))  # untouched pages take no memory
        self.steps, self.absorbed = 0, 0.0
        self.decay = 0.0  # share absorbed at each tick, once that has settled

    def _advance(self) -> None:
        if self.steps >= MAX_STEPS:
            raise ValueError(
                f"the rates of this chain of {len(self.mass):,} states are too far apart: "
                f"its law needs more than {MAX_STEPS:,} steps of the fastest"
            )
        live = self._within_reach()
        step, exits, mass = self.step[live][:, live].T, self.exits[live], self.mass[live]
        doors = np.flatnonzero(exits)
        for _ in range(_BATCH):
            left, flow = mass.sum(), float(mass[doors] @ exits[doors])
            self.history[self.steps] = self.absorbed, left, flow
            self.steps, self.absorbed = self.steps + 1, self.absorbed + flow
            previous, mass = mass, step @ mass
        drift = np.abs(mass - previous * (1 - flow / left)).sum() if left else 0.0
        if left <= NEGLIGIBLE * self.total or drift <= 1e-11 * flow:
            self.decay = flow / left if flow else 0.5
        self.mass[live] = np.where(mass > NEGLIGIBLE * left, mass, 0.0)

    def _within_reach(self) -> NDArray[np.intp]:
        """The states that can hold mass during the next batch of ticks."""
        seen = self.mass > 0
        frontier = np.flatnonzero(seen)
        for _ in range(_BATCH):
            targets = self.step[frontier].indices
            frontier = np.unique(targets[~seen[targets]])
            seen[frontier] = True
            if not len(frontier):
                break
        return np.flatnonzero(seen)

    def __call__(self, ticks: Array) -> Array:
        return np.array([self._at(t) for t in ticks]).reshape(-1, 3)

    def _at(self, ticks: float) -> Array:
        spread = 12 * math.sqrt(ticks) + 40
        while not self.decay and self.steps <= ticks + spread:
            self._advance()
        last = self.steps - 1
        log_ratio = math.log1p(-self.decay)
        if ticks * (1 - self.decay) - spread > last:  # the Poisson average of a geometric sequence
            return self._carry(np.array([last]), np.array([-ticks * self.decay - last * log_ratio]))[0]
        counts = np.arange(max(0, int(ticks - spread)), int(ticks + spread))
        with np.errstate(divide="ignore"):
            logs = np.append(0.0, np.cumsum(np.log(ticks / counts[1:])))
        weights = np.exp(logs - logs.max())
        known = np.minimum(counts, last)
        return weights @ self._carry(known, (counts - known).astype(float) * log_ratio) / weights.sum()

    def _carry(self, steps: NDArray[np.intp], log_share: Array) -> Array:
        """The readings at `steps`, once the mass left has shrunk to the given share."""
        absorbed, left, flow = self.history[steps].T
        share = np.exp(log_share)
        return np.column_stack([absorbed - left * np.expm1(log_share), left * share, flow * share])
