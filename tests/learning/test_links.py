"""Values that go with others wherever those stand, against the exact regressions and posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.learning.autoregressive.links import Residuals, fit_links
from glabcjax.learning.regression import stepwise
from tests.helpers import SIGMAS, assert_learnt, infer

RNG = np.random.default_rng
ROWS = 3000


def linked(residuals, inputs=None, columns=None):
    inputs = RNG(9).normal(size=(len(residuals), 3)) if inputs is None else inputs
    columns = np.zeros(residuals.shape[1], int) if columns is None else columns
    tables = inputs.astype(np.float32), residuals.astype(np.float32)
    parts = [Residuals(*(own[at] for own in tables)) for at in (slice(ROWS), slice(ROWS, None))]
    return fit_links(*parts, columns)


def rules(found):
    """Shaped (rule, place, earlier place)."""
    return found.links.of_rows(np.eye(found.links.earlier.shape[1], dtype=np.float32)).mT


def driven(parents, slopes):
    """Each value is its parent's times a slope, plus unit noise. A parent of -1 is none."""
    values = RNG(0).normal(size=(ROWS + 500, len(parents)))
    slopes = np.broadcast_to(slopes, values.shape)
    for place, parent in enumerate(parents):
        values[:, place] += (parent >= 0) * slopes[:, place] * values[:, parent]
    return values


@pytest.mark.parametrize("size", [13, 400])
def test_independent_values_have_no_links_though_their_scales_vary(size):
    inputs = RNG(1).normal(size=(ROWS + 500, 3))
    scales = np.exp(0.3 * inputs[:, :1] * RNG(2).normal(size=size))
    assert linked(scales * RNG(0).standard_t(5, scales.shape), inputs) is None


def test_each_values_parent_is_found_wherever_it_stands_and_no_later_value_is_read():
    parents = (RNG(1).random(60) * np.arange(60)).astype(int) - (np.arange(60) == 0)
    slopes = RNG(2).choice([-0.6, 0.4], 60)
    values = driven(parents, slopes)
    found = linked(values)
    exact = slopes[:, None] * (parents[:, None] == np.arange(60))
    assert abs(rules(found)[0] - exact).max() < SIGMAS / ROWS**0.5
    assert not np.triu(abs(rules(found)).sum(axis=0)).any()
    row = values[:1].astype(np.float32)
    on_device = jax.device_put(found.links)(jnp.asarray(row[0]))
    np.testing.assert_allclose(on_device, found.links.of_rows(row)[:, 0], atol=1e-5)


def test_links_that_only_the_parameters_turn_on_are_found_and_told_apart():
    inputs = RNG(1).normal(size=(ROWS + 500, 5))
    parents = np.append(np.full(40, -1), RNG(2).permutation(40))
    owners = np.arange(80) % 2
    found = rules(linked(driven(parents, 0.2 * inputs[:, owners]), inputs))
    assert found[1:3].any(axis=(1, 2)).all() and not found[3].any()
    slopes = found[:, np.arange(40, 80), parents[40:]]
    # The two directions are any rotation of the two parameters.
    assert abs(np.hypot(slopes[1], slopes[2]) - 0.2).max() < SIGMAS / ROWS**0.5
    assert abs(slopes[0]).max() < SIGMAS / ROWS**0.5


@pytest.mark.parametrize("all_pairs", [4096, 100])
def test_a_regular_series_has_one_rule_for_each_column_at_any_length(monkeypatch, all_pairs):
    monkeypatch.setattr(stepwise, "ALL_PAIRS", all_pairs)
    places = np.arange(300)
    parents = np.maximum(places - 24, -1)
    slopes = np.where(places % 2, 0.5, -0.3)
    found = rules(linked(driven(parents, slopes), columns=places % 2))[0]
    errors = found[places[24:], parents[24:]] - slopes[24:]
    assert abs(errors).max() < SIGMAS / (ROWS * len(errors) / 2) ** 0.5


@pytest.mark.long
@pytest.mark.longest
def test_pairs_that_are_shuffled_among_the_outputs(tmp_path):
    """Each output alone is standard normal, so only the pairs tell of their correlation."""
    order = RNG(0).permutation(60)

    def simulator(key, params):
        first, own = jax.random.normal(key, (2, 30))
        second = params["rho"] * first + jnp.sqrt(1 - params["rho"] ** 2) * own
        return jnp.concatenate([first, second])[order]

    observed = np.asarray(simulator(jax.random.key(0), {"rho": 0.3}), float)
    posterior = infer(gl.Model({"rho": dist.Uniform(-0.9, 0.9)}, simulator, observed), 4000)
    first, second = observed[order.argsort()].reshape(2, 30)
    grid = np.linspace(-0.9, 0.9, 400)
    logs = stats.norm.logpdf(second, grid[:, None] * first, np.sqrt(1 - grid[:, None] ** 2))
    weights = special.softmax(logs.sum(axis=1))
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2) ** 0.5
    assert_learnt(posterior.samples["rho"], mean, sd, 4000)
    posterior.save(tmp_path / "saved")
    at = {"rho": posterior.samples["rho"][0, :5]}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), atol=1e-3
    )
