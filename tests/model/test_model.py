import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, normal_model


def constant(key, params):
    return jnp.array([1, 5, 0]) + 0 * params["theta"]


def distance_of(model):
    return float(model.evaluate(jax.random.key(0), jnp.zeros(1)).point.distance)


@pytest.mark.parametrize(
    "observed",
    [
        [3, 4, 2],
        np.array([3, 4, 2], np.uint8),
        np.array([3.0, 4.0, 2.0]),
        jnp.array([3, 4, 2]),
        pd.Series([3, 4, 2], index=[7, 1, 3]),
        pd.Series([3, 4, 2], dtype="Int64"),
    ],
)
def test_observed_data_in_any_form(observed):
    def unsigned(key, params):
        return constant(key, params).astype(jnp.uint8)

    for simulator in (constant, unsigned):
        assert distance_of(gl.Model(NORMAL_PRIOR, simulator, observed)) == pytest.approx(3)


def test_booleans_and_scalars():
    flags = gl.Model(NORMAL_PRIOR, lambda k, p: constant(k, p) > 0, [False, True, True])
    assert distance_of(flags) == pytest.approx(2**0.5)
    assert distance_of(gl.Model(NORMAL_PRIOR, lambda k, p: p["theta"], 2)) == 2


def test_a_data_frame_is_matched_by_name():
    def simulator(key, params):
        return {"b": constant(key, params), "a": 10 * constant(key, params)}

    frame = pd.DataFrame({"a": [10, 50, 0], "b": [1, 5, 2]})
    assert distance_of(gl.Model(NORMAL_PRIOR, simulator, frame)) == 2


def test_summary_and_scale():
    def summary(x):
        return {"top": x.max(), "total": x.sum()}

    scale = {"top": 0.25, "total": 1.0}
    model = gl.Model(NORMAL_PRIOR, constant, [3, 4, 2], summary=summary, scale=scale)
    assert distance_of(model) == pytest.approx(5)


def test_distances_against_scipy():
    x, y = np.array([1.0, 5, 0]), np.array([3.0, 4.5, -1])
    wanted = {
        "euclidean": np.linalg.norm(x - y),
        "rms": np.sqrt(np.mean((x - y) ** 2)),
        "mean_absolute": np.mean(abs(x - y)),
        "max": 2,
        "wasserstein": stats.wasserstein_distance(x, y),
        "energy": stats.energy_distance(x, y),
        (lambda simulated, observed: simulated[1] - observed[1]): 0.5,
    }
    for distance, value in wanted.items():
        model = gl.Model(NORMAL_PRIOR, constant, y, distance=distance)
        assert distance_of(model) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_weightings(array):
    wanted = {
        "gaussian": [1, np.exp(-1 / 8), np.exp(-1 / 2), np.exp(-2), 0],
        "uniform": [1, 1, 1, 0, 0],
        "epanechnikov": [1, 0.75, 0, 0, 0],
        "laplace": [1, np.exp(-0.5), np.exp(-1), np.exp(-2), 0],
    }
    distances = array([0, 0.25, 0.5, 1, np.inf])
    for weighting, values in wanted.items():
        model = normal_model(weighting=weighting)
        for epsilon, weights in [(0.5, values), (0, [1, 0, 0, 0, 0]), (np.inf, [1, 1, 1, 1, 0])]:
            found = np.exp(model.with_epsilon(epsilon).log_kernel(distances))
            np.testing.assert_allclose(found, weights, rtol=1e-6)


def numpy_simulator(key, params):
    return np.random.default_rng(0).normal(params["theta"], size=3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": [1, np.nan, 2]}, r"observed\[1\] is nan"),
        ({"summary": jnp.log, "observed": [1, 1, 0]}, r"summary\(observed\)\[2\] is -inf"),
        ({"observed": np.ones((3, 1))}, r"\(3,\).*\(3, 1\)"),
        ({"observed": {"y": np.ones(3)}}, r"\(3,\).*'y'"),
        ({"observed": ["a", "b", "c"]}, "observed must be an array"),
        ({"epsilon": -1}, "epsilon .*-1"),
        ({"epsilon": np.nan}, "epsilon .*nan"),
        ({"distance": "euclidian"}, "Did you mean 'euclidean'"),
        ({"weighting": "normal"}, "weighting must be one of"),
        ({"scale": [1, 0, 1]}, "scale must be positive"),
        ({"scale": [1, 1]}, "scale has shape"),
        (
            {"prior": {"theta": stats.wishart(3, 1.0)}},
            r"prior\['theta'\] is SciPy's wishart.*NumPyro",
        ),
        ({"prior": dist.Normal()}, "prior must be a dict"),
        ({"simulator": numpy_simulator}, "host_simulator"),
        ({"simulator": lambda rng, p: rng.normal(size=3)}, "host_simulator"),
        ({"simulator": lambda key, p: np.random.normal(size=3)}, "host_simulator"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"prior": NORMAL_PRIOR, "simulator": constant, "observed": [1, 2, 3], **changes}
    with pytest.raises((TypeError, ValueError), match=message):
        gl.Model(**arguments)
