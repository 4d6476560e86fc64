"""The ways in which qlib declines to give a plain number."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class UnstableQueueError(ValueError):
    """The queue grows without bound, so it has no stationary law."""


class UnreachableTargetError(ValueError):
    """No finite, nonnegative rate gives the workload the law that was asked for."""


class AccuracyWarning(UserWarning):
    """An answer may be less accurate than promised, or a simulation is too short to trust."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's line, however deep in qlib it arose."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "functools"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
