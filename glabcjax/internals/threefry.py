"""JAX's random bits without its loop, for simulators so cheap that these are most of the work.

On a CPU, JAX runs Threefry (Salmon and others, 2011) as a loop that passes over memory five times.
Written out, it gives the same bits in a third of the time. Many copies would be slow to compile.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.lanes import stored
from glabcjax.internals.rewriting import rewriting, swapped

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

MOST_CALLS = 4  # to the generator
ROUNDS = 20
ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


def unrolled(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, with the calls for random bits outside its loops written out, if they are few."""
    return rewriting(fn, _rewrite)


def _rewrite(jaxpr: Jaxpr) -> Jaxpr:
    def stand_in(equation: JaxprEqn) -> Callable[[Array], Array] | None:
        return (lambda key: _bits(key, equation.params["shape"])) if _is_call(equation) else None

    is_usual = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    is_worthwhile = is_usual and len(list(_calls(jaxpr))) <= MOST_CALLS
    return swapped(jaxpr, stand_in, within=("jit",)) if is_worthwhile else jaxpr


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


def counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def hashed(words: Array, numbers: Array, rounds: int = ROUNDS) -> tuple[Array, Array]:
    """Two random words for each of the `numbers`, from the two `words` of a key."""
    first, second = words
    schedule = first, second, first ^ second ^ PARITY
    left = first
    right = second + numbers
    for turn in range(rounds):
        left = left + right
        right = left ^ _rotated(right, ROTATIONS[turn % len(ROTATIONS)])
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + injection
    return left, right


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    left, right = hashed(jax.random.key_data(key), counters(shape))
    return stored(left ^ right)


def _rotated(word: Array, places: int) -> Array:
    return (word << np.uint32(places)) | (word >> np.uint32(32 - places))
