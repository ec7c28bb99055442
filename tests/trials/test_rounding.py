"""Covariates and stored fits that 32 bits cannot hold."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, add_noise, listen

FAR = 1e7
NOISE = stats.norm.ppf((np.arange(20) + 0.5) / 20)


def on_odd_days(key, params, row):
    return params["theta"] * (row["day"] % 2) + jax.random.normal(key)


@pytest.mark.parametrize(
    "days",
    [[20240101, 20240102], [20240101.0, 20240102.0], [19990101, 20240102], [20240101120001, 5]],
)
def test_a_covariate_whose_rounding_matters_is_refused(days):
    with pytest.raises(ValueError, match=f"'day' holds {days[0]:.0f}.*Subtract a fixed origin"):
        gl.Model(NORMAL_PRIOR, gl.per_trial(on_odd_days, {"day": days}), np.zeros(2))


def test_a_large_integer_is_refused_in_a_plate():
    def model(days):
        theta = numpyro.sample("theta", dist.Normal())
        with numpyro.plate("trials", 2):
            given = {"theta": theta, "day": days}
            trial = gl.Simulated(lambda key, p: on_odd_days(key, p, p), given, per_trial=True)
            numpyro.sample("y", trial, obs=np.zeros(2))

    with pytest.raises(ValueError, match="'day' holds 2024010"):
        gl.from_numpyro(model, args=(np.array([20240101, 20240102]),))


def test_large_integers_serve_as_sizes_or_in_64_bits():
    people = np.array([83_000_001, 67_000_003])
    scaled = gl.per_trial(lambda key, params, row: params["theta"] * row, people)
    model = gl.Model(NORMAL_PRIOR, scaled, np.zeros(2))
    np.testing.assert_allclose(model.simulate(0, {"theta": 2.0}), 2 * people, rtol=1e-6)
    with jax.enable_x64():
        parity = gl.per_trial(lambda key, params, row: params["theta"] * (row % 2), [20240101, 2])
        model = gl.Model(NORMAL_PRIOR, parity, np.zeros(2))
        assert model.simulate(0, {"theta": 2.0}).tolist() == [2, 0]


def saved_in_64_bits(folder, origin):
    """The data average the origin, so the posterior is there too, with a spread of 0.22."""
    data = origin + NOISE
    with jax.enable_x64():
        model = gl.Model({"theta": dist.Normal(origin)}, gl.per_trial(add_noise), data)
        likelihood = listen(gl.learn_likelihood, 0, model, max_simulations=500)[0]
        posterior = likelihood.infer(0, data)
        likelihood.save(folder / "likelihood")
        posterior.save(folder / "posterior")
    return (gl.load(folder / name) for name in ("likelihood", "posterior"))


@pytest.mark.long
def test_a_fit_that_needs_64_bits_opens_in_32_and_refuses_to_work(tmp_path):
    likelihood, posterior = saved_in_64_bits(tmp_path, FAR)
    assert posterior.samples["theta"].std() == pytest.approx(21**-0.5, rel=0.25)
    for use in (
        lambda: likelihood.infer(0, FAR + NOISE),
        lambda: likelihood({"theta": FAR}),
        lambda: posterior.log_prob({"theta": FAR}),
        lambda: posterior.with_prior(0, {"theta": dist.Normal(FAR, 2)}),
        lambda: posterior.predict(0, add_noise),
    ):
        with pytest.raises(ValueError, match=r"made in float64.*theta.*jax_enable_x64"):
            use()


@pytest.mark.long
def test_a_fit_made_in_64_bits_that_32_can_hold_works_in_both(tmp_path):
    likelihood, posterior = saved_in_64_bits(tmp_path, 3.0)
    again = likelihood.infer(0, 3 + NOISE)
    assert again.samples["theta"].std() == pytest.approx(posterior.samples["theta"].std(), rel=0.1)
    assert posterior.mode["theta"] == pytest.approx(3, abs=0.1)
