"""Putting columns of any origin, unit and tails on one footing, for NumPy and JAX arrays alike."""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, namespace

EDGE = 4.0  # in spreads: normal values pass unchanged, and wilder ones are drawn in
SMALLEST_RATIO = 1e-6  # to the observed value that 32 bits can tell from zero


class Standardiser(NamedTuple):
    """It narrows to 32 bits only after it has subtracted and scaled."""

    centre: Numbers
    spread: Numbers  # inf for a constant column

    def __call__(self, values: Either) -> Either:
        with np.errstate(over="ignore"):
            return tame((values - self.centre) / self.spread).astype(np.float32, copy=False)


class OutputTransform(NamedTuple):
    """A power transform for each output, which arrives as its gap from the observed value."""

    reference: Numbers  # the observed value, or 1 more for a count
    power: Numbers
    is_count: Numbers
    standard: Standardiser

    def __call__(self, gaps: Either) -> Either:
        return self.standard(box_cox(gaps, self.reference, self.power))


def box_cox(gaps: Either, reference: Numbers | float, power: Numbers | float) -> Either:
    xp = namespace(gaps)
    if xp is np and np.all(power == 1):
        return gaps
    ratio = xp.maximum(1 + gaps / reference, SMALLEST_RATIO)
    return xp.where(power == 1, gaps, xp.where(power == 0, xp.log(ratio), 2 * xp.sqrt(ratio) - 2))


def tame(values: Either) -> Either:
    """The identity up to `EDGE`, and logarithmic beyond."""
    xp = namespace(values)
    inside = xp.clip(values, -EDGE, EDGE)
    return inside + xp.copysign(xp.log1p(xp.minimum(abs(values - inside), 1e30)), values)


def quadratic(values: Either) -> Either:
    """The columns, then all their products."""
    rows, columns = np.triu_indices(values.shape[-1])
    products = values[..., rows] * values[..., columns]
    return namespace(values).concatenate([values, products], axis=-1)
