"""Saying so when the working precision cannot hold a prior, the data or the answer."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from numpyro import handlers

from glabcjax.model.decoding import BLOCK, describe, draw_prior, scalars
from glabcjax.model.priors.program import run
from glabcjax.model.priors.supports import log_density
from glabcjax.model.space import Space
from glabcjax.simulators.narrowing import IN_64_BITS, SQUARABLE, or_in_64_bits

MOST_LOST = 0.01  # of a prior's mass, on one value or at an edge
# In 32 bits, numbers this large are 1/8 and 2 apart.
LARGE = 2**20
HUGE = 2**24
# Steps of rounding that simulations must span.
PRIOR_STEPS = 64
POSTERIOR_STEPS = 48
MOST_ROUNDING = 0.02  # of stored draws, in their standard deviations
FEWEST_VALUES = 100  # that a continuous parameter may reach the simulator as
OTHER_PRIORS = (
    "Use a less extreme prior, such as a Normal on the parameter's logarithm, its logit or its "
    "offset from a fixed origin"
)


def require_representable(space: Space) -> None:
    """Refuse a prior whose draws pile up on single numbers, as they do when rounded to an edge."""
    if fault := _fault(space):
        raise ValueError(f"{fault}{or_in_64_bits(space.dtype) if _fits_64_bits(space) else ''}.")


def _fault(space: Space) -> str | None:
    drawn = describe(space, draw_prior(space, np.random.default_rng(0), 4 * BLOCK))
    for column in np.flatnonzero(space.continuous):
        values = drawn.vector[:, column]
        finite = np.isfinite(values)
        share = max(
            1 - finite.mean(),
            np.unique(values[finite], return_counts=True)[1].max(initial=0) / len(values),
        )
        if share > MOST_LOST:
            return (
                f"{share:.0%} of the prior of {space.labels[column]} lies on one value or at an "
                f"edge in {space.dtype}, where it has no density. {OTHER_PRIORS}, and give a point "
                "mass an indicator of its own"
            )
        if (count := len(np.unique(drawn.natural[:, column]))) < FEWEST_VALUES:
            return (
                f"In {space.dtype}, the whole prior of {space.labels[column]} rounds to {count} "
                f"value(s), which is all that the simulator would see of it. {OTHER_PRIORS}"
            )
        width = np.subtract(*np.quantile(values[finite].astype(float), [0.75, 0.25]))
        if not 1 / SQUARABLE < width < SQUARABLE:
            return (
                f"The prior of {space.labels[column]} is {width:.2g} wide, which {space.dtype} "
                "cannot work with. Use another unit"
            )
    is_lost = ~np.isfinite(drawn.log_prior)
    if is_lost.mean() > MOST_LOST:
        return (
            f"{is_lost.mean():.0%} of the draws from the prior of "
            f"{_without_density(space, drawn.vector[is_lost][0])} have no finite density in "
            f"{space.dtype}. Check its arguments. {OTHER_PRIORS}"
        )
    return None


def _without_density(space: Space, vector: np.ndarray) -> str:
    """The first site that has none at this vector, or all of them if that cannot be told."""
    position = space.decode(jax.numpy.asarray(vector)).position
    with warnings.catch_warnings(action="ignore"):
        trace = run(handlers.substitute(space.prior.program, position), jax.random.key(0))
        for site in space.sites:
            density = log_density(trace[site.name]["fn"], trace[site.name]["value"])
            if not (np.isfinite(density).all() and np.isfinite(vector[site.columns]).all()):
                return site.name
    return " or ".join(site.name for site in space.sites)


def _fits_64_bits(space: Space) -> bool:
    if space.dtype == np.float64:
        return False
    with contextlib.suppress(Exception), jax.enable_x64():
        return not _fault(Space.of(dataclasses.replace(space.prior, dtype=np.dtype(np.float64))))
    return False


def require_resolved(target: np.ndarray, summaries: np.ndarray, from_prior: bool) -> None:
    """Refuse flat summaries that vary by little more than their rounding.

    A small constant is left alone, and so is a sum that is constant but for rounding.
    """
    summaries = summaries[np.isfinite(summaries).all(axis=1)]
    if len(summaries) < 16:
        return
    spans = np.ptp(summaries, axis=0)
    size = abs(target) * np.finfo(target.dtype).eps * 2**23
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
        f"the simulator and the data{or_in_64_bits(value.dtype)}."
    )


def rounded_covariate(label: str, value: float, real: np.dtype) -> ValueError:
    return ValueError(
        f"{label!r} holds {value:.17g}, and {real} numbers of that size are "
        f"{np.spacing(real.type(abs(value))):.2g} apart, so the simulator would get other values. "
        "Subtract a fixed origin, or work out what the simulator needs beforehand, as a column of "
        f"its own. If its last digits do not matter, make it a float{or_in_64_bits(real)}."
    )


def needs_64_bits(label: str, size: float, spread: float) -> ValueError:
    return ValueError(
        f"This fit was made in float64, and JAX now works in float32, which cannot hold {label}: "
        f"it is near {size:.9g}, with a spread of {spread:.2g}. To use it, "
        f"{IN_64_BITS.replace('building the model', 'loading it')}."
    )


def require_held(samples: Mapping[str, np.ndarray]) -> None:
    """Refuse draws that were made in 64 bits, if JAX now has 32 and would round them together."""
    real = jax.numpy.result_type(float)
    wide = {name: v for name, v in samples.items() if v.dtype == np.float64 and v.dtype != real}
    for label, values in scalars(wide, 2).items():
        with np.errstate(over="ignore"):
            rounding = abs(values.astype(real) - values).max()
        is_constant = np.ptp(values) <= PRIOR_STEPS * np.spacing(abs(values).max())
        if not is_constant and rounding > MOST_ROUNDING * values.std():
            raise needs_64_bits(label, values.mean(), values.std())


def require_spread(space: Space, vectors: np.ndarray) -> None:
    """Refuse a posterior that lies between two neighbouring numbers."""
    natural = describe(space, vectors[:BLOCK]).natural
    for column in np.flatnonzero(space.continuous):
        values = natural[:, column].astype(space.dtype)
        step = np.spacing(abs(values).max())
        if values.std(dtype=float) < step / 2:
            raise ValueError(
                f"The posterior of {space.labels[column]} is near {values[0]:.9g}, and narrower "
                f"than the {step:.2g} between {space.dtype} numbers there. Infer its offset from a "
                f"fixed origin{or_in_64_bits(space.dtype)}."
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
                f"Infer its offset from a fixed origin{or_in_64_bits(values.dtype)}."
            )
            return
