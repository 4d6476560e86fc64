"""What holds for every model alike."""

import dataclasses
import math
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import qlib

GAPS = stats.gamma(2, scale=0.5)
JOBS = stats.expon(scale=0.5)
# Each model with a law that it has, and a change that makes it unstable.
MODELS = [
    (
        qlib.HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3),
        "queue_length",
        {"arrival_rate": 2},
    ),
    (
        qlib.FirstServiceQueue(interarrival=GAPS, service_rate=2, first_rate=1),
        "waiting_time",
        {"service_rate": 1},
    ),
    (qlib.SetupQueue(interarrival=GAPS, service_rate=2, setup_rate=1), "waiting_time", {"service_rate": 1}),
    (
        qlib.ThresholdQueue(interarrival=GAPS, service_rate=2, short_queue_rate=3, threshold=3),
        "queue_length",
        {"service_rate": 1},
    ),
    (qlib.WorkloadQueue(arrival_rate=1, speed=1, job_size=JOBS), "workload", {"arrival_rate": 2}),
    (
        qlib.ModulatedQueue(generator=[[-1, 1], [1, -1]], arrival_rates=[0.5, 1.5], job_sizes=[JOBS, JOBS]),
        "workload",
        {"arrival_rates": [1, 3]},
    ),
    (qlib.GeneralWorkloadQueue(interarrival=GAPS, speed=1, job_size=JOBS), "workload", {"speed": 0.5}),
]
every_model = pytest.mark.parametrize(
    ("model", "law", "overload"), MODELS, ids=[type(model).__name__ for model, *_ in MODELS]
)


@every_model
def test_every_argument_refuses_nonsense_by_name(model, law, overload):
    for field in dataclasses.fields(model):
        for nonsense in (math.nan, -1, "many", [math.nan], 1j):
            with pytest.raises((TypeError, ValueError), match=field.name):
                dataclasses.replace(model, **{field.name: nonsense})


@every_model
def test_a_load_of_exactly_one_is_unstable(model, law, overload):
    with pytest.raises(qlib.UnstableQueueError):
        dataclasses.replace(model, **overload).simulate(1_000)
    if hasattr(model, law):
        with pytest.raises(qlib.UnstableQueueError):
            getattr(dataclasses.replace(model, **overload), law)().mean()


@every_model
def test_a_model_is_frozen_readable_and_picklable(model, law, overload):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, next(iter(overload)), 1)
    assert not re.search("0x[0-9a-f]{6}", repr(model))
    means = [getattr(model.simulate(20_000, rng=1), law)().mean()]
    if hasattr(model, law):
        getattr(model, law)().ppf(
            0.9
        )  # a kept solution must not stop the model from going to another process
    means.append(getattr(pickle.loads(pickle.dumps(model)).simulate(20_000, rng=1), law)().mean())
    assert means[0] == means[1]


@every_model
def test_a_run_too_short_to_trust_says_so(model, law, overload):
    with pytest.warns(qlib.AccuracyWarning, match="too short"):
        getattr(model.simulate(10, rng=0), law)().mean_interval()


@every_model
def test_a_seed_repeats_a_path_whatever_the_global_state(model, law, overload):
    first, second = (model.sample_path(20, rng=rng) for rng in (3, np.random.default_rng(3)))
    np.testing.assert_array_equal(first.values, second.values)
    assert first.times[-1] == 20


OVERSIZED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from dataclasses import replace
import numpy as np, pytest, qlib
from tests.models.test_promises import JOBS, MODELS

for model, *_ in MODELS:
    pytest.raises(ValueError, model.simulate, 1e15).match("customers")
    pytest.raises(ValueError, model.sample_path, 1e15).match("duration")
pytest.raises(ValueError, replace, MODELS[0][0], upper=10**12).match("upper")
pytest.raises(ValueError, replace, MODELS[3][0], threshold=10**12).match("threshold")
pytest.raises(ValueError, replace, MODELS[4][0], breakpoints=range(1, 10**6)).match("breakpoints")
pytest.raises(ValueError, qlib.Erlang, phases=10**12, mean=1).match("phases")
ring = np.roll(np.eye(1000), 1, axis=1) - np.eye(1000)
big = dict(generator=ring, arrival_rates=np.ones(1000), job_sizes=[JOBS] * 1000)
pytest.raises(ValueError, qlib.ModulatedQueue, **big).match("generator")
pytest.raises(ValueError, qlib.fit_modulated, np.arange(99), np.ones(99), states=10**6).match("states")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_sizes_past_the_limits_are_refused_under_a_memory_cap(pytestconfig, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    done = subprocess.run(
        [sys.executable, "-c", OVERSIZED],
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
