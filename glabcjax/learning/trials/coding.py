"""One column's values: a few that recur exactly, and the rest on a standard scale."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.learning.trials.features import Inputs
from glabcjax.pytrees import pytree, static
from glabcjax.storage.frozen.scaling import tame

MOST_CHOICES = 8  # distinct values, up to which each has a chance of its own
MOST_ATOMS = 4  # among other values
RAREST_ATOM = 1e-3
ROUNDING = 2 * float(np.finfo(np.float32).eps)
IMPOSSIBLE = -1  # the kind of a value that no simulation could give


class Transformed(NamedTuple):
    """Of values. A kind is the number of an atom; then comes a gap; and then any other value."""

    kind: Numbers
    position: Numbers
    log_extent: Numbers  # the log slope of the position, or the log width of a grid's cell
    end: Numbers  # -1 or 1 at an end of a grid


@pytree
class ColumnTransform:
    atoms: Numbers
    has_others: bool = static()
    is_grid: bool = static()  # whether those lie whole steps apart, as counts do
    is_logged: Numbers
    step: Numbers
    ends: Numbers
    centre: Numbers
    spread: Numbers

    @classmethod
    def of(cls, values: np.ndarray, has_levels: bool) -> "ColumnTransform":
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        zero = np.array(0.0)
        plain = cls(distinct, False, False, np.array(False), zero, np.zeros(2), zero, zero + 1)
        if has_levels or len(distinct) <= MOST_CHOICES:
            return plain
        is_atom = counts > max(RAREST_ATOM * len(values), 1)
        step = _step(distinct, counts)
        if step:  # only a code that stands far from the others
            gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
            is_atom &= np.minimum(gaps[1:], gaps[:-1]) > 10 * np.median(gaps)
        else:
            is_atom &= counts > 20 * np.median(counts)
        atoms = np.sort(distinct[is_atom][np.argsort(-counts[is_atom])][:MOST_ATOMS])
        is_other = ~np.isin(distinct, atoms)
        step = _step(distinct[is_other], counts[is_other])
        ends = distinct[is_other][[0, -1]]
        return cls(atoms, True, bool(step), np.array(False), np.array(step), ends, zero, zero + 1)

    @property
    def gap(self) -> int:
        return len(self.atoms)

    @property
    def other(self) -> int:
        return self.gap + 1

    @property
    def num_kinds(self) -> int:
        return self.other + self.has_others

    @property
    def can_be_logged(self) -> bool:
        return bool(self.ends[0] + self.step > 0 and self.ends[0] >= 0)

    def standardised(self, others: np.ndarray, is_logged: bool) -> "ColumnTransform":
        coding = dataclasses.replace(self, is_logged=np.array(is_logged))
        values = np.asarray(coding._transformed(others))
        low, centre, high = np.quantile(values, [0.1, 0.5, 0.9])
        spread = (high - low) / 2.56 or values.std() or 1.0
        return dataclasses.replace(coding, centre=np.array(centre), spread=np.array(spread))

    def read(self, values: Numbers) -> Transformed:
        """On the host it subtracts and scales in double precision."""
        xp = namespace(values)
        is_inside = ~self.is_logged | (values + self.step / 2 > 0)
        kind = xp.where(is_inside & self.has_others, self.other, IMPOSSIBLE)
        for number in range(self.gap):
            atom = self.atoms[number]
            reach = xp.minimum(ROUNDING * abs(atom), 1e-3 * self.spread)
            kind = xp.where(abs(values - atom) <= reach, number, kind)
        kind = xp.where(xp.isfinite(values), kind, self.gap)
        values = xp.where(kind == self.other, values, self.ends[1])
        position = self._transformed(values)
        log_extent = xp.where(self.is_logged, -position, 0)
        end = xp.zeros(values.shape)
        if self.is_grid:
            ratio = self.step / xp.where(self.is_logged, values + self.step / 2, self.step)
            width = xp.where(self.is_logged, xp.log1p(ratio), self.step)
            position = self._transformed(values - self.step / 2) + width / 2
            log_extent = xp.log(width)
            lowest, highest = (abs(values - edge) < self.step / 2 for edge in self.ends)
            end = 1.0 * highest - 1.0 * lowest
        position = xp.where(kind == self.other, (position - self.centre) / self.spread, 0)
        parts = kind, xp.clip(position, -1e30, 1e30), log_extent - xp.log(self.spread), end
        return Transformed(*(part.astype(np.float32) for part in parts))

    def write(self, kind: Array, position: Numbers) -> Array:
        """The reverse of `read`."""
        values = self.centre + self.spread * position
        values = jnp.where(self.is_logged, jnp.exp(values) - self.step, values)
        if self.is_grid:
            steps = jnp.round((jnp.clip(values, *self.ends) - self.ends[0]) / self.step)
            values = self.ends[0] + self.step * steps
        return jnp.where(kind == self.other, values, jnp.append(self.atoms, jnp.nan)[kind])

    def context(self, reading: Transformed, is_known: Numbers) -> Inputs:
        """What later columns are told of these values."""
        xp = namespace(reading.kind)
        kinds: list[Numbers] = [is_known & (reading.kind == kind) for kind in range(self.other)]
        marks = xp.stack([*kinds, ~is_known], axis=-1).astype(np.float32)
        if not self.has_others:
            return Inputs(marks, marks)
        position = xp.where(is_known, reading.position, 0)[..., None]
        return Inputs.join([Inputs(marks, marks), Inputs(position, tame(position))])

    def _transformed(self, values: Numbers) -> Numbers:
        xp = namespace(values)
        shifted = xp.where(self.is_logged, values + self.step, 1)
        return xp.where(self.is_logged, xp.log(shifted), values)


def _step(distinct: np.ndarray, counts: np.ndarray) -> float:
    """Of the grid that the values lie on, or else 0."""
    if np.all(distinct == np.round(distinct)) and abs(distinct).max() < 2**24:
        return float(np.gcd.reduce(np.diff(distinct).astype(int)))
    if np.median(counts) < 2:
        return 0.0
    gaps = np.diff(distinct)
    step = np.mean(gaps[gaps < 1.5 * gaps.min()])
    return float(step) if np.quantile(abs(gaps / step - np.round(gaps / step)), 0.9) < 0.02 else 0.0
