"""A dict of NumPyro's own distributions as a plain record. Any other prior is code, and is not."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from glabcjax.model.decoding import describe, draw_prior
from glabcjax.model.priors.catalogue import FAITHFUL
from glabcjax.model.priors.sites import from_distributions, independent_pairs
from glabcjax.model.space import Space
from glabcjax.storage.outline import Record

PROBES = 8
CLASSES = {name: getattr(dist, name, None) for name in FAITHFUL}


def to_record(space: Space) -> Record | None:
    """None unless the record gives the same prior back."""
    pairs = independent_pairs(space.prior)
    if pairs is None:
        return None
    try:
        record = {name: _describe(value) for name, value in pairs}
        rebuilt = from_record(record)
    except (AttributeError, TypeError, ValueError):
        return None
    probes = draw_prior(space, np.random.default_rng(0), PROBES)
    first, second = (np.column_stack(describe(own, probes)) for own in (space, rebuilt))
    return record if np.allclose(first, second, rtol=1e-4, atol=1e-5) else None


def from_record(record: Record) -> Space:
    distributions = {name: _build(own) for name, own in record.items()}
    return Space.of(from_distributions("prior", distributions))


def _describe(value: Any) -> Any:
    """A distribution keeps each of its constructor's arguments under the same name."""
    if isinstance(value, dist.Distribution):
        kind = type(value)
        if CLASSES.get(kind.__name__) is not kind:
            raise TypeError(f"{kind.__name__} is not one of NumPyro's.")
        names = list(inspect.signature(kind.__init__).parameters)
        names = [name for name in names[1:] if name not in ("validate_args", "kwargs")]
        return {kind.__name__: {name: _describe(getattr(value, name)) for name in names}}
    if isinstance(value, tuple):
        return tuple(map(int, value))
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | str | None):
        raise TypeError(f"A {type(value).__name__} cannot be stored.")
    return value


def _build(record: Any) -> Any:
    if not isinstance(record, Mapping):
        return record
    ((name, arguments),) = record.items()
    kind: Any = CLASSES.get(name)
    if kind is None:
        raise ValueError(f"The stored prior has a {name}, which this NumPyro lacks. Pass prior=.")
    return kind(**{key: _build(own) for key, own in arguments.items()})
