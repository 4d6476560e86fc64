"""What every benchmark shares: a row of the report, and the ways of measuring."""

import io
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Row:
    """One measurement. The texts are short and give their units; `met` is None without a budget."""

    what: str
    ours: str
    peer: str = ""
    budget: str = ""
    met: bool | None = None


def seconds(task: Callable[[], object], repeats: int = 3) -> float:
    """The least processor time that `task` takes in `repeats` tries."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(task: Callable[[], object]) -> int:
    """The most memory that Python and numpy hold at once for `task`."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@cache
def figure_seconds() -> float:
    """The time that matplotlib takes to draw one labelled curve of 400 points as a PNG."""

    def draw() -> None:
        figure = Figure(figsize=(6, 3.5), layout="constrained")
        axes = figure.subplots()
        x = np.linspace(0, 8, 400)
        axes.plot(x, x * np.exp(-x), label="density")
        axes.set(xlabel="workload", ylabel="density")
        axes.legend()
        figure.savefig(io.BytesIO(), format="png")

    return seconds(draw, repeats=5)
