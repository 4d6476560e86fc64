import dataclasses
import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qlib
from qlib import Deterministic, Empirical, Erlang, Exponential, Hyperexponential, ModulatedQueue
from qlib.models import modulated_idle
from qlib.numerics.generators import with_diagonal
from tests.models.modulated_references import Fluid, TwoStates

Q = np.array([[-0.3, 0.3], [0.6, -0.6]])
JOBS = [Exponential(mean=0.5), Erlang(phases=2, mean=0.9)]
UNIT = Exponential(mean=1.0)


def queue(generator=Q, rates=(0.4, 1.5), jobs=JOBS):
    return ModulatedQueue(generator=generator, arrival_rates=rates, job_sizes=jobs)


def ring(speeds):
    return with_diagonal(np.roll(np.diag(speeds), 1, axis=1))


def laws_and_weights(model):
    size = len(model.job_sizes)
    yield model.workload(), [1] * size
    yield model.waiting_time(), model.arrival_rates.tolist()
    yield model.workload(size - 1), [0] * (size - 1) + [1]


def test_known_values():
    model = queue(jobs=[stats.expon(scale=0.5), stats.gamma(2, scale=0.45)])
    assert model.load() == pytest.approx(7 / 12)
    assert_allclose(model.environment(), [2 / 3, 1 / 3])
    assert_allclose(model.idle_probabilities(), [0.3379656167914, 0.0787010498753], rtol=1e-11)
    assert model.heavy_traffic_mean() == pytest.approx(1.594637188209, rel=1e-11)
    assert_allclose(model.with_load(0.9999).mean_workload_bounds(), [15943.09, 15945.28], atol=0.01)


ERLANG_CASES = {
    "ordinary": queue(),
    "load 0.9999": queue().with_load(0.9999),
    "load 1e-6": queue().with_load(1e-6),
    "slow": queue(Q / 1000),
    "slow at load 0.9999": queue(Q / 1000).with_load(0.9999),
    "slow and never overloaded": queue(Q / 1000).with_load(0.3),
    "slow with a critical state": queue(Q / 1e6, (0.2, 1.0), [UNIT, UNIT]),
    "slow with two places to recover": queue(ring([1e-8, 2e-8, 9e-8]), (0.1, 0.5, 3.0), [UNIT] * 3),
    "fast": queue(Q * 1000),
    "fast at load 0.9999": queue(Q * 1000).with_load(0.9999),
    "on and off": queue(rates=(0, 2.5)),
    "slow, on and off at load 0.9999": queue(Q / 1e6, (0, 1)).with_load(0.9999),
    "complex roots": queue(ring([1, 1, 1]), (0.1, 0.2, 1.8), [UNIT, *JOBS]),
    "defective roots": queue(ring([1, 1, 4]), (0.7, 0.7, 0.7), [UNIT] * 3),
    "repeated roots": queue(with_diagonal(np.ones((4, 4))), (0.2, 0.2, 0.2, 2), [UNIT] * 4),
    "nearly two chains": queue(
        [[-1e3, 1e3, 0], [1e3, -1e3 - 1e-3, 1e-3], [0, 1e-3, -1e-3]], (0, 2, 0.3), [UNIT] * 3
    ),
    "a very rare state": queue([[-1e-14, 1e-14], [1, -1]], (0.4, 0.9), [UNIT] * 2),
    "a very rare overload": queue(
        with_diagonal(np.eye(4, k=1) * 1e-7 + np.eye(4, k=-1)), (0.4, 10, 20, 30), [UNIT] * 4
    ),
    "variable jobs": queue(jobs=[Hyperexponential([0.999, 0.001], [4, 0.004]), JOBS[1]]),
    "one state": queue([[0]], [0.8], [UNIT]),
}


