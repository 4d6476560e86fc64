"""Make the law in a finite buffer that of a buffer 0.1% too large."""

from dataclasses import replace

from qlib import WorkloadQueue

correct = WorkloadQueue.workload


def roomier(queue):
    return correct(queue if queue.capacity is None else replace(queue, capacity=1.001 * queue.capacity))


WorkloadQueue.workload = roomier
