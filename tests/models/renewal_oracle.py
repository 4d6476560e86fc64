"""The three queues built state by state from their definitions, with none of the solver's formulas."""

import numpy as np
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import qlib


def make(kind, gap, mu, mu1):
    """`kind` is "first", "setup" or a threshold."""
    if kind == "first":
        return qlib.FirstServiceQueue(interarrival=gap, service_rate=mu, first_rate=mu1)
    if kind == "setup":
        return qlib.SetupQueue(interarrival=gap, service_rate=mu, setup_rate=mu1)
    return qlib.ThresholdQueue(interarrival=gap, service_rate=mu, short_queue_rate=mu1, threshold=kind)


def stationary(moves):
    """State reduction, which never subtracts, on rates or probabilities. The diagonal is ignored."""
    moves = moves.copy()
    for k in range(len(moves) - 1, 0, -1):
        sources = np.flatnonzero(moves[:k, k])
        moves[sources, k] /= moves[k, :k].sum()
        moves[sources, :k] += np.outer(moves[sources, k], moves[k, :k])
    law = np.ones(len(moves))
    for k in range(1, len(moves)):
        law[k] = law[:k] @ moves[:k, k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


class Definition:
    """States (number present, exceptional), the generator of departures, and the matrix of an arrival."""

    def __init__(self, kind, mu, mu1, top):
        self.mu, self.mu1, self.threshold = mu, mu1, 0 if isinstance(kind, str) else kind
        self.states = [(0, False)] + [
            (n, flag) for n in range(1, top + 1) for flag in (True, False) if flag or n > self.threshold
        ]
        index = {state: i for i, state in enumerate(self.states)}
        self.levels, self.flags = map(np.array, zip(*self.states, strict=True))
        self.departures, self.arrival = np.zeros((2, len(index), len(index)))
        for (n, flag), i in index.items():
            self.arrival[i, index[min(n + 1, top), flag or n == 0]] = 1
            if n:
                left = n if kind == "setup" and flag else n - 1
                rate = mu1 if flag else mu
                self.departures[i, [i, index[left, 0 < left <= self.threshold]]] = -rate, rate

    def by_level(self, law):
        return np.bincount(self.levels, law)

    def with_atoms(self, values, weights):
        """One step at arrivals, the law at arrivals and the time average, for gaps with the given atoms."""
        size = len(self.states)
        integrating = np.block([[self.departures, np.eye(size)], [np.zeros((size, 2 * size))]])
        mean = sum(w * linalg.expm(integrating * x)[:size] for x, w in zip(values, weights, strict=True))
        step = self.arrival @ mean[:, :size]
        found = stationary(step)
        return step, found, found @ self.arrival @ mean[:, size:] / np.dot(values, weights)

    def with_erlang(self, phases):
        """The law at arrivals and the time average, for Erlang gaps of mean 1."""
        tick, ring = phases * np.eye(phases, k=1), phases * np.eye(phases, k=1 - phases)
        moves = np.kron(self.departures, np.eye(phases)) + np.kron(np.eye(len(self.states)), tick)
        law = stationary(moves + np.kron(self.arrival, ring)).reshape(-1, phases)
        return phases * law[:, -1], law.sum(axis=1)

    def tagged(self, found):
        """A waiting customer's states (ahead, behind, exceptional): start, departures and arrival."""
        m = self.threshold
        states = [
            (k, b, f) for k in range(1, self.levels[-1] + 1) for b in range(m + 1) for f in (True, False)
        ]
        index = {state: i for i, state in enumerate(states)}
        start = np.zeros(len(states))
        departures, arrival = sparse.lil_array((len(states),) * 2), sparse.lil_array((len(states),) * 2)
        for (n, flag), chance in zip(self.states[1:], found[1:], strict=True):
            start[index[n, 0, flag]] = chance
        for (ahead, behind, flag), i in index.items():
            rate = self.mu1 if flag else self.mu
            departures[i, i], arrival[i, index[ahead, min(behind + 1, m), flag]] = -rate, 1
            if ahead > 1:
                departures[i, index[ahead - 1, behind, ahead + behind <= m]] = rate
        return start, departures.tocsr(), arrival.tocsr()

    def erlang_wait(self, phases):
        """The start and the generator of the wait, a phase-type law."""
        start, departures, arrival = self.tagged(self.with_erlang(phases)[0])
        tick = phases * (np.eye(phases, k=1) - np.eye(phases))
        generator = sparse.kron(departures, np.eye(phases)) + sparse.kron(sparse.eye(start.size), tick)
        generator += sparse.kron(arrival, phases * np.eye(phases, k=1 - phases))
        return np.kron(start, np.eye(phases)[0]), sparse.csc_array(generator)

    def constant_wait(self, times):
        """P(W > t) for gaps of exactly 1."""
        start, departures, arrival = self.tagged(self.with_atoms([1], [1])[1])
        states = [start]
        for _ in range(int(max(times))):
            states.append(expm_multiply(departures.T, states[-1]) @ arrival)
        return [expm_multiply(departures.T * (t % 1), states[int(t)]).sum() for t in times]


def phase_type(start, generator, times):
    """The cdf, sf and pdf at `times`, by uniformisation, which only adds; the mean and the variance."""
    ones, rate = np.ones(start.size), -generator.diagonal().min()
    jump, exits = sparse.csr_array((sparse.eye(start.size) + generator / rate).T), -(generator @ ones)
    readings, state, found = np.array([ones, np.where(exits > 1e-12, exits, 0)]), start, []
    for _ in range(int(1.2 * rate * max(times)) + 100):
        found.append(readings @ state)
        state = jump @ state
    waiting, ending = np.transpose(found)
    ended = np.append(0, ending.cumsum()[:-1] / rate)
    curves = [ended, waiting, ending] @ stats.poisson.pmf(np.arange(len(found))[:, None], rate * times)
    first = spsolve(-generator, ones)
    mean = start @ first
    return *curves, mean, 2 * start @ spsolve(-generator, first) - mean**2
