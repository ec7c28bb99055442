"""From one simulated data set to its distance from the observed one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from glabcjax.checks import is_traced, one_of
from glabcjax.model.distances import DISTANCES, measure
from glabcjax.pytrees import Closure, namespace, pytree, static
from glabcjax.simulators.data import each, flatten, require_finite, shapes, to_numpy


@pytree
class Comparison:
    """Summary, scale and distance."""

    summary: Closure | None
    distance: Closure
    target: Any  # the observed summary, unscaled
    scale: Any  # flat; NaN until warm-up has chosen it
    name: str | None = static()  # of a built-in distance

    def measure(self, summary: Any) -> Any:
        return measure(self.distance, summary, self.target, self.scale)


def build_comparison(
    observed: Any,
    summary: Callable[[Any], Any] | None,
    distance: str | Callable[[Any, Any], Any],
    scale: Any,
    dtype: Any,
) -> Comparison:
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of one data set, got {summary!r:.80}.")
    target = summarize_observed(observed, summary, dtype)
    name = None if callable(distance) else one_of("distance", distance, DISTANCES)
    return Comparison(
        None if summary is None else Closure.of(summary),
        Closure.of(distance if callable(distance) else DISTANCES[distance]),
        target,
        _flat_scale(scale, target).astype(dtype),
        name,
    )


def summarize_observed(observed: Any, summary: Callable[[Any], Any] | None, dtype: Any) -> Any:
    label = "observed" if summary is None else "summary(observed)"
    target = to_numpy(label, observed if summary is None else summary(observed))
    with np.errstate(over="ignore"):
        target = each(lambda part: part.astype(dtype), target)
    require_finite(label, target)
    return target


def _flat_scale(scale: Any, target: Any) -> Any:
    size = flatten(target).size
    if isinstance(scale, str):
        one_of("scale", scale, ["auto"])
        return np.full(size, np.nan)
    scale = to_numpy("scale", 1.0 if scale is None else scale)
    if not isinstance(scale, Mapping) and scale.shape == (size,):
        flat = scale
    else:
        try:
            named = scale if isinstance(scale, Mapping) else each(lambda _: scale, target)
            if isinstance(named, Mapping) and set(named) != set(target):
                raise KeyError
            flat = flatten(each(lambda t, s: namespace(s).broadcast_to(s, t.shape), target, named))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"scale has shape {shapes(scale)}; it must be one number, 'auto', or fit the "
                f"summary's shape {shapes(target)}."
            ) from None
    if not is_traced(flat) and not np.all(np.isfinite(flat) & (flat > 0)):
        raise ValueError(f"scale must be positive and finite, got {scale}.")
    return flat
