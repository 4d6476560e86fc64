"""The workload solver: beside the drawing of a figure, and beside a plain trapezoid solver."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import qlib
from tests.benchmarks.harness import Row, figure_seconds, seconds


def arrival_rate(x):
    return 2.5 / (1 + 0.5 * x)


def speed(x):
    return 0.6 + 2.4 * x / (1 + 0.25 * x * x)


ERLANG_2, ERLANG_3 = stats.gamma(2, scale=1 / 2), stats.gamma(3, scale=1 / 3)
MODELS = {
    "lazy and stressed server": (arrival_rate, speed, ERLANG_3),
    "Lee's impatient customers": (lambda x: 2.0 * (x <= np.e - 1), lambda x: 1 + x, stats.expon(scale=2 / 3)),
    "exponential speed": (2, lambda x: np.exp(x / 2), qlib.Hyperexponential([0.8, 0.2], [4, 0.5])),
    "speed x^2": (1, np.square, ERLANG_2),
    "M/D/1 at load 0.9": (0.9, 1, qlib.Deterministic(1)),
    "M/Lomax/1": (0.7, 1, stats.lomax(3.5, scale=2.5)),
    "M/E2/1 at load 0.999": (0.999, 1, ERLANG_2),
    "shot noise, unit jobs": (1, lambda x: x, qlib.Deterministic(1)),
    "shot noise, singular density": (0.3, lambda x: x, stats.expon(scale=2)),
}
SAMPLES = np.random.default_rng(0).exponential(size=100_000)
COSTLY = {
    "Lomax(1.1) jobs": (0.09, 1, stats.lomax(1.1)),
    "100,000 sampled jobs": (1, np.sqrt, qlib.Empirical(SAMPLES)),
}
HOPELESS = [
    (rate, speed, job_size)
    for rate, speed in [(1.3325, lambda x: 1 + np.floor(x) % 2), (lambda x: 1 + np.sin(1e5 * x) / 2, 2)]
    for job_size in (
        qlib.Exponential(mean=1),
        stats.gamma(0.5, scale=2),
        qlib.Empirical(SAMPLES / SAMPLES.mean()),
    )
]
# The mean, from the differential equation in the job's phase or from Pollaczek-Khinchine, and a range that
# leaves out too little of the law to limit the trapezoid rule.
EXACT = {"lazy and stressed server": (0.9839880114542, 30), "M/E2/1 at load 0.999": (749.25, 10_000)}


def solve(arrival_rate, speed, job_size) -> float:
    law = qlib.WorkloadQueue(arrival_rate=arrival_rate, speed=speed, job_size=job_size).workload()
    law.pdf(np.linspace(0, 8, 400))
    return law.mean()


def refuse(*model) -> None:
    try:
        solve(*model)
    except ValueError as error:
        if "solver's limits" in str(error):
            return
        raise
    raise AssertionError("this model is no longer past the limits")


def trapezoid(arrival_rate, speed, job_size, end: float, steps: int) -> float:
    """The mean workload from the level-crossing equation on a uniform grid."""
    x, step = np.linspace(0, end, steps + 1, retstep=True)
    rates, speeds = (rate(x) if callable(rate) else np.full(x.size, rate) for rate in (arrival_rate, speed))
    tail, density = job_size.sf(x), np.full(x.size, rates[0] / speeds[0])
    backwards, arrivals = tail[::-1].copy(), np.zeros(x.size)
    arrivals[0] = rates[0] + step * rates[0] * density[0] / 2
    for n in range(1, x.size):
        density[n] = backwards[-n - 1 : -1] @ arrivals[:n] / (speeds[n] - step * rates[n] / 2)
        arrivals[n] = step * rates[n] * density[n]
    return float(np.trapezoid(x * density, x) / (1 + np.trapezoid(density, x)))


def measure() -> Iterator[Row]:
    times = {name: seconds(partial(solve, *model)) for name, model in MODELS.items()}
    smooth, slowest, figure = times["lazy and stressed server"], max(times, key=times.get), figure_seconds()
    yield Row(
        "Solve a smooth workload queue, with its density at 400 points",
        f"{1000 * smooth:.0f} ms",
        f"{1000 * figure:.0f} ms to draw the figure",
        "less than the figure",
        smooth < figure,
    )
    worst = times[slowest]
    yield Row(f"Slowest of {len(times)} workload models ({slowest})", f"{worst:.2f} s", "", "2 s", worst < 2)
    for name, model in COSTLY.items():
        yield Row(
            f"Solve a workload queue with {name}", f"{seconds(partial(solve, *model), repeats=1):.2f} s"
        )
    worst = max(seconds(partial(refuse, *model), repeats=1) for model in HOPELESS)
    what = f"Slowest refusal of {len(HOPELESS)} workload models with endless jumps or swings"
    yield Row(what, f"{worst:.2f} s", "", "5 s", worst < 5)
    for name, (exact, end) in EXACT.items():
        error = abs(solve(*MODELS[name]) / exact - 1)
        for steps in (20_000, 40_000, 80_000):
            plain, means = partial(trapezoid, *MODELS[name], end, steps), []
            took = seconds(lambda plain=plain, means=means: means.append(plain()), repeats=1)
            yield Row(
                f"Relative error of the mean, {name}",
                f"{error:.0e} in {1000 * times[name]:.0f} ms",
                f"{abs(means[0] / exact - 1):.0e} in {1000 * took:.0f} ms (trapezoid, {steps:,} steps)",
                "1e-08",
                error < 1e-8,
            )
