"""A quick test that draws follow a density.

Take two distributions p and q of one family, and r = log p - log q. If the draws of each follow
its density, then for any g the mean of g(r) / (1 + exp(r)) under p equals the mean of
g(r) / (1 + exp(-r)) under q, since both are the integral of g p q / (p + q). Both are bounded, so
the normal test of their difference is reliable, for integers, atoms and manifolds alike.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy.special import expit

from glabcjax.basics.arrays import is_traced
from glabcjax.model.priors.program import Site

NUM_DRAWS = 2000
SIGMAS = 6.0  # one honest comparison in 500 million lies further out
ROUNDING = 2e-3  # a difference this small may be the arithmetic's
STEPS = (1, 1 / 4, 1 / 16, 1 / 64)  # p and q must overlap, so their distance is tried at each scale
QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)


def disagree(under_p: np.ndarray, under_q: np.ndarray) -> bool:
    """Whether r at the draws of p and of q, shaped (draw, independent entry), breaks the rule."""
    if np.isnan(under_p).any() or np.isnan(under_q).any():
        return False  # the density is not defined here
    ratios = np.concatenate([under_p, under_q])
    for cut in (*np.quantile(ratios, QUANTILES, axis=0, method="lower"), np.inf):
        first = (expit(-under_p) * (under_p <= cut)).mean(axis=1)
        second = (expit(under_q) * (under_q <= cut)).mean(axis=1)
        error = np.sqrt((first.var() + second.var()) / len(first))
        if abs(first.mean() - second.mean()) > SIGMAS * error + ROUNDING:
            return True
    return False


def require_faithful_prior(
    site: Site, kind: str, sample: Callable[[Array], Array], log_prior: Callable[[Array], Array]
) -> None:
    """Test a site of an unknown `kind`. Here q is the prior, shifted along that site's columns."""
    drawn = jax.jit(jax.vmap(sample))(jax.random.split(jax.random.key(0), 2 * NUM_DRAWS))
    if is_traced(drawn):
        return
    first, second = np.split(np.asarray(drawn), 2)
    density = jax.jit(jax.vmap(log_prior))
    with np.errstate(invalid="ignore"):
        spread = np.subtract(*np.quantile(first[:, site.columns], [0.75, 0.25], axis=0))
        for step in STEPS:
            shift = np.zeros_like(first[0])
            shift[site.columns] = step * spread
            under_p = np.subtract(density(first), density(first - shift))
            under_q = np.subtract(density(second + shift), density(second))
            if disagree(under_p[:, None], under_q[:, None]):
                raise ValueError(
                    f"The prior of {site.name!r} is a {kind}, whose draws do not follow its "
                    "log_prob. Correct one of the two, or use one of NumPyro's distributions."
                )
