"""A simulator may import what it needs when it is first called."""

import subprocess
import sys

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, add_noise

SOLVER = """
import numpyro.distributions as dist, glabcjax as gl

def simulator(key, params):
    import diffrax

    decay = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    options = {"stepsize_controller": diffrax.PIDController(1e-5, 1e-5), "max_steps": 50}
    return diffrax.diffeqsolve(decay, diffrax.Tsit5(), 0, 1, 0.1, 1.0, params["a"], **options).ys[0]

model = gl.Model({"a": dist.Exponential(1.0)}, simulator, 0.5)
print(model.simulate(0, {"a": 1.0}), model.simulate(0, {"a": 1e5}))
"""


@pytest.mark.long
def test_diffrax_may_be_imported_inside_a_simulator():
    done = subprocess.run([sys.executable, "-c", SOLVER], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    solved, out_of_steps = map(float, done.stdout.split())
    assert solved == pytest.approx(np.exp(-1), rel=1e-3)
    assert np.isnan(out_of_steps)


@pytest.fixture
def noisy_module(tmp_path, monkeypatch):
    (tmp_path / "noisy.py").write_text("import random, numpy\nrandom.random()\nnumpy.random.rand()")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    del sys.modules["noisy"]


def test_an_import_may_draw_random_numbers(noisy_module):
    def simulator(key, params):
        import noisy  # noqa: F401

        return params["theta"] + 1

    assert gl.Model(NORMAL_PRIOR, simulator, 0.0).simulate(0, {"theta": 1.0}) == 2


@pytest.mark.parametrize("reseeds", [False, True])
def test_an_import_excuses_no_other_draw(noisy_module, reseeds):
    def simulator(key, params):
        import noisy  # noqa: F401

        if reseeds:
            np.random.seed(7)
        return add_noise(key, params) + np.random.normal()

    with pytest.raises(TypeError, match="outside JAX"):
        gl.Model(NORMAL_PRIOR, simulator, 0.0)
