"""Fit a queue in a random environment to a recorded trace."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib.errors import warn_accuracy
from qlib.laws.inputs import Empirical
from qlib.laws.traces import checked_trace
from qlib.models.modulated import ModulatedQueue
from qlib.numerics import hidden_markov
from qlib.numerics.generators import stationary, with_diagonal
from qlib.simulation.lanes import as_generator
from qlib.validation import integer, positive

Array = NDArray[np.float64]

MAX_STATES = 8
MAX_ENTRIES = 16_000_000  # jobs times states squared
MAX_SAMPLED_EVENTS = 10_000_000
MAX_SIZE_CLASSES = 20
MAX_SPAN = 1e14  # in median gaps: beyond it a float cannot tell the jobs apart
TIE = 1e-6  # a gap below this share of the median gap is taken for a tie


@dataclass(frozen=True, kw_only=True, eq=False)
class ModulatedFit:
    """The environment that :func:`fit_modulated` found, with the busiest state last.

    Attributes
    ----------
    generator : ndarray
        The generator of the environment. This and the next two are as in :class:`ModulatedQueue`, in the
        units of the trace.
    arrival_rates : ndarray
        The arrival rate in each state.
    job_sizes : tuple of laws
        The job law in each state.
    log_likelihood
        Of the gaps and the size classes, under the stationary model, given that a job arrives at
        time 0. Comparable between fits to one trace in one unit of time.
    parameters
        The number of free parameters, for a criterion such as BIC.
    state_probabilities : ndarray
        A row for each job: the law of the state in which it arrived, given the whole trace.
    """

    generator: Array
    arrival_rates: Array
    job_sizes: tuple[Empirical, ...]
    log_likelihood: float
    parameters: int
    state_probabilities: Array = field(repr=False)

    def queue(self, speed: float = 1.0) -> ModulatedQueue:
        """The queue that these jobs form at a server of constant ``speed``.

        Sizes are divided by the speed, so its workload is a time: multiply by ``speed`` for work.
        """
        speed = positive("speed", speed)
        laws = [Empirical(law.atoms[0] / speed, law.atoms[1]) for law in self.job_sizes]
        return ModulatedQueue(generator=self.generator, arrival_rates=self.arrival_rates, job_sizes=laws)

    def sample_trace(
        self, duration: float, rng: int | np.random.Generator | None = None
    ) -> tuple[Array, Array]:
        """Arrival times and job sizes drawn from the stationary model, ready for :func:`replay`."""
        duration, random = positive("duration", duration), as_generator(rng)
        shares, leaving = stationary(self.generator), -np.diag(self.generator)
        if (events := duration * shares @ (self.arrival_rates + leaving)) > MAX_SAMPLED_EVENTS:
            raise ValueError(
                f"duration={duration:g} holds about {events:.3g} jobs and changes of state; "
                f"the limit is {MAX_SAMPLED_EVENTS:,}"
            )
        ladders = np.cumsum(self.generator + np.diag(leaving), axis=1)
        path, ends = [random.choice(len(shares), p=shares)], [0.0]
        while leaving[i := path[-1]] and (end := ends[-1] + random.exponential() / leaving[i]) < duration:
            ends.append(end)
            path.append(ladders[i].searchsorted(random.random() * ladders[i, -1], side="right"))
        lengths = np.diff([*ends, duration])
        spells = np.repeat(np.arange(len(path)), random.poisson(self.arrival_rates[path] * lengths))
        times = np.sort(np.take(ends, spells) + lengths[spells] * random.random(len(spells)))
        states, sizes = np.take(path, spells), np.empty(len(spells))
        for state, law in enumerate(self.job_sizes):
            sizes[states == state] = law.sample(int(np.sum(states == state)), random)
        return times, sizes


def fit_modulated(
    arrival_times: ArrayLike,
    job_sizes: ArrayLike,
    *,
    states: int,
    time_unit: str | None = None,
    max_rounds: int = 50,
) -> ModulatedFit:
    r"""Fit Markov-modulated arrivals, with a job law for each state, by maximum likelihood.

    Parameters
    ----------
    arrival_times, job_sizes
        Columns of equal length, sorted by time. Times are numbers or dates.
    states
        The number of states of the environment, from 1 (Poisson arrivals) to 8.
    time_unit
        For dates only: what the rates are per, such as ``"D"``, ``"h"``, ``"m"`` or ``"s"``.
    max_rounds
        Give up, with an ``AccuracyWarning``, after this many rounds of about 25 steps.

    Notes
    -----
    No family of job laws is assumed. The sizes are sorted into at most 20 classes, and each state
    has its own probabilities for them. With gaps :math:`t_k` and classes :math:`b_k` we maximise

    .. math:: \operatorname{tr} \prod_k e^{(Q - \Lambda) t_k} \Lambda P(b_k),

    where :math:`\Lambda` and :math:`P(b)` are diagonal and hold the arrival rates and the chances
    of class :math:`b`. Taking the trace ends the environment in the state where it began, which
    gives the model the arrival rate of the data even when they hold few changes of state. The job
    law of a state is the recorded sizes, each weighted by the chance that it arrived in that state.

    Ties would make the likelihood unbounded, so jobs with one time stamp are spread evenly over
    a tick of the clock, taken to be the shortest gap. The search is deterministic and has many
    starting points, but no search can promise the global maximum.

    Examples
    --------
    >>> gaps = np.tile(np.repeat([5.0, 0.2], 100), 5)  # quiet and busy spells in turn
    >>> fit = fit_modulated(np.cumsum(gaps), np.full(1000, 2.6), states=2)
    >>> fit.arrival_rates.round(1)
    array([0.2, 4.9])
    >>> round(fit.queue(speed=2).load(), 2)
    0.5
    """
    states = integer("states", states, 1, MAX_STATES)
    max_rounds = integer("max_rounds", max_rounds, 1, 10_000)
    times, sizes = checked_trace(arrival_times, job_sizes, time_unit)
    if not states**2 < len(times) <= MAX_ENTRIES // states**2:
        raise ValueError(
            f"states={states} needs from {states**2 + 1} to {MAX_ENTRIES // states**2:,} jobs, "
            f"but arrival_times has {len(times):,}"
        )
    if times[-1] == 0:
        raise ValueError("arrival_times are all equal: a rate needs a trace that spans some time")

    if not sizes.any():
        raise ValueError("job_sizes are all 0: a queue needs some work")

    gaps, classes = _untied_gaps(times), _size_classes(sizes)
    unit, kinds = np.median(gaps), int(classes.max()) + 1
    if times[-1] > MAX_SPAN * unit:
        raise ValueError(
            f"arrival_times must span at most {MAX_SPAN:g} median gaps, got {times[-1] / unit:.3g}: "
            f"split the trace at row {gaps.argmax() + 1} (counting from 0), after its longest gap"
        )
    record = gaps / unit, classes[1:]
    summit = hidden_markov.maximise(*record, states, kinds, max_rounds)
    rates = hidden_markov.expectations(summit.rates, *record).best_rates()
    order = np.argsort(rates[:, states:].sum(axis=1))
    rates = rates[order][:, np.r_[order, states : states + kinds]]
    found = hidden_markov.expectations(rates, *record)
    if not summit.converged:
        warn_accuracy(
            f"the likelihood was still rising after max_rounds={max_rounds}: allow more, or fewer states"
        )
    switches = found.counts[:, :states]  # around a ring, each state is entered as often as it is left
    if not np.allclose(switches.sum(axis=0), switches.sum(axis=1), rtol=1e-3, atol=1e-3):
        warn_accuracy(
            "the fitted rates differ too widely in scale to be accurate: split the trace at its outages"
        )

    # The ring gave the first job the state of the last; the stationary model gives it its own.
    generator, arrivals = with_diagonal(rates[:, :states]), rates[:, states:]
    flow = stationary(generator)[:, None] * arrivals
    first = flow[:, classes[0]] / flow.sum() * found.product.sum(axis=1)
    posterior = np.column_stack([first / first.sum(), found.posterior])
    return ModulatedFit(
        generator=generator / unit,
        arrival_rates=arrivals.sum(axis=1) / unit,
        job_sizes=tuple(Empirical(sizes, weights) for weights in posterior),
        log_likelihood=float(found.log_likelihood + np.log(first.sum()) - len(gaps) * np.log(unit)),
        parameters=states * (states - 1 + kinds),
        state_probabilities=posterior.T,
    )


def _untied_gaps(times: Array) -> Array:
    """The gaps, after each group of tied jobs has been spread over one tick of the clock."""
    gaps = np.diff(times)
    real = gaps > TIE * np.median(gaps[gaps > 0])
    group = np.r_[0, np.cumsum(real)]
    rank = np.arange(len(times)) - np.searchsorted(group, group)
    return gaps * real + np.diff(gaps[real].min() * rank / np.bincount(group)[group])


def _size_classes(sizes: Array) -> NDArray[np.intp]:
    """Classes between quantiles, narrow at both ends: the largest jobs matter most to a queue."""
    count = min(round(len(sizes) ** (1 / 3)), MAX_SIZE_CLASSES)
    edges = np.quantile(sizes, np.sin(np.linspace(0, np.pi / 2, count + 1)[1:-1]) ** 2, method="lower")
    # A size so common that it is an edge twice gets a class of its own.
    place = np.searchsorted(edges, sizes) + np.searchsorted(
        edges[1:][np.diff(edges) == 0], sizes, side="right"
    )
    return np.unique(place, return_inverse=True)[1]
