import jax
import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, Compilations, normal_model

MODEL = normal_model(epsilon=0.1)


@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
@pytest.mark.long
def test_the_default_sampler_passes_without_compiling_for_each_data_set():
    counts = []

    def sampler(key, model):
        counts.append(compilations.count)
        return gl.sample(key, model, max_simulations=10_000, progress=False)

    with Compilations() as compilations:
        calibration = gl.calibrate(0, MODEL, num_datasets=60, sampler=sampler, progress=False)
    assert calibration.passed and counts[1] == counts[-1]
    assert 540_000 < calibration.num_simulations < 601_000
    bars = gl.plots.ranks(calibration).axes[0].containers[0]
    assert sum(bar.get_height() for bar in bars) == 60


@pytest.mark.parametrize(
    ("slope", "shift", "sd", "right"),
    [(0.5, 0, 0.5**0.5, True), (0.5, 0.4, 0.7, False), (0.5, 0, 0.4, False), (0, 0, 1, False)],
    ids=["exact", "shifted", "too narrow", "the prior"],
)
def test_wrong_samplers_fail(slope, shift, sd, right):
    def sampler(key, model):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return {"theta": rng.normal(slope * model.observed + shift, sd, 100)}

    assert gl.calibrate(0, MODEL, sampler=sampler, progress=False).passed == right


def series(key, params):
    shocks = jax.random.normal(key, (40,))
    return shocks[1:] + params["theta"] * shocks[:-1]


@pytest.mark.parametrize(
    "model",
    [
        gl.problems.mixture(),
        gl.problems.moon(),
        gl.Model(
            NORMAL_PRIOR, lambda key, p: p["theta"] * jax.random.normal(key, (20,)), np.ones(20)
        ),
        gl.Model(NORMAL_PRIOR, series, np.ones(39)),
    ],
    ids=["mixture", "moon", "a signed scale", "a moving average"],
)
def test_a_sampler_that_returns_the_prior_fails_whatever_the_symmetry(model):
    def sampler(key, model):
        return {"theta": draw(jax.random.split(key, 39))}

    draw = jax.jit(
        jax.vmap(lambda key: model.space.decode(model.space.sample(key)).position["theta"])
    )
    assert not any(
        gl.calibrate(key, model, sampler=sampler, progress=False).passed for key in range(3)
    )
