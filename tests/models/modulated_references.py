"""Laws of modulated queues in many digits, by methods that qlib does not use."""

import math

import mpmath as mp
import numpy as np


def _generator(rates):
    q = mp.matrix(np.asarray(rates, float).tolist())
    for i in range(q.rows):
        q[i, i] = -sum(q[i, j] for j in range(q.rows) if j != i)
    return q


def _stationary(q):
    equations = q.T.copy()
    equations[0, :] = mp.ones(1, q.rows)
    return mp.lu_solve(equations, mp.eye(q.rows)[:, 0])


class Fluid:
    """Erlang mixtures: let each job flow in at rate 1, and solve that fluid queue spectrally."""

    @mp.workdps(60)
    def __init__(self, model):
        n = len(model.job_sizes)
        branches = [
            (i, mp.mpf(model.arrival_rates[i]) * weight, int(phases), mp.mpf(rate))
            for i, law in enumerate(model.job_sizes)
            for weight, phases, rate in zip(*law.erlang_mixture, strict=True)
            if model.arrival_rates[i]
        ]
        size = n + sum(branch[2] for branch in branches)
        q, t, first = _generator(model.generator), mp.zeros(size), n
        t[:n, :n] = q
        for i, arrivals, phases, rate in branches:
            t[i, first], t[i, i] = arrivals, t[i, i] - arrivals
            for k in range(first, first + phases):
                t[k, k], t[k, k + 1 if k + 1 < first + phases else i] = -rate, rate
            first += phases
        self.pi, share = _stationary(q), _stationary(t)
        share /= sum(share[:n])
        roots, vectors = mp.eig((t * mp.diag([-1] * n + [1] * (size - n))).T)
        decaying = sorted(range(size), key=lambda k: roots[k].real)[: size - n]
        rising = mp.matrix([[vectors[i, k] for k in decaying] for i in range(n, size)])
        weights = mp.lu_solve(rising, share[n:, 0])
        self.modes = [(-roots[k], vectors[:n, k] * c) for k, c in zip(decaying, weights, strict=True)]
        self.idle = [float((self.pi[i] - sum(v[i] for _, v in self.modes)).real) for i in range(n)]

    @mp.workdps(60)
    def _sum(self, weights, term, start=0):
        total = sum(mp.fdot(vector, weights) * term(rate) for rate, vector in self.modes)
        return float((start + total / mp.fdot(self.pi, weights)).real)

    def sf(self, weights, points):
        return [self._sum(weights, lambda rate, x=x: mp.exp(-rate * x)) for x in points]

    def cdf(self, weights, points):
        return [self._sum(weights, lambda rate, x=x: -mp.exp(-rate * x), 1) for x in points]

    def pdf(self, weights, points):
        return [self._sum(weights, lambda rate, x=x: rate * mp.exp(-rate * x)) for x in points]

    def moment(self, weights, order):
        return self._sum(weights, lambda rate: mp.factorial(order) / rate**order)


class TwoStates:
    """Any job laws, given by transforms: the root in the right half plane fixes the idle chances."""

    def __init__(self, model, transforms, means, digits=30):
        self.digits, self.transforms = digits, transforms
        with mp.workdps(digits):
            self.q, self.rates = _generator(model.generator), [mp.mpf(r) for r in model.arrival_rates]
            self.pi = _stationary(self.q)
            slack = 1 - sum(p * r * m for p, r, m in zip(self.pi, self.rates, means, strict=True))
            high = low = 2 * (sum(self.rates) + self.q[0, 1] + self.q[1, 0])
            while mp.det(self.matrix(low)) > 0:
                high, low = low, low / 2
            root = mp.findroot(lambda s: mp.det(self.matrix(s)), (low, high), solver="anderson", maxsteps=500)
            row = self.matrix(root)[0, :]
            self.idle = mp.matrix([[row[0], row[1]]]) * slack / (row[0] + row[1])

    def matrix(self, s):
        return self.q + mp.diag(
            [s - r * (1 - b(s)) for r, b in zip(self.rates, self.transforms, strict=True)]
        )

    def cdf(self, weights, x):
        """De Hoog's inversion, for smooth job laws."""
        with mp.workdps(self.digits):
            value = mp.invertlaplace(
                lambda s: mp.fdot(self.idle * self.matrix(s) ** -1, weights), x, method="dehoog", degree=24
            )
            return float(value / mp.fdot(self.pi, weights))

    def sf(self, weights, x):
        """Abate and Whitt's Euler summation, to about 0.4 of the digits after the point."""
        with mp.workdps(self.digits):
            m, total = 3 * self.digits // 4, 0
            for k in range(2 * m + 1):
                s = (m * mp.log(10) / 3 + 1j * mp.pi * k) / x
                head = mp.fdot(self.idle * self.matrix(s) ** -1, weights) / mp.fdot(self.pi, weights)
                share = mp.mpf(sum(math.comb(m, j) for j in range(2 * m - k + 1))) / 2**m if k else 0.5
                total += (-1) ** k * share * (1 / s - head).real
            return float(mp.mpf(10) ** (mp.mpf(m) / 3) / x * total)

    def lattice(self, weights, x, chances):
        """The cdf and pdf by the method of steps; state i brings k units with chance chances[i][k]."""
        with mp.workdps(self.digits):
            cells = int(x) + 1
            drift = mp.diag(self.rates) - self.q
            block = mp.zeros(2 * cells)  # the equation for F' on all the unit intervals at once
            for cell in range(cells):
                block[2 * cell : 2 * cell + 2, 2 * cell : 2 * cell + 2] = drift
                for i in (0, 1):
                    for k, chance in enumerate(chances[i][: cell + 1]):
                        block[2 * (cell - k) + i, 2 * cell + i] -= self.rates[i] * chance
            starts, step = mp.zeros(1, 2 * cells), mp.expm(block)
            starts[0, :2] = self.idle
            for cell in range(1, cells):
                starts[0, 2 * cell : 2 * cell + 2] = (starts * step)[0, 2 * cell - 2 : 2 * cell]
            values = starts * mp.expm(block * (mp.mpf(x) - int(x)))
            total = mp.fdot(self.pi, weights)
            return [float(mp.fdot(v[0, 2 * cells - 2 :], weights) / total) for v in (values, values * block)]
