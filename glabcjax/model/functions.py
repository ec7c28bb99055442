"""Taking in the user's summary and distance: as JAX code to trace, or as Python for the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.internals.tracing import UNTRACEABLE, HiddenRandomness, Traced, trace_function
from glabcjax.pytrees import Closure
from glabcjax.simulators import data, labels
from glabcjax.simulators.coding import REAL, Coding, as_numbers, on_decoded


class Summary(NamedTuple):
    fn: Traced | Closure | None
    value: Any  # of the observed data, as real numbers
    coding: Coding  # of that value
    names: labels.Labels
    template: Any = None  # the observed data as they were given, if the summary needs that form


def take_summary(
    summary: Any, given: Any, observed: Any, coding: Coding, on_host: bool, real: Any
) -> Summary:
    """`observed` is `given` under `coding`. A summary gets arrays, unless it needs `given`."""
    if summary is None:
        if coding.has_text:
            raise TypeError(
                f"observed holds text, which has no distance; got {given!r:.80}. Pass a summary= "
                "that turns it into numbers."
            )
        return Summary(None, observed, coding, labels.labels_of(given))
    if not callable(summary):
        raise TypeError(f"summary must be a function of one data set, got {summary!r:.80}.")
    template = None
    try:
        output = summary(coding.decode(observed if on_host else data.to_jax(observed)))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        if not on_host or isinstance(given, np.ndarray | float):
            raise
        output = summary(given)
        template = given
    names = labels.labels_of(output)
    value, own = as_numbers("summary(observed)", labels.arrange("summary(observed)", output))
    if own.has_text:
        raise TypeError(f"summary(observed) must be numbers, got {output!r:.80}.")
    if on_host and not gives_jax(output):
        return Summary(Closure.whole(summary), value, own, names, template)
    if coding.has_text:
        raise TypeError("A summary of text must be written in NumPy, since JAX has no strings.")
    example = data.each(lambda part: part.astype(real), observed) if on_host else observed
    return Summary(_trace("The summary", summary, coding, own, example), value, own, names)


def take_distance(
    distance: Callable[[Any, Any], Any], target: Any, coding: Coding, on_host: bool
) -> Traced | Closure:
    """`target` is the observed summary under `coding`."""
    decoded = functools.partial(on_decoded, distance, coding) if coding.kinds else distance
    if on_host and not gives_jax(decoded(target, target)):
        return Closure.whole(decoded)
    return _trace("The distance", distance, coding, REAL, target, target)


def gives_jax(output: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))


def _trace(what: str, fn: Any, takes: Coding, gives: Coding, *examples: Any) -> Traced:
    try:
        return trace_function(what, fn, *examples, wrapper=_wrapper(takes, gives))
    except HiddenRandomness:
        raise
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the summary or the distance. Write them with jax.numpy, or "
            "wrap the simulator in glabcjax.host_simulator, beside which both may be NumPy."
        ) from error


@functools.cache  # a trace can be known by the identity of its wrapper
def _wrapper(takes: Coding, gives: Coding) -> Callable[..., Any]:
    return functools.partial(_as_arrays, takes, gives)


def _as_arrays(takes: Coding, gives: Coding, fn: Callable[..., Any], *args: Any) -> Any:
    return gives.encode("The output", data.to_jax(on_decoded(fn, takes, *args)))
