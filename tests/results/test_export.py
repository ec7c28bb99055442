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
