"""Saving, printing and drawing results. The `format-*` folders must never be remade."""

import dataclasses
import datetime
import json
import os
import platform
import shutil
from pathlib import Path

import jax
import jaxlib
import numpy as np
import numpyro
import pytest
import xarray

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    assert_learnt,
    assert_posterior,
    infer,
    listen,
    normal_model,
    normal_posterior,
    run,
)

STORED = Path(__file__).parents[1] / "storage" / "format-2"
IMPORTED = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


@pytest.fixture(scope="module", params=["sample", "infer"])
def result(request):
    if request.param == "infer":
        return infer(normal_model(epsilon=None), 1000)
    return run(normal_model(), max_simulations=20_000, save_warmup=True)


def assert_same(loaded, result):
    assert type(loaded) is type(result) and loaded.model is None
    for name, value in vars(result).items():
        if name == "abc":
            assert_same(loaded.abc, value)
        elif name == "recycled":
            np.testing.assert_equal(loaded.recycled.to_arrays(), value.to_arrays())
        elif name in ("_basis", "_criticism"):
            np.testing.assert_equal(getattr(loaded, name).to_record(), value.to_record())
        elif name == "_stored_origin":
            np.testing.assert_equal(loaded._origin.to_record(), result._origin.to_record())
        elif name == "tuning":
            assert loaded.tuning == (value and dataclasses.replace(value, proposals=[]))
        elif name not in ("model", "kernel", "target", "fit"):
            np.testing.assert_equal(getattr(loaded, name), value)


def test_a_result_round_trips_exactly_and_again(result, tmp_path):
    result.save(tmp_path)
    gl.load(tmp_path).save(tmp_path)
    assert_same(gl.load(tmp_path), result)
    assert gl.load(tmp_path).summary().equals(result.summary())
    assert len(list(tmp_path.glob("*.npz"))) == 1


def test_a_failed_save_keeps_the_last_and_damage_is_named(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(os, "fsync", lambda _: 1 / 0)
        dataclasses.replace(result, num_simulations=0).save(tmp_path)
    assert gl.load(tmp_path).num_simulations == result.num_simulations
    os.truncate(next(tmp_path.glob("*.npz")), 100)
    with pytest.raises(ValueError, match="truncated"):
        gl.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="newer"):
        gl.load(tmp_path)


def test_a_checkpoint_is_not_saved_over(result, tmp_path):
    folder = shutil.copytree(STORED.with_name("format-1") / "finished", tmp_path / "run")
    with pytest.raises(ValueError, match="holds a checkpoint"):
        result.save(folder)


def test_a_result_prints_as_a_report_and_as_a_table(result):
    warned = dataclasses.replace(result, warnings=("<Look out>",))
    assert repr(warned).splitlines()[2].startswith("theta") and repr(warned).endswith(
        "Warning: <Look out>"
    )
    assert "<table" in warned._repr_html_() and "&lt;Look out&gt;" in warned._repr_html_()


def test_the_pictures_show_the_prior_and_the_data(result):
    prior, posterior = (
        patch.get_data().values for patch in gl.plots.corner(result).axes[0].patches
    )
    assert prior.max() < posterior.max() and posterior.sum() > 0.99
    assert gl.plots.predictive(result).axes[0].lines[0].get_xdata()[0] == 1
    with pytest.raises(ValueError, match="model="):
        gl.plots.predictive(dataclasses.replace(result, model=None))


def test_saved_results_of_format_2_open():
    result, posterior = gl.load(STORED / "result"), gl.load(STORED / "posterior")
    mean, variance = normal_posterior()
    assert_posterior("sample", result.samples["theta"], mean, variance**0.5)
    assert result.epsilon == 0.5 and result.recycled.ess > 500 and result.tuning.trials
    assert_learnt(posterior.samples["theta"], 0.5, 0.5**0.5, 1000)
    assert (
        len(posterior.checks) == 7
        and len(posterior.simulations[1]) == 1000
        and posterior.abc.epsilon > 0
    )


@pytest.mark.parametrize(
    ("version", "stored"),
    [(2, "sample"), (2, "sample-warm-up"), (2, "smc"), (2, "infer"), (3, "sample"), (4, "sample")],
)
def test_stored_runs_that_were_stopped_continue(version, stored, tmp_path):
    source = STORED.with_name(f"format-{version}") / stored
    calls, folder = [], shutil.copytree(source, tmp_path / stored)
    name = stored.partition("-")[0]
    saved = json.loads((folder / "run.json").read_text())["executed"]
    simulator = gl.host_simulator(
        lambda rng, params: calls.append(0) or rng.normal(params["theta"])
    )
    options = {
        "sample": {"max_simulations": 8000},
        "smc": {"num_particles": 1000},
        "infer": {"max_simulations": 2000},
    }
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5)
    result = listen(getattr(gl, name), 0, model, checkpoint=folder, **options[name])[0]
    assert len(calls) == result.num_simulations - saved > 0 < saved
    mean, variance = normal_posterior()
    assert_posterior(name, result.samples["theta"], mean, variance**0.5)


def assert_made_here(provenance, key):
    modules = {"glabcjax": gl, "jax": jax, "jaxlib": jaxlib, "numpyro": numpyro, "numpy": np}
    for name, module in modules.items():
        assert provenance[f"{name}_version"] == module.__version__
    assert provenance["python_version"] == platform.python_version()
    assert list(provenance["key"]) == [0, key]
    assert datetime.datetime.fromisoformat(provenance["date"]) >= IMPORTED


@pytest.mark.filterwarnings("ignore:The draws come from a learned posterior")
def test_what_made_a_result_is_saved_and_exported(result, tmp_path):
    result.save(tmp_path / "saved")
    loaded = gl.load(tmp_path / "saved")
    assert_made_here(loaded.provenance, 0)
    assert json.loads((tmp_path / "saved" / "run.json").read_text())["provenance"]["key"] == [0, 0]
    loaded.to_arviz().to_netcdf(tmp_path / "draws.nc")
    with xarray.open_dataset(tmp_path / "draws.nc", group="posterior") as exported:
        assert_made_here(exported.attrs, 0)


def test_a_checkpoint_has_a_key_that_repeats_its_run(tmp_path):
    model = normal_model()
    options = {"kernel": gl.independent(model), "num_warmup": 0, "num_draws": 20}
    listen(gl.sample, 7, model, checkpoint=tmp_path, **options)
    loaded = gl.load(tmp_path)
    assert_made_here(loaded.provenance, 7)
    again = listen(gl.sample, np.uint32(loaded.provenance["key"]), model, **options)[0]
    assert_made_here(again.provenance, 7)
    np.testing.assert_equal(again.samples, loaded.samples)


def test_an_older_result_claims_no_provenance_when_saved_again(tmp_path):
    gl.load(STORED / "result").save(tmp_path)
    assert gl.load(tmp_path).provenance == {}
