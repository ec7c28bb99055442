"""Fitting a proposal of any family, safely."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.checks import one_of
from glabcjax.model.candidates import Candidates, effective_size, normalise
from glabcjax.model.decoding import Parameters
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, as_proposal
from glabcjax.proposals.compiled import CompiledMixture
from glabcjax.proposals.flow import fit_flow
from glabcjax.proposals.kde import fit_gaussian, fit_kde
from glabcjax.proposals.mixture import fit_mixture, fit_tailed
from glabcjax.proposals.vectorised import VectorisedMixture
from glabcjax.proposals.weighted import generator
from glabcjax.pytrees import pytree, static
from glabcjax.simulators.batching import batch_limit, map_rows
from glabcjax.simulators.cost import simulation_cost

# A family is a function (key, points, weights) -> proposal, over unconstrained vectors.
Family = Callable[[Any, np.ndarray, np.ndarray], Any]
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
    prior_share: Any
    floor: Any = -np.inf
    on_host: bool = static(default=False)  # whether blocks of it are left to `VectorisedMixture`

    @functools.cached_property
    def vectorised(self) -> VectorisedMixture:
        return VectorisedMixture(jax.device_get(self.fitted), float(self.prior_share))

    @functools.cached_property
    def compiled(self) -> CompiledMixture:
        return CompiledMixture.of(self.vectorised, self.floor)

    def sample(self, key: Array) -> Array:
        words = jax.random.bits(key, (3,), jnp.uint32)
        key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")  # one draw is discarded
        heads = words[2].astype(self.space.dtype) / 2.0**32 < self.prior_share
        fitted = self.fitted.sample(key)
        fitted = jnp.where(self.space.decode(fitted).log_prior < self.floor, jnp.nan, fitted)
        return jnp.where(heads, self.space.sample(key), fitted)

    def log_prob(self, vector: Array) -> Array:
        fitted = jnp.log1p(-self.prior_share) + self.fitted.log_prob(vector)
        prior = self.space.decode(vector).log_prior
        fitted = jnp.where(jnp.isnan(fitted) | (prior < self.floor), -jnp.inf, fitted)
        return jnp.logaddexp(fitted, jnp.log(self.prior_share) + prior)


def as_family(family: str | Family) -> Family:
    return family if callable(family) else FAMILIES[one_of("family", family, FAMILIES)]


def refit(
    family: Family,
    key: Any,
    model: Model,
    rows: Candidates,
    tolerance: float,
    *,
    basic: bool = False,
    rough: bool = False,
    margin: float = 0,
) -> Defensive | None:
    """A proposal for the posterior at `tolerance`, or None if too few rows carry the weight.

    A `basic` mixture has no least widening, is not sized by cost and is not drawn on the host.
    Checkpoints of format 1 are replayed with it, so it must not change. A `rough` one is quick, and
    only has to lead to the next tolerance.
    """
    log_weights = rows.log_weights(model, tolerance)
    weights = normalise(log_weights)
    if effective_size(weights) < model.space.size + 2:
        return None
    rows, log_weights, weights = (
        rows.rows(weights > 0),
        *(a[weights > 0] for a in (log_weights, weights)),
    )
    points = rows.vector.astype(float)
    if family is fit_mixture:
        share = PRIOR_SHARE_WITH_TAILS
        lowest = np.quantile(rows.log_prior, 1e-3, method="inverted_cdf", weights=weights)
        floor = float(lowest) - REACH
        log_target = rows.log_prior + log_weights - rows.log_ratio
        cost = None if basic else simulation_cost(model.engine)
        proposal: Proposal | None = fit_tailed(
            generator(key), points, weights, log_target, cost, rough, margin
        )
    else:
        share, floor = PRIOR_SHARE, -np.inf
        proposal = as_proposal(model.space, family(key, points, weights))
    if proposal is None:
        raise TypeError("family(key, points, weights) must return a proposal, got None.")
    broken = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(proposal))
    on_host = family is fit_mixture and not basic
    return None if broken else Defensive(model.space, proposal, share, floor, on_host)


def log_ratios(proposal: Proposal | None, rows: Candidates | Point | Parameters) -> np.ndarray:
    """log prior - log proposal at any number of rows, with one compilation."""
    vectors = rows[0]
    if proposal is None or not len(vectors):
        return np.zeros_like(rows.log_prior)
    if isinstance(proposal, Defensive) and proposal.on_host:
        mixture = proposal.vectorised
        return mixture.log_ratio(mixture.log_prob(vectors.T), rows.log_prior, proposal.floor)
    blocks = np.resize(
        vectors, (-(-len(vectors) // DENSITY_BLOCK), DENSITY_BLOCK, vectors.shape[1])
    )
    densities = np.concatenate([_log_prob(proposal, block) for block in blocks])
    return rows.log_prior - densities[: len(vectors)]


@jax.jit
def _log_prob(proposal: Proposal, vectors: Array) -> Array:
    return map_rows(proposal.log_prob, batch_limit(proposal.log_prob, vectors[0]), vectors)
