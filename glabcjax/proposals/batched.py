"""The default proposal for whole batches on the host, where a new fit needs no compilation."""

import numpy as np

from glabcjax.model.decoding import Parameters, describe, draw_prior
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import TAIL_SHARE, Tailed, tailed_log_density

ROWS_AT_ONCE = 2048  # so that the distances to all components stay in the cache


def sample(rng: np.random.Generator, mixture: Tailed, count: int, tails: bool = True) -> np.ndarray:
    heavy, mark = tails & (rng.random(count) < TAIL_SHARE), rng.random(count)
    core, wide = (
        np.searchsorted(part.cumulative[:-1], mark * part.cumulative[-1])
        for part in (mixture.core, mixture.tails)
    )
    index = np.where(heavy, wide, core)
    stretch = np.where(heavy, rng.exponential(size=count) ** -0.5, 1)
    white = stretch[:, None] * rng.normal(size=(count, len(mixture.core.centre)))
    return mixture.core.means[index] + (mixture.core.factors[index] @ white[..., None])[..., 0]


def log_prob(mixture: Tailed, vectors: np.ndarray, tails: bool = True) -> np.ndarray:
    """The log density; without `tails`, that of the nearest Gaussian alone."""
    core, used = mixture.core, mixture.core.log_heights > -np.inf
    heights, pieces = core.log_heights[used, None], [np.zeros(0)]
    for start in range(0, len(vectors), ROWS_AT_ONCE):
        gaps = (vectors[start : start + ROWS_AT_ONCE].astype(float) - core.centre).T
        white = core.inverses[used] @ gaps - core.whitened_means[used, :, None]
        halves = 0.5 * np.einsum("kdn,kdn->kn", white, white)
        if tails:
            wide = mixture.tails.log_heights[used, None]
            pieces.append(tailed_log_density(heights, wide, halves, len(gaps)))
        else:
            pieces.append((heights - halves).max(axis=0))
    return np.concatenate(pieces)


def log_density(proposal: Defensive | None, parameters: Parameters) -> np.ndarray:
    if proposal is None:
        return parameters.log_prior.astype(float)
    assert isinstance(proposal.fitted, Tailed)
    fitted = np.log1p(-proposal.prior_share) + log_prob(proposal.fitted, parameters.vector)
    fitted[~(parameters.log_prior >= proposal.floor)] = -np.inf
    return np.logaddexp(fitted, np.log(proposal.prior_share) + parameters.log_prior)


def draw(
    rng: np.random.Generator, space: Space, proposal: Defensive | None, count: int
) -> tuple[Parameters, np.ndarray]:
    """`count` parameter sets inside the prior's support, each with log prior - log proposal."""
    pieces, kept, tried = [], 0, 0
    while kept < count:
        size = count - kept + 16
        own = np.zeros(size, bool) if proposal is None else rng.random(size) >= proposal.prior_share
        vectors = np.empty((size, space.size), space.dtype)
        vectors[~own] = draw_prior(space, rng, int((~own).sum()))
        if proposal is not None:
            assert isinstance(proposal.fitted, Tailed)
            vectors[own] = sample(rng, proposal.fitted, int(own.sum()))
        rows = describe(space, vectors)
        floor = np.where(own, -np.inf if proposal is None else proposal.floor, -np.inf)
        pieces.append(rows.rows(rows.log_prior > floor))
        kept, tried = kept + len(pieces[-1].vector), tried + size
        if tried > 1000 * (kept + 16):
            raise ValueError("Almost no draw from the prior has a finite density. Check the prior.")
    rows = Parameters.join(pieces).rows(slice(count))
    return rows, rows.log_prior - log_density(proposal, rows) + np.log(kept / tried)
