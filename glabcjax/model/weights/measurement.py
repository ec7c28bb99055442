"""The distribution that a user states for data, or a dict of them: its draws and its density."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from glabcjax.basics.arrays import is_traced
from glabcjax.model.observations.wrappers import fitted_to
from glabcjax.model.priors.catalogue import has_density, parts
from glabcjax.model.priors.supports import log_density as entrywise
from glabcjax.model.priors.supports import unwrapped
from glabcjax.simulators import data

CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits  # which index by their value


def checked(what: str, stated: Any, like: Any) -> Any:
    """The distributions, each expanded to the shape of its data."""
    if not all(isinstance(fn, dist.Distribution) for fn in data.parts(stated)):
        raise TypeError(
            f"{what} must return a NumPyro distribution, such as dist.Normal(mean, sd), or a dict "
            f"of them by the names of the data; got {stated!r:.80}."
        )
    names = [sorted(own) if isinstance(own, Mapping) else "one array" for own in (stated, like)]
    if names[0] != names[1]:
        raise ValueError(f"{what} is for {names[0]}, and the data are {names[1]}.")

    def fitted(fn: Any, part: Any) -> Any:
        try:
            return fitted_to(what, fn, tuple(part.shape))
        except ValueError:
            raise ValueError(
                f"{what} gives a distribution of shape {fn.shape()}, for data of shape "
                f"{tuple(part.shape)}."
            ) from None

    return data.each(fitted, stated, like)


def have_densities(stated: Any) -> bool:
    return all(_is_known(part) for fn in data.parts(stated) for part in parts(fn))


def _is_known(fn: Any) -> bool:
    """The density of a `Likelihood` is only learnt, so nothing that rests on it is exact."""
    return has_density(fn) and not hasattr(fn, "learnt")


def draw(key: Array, stated: Any) -> Any:
    keys = iter(jax.random.split(key, len(data.parts(stated))))
    return data.each(lambda fn: jnp.asarray(fn.sample(next(keys))), stated)


def fill(key: Array, stated: Any, observed: Any) -> Any:
    """The data with a draw in each gap, given the rest of its vector."""
    return data.each(given_the_rest, stated, draw(key, stated), observed)


def given_the_rest(fn: Any, drawn: Array, value: Array) -> Array:
    """A normal vector's draw is moved by its regression on the part that was seen."""
    core = unwrapped(fn)
    is_gap = jnp.isnan(value)
    if isinstance(core, dist.MultivariateNormal):
        misses = jnp.where(is_gap, 0, value - drawn)[..., None]
        slopes = jnp.linalg.solve(_covariance_of_seen(core, is_gap), misses)
        drawn += (core.covariance_matrix * slopes.mT).sum(axis=-1)
    return jnp.where(is_gap, drawn, value)


def log_densities(stated: Any, observed: Any) -> Any:
    """Of each value, or each vector that is drawn as one. A gap has 0, and a failure NaN."""
    return data.each(_log_density, stated, observed)


def total(by_value: Any) -> Array:
    return sum((part.sum() for part in data.parts(by_value)), jnp.zeros(()))


def require_whole_gaps(what: str, event_dims: Sequence[int], observed: Any) -> None:
    """Refuse a gap in part of a vector whose other parts have no known density."""
    if is_traced(observed):
        return
    for event_dim, part in zip(event_dims, data.parts(observed)):
        if not has_whole_gaps(event_dim, part):
            raise ValueError(
                f"The data have a gap in part of a vector that {what} draws as one. Only a "
                "MultivariateNormal can leave out a part: make the whole vector a gap, or give "
                "each part a distribution of its own."
            )


def has_whole_gaps(event_dim: int, values: np.ndarray) -> bool:
    is_gap = np.isnan(values)
    axes = tuple(range(-event_dim, 0))
    return bool((is_gap.any(axis=axes) == is_gap.all(axis=axes)).all())


