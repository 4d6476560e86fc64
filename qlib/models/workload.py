"""A queue whose arrival rate and speed depend on its workload (Lee; Bekker, Borst, Boxma and Kella)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import UnstableQueueError, warn_accuracy
from qlib.laws.adapter import as_law, describe
from qlib.laws.base import Law
from qlib.laws.rates import Rate, as_rate
from qlib.laws.results import MixedLaw
from qlib.models import workload_buffer, workload_solver
from qlib.models.workload_law import WorkloadLaw
from qlib.models.workload_rates import Survey, overflowing_rates
from qlib.numerics.kernel import Kernel
from qlib.simulation.drain import typical_size
from qlib.simulation.lanes import Seed
from qlib.simulation.paths import SamplePath
from qlib.simulation.workload import WorkloadRun, simulate_workload, workload_path
from qlib.validation import nonnegative, positive, real_array, require

MAX_BREAKPOINTS = 2_000
_ENOUGH_CROSSINGS = 30  # of the valley between two peaks of the law, for a run to weigh them fairly


@dataclass(frozen=True, kw_only=True)
class WorkloadQueue:
    r"""A single server, with Poisson arrivals whose rate, like the server's speed, depends on the workload.

    In the long run, each level :math:`x > 0` is crossed as often downwards as upwards. So the atom
    :math:`p_0` and the density :math:`v` of the workload satisfy

    .. math::
        r(x) v(x) = \lambda(0) p_0 \bar G(x) + \int_0^x \bar G(x - y) \lambda(y) v(y)\,dy,

    which is Theorem 2.1 of Bekker, Borst, Boxma and Kella, "Queues with workload-dependent arrival and
    service rates". It is solved numerically, for any job size and with or without an atom.

    Parameters
    ----------
    arrival_rate : float or function
        :math:`\lambda(x) \ge 0`. Its value at 0 may be set apart from its limit there.
    speed : float or function
        :math:`r(x)`, positive for :math:`x > 0`. An empty server rests, whatever the function says.
    job_size : law
        A nonnegative ``scipy.stats`` law or one of qlib's. :math:`\bar G(x)` is its tail.
    breakpoints : sequence of float, optional
        Workloads at which a rate jumps or has a corner. The solver finds these by itself, except that it
        may overlook a feature narrower than about 2% of its workload (or of a job, if that is more).
    capacity : float, optional
        The most work that the system holds. With a capacity it is stable at any load.
    overflow : {"spill", "refuse"}
        Whether a job that does not fit fills the buffer and loses the rest, or is refused whole.

    Examples
    --------
    With a speed equal to the workload and exponential jobs, the workload has a gamma law.

    >>> from qlib import Exponential
    >>> queue = WorkloadQueue(arrival_rate=3, speed=lambda x: x, job_size=Exponential(mean=2))
    >>> law = queue.workload()
    >>> print(f"{law.cdf(0):.6f} {law.mean():.6f} {law.var():.6f}")
    0.000000 6.000000 12.000000
    """

    arrival_rate: float | Callable[[Any], Any]
    speed: float | Callable[[Any], Any]
    job_size: Any
    breakpoints: Sequence[float] = ()
    capacity: float | None = None
    overflow: Literal["spill", "refuse"] = "spill"

    def __post_init__(self) -> None:
        as_rate("arrival_rate", self.arrival_rate)
        if as_rate("speed", self.speed).constant is not None:
            positive("speed", self.speed)
        _ = self._law
        points = np.atleast_1d(real_array("breakpoints", self.breakpoints))
        require("breakpoints", points, points >= 0, "nonnegative")
        if points.ndim > 1 or points.size > MAX_BREAKPOINTS:
            raise ValueError(
                f"breakpoints must be a list of at most {MAX_BREAKPOINTS:,} numbers, got shape {points.shape}"
            )
        object.__setattr__(self, "breakpoints", tuple(np.unique(points).tolist()))
        if self.capacity is not None:
            positive("capacity", self.capacity)
        if not isinstance(self.overflow, str) or self.overflow not in ("spill", "refuse"):
            raise ValueError(f"overflow must be 'spill' or 'refuse', got {self.overflow!r}")

    def __repr__(self) -> str:
        given = [(field, getattr(self, field.name)) for field in fields(self)]
        shown = [
            f"{field.name}={getattr(value, '__name__', None) or describe(value)}"
            for field, value in given
            if field.default is MISSING or value != field.default
        ]
        return f"WorkloadQueue({', '.join(shown)})"

    def workload(self) -> MixedLaw:
        """The stationary law of the workload :math:`V`. ``cdf(0)`` is the atom, which may be 0."""
        return self._stationary.workload

    def workload_at_arrivals(self) -> MixedLaw:
        r"""The law of the workload :math:`V^-` that arrivals find, those that are then refused among them.

        It is the law of :math:`V` weighted by :math:`\lambda` (Bekker et al., Theorem 3.2).
        """
        return self._found(self._stationary)

    def throughput(self) -> float:
        r"""The long-run rate of arrivals, :math:`\mathbb{E}\lambda(V)`.

        With a capacity this counts every job offered. Jobs are admitted in full at the rate
        ``throughput() * (1 - jobs_lost_fraction())``.
        """
        return float(self._stationary.throughput)

    def drain_time(self, x: ArrayLike) -> Any:
        r"""The time :math:`R(x) = \int_0^x dy / r(y)` in which `x` drains if nothing arrives, or inf.

        Examples
        --------
        >>> from qlib import Deterministic
        >>> tank = WorkloadQueue(arrival_rate=1, speed=np.sqrt, job_size=Deterministic(1))
        >>> tank.drain_time([0, 1, 9]).round(9)
        array([0., 2., 6.])
        """
        work = real_array("x", x)
        require("x", work, work >= 0, "nonnegative")
        times = np.zeros(work.shape)
        if work.any():
            survey = Survey(0, self.speed, self._kernel, self.breakpoints, work.max(), from_empty=False)
            times[work > 0] = survey.from_zero(lambda y: survey.factors(y)[1], work[work > 0])
        return times if times.ndim else float(times)

    def exit_probability(self, x: ArrayLike, lower: float, upper: float) -> Any:
        r"""The chance :math:`U(x)` that from `x` the workload exceeds `upper` before it falls to `lower`.

        Between the two levels its derivative :math:`u` satisfies

        .. math::
            r(x) u(x) = \lambda(x) \Big[(1 - U(h)) \bar G(h - x) + \int_x^h \bar G(y - x) u(y)\,dy\Big],

        with :math:`h` the upper level. Theorem 3.1 of Lee, "A queueing system with work-modulated arrival and
        service rates", is the case of exponential jobs. The queue need not be stable.

        Examples
        --------
        >>> from qlib import Exponential
        >>> queue = WorkloadQueue(arrival_rate=1, speed=1, job_size=Exponential(mean=1))
        >>> queue.exit_probability([0, 1, 3, 4], lower=0, upper=3).round(9)
        array([0.  , 0.25, 0.75, 1.  ])
        """
        start, low, high = real_array("x", x), nonnegative("lower", lower), positive("upper", upper)
        if low >= high:
            raise ValueError(f"lower must be below upper, got lower={lower} and upper={upper}")
        require("x", start, start >= 0, "nonnegative")
        require("x", start, start <= self._top, f"at most the capacity {self.capacity}")
        chances, between = np.array(start > high, float), (start > low) & (start <= high)
        if between.any() and high < self._top:
            marks = (*self.breakpoints, low)
            survey = Survey(self.arrival_rate, self.speed, self._kernel, marks, high, from_empty=False)
            ceiling = self._top if self.overflow == "refuse" else np.inf
            chances[between] = workload_solver.exit_probability(survey, start[between], low, high, ceiling)
        return chances if chances.ndim else float(chances)

    def work_lost_fraction(self) -> float:
        r"""The share of the work offered that is lost; 0 without a capacity.

        With capacity :math:`\kappa` it is :math:`\mathbb{E}(V^- + B - \kappa)^+ / \mathbb{E}B` if the excess
        spills, and :math:`\mathbb{E}[B; V^- + B > \kappa] / \mathbb{E}B` if jobs are refused.
        """
        return self._lost("work")

    def jobs_lost_fraction(self) -> float:
        r"""The share of jobs not admitted in full, :math:`\mathbb{P}(V^- + B > \kappa)`."""
        return self._lost("jobs")

    def smallest_capacity(self, *, work_lost: float | None = None, jobs_lost: float | None = None) -> float:
        """The smallest capacity that loses at most the given share of work, or of jobs.

        The queue's own `overflow` applies, and its own `capacity` is ignored. A target that no capacity
        meets, as under overload, raises a ValueError.

        Examples
        --------
        >>> from qlib import Exponential
        >>> queue = WorkloadQueue(arrival_rate=1, speed=1, job_size=Exponential(mean=1))
        >>> print(f"{queue.smallest_capacity(work_lost=0.1):.6f}")
        9.000000
        """
        if (work_lost is None) == (jobs_lost is None):
            raise TypeError(f"give exactly one of work_lost and jobs_lost, got {work_lost} and {jobs_lost}")
        what, given = ("jobs", jobs_lost) if work_lost is None else ("work", work_lost)
        target, kernel = positive(f"{what}_lost", given), self._kernel
        if target >= 1:
            raise ValueError(f"{what}_lost must be a share below 1, got {given}")
        if what == "work" and self._law.mean() == np.inf:
            raise ValueError(f"work_lost cannot be {given}: if the mean job is infinite, all work is lost")

        def loss_up_to(top: float) -> Callable[[float], float]:
            # If the excess spills, a smaller buffer has the same law, cut off sooner.
            shared = self._found(self._solve(top)) if self.overflow == "spill" else None

            def loss(capacity: float) -> float:
                found = shared
                if found is None or found.cdf(capacity) < 1e-20:  # too little of it is left to trust
                    try:
                        found = self._found(self._solve(capacity))
                    except UnstableQueueError:  # no job fits while the workload sinks towards 0
                        return 1.0
                return workload_buffer.lost_fraction(found, kernel, capacity, self.overflow, what)

            return loss

        survey = Survey(self.arrival_rate, self.speed, kernel, self.breakpoints, np.inf, from_empty=True)
        return workload_buffer.smallest(loss_up_to, target, kernel, survey.hopeless_from(), f"{what}_lost")

    def simulate(self, customers: int, rng: Seed = None) -> WorkloadRun:
        """Simulate about `customers` arrivals, exactly in time. The result has this class's method names."""
        # The solution proves stability and names a level that is crossed often. No estimate depends on it.
        self._found(self._stationary)
        level = self._stationary.busiest_level
        run = simulate_workload(**self._dynamics(), level=level, customers=customers, rng=rng)
        # A run that never leaves one peak cannot tell from its own cycles that there is another.
        valley, crossings = self._stationary.valley
        if crossings * customers < _ENOUGH_CROSSINGS:
            warn_accuracy(
                f"the run is too short to trust: the law has a peak on each side of workload {valley:.3g}, "
                f"which is crossed only about once in {1 / max(crossings, 1e-300):.0e} customers"
            )
        return run

    def sample_path(self, duration: float, rng: Seed = None, *, start: float = 0.0) -> SamplePath:
        """One path of the workload, from `start`. The queue need not be stable."""
        if nonnegative("start", start) > self._top:
            raise ValueError(f"start must be at most the capacity {self.capacity}, got {start}")
        return workload_path(**self._dynamics(), start=float(start), duration=duration, rng=rng)

    def _dynamics(self) -> dict[str, Any]:
        buffer = {"capacity": None if self.capacity is None else self._top, "overflow": self.overflow}
        return {**self._rates, **buffer, "job_size": self._law, "breakpoints": self.breakpoints}

    @property
    def _top(self) -> float:
        return np.inf if self.capacity is None else float(self.capacity)

    @cached_property
    def _law(self) -> Law:
        return as_law("job_size", self.job_size)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._law)

    @cached_property
    def _rates(self) -> dict[str, Rate]:
        """The rates to simulate with: as given, but continued where a formula overflows."""
        rates = {name: as_rate(name, getattr(self, name)) for name in ("arrival_rate", "speed")}
        with suppress(ValueError, TypeError):  # a path needs valid rates only where it goes
            rates |= overflowing_rates(self.arrival_rate, self.speed, typical_size(self._law), self._top)
        return rates

    @cached_property
    def _stationary(self) -> workload_solver.Stationary:
        return self._solve(self._top)

    def _solve(self, top: float) -> workload_solver.Stationary:
        survey = Survey(self.arrival_rate, self.speed, self._kernel, self.breakpoints, top, from_empty=True)
        return workload_solver.stationary(survey, top if self.overflow == "refuse" else np.inf)

    def _found(self, solution: workload_solver.Stationary) -> WorkloadLaw:
        if solution.at_arrivals is None:
            raise ValueError(
                "arrival_rate must be positive at workload 0, got 0: once empty, nothing arrives again"
            )
        return solution.at_arrivals

    def _lost(self, what: str) -> float:
        found = self._found(self._stationary)
        if self.capacity is None:
            return 0.0
        return workload_buffer.lost_fraction(found, self._kernel, self._top, self.overflow, what)
