"""The modulated queue: exact mean waits beside line-solver, and simulation beside SimPy."""

import importlib.util
import random
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import simpy
from scipy import stats

import qlib
from qlib.numerics.generators import with_diagonal
from tests.benchmarks.harness import Row, peak_bytes, seconds


def peer_solver() -> Callable:
    """Load the one pure-Python file that is needed. Other parts of line-solver download programs."""
    package = importlib.util.find_spec("line_solver")
    if package is None:
        raise ModuleNotFoundError(
            "this benchmark needs line-solver, from the bench extra", name="line_solver"
        )
    spec = importlib.util.spec_from_file_location(
        "mmapgk1", Path(package.origin).parent / "api/qsys/mmapgk1.py"
    )
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.qsys_mmapgk1


def inputs(states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A generator, arrival rates and mean job sizes, at load 0.8."""
    rng = np.random.default_rng(states)
    generator = with_diagonal(rng.random((states, states)) / states)
    rates, means = rng.uniform(0.2, 2, states), rng.uniform(0.5, 1.5, states)
    return generator, erlang_model(generator, rates, means).with_load(0.8).arrival_rates, means


def erlang_model(generator: np.ndarray, rates: np.ndarray, means: np.ndarray) -> qlib.ModulatedQueue:
    jobs = [qlib.Erlang(phases=2, mean=mean) for mean in means]
    return qlib.ModulatedQueue(generator=generator, arrival_rates=rates, job_sizes=jobs)


def beside_peer(states: int, budget: int, solver: Callable) -> Row:
    generator, rates, means = inputs(states)
    arrivals = [generator - np.diag(rates), np.diag(rates), *map(np.diag, np.diag(rates))]
    jobs = [[np.array([[-r, r], [0, -r]]), np.array([[0, 0], [r, 0]])] for r in 2 / means]
    answers = {}

    def ours() -> None:
        answers["ours"] = erlang_model(generator, rates, means).waiting_time().mean()

    def theirs() -> None:
        result = solver(arrivals, jobs, num_w_moms=1)
        answers["theirs"] = result.lambdas @ result.meanWaitingTime / result.arrivalRate

    own, other = seconds(ours, 7), seconds(theirs, 7 if states < 50 else 1)
    equal = abs(answers["ours"] / answers["theirs"] - 1) < 1e-8
    return Row(
        f"Mean wait, {states} states, Erlang-2 jobs, load 0.8",
        f"{1000 * own:.3g} ms",
        f"line-solver: {1000 * other:,.0f} ms, {other / own:.1f} times as long",
        f"{budget} times faster, equal to 1e-8",
        bool(equal and other >= budget * own),
    )


def simpy_usual(model: qlib.ModulatedQueue, customers: int, seed: int) -> float:
    """The mean wait, from a model written as SimPy's manual does: a resource, and a process a customer."""
    environment, draw, waits = simpy.Environment(), random.Random(seed), []
    rates, exits = model.arrival_rates.tolist(), (-np.diag(model.generator)).tolist()
    server, speeds = simpy.Resource(environment), [2 / job.mean() for job in model.job_sizes]

    def customer(speed: float) -> Iterator[simpy.Event]:
        arrival = environment.now
        with server.request() as turn:
            yield turn
            waits.append(environment.now - arrival)
            yield environment.timeout(draw.expovariate(speed) + draw.expovariate(speed))

    def source() -> Iterator[simpy.Event]:
        state = 0
        while len(waits) < customers:
            events = rates[state] + exits[state]
            yield environment.timeout(draw.expovariate(events))
            if draw.random() * events < exits[state]:
                state = 1 - state
            else:
                environment.process(customer(speeds[state]))

    environment.run(environment.process(source()))
    return sum(waits) / len(waits)


def simpy_lean(model: qlib.ModulatedQueue, customers: int, seed: int) -> float:
    """The mean wait by Lindley's recursion, with SimPy as no more than a clock."""
    environment, draw, total = simpy.Environment(), random.Random(seed), 0.0
    rates, exits = model.arrival_rates.tolist(), (-np.diag(model.generator)).tolist()
    speeds = [2 / job.mean() for job in model.job_sizes]

    def link() -> Iterator[simpy.Event]:
        nonlocal total
        state, free_at, served = 0, 0.0, 0
        while served < customers:
            events = rates[state] + exits[state]
            yield environment.timeout(draw.expovariate(events))
            if draw.random() * events < exits[state]:
                state = 1 - state
                continue
            start = max(free_at, environment.now)
            total += start - environment.now
            free_at = start + draw.expovariate(speeds[state]) + draw.expovariate(speeds[state])
            served += 1

    environment.run(environment.process(link()))
    return total / customers


def simpy_speed(model: qlib.ModulatedQueue, simulate: Callable) -> float:
    """Customers a second in the quickest of ten runs, whose answers must agree with the exact mean."""
    waits: list[float] = []
    taken = seconds(lambda: waits.append(simulate(model, 10_000, len(waits))), 10)
    assert stats.ttest_1samp(waits, model.waiting_time().mean()).pvalue > 1e-4, waits
    return 10_000 / taken


def measure() -> Iterator[Row]:
    solver = peer_solver()
    for states, budget in [(2, 5), (10, 5), (50, 20)]:
        yield beside_peer(states, budget, solver)

    large = inputs(200)
    taken = seconds(lambda: erlang_model(*large).waiting_time().mean(), 1)
    yield Row("Mean wait, 200 states", f"{taken:.2g} s", budget="under 10 s", met=taken < 10)

    rng = np.random.default_rng(0)
    generator, rates, _ = inputs(5)
    jobs = [qlib.Empirical(rng.lognormal(size=2000)) for _ in rates]
    fitted = qlib.ModulatedQueue(generator=generator, arrival_rates=rates, job_sizes=jobs)
    taken = seconds(lambda: fitted.with_load(0.8).waiting_time().cdf(np.linspace(0, 50, 200)), 1)
    yield Row("Law of the wait at 200 points, 5 states, 2,000 sampled jobs in each", f"{taken:.2g} s")

    model = erlang_model(*inputs(2))
    ours = 5_000_000 / seconds(lambda: model.simulate(5_000_000, rng=0), 2)
    usual, lean = (simpy_speed(model, peer) for peer in (simpy_usual, simpy_lean))
    speed = f"{ours / 1e6:.1f} million customers a second"
    peer = f"SimPy, a process a customer: {usual / 1e3:.0f} thousand, {ours / usual:.0f} times fewer"
    yield Row("Simulation, 2 states", speed, peer, "50 times SimPy", ours >= 50 * usual)
    peer = (
        f"SimPy as a clock for Lindley's recursion: {lean / 1e3:.0f} thousand, {ours / lean:.0f} times fewer"
    )
    yield Row("Simulation, 2 states", speed, peer)
    yield Row(
        "Memory to simulate 2 million customers", f"{peak_bytes(lambda: model.simulate(2e6)) / 1e6:.0f} MB"
    )
