"""Named parameters, as users hold them, and the unconstrained vector that kernels move."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.model.priors.program import Site
from glabcjax.model.space import Position, Space
from glabcjax.simulators.labels import as_mapping

CELLS = 2**31 - 1  # folded into a key, and beyond the reach of any split of it


def as_position(name: str, space: Space, position: Mapping[str, Any]) -> Position:
    position = as_mapping(position)
    space.check_position(name, position)
    return {site.name: jnp.asarray(position[site.name]) for site in space.sites}


def typed(space: Space, position: Position) -> Position:
    """In the types that decoding gives."""
    return {name: value.astype(space.example[name].dtype) for name, value in position.items()}


def vector_at(space: Space, key: Array, position: Position, known: Array) -> Array:
    """The vector of `position`; NaN outside the support.

    It keeps those coordinates of `known` that still hold, so that rounding moves nothing.
    """
    encoded = space.encode(position, jax.random.fold_in(key, CELLS))
    if known.shape != encoded.shape:
        return encoded
    holds = _agrees(space, position, known)
    vector = jnp.where(holds, known, encoded)
    # A support can depend on a parameter that has changed.
    return jnp.where(_agrees(space, position, vector) & holds, vector, encoded)


def _agrees(space: Space, position: Position, vector: Array) -> Array:
    """For each coordinate, whether its parameter has the value that `position` gives it."""
    decoded = space.decode(vector)
    flags = [
        jnp.full(
            len(columns_of([site])), jnp.all(decoded.position[site.name] == position[site.name])
        )
        for site in space.sites
    ]
    return jnp.concatenate(flags) & (decoded.log_prior > -jnp.inf)


def columns_of(sites: Iterable[Site]) -> list[int]:
    return [index for site in sites for index in range(site.columns.start, site.columns.stop)]
