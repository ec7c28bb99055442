"""Where the next round's simulations go, and how far that is from the last round's."""

import numpy as np

from glabcjax.learning.regression.coordinates import opposite, share_of
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import describe
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import fit_tailed, mean_covariance
from glabcjax.proposals.tailed import Tailed

MISFIT = 0.1  # nats a parameter, by which a mixture fits its own points better than its like
STRIDE = 1.2  # in the old proposal's spreads
AHEAD = 4.0  # strides
MOMENT_DRAWS = 2048
PULL = 1.5  # the variance of the log prior's linear part, at which the shift is about half a spread


def is_held_back(space: Space, points: np.ndarray) -> bool:
    """Whether the prior slopes steeply across draws under a flattened likelihood.

    Flattening then moves them towards the prior's centre, and away from the posterior.
    """
    log_prior = describe(space, points).log_prior.astype(float)
    centred = points - points.mean(axis=0, dtype=float)
    centred /= centred.std(axis=0) + 1e-300
    pull = centred @ np.linalg.lstsq(centred, log_prior - log_prior.mean())[0]
    return bool(pull.var() > PULL)


def blurred(rng: np.random.Generator, space: Space, points: np.ndarray) -> np.ndarray:
    """With twice the variance within each mode. A point that would leave the support stays."""
    mixture = fit_tailed(rng, points.astype(float), np.ones(len(points)))
    moved = points + rng.normal(size=points.shape) @ np.linalg.cholesky(mean_covariance(mixture)).T
    is_inside = describe(space, moved).log_prior > -np.inf
    return np.where(is_inside[:, None], moved, points).astype(points.dtype)


def across_seams(rng: np.random.Generator, space: Space, points: np.ndarray) -> np.ndarray:
    """The points, and as many again with their angles blurred around the circle.

    An angle's two bounds lie infinitely far apart in a vector, so no region grows across them.
    """
    shares = share_of(points.astype(float))
    spread = ((shares - opposite(shares)) % 1).std(axis=0)
    moved = np.clip((shares + spread * rng.normal(size=shares.shape)) % 1, 1e-4, 1 - 1e-4)
    moved = np.where(space.circular, np.log(moved / (1 - moved)), points)
    return np.concatenate([points, moved.astype(points.dtype)])


def is_crawling(old: Defensive, new: Defensive) -> bool:
    """Whether the proposal has moved about as far as a fit can see, and hardly narrowed.

    A fit in a wrong place is steep at the data, so its posterior is narrow, and each round would
    take only one such step.
    """
    centre, spread = _moments(old)
    strides = abs(_moments(new)[0] - centre) / spread
    return bool(strides.max() > STRIDE and _log_width(old) - _log_width(new) < SETTINGS.moving)


def reaching_ahead(
    rng: np.random.Generator, space: Space, old: Defensive, points: np.ndarray
) -> np.ndarray:
    """The points, and as many again further along their way. Strides then grow round by round."""
    step = points.mean(axis=0) - _moments(old)[0]
    ahead = blurred(rng, space, blurred(rng, space, points))
    ahead = ahead + rng.uniform(0, AHEAD, (len(points), 1)) * step
    ahead = ahead[describe(space, ahead).log_prior > -np.inf]
    return np.concatenate([points, ahead.astype(points.dtype)])


def _moments(proposal: Defensive) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(proposal.fitted, Tailed)
    draws = batched.sample(np.random.default_rng(0), proposal.fitted, MOMENT_DRAWS, tails=False)
    return draws.mean(axis=0), draws.std(axis=0)


def change(old: Defensive | None, new: Defensive, points: np.ndarray) -> float:
    """The fall in a proposal's log width, or else how far its `points` have left the old one."""
    if old is None:
        return np.inf
    assert isinstance(old.fitted, Tailed) and isinstance(new.fitted, Tailed)
    gain = np.mean(batched.log_prob(new.fitted, points) - batched.log_prob(old.fitted, points))
    return max(_log_width(old) - _log_width(new), float(gain) / points.shape[1] - MISFIT)


def _log_width(proposal: Defensive) -> float:
    covariance = mean_covariance(proposal.fitted)
    return np.linalg.slogdet(covariance)[1] / len(covariance) / 2
