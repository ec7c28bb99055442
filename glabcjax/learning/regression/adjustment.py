"""The ABC sample, adjusted by linear regression on its summaries, mode by mode.

One regression across several modes would make the sample worse. A Gaussian mixture of parameters
and summaries together gives each component its own slope and residual spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.model.candidates import effective_size, normalise
from glabcjax.model.decoding import Parameters
from glabcjax.proposals import em
from glabcjax.proposals.weighted import condense, moments

# With these a fit takes under a second.
MOST_POINTS = 2**13
MOST_COMPONENTS = 32
ITERATIONS = 40

IDLE = -1e9  # the log weight of a component that only keeps its place
LEAST_LOG_PRIOR = -1e5  # single precision holds it to 0.01
STANDARD_ERRORS = 1.0  # by which a larger mixture must win on held-out rows
WIDTHS = 40  # tried between the nearest and the farthest simulation
NEAREST = 256  # rows in a rough adjustment: ten for each summary of 20 parameters


class Adjustment(NamedTuple):
    """The density of the unconstrained parameters given summaries. With none, it only smooths.

    The tables from `log_weights` on have a row for each component, in whitened parameters.
    """

    centre: Numbers
    factor: Numbers
    whiten: Numbers  # the inverse of `factor`
    log_weights: Numbers  # with the log height of the summaries' own Gaussian
    summary_means: Numbers
    summary_whitens: Numbers
    means: Numbers
    slopes: Numbers
    roots: Numbers  # of the covariance that the summaries leave
    whitens: Numbers  # their inverses

    @classmethod
    def of(cls, centre: np.ndarray, factor: np.ndarray, joint: em.Mixture) -> "Adjustment":
        """From a mixture of the whitened parameters and then the summaries."""
        size = len(centre)
        own = joint.covariances[:, size:, size:]
        shared = joint.covariances[:, size:, :size]
        summary_whitens = np.linalg.inv(np.linalg.cholesky(own))
        slopes = np.linalg.solve(own, shared)
        roots = np.linalg.cholesky(joint.covariances[:, :size, :size] - shared.mT @ slopes)
        return cls(
            centre=centre,
            factor=factor,
            whiten=np.linalg.inv(factor),
            log_weights=np.log(joint.weights) + _log_determinants(summary_whitens),
            summary_means=joint.means[:, None, size:],
            summary_whitens=summary_whitens,
            means=joint.means[:, None, :size],
            slopes=slopes,
            roots=roots,
            whitens=np.linalg.inv(roots),
        )

    def in_slots(self, fewest: int) -> "Adjustment":
        """The same density, with idle components so that small mixtures have one shape."""
        spare = max(fewest - len(self.log_weights), 0)
        centre, factor, whiten, log_weights, *tables = map(np.asarray, self)
        tables = [np.concatenate([own, own[:1].repeat(spare, axis=0)]) for own in tables]
        log_weights = np.pad(log_weights, (0, spare), constant_values=IDLE)
        return Adjustment(centre, factor, whiten, log_weights, *tables)

    def draw(self, rng: np.random.Generator, summary: np.ndarray, count: int) -> np.ndarray:
        log_shares, means = map(np.asarray, self._given(summary[None]))
        which = rng.choice(len(log_shares), count, p=normalise(log_shares[:, 0]))
        noise = self.roots[which] @ rng.normal(size=(count, len(self.centre), 1))
        return np.asarray((means[which, 0] + noise[..., 0]) @ self.factor.T + self.centre)

    def log_density(self, vectors: Numbers, summaries: Numbers) -> Numbers:
        """Up to a constant. Either may have one row, which then serves all the other's."""
        log_shares, means = self._given(summaries)
        white = ((vectors - self.centre) @ self.whiten.T - means) @ self.whitens.mT
        heights = log_shares + _log_determinants(self.whitens)[:, None]
        return em.log_sum(heights - 0.5 * (white**2).sum(axis=2))

    def over_prior(self, parameters: Parameters, summaries: Numbers) -> Array:
        """The log likelihood that the density implies.

        Callers add the log prior back. If that is huge, rounding would leave nothing of the
        density, and a false mode. So the divisor has a floor, past which the prior's tail prevails.
        """
        with jax.default_matmul_precision("highest"):
            log_density = self.log_density(jnp.asarray(parameters.vector), summaries)
        return jnp.asarray(log_density) - jnp.maximum(parameters.log_prior, LEAST_LOG_PRIOR)

    def _given(self, summaries: Numbers) -> tuple[Numbers, Numbers]:
        """Each component's log share and mean, for each row."""
        gaps = summaries - self.summary_means
        logs = self.log_weights[:, None] - 0.5 * ((gaps @ self.summary_whitens.mT) ** 2).sum(axis=2)
        return logs - em.log_sum(logs), self.means + gaps @ self.slopes


