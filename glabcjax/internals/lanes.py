"""Keeping a step vectorised over its particles, on a CPU.

XLA vectorises only the last axis of a loop, and `vmap` puts the particles first. It also repeats a
fused expression for each use of it. So a draw is made with the particles last, and then stored.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals.jaxprs import PyTree, is_literal
from glabcjax.internals.rewriting import rewriting, swapped

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn


def stored(values: Array) -> Array:
    """The same values, through a loop that a CPU's compiler cannot fuse across.

    The loop takes no turns. With only one counter, the compiler would see that and remove it.
    """

    def turn(carry: Any) -> Any:
        low, high, values = carry
        return low + 1, high - 1, -values

    if not is_on_cpu():
        return values
    return lax.while_loop(lambda carry: carry[0] < carry[1], turn, (0, 0, values))[2]


def in_lanes(fn: Callable[..., Array], *arguments: Array) -> Array:
    """Call a function that takes particles along a last axis, and returns them so."""

    def for_many(size: int, are_batched: Any, *many: Array) -> tuple[Array, bool]:
        pairs = zip(many, are_batched)
        last = [jnp.moveaxis(own, 0, -1) if is_many else own[..., None] for own, is_many in pairs]
        return jnp.moveaxis(fn(*last), -1, 0), True

    for_one = custom_vmap(lambda *one: fn(*(own[..., None] for own in one))[..., 0])
    for_one.def_vmap(for_many)
    return for_one(*arguments)


def vectorised(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn` for a `vmap` over particles, with its normal draws in lanes and its powers by logs."""
    return rewriting(fn, functools.partial(swapped, stand_in=faster))


def faster(equation: JaxprEqn) -> Callable[..., Any] | None:
    inputs: list[Any] = equation.invars
    if equation.primitive.name == "erf_inv":
        return _with_derivative_of(lax.erf_inv, _erf_inv)
    if equation.primitive.name == "pow" and not is_literal(inputs[1]):
        is_single = all(atom.aval.dtype == np.float32 for atom in inputs)
        return _with_derivative_of(lax.pow, _power) if is_single else None
    return None


def _with_derivative_of(usual: Callable[..., Array], fast: Callable[..., Array]) -> Any:
    fn = jax.custom_jvp(fast)
    fn.defjvp(functools.partial(jax.jvp, usual))
    return fn


def _erf_inv(x: Array) -> Array:
    return in_lanes(lambda x: stored(lax.erf_inv(x)), x)


def _power(x: Array, y: Array) -> Array:
    """XLA's is one call for each number. This errs as if `y` were off in its last digit."""
    size = jnp.exp(jnp.where((y == 0) | (x == 1), 0, y * jnp.log(abs(x))))
    is_whole = jnp.floor(y) == y
    size = jnp.where(is_whole & (y > 0) & (jnp.floor(x) == x), jnp.round(size), size)
    sign = jnp.where(is_whole, jnp.where(jnp.floor(y / 2) == y / 2, 1, -1), jnp.nan)
    return jnp.where(y == 1, x, jnp.where(x < 0, sign * size, size))
