"""Saying so when the working precision cannot hold a prior, the data or the answer."""

from collections.abc import Iterator, Mapping

import numpy as np

from glabcjax.model.decoding import BLOCK, describe, draw_prior, scalars
from glabcjax.model.space import Space

MOST_LOST = 0.01  # of a prior's mass, on one value or at an edge
LARGE, HUGE = 2**20, 2**24  # in 32 bits, numbers this large are 1/8 and 2 apart
PRIOR_STEPS, POSTERIOR_STEPS = 64, 48  # of rounding, that simulations must span
IN_64_BITS = 'call jax.config.update("jax_enable_x64", True) before building the model'


def require_representable(space: Space) -> None:
    """Refuse a prior whose draws pile up on single numbers, as they do when rounded to an edge."""
    drawn = describe(space, draw_prior(space, np.random.default_rng(0), 4 * BLOCK))
    for column in np.flatnonzero(space.continuous):
        values = drawn.vector[:, column]
        finite = np.isfinite(values)
        share = max(
            1 - finite.mean(),
            np.unique(values[finite], return_counts=True)[1].max(initial=0) / len(values),
        )
        if share > MOST_LOST:
            raise ValueError(
                f"{share:.0%} of the prior of {space.labels[column]} lies on one value or at an "
                f"edge in {space.dtype}, where it has no density. Put the prior on its logarithm, "
                "its logit or its offset from a fixed origin; give a point mass an indicator of "
                f"its own; or {IN_64_BITS}."
            )
    if (share := 1 - np.isfinite(drawn.log_prior).mean()) > MOST_LOST:
        raise ValueError(
            f"{share:.0%} of the prior's own draws have no finite density in {space.dtype}. Check "
            f"its arguments, make it less extreme, or {IN_64_BITS}."
        )


def require_resolved(target: np.ndarray, summaries: np.ndarray, from_prior: bool) -> None:
    """Refuse flat summaries that vary by little more than their rounding.

    A small constant is left alone, and so is a sum that is constant but for rounding.
    """
    summaries = summaries[np.isfinite(summaries).all(axis=1)]
    if len(summaries) < 16:
        return
    spans, size = np.ptp(summaries, axis=0), abs(target) * np.finfo(target.dtype).eps * 2**23
    coarse = (
        spans < (PRIOR_STEPS if from_prior else POSTERIOR_STEPS) * np.spacing(abs(target))
    ) & (target != 0)
    coarse &= (
        (size >= HUGE / 2) | (summaries != np.round(summaries)).any(axis=0) | (spans == 0)
    )  # counts are exact
    lost = coarse & ((size >= HUGE) | ((size >= LARGE) & (spans > 0)))
    if from_prior and coarse.all() and (spans.any() or size.max() >= LARGE):
        lost = coarse
    if lost.any():
        raise_rounded(target[lost][0])


def raise_rounded(value: np.ndarray) -> None:
    raise ValueError(
        f"Near the observed {value:.9g}, {value.dtype} numbers are {np.spacing(abs(value)):.2g} "
        "apart, which rounds away what tells simulations apart. Subtract a fixed origin in both "
        f"the simulator and the data, or {IN_64_BITS}."
    )


def of_parameters(samples: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A warning for parameters whose posterior is hardly wider than their rounding."""
    for label, values in scalars(samples, 2).items():
        values = values.ravel()[:: -(-values.size // 4096)]
        if values.dtype.kind == "f" and 0 < values.astype(float).std() < 2 * np.spacing(
            abs(values).max()
        ):
            yield (
                f"The posterior of {label} is hardly wider than the rounding of {values.dtype}. "
                f"Infer its offset from a fixed origin, or {IN_64_BITS}."
            )
            return