@pytest.mark.parametrize("case", ERLANG_CASES)
def test_laws_match_a_fluid_queue_solved_in_60_digits(case):
    model = ERLANG_CASES[case]
    exact = Fluid(model)
    assert_allclose(model.idle_probabilities(), exact.idle, rtol=1e-10)
    for law, weights in laws_and_weights(model):
        mean, second = exact.moment(weights, 1), exact.moment(weights, 2)
        assert_allclose([law.mean(), law.var()], [mean, second - mean**2], rtol=1e-9)
        x = np.append([0, 1e-9, 0.5, 3], second / mean * np.array([0.3, 4, 50]))
        assert_allclose(law.cdf(x), cdf := exact.cdf(weights, x), rtol=1e-9, atol=2e-16)
        assert_allclose(law.cdf(x), cdf, rtol=1e-8)
        assert_allclose(law.sf(x), exact.sf(weights, x), rtol=1e-8)
        assert_allclose(law.pdf(x), exact.pdf(weights, x), rtol=1e-8)


@pytest.mark.parametrize("case", ERLANG_CASES)
def test_the_method_for_any_law_matches_the_closed_forms(case, monkeypatch):
    model = ERLANG_CASES[case]
    expected = [*model.idle_probabilities(), model.waiting_time().mean()]
    step = 0.1 / (1 + np.abs(model.generator).max() + model.arrival_rates.max())
    monkeypatch.setattr(
        modulated_idle, "_by_resolvents", lambda laws: modulated_idle._by_interpolation(laws, step, 24)
    )
    again = dataclasses.replace(model)
    assert_allclose([*again.idle_probabilities(), again.waiting_time().mean()], expected, rtol=1e-9)


@pytest.mark.parametrize("load", [0.1, 0.9, 0.9999])
def test_constant_jobs_follow_erlangs_formula_at_and_near_the_kinks(load):
    def erlang(x):
        terms = ((load * (k - x)) ** k / mp.factorial(k) * mp.exp(load * (x - k)) for k in range(int(x) + 1))
        return (1 - load) * mp.fsum(terms)

    x = np.add.outer([1, 2, 3, 4, 7], [-1e-2, -1e-4, -1e-9, 0, 1e-6, 1e-3, 0.5]).ravel()
    with mp.workdps(40):
        load = mp.mpf(load)
        cdf = [float(erlang(mp.mpf(point))) for point in x]
        pdf = [
            float(load * (erlang(mp.mpf(point)) - (point >= 1) * erlang(mp.mpf(point) - 1))) for point in x
        ]
    law = queue([[0]], [float(load)], [Deterministic(1)]).workload()
    assert_allclose(law.cdf(x), cdf, rtol=1e-9)
    assert_allclose(law.pdf(x), pdf, rtol=1e-8)


@pytest.mark.parametrize("speed", [1e-3, 1, 100])
def test_atoms_match_the_method_of_steps(speed):
    model = queue(Q * speed, (0.3, 1.2), [Deterministic(1), Empirical([0, 1, 1, 2])])
    transforms = [lambda s: mp.exp(-s), lambda s: (1 + mp.exp(-s)) ** 2 / 4]
    exact = TwoStates(model, transforms, [1, 1], digits=30 + int(1.5 * speed))
    for x in (1 - 1e-4, 1, 2):
        for law, weights in list(laws_and_weights(model))[:2]:
            cdf, pdf = exact.lattice(weights, x, [[0, 1], [0.25, 0.5, 0.25]])
            assert law.cdf(x) == pytest.approx(cdf, rel=1e-9)
            if speed <= 1:
                assert law.pdf(x) == pytest.approx(pdf, rel=1e-8)


def test_a_tiny_cdf_keeps_its_digits_beside_constant_jobs():
    model = queue(Q / 1e4, (0.4, 1.5), [Deterministic(1)] * 2).with_load(0.9999)
    exact = TwoStates(model, [lambda s: mp.exp(-s)] * 2, [1, 1])
    for x in (0.6, 1, 2.5):
        cdf, _ = exact.lattice([0, 1], x, [[0, 1], [0, 1]])
        assert model.workload(1).cdf(x) == pytest.approx(cdf, rel=1e-9, abs=0)


@pytest.mark.parametrize("index", [1.1, 2.5, 3.5])
def test_heavy_tails(index):
    job = stats.lomax(index, scale=index - 1)
    model = queue(rates=(0.4, 1.2), jobs=[job, UNIT])
    with mp.workdps(30):
        a = mp.mpf(index)
        transforms = [
            lambda s: a * mp.exp(s * (a - 1)) * mp.expint(a + 1, s * (a - 1)),
            lambda s: 1 / (1 + s),
        ]
    exact = TwoStates(model, transforms, [1, 1])
    law = model.waiting_time()
    assert_allclose(model.idle_probabilities(), [float(p) for p in exact.idle], rtol=1e-9)
    assert_allclose(law.cdf([2, 1000]), [exact.cdf([0.4, 1.2], x) for x in (2, 1000)], rtol=1e-9)
    assert math.isinf(law.mean()) == math.isinf(model.heavy_traffic_mean()) == (index <= 2)
    assert math.isinf(law.var()) == (index <= 3)


