"""What NumPyro's distributions do not say of themselves: their true support, and their atoms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from glabcjax.basics.arrays import is_traced
from glabcjax.model.priors.catalogue import CENSORED, MASKED, has_density, holds, parts

WRAPPERS = dist.Independent, dist.ExpandedDistribution
UPPER_TAIL = 3  # scales above the centre, past which a distribution function is nearly 1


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


def log_density(fn: Any, value: Array) -> Array:
    """`fn.log_prob(value)`, entry by entry, which NumPyro rounds away on an interval in a tail."""
    core = unwrapped(fn)
    if type(core) is not dist.TwoSidedTruncatedDistribution:
        return fn.log_prob(value)
    base = core.base_dist
    if not hasattr(base, "log_cdf"):  # then NumPyro reflects it too
        return fn.log_prob(value)
    # The base is symmetric, so an interval has the mass of its reflection.
    is_far = core.low > base.loc + UPPER_TAIL * base.scale
    low = jnp.where(is_far, 2 * base.loc - core.high, core.low)
    high = jnp.where(is_far, 2 * base.loc - core.low, core.high)
    reflected = dist.TwoSidedTruncatedDistribution(base, low, high, validate_args=False)
    density = reflected.log_prob(jnp.where(is_far, 2 * base.loc - value, value))
    return jnp.where((core.low <= value) & (value <= core.high), density, -jnp.inf)


def require_density(name: str, fn: Any) -> None:
    """Refuse a distribution whose `log_prob` is not the density of its draws."""
    fn = unwrapped(fn)
    fault = None
    components = getattr(
        fn, "component_distributions", [getattr(fn, "component_distribution", None)]
    )
    if holds(fn, MASKED):
        fault = (
            "is masked, which makes it flat and improper. Draw it outside the mask, from a proper "
            "distribution"
        )
    elif holds(fn, CENSORED):
        fault = "is censored, which is for observations. Use a truncated distribution"
    elif not has_density(fn):
        fault = (
            f"is a {type(fn).__name__}, which has no log_prob. Use a distribution that has one, or "
            "draw it inside the simulator"
        )
    elif any(isinstance(part, dist.ProjectedNormal) for part in parts(fn)):
        fault = "lies on a sphere. Wrap it in handlers.reparam, with ProjectedNormalReparam"
    elif isinstance(fn, dist.TransformedDistribution) and fn.base_dist.support.is_discrete:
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
    if fault:
        raise TypeError(f"The prior of {name!r} {fault}.")
    if isinstance(fn, dist.TransformedDistribution):
        require_density(name, fn.base_dist)


def improper(name: str, fn: Any) -> TypeError:
    """The error for a site that cannot be drawn or transformed, with a prior that would serve."""
    support = getattr(fn, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    example = "a wide Normal, a LogNormal or a Uniform"
    if support is constraints.ordered_vector or support is constraints.positive_ordered_vector:
        steps = "transforms.OrderedTransform()"
        if support is constraints.positive_ordered_vector:
            steps = f"[{steps}, transforms.ExpTransform()]"
        example = f"TransformedDistribution(Normal(0, 1).expand({list(fn.shape())}), {steps})"
    return TypeError(
        f"The prior of {name!r} ({type(unwrapped(fn)).__name__}) is improper, or cannot be drawn "
        "or transformed. Give it a proper one, on the scale of the values that you expect, such "
        f"as {example}."
    )


def _is_real(support: Any) -> bool:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support is constraints.real or isinstance(support, type(constraints.real))


def is_point_mass(fn: Any) -> bool:
    return isinstance(unwrapped(fn), dist.Delta)


def is_number(value: Any) -> bool:
    if hasattr(value, "log_prob"):
        return False
    return is_traced(value) or np.asarray(value).dtype.kind in "biuf"
