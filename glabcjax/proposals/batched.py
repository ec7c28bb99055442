"""The default proposal for callers on the host, who have a generator and rows of vectors."""

import numpy as np

from glabcjax.model.decoding import Parameters, describe, draw_prior
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive, log_ratios
from glabcjax.proposals.tailed import TAIL_SHARE, Tailed
from glabcjax.proposals.vectorised import VectorisedMixture, count_words

SPARE = 16  # draws beyond those missing, since some fall outside the prior's support
MOST_TRIES = 1000  # for each draw that is kept


def sample(rng: np.random.Generator, mixture: Tailed, count: int, tails: bool = True) -> np.ndarray:
    on_host = VectorisedMixture(mixture, tail_share=TAIL_SHARE if tails else 0.0)
    points, _ = on_host.draw(_words(rng, count, on_host.size))
    return points.T.astype(float)


def log_prob(mixture: Tailed, vectors: np.ndarray, tails: bool = True) -> np.ndarray:
    """The log density; without `tails`, that of the nearest Gaussian alone."""
    on_host = VectorisedMixture(mixture)
    density = on_host.log_prob if tails else on_host.log_nearest
    return density(vectors.T).astype(float)


def draw(
    rng: np.random.Generator, space: Space, proposal: Defensive | None, count: int
) -> tuple[Parameters, np.ndarray]:
    """`count` parameter sets inside the prior's support, each with log prior - log proposal."""
    pieces = []
    kept = 0
    tried = 0
    while kept < count:
        wanted = count - kept + SPARE
        pieces.append(draw_allowed(rng, space, proposal, wanted))
        kept += len(pieces[-1].vector)
        tried += wanted
        if tried > MOST_TRIES * (kept + SPARE):
            raise ValueError("Almost no draw from the prior has a finite density. Check the prior.")
    rows = Parameters.join(pieces).rows(slice(count))
    return rows, log_ratios(proposal, rows).astype(float) + np.log(kept / tried)


def draw_allowed(
    rng: np.random.Generator, space: Space, proposal: Defensive | None, count: int
) -> Parameters:
    """Those of `count` draws that are inside the support, and not under the proposal's floor."""
    if proposal is None:
        rows = describe(space, draw_prior(space, rng, count))
        return rows.rows(rows.log_prior > -np.inf)
    points, floors = proposal.draw_on_host(_words(rng, count, space.size))
    rows = describe(space, points.T)
    return rows.rows(rows.log_prior > floors)


def _words(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, count_words(size)), dtype=np.uint32)