def test_tiny_probabilities_among_the_kinks():
    model = queue(rates=(1e-4, 3e-4), jobs=[Deterministic(1)] * 2)
    exact = TwoStates(model, [lambda s: mp.exp(-s)] * 2, [1, 1], digits=50)
    for x in 2.5, 3.9:
        assert model.workload().pdf(x) == pytest.approx(exact.lattice([1, 1], x, [[0, 1]] * 2)[1], 1e-8, 0)


@pytest.mark.parametrize(("shape", "x"), [(0.5, 3e3), (1, 80)])
def test_tiny_probabilities_far_past_the_bulk_of_a_job_law(shape, x):
    def transform(s):
        z = 1 / (2 * mp.sqrt(s))
        return 1 / (1 + s) if shape == 1 else mp.sqrt(mp.pi) * z * mp.exp(z * z) * mp.erfc(z)

    model = queue(rates=(0.02, 0.1), jobs=[stats.weibull_min(shape), UNIT])
    exact = TwoStates(model, [transform, lambda s: 1 / (1 + s)], [1 / shape, 1], digits=100).sf([0, 1], x)
    assert exact < 1e-20
    assert model.workload(1).sf(x) == pytest.approx(exact, 1e-8, 0)


@pytest.mark.parametrize(
    ("job", "index"), [(stats.lomax(1.5, scale=0.5), 1.5), (stats.fisk(4, scale=0.5), 4)]
)
def test_far_out_in_a_power_tail_one_big_job_is_to_blame(job, index):
    model, x = queue(rates=(0.4, 1.2), jobs=[job, UNIT]), np.array([1e22, 1e60])
    density = 2 / 3 * 0.4 * (0.5 / x) ** index / (1 - model.load())
    assert_allclose(model.waiting_time().pdf(x), density, rtol=1e-8)
    assert_allclose(model.waiting_time().sf(x), density * x / (index - 1), rtol=1e-8)


def test_quantiles_just_above_the_atom():
    law = queue([[0]], [0.5], [UNIT]).workload()
    assert law.ppf(0.5 + 2**-21) == pytest.approx(-2 * math.log1p(-(2**-20)), 1e-8, 0)
    with pytest.warns(qlib.AccuracyWarning, match="the quantile .* may be off"):
        law.ppf(0.5 + 2**-47)


def test_a_second_moment_that_only_just_diverges():
    model = queue(jobs=[stats.lomax(2, scale=0.5), JOBS[1]])
    assert model.waiting_time().mean() == model.workload(1).var() == math.inf


def test_a_density_with_a_pole():
    model = queue(jobs=[stats.gamma(0.3), stats.gamma(2.5, scale=0.4)])
    exact = TwoStates(model, [lambda s: (1 + s) ** -0.3, lambda s: (1 + 0.4 * s) ** -2.5], [0.3, 1])
    x = [1e-4, 1, 20]
    assert_allclose(model.workload().cdf(x), [exact.cdf([1, 1], point) for point in x], rtol=1e-9)


def test_many_samples_in_states_of_very_different_rates():
    rng = np.random.default_rng(0)
    jobs = [Empirical(rng.lognormal(size=size)) for size in (300, 3000, 1000)]
    generator = [[-1e-3, 1e-3, 0], [1e-2, -2e-2, 1e-2], [0, 1, -1]]
    model = queue(generator, (1e-3, 0.1, 10), jobs).with_load(0.5)
    # The workload falls through a level as often as a job lifts it past that level.
    level, upward = 1.3, 0
    for state, job in enumerate(jobs):
        below = model.workload(state).cdf(level) - model.workload(state).cdf(level - job.samples).mean()
        upward += model.environment()[state] * model.arrival_rates[state] * below
    assert model.workload().pdf(level) == pytest.approx(upward, rel=1e-8)


