"""Data that write their categories as other numbers than the simulator does."""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.simulators.categories import require_simulated_values
from tests.trials.models import TRUTH, experiment

PRIOR = {"p": dist.Uniform()}
CHOICES = np.arange(20) % 4 > 0
BOTH_SETS = r"values \[0, 1\], and the simulator gives only \[-1, 1\]"


def sign(key, params, shape=()):
    return 2 * jax.random.bernoulli(key, params["p"], shape) - 1


def signs(key, params):
    return sign(key, params, CHOICES.shape)


@pytest.mark.parametrize(
    ("method", "simulator", "options"),
    [
        (gl.infer, signs, {}),
        (gl.infer, signs, {"summary": lambda x: x.mean()}),
        (gl.infer, gl.per_trial(sign), {}),
        (gl.sample, signs, {}),
        (gl.smc, signs, {"distance": "euclidean"}),
    ],
)
def test_the_error_names_both_sets_of_values(method, simulator, options):
    model = gl.Model(PRIOR, simulator, CHOICES.astype(int), **options)
    with pytest.raises(ValueError, match=BOTH_SETS):
        method(0, model, max_simulations=16_000, progress=False)


def test_a_likelihood_refuses_them_too():
    likelihood = gl.load(Path(__file__).parents[1] / "storage/format-5/likelihood-of-trials")
    table = experiment(20)
    table["choice"] = 2 * table.choice - 1
    message = r"choice holds the values \[-1, 1\], and the simulator gives only \[0, 1\]"
    with pytest.raises(ValueError, match=message):
        likelihood.infer(0, table)
    with pytest.raises(ValueError, match=message):
        likelihood(TRUTH, table).log_prob(table)


def test_a_column_of_a_table_is_judged_alone():
    rng = np.random.default_rng(0)
    simulated = np.stack([rng.normal(size=(99, 20)), rng.choice([-1, 1], (99, 20))], axis=-1)
    observed = np.column_stack([rng.normal(size=20), CHOICES])
    with pytest.raises(ValueError, match=rf"observed\[:, 1\] holds the {BOTH_SETS}"):
        require_simulated_values(observed, simulated.reshape(99, -1))


@pytest.mark.parametrize(
    ("observed", "chances"),
    [
        ([0, 1] * 9 + [-99, 1], [0.5, 0.5]),  # a gross error
        (np.linspace(0, 1, 20), [0.5, 0.5]),  # with an error of measurement
        ([0, 1, 5, 0] * 5, [0.9, 0.095, 0.005]),  # counts, of which larger ones are rare
        ([0, 1, np.nan, 1] * 5, [0.5, 0.5]),
    ],
)
def test_other_misfits_are_left_to_the_checks(observed, chances):
    simulated = np.random.default_rng(0).choice(len(chances), (99, 20), p=chances)
    assert require_simulated_values(np.array(observed), simulated) is None
