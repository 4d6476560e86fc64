"""Make the stationary law that of a planner who releases orders 0.1% too often."""

from dataclasses import replace

from qlib import WorkloadQueue
from qlib.laws.rates import as_rate

correct = WorkloadQueue.workload


def crowded(queue):
    rate = as_rate("arrival_rate", queue.arrival_rate)
    return correct(replace(queue, arrival_rate=lambda x: 1.001 * rate(x)))


WorkloadQueue.workload = crowded
