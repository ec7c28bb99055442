"""What makes two models the same, in a form that can be stored.

Functions cannot be compared, so they are described by what they do to fixed inputs.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Mapping
from types import CodeType
from typing import Any

import jax
import numpy as np
import numpyro

from glabcjax.internals import jaxprs
from glabcjax.internals.tracing import Traced
from glabcjax.model.decoding import decode_rows
from glabcjax.model.model import Model
from glabcjax.model.precision import LARGE
from glabcjax.simulators import data
from glabcjax.simulators.processes.timeouts import TimedFunction
from glabcjax.simulators.programs.program import Program
from glabcjax.simulators.trials.host_calls import EveryTrial, OneTrial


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


def describe_simulator(model: Model) -> dict[str, str]:
    """A digest of the simulator's code, under the name of the versions that it holds for.

    Running it would cost simulations, so a JAX simulator is known by its trace, and a host one by
    its own bytecode.
    """
    if model.engine.skips:
        return _describe_host_function(model.engine.simulator.fn.value)
    simulator: Any = model.engine.fn.source.function()
    (simulator,) = simulator.args  # without the wrapper that checks its output
    text, arrays = jaxprs.printed(simulator, jax.random.key(0), model.space.example)
    versions = f"jax {jax.__version__}, numpyro {numpyro.__version__}"
    return {versions: digest([text.encode(), *arrays])}


def _describe_host_function(fn: Any) -> dict[str, str]:
    while isinstance(fn, TimedFunction | OneTrial | EveryTrial):
        fn = fn.__wrapped__
    if isinstance(fn, Program):
        return {"command": digest([os.path.basename(part) for part in fn.command])}
    python = sys.implementation.cache_tag
    description = {f"{python} with constants": digest(repr(_written(fn)))}
    if hasattr(fn, "__code__"):  # all that formats 1 to 4 stored
        description[python] = digest(_instructions(fn.__code__))
    return description


def _written(fn: Any) -> list[object]:
    """A callable's code, with the constants in its body, its defaults and its bound arguments."""
    if isinstance(fn, functools.partial):
        return [_written(fn.func), _constant(fn.args), _named(fn.keywords)]
    if not hasattr(fn, "__code__"):
        fn = type(fn).__call__
    if not hasattr(fn, "__code__"):
        return []
    parts: list[object] = [
        _body(fn.__code__, fn.__doc__),
        _constant(getattr(fn, "__defaults__", None)),
        _named(getattr(fn, "__kwdefaults__", None) or {}),
    ]
    if hasattr(fn, "__wrapped__"):
        parts.append(_written(fn.__wrapped__))
    return parts


def _body(code: CodeType, docstring: str | None = None) -> list[object]:
    constants = [_constant(value) for value in code.co_consts if value is not docstring]
    return [code.co_code, code.co_names, constants]


def _named(arguments: Mapping[str, object]) -> list[object]:
    return [(name, _constant(arguments[name])) for name in sorted(arguments)]


def _constant(value: object) -> object:
    """The same in every process. An object that may change while a run goes on is left out."""
    if isinstance(value, CodeType):
        return _body(value)
    if isinstance(value, tuple):
        return [_constant(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(repr(_constant(item)) for item in value)
    if isinstance(value, str | bytes | int | float | complex):
        return repr(value)
    return None


def _instructions(code: CodeType) -> list[Any]:
    numbers = [repr(c) for c in code.co_consts if isinstance(c, int | float | tuple)]
    inner = [_instructions(c) for c in code.co_consts if isinstance(c, CodeType)]
    return [code.co_code, *code.co_names, *numbers, *inner]


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    return [name for name in first if name in second and not _same(first[name], second[name])]


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):  # machines round differently
        return bool(np.isclose(first, second, rtol=2e-6, atol=1e-7))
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
