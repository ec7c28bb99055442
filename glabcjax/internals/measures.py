"""How much work and memory a function takes, read from its trace. They only guide choices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax

from glabcjax.internals.borrowed import UnsupportedVersion, relying_on
from glabcjax.internals.jaxprs import LAYOUT, Atom, PyTree, inner_jaxprs
from glabcjax.internals.tracing import Traced

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

# In rough nanoseconds on a CPU, for each element.
OPERATION = 0.5
RANDOM_WORD = 25.0
LOOK_UPS = ("gather", "dynamic_slice")  # which read only a part of their table
MARK = 1009  # a batch of this prime size shows in the shape of whatever grows with it


def nanoseconds(traced: Traced, unknown_trips: float) -> float:
    """The time of one call, if each while loop makes `unknown_trips`.

    It is infinite if the function calls Python, or if its trace cannot be read.
    """
    try:
        with relying_on(LAYOUT):
            return _cost(traced.program.jaxpr, unknown_trips)
    except UnsupportedVersion:
        return math.inf


def elements_a_row(fn: Callable[..., PyTree], *row: PyTree) -> int | None:
    """What each row adds to the largest array of `vmap(fn)`. None if the trace cannot be read."""
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((MARK, *leaf.shape), leaf.dtype), row)
    closed = jax.make_jaxpr(jax.vmap(fn))(*rows)
    try:
        with relying_on(LAYOUT):
            return _largest(closed.jaxpr)
    except UnsupportedVersion:
        return None


def _cost(jaxpr: Jaxpr, unknown_trips: float) -> float:
    return sum((_equation_cost(equation, unknown_trips) for equation in jaxpr.eqns), 0.0)


def _equation_cost(equation: JaxprEqn, unknown_trips: float) -> float:
    name = equation.primitive.name
    if "callback" in name:
        return math.inf
    if bodies := inner_jaxprs(equation):
        trips = unknown_trips if name == "while" else equation.params.get("length", 1)
        return max(trips, 1) * sum(_cost(body, unknown_trips) for body in bodies)
    read = [] if name in LOOK_UPS else equation.invars
    size = max(map(_size, (*read, *equation.outvars)), default=0)
    return size * (RANDOM_WORD if name in ("random_bits", "random_split") else OPERATION)


def _largest(jaxpr: Jaxpr) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [size // MARK for size in map(_size, equation.outvars) if size % MARK == 0]
        sizes += map(_largest, inner_jaxprs(equation))
    return max(sizes)


def _size(atom: Atom) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
