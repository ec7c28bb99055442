"""The default proposal's draw and density, in JAX and in NumPy, against SciPy's."""

import jax
import numpy as np
import pytest
from scipy import stats

from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import Tailed
from tests.helpers import SIGMAS, fitted_proposal, mixture_log_density

COUNT = 100_000
WEIGHTS = np.array([0.9, 0.1, 0.0])
MEANS = np.array([0.0, 6.0, -50.0])
WIDTHS = np.array([1.0, 0.5, 1.0])


def two_modes(size, origin=0.0, unit=1.0):
    means = origin + unit * np.outer(MEANS, np.ones(size))
    covariances = (unit * WIDTHS[:, None, None]) ** 2 * (np.eye(size) + 1) / 2
    return Tailed(*(Gaussians.of(shares, means, covariances) for shares in (WEIGHTS, WEIGHTS**0.5)))


def draw_in_jax(mixture):
    return np.asarray(jax.jit(jax.vmap(mixture.sample))(jax.random.split(jax.random.key(0), COUNT)))


def draw_in_numpy(mixture):
    return batched.sample(np.random.default_rng(0), mixture, COUNT)


@pytest.mark.parametrize("draw", [draw_in_jax, draw_in_numpy])
def test_draws_have_the_mixtures_marginals(draw):
    drawn = draw(two_modes(3))
    for cut in (-30, -4, 0, 3, 6.5, 12):
        white = (cut - MEANS) / WIDTHS
        heavy = WEIGHTS**0.5 / np.sum(WEIGHTS**0.5)
        share = 0.85 * WEIGHTS @ stats.norm.cdf(white) + 0.15 * heavy @ stats.t.cdf(white, 2)
        error = (share * (1 - share) / COUNT) ** 0.5
        assert np.all(abs((drawn < cut).mean(axis=0) - share) < SIGMAS * error)


@pytest.mark.parametrize(
    ("size", "origin", "unit", "x64"),
    [
        (1, 0, 1, False),
        (2, 123456.789, 1, False),
        (2, 1.2345e14, 1, True),
        (5, 0, 1e-12, False),
        (5, 0, 1e12, False),
        (60, 0, 1, False),
    ],
)
def test_the_density_is_right_at_any_distance_origin_and_unit(size, origin, unit, x64):
    rng = np.random.default_rng(0)
    gaps = rng.normal(size=(200, size)) * np.geomspace(0.1, 1e6, 200)[:, None]
    with jax.enable_x64(x64):
        mixture = two_modes(size, origin, unit)
        vectors = (origin + unit * gaps).astype(mixture.core.centre.dtype)
        in_jax = np.asarray(jax.jit(jax.vmap(mixture.log_prob))(vectors))
    wanted = mixture_log_density(mixture, vectors)
    assert in_jax == pytest.approx(wanted, rel=1e-5, abs=1e-4)
    assert batched.log_prob(mixture, vectors) == pytest.approx(wanted, rel=1e-5, abs=1e-4)


def test_the_density_has_a_gradient():
    mixture = two_modes(2)
    steps = 1e-4 * np.eye(2)
    for vector in np.array([[0.5, -1], [4, 4], [300, 100]]):
        above, below = (mixture_log_density(mixture, vector + s) for s in (steps, -steps))
        found = jax.jit(jax.grad(mixture.log_prob))(vector)
        assert np.asarray(found) == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_without_tails_there_are_only_the_gaussians():
    mixture = two_modes(1)
    drawn = batched.sample(np.random.default_rng(0), mixture, COUNT, tails=False)
    each = np.log(WEIGHTS[:2]) + stats.norm.logpdf(drawn, MEANS[:2], WIDTHS[:2])
    assert each.max(axis=1).min() > -20
    assert batched.log_prob(mixture, drawn, tails=False) == pytest.approx(each.max(axis=1), 1e-5)
    assert batched.log_prob(mixture, drawn[:0]).shape == (0,)


@pytest.mark.parametrize(("share", "floor"), [(0.2, -3.5), (1.0, -np.inf)])
def test_weighted_rows_are_the_prior(share, floor):
    fitted = fitted_proposal(2)
    proposal = Defensive(fitted.space, fitted.fitted, share, floor, True)
    rows, ratios = batched.draw(np.random.default_rng(0), proposal.space, proposal, COUNT // 5)
    terms = np.exp(ratios) * rows.vector[:, 0] ** 2
    assert abs(terms.mean() - 1) < SIGMAS * terms.std() / len(terms) ** 0.5
