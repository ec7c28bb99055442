"""Estimates of the parameters from an image or a field, by a convolutional network.

The regression summaries follow them, so that one density can combine what each has found.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, namespace
from glabcjax.basics.blocks import map_blocks
from glabcjax.internals.programs import program
from glabcjax.learning.autoregressive.arrangement import MOST_COLUMNS
from glabcjax.learning.networks.convolution import Convolution, EstimateLoss
from glabcjax.learning.networks.ensemble import fits
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.summaries.regression_summaries import RegressionSummaries
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree
from glabcjax.training.trainer import Schedule, train

LEAST_SIDE = 16
FEWEST_ROWS = 400  # to begin on
BATCH = (8, 32)  # images, the least and the most
PIXELS_A_BATCH = 2**19  # which sets the batch between those
PIXELS_A_STEP = 2**15  # beyond which a batch's cost is made up for by fewer steps
MOST_PIXELS = 2**26  # of all examples: 256 MB
LOOKED_AT = 64  # images, which set the pixels' unit


@pytree
class ImageSummaries:
    index: Numbers  # each pixel's flat output, shaped (row, column, channel); -1 for a gap
    centre: Numbers  # of each channel
    spread: Numbers
    network: Convolution
    others: RegressionSummaries

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        training_set: TrainingSet,
        filters: list[Numbers] | None = None,
    ) -> tuple[Self, np.ndarray] | None:
        """Of the largest image among the outputs, if any. It goes on from any earlier `filters`."""
        images = [own for own in map(_as_image, training_set.observation.layout) if own is not None]
        if not images or (training_set.rows.size < FEWEST_ROWS and not filters):
            return None
        index = max(images, key=lambda own: np.sum(own >= 0))
        outputs = training_set.rows.outputs
        sample = some_rows(outputs, LOOKED_AT)[:, index].astype(float)
        sample = np.where(index < 0, np.nan, sample)
        centre = np.nanmedian(sample, axis=(0, 1, 2))
        spread = np.median(np.nanmean(abs(sample - centre), axis=(1, 2)), axis=0)
        start = Convolution.new(rng, index.shape, training_set.inputs.shape[1])
        leaves, structure = jax.tree.flatten(start.filters)
        if filters and fits(filters, leaves):  # the head is new, as the parameters' scales are
            start = start._replace(filters=jax.tree.unflatten(structure, filters))
        others = training_set.embed(RegressionSummaries)
        assert others is not None and isinstance(others.statistics, RegressionSummaries)
        blank = cls(index, centre, np.where(spread > 0, spread, 1), start, others.statistics)

        count = min(len(outputs), MOST_PIXELS // index.size)
        examples = np.empty((count, training_set.inputs.shape[1] + index.size), np.float32)
        for at in np.array_split(np.arange(-count, 0), 1 + count // LOOKED_AT):
            pixels = blank._pixels(outputs[at]).reshape(len(at), -1)
            examples[at] = np.hstack([training_set.inputs[at], pixels])
        batch = blank._batch
        steps = int(training_set.config.steps * min(PIXELS_A_STEP / batch / index.size, 1) ** 0.5)
        schedule = Schedule(steps, training_set.config.keep_going, batch, validation=4 * batch)
        loss = EstimateLoss(index.shape)
        network = train(rng, loss, start, examples, training_set.is_train[-count:], schedule)
        fitted = dataclasses.replace(blank, network=network)
        return fitted, np.hstack([fitted._estimates(outputs), others.values])

    def __call__(self, outputs: Either) -> Either:
        return namespace(outputs).hstack([self._estimates(outputs), self.others(outputs)])

    @property
    def _batch(self) -> int:
        return int(np.clip(PIXELS_A_BATCH // self.index.size, *BATCH))

    def _estimates(self, outputs: Either) -> Numbers:
        if namespace(outputs) is not np:
            return _estimates.fn(self.network, jnp.asarray(self._pixels(outputs)))
        network = jax.device_put(self.network)

        def of_block(outputs: np.ndarray) -> np.ndarray:
            return np.asarray(_estimates(network, self._pixels(outputs)))

        return map_blocks(of_block, outputs, size=self._batch)

    def _pixels(self, outputs: Either) -> Either:
        xp = namespace(outputs)
        pixels = 2 * xp.arcsinh((outputs[:, self.index] - self.centre) / (3 * self.spread))
        return xp.where(self.index < 0, 0, pixels).astype(np.float32)


@program
def _estimates(network: Convolution, images: Array) -> Array:
    return jax.tree.map(lambda leaf: leaf[0], network)(images)[0].T


def _as_image(index: np.ndarray) -> np.ndarray | None:
    """With its channels last, wherever they were."""
    index = np.squeeze(index)
    if index.ndim == 2:
        index = index[..., None]
    if index.ndim != 3:
        return None
    index = np.moveaxis(index, np.argmin(index.shape), -1)
    index = index[..., (index >= 0).any(axis=(0, 1))]
    is_image = min(index.shape[:2]) >= LEAST_SIDE and 0 < index.shape[2] <= MOST_COLUMNS
    return index if is_image else None
