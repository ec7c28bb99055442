"""The sizes of a local move's steps, and the parameters that it is restricted to."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from glabcjax.basics.arrays import is_traced, namespace
from glabcjax.basics.checks import one_of
from glabcjax.kernels.parts.positions import columns_of
from glabcjax.model.priors.program import Site
from glabcjax.model.space import Space
from glabcjax.simulators.labels import as_mapping


def sites_named(space: Space, only: str | Sequence[str] | None) -> Sequence[Site]:
    """In the order of `only`, or else all of them in the prior's."""
    if only is None:
        return space.sites
    names = [only] if isinstance(only, str) else list(only)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"only must name some parameters, once each; got {only!r}.")
    sites = {site.name: site for site in space.sites}
    return [sites[one_of("only", name, sites)] for name in names]


def coordinate_scales(name: str, scale: Any, space: Space, sites: Sequence[Site]) -> Any:
    """A positive number for each unconstrained coordinate of `sites`, and 0 for the others."""
    scale = as_mapping(scale)
    xp: Any = jnp if is_traced(scale) else np
    wanted = {site.name: site.free_shape for site in sites}
    size = len(columns_of(sites))
    try:
        if not isinstance(scale, Mapping):
            flat = xp.broadcast_to(xp.asarray(scale, space.dtype), (size,))
        elif set(wanted) <= set(scale) <= {site.name for site in space.sites}:
            pieces = [xp.broadcast_to(xp.asarray(scale[n]), s).ravel() for n, s in wanted.items()]
            flat = xp.concatenate(pieces).astype(space.dtype)
        else:
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number, {size} numbers, or a dict with shapes {wanted}; "
            f"got {scale}."
        ) from None
    if xp is np and not np.all(np.isfinite(flat) & (flat > 0)):
        raise ValueError(f"{name} must be positive and finite, got {scale}.")
    return _among_all(flat, space, sites)


def covariance_factor(covariance: Any, space: Space, sites: Sequence[Site]) -> Any:
    """A square root of a covariance over `sites`, with zeros for the other coordinates."""
    if is_traced(covariance):
        factor: Any = jnp.linalg.cholesky(jnp.asarray(covariance))
    else:
        matrix = np.asarray(covariance, float)
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-4, atol=0)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ValueError(
                f"A matrix scale must be a positive definite covariance, got {matrix}."
            )
        factor = np.linalg.cholesky(matrix)
    rows = _among_all(factor.astype(space.dtype), space, sites)
    return _among_all(rows.T, space, sites).T


def _among_all(values: Any, space: Space, sites: Sequence[Site]) -> Any:
    """With a row for every coordinate."""
    xp = namespace(values)
    source = np.full(space.size, len(values))
    source[columns_of(sites)] = np.arange(len(values))
    return xp.concatenate([values, xp.zeros_like(values[:1])])[source]