def indivisible_axes(fn: Any) -> int:
    """The number of last axes along which a gap must be whole."""
    core = unwrapped(fn)
    return 0 if isinstance(core, dist.MultivariateNormal) else core.event_dim


def log_complete(fn: Any, value: Array) -> Array:
    """Of values without gaps."""
    core = unwrapped(fn)
    density = _of_values(core, value.astype(int) if isinstance(core, CATEGORICAL) else value)
    if jnp.shape(density) != value.shape[: value.ndim - core.event_dim]:
        raise ValueError(
            f"The log_prob of {type(core).__name__} has shape {jnp.shape(density)}, for data of "
            f"shape {value.shape} and events of shape {core.event_shape}."
        )
    return jnp.where(_is_supported(core, value), density, -jnp.inf)


def log_censored(fn: Any, low: Array, high: Array, is_outside: Array) -> Array:
    """The chance of (low, high], or of all the rest. Where the ends are equal, the density."""
    core = unwrapped(fn)
    has_ends = low < high
    inside = _stand_in(core, low)

    def below(end: Array) -> Array:
        end = jnp.floor(end) if core.support.is_discrete else end
        is_within = has_ends & jnp.isfinite(end) & _is_supported(core, end)
        return jnp.where(is_within, core.cdf(jnp.where(is_within, end, inside)), end > inside)

    mass = below(high) - below(low)
    mass = jnp.maximum(jnp.where(is_outside, 1 - mass, mass), jnp.finfo(mass.dtype).tiny)
    return jnp.where(has_ends, jnp.log(mass), _log_density(core, jnp.where(has_ends, jnp.nan, low)))


def _log_density(fn: Any, value: Array) -> Array:
    core = unwrapped(fn)
    is_gap = jnp.isnan(value)
    if isinstance(core, dist.MultivariateNormal):
        density = _marginal_normal(core, value, is_gap)
    else:
        density = log_complete(core, jnp.where(is_gap, _stand_in(core, value), value))
    return jnp.where(is_gap.all(axis=tuple(range(-core.event_dim, 0))), 0.0, density)


def _of_values(fn: Any, value: Array) -> Array:
    density = entrywise(fn, value)
    if isinstance(fn, dist.GammaPoisson):  # NumPyro gives NaN for a mean of 0, as after extinction
        return jnp.where(jnp.isinf(fn.rate), jnp.where(value == 0, 0.0, -jnp.inf), density)
    return density


def _is_supported(fn: Any, value: Array) -> Array:
    """With validation off, `log_prob` can be finite outside the support."""
    try:
        inside = fn.support(value)
    except (NotImplementedError, TypeError, ValueError):
        return jnp.asarray(True)
    return jnp.all(inside, axis=tuple(range(value.ndim - fn.event_dim, jnp.ndim(inside))))


def _stand_in(fn: Any, value: Array) -> Array:
    """A value for a gap, at which the density's gradient is finite."""
    try:
        return jax.lax.stop_gradient(fn.support.feasible_like(value)).astype(value.dtype)
    except (AttributeError, NotImplementedError):
        return jnp.ones_like(value)


def _marginal_normal(fn: Any, value: Array, is_gap: Array) -> Array:
    """Each gap is made an independent standard normal at 0, whose density is then taken off."""
    covariance = _covariance_of_seen(fn, is_gap)
    residual = jnp.where(is_gap, 0, jnp.nan_to_num(value) - fn.loc)
    centred = dist.MultivariateNormal(0.0, covariance, validate_args=False)
    return centred.log_prob(residual) + 0.5 * np.log(2 * np.pi) * is_gap.sum(axis=-1)


def _covariance_of_seen(fn: Any, is_gap: Array) -> Array:
    is_seen = ~is_gap[..., :, None] & ~is_gap[..., None, :]
    return jnp.where(is_seen, fn.covariance_matrix, jnp.eye(is_gap.shape[-1]))
