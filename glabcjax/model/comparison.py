"""From one simulated data set to its distance from the observed one."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from glabcjax.basics.arrays import is_traced, namespace
from glabcjax.basics.checks import one_of
from glabcjax.model.distances import EXCHANGEABLE, measure, measure_gap, rows
from glabcjax.pytrees import pytree, static
from glabcjax.simulators import labels
from glabcjax.simulators.coding import REAL, Coding
from glabcjax.simulators.data import (
    each,
    flatten,
    is_usable,
    parts,
    require_finite,
    shapes,
    size,
    unflatten,
)
from glabcjax.simulators.narrowing import require_in_range

LEARNED = "learned"


@pytree
class Comparison:
    """Summary, scale and distance."""

    name: str | None = static()  # of a built-in distance
    summary: Any = None  # `Traced`; or a `Closure`, for NumPy code beside a host simulator
    distance: Any = None  # the user's own, likewise
    target: Any = None  # the observed summary, unscaled, with 0 in its gaps
    residue: Any = None  # flat: what rounding took from `target`
    remainder: Any = None  # and from `residue`: three numbers of 32 bits hold any one of 64
    centred: Any = None  # for a distance between samples: `target` less its first whole row
    scale: Any = None  # flat; NaN until warm-up has chosen it
    absent: Any = None  # if gaps are ignored: where the flat data have them
    omitted: Any = None  # and where the flat summary has
    kept: Any = None  # and the entries or rows that a built-in distance then takes
    learned: Any = None  # once warm-up has learnt them, the summaries of a learned distance
    coding: Coding = static(default=REAL)  # of the summary
    admits_inf: bool = static(default=False)  # in simulated data, since the observed hold inf

    def aimed_at(self, observed: Any, summary: Any, dtype: Any, gaps: bool) -> "Comparison":
        """The same comparison with other data, whose `summary` is given."""
        label = "observed" if summary is observed else "summary(observed)"
        gaps = gaps and bool(np.isnan(flatten(observed)).any())
        if not is_traced(summary):
            require_in_range(label, flatten(summary), dtype)
        with np.errstate(over="ignore"):
            target = each(lambda part: part.astype(dtype), summary)
        if gaps and np.isnan(flatten(target)).all() and summary is not observed:
            raise ValueError(
                "summary(observed) is all NaN. It is given NaN in the gaps: use nanmean and the "
                "like."
            )
        require_finite(label, target, gaps)
        exact = flatten(summary)
        absent = None
        omitted = None
        kept = None
        centred = None
        if gaps:
            absent = np.isnan(flatten(observed))
            omitted = np.isnan(exact)
            by_row = self.name in EXCHANGEABLE
            kept = np.flatnonzero(
                ~rows(unflatten(omitted, target)).any(axis=1) if by_row else ~omitted
            )
            exact = np.nan_to_num(exact)
            target = each(np.nan_to_num, target)
        if self.name in EXCHANGEABLE:
            rows(target)
            first = 0 if kept is None else kept[0]
            centred = each(
                lambda part: (part - part[first]).astype(dtype), unflatten(1.0 * exact, target)
            )
        admits_inf = self.admits_inf
        if not is_traced(observed):
            admits_inf = bool(np.isinf(flatten(observed)).any())
        lost = exact - flatten(target)
        return dataclasses.replace(
            self,
            admits_inf=admits_inf,
            target=target,
            residue=lost.astype(dtype),
            remainder=(lost - lost.astype(dtype)).astype(dtype),
            centred=centred,
            absent=absent,
            omitted=omitted,
            kept=kept,
            learned=None,
        )

    @property
    def is_unlearned(self) -> bool:
        return self.name == LEARNED and self.learned is None

    @property
    def origin(self) -> np.ndarray:
        """The flat observed summary, in double precision."""
        pieces = flatten(self.target), self.residue, self.remainder
        return np.sum(np.array(pieces, float), axis=0)

    @property
    def present(self) -> np.ndarray:
        return np.ones(self.scale.size, bool) if self.omitted is None else ~np.asarray(self.omitted)

    @property
    def layout(self) -> list[np.ndarray]:
        """Where each entry of each array lies in the flat summary; -1 for one that is left out."""
        return parts(unflatten(np.where(self.present, np.arange(self.scale.size), -1), self.target))

    def complete(self, simulated: Any) -> Any:
        """Whether a data set can be summarized: it has numbers wherever the observed one has."""
        if self.absent is None:
            usable = [is_usable(part, self.admits_inf).all() for part in parts(simulated)]
            return jnp.array(usable).all()
        return (is_usable(flatten(simulated), self.admits_inf) | self.absent).all()

    def compare(self, summary: Any) -> tuple[Any, Any]:
        """The distance of a flat summary, and the summary to keep beside it."""
        if self.name is None:
            return measure(self.distance, summary, self.target, self.scale), summary
        distance, kept = self.compare_gap(summary - flatten(self.target))
        return distance, summary if self.learned is None else kept

    def compare_gap(self, gap: Any) -> tuple[Any, Any]:
        """The same under a built-in or learned distance, for a summary less the observed one."""
        if self.learned is None:
            name = "euclidean" if self.name in (None, LEARNED) else str(self.name)
            return measure_gap(name, gap, self.centred, self.scale, self.kept), gap + flatten(
                self.target
            )
        learned = self.learned.guarded(gap[None])[0].astype(gap.dtype)
        return jnp.where(jnp.isfinite(gap).all(), jnp.linalg.norm(learned), jnp.nan), learned

    def gaps(self, summaries: np.ndarray) -> np.ndarray:
        """Rows of flat summaries less the observed one; all NaN for a failure."""
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = (summaries[:, : self.scale.size] - self.origin).astype(self.scale.dtype)
        gaps[:, ~self.present] = 0
        gaps[~np.isfinite(gaps).all(axis=1)] = np.nan
        return gaps


def flat_scale(scale: Any, target: Any, coding: Coding, names: labels.Labels) -> Any:
    """One positive number for each entry of the summary. A complex entry's parts share theirs."""
    native = coding.decode(target)
    flat = _flat_scale(scale, native, names)
    if not coding.kinds:
        return flat
    repeats = [np.full(part.size, 2 if part.dtype.kind == "c" else 1) for part in parts(native)]
    return flat.repeat(np.concatenate(repeats))


def _flat_scale(scale: Any, target: Any, names: labels.Labels) -> Any:
    """`names` are those that the summary carried."""
    if isinstance(scale, str):
        one_of("scale", scale, ["auto"])
        return np.full(size(target), np.nan)
    per_part = (
        labels.as_mapping(scale) if isinstance(target, Mapping) and np.ndim(scale) == 1 else scale
    )
    if (
        names.is_table
        and not isinstance(target, Mapping)
        and isinstance(labels.as_mapping(scale), Mapping)
    ):
        names = labels.Labels((tuple(names.order),))  # the table became an array
    scale = labels.align("scale", 1.0 if scale is None else per_part, names)
    if not isinstance(scale, Mapping) and scale.shape == (size(target),):
        flat = scale
        order = names.order
        if isinstance(target, Mapping) and order != sorted(order) and np.ptp(flat):
            raise ValueError(
                f"scale is a list, which could follow the order {order} or the alphabet. Give it "
                f"by name, such as {dict.fromkeys(order, 1.0)}."
            )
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
