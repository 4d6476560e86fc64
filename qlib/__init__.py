"""Queues whose rates depend on their state: exact laws, and simulations to hold them against."""

from qlib.errors import AccuracyWarning, UnreachableTargetError, UnstableQueueError
from qlib.laws.inputs import Deterministic, Empirical, Erlang, Exponential, Hyperexponential
from qlib.models.costs import CostParts, Costs
from qlib.models.design import design_arrival_rate, design_speed
from qlib.models.fitting import ModulatedFit, fit_modulated
from qlib.models.general import GeneralWorkloadQueue
from qlib.models.hysteresis import Cycle, HysteresisQueue
from qlib.models.modulated import ModulatedQueue
from qlib.models.renewal import FirstServiceQueue, SetupQueue, ThresholdQueue
from qlib.models.trace import replay
from qlib.models.workload import WorkloadQueue
from qlib.simulation.estimates import Estimate, ratio_estimate
from qlib.simulation.paths import SamplePath

__all__ = [
    "AccuracyWarning",
    "CostParts",
    "Costs",
    "Cycle",
    "Deterministic",
    "Empirical",
    "Erlang",
    "Estimate",
    "Exponential",
    "FirstServiceQueue",
    "GeneralWorkloadQueue",
    "Hyperexponential",
    "HysteresisQueue",
    "ModulatedFit",
    "ModulatedQueue",
    "SamplePath",
    "SetupQueue",
    "ThresholdQueue",
    "UnreachableTargetError",
    "UnstableQueueError",
    "WorkloadQueue",
    "design_arrival_rate",
    "design_speed",
    "fit_modulated",
    "ratio_estimate",
    "replay",
]
