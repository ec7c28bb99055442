"""Fitting a proposal of any family, safely."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.checks import one_of
from glabcjax.model.candidates import Candidates, effective_size, normalise
from glabcjax.model.decoding import Parameters, prior_rows
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, as_proposal
from glabcjax.proposals.flow import fit_flow
from glabcjax.proposals.kde import fit_gaussian, fit_kde
from glabcjax.proposals.mixture import fit_mixture, fit_tailed
from glabcjax.proposals.tailed import Tailed
from glabcjax.proposals.vectorised import VectorisedMixture
from glabcjax.proposals.weighted import generator
from glabcjax.pytrees import pytree, static
from glabcjax.simulators.batching import batch_limit, map_rows
from glabcjax.simulators.cost import simulation_cost

# A family is a function (key, points, weights) -> proposal, over unconstrained vectors.
Family: TypeAlias = Callable[[Array, np.ndarray, np.ndarray], Proposal]
FAMILIES: dict[str, Family] = {
    "mixture": fit_mixture,
    "kde": fit_kde,
    "flow": fit_flow,
    "gaussian": fit_gaussian,
}
PRIOR_SHARE = 0.1  # bounds importance weights by 10
PRIOR_SHARE_WITH_TAILS = 0.03  # the mixture guards its own tails
DENSITY_BLOCK = 2048  # rows: one shape, so one compilation
REACH = 8  # how far in log prior density a trial may fall below what the posterior is seen to use


@pytree
class Defensive:
    """A fitted density with some prior mixed in: weights stay bounded, and no mode is ruled out.

    Heavy tails reach parameters so absurd that a simulator may crash or never return. So a fitted
    draw whose log prior is under `floor` becomes NaN, which has no weight and is not simulated,
    and only the prior's share has density there. All weights remain exact.
    """

    space: Space
    fitted: Proposal
    prior_share: float | Array
    floor: float | Array = -np.inf
    on_host: bool = static(default=False)  # whether it is a `Tailed` whose blocks NumPy may draw

    @functools.cached_property
    def vectorised(self) -> VectorisedMixture:
        assert isinstance(self.fitted, Tailed)
        return VectorisedMixture(self.fitted, float(self.prior_share))

    def sample(self, key: Array) -> Array:
        words = jax.random.bits(key, (3,), jnp.uint32)
        key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")  # one draw is discarded
        heads = words[2].astype(self.space.dtype) / 2.0**32 < self.prior_share
        fitted = self.fitted.sample(key)
        fitted = jnp.where(self.space.decode(fitted).log_prior < self.floor, jnp.nan, fitted)
        return jnp.where(heads, self.space.sample(key), fitted)

    def log_prob(self, vector: Array) -> Array:
        return self.with_prior(self.fitted.log_prob(vector), self.space.decode(vector).log_prior)

    def with_prior(self, log_fitted: Array, log_prior: Array) -> Array:
        """The log density, from those of its two parts."""
        is_barred = jnp.isnan(log_fitted) | (log_prior < self.floor)
        fitted = jnp.where(is_barred, -jnp.inf, jnp.log1p(-self.prior_share) + log_fitted)
        return jnp.logaddexp(fitted, jnp.log(self.prior_share) + log_prior)

    def draw_on_host(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point as a column for each row of words, and the floor of its log prior."""
        points, from_prior = self.vectorised.draw(words)
        floors = np.full(len(words), self.floor, points.dtype)
        if len(from_prior):
            points[:, from_prior] = prior_rows(self.space, words[from_prior, -2:]).T
            floors[from_prior] = -np.inf
        return points, floors


def as_family(family: str | Family) -> Family:
    return family if callable(family) else FAMILIES[one_of("family", family, FAMILIES)]


def refit(
    family: Family,
    key: Array,
    model: Model,
    rows: Candidates,
    tolerance: float,
    *,
    rough: bool = False,
) -> Defensive | None:
    """A proposal for the posterior at `tolerance`, or None if too few rows carry the weight.

    A `rough` mixture is quick, and only has to lead to the next tolerance.
    """
    log_weights = rows.log_weights(model, tolerance)
    weights = normalise(log_weights)
    if effective_size(weights) < model.space.size + 2:
        return None
    has_weight = weights > 0
    rows = rows.rows(has_weight)
    weights = weights[has_weight]
    points = rows.vector.astype(float)
    if family is fit_mixture:
        log_target = rows.log_prior + log_weights[has_weight] - rows.log_ratio
        cost = simulation_cost(model.engine)
        mixture = fit_tailed(generator(key), points, weights, log_target, cost, rough)
        lowest = np.quantile(rows.log_prior, 1e-3, method="inverted_cdf", weights=weights)
        floor = float(lowest) - REACH
        proposal = Defensive(model.space, mixture, PRIOR_SHARE_WITH_TAILS, floor, on_host=True)
    else:
        fitted = as_proposal(model.space, family(key, points, weights))
        if fitted is None:
            raise TypeError("family(key, points, weights) must return a proposal, got None.")
        proposal = Defensive(model.space, fitted, PRIOR_SHARE)
    is_broken = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(proposal.fitted))
    return None if is_broken else proposal


def log_ratios(proposal: Proposal | None, rows: Candidates | Point | Parameters) -> np.ndarray:
    """log prior - log proposal at any number of rows, with one compilation."""
    vectors = rows[0]
    if proposal is None or not len(vectors):
        return np.zeros_like(rows.log_prior)
    if isinstance(proposal, Defensive) and proposal.on_host:
        mixture = proposal.vectorised
        log_fitted = mixture.log_prob(vectors.T)
        return mixture.log_ratio(log_fitted, rows.log_prior, float(proposal.floor))
    log_prob = functools.partial(_log_prob, proposal)
    return rows.log_prior - map_blocks(log_prob, vectors, size=DENSITY_BLOCK)


@jax.jit
def _log_prob(proposal: Proposal, vectors: Array) -> Array:
    return map_rows(proposal.log_prob, batch_limit(proposal.log_prob, vectors[0]), vectors)
