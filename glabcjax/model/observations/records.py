"""What an experiment writes down of a draw, so that a match is as likely as `log_prob` says.

A censored entry is written as its bound whenever the draw lies beyond it, and an interval as its
middle whenever the draw lies inside. That alone gives the right likelihood. But the entries that
were seen exactly could have been censored too, and simulations in which they never are would not
resemble the data. So each gets a limit beyond its own value, which leaves its likelihood as it is.
The limits are drawn from the Kaplan-Meier estimate of the bounds' distribution: under one
detection limit, every entry has that limit.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.pytrees import pytree, static


@pytree
class Record:
    """Each array before `edges` has one value for each entry of the site."""

    observed: Array  # NaN in the gaps
    present: Array
    low: Array  # a draw in (low, high] is written as the middle of the two
    high: Array
    is_outside: Array  # the datum is that the draw was not there, and is written as `low`
    is_binned: Array  # any other draw is written as the middle of its cell among `edges`
    floor: Array
    ceiling: Array
    edges: Array
    is_discrete: bool = static()

    def write(self, draw: Array) -> Array:
        written = draw.astype(self.observed.dtype)
        if len(self.edges):
            edges = jnp.asarray(self.edges)
            cell = jnp.clip(jnp.searchsorted(edges, draw), 1, len(edges) - 1)
            is_binned = self.is_binned & (edges[0] < draw) & (draw <= edges[-1])
            written = jnp.where(is_binned, _middle(edges[cell - 1], edges[cell]), written)
        written = jnp.where(draw <= self.floor, self.floor, written)
        written = jnp.where(draw >= self.ceiling, self.ceiling, written)
        is_inside = (self.low < draw) & (draw <= self.high)
        inside = jnp.where(self.is_outside, self.high, self.observed)
        written = jnp.where(is_inside, inside, jnp.where(self.is_outside, self.low, written))
        return jnp.where(self.present & ~jnp.isnan(draw), written, jnp.nan)

    def ends(self, written: Array) -> tuple[Array, Array, Array]:
        """The draws that are written so: those in (low, high], or if the flag is set all others.

        The two ends are equal for a draw that is written as it is.
        """
        low = high = written
        if len(self.edges):
            edges = jnp.asarray(self.edges)
            cell = jnp.clip(jnp.searchsorted(edges, written), 1, len(edges) - 1)
            is_binned = self.is_binned & (edges[0] < written) & (written <= edges[-1])
            low = jnp.where(is_binned, edges[cell - 1], low)
            high = jnp.where(is_binned, edges[cell], high)
        is_own = (self.low < jnp.inf) & (self.is_outside | (written == self.observed))
        cases = [jnp.isnan(written), is_own, written >= self.ceiling, written <= self.floor]
        least = self.ceiling - self.is_discrete
        low = jnp.select(cases, [written, self.low, least, -jnp.inf], low)
        high = jnp.select(cases, [written, self.high, jnp.inf, self.floor], high)
        return low, high, self.is_outside & (written == self.low)

    def at(self, row: Array) -> "Record":
        """That of one step of a scan."""
        names = vars(self).keys() - {"edges", "is_discrete"}
        rows: dict[str, Any] = {
            name: jnp.asarray(getattr(self, name))[row] for name in sorted(names)
        }
        return dataclasses.replace(self, **rows)


def record_of(
    lower: np.ndarray,
    upper: np.ndarray,
    present: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    is_discrete: bool,
) -> Record:
    """`lower` and `upper` are the ends of each entry, and are equal unless it is an interval."""
    is_below = present & left & ~right
    is_above = present & right & ~left
    is_outside = present & left & right
    is_exact = present & ~left & ~right & np.isclose(lower, upper)  # as NumPyro tells them
    is_interval = present & ~left & ~right & ~is_exact
    has_ends = is_interval | is_outside

    # An integer that exceeds its bound is at least the next one.
    least = np.floor(lower) + 1 if is_discrete else lower
    with np.errstate(invalid="ignore"):
        middle = _middle(lower, upper)
    observed = np.select(
        [is_below, is_above, is_interval, present], [upper, least, middle, lower], np.nan
    )
    # An interval that ends at a bound does not reach past it.
    top = upper if is_discrete else np.nextafter(upper, -np.inf)
    bottom = np.nextafter(lower, np.inf)
    counted = present & ~is_outside
    edges = np.array([])
    if is_interval.any():
        edges = np.unique([*lower[is_interval | is_above], *upper[is_interval | is_below]])
    real = jnp.result_type(float)
    arrays = {
        "observed": observed,
        "low": np.where(has_ends, lower, np.inf),
        "high": np.where(has_ends, upper, np.inf),
        "floor": -_limits(-np.where(is_interval, bottom, observed), is_below, counted),
        "ceiling": _limits(np.where(is_interval, top, observed), is_above, counted),
        "edges": edges,
    }
    return Record(
        present=jnp.asarray(present),
        is_outside=jnp.asarray(is_outside),
        is_binned=jnp.asarray(~is_exact),
        is_discrete=is_discrete,
        **{name: jnp.asarray(values, real) for name, values in arrays.items()},
    )


def _middle(low: Any, high: Any) -> Any:
    return low + (high - low) / 2


def _limits(values: np.ndarray, is_bound: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """An upper limit for each entry: its own bound, or one drawn among those above its value."""
    bounds, ties = np.unique(values[is_bound], return_counts=True)
    ordered = np.sort(values[counted])
    later = len(ordered) - np.searchsorted(ordered, bounds, side="right")
    survival = np.concatenate([[1.0], np.cumprod(later / (later + ties))])
    passed = np.searchsorted(bounds, values, side="right")
    levels = survival[passed] * np.random.default_rng(0).random(values.shape)
    chosen = np.maximum(np.searchsorted(-survival[1:], -levels), passed)
    return np.where(is_bound, values, np.append(bounds, np.inf)[chosen])
