import re

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot

import glabcjax as gl
from tests.helpers import add_noise, run

MODEL = gl.Model({"theta": dist.Normal(0, 1).expand([3])}, add_noise, [1, 0, 1], epsilon=1.0)


@pytest.mark.parametrize(("chains", "draws"), [(1, 50), (64, 10)])
def test_axes_summary_and_netcdf(chains, draws, tmp_path):
    options = {"num_chains": chains, "num_draws": draws, "num_warmup": 7, "save_warmup": True}
    result = run(MODEL, kernel=gl.isir(MODEL, batch_size=3), **options)
    idata = result.to_arviz(
        posterior_predictive=True, dims={"theta": ["axis"]}, coords={"axis": list("xyz")}
    )
    idata.to_netcdf(str(tmp_path / "run.nc"))
    read = arviz.from_netcdf(str(tmp_path / "run.nc"))

    assert read.posterior["theta"].sizes == {"chain": chains, "draw": draws, "axis": 3}
    assert np.array_equal(read.posterior["theta"], result.samples["theta"])
    assert np.array_equal(read.sample_stats["moved"], result.stats["moved"])
    assert np.array_equal(read.observed_data["y"], [1, 0, 1])
    assert read.posterior_predictive["y"].shape == (chains, draws, 3)
    assert read.warmup_posterior["theta"].shape == (chains, 7, 3)
    means = result.summary()["mean"].astype(float)
    np.testing.assert_allclose(means, result.samples["theta"].mean(axis=(0, 1)), atol=0.06)


def test_arviz_can_plot(tmp_path):
    result = run(MODEL, kernel=gl.isir(MODEL, batch_size=3), num_chains=1, num_draws=50)
    arviz.plot_trace(result.to_arviz())
    pyplot.savefig(tmp_path / "trace.png")
    assert (tmp_path / "trace.png").stat().st_size > 5000


def test_awkward_names_are_exported(tmp_path):
    prior = dict.fromkeys(["draw", "chain", "a/mu"], dist.Normal())
    model = gl.Model(prior, lambda key, p: p["draw"], 0.0, epsilon=1.0)
    result = run(model, kernel=gl.independent(model), num_draws=5)
    result.to_arviz().to_netcdf(str(tmp_path / "run.nc"))
    read = arviz.from_netcdf(str(tmp_path / "run.nc")).posterior
    for name, exported in zip(prior, ["draw_", "chain_", "a.mu"]):
        assert np.array_equal(read[exported], result.samples[name])


def test_the_summary_keeps_its_numbers_and_prints_the_digits_that_count():
    model = gl.Model({"theta": dist.Normal(2e-4, 1e-5)}, add_noise, 0.0, epsilon=1.0)
    result = run(model, kernel=gl.isir(model, batch_size=4))
    table = result.summary()
    assert table.loc["theta", "mean"] == pytest.approx(result.samples["theta"].mean(), rel=1e-5)
    text = repr(table)
    assert re.search(r"theta +0\.000(199|200)\d ", text) and "..." not in text
    assert max(map(len, text.splitlines())) <= 100 and all(name in text for name in table.columns)
