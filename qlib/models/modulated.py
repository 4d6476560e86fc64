"""The M/G/1 queue whose arrival rate and job sizes follow a Markov environment."""

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import UnstableQueueError
from qlib.laws.adapter import as_law, describe
from qlib.laws.base import Law
from qlib.models.modulated_laws import ModulatedLaw, Solution
from qlib.numerics.generators import reachable, solve_poisson, stationary, with_diagonal
from qlib.simulation.lanes import Seed
from qlib.simulation.modulated import ModulatedRun, Traffic, sample_path
from qlib.simulation.paths import SamplePath
from qlib.validation import Array, integer, positive, real_array, require

MAX_STATES = 300
MIN_SHARE = 1e-290


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModulatedQueue:
    r"""A single server of speed 1, fed by traffic that follows a Markov chain :math:`Z`.

    While :math:`Z = i`, customers arrive at rate :math:`\lambda_i` and bring jobs of law :math:`B_i`. The
    transforms :math:`\varphi_i(s) = \mathbb{E}[e^{-sV}; Z = i]` of the workload satisfy

    .. math:: \sum_j \varphi_j(s) q_{ji} = [\lambda_i (1 - \hat B_i(s)) - s] \varphi_i(s) + s p_{0,i}.

    Parameters
    ----------
    generator : square array
        The rates :math:`q_{ij}` of an irreducible chain with at most 300 states. Each row sums to 0.
    arrival_rates : sequence of numbers
        One for each state. Some may be 0.
    job_sizes : sequence of laws
        One for each state. A job's size is drawn when it arrives.

    References
    ----------
    M. Dimitrov, *Single-server queueing system with Markov-modulated arrivals and service times*.

    Examples
    --------
    >>> from qlib import Erlang, Exponential, ModulatedQueue
    >>> link = ModulatedQueue(
    ...     generator=[[-0.3, 0.3], [0.6, -0.6]],
    ...     arrival_rates=[0.4, 1.5],
    ...     job_sizes=[Exponential(mean=0.5), Erlang(phases=2, mean=0.9)],
    ... )
    >>> print(f"{link.load():.4f} {link.workload().mean():.4f} {link.waiting_time().cdf(2):.4f}")
    0.5833 1.4881 0.6832
    """

    generator: Array
    arrival_rates: Array
    job_sizes: Sequence[Any]

    def __init__(self, *, generator: ArrayLike, arrival_rates: ArrayLike, job_sizes: Sequence[Any]) -> None:
        matrix = _checked_generator(generator)
        rates = real_array("arrival_rates", arrival_rates)
        if rates.shape != (len(matrix),):
            raise ValueError(
                f"arrival_rates must list one rate for each of the {len(matrix)} states, "
                f"got {reprlib.repr(arrival_rates)}"
            )
        require("arrival_rates", rates, rates >= 0, "nonnegative")
        if not rates.any():
            raise ValueError(f"arrival_rates must hold a positive rate, got {reprlib.repr(arrival_rates)}")
        if not isinstance(job_sizes, Sequence | np.ndarray) or isinstance(job_sizes, str):
            raise TypeError(f"job_sizes must be a list with a law for each state, got {describe(job_sizes)}")
        if len(job_sizes) != len(matrix):
            raise ValueError(
                f"job_sizes must list one law for each of the {len(matrix)} states, got {len(job_sizes)}"
            )
        matrix.flags.writeable = rates.flags.writeable = False
        vars(self).update(generator=matrix, arrival_rates=rates, job_sizes=tuple(job_sizes))
        self._traffic  # noqa: B018 (checks the laws now)

    def __repr__(self) -> str:
        if len(self.job_sizes) > 6:
            return f"ModulatedQueue(<{len(self.job_sizes)} states at load {self.load():.6g}>)"
        return (
            f"ModulatedQueue(generator={self.generator.tolist()}, "
            f"arrival_rates={self.arrival_rates.tolist()}, "
            f"job_sizes=[{', '.join(map(describe, self.job_sizes))}])"
        )

    @cached_property
    def _traffic(self) -> Traffic:
        adapted: dict[int, Law] = {}
        for state, law in enumerate(self.job_sizes):
            if id(law) not in adapted:
                adapted[id(law)] = as_law(f"job_sizes[{state}]", law)
        # A law that is never drawn from must not matter, even if its mean is infinite.
        busiest = self.job_sizes[int(self.arrival_rates.argmax())]
        pairs = zip(self.job_sizes, self.arrival_rates, strict=True)
        laws = [adapted[id(law if rate else busiest)] for law, rate in pairs]
        return Traffic(self.generator, stationary(self.generator), self.arrival_rates, laws)

    def _job_moments(self, order: int) -> Array:
        return np.array(
            [rate and rate * law.moment(order) for rate, law in zip(*self._traffic[2:], strict=True)]
        )

    def _stable_traffic(self) -> Traffic:
        if self.load() > 1 - 1e-15:
            raise UnstableQueueError(
                f"the load must be below 1, got {self.load():.6g}: lower arrival_rates or job_sizes"
            )
        return self._traffic

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self._stable_traffic())

    @cached_property
    def _workloads(self) -> dict[int | None, ModulatedLaw]:
        return {}

    @cached_property
    def _wait(self) -> ModulatedLaw:
        return ModulatedLaw(self._solution, self.arrival_rates)

    def environment(self) -> Array:
        r"""The share of time :math:`\pi_i` that the environment spends in each state."""
        return self._traffic.pi.copy()

    def load(self) -> float:
        r"""The work that arrives per unit of time, :math:`\rho = \sum_i \pi_i \lambda_i \mathbb{E}B_i`."""
        return float(self._traffic.pi @ self._job_moments(1))

    def with_load(self, load: float) -> "ModulatedQueue":
        """The same queue, with all arrival rates multiplied by the factor that gives this load."""
        if math.isinf(self.load()):
            raise ValueError("job_sizes must have finite means for the load to be set, got an infinite mean")
        rates = self.arrival_rates * (positive("load", load) / self.load())
        return ModulatedQueue(generator=self.generator, arrival_rates=rates, job_sizes=self.job_sizes)

    def idle_probabilities(self) -> Array:
        r"""The chances :math:`p_{0,i} = \mathbb{P}(V = 0, Z = i)`, which sum to :math:`1 - \rho`."""
        return self._solution.good_for(np.eye(len(self.job_sizes))).idle.copy()

    def workload(self, state: int | None = None) -> ModulatedLaw:
        """The law of the workload at a random time or, given a `state`, at a random time in that state.

        The latter is also the law of the wait of the customers who arrive in that state.
        """
        size = len(self.job_sizes)
        state = None if state is None else integer("state", state, 0, size - 1)
        if state is not None and (share := self._traffic.pi[state]) < MIN_SHARE:
            raise ValueError(
                f"state must hold at least {MIN_SHARE:g} of the time, got {state} with {share:.1g}"
            )
        if state not in self._workloads:
            weights = np.ones(size) if state is None else np.eye(size)[state]
            self._workloads[state] = ModulatedLaw(self._solution, weights)
        return self._workloads[state]

    def waiting_time(self) -> ModulatedLaw:
        r"""The law of a customer's wait: the workload, with state i weighted by :math:`\lambda_i`."""
        return self._wait

    def _mean_terms(self) -> tuple[float, float, Array]:
        """The parts of Theorem 1 due to the jobs and to the environment, and the surplus work by state."""
        pi, loads = self._traffic.pi, self._job_moments(1)
        if math.isinf(self.load()):
            return math.inf, 0.0, pi
        surplus = solve_poisson(self.generator, pi, loads)
        return float(pi @ self._job_moments(2) / 2), float(pi * (loads - pi @ loads) @ surplus), surplus

    def mean_workload_bounds(self) -> tuple[float, float]:
        """Bounds ``(low, high)`` on the mean workload that need no idle probabilities (Theorem 3)."""
        self._stable_traffic()
        jobs, bursts, surplus = self._mean_terms()
        centre = (jobs + bursts) / (1 - self.load())
        return centre + float(surplus.min()), centre + float(surplus.max())

    def heavy_traffic_mean(self) -> float:
        r"""The limit of :math:`(1 - \rho)\,\mathbb{E}V` as all arrival rates are scaled up to load 1."""
        jobs, bursts, _ = self._mean_terms()
        return jobs if math.isinf(jobs) else (jobs + bursts / self.load()) / self.load()

    def simulate(self, customers: int, rng: Seed = None) -> ModulatedRun:
        """Simulate at least this many customers. The run has this model's methods, with intervals."""
        return ModulatedRun(self._stable_traffic(), customers, rng)

    def sample_path(self, duration: float, rng: Seed = None) -> SamplePath:
        """The workload from an empty start, stable or not. Its `modes` are the environment's states."""
        return sample_path(self._traffic, duration, rng)


def _checked_generator(generator: ArrayLike) -> Array:
    matrix = real_array("generator", generator)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not 1 <= len(matrix) <= MAX_STATES:
        raise ValueError(
            f"generator must be a square matrix with 1 to {MAX_STATES} rows, got shape {matrix.shape}"
        )
    require("generator", matrix, (matrix >= 0) | np.eye(len(matrix), dtype=bool), "a nonnegative rate")
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums) > 1e-9 * np.abs(matrix).sum(axis=1)):
        raise ValueError(f"each row of generator must sum to 0, got {sums[row]:.6g} in row {row}")
    for start, end in np.argwhere(~reachable(matrix))[:1]:
        raise ValueError(f"generator must be irreducible, but state {start} never leads to state {end}")
    return with_diagonal(matrix)
