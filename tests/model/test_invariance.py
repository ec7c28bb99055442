"""The posterior does not depend on units, origins, the order of labels, names or the process."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import glabcjax as gl
from tests.helpers import ENTRY_POINTS, add_noise, assert_posterior, draws_by, normal_posterior

FEW = settings(max_examples=2, derandomize=True, deadline=None, database=None)
MEAN, VARIANCE = normal_posterior()
PRIOR = {"theta": dist.Normal(0.0, 1.0).expand([2])}
each_entry_point = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name == "infer")) for name in ENTRY_POINTS],
)


def assert_usual(name, model):
    theta = draws_by(name, model)["theta"]
    assert_posterior(name, theta[..., 0], MEAN, VARIANCE**0.5)
    assert_posterior(name, theta[..., 1], -2 * MEAN, VARIANCE**0.5)


@pytest.mark.long
@each_entry_point
@FEW
@given(power=st.integers(-30, 30))
@example(power=-21)
@example(power=25)
def test_units(name, power):
    unit = np.full(2, 10.0**power)
    model = gl.Model(
        PRIOR, lambda k, p: unit * add_noise(k, p), unit * [1, -2], epsilon=0.5 * unit[0]
    )
    assert_usual(name, model)


@each_entry_point
@FEW
@given(origin=st.floats(-1e10, 1e10))
@example(origin=3e9)
@pytest.mark.long
def test_origins_from_a_host_simulator(name, origin):
    simulator = gl.host_simulator(lambda rng, p: origin + rng.normal(p["theta"]), batched=True)
    assert_usual(name, gl.Model(PRIOR, simulator, [origin + 1, origin - 2], epsilon=0.5))


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize(("origin", "epsilon"), [(3e9, 0.5), (2_460_000.5, None)])
def test_origins_that_32_bits_cannot_hold_are_refused(name, origin, epsilon):
    model = gl.Model(
        PRIOR, lambda k, p: origin + add_noise(k, p), [origin + 1] * 2, epsilon=epsilon
    )
    with pytest.raises(ValueError, match="jax_enable_x64"):
        draws_by(name, model)


@pytest.mark.parametrize(
    "distance", ["euclidean", "rms", "mean_absolute", "max", "wasserstein", "energy"]
)
@pytest.mark.parametrize("size", [3, 200])
def test_every_distance_scales_with_the_data_and_ignores_their_origin(distance, size):
    def measured(unit, origin):
        x, y = unit * np.random.default_rng(0).normal(size=(2, size)) + origin
        model = gl.Model(PRIOR, gl.host_simulator(lambda rng, p: x), y, distance=distance)
        found = float(model.evaluate(jax.random.key(0), np.zeros(2, np.float32)).point.distance)
        return (found**2 if distance == "energy" else found) / unit

    assert [measured(1e-25, 0), measured(1e25, 0), measured(1, 3e9)] == pytest.approx(
        [measured(1, 0)] * 3, rel=1e-3
    )


@each_entry_point
@FEW
@given(order=st.permutations(["up", "down"]))
@example(order=["down", "up"])
@pytest.mark.long
def test_the_order_of_labels(name, order):
    def simulator(rng, params):
        return pd.DataFrame(rng.normal(params["theta"]), columns=["up", "down"])[order]

    observed = pd.Series({"up": 1.0, "down": -2.0})
    assert_usual(
        name, gl.Model(PRIOR, gl.host_simulator(simulator, batched=True), observed, epsilon=0.5)
    )


@each_entry_point
@FEW
@given(label=st.text(min_size=1, max_size=5))
@example(label="draw")
@example(label="a/mu")
@pytest.mark.long
def test_the_names_of_parameters(name, label):
    def named(label):
        prior = {label: PRIOR["theta"]}
        return gl.Model(prior, lambda k, p: add_noise(k, {"theta": p[label]}), [1, -2], epsilon=0.5)

    if name not in USUAL:
        USUAL[name] = draws_by(name, named("theta"))["theta"]
    assert np.array_equal(draws_by(name, named(label))[label], USUAL[name])


USUAL = {}
ELSEWHERE = """
import pickle, sys, jax, numpy as np
from tests.helpers import draws_by
model = pickle.loads(open(sys.argv[1], "rb").read())
np.save(sys.argv[2], draws_by(sys.argv[3], model)["theta"])
print(jax.jit(lambda m, k: m.evaluate(k, m.space.sample(k))).lower(model,
jax.random.key(0)).as_text())
"""


@pytest.mark.long
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_pickle_means_and_compiles_the_same_in_another_process(name, tmp_path):
    prior = {"theta": dist.StudentT(5.0, 0.3, 2.0), "other": dist.Gamma(2.0, 7.0)}
    model, programs = gl.Model(prior, add_noise, 1.0, epsilon=0.5), set()
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    here = draws_by(name, model)["theta"]
    for seed in "123" if name == "sample" else "1":
        command = [
            sys.executable,
            "-c",
            ELSEWHERE,
            tmp_path / "model",
            tmp_path / "draws.npy",
            name,
        ]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True, check=True
        )
        programs.add(done.stdout)
        assert_posterior(
            name, np.load(tmp_path / "draws.npy"), here.mean(), here.std()
        ) if name == "infer" else np.testing.assert_array_equal(
            np.load(tmp_path / "draws.npy"), here
        )
    assert len(programs) == 1
