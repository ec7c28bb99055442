"""All that follows a fit, on a posterior that was stored in format 5. It must never be remade."""

import dataclasses
import functools
from pathlib import Path

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.results.prediction.basis import Basis
from tests.helpers import SIGMAS, assert_learnt, listen
from tests.prediction import models

STORED = Path(__file__).parents[1] / "storage" / "format-5" / "posterior-with-likelihood"
MEAN, COVARIANCE = models.exact()
# A shift of s spreads changes a log density by s z, and the bulk ends near z = 2.
LOG_ERROR = 2 * SIGMAS * 2 / models.BUDGET**0.5
pytestmark = pytest.mark.filterwarnings("ignore:The draws come from a learned posterior")


@functools.cache
def loaded():
    return gl.load(STORED)


def assert_exact(posterior, scale):
    mean, covariance = models.exact(scale)
    for index in range(2):
        draws = posterior.samples["beta"][..., index]
        assert_learnt(draws, mean[index], covariance[index, index] ** 0.5, models.BUDGET)
    white = np.array([[0, 0], [1.5, 0], [0, -1.5], [-1, 1]])
    points = mean + white @ np.linalg.cholesky(covariance).T
    wanted = stats.multivariate_normal.logpdf(points, mean, covariance)
    assert posterior.log_prob({"beta": points}) == pytest.approx(wanted, abs=LOG_ERROR)


@pytest.mark.parametrize("keeps_fit", [True, False])
def test_the_density_is_the_exact_one_and_highest_at_its_mode(keeps_fit):
    posterior = loaded()
    if not keeps_fit:  # as from an earlier release
        posterior = dataclasses.replace(posterior, _basis=Basis())
        with pytest.raises(ValueError, match="model=model"):
            posterior.log_prob({"beta": MEAN})
        posterior = dataclasses.replace(posterior, model=models.model())
    assert_exact(posterior, 2.0)
    heights = posterior.log_prob(posterior.samples)
    assert heights.shape == (4, 2560) and heights.max() <= posterior.log_prob(posterior.mode) + 1e-4
    assert posterior.log_prob({"beta": [np.nan, 0]}) == -np.inf


@pytest.mark.long
def test_another_prior_is_exact_survives_saving_and_is_refused_beyond_what_was_learnt(tmp_path):
    posterior = loaded().with_prior(0, {"beta": dist.Normal(0, 0.6).expand([2])})
    assert posterior.warnings == ()
    posterior.save(tmp_path)
    assert_exact(gl.load(tmp_path), 0.6)
    with pytest.raises(ValueError, match="reaches beyond"):
        loaded().with_prior(0, {"beta": dist.Normal(-2, 0.1).expand([2])})


@pytest.mark.long
def test_a_wider_prior_is_refused_only_where_the_old_one_cuts_the_posterior_off():
    def fit(low):
        model = gl.Model({"theta": dist.Uniform(low, 3)}, lambda _, p: p["theta"], 0.1, noise=noise)
        return listen(gl.infer, 0, model)[0]

    def noise(output, params):
        return dist.Normal(output, 0.2)

    wider = {"theta": dist.Normal(0, 1)}
    with pytest.raises(ValueError, match="comes up to that edge"):
        fit(0.0).with_prior(0, wider)
    with pytest.warns(gl.SamplingWarning, match="second mode"):
        moved = fit(-1.5).with_prior(0, wider)
    assert_learnt(moved.samples["theta"], 2.5 / 26, 26**-0.5)


