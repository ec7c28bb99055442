"""JAX's random bits without its loop, for simulators so cheap that these are most of the work.

On a CPU, JAX runs Threefry (Salmon and others, 2011) as a loop that passes over memory five times.
Written out, it gives the same bits in a third of the time. Many copies would be slow to compile.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals.jaxprs import PyTree, evaluate
from glabcjax.internals.replay import holds_wide_values

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

MOST_CALLS = 4  # to the generator
ROUNDS = 20
ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


def unrolled(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, with the calls for random bits outside its loops written out, if they are few.

    This leans on the inside of JAX's traces, so whatever is unexpected leaves `fn` as it is.
    """
    if not is_on_cpu():
        return fn

    def run(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        with contextlib.suppress(Exception):  # a fault of `fn` itself recurs below
            if _is_worth_rewriting(closed.jaxpr):
                jaxpr = _rewrite(closed.jaxpr)
                outputs = evaluate(jaxpr, closed.consts, *jax.tree.leaves(args))
                return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return fn(*args)

    return run


def _is_worth_rewriting(jaxpr: Jaxpr) -> bool:
    if not jax.config.jax_threefry_partitionable or holds_wide_values(jaxpr):  # type: ignore[attr-defined]
        return False
    return 0 < len(list(_calls(jaxpr))) <= MOST_CALLS


def _is_call(equation: JaxprEqn) -> bool:
    """Whether it is just what `jax.random.bits` makes of one Threefry key, with no other option."""
    if equation.primitive.name != "random_bits":
        return False
    key = _key_of(equation)
    if str(key.dtype) != "key<fry>" or key.shape:
        return False
    plain = jax.make_jaxpr(lambda key: jax.random.bits(key, equation.params["shape"], np.uint32))
    return [call.params for call in plain(key).eqns] == [equation.params]


def _key_of(call: JaxprEqn) -> jax.ShapeDtypeStruct:
    key = call.invars[0].aval
    return jax.ShapeDtypeStruct(key.shape, key.dtype)  # type: ignore[attr-defined]


def _calls(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            yield from _calls(equation.params["jaxpr"].jaxpr)
        elif _is_call(equation):
            yield equation


def _rewrite(jaxpr: Jaxpr) -> Jaxpr:
    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        params = equation.params
        if equation.primitive.name == "jit" and any(_calls(params["jaxpr"].jaxpr)):
            inner = params["jaxpr"].replace(jaxpr=_rewrite(params["jaxpr"].jaxpr))
            return equation.replace(params=params | {"jaxpr": inner})
        if _is_call(equation):
            written_out = jax.jit(lambda key: _bits(key, params["shape"]))
            (call,) = jax.make_jaxpr(written_out)(_key_of(equation)).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
        return equation

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))


def counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def hashed(words: Array, shape: tuple[int, ...], rounds: int = ROUNDS) -> tuple[Array, Array]:
    """Two random words for each place of `shape`, from the two `words` of a key."""
    first, second = words
    schedule = first, second, first ^ second ^ PARITY
    left = first
    right = second + counters(shape)
    for turn in range(rounds):
        left = left + right
        right = left ^ _rotated(right, ROTATIONS[turn % len(ROTATIONS)])
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + injection
    return left, right


def unfused(bits: Array) -> Array:
    """The same bits, through a loop that the compiler cannot fuse across.

    It would otherwise hash again for each use of them.
    """
    return jax.lax.fori_loop(0, 2, lambda _, bits: ~bits, bits)


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    left, right = hashed(jax.random.key_data(key), shape)
    return unfused(left ^ right)


def _rotated(word: Array, places: int) -> Array:
    return (word << np.uint32(places)) | (word >> np.uint32(32 - places))