def _log_determinants(triangles: Numbers) -> Numbers:
    xp = namespace(triangles)
    return xp.log(xp.diagonal(triangles, axis1=1, axis2=2)).sum(axis=1)


def fit_adjustment(
    rng: np.random.Generator, vectors: np.ndarray, summaries: np.ndarray, weights: np.ndarray
) -> Adjustment:
    """Mixtures of growing size, of which held-out rows choose one."""
    index, weights = condense(rng, weights, MOST_POINTS)
    vectors = vectors[index].astype(float)
    summaries = summaries[index].astype(float)
    centre, covariance = moments(vectors, weights)
    factor = np.linalg.cholesky(covariance)
    joint = np.vstack([np.linalg.solve(factor, (vectors - centre).T), summaries.T])
    held = np.zeros(len(index), bool)
    held[np.argsort(-weights)[2::5]] = True
    shares = weights[held] / max(weights[held].sum(), 1e-300)
    best = None
    top = np.zeros(1)
    losses = 0
    for mixture in em.ladder(rng, joint[:, ~held], weights[~held], MOST_COMPONENTS, ITERATIONS):
        fitted = Adjustment.of(centre, factor, mixture)
        scores = np.asarray(fitted.log_density(vectors[held], summaries[held]))
        gains = scores - top
        error = (shares**2 @ (gains - shares @ gains) ** 2) ** 0.5
        if best is None or shares @ gains > STANDARD_ERRORS * error:
            best = mixture
            top = scores
            losses = 0
        elif (losses := losses + 1) > 1:
            break
    assert best is not None
    return Adjustment.of(centre, factor, em.improve(best, joint, weights, ITERATIONS // 4))


def adjust_nearest(vectors: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The rows whose summaries have the least `gaps`, moved along one regression to no gap."""
    nearest = np.argsort(np.linalg.norm(gaps, axis=1))[:NEAREST]
    vectors = vectors[nearest].astype(float)
    gaps = gaps[nearest].astype(float)
    slopes = np.linalg.lstsq(gaps - gaps.mean(axis=0), vectors - vectors.mean(axis=0))[0]
    return vectors - gaps @ slopes


def choose_width(distances: np.ndarray, log_ratios: np.ndarray, wanted: float) -> float:
    """The least Gaussian epsilon whose weights are worth `wanted`, or nearly their most."""
    positive = distances[(distances > 0) & (distances < np.inf)]
    if not len(positive):
        return 1.0
    widths = np.geomspace(np.quantile(positive, 0.001) / 10, 2 * np.median(positive), WIDTHS)
    sizes = np.array([effective_size(abc_weights(distances, log_ratios, w)) for w in widths])
    return float(widths[np.argmax(sizes >= min(wanted, 0.8 * sizes.max()))])


def abc_weights(distances: np.ndarray, log_ratios: np.ndarray, width: float) -> np.ndarray:
    return normalise(log_ratios - 0.5 * (distances.astype(float) / width) ** 2)
