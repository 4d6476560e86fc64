"""The two-speed queue: simulation beside SimPy and Ciw, and the policy search beside a plain one."""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

import ciw
import numpy as np
import simpy
from scipy import optimize, stats

import qlib
from tests.benchmarks.harness import Row, peak_bytes, seconds

QUEUE = qlib.HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
CUSTOMERS = 10_000_000
PEER_RUNS, PEER_CUSTOMERS = 10, 10_000


def simpy_mean(seed: int) -> float:
    """One process and one timeout for each event: the leanest model that SimPy allows."""
    environment, draw, area = simpy.Environment(), random.Random(seed), 0.0
    arrival_rate, slow_rate, fast_rate = QUEUE.arrival_rate, QUEUE.slow_rate, QUEUE.fast_rate

    def queue() -> Iterator[simpy.Event]:
        nonlocal area
        length, fast = 0, False
        while True:
            total = arrival_rate + (fast_rate if fast else slow_rate if length else 0)
            gap = draw.expovariate(total)
            yield environment.timeout(gap)
            area += length * gap
            length += 1 if draw.random() * total < arrival_rate else -1
            fast = length > QUEUE.lower if fast else length == QUEUE.upper

    environment.process(queue())
    environment.run(until=PEER_CUSTOMERS / arrival_rate)
    return area / environment.now


class SlowServerRetries(ciw.routing.NodeRouting):
    """Ciw fixes a service time at its start. So serve at the fast rate, and let a slow server often fail."""

    fast = False

    def next_node(self, individual):
        present = self.node.number_of_individuals
        self.fast = self.fast or present >= QUEUE.upper
        leaves = self.fast or random.random() < QUEUE.slow_rate / QUEUE.fast_rate
        self.fast = self.fast and present - 1 > QUEUE.lower
        return self.simulation.nodes[-1 if leaves else 1]


def ciw_mean(seed: int) -> float:
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(QUEUE.arrival_rate)],
        service_distributions=[ciw.dists.Exponential(QUEUE.fast_rate)],
        number_of_servers=[1],
        routing=ciw.routing.NetworkRouting(routers=[SlowServerRetries()]),
    )
    simulation = ciw.Simulation(network, tracker=ciw.trackers.SystemPopulation())
    simulation.simulate_until_max_time(PEER_CUSTOMERS / QUEUE.arrival_rate)
    return sum(n * p for n, p in simulation.statetracker.state_probabilities().items())


def peer(simulate: Callable[[int], float], repeats: int) -> tuple[float, tuple[float, float]]:
    """Customers a second over all the runs, and a 99.9% interval for the mean queue."""
    means: list[float] = []
    time = seconds(lambda: means.extend(map(simulate, range(PEER_RUNS))), repeats)
    means = means[:PEER_RUNS]
    return PEER_RUNS * PEER_CUSTOMERS / time, stats.t.interval(
        0.999, PEER_RUNS - 1, np.mean(means), stats.sem(means)
    )


def costs() -> qlib.Costs:
    return qlib.Costs(
        operating=lambda mu: mu**2, switching=lambda mu: 3 * (mu - 0.8), congestion=lambda n: 20 * n, idle=0.5
    )


def pair_by_pair(prices: qlib.Costs) -> float:
    def least(lower: int, upper: int) -> float:
        return optimize.minimize_scalar(
            lambda rate: replace(QUEUE, lower=lower, upper=upper, fast_rate=rate).average_cost(prices),
            bounds=(1.01, 10),
        ).fun

    return min(least(*pair) for pair in combinations(range(51), 2))


def measure() -> Iterator[Row]:
    speeds, intervals = {}, {}
    for name, simulate, repeats in [("SimPy", simpy_mean, 3), ("Ciw", ciw_mean, 1)]:
        speeds[name], intervals[name] = peer(simulate, repeats)
    ours = CUSTOMERS / seconds(lambda: QUEUE.simulate(CUSTOMERS, rng=1).queue_length().mean())
    ratio = ours / max(speeds.values())
    yield Row(
        "Two-speed queue: customers simulated a second, of 10 million",
        f"{ours:,.0f} ({ratio:.0f} times)",
        ", ".join(f"{name} {speed:,.0f}" for name, speed in speeds.items()),
        "100 times the faster",
        ratio >= 100,
    )
    run, exact = QUEUE.simulate(CUSTOMERS, rng=1), QUEUE.queue_length().mean()
    intervals["qlib"] = run.queue_length().mean_interval(0.999)
    shown = {name: f"{low:.3f} to {high:.3f}" for name, (low, high) in intervals.items()}
    yield Row(
        "Two-speed queue: 99.9% intervals for the mean length",
        shown["qlib"],
        f"SimPy {shown['SimPy']}, Ciw {shown['Ciw']}",
        f"all cover {exact:.3f}",
        all(low < exact < high for low, high in intervals.values()),
    )
    yield Row("Two-speed queue: waits simulated a second", f"{CUSTOMERS / seconds(run.waiting_time, 1):,.0f}")
    small, large = (peak_bytes(lambda n=n: QUEUE.simulate(n, rng=1)) / 1e6 for n in (10**6, CUSTOMERS))
    yield Row(
        "Two-speed queue: memory for 1 and 10 million customers",
        f"{small:.1f} MB, {large:.1f} MB",
        budget="no growth",
        met=large < 1.1 * small,
    )
    found: list[float] = []
    time = seconds(lambda: found.append(QUEUE.optimize_policy(costs(), upper=(1, 50)).average_cost(costs())))
    plain = seconds(lambda: found.append(pair_by_pair(costs())), repeats=1)
    yield Row(
        "Two-speed queue: cheapest policy with upper up to 50",
        f"{time:.2f} s, cost {found[0]:.8f}",
        f"scipy, pair by pair: {plain:.1f} s, cost {found[-1]:.8f}",
        "1 s",
        time < 1 and found[0] <= found[-1] * (1 + 1e-12),
    )
