"""A program that follows a release's manual keeps working. `released.json` is what that showed."""

import functools
import inspect
import itertools
import json
from pathlib import Path

import jax
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, listen, mixed, normal_model, run

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def find(path):
    return functools.reduce(getattr, path.split("."), gl)


def describe(fn):
    """Each parameter as "name" or "name=default", with "*" before those that are keyword-only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(fn).parameters.values()
    ]


def test_every_call_that_worked_still_binds_alike():
    for path, before in RELEASED["signatures"].items():
        now = describe(find(path))
        positional = list(itertools.takewhile(lambda p: not p.startswith("*"), before))
        assert now[: len(positional)] == positional and set(before) <= set(now), path
        assert all("=" in new for new in set(now) - set(before)), path


def test_every_name_is_still_there():
    assert set(RELEASED["exported"]) <= set(gl.__all__)
    assert all(find(name) is not None for name in gl.__all__)
    assert issubclass(gl.SamplingWarning, UserWarning)


@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
def test_what_is_returned_keeps_its_attributes():
    model = normal_model()
    result, kernel = run(model, max_simulations=20_000), mixed(model)
    state, info = kernel.step(jax.random.key(0), kernel.init({"theta": 0.0}, 0))
    exact = lambda key, model: {"theta": jax.random.normal(key, (50,))}  # noqa: E731
    posterior = listen(gl.infer, 0, model, max_simulations=1000)[0]
    returned = {
        "posterior": posterior,
        "kernel": kernel,
        "model": model,
        "result": result,
        "recycled": result.recycled,
        "tuning": result.tuning,
        "state": state,
        "info": info,
        "search": gl.tune(0, model, num_rounds=1, num_trials=2, num_steps=20),
        "calibration": gl.calibrate(0, model, num_datasets=10, sampler=exact, progress=False),
    }
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names if not hasattr(returned[kind], name)] == []
    assert set(result.stats) == {"distance", "is_global", "num_simulations", "moved"}
    assert set(RELEASED["checks"]) <= set(posterior.checks.index)
    assert list(posterior.checks.columns) == ["figure", "limit", "verdict"]


def test_every_named_option_is_still_taken():
    model = normal_model()
    for distance in ("euclidean", "rms", "mean_absolute", "max", "wasserstein", "energy"):
        prior = {"theta": NORMAL_PRIOR["theta"].expand([2])}
        gl.Model(prior, lambda key, params: params["theta"], [0, 1], distance=distance)
    for weighting in ("gaussian", "uniform", "epanechnikov", "laplace"):
        assert normal_model(weighting=weighting).weighting == weighting
    for name in ("random", "crn_max", "crn_mean", "gaussian", "gaussian_crn", "autodiff"):
        assert gl.mala(model, 0.1, gradient=name).gradient == name
    for family in ("mixture", "kde", "flow", "gaussian"):
        assert gl.Adaptation(family).family == family
