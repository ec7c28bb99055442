"""Taking in the user's summary and distance: as JAX code to trace, or as Python for the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.internals.tracing import UNTRACEABLE, HiddenRandomness, Traced, trace_function
from glabcjax.pytrees import Closure
from glabcjax.simulators import data, labels


class Summary(NamedTuple):
    fn: Traced | Closure | None
    value: Any  # of the observed data
    names: labels.Labels
    template: Any = None  # the observed data as they were given, if the summary needs that form


def take_summary(summary: Any, given: Any, observed: Any, on_host: bool, real: Any) -> Summary:
    """A summary gets `observed`, which is `given` in NumPy, unless it works only on `given`."""
    if summary is None:
        return Summary(None, observed, labels.labels_of(given))
    if not callable(summary):
        raise TypeError(f"summary must be a function of one data set, got {summary!r:.80}.")
    template = None
    try:
        output = summary(observed if on_host else data.to_jax(observed))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        if not on_host or isinstance(given, np.ndarray | list | float):
            raise
        output, template = summary(given), given
    value = labels.align("summary(observed)", output)
    if on_host and not gives_jax(output):
        return Summary(Closure.whole(summary), value, labels.labels_of(output), template)
    example = data.each(lambda part: part.astype(real), observed) if on_host else observed
    return Summary(_trace("The summary", summary, example), value, labels.labels_of(output))


def take_distance(
    distance: Callable[[Any, Any], Any], target: Any, on_host: bool
) -> Traced | Closure:
    if on_host and not gives_jax(distance(target, target)):
        return Closure.whole(distance)
    return _trace("The distance", distance, target, target)


def gives_jax(output: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))


def _trace(what: str, fn: Any, *examples: Any) -> Traced:
    try:
        return trace_function(what, fn, *examples, wrapper=_as_arrays)
    except HiddenRandomness:
        raise
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the summary or the distance. Write them with jax.numpy, or "
            "wrap the simulator in glabcjax.host_simulator, beside which both may be NumPy."
        ) from error


def _as_arrays(fn: Callable[..., Any], *args: Any) -> Any:
    return data.to_jax(fn(*args))
