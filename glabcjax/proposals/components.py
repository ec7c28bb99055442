"""Two ways to go over a mixture's components, so that each formula is written once."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import Numbers

T = TypeVar("T")
Index: TypeAlias = slice | Array
Term: TypeAlias = Callable[[Index], Numbers]  # of some components, along its first axis
ALL = slice(None)


class AtOnce:
    """All slots as one array: quick to compile, and differentiable."""

    def sum(self, term: Term) -> Numbers:
        return term(ALL).sum(axis=0)

    def max(self, term: Term) -> Numbers:
        return term(ALL).max(axis=0)

    def first(self, holds: Term, value: Callable[[Array], T]) -> T:
        """`value` of the first slot where a condition `holds`. It holds for all later ones too."""
        return value(jnp.sum(~holds(ALL)))


class InTurn(NamedTuple):
    """A loop over the slots in use, for many points, with each coordinate an array of its own.

    Each turn is then one pass of vector instructions, and an unused slot costs nothing. `used` is
    traced, so one program serves every fit. No term may be negative.
    """

    used: Array
    zeros: Array  # one for each point

    def sum(self, term: Term) -> Numbers:
        return self._fold(lambda index, total: total + term(index), self.zeros)

    def max(self, term: Term) -> Numbers:
        return self._fold(lambda index, largest: jnp.maximum(largest, term(index)), self.zeros)

    def first(self, holds: Term, value: Callable[[Array], T]) -> T:
        """Each slot overwrites the later ones' values, which is faster than to look one up."""

        def overwrite(turn: Array, later: T) -> T:
            index = self.used - 1 - turn
            return jax.tree.map(functools.partial(jnp.where, holds(index)), value(index), later)

        blank = jax.tree.map(lambda _: self.zeros, jax.eval_shape(value, self.used))
        return self._fold(overwrite, blank)

    def _fold(self, step: Callable[[Array, T], T], start: T) -> T:
        return jax.lax.fori_loop(0, self.used, step, start)


Over: TypeAlias = AtOnce | InTurn
AT_ONCE = AtOnce()
