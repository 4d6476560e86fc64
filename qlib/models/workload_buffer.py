"""What a finite buffer loses, and the smallest one that meets a target."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from qlib.models.workload_law import WorkloadLaw
from qlib.numerics.kernel import Kernel
from qlib.validation import Array

_MAX_DOUBLINGS = 100


def lost_fraction(found: WorkloadLaw, kernel: Kernel, capacity: float, overflow: str, what: str) -> float:
    """The share of "work" or of "jobs" lost, when arrivals find the law `found`, cut off at `capacity`."""
    law = kernel.law
    if what == "work" and law.mean() == math.inf:
        return 1.0

    def lost(x: Array) -> Array:
        # However little work is present, a job as large as the buffer no longer fits.
        room = np.clip(capacity - x, 0, np.where(x > 0, np.nextafter(capacity, 0), capacity))
        if what == "jobs":
            return kernel(room) * (x <= capacity)
        refused = room * kernel(room) if overflow == "refuse" else 0
        return (kernel.excess(room) + refused) / law.mean() * (x <= capacity)

    sizes = kernel.edges if kernel.atoms is None else kernel.atoms[0]
    return min(found.expect(lost, capacity - np.append(0, sizes)) / found.cdf(capacity), 1.0)


def smallest(
    loss_up_to: Callable[[float], Callable[[float], float]],
    target: float,
    kernel: Kernel,
    settled: float,
    name: str,
) -> float:
    """The first capacity at which the loss falls to `target`.

    ``loss_up_to(top)`` gives the loss as a function of capacities up to `top`. It need not fall steadily,
    so each octave is scanned from below. Beyond `settled`, a loss that has stopped falling is final.
    """
    low = kernel.unit
    for _ in range(_MAX_DOUBLINGS):
        low /= 2
        if (last := loss_up_to(low)(low)) > target:
            break
    else:
        raise ValueError(
            f"{name} must be below the {last:.6g} that is lost with hardly any buffer, got {target}"
        )
    for _ in range(_MAX_DOUBLINGS):
        loss, before = loss_up_to(2 * low), last
        points = np.geomspace(low, 2 * low, 4)
        if kernel.kinks.size <= 20:  # the loss drops where a job first fits
            points = np.union1d(points, kernel.kinks[(kernel.kinks > low) & (kernel.kinks < 2 * low)])
        for high in points[1:]:
            if (last := loss(high)) <= target:
                return _crossing(loss, target, low, high)
            low = high
        if low > settled and last > before * (1 - 1e-3):
            break
    raise ValueError(
        f"{name} must be a target that some capacity meets, got {target}, but a capacity of {low:.6g} still "
        f"loses {last:.6g}, and more room hardly helps"
    )


def _crossing(loss: Callable[[float], float], target: float, low: float, high: float) -> float:
    """A capacity that meets the target, and is within rounding of one that does not."""
    if loss(high * (1 - 1e-11)) > target:
        return float(high)
    enough = [high]

    def surplus(capacity: float) -> float:
        value = (
            math.log(max(loss(capacity), 1e-320) / target) + 1e-10
        )  # so that rounding errs on the safe side
        if value <= 0:
            enough.append(capacity)
        return value

    if surplus(high) < 0:
        optimize.brentq(surplus, low, high, xtol=1e-11 * high)
    return float(min(enough))
