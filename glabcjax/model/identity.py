"""What makes two models the same, in a form that can be stored.

Functions cannot be compared, so they are described by what they do to fixed inputs.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from glabcjax.internals.tracing import Traced
from glabcjax.model.decoding import BatchDecoder, decode_rows
from glabcjax.model.model import Model
from glabcjax.model.precision import LARGE
from glabcjax.simulators import data

Rounding = tuple[float, float]  # relative, and absolute
LAST_DIGITS = 2e-6, 1e-7


def digest(tree: Any) -> str:
    hashed = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        hashed.update(f"{leaf.dtype.str}{leaf.shape}".encode() + leaf.tobytes())
    return hashed.hexdigest()


def describe_target(model: Model) -> dict[str, Any]:
    """Everything that K(d(x, y)) depends on."""
    comparison = model.comparison
    target = np.asarray(data.flatten(comparison.target))
    summary = None
    if comparison.summary is not None:
        other = data.each(lambda x: (np.roll(x, 1) * 2 + 1).astype(x.dtype), model.observed)
        summary = [_project(target), _probe(model, comparison.summary, other)]
    observed = data.flatten(data.each(lambda x: np.asarray(x, np.float32) + 0, model.observed))
    description = {
        "observed data": digest(observed),
        "summary": summary,
        "scale": "auto" if isinstance(model.scale, str) else _project(np.log(comparison.scale)),
        "distance": _describe_distance(model, target),
        "weighting": model.weighting,
        "epsilon": repr(model.epsilon),
    }
    if model.trials is not None:
        description["covariates"] = digest(model.trials.covariates)
    if model.engine.skips and abs(target).max() > LARGE:
        description["remainder of the data"] = digest(comparison.residue)
    return description


def _describe_distance(model: Model, target: np.ndarray) -> str | list[float | None]:
    comparison = model.comparison
    if comparison.learned is not None:
        return f"{comparison.name} {digest(comparison.learned)}"
    if comparison.name is not None:
        return comparison.name
    nearby = (target + _pattern(target.size) * step for step in (0.1, 1))
    summaries = (data.unflatten(s.astype(target.dtype), comparison.target) for s in nearby)
    return [_probe(model, comparison.distance, s, comparison.target) for s in summaries]


def describe_prior(model: Model, probes: Any) -> list[Any]:
    """The prior at `probes`, which are vectors that the first run drew from its own."""
    space = model.space
    decoded = decode_rows(space, np.resize(probes, (len(probes), space.size)).astype(space.dtype))
    layout = [f"{site.name}{site.shape}" for site in space.sites]
    values = (np.ravel(leaf) for leaf in jax.tree.leaves(decoded.position))
    return [*layout, *map(_project, (*values, *np.asarray(decoded.log_prior)))]


def describe_fixed(model: Model, probes: Any) -> dict[str, float]:
    """The fixed parameters and deterministic sites at `probes`, by name."""
    space = model.space
    if not space.derived:
        return {}
    named = BatchDecoder(space)(np.asarray(probes, space.dtype))
    return {name: _project(named[name]) for name in space.derived}


def describe_feed(model: Model) -> float:
    """What the trials are given, at one vector of parameters."""
    assert model.trials is not None
    vector = (_pattern(model.space.size) - 1).astype(model.space.dtype)
    return _project(abs(np.asarray(model.trials.feed(vector)[0])))


def differences(
    first: Mapping[str, Any], second: Mapping[str, Any], rounding: Mapping[str, Rounding] = {}
) -> list[str]:
    """`rounding` is for entries in which machines differ by more than the last digits."""
    shared = (name for name in first if name in second)
    return [n for n in shared if not _same(first[n], second[n], rounding.get(n, LAST_DIGITS))]


def _same(first: Any, second: Any, rounding: Rounding) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        alike = (_same(*pair, rounding) for pair in zip(first, second))
        return len(first) == len(second) and all(alike)
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, *rounding))
    return first == second


def _pattern(size: int) -> np.ndarray:
    return 0.5 + np.arange(1, size + 1) * 0.6180339887 % 1


def _project(values: Any) -> float:
    flat = np.nan_to_num(np.ravel(values).astype(float), nan=0.5, posinf=1e30, neginf=-1e30)
    return float(flat @ _pattern(flat.size))


def _probe(model: Model, fn: Any, *inputs: Any) -> float | None:
    try:
        with np.errstate(all="ignore"):
            fn = fn.source if isinstance(fn, Traced) else fn
            output = fn(*(inputs if model.engine.skips else map(data.to_jax, inputs)))
        return _project(data.flatten(data.to_numpy("output", output)))
    except Exception:  # made-up data may be outside the function's domain
        return None