@pytest.mark.parametrize("job", [stats.uniform(0.5, 1), stats.lognorm(1), Deterministic(1)])
def test_an_environment_that_changes_nothing_leaves_pollaczek_khinchine(job):
    model = queue(ring([3.0] * 40), [1] * 40, [job] * 40).with_load(0.7)
    mean = model.arrival_rates[0] * job.moment(2) / 2 / 0.3
    assert_allclose(model.idle_probabilities(), 0.3 / 40, rtol=1e-10)
    assert_allclose([model.workload(7).mean(), model.waiting_time().mean()], mean, rtol=1e-10)


def test_the_rarest_state_of_many_sources_matches_a_matrix_geometric_solution():
    on = np.arange(26.0)
    generator = with_diagonal(np.diag(0.01 * on[:0:-1], 1) + np.diag(0.99 * on[1:], -1))
    model = queue(generator, 0.4 * on, [UNIT] * on.size)
    # With one exponential job law the number present is matrix geometric, and this iteration only adds.
    arrivals, ratio = np.diag(model.arrival_rates), np.zeros(generator.shape)
    leaving = 1 + model.arrival_rates - np.diag(generator)
    for _ in range(3_000):
        ratio = (arrivals + ratio @ (generator - np.diag(np.diag(generator))) + ratio @ ratio) / leaving
    beyond, present = model.environment(), 0
    for _ in range(1_000):
        beyond = beyond @ ratio
        present += beyond
    assert model.environment()[-1] < 1e-49
    assert model.workload(25).mean() == pytest.approx(present[-1] / model.environment()[-1], 1e-9)
    assert model.workload(25).sf(0) == pytest.approx(
        (model.environment() @ ratio)[-1] / model.environment()[-1], 1e-9
    )


def test_a_bottleneck_between_quick_states():
    model = queue(with_diagonal([[0, 1e3, 0], [1e3, 0, 1e-9], [0, 1e-9, 0]]), (0, 1.2, 0.3), [UNIT] * 3)
    assert_allclose(model.idle_probabilities(), Fluid(model).idle, rtol=1e-9)
    heavy, x = model.with_load(0.99), [1e8, 1e10, 1e11]
    assert_allclose(heavy.workload().sf(x), Fluid(heavy).sf([1, 1, 1], x), rtol=1e-8)
    with pytest.warns(qlib.AccuracyWarning, match="mean may be off"):
        queue(model.generator / 1e3, model.arrival_rates, model.job_sizes).workload().mean()


def test_a_state_too_rare_for_a_float_is_refused():
    model = queue(with_diagonal(np.eye(3, k=1) * 1e-170 + np.eye(3, k=-1)), [0.5] * 3, [UNIT] * 3)
    assert model.workload().sf(2) == pytest.approx(0.5 / math.e, 1e-9)
    with pytest.raises(ValueError, match="state must hold at least"):
        model.workload(2)


def test_states_that_can_be_lumped_give_the_smaller_model():
    big = queue(
        np.kron(Q, np.eye(20)) + np.kron(np.eye(2), ring([50.0] * 20)),
        np.repeat([0.4, 1.5], 20),
        np.repeat(JOBS, 20),
    )
    assert_allclose(big.waiting_time().cdf([0.5, 2]), [0.441504317886, 0.6832049588502], rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_time_does_not_matter(unit):
    def answers(c):
        law = queue(
            Q / c, (0.5 / c, 1 / c), [Deterministic(0.75 * c), stats.uniform(0.5 * c, c)]
        ).waiting_time()
        return [law.mean() / c, law.std() / c, law.cdf(0.75 * c), law.pdf(1.5 * c) * c, law.ppf(0.99) / c]

    assert answers(1)[0] == pytest.approx(0.914630614269, rel=1e-11)
    assert_allclose(answers(unit), answers(1), rtol=1e-8)


def test_quantiles_expectations_and_extreme_points():
    law = queue().workload()
    assert law.sf(law.ppf(1 - 2**-40)) == pytest.approx(2**-40, rel=1e-8)
    assert law.expect(lambda x: x * x) == pytest.approx(law.var() + law.mean() ** 2, rel=1e-8)
    assert_allclose(law.cdf([-1, 0, 5e-324, 1e308, np.inf]), [0, 5 / 12, 5 / 12, 1, 1], rtol=1e-12)


@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(0.01, 0.999), st.floats(-5, 3))
def test_invariants(seed, size, load, speed):
    rng = np.random.default_rng(seed)
    jobs = [Deterministic(mean) if mean > 1 else Exponential(mean=mean) for mean in rng.lognormal(size=size)]
    generator = with_diagonal(rng.lognormal(size=(size, size)) * 10**speed)
    model = queue(generator, rng.lognormal(0, 2, size), jobs).with_load(load)
    low, high = model.mean_workload_bounds()
    assert low < model.workload().mean() < high
    assert (model.idle_probabilities() > 0).all()
    assert (model.idle_probabilities() < model.environment()).all()
    by_state = [model.workload(state).mean() for state in range(size)]
    assert model.environment() @ by_state == pytest.approx(model.workload().mean(), rel=1e-9)


