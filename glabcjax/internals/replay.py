"""Replaying the trace of a function that turns on 64 bits for a part of its work.

A trace does not record `jax.enable_x64()`. Replayed without it, the batching and derivative rules
of its 64-bit equations would round to 32 bits.
"""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params


def is_wide(atom: Any) -> bool:
    """Whether a variable of a trace has more bits than JAX's current setting allows."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def holds_wide_values(jaxpr: Any) -> bool:
    return any(map(_needs_64_bits, jaxpr.eqns))


def replay(jaxpr: Any, consts: list[Any], *args: Any) -> list[Any]:
    """As `eval_jaxpr`, with 64 bits on for just the equations that hold them."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args)))
    for equation in jaxpr.eqns:
        inputs = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        step = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
        with jax.enable_x64() if _needs_64_bits(equation) else contextlib.nullcontext():
            outputs = jax.core.eval_jaxpr(step, [], *(known[atom] for atom in inputs))
        known.update(zip(equation.outvars, outputs))
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in jaxpr.outvars]


def _needs_64_bits(equation: Any) -> bool:
    return any(map(is_wide, (*equation.invars, *equation.outvars))) or any(
        map(holds_wide_values, jaxprs_in_params(equation.params))
    )
