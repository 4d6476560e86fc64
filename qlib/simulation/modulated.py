"""Simulation of the Markov-modulated queue, one arrival or change of state at a time."""

import copy
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlib.laws.base import Law
from qlib.simulation.lanes import Block, Observed, Seed, State, Tallies, as_generator, run_lanes
from qlib.simulation.paths import SamplePath, checked_duration
from qlib.validation import Array, integer

MAX_SWITCHES = 10**9


class Traffic(NamedTuple):
    """The environment, its stationary law, and what arrives in each state."""

    generator: Array
    pi: Array
    rates: Array
    laws: Sequence[Law]

    def events(self) -> tuple[Array, Array]:
        """Each state's rate of events, and cumulative chances of the next state. To stay is an arrival."""
        cumulative = np.cumsum(np.maximum(self.generator, 0) + np.diag(self.rates), axis=1)
        return cumulative[:, -1], cumulative / cumulative[:, -1:]

    def jobs(self, states: Any, arrived: Any, rng: np.random.Generator) -> Array:
        """The work that each event brings."""
        sizes, kinds = np.zeros(states.size), ((states + 1) * arrived).ravel().astype(np.int16)
        for kind, law in enumerate(self.laws, 1):
            if (group := np.flatnonzero(kinds == kind)).size:
                sizes[group] = law.sample(group.size, rng)
        return sizes.reshape(states.shape)


class _Steps(NamedTuple):
    """Each step is an event and the quiet time after it."""

    states: Any
    waits: Observed
    workloads: Observed


def _run(
    traffic: Traffic,
    customers: int,
    rng: np.random.Generator,
    observe: Callable[[_Steps], dict[str, Observed]],
) -> Tallies:
    speeds, chances = traffic.events()
    size = speeds.size
    ladder, columns = (chances + np.arange(size)[:, None]).ravel(), chances.T[:-1].copy()
    loads = traffic.rates * [law.mean() for law in traffic.laws]
    home = np.argmax(traffic.pi * speeds * (1 - loads))  # where an event often finds the server idle

    def start(lanes: int, _: np.random.Generator) -> State:
        return np.full(lanes, home), np.zeros(lanes)

    def advance(state: State, steps: int, rng: np.random.Generator) -> Block:
        shape = (steps, state[0].size)
        states, levels = np.zeros((steps + 1, shape[1]), int), np.empty((steps + 1, shape[1]))
        states[0], levels[0] = state
        for now, following, draws in zip(states, states[1:], rng.random(shape), strict=False):
            if size <= 4:  # counting is several times faster than searching
                for column in columns:
                    following += draws >= column[now]
            else:
                following += np.searchsorted(ladder, now + draws * (1 - 1e-13), "right") - now * size
        arrived, states = states[1:] == states[:-1], states[1:]
        peaks, times = traffic.jobs(states, arrived, rng), rng.standard_exponential(shape)
        times /= speeds[states]
        for step in range(steps):
            peaks[step] += levels[step]
            np.maximum(peaks[step] - times[step], 0.0, out=levels[step + 1])
        drawn = np.maximum(peaks - times * rng.random(shape), 0.0)
        average = (peaks + levels[1:]) / 2 * np.minimum(peaks / times, 1.0)
        seen = _Steps(states, Observed(levels[:-1], arrived), Observed(drawn, times, average))
        return Block((states[-1], levels[-1]), arrived, (levels[1:] == 0) & (states == home), observe(seen))

    return run_lanes(start, advance, customers, rng)


class ModulatedRun:
    """A simulation of a `ModulatedQueue`. What is asked by state comes from replaying the same history."""

    def __init__(self, traffic: Traffic, customers: int, rng: Seed) -> None:
        customers, generator = integer("customers", customers, 1), as_generator(rng)
        switches = traffic.pi @ -np.diag(traffic.generator) / (traffic.pi @ traffic.rates)
        if (switches - 10) * max(customers, 1000) > MAX_SWITCHES:
            raise ValueError(
                f"customers must need at most {MAX_SWITCHES:,} changes of state, got {customers:,}, "
                f"and this generator changes state {switches:.3g} times for each"
            )
        self._traffic, self._asked, self._seed = traffic, customers, copy.deepcopy(generator)
        self._tallies = _run(
            traffic, customers, generator, lambda seen: {"workload": seen.workloads, "wait": seen.waits}
        )
        self.customers = self._tallies.customers

    def __repr__(self) -> str:
        return f"<ModulatedRun: {self.customers:,} customers>"

    def _replay(self, observe: Callable[[_Steps], dict[str, Observed]]) -> Tallies:
        return _run(self._traffic, self._asked, copy.deepcopy(self._seed), observe)

    def workload(self, state: int | None = None) -> Any:
        """The law of the workload over time, or over the time spent in one `state`."""
        if state is None:
            return self._tallies.law("workload")
        state = integer("state", state, 0, self._traffic.pi.size - 1)
        if self.environment()[state] == 0:
            raise ValueError(f"state must be one that the run visited, got {state}; simulate more customers")

        def observe(seen: _Steps) -> dict[str, Observed]:
            drawn, times, average = seen.workloads
            return {"workload": Observed(drawn, times * (seen.states == state), average)}

        return self._replay(observe).law("workload")

    def waiting_time(self) -> Any:
        """The law of the customers' waits."""
        return self._tallies.law("wait")

    @cached_property
    def _by_state(self) -> tuple[list[Any], ...]:
        """Laws of the state, and of the state if the server is idle (a busy one counts as one more)."""
        size = self._traffic.pi.size

        def observe(seen: _Steps) -> dict[str, Observed]:
            drawn, times, _ = seen.workloads
            return {
                "all": Observed(seen.states, times),
                "idle": Observed(np.where(drawn, size, seen.states), times),
            }

        tallies = self._replay(observe)
        return tuple([tallies.law(name).pmf(i) for i in range(size)] for name in ("all", "idle"))

    def environment(self) -> list[Any]:
        """Estimates of the share of time in each state."""
        return list(self._by_state[0])

    def idle_probabilities(self) -> list[Any]:
        """Estimates of the share of time for which the server is idle and the environment in each state."""
        return list(self._by_state[1])

    def load(self) -> Any:
        """An estimate of the share of time for which the server is busy."""
        return self.workload().sf(0)


def sample_path(traffic: Traffic, duration: float, rng: Seed) -> SamplePath:
    """The workload and the environment, from an empty queue in a state drawn from the stationary law."""
    speeds, chances = traffic.events()
    duration, generator = checked_duration(duration, float(traffic.pi @ speeds)), as_generator(rng)
    states, epochs = [int(generator.choice(speeds.size, p=traffic.pi))], [0.0]
    while epochs[-1] < duration:
        epochs.append(epochs[-1] + generator.standard_exponential() / speeds[states[-1]])
        states.append(bisect(chances[states[-1]], generator.random()))
    epochs[-1], states[-1] = duration, states[-2]
    arrived = np.append(np.diff(states[:-1]) == 0, False)
    jobs = traffic.jobs(np.array(states[1:]), arrived, generator)
    points = [(0.0, 0.0, states[0])]
    for epoch, after, job in zip(epochs[1:], states[1:], jobs.tolist(), strict=True):
        time, level, before = points[-1]
        if 0 < level < epoch - time:
            points.append((time + level, 0.0, before))
        level = max(level - (epoch - time), 0.0)
        points += [(epoch, level, before), (epoch, level + job, after)]
    times, values, modes = np.array(points[:-1]).T
    return SamplePath(times, values, np.array(epochs[1:])[arrived], modes.astype(int))
