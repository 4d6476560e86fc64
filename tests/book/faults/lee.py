"""Make the stationary law that of a server who is 0.1% too fast."""

from dataclasses import replace

from qlib import WorkloadQueue
from qlib.laws.rates import as_rate

correct = WorkloadQueue.workload


def hurried(queue):
    speed = as_rate("speed", queue.speed)
    return correct(replace(queue, speed=lambda x: 1.001 * speed(x)))


WorkloadQueue.workload = hurried
