import os
import re
import subprocess
import sys

import arviz
import matplotlib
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


@pytest.mark.parametrize("datum", [1.0, 3])
def test_a_scalar_observation_has_a_predictive_plot(datum):
    def simulator(key, params):
        return (3 + add_noise(key, params)).astype(type(datum))

    model = gl.Model({"theta": dist.Normal()}, simulator, datum, epsilon=1.0)
    result = run(model, kernel=gl.independent(model), num_chains=2, num_draws=40)
    idata = result.to_arviz(posterior_predictive=True)
    pyplot.close("all")
    if hasattr(arviz, "plot_ppc_dist"):
        arviz.plot_ppc_dist(idata, num_samples=5)
    else:
        arviz.plot_ppc(idata, kind="scatter", mean=False, num_pp_samples=5)
    assert pyplot.gcf().axes[0].has_data()
    assert idata.observed_data["y"].item() == datum
    assert idata.posterior_predictive["y"].size == 80


def learned_posterior():
    """What `infer` returns, without the time that it takes."""
    return gl.Posterior(
        samples={"theta": np.random.default_rng(0).normal(size=(4, 100))},
        num_simulations=1000,
        num_failed=0,
        observed=np.zeros(2),
        abc=None,
        simulations=({}, None),
        tests=(),
        weights={},
        warnings=(),
    )


def test_exporting_learned_draws_warns_that_their_diagnostics_vouch_for_nothing():
    with pytest.warns(UserWarning, match="ESS, R-hat") as caught:
        learned_posterior().to_arviz()
    assert caught[0].filename == __file__


def test_comparing_learned_posteriors_says_what_to_call():
    with pytest.raises(ValueError, match=r"results\['b'\] is a Posterior .*glabcjax.sample"):
        gl.compare_models({"b": learned_posterior(), "a": learned_posterior()})
    with pytest.raises(ValueError, match="is a Posterior from infer"):
        gl.compare_models(learned_posterior())
    with pytest.raises(ValueError, match=r"results\[0\] is a Model"):
        gl.compare_models([MODEL, MODEL])


SUMMARY = """
import numpy as np, glabcjax as gl
draws = np.tile([1.0, 3.0], (2, 50))
fields = dict(num_simulations=1, num_failed=0, epsilon=1.0, observed=0.0)
print(gl.Result(samples={"a": draws}, stats={"distance": draws}, **fields).summary()["mean"]["a"])
"""


@pytest.mark.long
def test_a_summary_needs_no_home_to_write_in(tmp_path):
    home = tmp_path / "home"
    home.touch()  # a file, in which not even root can make a folder
    changes = {"HOME": home, "XDG_CACHE_HOME": home, "MPLCONFIGDIR": matplotlib.get_cachedir()}
    done = subprocess.run(
        [sys.executable, "-c", SUMMARY], env=os.environ | changes, capture_output=True, text=True
    )
    assert done.stdout.strip() == "2.0", done.stderr


@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
def test_a_loaded_result_takes_only_the_model_that_was_run(tmp_path):
    def model(simulator=add_noise, observed=(1, 0, 1), name="theta"):
        return gl.Model({name: dist.Normal().expand([3])}, simulator, list(observed), epsilon=1.0)

    run(MODEL, kernel=gl.isir(MODEL, batch_size=3), num_draws=50, num_warmup=0).save(tmp_path)
    loaded = gl.load(tmp_path)
    predicted = loaded.to_arviz(model=model(), posterior_predictive=2).posterior_predictive
    assert predicted["y"].shape == (8, 2, 3)
    for other, message in [
        (model(observed=(0, 1, 1)), "other data"),
        (model(lambda key, params: params["mu"], name="mu"), "has the parameters"),
        (model(lambda key, params: add_noise(key, params) + 1), "simulator is not the one"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded.to_arviz(model=other, posterior_predictive=2)
