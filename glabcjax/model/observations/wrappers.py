"""An observed site's distribution, taken apart into its masks, its censoring and what is drawn."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from glabcjax.model.priors.catalogue import CENSORED, MASKED, UNDRAWABLE, holds, is_a, mended, parts
from glabcjax.model.priors.supports import WRAPPERS


class Peeled(NamedTuple):
    """Its arrays broadcast against the site's entries. An interval's two ends are one entry."""

    core: Any  # the distribution of the entries, before any is masked or censored
    present: Array
    left: Array  # whether the entry is censored on that side
    right: Array
    has_intervals: bool
    terms: dict[str, Callable[[Array], Array]]  # of its density, that no draw reflects


def peel(name: str, fn: Any) -> Peeled:
    if is_a(fn, WRAPPERS):
        return peel(name, fn.base_dist)
    if is_a(fn, MASKED):
        inner = peel(name, fn.base_dist)
        mask = jnp.asarray(fn._mask, bool)
        mask = mask.reshape(mask.shape + (1,) * (fn.event_dim - inner.has_intervals))
        return inner._replace(present=inner.present & mask)
    if is_a(fn, CENSORED):
        return _peel_censoring(name, fn)
    if is_a(fn, (dist.TransformedDistribution,)) and holds(fn, MASKED):
        return _peel_transforms(name, fn)
    _require_drawable(name, fn)
    points = [part.log_density for part in parts(fn) if isinstance(part, dist.Delta)]
    terms: dict[str, Callable[[Array], Array]] = {}
    if points:
        terms["Delta's log_density"] = lambda _: jnp.array([jnp.sum(each) for each in points])
    return Peeled(fn, jnp.asarray(True), jnp.asarray(False), jnp.asarray(False), False, terms)


def fitted_to(
    name: str, fn: Any, shape: tuple[int, ...], sample_shape: tuple[int, ...] = ()
) -> Any:
    """`fn`, expanded to data of this shape: data without a plate are independent draws."""
    expanded = fn
    if sample_shape + fn.shape() != shape:
        with contextlib.suppress(ValueError):
            expanded = fn.expand(shape[len(sample_shape) : len(shape) - fn.event_dim])
    if sample_shape + expanded.shape() != shape:
        raise ValueError(f"site {name!r} simulates shape {fn.shape()} but observes shape {shape}")
    return mended(expanded)


def _peel_censoring(name: str, fn: Any) -> Peeled:
    if holds(fn.base_dist, CENSORED) or fn.base_dist.event_shape:
        raise ValueError(
            f"Site {name!r} has a {type(fn).__name__} of a {type(fn.base_dist).__name__}, which "
            "has no distribution function. Censor single values, once: "
            "IntervalCensoredDistribution takes both sides."
        )
    inner = peel(name, fn.base_dist)
    if isinstance(fn, dist.LeftCensoredDistribution):
        return inner._replace(left=fn.censored)
    if isinstance(fn, dist.RightCensoredDistribution):
        return inner._replace(right=fn.censored)
    return inner._replace(left=fn.left_censored, right=fn.right_censored, has_intervals=True)


def _peel_transforms(name: str, fn: Any) -> Peeled:
    """A mask beneath transforms is a gap if they keep the entries apart."""
    if holds(fn, CENSORED) or any(map(_mixes_entries, fn.transforms)):
        raise _buried(name, fn)
    inner = peel(name, fn.base_dist)
    core = dist.TransformedDistribution(fitted_to(name, inner.core, fn.shape()), fn.transforms)
    term = functools.partial(_jacobian_in_gaps, fn.transforms, inner.present)
    return inner._replace(core=core, terms=inner.terms | {"Jacobian beneath its mask": term})


def _jacobian_in_gaps(transforms: list[Any], present: Array, value: Array) -> Array:
    """NumPyro keeps it in the density of an entry that is masked beneath the transforms."""
    total = jnp.zeros(value.shape)
    for transform in reversed(transforms):
        before = transform.inv(value)
        total += transform.log_abs_det_jacobian(before, value)
        value = before
    return jnp.where(present, 0, total)


def _mixes_entries(transform: Any) -> bool:
    return bool(transform.domain.event_dim or transform.codomain.event_dim)


def _require_drawable(name: str, fn: Any) -> None:
    if holds(fn, (*MASKED, *CENSORED)):
        raise _buried(name, fn)
    for part in parts(fn):
        if isinstance(part, UNDRAWABLE):
            raise ValueError(
                f"Site {name!r} observes a {type(part).__name__}, which has a density and nothing "
                "to draw. Observe a distribution of the data."
            )


def _buried(name: str, fn: Any) -> ValueError:
    inner = next(part for part in parts(fn) if is_a(part, (*MASKED, *CENSORED)))
    return ValueError(
        f"Site {name!r} has a {type(inner).__name__} inside a {type(fn).__name__}, whose density "
        "is then that of no draws. Mask or censor the whole distribution, and not its parts."
    )