def test_an_unstable_model_can_be_described_but_not_solved():
    model = queue(rates=(1.6, 6.0))
    assert model.load() == pytest.approx(7 / 3)
    assert model.heavy_traffic_mean() == pytest.approx(1.594637188209)
    critical, endless = queue(rates=(1, 1), jobs=[UNIT] * 2), queue(jobs=[stats.lomax(0.9), UNIT])
    for unstable in (model, critical, endless):
        for method in ("workload", "waiting_time", "idle_probabilities", "mean_workload_bounds"):
            with pytest.raises(qlib.UnstableQueueError, match="load must be below 1"):
                getattr(unstable, method)()
        with pytest.raises(qlib.UnstableQueueError):
            unstable.simulate(1000)


def test_the_law_of_a_state_without_arrivals_is_ignored():
    expected = queue(rates=(0, 2)).workload().mean()
    assert queue(rates=(0, 2), jobs=[stats.lomax(0.5), JOBS[1]]).workload().mean() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": [[-1, 1], [1, -2]]}, "generator must sum to 0, got -1 in row 1"),
        ({"generator": [[-1e-12, 1e-12], [1e-12, -2e-12]]}, "generator must sum to 0"),
        ({"generator": [[1, -1], [1, -1]]}, r"generator\[0, 1\] must be a nonnegative rate, got -1"),
        (
            {"generator": [[-1, 1], [0, 0]]},
            "generator must be irreducible, but state 1 never leads to state 0",
        ),
        ({"generator": [[-1, np.nan], [1, -1]]}, r"generator\[0, 1\] must be finite"),
        ({"generator": [-1, 1]}, "generator must be a square matrix"),
        ({"generator": ring([1.0] * 301)}, "1 to 300 rows"),
        ({"rates": [1]}, "arrival_rates must list one rate for each of the 2 states"),
        ({"rates": [1, -1]}, r"arrival_rates\[1\] must be nonnegative, got -1"),
        ({"rates": [0, 0]}, "arrival_rates must hold a positive rate"),
        ({"jobs": UNIT}, "job_sizes must be a list"),
        ({"jobs": [UNIT]}, "job_sizes must list one law for each"),
        ({"jobs": [UNIT, 2.0]}, r"job_sizes\[1\] must be a law"),
        ({"jobs": [stats.norm(), UNIT]}, r"job_sizes\[0\] must be a nonnegative law"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        queue(**change)


def test_the_model_is_frozen_and_readable():
    model = queue()
    assert eval(repr(model)).workload().mean() == model.workload().mean()
    assert model.workload() is model.workload()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.arrival_rates = [1, 1]
    with pytest.raises(ValueError, match="read-only"):
        model.generator[0, 0] = 1
    with pytest.raises(ValueError, match="state must be at most 1"):
        model.workload(2)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: queue().with_load(1 - 1e-10).workload(), "rounding error matters"),
        (lambda: queue(Q * 1e-10).with_load(0.2).workload().var(), "variance may be off"),
        (
            lambda: queue(Q * 1e5, (0.3, 1.2), [Deterministic(1)] * 2).waiting_time().cdf(1),
            "cdf at 1 may be off",
        ),
    ],
)
def test_lost_digits_come_with_a_warning(ask, message):
    with pytest.warns(qlib.AccuracyWarning, match=message):
        ask()
