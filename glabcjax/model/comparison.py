"""From one simulated data set to its distance from the observed one."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from glabcjax.checks import is_traced, one_of
from glabcjax.model.distances import DISTANCES, euclidean, measure
from glabcjax.pytrees import Closure, namespace, pytree, static
from glabcjax.simulators.data import (
    each,
    flatten,
    parts,
    require_finite,
    shapes,
    to_numpy,
    unflatten,
)

LEARNED = "learned"


@pytree
class Comparison:
    """Summary, scale and distance."""

    summary: Closure | None
    distance: Closure
    target: Any  # the observed summary, unscaled
    residue: Any  # flat: what rounding took from `target`
    scale: Any  # flat; NaN until warm-up has chosen it
    name: str | None = static()  # of a built-in distance
    learned: Any = None  # once warm-up has learnt them, the summaries of a learned distance

    @property
    def is_unlearned(self) -> bool:
        return self.name == LEARNED and self.learned is None

    @property
    def origin(self) -> np.ndarray:
        """The flat observed summary, in double precision."""
        return np.asarray(flatten(self.target), float) + np.asarray(self.residue, float)

    @property
    def present(self) -> np.ndarray:
        return np.ones(self.scale.size, bool)

    @property
    def layout(self) -> list[np.ndarray]:
        """Where each entry of each array lies in the flat summary; -1 for one that is left out."""
        return parts(unflatten(np.where(self.present, np.arange(self.scale.size), -1), self.target))

    def complete(self, simulated: Any) -> Any:
        return jnp.array([jnp.isfinite(part).all() for part in parts(simulated)]).all()

    def compare(self, summary: Any) -> tuple[Any, Any]:
        """The distance of a flat summary, and the summary to keep beside it."""
        if self.learned is not None:
            return self.compare_gap(summary - flatten(self.target))
        return measure(self.distance, summary, self.target, self.scale), summary

    def compare_gap(self, gap: Any) -> tuple[Any, Any]:
        """The same under a learned distance, for a summary less the observed one."""
        learned = self.learned.guarded(gap[None].astype(np.float32))[0].astype(gap.dtype)
        return jnp.where(jnp.isfinite(gap).all(), jnp.linalg.norm(learned), jnp.nan), learned

    def gaps(self, summaries: np.ndarray) -> np.ndarray:
        """Rows of flat summaries less the observed one, in 32 bits; all NaN for a failure."""
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = (summaries - self.origin).astype(np.float32)
        gaps[~np.isfinite(gaps).all(axis=1)] = np.nan
        return gaps


def build_comparison(
    observed: Any,
    summary: Callable[[Any], Any] | None,
    distance: str | Callable[[Any, Any], Any],
    scale: Any,
    dtype: Any,
) -> Comparison:
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of one data set, got {summary!r:.80}.")
    target, residue = summarize_observed(observed, summary, dtype)
    name = None if callable(distance) else one_of("distance", distance, [*DISTANCES, LEARNED])
    if name == LEARNED and scale is not None:
        raise ValueError("distance='learned' finds its own scales. Leave out scale.")
    return Comparison(
        None if summary is None else Closure.of(summary),
        Closure.of(distance if callable(distance) else DISTANCES.get(distance, euclidean)),
        target,
        residue,
        _flat_scale(scale, target).astype(dtype),
        name,
    )


def summarize_observed(
    observed: Any, summary: Callable[[Any], Any] | None, dtype: Any
) -> tuple[Any, Any]:
    """The observed summary in `dtype`, and what rounding took from it."""
    label = "observed" if summary is None else "summary(observed)"
    exact = to_numpy(label, observed if summary is None else summary(observed))
    with np.errstate(over="ignore"):
        target = each(lambda part: part.astype(dtype), exact)
    require_finite(label, target)
    return target, (flatten(exact) - flatten(target)).astype(dtype)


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
