"""Where the next round's simulations go, and how far that is from the last round's."""

from collections.abc import Callable

import numpy as np

from glabcjax.learning.fit import Fit
from glabcjax.learning.gaussian_process.acquisition import knows_its_doubt, worth_of
from glabcjax.learning.regression.coordinates import opposite, share_of
from glabcjax.learning.regression.standardise import whitening
from glabcjax.learning.sampling.tempering import defended, fit_proposal
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import describe
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import fit_tailed, mean_covariance, nested
from glabcjax.proposals.tailed import Tailed

MISFIT = 0.1  # nats a parameter, by which a mixture fits its own points better than its like
STRIDE = 1.2  # in the old proposal's spreads
AHEAD = 4.0  # strides
NUDGE = 0.5  # in the draws' own spreads
AT_THE_EDGE = 0.15  # the share of draws that a nudge onward, and none back, takes out of a region
WIDER = 4  # the further flattening of the candidates whose worth is known
MOMENT_DRAWS = 2048
SEARCH_DRAWS = 2048
SEARCH_DECADES = (1, 4)  # by which the finest scale is below the prior's, until there are
FEWEST_FOR_A_SPREAD = 4  # successes
PULL = 1.5  # the variance of the log prior's linear part, at which the shift is about half a spread


def following(
    rng: np.random.Generator,
    space: Space,
    old: Defensive | None,
    fit: Fit,
    outputs: int,
    tempered: Callable[[float], np.ndarray],
    posterior: Callable[[], np.ndarray],
) -> tuple[Defensive, float]:
    """The next proposal, and its `change`. `tempered` draws under a power of the likelihood."""
    worth = outputs * sum(fit.exponents.values())
    power = min(SETTINGS.temper, SETTINGS.tempered_outputs / worth)
    points = draws = tempered(power)
    if power < SETTINGS.temper / 2 or is_held_back(space, points):
        points = np.concatenate([points, blurred(rng, space, posterior())])
    if space.circular.any():
        points = across_seams(rng, space, points)
    weights = np.ones(len(points))
    if knows_its_doubt(fit):
        points = np.concatenate([points, tempered(power / WIDER)])
        weights = worth_of(rng, space, fit, points, posterior())
    proposal = fit_proposal(rng, space, points, weights)
    moved = change(old, proposal, points)
    if old is not None and is_crawling(old, proposal, fit.truncation, draws):
        points = reaching_ahead(rng, space, old, points)
        proposal = fit_proposal(rng, space, points, np.ones(len(points)))
    return proposal, moved


def searching(rng: np.random.Generator, space: Space, successes: np.ndarray) -> Defensive:
    """Where to simulate while nearly all fail: at every scale about those that did not.

    Failing any, it is about the prior's centre, since a vague prior errs mostly in its scale.
    """
    points = batched.draw(rng, space, None, SEARCH_DRAWS)[0].vector
    low, centre, high = np.quantile(points.astype(float), [0.16, 0.5, 0.84], axis=0)
    widest = (high - low) / 2
    centre[abs(centre) < 5 * widest / SEARCH_DRAWS**0.5] = 0  # a sample places it too roughly
    finest = widest * 10 ** -rng.uniform(*SEARCH_DECADES)
    if len(successes):
        centre = np.median(successes.astype(float), axis=0)
    if len(successes) >= FEWEST_FOR_A_SPREAD:
        finest = np.maximum(successes.std(axis=0, dtype=float), widest / 10 ** SEARCH_DECADES[1])
    return defended(space, nested(centre, widest, finest), points)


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


def is_crawling(old: Defensive, new: Defensive, truncation: Truncation, draws: np.ndarray) -> bool:
    """Whether the proposal has moved about as far as a fit can see, and hardly narrowed.

    A fit in a wrong place is steep at the data, so its posterior is narrow, and each round would
    take only one such step. Draws that pile up at the region's edge give the next region as sharp
    an edge, and their steps are shorter still.
    """
    if _log_width(old) - _log_width(new) >= SETTINGS.moving:
        return False
    centre, spread = _moments(old)
    strides = abs(_moments(new)[0] - centre) / spread
    return (
        bool(strides.max() > STRIDE) or share_at_the_edge(truncation, centre, draws) > AT_THE_EDGE
    )


def share_at_the_edge(truncation: Truncation, start: np.ndarray, draws: np.ndarray) -> float:
    """How many more of the draws leave the region if nudged away from `start` than towards it."""
    way = draws.mean(axis=0, dtype=float) - start
    length = np.linalg.norm(way @ whitening(draws - draws.mean(axis=0)))
    nudge = NUDGE * way / (length + 1e-30)
    onward, back = (np.mean(truncation.depth(draws + step) < 0) for step in (nudge, -nudge))
    return float(onward - back)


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
