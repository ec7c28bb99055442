"""A NumPyro model's likelihood is what NumPyro or a closed form says, or else it is learnt."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_likelihood
from scipy import stats

import glabcjax as gl
from tests.exact import models
from tests.exact.models import assert_exact, assert_unbiased
from tests.helpers import add_noise, listen
from tests.model.test_observed_sites import CENSORED, KEEP, MASKED, mostly_long, observing


def scaled():
    a = numpyro.sample("a", dist.Normal())
    with numpyro.plate("rows", 2), handlers.scale(scale=np.array([3.0, 0.5])):
        numpyro.sample(
            "y", dist.Normal(a).expand([2]).to_event(1), obs=np.array([[1.0, 2], [0, 5]])
        )


def lifetimes(a):
    return dist.RightCensoredDistribution(dist.Weibull(1 + a, 2.0), np.array([0, 1, 0, 1]))


PROGRAMS = {
    **MASKED,
    **{kind: observing(*own) for kind, own in CENSORED.items()},
    "lifetimes": observing(lifetimes, [0.5, 1.0, 1.5, 2.0]),
    "scaled": scaled,
    "categories": observing(lambda a: dist.Categorical(logits=a * jnp.arange(3)), [2, 0, 1]),
    "vectors": observing(lambda a: dist.MultivariateNormal(a, jnp.eye(2) + 1), np.eye(2)),
}


@pytest.mark.filterwarnings("ignore:.*support")
@pytest.mark.parametrize(
    "kind", mostly_long(PROGRAMS, "every interval", "in a reversed scan", "scaled")
)
def test_the_likelihood_is_numpyros(kind):
    model = gl.from_numpyro(PROGRAMS[kind])
    wanted = log_likelihood(PROGRAMS[kind], {"a": jnp.array([0.4])})["y"]
    wanted = wanted * np.array([3, 0.5]) if kind == "scaled" else wanted
    assert model.is_exact and not model.weight.is_random
    assert model.log_likelihood(0, {"a": 0.4}) == pytest.approx(float(wanted.sum()), abs=1e-4)


@pytest.mark.long
def test_new_data_are_censored_by_the_same_limit():
    y = np.array([0.2, 1.0, 0.7])
    program = observing(lambda a: dist.RightCensoredDistribution(dist.Normal(a), y == 1), y)
    model = gl.from_numpyro(program).with_observed({"y": np.array([1.0, 0.3, 0.5])})
    logs = model.weight.by_value(jax.random.key(0), {"a": 0.0}, model.observed)["y"]
    np.testing.assert_allclose(logs, [stats.norm.logsf(1), *stats.norm.logpdf([0.3, 0.5])], 1e-5)


def walk(values, **options):
    def program():
        a = numpyro.sample("a", dist.Normal())
        scan(lambda last, y: (numpyro.sample("y", dist.Normal(last + a), obs=y), None), 0.0, values)

    return gl.from_numpyro(program, **options)


def test_a_gap_that_later_sites_read_is_integrated_out():
    whole = walk(np.array([0.5, 1.0, 2.5]), missing="ignore")
    assert not whole.weight.is_random
    model = whole.with_observed({"y": np.array([0.5, np.nan, 2.5])})
    exact = stats.norm(0.4).logpdf(0.5) + stats.norm(1.3, 2**0.5).logpdf(2.5)
    assert_unbiased(model, {"a": 0.4}, exact, num_particles=2)


def with_noise():
    a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(a + jax.random.normal(numpyro.prng_key())), obs=1.0)


def imputing():
    a = numpyro.sample("a", dist.Normal())
    x = numpyro.sample("x", dist.Normal(a), obs=0.0, obs_mask=np.array(False))
    numpyro.sample("y", dist.Normal(x), obs=1.0)


@pytest.mark.filterwarnings("ignore:Deterministic")
@pytest.mark.parametrize("program", [with_noise, pytest.param(imputing, marks=pytest.mark.long)])
def test_a_programs_own_noise_is_integrated_out(program):
    exact = stats.norm(0.4, 2**0.5).logpdf(1)
    assert_unbiased(gl.from_numpyro(program), {"a": 0.4}, exact, num_particles=2)


@pytest.mark.parametrize(
    "site",
    [lambda a: gl.Simulated(add_noise, {"theta": a}), lambda a: dist.Delta(a)],
    ids=["Simulated", "Delta"],
)
def test_a_site_without_a_density_keeps_the_learner(site):
    assert not gl.from_numpyro(observing(site, 1.0)).is_exact


@pytest.mark.parametrize("stated", [{"epsilon": 0.5}, {"distance": "max"}], ids=str)
def test_what_is_stated_keeps_its_meaning_and_cannot_be_scaled(stated):
    assert not gl.from_numpyro(observing(dist.Normal, 1.0), **stated).is_exact
    with pytest.raises(ValueError, match="'y' is scaled"):
        gl.from_numpyro(scaled, **stated)


def test_a_scaled_site_is_never_learnt():
    with pytest.raises(ValueError, match="'y' is scaled"):
        gl.infer(0, gl.from_numpyro(scaled), method="learned", max_simulations=50, progress=False)


@pytest.mark.long
def test_a_scaled_site_counts_as_so_many_values():
    posterior, _ = listen(gl.infer, 0, gl.from_numpyro(scaled))
    assert posterior.method == "exact"
    assert abs(posterior.samples["a"].mean() - 11.5 / 8) < 4 * (1 / 8 / 1000) ** 0.5


def test_infer_is_exact_by_default():
    y = np.array([1.0, np.nan, 2.0])
    model = gl.from_numpyro(observing(dist.Normal, y), missing="ignore")
    evidence = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(y[KEEP])
    assert_exact(listen(gl.infer, 0, model)[0], "a", 1.0, 3**-0.5, evidence)


TOWNS = np.array([models.LEVELS, models.LEVELS[::-1] - 1.5, 0.5 * models.LEVELS + 1])
TOWNS[1, 4] = np.nan


def towns(levels, times=models.TIMES):
    steps = models.drifting()
    covariates = None if times is None else pandas.DataFrame(index=times)
    steps = gl.state_space(steps.start, steps.step, steps.observe, covariates)
    centre = numpyro.sample("centre", dist.Normal(0, 2))
    with numpyro.plate("town", 3):
        mean = numpyro.sample("mean", dist.Normal(centre, 1))
        numpyro.sample("levels", gl.Simulated(steps, {"mean": mean}), obs=levels)


@pytest.fixture(scope="module")
def hierarchy():
    return gl.from_numpyro(towns, args=(TOWNS,), missing="ignore")


def test_each_town_has_an_unbiased_filter_of_its_own(hierarchy):
    means = np.array([1.0, -0.5, 2.0])
    exact = sum(map(models.drifting_log_likelihood, means, TOWNS))
    assert_unbiased(hierarchy, {"centre": 0.0, "mean": means}, exact, 64, repeats=2000)


@pytest.mark.long
def test_a_hierarchy_of_series_has_kalmans_posterior(hierarchy):
    seen = ~np.isnan(TOWNS.ravel())
    within = models.covariance() + models.NOISE**2 * np.eye(len(models.TIMES)) + 1
    total = (np.kron(np.eye(3), within) + 4)[seen][:, seen]
    gains = np.linalg.solve(total, np.full(seen.sum(), 4))
    levels = TOWNS.ravel()[seen]
    evidence = stats.multivariate_normal(cov=total).logpdf(levels)
    posterior, _ = listen(gl.infer, 0, hierarchy)
    assert_exact(posterior, "centre", gains @ levels, (4 - 4 * gains.sum()) ** 0.5, evidence)


def test_series_are_simulated_from_each_towns_parameters(hierarchy):
    means = np.array([-30.0, 0.0, 30.0])
    levels = hierarchy.simulate(0, {"centre": 0.0, "mean": means})["levels"]
    assert levels.shape == TOWNS.shape
    assert abs(levels - means[:, None]).max() < 6


def test_series_of_the_wrong_shape_or_with_lost_times_are_refused():
    def one(levels):
        params = {"mean": numpyro.sample("mean", dist.Normal())}
        numpyro.sample("levels", gl.Simulated(models.drifting(), params), obs=levels)

    with pytest.raises(ValueError, match="needs those axes and then one for time"):
        gl.from_numpyro(towns, args=(TOWNS.T,))
    with pytest.raises(ValueError, match="seem to have an index"):
        gl.from_numpyro(one, args=(pandas.Series(models.LEVELS, models.TIMES),))
