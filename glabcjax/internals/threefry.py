"""JAX's random bits without its loop, for simulators so cheap that these are most of the work.

On a CPU, JAX runs Threefry (Salmon and others, 2011) as a loop that passes over memory five times.
Written out, it gives the same bits in a third of the time. Many copies would be slow to compile.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.replay import holds_wide_values

MOST_CALLS = 4  # to the generator
ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


def unrolled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with the calls for random bits outside its loops written out, if they are few."""
    if jax.default_backend() != "cpu":
        return fn

    def run(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        is_usual = jax.config.jax_threefry_partitionable and not holds_wide_values(closed.jaxpr)  # type: ignore[attr-defined]
        if not is_usual or not 0 < len(list(_calls(closed.jaxpr))) <= MOST_CALLS:
            return fn(*args)
        outputs = jax.core.eval_jaxpr(_rewrite(closed.jaxpr), closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def _is_call(equation: Any) -> bool:
    if equation.primitive.name != "random_bits" or equation.params["bit_width"] != 32:
        return False
    key = equation.invars[0].aval
    return str(key.dtype) == "key<fry>" and not key.shape


def _calls(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            yield from _calls(equation.params["jaxpr"].jaxpr)
        elif _is_call(equation):
            yield equation


def _rewrite(jaxpr: Any) -> Any:
    def rewrite(equation: Any) -> Any:
        params = equation.params
        if equation.primitive.name == "jit" and any(_calls(params["jaxpr"].jaxpr)):
            inner = params["jaxpr"].replace(jaxpr=_rewrite(params["jaxpr"].jaxpr))
            return equation.replace(params=params | {"jaxpr": inner})
        if _is_call(equation):
            key = jax.ShapeDtypeStruct((), equation.invars[0].aval.dtype)
            (call,) = jax.make_jaxpr(jax.jit(lambda key: _bits(key, params["shape"])))(key).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
        return equation

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    first, second = jax.random.key_data(key)
    schedule = first, second, first ^ second ^ PARITY
    left, right = first, second + jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    for turn in range(20):
        left, by = left + right, np.uint32(ROTATIONS[turn % 8])
        right = left ^ (right << by | right >> 32 - by)
        if turn % 4 == 3:
            added = turn // 4 + 1
            left, right = left + schedule[added % 3], right + schedule[(added + 1) % 3] + added
    # This loop changes nothing, but the compiler cannot fuse across it. It would otherwise hash
    # again for each use of the bits.
    return jax.lax.fori_loop(0, 2, lambda _, bits: ~bits, left ^ right)
