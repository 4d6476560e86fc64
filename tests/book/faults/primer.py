"""Solve every workload queue with arrivals that are 0.1% too frequent."""

from qlib import WorkloadQueue

correct = WorkloadQueue.__init__


def crowded(queue, *, arrival_rate, **others):
    correct(queue, arrival_rate=1.001 * arrival_rate, **others)


WorkloadQueue.__init__ = crowded
