"""The queues with renewal arrivals: solving beside drawing, and simulating beside Ciw."""

import random
from collections.abc import Iterator
from functools import partial

import ciw
import numpy as np
from scipy import stats

import qlib
from tests.benchmarks.harness import Row, figure_seconds, peak_bytes, seconds

ERLANG = qlib.Erlang(phases=2, mean=1)


def first_service(gap=ERLANG):
    return qlib.FirstServiceQueue(interarrival=gap, service_rate=1.5, first_rate=0.6)


def threshold(m):
    return qlib.ThresholdQueue(interarrival=ERLANG, service_rate=1.5, short_queue_rate=0.6, threshold=m)


def solve(build):
    queue, n = build(), np.arange(400)
    return queue.queue_length_at_arrivals().pmf(n), queue.queue_length().pmf(n), queue.waiting_time().mean()


class ColdStart(ciw.dists.Distribution):
    """A customer who did not wait found the system empty."""

    def sample(self, t=None, ind=None):
        return random.expovariate(0.6 if t == ind.arrival_date else 1.5)


def run_ciw(customers):
    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Erlang(2, 2)],
        service_distributions=[ColdStart()],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return simulation


def measure() -> Iterator[Row]:
    figure = figure_seconds()
    drawing = f"{1000 * figure:.0f} ms to draw a figure"
    for what, build in {
        "first service, Erlang gaps": first_service,
        "first service, lognormal gaps": lambda: first_service(stats.lognorm(1, scale=0.6)),
        "set-up": lambda: qlib.SetupQueue(interarrival=ERLANG, service_rate=1.5, setup_rate=0.6),
        "threshold 3": partial(threshold, 3),
        "threshold 300": partial(threshold, 300),
    }.items():
        ours = seconds(partial(solve, build))
        yield Row(f"Solve: {what}", f"{1000 * ours:.1f} ms", drawing, "less than the figure", ours < figure)
    ours = seconds(lambda: first_service().return_probability(10**9))
    yield Row("Return probability at the billionth arrival", f"{1000 * ours:.1f} ms")
    ours = seconds(lambda: threshold(3).waiting_time().sf(np.linspace(0, 15, 200)))
    yield Row("Waiting-time curve, threshold 3", f"{1000 * ours:.0f} ms", drawing)
    ours = seconds(lambda: threshold(300).waiting_time().sf(np.linspace(260, 360, 200)), repeats=1)
    yield Row("Waiting-time curve, threshold 300", f"{ours:.1f} s")

    queue = first_service()
    waits = [record.waiting_time for record in run_ciw(30_000).get_all_records()]
    assert abs(np.mean(waits) / queue.waiting_time().mean() - 1) < 0.15, "Ciw must simulate the same queue"
    peer = 20_000 / seconds(lambda: run_ciw(20_000))
    ours = 2e6 / seconds(lambda: queue.simulate(2e6, rng=0))
    yield Row(
        "Simulate: first service",
        f"{ours / 1e6:.1f} million customers a second ({ours / peer:.0f} times Ciw)",
        f"Ciw: {peer / 1e3:.0f} thousand",
        "50 times Ciw",
        ours >= 50 * peer,
    )
    short, long = (peak_bytes(partial(queue.simulate, customers, rng=0)) for customers in (1e6, 4e6))
    yield Row(
        "Simulation memory, 4 million customers",
        f"{long / 1e6:.0f} MB",
        f"{short / 1e6:.0f} MB for 1 million",
        "does not grow",
        long < 1.25 * short,
    )
