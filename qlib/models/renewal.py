"""GI/M/1 queues in which some services, or a set-up, run at a rate of their own (Pakes)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import UnstableQueueError
from qlib.laws.adapter import as_law, describe
from qlib.laws.base import Law
from qlib.laws.results import CountLaw, MixedLaw
from qlib.models.renewal_chain import ArrivalChain
from qlib.models.renewal_laws import TwoGeometricLaw, TwoStageLaw
from qlib.models.renewal_returns import Returns
from qlib.models.renewal_wait import ThresholdWaitLaw
from qlib.simulation.lanes import Seed
from qlib.simulation.paths import SamplePath
from qlib.simulation.renewal import RenewalRun, RenewalSimulator, checked_flag
from qlib.validation import integer, positive, real_array, require

MAX_THRESHOLD = 2_000
MAX_STEPS = 1e15
MAX_RATE_SPREAD = 1e30


@dataclass(frozen=True, kw_only=True, repr=False)
class _RenewalQueue(ABC):
    """What the three models share. A stage at the model's second rate is called exceptional."""

    interarrival: Any
    service_rate: float

    @abstractmethod
    def _discipline(self) -> tuple[float, int, bool]:
        """The exceptional rate, the threshold, and whether the exceptional stage is a set-up."""

    def __post_init__(self) -> None:
        typical = self._gap.mean() if self._gap.atoms else float(self._gap.ppf(0.9))
        for name in (field.name for field in fields(self) if field.name.endswith("_rate")):
            rate = positive(name, getattr(self, name))
            if not 1 / MAX_RATE_SPREAD < rate * typical < MAX_RATE_SPREAD:
                raise ValueError(
                    f"{name} must be within a factor {MAX_RATE_SPREAD:g} of one per gap, "
                    f"got {rate:g} with gaps of about {typical:g}"
                )
        self._discipline()

    def __repr__(self) -> str:
        shown = (f"{field.name}={describe(getattr(self, field.name))}" for field in fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"

    @cached_property
    def _gap(self) -> Law:
        return as_law("interarrival", self.interarrival)

    def _require_stable(self) -> None:
        if self.load() >= 1:
            raise UnstableQueueError(
                f"service_rate must exceed the arrival rate {1 / self._gap.mean():.10g}, "
                f"got {self.service_rate}"
            )

    @cached_property
    def _chain(self) -> ArrivalChain:
        self._require_stable()
        return ArrivalChain(self._gap, float(self.service_rate), *self._discipline())

    def load(self) -> float:
        """The arrival rate over `service_rate`. Below 1 the queue is stable, whatever the other rate."""
        return 1 / (float(self.service_rate) * self._gap.mean())

    def delta(self) -> float:
        r"""The root in (0, 1) of :math:`\delta = E e^{-\mu (1 - \delta) A}`, as for GI/M/1."""
        return self._chain.delta

    def queue_length_at_arrivals(self) -> CountLaw:
        """The law of the number of customers that an arrival finds, the one in service included."""
        chain = self._chain
        single = chain.exceptional_above + chain.ordinary * chain.eta / chain.service_rate
        return TwoGeometricLaw(chain, chain.head, single, chain.ordinary * chain.delta)

    def joint_probability(self, n: ArrayLike, *, exceptional: bool) -> Any:
        """The chance that an arrival finds `n` customers, and an exceptional stage under way or not."""
        chain = self._chain
        if checked_flag(exceptional):
            return TwoGeometricLaw(chain, np.append(0, chain.head[1:]), chain.exceptional_above, 0).pmf(n)
        single, double = chain.ordinary * chain.eta / chain.service_rate, chain.ordinary * chain.delta
        return TwoGeometricLaw(chain, np.append(chain.head[0], 0 * chain.head[1:]), single, double).pmf(n)

    def exceptional_probability(self) -> float:
        """The chance that an arrival finds an exceptional service, or a set-up, under way."""
        return float(self._chain.head[1:].sum() + self._chain.exceptional_above)

    def queue_length(self) -> CountLaw:
        """The law of the number present, averaged over time: steps up from each level balance steps down."""
        chain, arrival_rate = self._chain, 1 / self._gap.mean()
        entries = arrival_rate / chain.rate * chain.head
        queued = chain.exceptional_above + (chain.head[0] if chain.setup else 0)
        head = np.append(chain.idle_fraction, entries[:-1])
        return TwoGeometricLaw(chain, head, entries[-1] + self.load() * queued, self.load() * chain.ordinary)

    @cached_property
    def _waiting_time(self) -> MixedLaw:
        chain = self._chain
        if chain.threshold > 1:
            return ThresholdWaitLaw(chain)
        if chain.threshold == 1:
            return TwoStageLaw(chain, chain.head[0], chain.head[1], chain.above)
        atom, waits = (0, 1) if chain.setup else (chain.head[0], chain.above)
        return TwoStageLaw(chain, atom, waits * chain.eta / chain.service_rate, waits * chain.delta)

    def waiting_time(self) -> MixedLaw:
        """The law of the time from an arrival until that customer's own service starts."""
        return self._waiting_time

    @cached_property
    def _returns(self) -> Returns:
        return Returns(self._chain)

    def return_probability(self, n: ArrayLike) -> Any:
        """The chance that the n-th arrival after one who found the system empty finds it empty too.

        `n` is a whole number from 0 to 1e15, or an array of them.
        """
        steps = real_array("n", n)
        whole = (steps == np.floor(steps)) & (steps >= 0) & (steps <= MAX_STEPS)
        require("n", steps, whole, f"a whole number from 0 to {MAX_STEPS:g}")
        chances = self._returns.probability(steps.ravel()).reshape(steps.shape)
        return chances if chances.ndim else float(chances)

    def simulate(self, customers: int, rng: Seed = None) -> RenewalRun:
        """Simulate at least `customers` customers; `rng` is a seed or a Generator."""
        self._require_stable()
        return RenewalSimulator(self._gap, float(self.service_rate), *self._discipline()).run(customers, rng)

    def sample_path(self, duration: float, rng: Seed = None) -> SamplePath:
        """The queue length from an arrival at an empty system; `modes` is 1 during an exceptional stage."""
        return RenewalSimulator(self._gap, float(self.service_rate), *self._discipline()).path(duration, rng)


@dataclass(frozen=True, kw_only=True, repr=False)
class FirstServiceQueue(_RenewalQueue):
    r"""A GI/M/1 queue in which a customer who finds the system empty is served at another rate.

    This is Pakes's discipline :math:`D_1`. Let :math:`a = E e^{-\mu_1 A}`, and let :math:`H` be the chance
    that two exponential stages, of rates :math:`\mu_1` and :math:`\mu (1 - \delta)`, fit into one gap. An
    arrival finds the system empty with probability :math:`H / (H + a)`. Any other waits for the first
    stage and, with probability :math:`\delta`, for the second.

    Parameters
    ----------
    interarrival : law
        The gap :math:`A` between two arrivals.
    service_rate : float
        The ordinary rate :math:`\mu`.
    first_rate : float
        The rate :math:`\mu_1` of the first service of a busy period.

    References
    ----------
    A. G. Pakes, A GI/M/1 queue with a modified service mechanism, Sections 2 and 3.

    Examples
    --------
    >>> from qlib import Erlang
    >>> queue = FirstServiceQueue(interarrival=Erlang(phases=2, mean=1), service_rate=1.5, first_rate=0.6)
    >>> print(f"{queue.queue_length_at_arrivals().pmf(0):.6f} {queue.waiting_time().mean():.6f}")
    0.192407 2.074488
    """

    first_rate: float

    def _discipline(self) -> tuple[float, int, bool]:
        return float(self.first_rate), 0, False


@dataclass(frozen=True, kw_only=True, repr=False)
class ThresholdQueue(_RenewalQueue):
    r"""A GI/M/1 queue in which a service that starts with a short queue runs at another rate.

    This is Pakes's discipline :math:`D_2`. A service keeps the rate with which it started. Above the
    threshold the law at arrivals has the shape of `FirstServiceQueue`'s; below, it follows by recursion.
    Later arrivals affect a customer's wait, so its distribution (but not its mean) is found by inverting a
    transform, which takes seconds if the threshold is in the hundreds.

    Parameters
    ----------
    interarrival : law
        The gap :math:`A` between two arrivals.
    service_rate : float
        The ordinary rate :math:`\mu`.
    short_queue_rate : float
        The rate :math:`\mu_1` of a service that starts with at most `threshold` present, itself included.
    threshold : int
        From 1 to 2,000.

    References
    ----------
    A. G. Pakes, A GI/M/1 queue with a modified service mechanism, Section 4.

    Examples
    --------
    >>> from qlib import Erlang
    >>> queue = ThresholdQueue(
    ...     interarrival=Erlang(phases=2, mean=1), service_rate=1.5, short_queue_rate=0.6, threshold=3
    ... )
    >>> print(f"{queue.queue_length_at_arrivals().pmf(2):.6f} {queue.waiting_time().mean():.6f}")
    0.086170 4.296597
    """

    short_queue_rate: float
    threshold: int

    def _discipline(self) -> tuple[float, int, bool]:
        return float(self.short_queue_rate), integer("threshold", self.threshold, 1, MAX_THRESHOLD), False


@dataclass(frozen=True, kw_only=True, repr=False)
class SetupQueue(_RenewalQueue):
    r"""A GI/M/1 queue whose server needs an exponential set-up time before each busy period.

    This is Finch's model. The wait, which includes the set-up, has the law of one set-up time plus an
    independent wait in the plain GI/M/1 queue: :math:`E W = 1 / \mu_1 + \delta / (\mu (1 - \delta))`.

    Parameters
    ----------
    interarrival : law
        The gap :math:`A` between two arrivals.
    service_rate : float
        The rate :math:`\mu` of every service.
    setup_rate : float
        The rate :math:`\mu_1` of the set-up, which starts when a customer finds the system empty.

    References
    ----------
    A. G. Pakes, A GI/M/1 queue with a modified service mechanism, Section 5.

    Examples
    --------
    >>> from qlib import Exponential
    >>> queue = SetupQueue(interarrival=Exponential(mean=1), service_rate=2, setup_rate=0.25)
    >>> print(f"{queue.waiting_time().mean():.6f}")
    4.500000
    """

    setup_rate: float

    def _discipline(self) -> tuple[float, int, bool]:
        return float(self.setup_rate), 0, True
