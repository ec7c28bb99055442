"""Precision and devices, as the user has set them or left them, in every thread and worker."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.results.likelihood import answers
from glabcjax.runtime import devices
from glabcjax.simulators.callbacks import CallbackRelay

DESIGN = np.linspace(0, 1, 12, dtype=np.float32).reshape(6, 2)
PRIOR = {"beta": dist.Normal(0, 1).expand([2])}


def regression(key, params):
    return DESIGN @ params["beta"] + jax.random.normal(key, (6,))


def in_numpyro():
    beta = numpyro.sample("beta", PRIOR["beta"])
    numpyro.sample("y", dist.Normal(DESIGN @ beta), obs=np.zeros(6))


def precisions(model):
    text = jax.jit(model.evaluate).lower(jax.random.key(0), jnp.zeros(2)).as_text()
    return set(re.findall(r"dot_general.*precision = \[(\w+)", text))


@pytest.mark.parametrize(
    "build",
    [
        lambda: gl.Model(PRIOR, regression, np.zeros(6)),
        lambda: gl.Model(PRIOR, jax.jit(regression), np.zeros(6), summary=lambda y: y @ DESIGN),
        lambda: gl.from_numpyro(in_numpyro),
    ],
    ids=["simulator", "jit and summary", "numpyro"],
)
def test_the_users_products_have_full_precision_unless_they_chose_another(build):
    assert precisions(build()) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        model = build()
    assert precisions(model) == {"HIGH"}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize(
    "elsewhere",
    [lambda fn: devices.in_thread(fn)(), lambda fn: CallbackRelay().serve(fn)],
    ids=["learner", "host simulator"],
)
def test_other_threads_have_the_callers_settings(elsewhere):
    def settings():
        return jax.config.jax_default_matmul_precision, jax.config.jax_default_device

    cpu = jax.devices("cpu")[0]
    assert elsewhere(settings) == ("highest", None)
    with jax.default_matmul_precision("bfloat16"), jax.default_device(cpu):
        assert elsewhere(settings) == ("bfloat16", cpu)


ON_THE_SECOND_DEVICE = """
import jax, numpyro.distributions as dist
jax.config.update("jax_num_cpu_devices", 2)
import glabcjax as gl
from glabcjax.chains.runner import SimulationRunner
model = gl.Model({"a": dist.Normal()}, lambda k, p: p["a"] + jax.random.normal(k), 0.0)
first, second = jax.devices("cpu")
with jax.default_device(second):
    print(SimulationRunner(model, 100, progress=False).devices == (second,))
"""


def test_a_run_keeps_to_the_default_device():
    done = subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], capture_output=True)
    assert done.stdout.strip() == b"True", done.stderr


def platform_setting(rng, params):
    return float(os.environ.get("JAX_PLATFORMS") == "cpu")


def test_workers_leave_the_accelerator_alone(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    model = gl.Model(PRIOR, gl.host_simulator(platform_setting, executor=2), 0.0)
    assert model.simulate(0, {"beta": np.zeros(2)}) == 1


def test_a_host_simulator_says_that_it_needs_the_cpu_backend(monkeypatch):
    def without_a_cpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", without_a_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        gl.Model(PRIOR, gl.host_simulator(platform_setting), 0.0)


def test_blocks_are_sized_for_an_accelerator(monkeypatch):
    for module in (answers, devices):
        monkeypatch.setattr(module, "is_on_cpu", lambda: False)
    assert [answers._batch_size(count) for count in (1, 2, 3, 100, 1000)] == [1, 2, 4, 128, 256]
    assert devices.values_at_once() > 100 * devices.IN_A_CACHE
