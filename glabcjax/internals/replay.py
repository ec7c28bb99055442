"""Replaying the trace of a function that turns on 64 bits for a part of its work.

A trace does not record `jax.enable_x64()`. Replayed without it, the batching and derivative rules
of its 64-bit equations would round to 32 bits.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glabcjax.internals.borrowed import relying_on
from glabcjax.internals.jaxprs import LAYOUT, Atom, evaluate, inner_jaxprs, is_literal

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn


def is_wide(atom: Atom) -> bool:
    """Whether a variable of a trace has more bits than JAX's current setting allows."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def holds_wide_values(jaxpr: Jaxpr) -> bool:
    return any(map(_needs_64_bits, jaxpr.eqns))


def replay(jaxpr: Jaxpr, consts: Sequence[ArrayLike], *args: ArrayLike) -> list[Array]:
    """As `evaluate`, with 64 bits on for just the equations that hold them."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args)))
    for equation in jaxpr.eqns:
        step = _alone(jaxpr, equation)
        with jax.enable_x64() if _needs_64_bits(equation) else contextlib.nullcontext():
            outputs = evaluate(step, [], *(known[variable] for variable in step.invars))
        known.update(zip(equation.outvars, outputs))
    return [atom.val if is_literal(atom) else known[atom] for atom in jaxpr.outvars]  # type: ignore


@relying_on(LAYOUT)
def _alone(jaxpr: Jaxpr, equation: JaxprEqn) -> Jaxpr:
    inputs = [atom for atom in equation.invars if not is_literal(atom)]
    return jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])


def _needs_64_bits(equation: JaxprEqn) -> bool:
    if any(map(is_wide, (*equation.invars, *equation.outvars))):
        return True
    return any(map(holds_wide_values, inner_jaxprs(equation)))
