"""The chance that a simulation succeeds, which is a factor of the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.learning.likelihood.ensemble import (
    MEMBERS,
    Layers,
    new_networks,
    predict,
    train_networks,
)

SEPARABLE = 0.05  # the most successes that may lie among the failures, if failing is a region
FEWEST_FAILURES = 8  # that show a region: fewer can lie together by chance
MARGIN = 8  # successes given up beyond the last failure, since the edge lies somewhere between


class Success(NamedTuple):
    layers: Layers
    edge: float  # the logit below which nothing succeeds; -inf if failing is a matter of chance

    def logits(self, inputs: np.ndarray) -> np.ndarray:
        return predict(self.layers, inputs).mean(axis=0)[0]

    def log_chance(self, inputs: np.ndarray) -> np.ndarray:
        logits = self.logits(inputs)
        if self.edge > -np.inf:
            return np.where(logits > self.edge, 0, -np.inf)
        return -np.logaddexp(0, -logits)


def fit_success(
    rng: np.random.Generator,
    inputs: np.ndarray,
    succeeded: np.ndarray,
    training: np.ndarray,
    steps: int,
    keep_going: Callable[[], bool],
) -> Success:
    odds = (succeeded.sum() + 1) / ((~succeeded).sum() + 1)
    fresh = new_networks(rng, inputs.shape[1], np.full((MEMBERS, 1), np.log(odds)))
    columns = inputs, succeeded[:, None]
    fit = Success(
        train_networks(rng, _loss, fresh, None, columns, training, steps, keep_going), -np.inf
    )
    logits = fit.logits(inputs)
    good = np.sort(logits[succeeded])
    among = int(np.searchsorted(good, logits[~succeeded].max(), side="right"))
    if among > SEPARABLE * len(good) or (~succeeded).sum() < FEWEST_FAILURES:
        return fit
    return fit._replace(edge=float(good[among + min(MARGIN, len(good) // 50)]))


def _loss(outputs: Any, targets: Any) -> Any:
    return jax.nn.softplus((1 - 2 * targets[:, 0]) * outputs[:, 0])
