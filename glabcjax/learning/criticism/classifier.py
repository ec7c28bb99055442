"""Which model made a data set, by a network on summaries of it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_softmax

from glabcjax.learning.networks.ensemble import Layers, apply_network, new_networks
from glabcjax.learning.regression.standardise import fit_standardiser, whitening
from glabcjax.learning.regression.transforms import fit_transform
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.feature_regression import fit_summaries
from glabcjax.learning.training_set import Observation
from glabcjax.pytrees import pytree
from glabcjax.storage.frozen.scaling import OutputTransform
from glabcjax.storage.frozen.summaries import Summaries, row_blocks
from glabcjax.training.trainer import Schedule, train

SCHEDULE = Schedule(2500, batch=256, validation=4096)
HELD_OUT = 8  # of every so many rows, one tunes and one checks
FEW_OUTPUTS = 12  # that the network reads beside their summaries
NEAR = 0.6  # the share of the rows that a classifier for the observed data learns from


class Classified(NamedTuple):
    """Log densities under each model, up to a constant for each data set."""

    observed: np.ndarray  # shaped (member, model)
    checking: np.ndarray  # of rows that shaped nothing, shaped (row, model)
    labels: np.ndarray  # the models that made those


def classify(
    rng: np.random.Generator,
    outputs: Sequence[np.ndarray],
    observation: Observation,
    summaries: Sequence[Summaries],
    is_focused: bool,
) -> Classified:
    """`outputs` are each model's, with NaN for a failure. `summaries` estimate their parameters."""
    log_counts = np.log([len(own) for own in outputs])
    labels = np.repeat(np.arange(len(outputs)), list(map(len, outputs)))
    gaps = observation.gaps(np.concatenate(outputs))
    order = rng.permutation(np.flatnonzero(~np.isnan(gaps[:, 0])))
    gaps = gaps[order]
    labels = labels[order]
    role = np.arange(len(labels)) % HELD_OUT
    features, observed = _features(rng, gaps, labels, role > 1, observation, summaries)

    shapes = role > 0
    if is_focused:  # a choice by the data alone leaves the odds as they are
        distances = np.linalg.norm(features - observed, axis=1)
        shapes &= distances <= np.quantile(distances, NEAR)
    shares = np.bincount(labels[shapes], minlength=len(outputs)) + 0.5
    bias = np.tile(np.log(shares / shares.sum()), (SETTINGS.members, 1))
    examples = np.column_stack([features, labels])[shapes].astype(np.float32)
    start = new_networks(rng, features.shape[1], bias)
    layers = jax.device_get(train(rng, _Loss(), start, examples, role[shapes] > 1, SCHEDULE))

    def log_densities(rows: np.ndarray) -> np.ndarray:
        return log_softmax(apply_network(layers, rows.T).astype(float), axis=1).mT - log_counts

    checking = log_densities(features[role == 0]).mean(axis=0)
    return Classified(log_densities(observed)[:, 0], checking, labels[role == 0])


def _features(
    rng: np.random.Generator,
    gaps: np.ndarray,
    labels: np.ndarray,
    training: np.ndarray,
    observation: Observation,
    summaries: Sequence[Summaries],
) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows and of the data: a regression of the model itself, and each one's estimates."""
    marks = (labels[:, None] == np.unique(labels)[1:]).astype(np.float32)
    marks -= marks.mean(axis=0)
    marks = marks @ whitening(marks, 1e-3)
    transform = fit_transform(rng, marks, gaps, observation.values)
    own, values = fit_summaries(
        marks, gaps, transform, observation.values, observation.layout, training
    )
    embeddings: list[Summaries | OutputTransform] = list(summaries)
    if gaps.shape[1] <= FEW_OUTPUTS:
        embeddings.append(transform)
    others = [
        np.hstack([embed(gaps[at]) for embed in embeddings]) for at in row_blocks(*gaps.shape)
    ]
    table = np.hstack([values, np.concatenate(others)])
    nothing = np.zeros_like(gaps[:1])
    observed = np.hstack([own(nothing), *(embed(nothing) for embed in embeddings)])
    standard = fit_standardiser(table)
    return standard(table), standard(observed)


@pytree
class _Loss:
    def __call__(self, layers: Layers, examples: Array) -> Array:
        log_chances = jax.nn.log_softmax(apply_network(layers, examples[:-1]), axis=0)
        is_true = jnp.arange(len(log_chances))[:, None] == examples[-1]
        return -jnp.sum(jnp.where(is_true, log_chances, 0), axis=0)
