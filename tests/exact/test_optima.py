"""A first proposal from optimisations, for a host's calls and for a search that stalls."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.exact.importance import ImportanceRounds
from glabcjax.exact.weigher import Stalled
from tests.exact.models import assert_exact

X = np.linspace(0, 1, 12)
DESIGN = np.column_stack([X, np.ones(12), X**2])
Y = DESIGN @ [4.0, -1, 2] + 1e-3 * np.random.default_rng(0).normal(size=12)
PRIOR = {"root": dist.Normal(0.5, 2), "rest": dist.Normal(0, 5).expand([2])}
PRIOR["log_sigma"] = dist.Uniform(-14, 4)


def curve(key, params):
    """Two roots give one slope, so there are two modes, each 1e-12 of the prior."""
    return {"y": params["root"] ** 2 * X + params["rest"][0] + params["rest"][1] * X**2}


def noise(output, params):
    return dist.Normal(output["y"], jnp.exp(params["log_sigma"]))


def assert_right(posterior):
    """The prior is flat across a mode, so this is a regression under Jeffreys's prior."""
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, Y)
    spare = len(Y) - 3
    covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    root = best[0] ** 0.5
    by_root = stats.norm(0.5, 2).pdf([root, -root]) / (2 * root)
    evidence = np.log(by_root.sum() / 18 / 2) + stats.norm(0, 5).logpdf(best[1:]).sum()
    evidence += special.gammaln(spare / 2) - spare / 2 * np.log(np.pi * squares)
    evidence += np.linalg.slogdet(covariance)[1] / 2
    mean = (np.log(squares / 2) - special.digamma(spare / 2)) / 2
    assert_exact(posterior, "log_sigma", mean, special.polygamma(1, spare / 2) ** 0.5 / 2, evidence)
    share = (posterior.samples["root"] > 0).mean()
    assert abs(share - by_root[0] / by_root.sum()) < 4 * 0.5 / 1000**0.5


@pytest.mark.long
def test_a_host_finds_both_narrow_modes_in_few_calls():
    posterior = gl.infer(
        0, gl.Model(PRIOR, gl.host_simulator(curve), Y, noise=noise), progress=False
    )
    assert_right(posterior)
    assert posterior.num_simulations < 8000


@pytest.mark.long
def test_a_search_that_stalls_is_rescued(monkeypatch):
    def stall(rounds):
        raise Stalled

    monkeypatch.setattr(ImportanceRounds, "search", stall)
    assert_right(gl.infer(0, gl.Model(PRIOR, curve, Y, noise=noise), progress=False))
