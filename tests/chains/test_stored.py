"""`infer` from simulations that were run before."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import glabcjax as gl
from glabcjax.chains import stored
from tests.helpers import NORMAL_PRIOR, add_noise, assert_learnt, infer, listen, normal_model


def never(rng, params):
    pytest.fail("It simulated.")


@pytest.mark.long
def test_a_sorted_design_that_is_not_the_prior_gives_the_closed_form():
    rng = np.random.default_rng(0)
    params = pd.DataFrame(
        {"b": rng.gamma(2, 1.5, 20_000) - 3, "a": np.linspace(-3, 5, 20_000), "note": "x"}
    )
    outputs = pd.DataFrame({"sum": rng.normal(params.a + params.b), "first": rng.normal(params.a)})[
        ::-1
    ]
    prior = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
    model = gl.Model(prior, gl.host_simulator(never), pd.Series({"first": 2.0, "sum": 1.0}))
    posterior = infer(model, 0, simulations=(params, outputs))
    assert posterior.num_simulations == 0 and posterior.abc is None
    assert_learnt(posterior.samples["a"], 1, 0.4**0.5, 10_000)
    assert_learnt(posterior.samples["b"], 0, 0.6**0.5, 10_000)


@pytest.mark.long
def test_one_runs_simulations_serve_other_data_until_they_do_not_cover():
    simulations = infer(normal_model(epsilon=None)).simulations
    other = infer(normal_model(0.0, None), 0, simulations=simulations)
    assert_learnt(other.samples["theta"], 0, 0.5**0.5)
    assert len(infer(normal_model(0.0, None), 1000, simulations=simulations).simulations[1]) > 3900
    params, outputs = simulations
    near = params["theta"] < 0.5
    options = {
        "simulations": ({"theta": params["theta"][near]}, outputs[near]),
        "max_simulations": 0,
    }
    assert any(
        "do not cover" in text
        for text in listen(gl.infer, 0, normal_model(epsilon=None), **options)[1]
    )


@pytest.mark.long
def test_what_is_kept_is_bounded_and_raw(monkeypatch):
    monkeypatch.setattr(stored, "MOST_KEPT", 700)
    params, outputs = infer(
        gl.Model(NORMAL_PRIOR, add_noise, 1.0, summary=lambda x: 1000 * x), 1000
    ).simulations
    assert len(outputs) == len(params["theta"]) == 700 and abs(outputs - params["theta"]).max() < 6


@pytest.mark.parametrize(
    ("simulations", "message"),
    [
        (np.ones(3), "pair"),
        (({"other": np.ones(300)}, np.ones(300)), "lack 'theta'"),
        (({"theta": np.ones(300)}, np.ones((300, 2))), r"shape \(300, 2\)"),
        (({"theta": np.ones(30)}, np.ones(30)), "too few"),
    ],
)
def test_bad_simulations_are_named(simulations, message):
    with pytest.raises((TypeError, ValueError), match=message):
        infer(normal_model(epsilon=None), 0, simulations=simulations)
