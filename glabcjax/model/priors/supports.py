"""What NumPyro's distributions do not say of themselves: their true support, and their atoms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

WRAPPERS = dist.Independent, dist.ExpandedDistribution


def unwrapped(fn: Any) -> Any:
    while isinstance(fn, WRAPPERS):
        fn = fn.base_dist
    return fn


def is_narrower(fn: Any) -> bool:
    """Whether the support may be less than it says, which is its last transform's whole range."""
    fn = unwrapped(fn)
    if not isinstance(fn, dist.TransformedDistribution):
        return False
    inherited = (
        next(cls for cls in type(fn).__mro__ if "support" in vars(cls))
        is dist.TransformedDistribution
    )
    return inherited and (
        len(fn.transforms) > 1 or not _is_real(fn.base_dist.support) or is_narrower(fn.base_dist)
    )


def is_inside(fn: Any, value: Array) -> Array:
    """Whether `value` can be drawn: it is followed back through each transform."""
    inside = jnp.all(fn.support(value))
    if not is_narrower(fn):
        return inside
    for transform in reversed(unwrapped(fn).transforms):
        value = transform.inv(value)
    return inside & jnp.all(jnp.isfinite(value)) & is_inside(unwrapped(fn).base_dist, value)


def stand_in(fn: Any) -> Array:
    """Some value inside a support that `is_narrower`."""
    fn = unwrapped(fn)
    base = fn.base_dist
    value = (
        stand_in(base) if is_narrower(base) else base.support.feasible_like(jnp.zeros(base.shape()))
    )
    for transform in fn.transforms:
        value = transform(value)
    return value


def require_density(name: str, fn: Any) -> None:
    """Refuse a distribution whose `log_prob` is not the density of its draws."""
    fn, fault = unwrapped(fn), None
    components = getattr(
        fn, "component_distributions", [getattr(fn, "component_distribution", None)]
    )
    if isinstance(fn, dist.TransformedDistribution) and fn.base_dist.support.is_discrete:
        fault = "transforms integers. Sample the integers, and transform them in the simulator"
    elif isinstance(fn, dist.FoldedDistribution) and (
        is_narrower(fn.base_dist) or not _is_real(fn.base_dist.support)
    ):
        fault = "folds a bounded distribution. Sample that, and take abs() in the simulator"
    elif any(is_narrower(part) or isinstance(unwrapped(part), dist.Delta) for part in components):
        fault = (
            "mixes a point mass or a transformed distribution. Sample an indicator beside each "
            "part, and choose between them in the simulator"
        )
    elif "Censored" in type(fn).__name__:
        fault = "is censored, which is for observations. Use a truncated distribution"
    if fault:
        raise TypeError(f"The prior of {name!r} {fault}.")
    if isinstance(fn, dist.TransformedDistribution):
        require_density(name, fn.base_dist)


def _is_real(support: Any) -> bool:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support is constraints.real or isinstance(support, type(constraints.real))


def is_point_mass(fn: Any) -> bool:
    return isinstance(unwrapped(fn), dist.Delta)


def is_number(value: Any) -> bool:
    return not hasattr(value, "log_prob") and np.asarray(value).dtype.kind in "biuf"
