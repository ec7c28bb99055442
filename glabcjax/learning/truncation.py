"""Where a fit can be believed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.settings import SETTINGS
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.proposals.tailed import Tailed

LEVEL_DRAWS = 4096


class Truncation(NamedTuple):
    """Where a proposal put nearly all its draws."""

    mixture: Tailed
    level: float  # of log density, at its edge; -inf for everywhere

    @classmethod
    def of(cls, rng: np.random.Generator, mixture: Tailed) -> "Truncation":
        draws = batched.sample(rng, mixture, LEVEL_DRAWS, tails=False)
        levels = batched.log_prob(mixture, draws, tails=False)
        return cls(mixture, float(np.quantile(levels, SETTINGS.outside)))

    @classmethod
    def proposed(
        cls, rng: np.random.Generator, size: int, proposal: Defensive | None
    ) -> "Truncation":
        """The prior's region is everywhere."""
        if proposal is None:
            return cls(blank_mixture(size), -np.inf)
        assert isinstance(proposal.fitted, Tailed)
        return cls.of(rng, proposal.fitted)

    def depth(self, vectors: np.ndarray) -> np.ndarray:
        """Positive inside. Outside it falls as the log density of the nearest Gaussian does."""
        if self.level == -np.inf:
            return np.full(len(vectors), np.inf)
        return batched.log_prob(self.mixture, vectors, tails=False) - self.level

    def log_penalty(self, vector: Numbers) -> Array:
        """At one vector: nothing inside, and the depth outside."""
        core = self.mixture.core
        logs = core.log_heights - core.half_squares(jnp.asarray(vector))
        depth = logs[jnp.argmax(logs)] - self.level  # once fused, `max` can have a NaN gradient
        return jnp.where(self.level > -jnp.inf, jnp.minimum(depth, 0), 0)


def blank_mixture(size: int) -> Tailed:
    """A stand-in with the shapes of a fitted mixture, so that the first round's programs last."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2 * size + 8, size))
    return fit_tailed(rng, points, np.ones(len(points)))