@pytest.mark.long
def test_a_bounded_prior_has_a_density_on_its_own_scale():
    posterior = loaded().with_prior(0, {"beta": dist.Uniform(0.7, 2).expand([2])})
    middles = 0.7 + 1.3 * (np.arange(200) + 0.5) / 200
    grid = np.stack(np.meshgrid(middles, middles), axis=-1)
    assert np.exp(posterior.log_prob({"beta": grid})).mean() * 1.3**2 == pytest.approx(1, abs=0.03)
    assert posterior.log_prob({"beta": [0.6, 1.0]}) == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.log_prob({"alpha": 0.0}), r"lacks \['beta'\]"),
        (lambda p: p.log_prob({"beta": np.zeros(3)}), r"shape \(3,\)"),
        (lambda p: p.with_prior(0, {"beta": dist.Normal()}), "must give the parameters"),
        (lambda p: p.predict(0), "Pass its simulator"),
        (lambda p: p.impute(0, 0), "num_draws"),
        (lambda p: p.to_arviz(posterior_predictive=2), "model="),
        (lambda p: gl.load(STORED, model=gl.problems.moon()), "has the parameters"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(loaded())


def test_gaps_and_predictions_have_the_exact_moments():
    def far_ahead(rng, params):
        return {"late": params["beta"] @ [1, 5] + rng.normal()}

    last = models.DESIGN[-1]
    filled = loaded().impute(0, 4000)
    assert np.array_equal(filled[7, models.SEEN], loaded().observed[models.SEEN])
    for draws, row in [
        (filled[:, -1], last),
        (gl.load(STORED, model=models.model()).predict(0, num_draws=4000)[:, -1], last),
        (loaded().predict(0, lambda k, p: models.line(k, p)[-1], num_draws=4000), last),
        (
            loaded().predict(0, gl.host_simulator(far_ahead), num_draws=4000)["late"],
            np.array([1, 5]),
        ),
    ]:
        assert_learnt(draws, row @ MEAN, (1 + row @ COVARIANCE @ row) ** 0.5, 4000)


def test_surprise_has_the_dates_and_the_tails_of_the_residuals():
    table = loaded().surprise
    assert list(table.index) == list(models.DAYS[models.SEEN]) and not table.surprising.any()
    residuals = (models.VALUES - models.DESIGN @ MEAN)[models.SEEN]
    assert stats.spearmanr(table.p_value, -abs(residuals)).statistic > 0.95


def test_arviz_gets_dates_the_prior_and_a_log_likelihood_that_loo_takes(tmp_path):
    options = {"log_likelihood": True, "prior": 500, "posterior_predictive": 20}
    idata = loaded().to_arviz(model=models.model(), **options)
    for group in ("observed_data", "posterior_predictive", "prior_predictive"):
        assert np.array_equal(idata[group]["y"]["day"], models.DAYS)
    assert_learnt(idata["prior"]["beta"], 0, 2, 4000)

    exact = []
    for place in np.flatnonzero(models.SEEN):
        mean, covariance = models.exact(seen=models.SEEN & (np.arange(27) != place))
        row = models.DESIGN[place]
        sd = (1 + row @ covariance @ row) ** 0.5
        exact.append(stats.norm.logpdf(models.VALUES[place], row @ mean, sd))
    loo = arviz.loo(idata, pointwise=True)
    found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    assert np.asarray(found) == pytest.approx(exact, abs=LOG_ERROR)
    assert list(arviz.compare({"one": idata, "other": idata}).index.sort_values()) == [
        "one",
        "other",
    ]
    idata.to_netcdf(tmp_path / "line.nc")
    if hasattr(arviz, "plot_ppc"):
        assert arviz.plot_ppc(idata).lines
    else:
        assert arviz.plot_ppc_dist(idata).viz


def test_an_index_gives_way_to_a_parameter_axis_of_its_name():
    idata = loaded().to_arviz(dims={"beta": ["day"]}, coords={"day": ["first", "second"]})
    assert np.array_equal(idata["observed_data"]["y"]["y_dim_0"], models.DAYS)


def test_the_forecast_draws_bands_over_the_dates_of_the_gaps():
    (axis,) = gl.plots.forecast(loaded()).axes
    assert axis.get_xlabel() == "day"
    band = axis.collections[0].get_paths()[0].vertices
    last = band[band[:, 0] == band[:, 0].max(), 1]
    assert np.ptp(last) == pytest.approx(3.29 * loaded().impute(0)[:, -1].std(), rel=0.15)
