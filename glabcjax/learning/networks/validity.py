"""The chance that a simulation succeeds, which is a factor of the likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.blocks import map_blocks
from glabcjax.learning.networks.ensemble import Layers, apply_network, new_networks
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import BLOCK
from glabcjax.pytrees import pytree
from glabcjax.training.trainer import Schedule, train

# If failing is a region, the two kinds of run mingle only along its border. That holds at most:
BORDER_SUCCESSES = 0.05
BORDER_FAILURES = 0.25
FEWEST_FAILURES = 8  # that show a region: fewer can lie together by chance
MARGIN = 8  # successes given up beyond the last failure, since the edge lies somewhere between


class ValidityClassifier(NamedTuple):
    layers: Layers
    edge: np.float32  # the logit below which nothing succeeds; -inf if failing is by chance

    def log_chance(self, inputs: Numbers) -> Array:
        logit = _logits(self.layers, jnp.asarray(inputs))
        within_edge = jnp.where(logit > self.edge, 0, -jnp.inf)
        return jnp.where(self.edge > -jnp.inf, within_edge, -jax.nn.softplus(-logit))

    def logits(self, inputs: np.ndarray) -> np.ndarray:
        """At any number of rows."""
        return map_blocks(functools.partial(_logits, self.layers), inputs, size=BLOCK)


@jax.jit
def _logits(layers: Layers, inputs: Array) -> Array:
    return apply_network(layers, inputs.T).mean(axis=0)[0]


@pytree
class _Loss:
    def __call__(self, layers: Layers, examples: Array) -> Array:
        logits = apply_network(layers, examples[:-1])[0]
        return jax.nn.softplus((1 - 2 * examples[-1]) * logits)


def fit_validity(
    rng: np.random.Generator,
    inputs: np.ndarray,
    succeeded: np.ndarray,
    training: np.ndarray,
    schedule: Schedule,
) -> ValidityClassifier:
    odds = (succeeded.sum() + 1) / ((~succeeded).sum() + 1)
    start = new_networks(rng, inputs.shape[1], np.full((SETTINGS.members, 1), np.log(odds)))
    examples = np.column_stack([inputs, succeeded]).astype(np.float32)
    fit = ValidityClassifier(
        train(rng, _Loss(), start, examples, training, schedule), np.float32(-np.inf)
    )
    logits = fit.logits(inputs)
    good = np.sort(logits[succeeded])
    bad = logits[~succeeded]
    among = int(np.searchsorted(good, bad.max(), side="right"))
    is_thin = among <= BORDER_SUCCESSES * len(good) and np.mean(bad >= good[0]) <= BORDER_FAILURES
    if not is_thin or len(bad) < FEWEST_FAILURES:
        return fit
    return fit._replace(edge=good[among + min(MARGIN, len(good) // 50)])
