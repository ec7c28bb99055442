"""Refusing numbers that the working precision would turn into zero or infinity."""

import numpy as np

IN_64_BITS = 'call jax.config.update("jax_enable_x64", True) before building the model'
SQUARABLE = 1e140  # and its inverse: sizes whose variances double precision still holds
HEADROOM = 2.0**12  # above the least normal number, so that differences can be held too


def require_in_range(what: str, values: np.ndarray | float, real: np.dtype) -> None:
    require_no_underflow(what, values, real)
    if (largest := _largest(values)) > min(float(np.finfo(real).max), SQUARABLE):
        raise _beyond(what, largest, real)


def require_no_underflow(what: str, values: np.ndarray | float, real: np.dtype) -> None:
    """The largest value sets the unit. Smaller ones may round to nothing beside it."""
    if (
        0
        < (largest := _largest(values))
        < max(HEADROOM * float(np.finfo(real).tiny), 1 / SQUARABLE)
    ):
        raise _beyond(what, largest, real)


def or_in_64_bits(real: np.dtype) -> str:
    """The end of a sentence of advice."""
    return "" if real == np.float64 else f"; or {IN_64_BITS}"


def _largest(values: np.ndarray | float) -> float:
    sizes = abs(np.asarray(values, float))
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))


def _beyond(what: str, size: float, real: np.dtype) -> ValueError:
    return ValueError(
        f"{what} is of size {size:.2g}, which {np.dtype(real)} cannot work with. Use another "
        f"unit, in both the simulator and the data{or_in_64_bits(real)}."
    )
