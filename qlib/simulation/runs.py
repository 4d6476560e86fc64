"""What the simulations of a workload return."""

import math

import numpy as np

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.simulation.drain import Drain
from qlib.simulation.estimates import Estimate
from qlib.simulation.lanes import Tallies
from qlib.simulation.tallies import SimulatedMixedLaw


class GeneralWorkloadRun:
    """What a simulation of a workload saw. Every law and number has a confidence interval.

    Attributes
    ----------
    customers : int
        How many came: a few more than were asked for, since every cycle is finished.
    """

    def __init__(self, tallies: Tallies, drain: Drain, job_size: Law) -> None:
        self._tallies, self._drain, self._job_size = tallies, drain, job_size
        self.customers = tallies.customers

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.customers:,} customers>"

    def _law(self, name: str) -> SimulatedMixedLaw:
        law = self._tallies.law(name)
        if self._drain.capacity == math.inf and self._job_size.tail_index < math.inf:
            # Far out the density is about P(job > x) / speed(x), whose first moment may diverge.
            near, far = self._drain.speed.unchecked(self._drain.scale * np.array([1e20, 1e40]))
            growth = math.log10(far / near) / 20 if 0 < near < math.inf and far > 0 else math.inf
            if self._job_size.tail_index + min(growth, 1 if name == "after" else math.inf) < 2 + 1e-6:
                law.__class__ = _WithoutMean
        return law

    def workload(self) -> SimulatedMixedLaw:
        """The law of the workload over time."""
        return self._law("workload")

    def workload_at_arrivals(self) -> SimulatedMixedLaw:
        """The law of the workload that an arrival finds, whether or not its job is let in."""
        return self._law("found")

    def workload_after_arrivals(self) -> SimulatedMixedLaw:
        """The law of the workload just after an arrival."""
        return self._law("after")

    def throughput(self) -> Estimate:
        """The number of arrivals in a unit of time."""
        return self._tallies.arrival_rate("workload")


class WorkloadRun(GeneralWorkloadRun):
    """What a simulation of a `WorkloadQueue` saw, its losses included."""

    def work_lost_fraction(self) -> Estimate:
        """The share of the offered work that did not fit."""
        if self._drain.capacity == math.inf:
            return _ExactZero()
        return self._tallies.ratio("work lost", "work offered")

    def jobs_lost_fraction(self) -> Estimate:
        """The share of the jobs that did not fit, in whole or in part."""
        return _ExactZero() if self._drain.capacity == math.inf else self._tallies.mean("jobs lost")


class _ExactZero(Estimate):
    standard_error = 0.0

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return 0.0, 0.0


class _WithoutMean(SimulatedMixedLaw):
    def mean(self) -> Estimate:
        warn_accuracy("the jobs are so heavy-tailed that the mean workload is infinite: no run can show that")
        return super().mean()

    def mean_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return self.mean().interval(confidence)
