"""The stationary laws, against closed forms and identities that the solver does not use."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import qlib
from qlib.models.workload import WorkloadQueue
from qlib.numerics.volterra import Volterra

UNIT = qlib.Exponential(mean=1)
SAMPLES = np.random.default_rng(0).exponential(size=4000)


def queue(arrival_rate, speed, job_size=UNIT, **more):
    return WorkloadQueue(arrival_rate=arrival_rate, speed=speed, job_size=job_size, **more)


def close(got, exact, rtol=1e-8):
    assert_allclose(got, exact, rtol=rtol)


def lee(omega, speed, rate_at_zero, points):
    """The atom and the mean by Lee's Theorem 2.1, for exponential jobs of mean 1."""
    peak = max(omega(x) - x for x in points[1:])

    def moment(k):
        def density(x):
            return x**k * math.exp(omega(x) - x - peak) / speed(x)

        return sum(integrate.quad(density, a, b, epsabs=1e-15, epsrel=1e-11)[0] for a, b in pairwise(points))

    atom = math.exp(-peak) / rate_at_zero
    return np.array([atom, moment(1)]) / (atom + moment(0))


def atom_and_mean(model):
    return model.workload().cdf(0), model.workload().mean()


# Each row: arrival rate, speed, the integral of their ratio, the rate at 0 (inf for no atom), and a range.
CLOSED_FORMS = {
    "square root": (2, math.sqrt, lambda x: 4 * x**0.5, 2, 100),
    "exp(omega) overflows": (400, lambda x: 1 + x, lambda x: 400 * math.log1p(x), 400, 800),
    "speed overflows": (30, math.exp, lambda x: -30 * math.expm1(-x), 30, 50),
    "both overflow": (lambda x: 0.5 * np.exp(x), np.exp, lambda x: x / 2, 0.5, 50),
    "both vanish": (lambda x: 0.2 * np.exp(-x / 2), lambda x: np.exp(-x / 2), lambda x: x / 5, 0.2, 200),
    "no atom": (1, lambda x: x**5, lambda x: -0.25 / x**4, math.inf, 50),
    "corner": (
        1.5,
        lambda x: min(1 + x, 2),
        lambda x: 1.5 * math.log1p(min(x, 1)) + 0.75 * max(x - 1, 0),
        1.5,
        200,
    ),
    "overloaded in waves": (
        lambda x: 0.6 + 0.5 * np.sin(x),
        lambda x: 1,
        lambda x: 0.6 * x - 0.5 * math.cos(x) + 0.5,
        0.6,
        120,
    ),
    "formula overflows": (
        lambda x: 0.5 + 2 / (1 + math.exp(x)),
        lambda x: 1,
        lambda x: 0.5 * x - 2 * math.log((1 + math.exp(-x)) / 2),
        1.5,
        120,
    ),
    "rate ends in noise": (
        lambda x: 2 - 2 * np.tanh(x),
        lambda x: 1,
        lambda x: 2 * x - 2 * math.log(math.cosh(x)),
        2,
        60,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_exponential_jobs(name):
    arrival_rate, speed, omega, rate_at_zero, end = CLOSED_FORMS[name]
    exact = lee(omega, speed, rate_at_zero, np.union1d([1], np.linspace(0, end, 41)))
    close(atom_and_mean(queue(arrival_rate, speed)), exact)


def test_a_speed_whose_digits_cancel_near_zero():
    # exp(-V) has a beta law.
    law = queue(0.3, lambda x: 1 - np.exp(-x)).workload()
    x = np.array([1e-30, 1e-8, 1.0])
    close(law.cdf(x), stats.beta(0.3, 0.7).cdf(-np.expm1(-x)))


def test_a_jump_far_below_the_smallest_job():
    # The last 1e-13 of work takes a unit of time, in which the crossing rate grows by exp(1 / 2).
    close(queue(0.5, lambda x: 1e-13 if x < 1e-13 else 1).workload().cdf(0), 0.5 * math.exp(-0.5))


def test_a_speed_whose_digits_cancel_far_out():
    law = queue(1, lambda x: 3 * (1 + x) * np.log(1 + 1 / (1 + x))).workload()
    close(law.mean(), queue(1, lambda x: 3 * (1 + x) * np.log1p(1 / (1 + x))).workload().mean())


def steps(cuts, rates, at_zero):
    return lambda x: np.where(x == 0, at_zero, np.array(rates)[np.searchsorted(cuts, x)])


@pytest.mark.parametrize(
    ("cuts", "rates", "declared"),
    [
        ([np.pi], [2, 0.3], False),
        ([np.pi], [0.5, 0.50001], False),
        ([1, 3, 7.1], [2, 0, 3, 0.1], False),
        ([1, 3], [0, 2, 0.1], False),
        ([5, 5.15], [0.8, 30, 0.8], False),
        ([50, 50.01], [0.9, 900, 0.9], True),
        ([1600, 2400], [0.5, 2, 0.5], False),  # the density falls to exp(-800), and rises again
        ([500], [100, 0.5], False),
    ],
)
def test_a_rate_with_jumps(cuts, rates, declared):
    starts, ends = [0, *cuts], [*cuts, np.inf]

    def omega(x):
        return sum(rate * max(0, min(x, b) - a) for rate, a, b in zip(rates, starts, ends, strict=True))

    offsets = np.array([0, 0.1, 1, 10, 100, 500])
    points = np.unique(np.maximum(np.add.outer(starts, np.append(offsets, -offsets)), 0))
    model = queue(steps(cuts, rates, 5), 1, breakpoints=cuts if declared else ())
    close(atom_and_mean(model), lee(omega, lambda x: 1, 5, points))


@pytest.mark.parametrize(("shape", "unit"), [(0.001, 1), (0.3, 1e9), (1, 1), (300, 1e-9), (1e5, 1)])
def test_shot_noise_has_a_gamma_law(shape, unit):
    law, exact = queue(shape, lambda x: x, stats.expon(scale=unit)).workload(), stats.gamma(shape, scale=unit)
    x = np.append(exact.ppf([0.6, 0.99]), exact.isf(1e-30))
    assert law.cdf(0) == 0
    for method in ("cdf", "sf", "pdf"):
        close(getattr(law, method)(x), getattr(exact, method)(x))
    close([law.mean(), law.var(), law.ppf(0.99)], [exact.mean(), exact.var(), x[1]])
    close(law.expect(np.log), special.digamma(shape) + math.log(unit))
    close(law.expect(lambda v: v > x[1]), 0.01)


def test_a_rate_that_is_infinite_at_zero():
    model, x = queue(lambda x: 2 / float(x), 1), np.array([1e-6, 1, 9])
    close(model.workload().cdf(x), stats.gamma(3).cdf(x))
    close(model.workload_at_arrivals().cdf(x), stats.gamma(2).cdf(x))
    close(model.throughput(), 1)


def test_unit_jobs_give_the_dickman_law():
    law = queue(1, lambda x: x, qlib.Deterministic(1)).workload()
    close(law.pdf([0, 0.5, 1.5]), math.exp(-np.euler_gamma) * np.array([1, 1, 1 - math.log(1.5)]))


JOBS = {
    "constant": (qlib.Deterministic(1), [1, 1, 1]),
    "uniform": (stats.uniform(1, 1), [3 / 2, 7 / 3, 15 / 4]),
    "gamma": (stats.gamma(0.3), [0.3, 0.39, 0.897]),
    "shifted gamma": (stats.gamma(0.5, loc=1), [1.5, 2.75, 6.625]),
    "lognormal": (stats.lognorm(1), np.exp([0.5, 2, 4.5])),
    "Weibull": (stats.weibull_min(0.5), [2, 24, 720]),
    "Lomax 3.5": (stats.lomax(3.5), [0.4, 8 / 15, 3.2]),
    "Lomax 2.1": (stats.lomax(2.1), [1 / 1.1, 2 / 0.11, np.inf]),
    "Lomax 2": (stats.lomax(2), [1, np.inf, np.inf]),
    "samples with a zero": (qlib.Empirical([0, 1, np.e]), [(1 + np.e**k) / 3 for k in (1, 2, 3)]),
    "samples far apart": (
        qlib.Empirical([1e-6, 1, 1e4], weights=[6e4, 4e4 - 1, 1]),
        [(6e4 * 1e-6**k + 4e4 - 1 + 1e4**k) / 1e5 for k in (1, 2, 3)],
    ),
    "many samples": (qlib.Empirical(SAMPLES), [np.mean(SAMPLES**k) for k in (1, 2, 3)]),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("load", [0.6, 0.999])
def test_pollaczek_khinchine(name, load):
    job_size, (first, second, third) = JOBS[name]
    law, factor = queue(load / first, 1, job_size).workload(), load / first / (1 - load)
    mean = factor * second / 2
    close([law.cdf(0), law.mean(), law.var()], [1 - load, mean, mean**2 + factor * third / 3])


@pytest.mark.parametrize("name", ["constant", "gamma", "Lomax 2", "samples with a zero"])
def test_campbell(name):
    job_size, (first, second, _) = JOBS[name]
    law = queue(1.3, lambda x: x, job_size).workload()
    close([law.mean(), law.var()], [1.3 * first, 1.3 * second / 2])


def test_shot_noise_with_sampled_jobs():
    # The density is singular at 0, so every sample leaves a sharp corner in it.
    jobs = SAMPLES[:200]
    law = queue(0.7, lambda x: x, qlib.Empirical(jobs)).workload()
    close([law.mean(), law.var()], [0.7 * jobs.mean(), 0.35 * np.mean(jobs**2)])


@pytest.mark.parametrize("count", [30, 1000])
def test_the_law_for_sampled_jobs(count):
    # Erlang's series for the M/G/1 queue has three terms below three times the smallest job.
    jobs = 0.5 + SAMPLES[:count]
    rate, x = 0.8 / jobs.mean(), np.linspace(0.5, 1.5, 7)

    def term(sums, k):
        gaps = rate * np.maximum(x[:, None] - sums[sums < 1.5], 0)
        return ((-gaps) ** k * np.exp(gaps)).sum(axis=1) / count**k / math.factorial(k)

    exact = 0.2 * (np.exp(rate * x) + term(jobs, 1) + term(np.add.outer(jobs, jobs).ravel(), 2))
    close(queue(rate, 1, qlib.Empirical(jobs)).workload().cdf(x), exact)


def test_a_heavy_tail_far_beyond_the_panels():
    law = queue(1, 1, stats.lomax(3)).workload()
    close(law.sf([1e12, 1e40]), [1e-24, 1e-80], rtol=1e-6)


def test_jobs_of_infinite_mean_under_a_growing_speed():
    law = queue(1, lambda x: x, stats.lomax(0.7)).workload()
    exponent = integrate.quad(
        lambda t: (1 + math.exp(t)) ** -0.7 * -math.expm1(-math.exp(t)), -40, 60, limit=200
    )
    assert law.mean() == law.var() == np.inf
    close(law.expect(lambda x: np.exp(-x)), math.exp(-exponent[0]))


def test_a_load_that_tends_to_one_slowly_enough():
    # The density is proportional to (1 + x / 5)**-1.5.
    close(atom_and_mean(queue(lambda x: 1 - 1.5 / (x + 5), 1)), [1 / 8, np.inf])


def test_overload_that_the_workload_cannot_reach():
    model = queue(lambda x: 0.5 * (x < 1) + 5 * (x > 3), 1, qlib.Deterministic(1))
    close([model.workload().ppf(1), model.workload_at_arrivals().ppf(1)], [2, 1])
    close(model.workload().sf(0), model.throughput())


def test_a_queue_that_stays_empty():
    model = queue(lambda x: 0.5 * (x > 0), 1)
    assert (*atom_and_mean(model), model.throughput(), model.workload().ppf(1)) == (1, 0, 0, 0)
    with pytest.raises(ValueError, match="arrival_rate must be positive at workload 0"):
        model.workload_at_arrivals()


@pytest.mark.parametrize(
    "arguments",
    [
        (2, 1),
        (1, 1),
        (1, 1, qlib.Deterministic(1)),
        (0.5, 1, stats.lomax(1.5)),
        (lambda x: 0.5 + (x > 1e9), 1),
        (0.5, lambda x: 1 / (1 + 1e-12 * x)),
        (lambda x: 1 - 1 / (2 + x), 1),
        (lambda x: 1 + 1 / (1 + x), 1),
        (lambda x: 1.02 + 0.5 * np.sin(x), 1),
        (lambda x: 1 + 0.5 * np.sin(x), 1),
        (lambda x: 0.6 + 0.6 * (x > 1e5) + 0.5 * np.sin(x), 1, qlib.Deterministic(1)),
        (lambda x: 0.2 * np.exp(-x), lambda x: np.exp(-x)),
        (math.exp, 1),
        (0.01, np.sqrt, stats.lomax(0.4)),
        (lambda x: 0.5 * x, lambda x: x * x),
    ],
)
def test_unstable_queues(arguments):
    with pytest.raises(qlib.UnstableQueueError):
        queue(*arguments).workload()
    with pytest.raises(qlib.UnstableQueueError):
        queue(*arguments).simulate(1000, rng=0)


def test_a_swinging_load_can_be_stable_though_it_averages_above_one():
    model = queue(lambda x: 1.02 + np.sin(x), 1, qlib.Deterministic(1))
    close(model.throughput(), model.workload().sf(0))  # the work that comes is the work done
    low, high = model.simulate(100_000, rng=0).workload().mean_interval(0.9999)
    assert low < model.workload().mean() < high


def test_a_rate_that_is_random_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match="arrival_rate must depend on the workload alone"):
        queue(lambda x: generator.random(np.shape(x)), 1).workload()


def test_simulating_where_a_formula_overflows():
    model = queue(lambda x: 3 / (1 + math.exp(x - 5)), 1, qlib.Exponential(mean=300))
    low, high = model.simulate(20_000, rng=0).workload().mean_interval(0.9999)
    assert low < model.workload().mean() < high
    # No job comes while the workload is this high, so it only drains.
    close(model.sample_path(100, rng=0, start=2000).values[-1], 1900)


def test_a_run_that_cannot_cross_between_two_peaks_warns():
    model = queue(lambda x: 2 if 40 < x < 60 else 0.5, 1)
    close(model.workload().sf(40), 3 / 7, rtol=1e-7)  # weights: 2 at 0, 2 near 0, and 1 + 2 near 60
    with pytest.warns(qlib.AccuracyWarning, match="a peak on each side"):
        model.simulate(20_000, rng=0)


def test_a_load_within_rounding_of_one_warns():
    with pytest.warns(qlib.AccuracyWarning, match="too close to 1"):
        close(queue(1 - 1e-9, 1).workload().cdf(0), 1e-9, rtol=1e-4)


def test_a_logarithm_in_the_speed_at_zero_warns():
    with pytest.warns(qlib.AccuracyWarning, match="relative error"):
        queue(1, lambda x: 3 * x * np.log1p(1 / x)).workload()


# The same law as UNIT, but the solver cannot see that it is made of phases.
DISGUISED = stats.weibull_min(1)


@pytest.mark.parametrize("job_size", [UNIT, DISGUISED])
def test_two_peaks_a_million_jobs_apart(job_size):
    # The density falls to exp(-500,000) and rises again. The weights are 2 at 0, 2 near 0, and 1 + 2 far out.
    law = queue(steps([1e6, 1.5e6], [0.5, 2, 0.5], 0.5), 1, job_size).workload()
    close([law.cdf(0), law.sf(1e6), law.sf(1.5e6)], [2 / 7, 3 / 7, 2 / 7])


def test_constant_jobs_under_a_long_overload_far_out():
    # Below the end of the overload the density is exp(slope x), and the work that comes is the work done.
    model = queue(steps([1e6, 3e6], [0.5, 2, 0.5], 0.5), 1, qlib.Deterministic(1))
    slope, law = 2 + special.lambertw(-2 * math.exp(-2)).real, model.workload()
    close([law.cdf(3e6), law.cdf(3e6 - 10)], [1 / 3, math.exp(-10 * slope) / 3])


def test_a_narrow_law_far_from_zero_keeps_its_variance_or_warns():
    close(queue(steps([1e7], [2, 0.5], 2), 1).workload().var(), 5)
    with pytest.warns(qlib.AccuracyWarning, match="too narrow"):
        queue(steps([1e9], [2, 0.5], 2), 1).workload()


def test_a_valley_deeper_than_floating_point():
    rate = steps([1, 900, 1800], [0.5, 0, 2, 0.5], 0.5)
    close(queue(rate, 1).workload().sf(1000), 3 / (3 + 4 * math.exp(-0.5) - math.exp(-1)))
    with pytest.raises(ValueError, match=r"within the solver's limits.*underflows"):
        queue(rate, 1, DISGUISED).workload()


@pytest.mark.parametrize(
    ("arrival_rate", "speed", "job_size", "cause"),
    [
        (1.3325, lambda x: 1 + np.floor(x) % 2, UNIT, "jumps or swings"),
        (lambda x: 1 + np.sin(1e5 * x) / 2, 2, qlib.Deterministic(1), "jumps or swings"),
        (lambda x: 0.5 + 3 * np.exp(-((x / 1e6 - 2) ** 2)), 1, qlib.Deterministic(1), "orders of magnitude"),
    ],
)
def test_a_hopeless_march_is_given_up_early(arrival_rate, speed, job_size, cause, monkeypatch):
    spent, outlook = [], Volterra.outlook
    monkeypatch.setattr(
        Volterra, "outlook", lambda self, stop: spent.append(self.spent) or outlook(self, stop)
    )
    with pytest.raises(ValueError, match=f"within the solver's limits.*{cause}"):
        queue(arrival_rate, speed, job_size).workload()
    assert spent[-1] < 0.15


def test_a_march_goes_on_if_the_rates_grow_calm_ahead():
    # The swings cost a tenth of the budget, and do not change the integral of the rate.
    end, swing = 400 * 2 * np.pi / 1e3, 0.2
    law = queue(lambda x: 0.5 + swing * np.sin(1e3 * x) * (x < end), 1).workload()
    close(law.pdf(4) / law.cdf(0), 0.5 * math.exp(-2))


def test_endless_jumps_that_floating_point_cannot_follow_for_ever():
    # Every float beyond 1e16 is even, but it is the average load, 0.825 or 1.05, that counts.
    slow, fast = math.exp(0.1), math.exp(-0.45)
    mass = 1.1 * ((slow - 1) / 0.1 + slow * (1 - fast) / 0.9) / (1 - slow * fast)
    close(queue(1.1, lambda x: 1 + np.floor(x) % 2).workload().cdf(0), 1 / (1 + mass))
    with pytest.raises(qlib.UnstableQueueError):
        queue(1.4, lambda x: 2 - np.floor(x) % 2).workload()


def test_slow_swings_are_judged_by_their_whole_average():
    model = queue(lambda x: 0.9 + 0.5 * np.sin(x / 1000), 1, qlib.Deterministic(1))
    close(model.throughput(), model.workload().sf(0))


def test_an_overload_far_out_is_found_among_swings():
    # The density falls by exp(-200), and then rises by exp(600).
    law = queue(lambda x: 0.6 + 0.5 * np.sin(x / 3) + 3.4 * ((x > 500) & (x < 700)), 1).workload()
    close(law.sf(500), 1)


@pytest.mark.parametrize(("index", "load"), [(1.1, 0.999), (1.02, 0.999)])
def test_a_tail_too_heavy_to_settle_still_has_the_right_mass(index, load):
    # The transform is Pollaczek and Khinchine's, which the balance of work does not imply.
    law = queue(load * (index - 1), 1, stats.lomax(index)).workload()
    excess = integrate.quad(lambda x: (index - 1) * (1 + x) ** -index * math.exp(-x), 0, 50)[0]
    close([law.cdf(0), law.expect(lambda x: np.exp(-x))], [1 - load, (1 - load) / (1 - load * excess)])
    with pytest.warns(qlib.AccuracyWarning, match="has not settled"):
        law.sf(1e100)


def test_a_load_that_tends_to_one_only_far_out():
    # The density is proportional to (1 + x / 1000)**-1.5.
    law = queue(lambda x: 1 - 1.5 / (x + 1000), 1).workload()
    close(law.sf(1e9), 1997 / 1998 * (1 + 1e6) ** -0.5, rtol=1e-6)
    with pytest.warns(qlib.AccuracyWarning, match="has not settled"):
        law.sf(1e14)


@pytest.mark.parametrize("phases", [3, 16])
def test_phases_agree_with_the_convolution_far_into_the_tail(phases):
    def arrival_rate(x):
        return 3 / (1 + x) * (x < 4)

    x = np.append([0, 1e-3, 1], 4 + np.array([1, 20, 70]) / phases)
    plain, disguised = stats.gamma(phases, scale=1 / phases), stats.chi2(2 * phases, scale=0.5 / phases)
    close(*(queue(arrival_rate, np.sqrt, law).workload().sf(x) for law in (plain, disguised)), rtol=1e-9)


@pytest.mark.parametrize(("model", "slope"), [(queue(0.5, 1), 0.499), (queue(500, lambda x: x), -2.0)])
def test_an_expectation_that_lies_where_the_law_was_cut_off_warns(model, slope):
    with pytest.warns(qlib.AccuracyWarning, match="expectation"):
        model.workload().expect(lambda x: np.exp(slope * (x - 300)))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"arrival_rate": -1}, ValueError, "arrival_rate must be nonnegative"),
        ({"arrival_rate": "fast"}, TypeError, "arrival_rate must be a number or a function"),
        ({"arrival_rate": lambda x: 2 - x}, ValueError, "arrival_rate must be nonnegative"),
        ({"arrival_rate": lambda x: np.where(x > 500, np.nan, 0.5)}, ValueError, "arrival_rate .* got nan"),
        ({"speed": 0}, ValueError, "speed must be positive"),
        ({"speed": lambda x: np.maximum(x - 1, 0)}, ValueError, "speed must be positive"),
        ({"job_size": 2.0}, TypeError, "job_size must be a law"),
        ({"breakpoints": [1, -1]}, ValueError, r"breakpoints\[1\] must be nonnegative"),
        ({"breakpoints": range(3000)}, ValueError, "breakpoints must be a list of at most 2,000"),
        ({"capacity": 0}, ValueError, "capacity must be positive"),
        ({"overflow": "drop"}, ValueError, "overflow must be 'spill' or 'refuse', got 'drop'"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        WorkloadQueue(**{"arrival_rate": 0.5, "speed": 1, "job_size": UNIT, **change}).workload()


def test_repr():
    shown = repr(queue(1, np.sqrt, stats.gamma(2, scale=3), capacity=4))
    assert shown == "WorkloadQueue(arrival_rate=1, speed=sqrt, job_size=gamma(2, scale=3), capacity=4)"


FAMILIES = st.sampled_from(
    [
        lambda mean: qlib.Deterministic(mean),
        lambda mean: stats.uniform(0, 2 * mean),
        lambda mean: qlib.Erlang(phases=3, mean=mean),
        lambda mean: stats.lomax(6, scale=5 * mean),
        lambda mean: qlib.Empirical([0.3 * mean, 1.7 * mean]),
    ]
)
LEVELS = np.array([0, 0.05, 0.7, 2.2])
RATES = {"height": st.floats(0.2, 4), "power": st.sampled_from([0.3, 0.5, 1, 1.5]), "family": FAMILIES}


@settings(max_examples=12)
@given(**RATES, cut=st.floats(0.5, 3))
def test_mass_and_work_are_conserved(height, power, family, cut):
    def arrival_rate(x):
        return height * np.where(x < cut, 1, 0.2)

    model = queue(arrival_rate, lambda x: x**power, family(1))
    law, found = model.workload(), model.workload_at_arrivals()
    close([law.expect(np.ones_like), law.cdf(cut) + law.sf(cut)], 1)
    close([law.expect(lambda x: x**power), law.expect(arrival_rate)], model.throughput())
    close(found.pdf(LEVELS[1:]) * model.throughput(), arrival_rate(LEVELS[1:]) * law.pdf(LEVELS[1:]))


@settings(max_examples=8)
@given(**RATES, work=st.sampled_from([1e-9, 1e3, 1e9]), time=st.sampled_from([1e-9, 1e9]))
def test_units_do_not_matter(height, power, family, work, time):
    plain = queue(lambda x: height / (1 + x), lambda x: x**power, family(1))
    scaled = queue(
        lambda x: height / (1 + x / work) / time, lambda x: (x / work) ** power * work / time, family(work)
    )
    close(scaled.workload().cdf(LEVELS * work), plain.workload().cdf(LEVELS))
    close(scaled.throughput() * time, plain.throughput())
    close(scaled.exit_probability(work, 0, 3 * work), plain.exit_probability(1, 0, 3))


@settings(max_examples=8)
@given(**RATES)
def test_queues_with_one_ratio_of_rates(height, power, family):
    def clock(x):
        return 1 + 3 * x / (1 + x * x)

    first = queue(lambda x: height / (1 + x), lambda x: x**power, family(1))
    second = queue(lambda x: clock(x) * height / (1 + x), lambda x: clock(x) * x**power, family(1))
    x = LEVELS[1:]
    close(
        first.workload().pdf(x) / second.workload().pdf(x),
        first.throughput() / second.throughput() * clock(x),
    )
    close(first.workload_at_arrivals().cdf(LEVELS), second.workload_at_arrivals().cdf(LEVELS))
