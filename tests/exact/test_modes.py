"""Modes that a tempered search would miss or lose."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.exact import importance
from tests.exact.models import assert_exact

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 200, 40))
WAVE = np.sin(2 * np.pi * TIMES / 2.345 + 1) + 0.5 * RNG.normal(size=40)
PRIOR = {"period": dist.Uniform(1, 20), "parts": dist.Normal().expand([2])}


def by_period():
    """The period's mean and spread, and the log evidence. Given it, the model is a regression."""
    periods = np.linspace(2.3, 2.4, 2001)
    angles = 2 * np.pi * TIMES / periods[:, None]
    covariances = np.cos(angles[:, None] - angles[..., None]) + 0.25 * np.eye(len(TIMES))
    logs = [stats.multivariate_normal(0 * WAVE, own).logpdf(WAVE) for own in covariances]
    weights = special.softmax(logs)
    mean = weights @ periods
    evidence = special.logsumexp(logs) + np.log((periods[1] - periods[0]) / 19)
    return mean, (weights @ (periods - mean) ** 2) ** 0.5, evidence


def wave(xp, times, params):
    angles = 2 * np.pi * times / params["period"]
    return params["parts"][0] * xp.sin(angles) + params["parts"][1] * xp.cos(angles)


def on_host():
    simulator = gl.host_simulator(lambda rng, params: wave(np, TIMES, params))
    return gl.Model(PRIOR, simulator, WAVE, noise=lambda output, params: dist.Normal(output, 0.5))


def filtered():
    steps = gl.state_space(
        lambda key, params: 0.0,
        lambda key, error, params, row: 0.3 * jax.random.normal(key),
        lambda error, params, row: dist.Normal(wave(jnp, row["t"], params) + error, 0.4),
    )
    return gl.Model(PRIOR, steps, pandas.Series(WAVE, TIMES))


@pytest.mark.long
@pytest.mark.parametrize("build", [on_host, filtered])
def test_a_period_is_found_among_hundreds_of_narrow_modes(build):
    assert_exact(gl.infer(0, build(), method="exact", progress=False), "period", *by_period())


@pytest.mark.long
def test_small_rounds_keep_a_minor_mode(monkeypatch):
    monkeypatch.setattr(importance, "ROUND_NANOSECONDS", 0)

    def noise(output, params):
        modes = dist.Normal(output + np.array([[1.0], [-1.0]]), np.array([[0.03], [0.015]]))
        return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.85, 0.15])), modes.to_event(1))

    prior = {"x": dist.Normal().expand([4])}
    model = gl.Model(prior, lambda key, params: params["x"], np.zeros(4), noise=noise)
    for key in range(4):
        share = (gl.infer(key, model, progress=False).samples["x"][..., 0] > 0).mean()
        assert abs(share - 0.15) < 4 * (0.15 * 0.85 / 1000) ** 0.5
