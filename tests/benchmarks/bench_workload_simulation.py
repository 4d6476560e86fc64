"""Simulation and replay of a workload whose speed has no closed-form drain, beside SimPy."""

import math
import random
from collections.abc import Iterator

import numpy as np
import simpy
from scipy import integrate, optimize

import qlib
from tests.benchmarks.harness import Row, peak_bytes, seconds


def arrival_rate(x):
    return 2.5 / (1 + 0.5 * x)


def speed(x):
    return 0.6 + 2.4 * x / (1 + 0.25 * x**2.2)


def exact_drain():
    """(workload, time) -> (what is left, area under the path), by quadrature and root finding."""

    def drain(workload, elapsed):
        def late(x):
            return integrate.quad(lambda y: 1 / speed(y), x, workload)[0] - elapsed

        left = optimize.brentq(late, 0, workload) if late(0) > 0 else 0.0
        return left, integrate.quad(lambda y: y / speed(y), left, workload)[0]

    return drain


def interpolated_drain():
    """The same from a table, good to about seven digits."""
    grid = np.linspace(0, 60, 60_001)
    time, area = (integrate.cumulative_trapezoid(f / speed(grid), grid, initial=0) for f in (1, grid))

    def drain(workload, elapsed):
        left = np.interp(np.interp(workload, grid, time) - elapsed, time, grid)
        return left, np.interp(workload, grid, area) - np.interp(left, grid, area)

    return drain


def simpy_mean(drain, customers):
    """The mean workload by SimPy, with arrivals thinned from the highest rate."""
    environment, rng = simpy.Environment(), random.Random(1)

    def source():
        workload, area, arrived = 0.0, 0.0, 0
        while arrived < customers:
            gap = rng.expovariate(arrival_rate(0))
            yield environment.timeout(gap)
            workload, more = drain(workload, gap)
            area += more
            if rng.random() * arrival_rate(0) < arrival_rate(workload):
                workload += rng.gammavariate(3, 1 / 3)
                arrived += 1
        return area / environment.now

    return environment.run(environment.process(source()))


def measure() -> Iterator[Row]:
    queue = qlib.WorkloadQueue(arrival_rate=arrival_rate, speed=speed, job_size=qlib.Erlang(phases=3, mean=1))
    mean = queue.workload().mean()
    short, long = (seconds(lambda n=n: queue.simulate(n, rng=1), repeats=2) for n in (10**6, 10**7))
    ours = 10**7 / long

    for how, drain, customers, budget in [
        ("quadrature", exact_drain(), 5_000, 30),
        ("a seven-digit table", interpolated_drain(), 50_000, None),
    ]:
        assert math.isclose(simpy_mean(drain, customers), mean, rel_tol=0.15), "not the same queue"
        peer = customers / seconds(lambda d=drain, n=customers: simpy_mean(d, n), repeats=2)
        yield Row(
            f"Workload simulation, customers a second; SimPy drains by {how}",
            f"{ours:,.0f} ({ours / peer:.0f} times)",
            f"SimPy {peer:,.0f}",
            f"{budget} times" if budget else "",
            ours >= budget * peer if budget else None,
        )

    ratio = long / short
    yield Row("Ten times the customers: time", f"{ratio:.1f} times", budget="about 10 times", met=ratio < 12)
    small, large = (peak_bytes(lambda n=n: queue.simulate(n, rng=1)) for n in (600_000, 6_000_000))
    yield Row(
        "Ten times the customers: memory",
        f"{small / 1e6:.0f} MB, then {large / 1e6:.0f} MB",
        budget="no more",
        met=large < 1.05 * small,
    )

    rng = np.random.default_rng(1)
    times, sizes = np.cumsum(rng.exponential(1, 10**6)), rng.gamma(3, 1 / 3, 10**6)
    for kind, rate in [("constant speed", 1.2), ("no closed-form drain", speed)]:
        taken = seconds(lambda r=rate: qlib.replay(times, sizes, speed=r, capacity=8).workload().mean(), 1)
        yield Row(f"Replay of a million jobs, {kind}", f"{taken:.1f} s", budget="10 s", met=taken < 10)
