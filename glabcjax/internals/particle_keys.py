"""Random keys for particles, whose draws are stratified.

The particles of a row share two words of a key, and a third holds each one's number. To a particle
alone, every draw is uniform and independent of the others, so a filter stays unbiased. But each
draw is spread evenly over the particles, and over neighbours, which are children of one parent.
That lowers the variance of the filter's estimate.

Splitting one of JAX's own keys costs as much as a draw, and on a CPU each is a loop that passes
over memory five times. These keys split by one multiplication. Their bits come from Threefry
(Salmon and others, 2011) at 13 rounds, written out so that it is vectorised over particles.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.borrowed import borrow
from glabcjax.internals.jaxprs import PyTree, inner_jaxprs
from glabcjax.internals.lanes import faster, in_lanes, stored, vectorised
from glabcjax.internals.rewriting import BODIES, rewriting, swapped
from glabcjax.internals.threefry import counters, hashed

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

NAME = "particle"  # of these keys, and of the axis along which `over_particles` maps
ROUNDS = 13
GOLDEN = np.uint32(0x9E3779B1)  # odd, so that a key's children all differ
CARRIES = np.array([0x6C50B47C, 0xB82F1E52], np.uint32)  # even, so that x ^ (x * c) is one to one
HALF = np.uint32(16)
ALTERNATING = {1: 0x55555555, 2: 0x33333333, 4: 0x0F0F0F0F, 8: 0x00FF00FF, 16: 0x0000FFFF}


def particle_key(key: Array) -> Array:
    """One of these keys, seeded by a key of any kind."""
    words = jnp.append(jax.random.bits(key, (2,), np.uint32), np.uint32(0))
    return jax.random.wrap_key_data(words, impl=_generator())


def over_particles(
    fn: Callable[..., PyTree], key: Array, count: int, in_axes: tuple[Any, ...] = ()
) -> Callable[..., PyTree]:
    """`vmap` of `fn(own key, *arguments)`, as a function of those arguments.

    On a CPU the shared words are split and hashed once for all the particles, if `fn` allows.
    """

    def with_own_key(key: Array, *arguments: PyTree) -> PyTree:
        words = jax.random.key_data(key).at[2].set(_own_word())
        return vectorised(fn)(jax.random.wrap_key_data(words, impl=_generator()), *arguments)

    if count == 1:
        return jax.vmap(functools.partial(fn, key), in_axes, axis_size=1)
    each = functools.partial(rewriting(fn, _with_one_key, with_own_key), key)
    return jax.vmap(each, in_axes, axis_name=NAME, axis_size=count)


def _own_word() -> Array:
    """The particle's number, written backwards: van der Corput's sequence."""
    word = jax.lax.axis_index(NAME).astype(np.uint32)
    for run, pattern in ALTERNATING.items():
        places, mask = np.array([run, pattern], np.uint32)
        word = (word >> places & mask) | (word & mask) << places
    return word


def _with_one_key(jaxpr: Jaxpr) -> Jaxpr:
    """Each draw adds the particle's word itself."""

    def stand_in(equation: JaxprEqn) -> Callable[..., Any] | None:
        if equation.primitive.name != "random_bits" or not _has_key(equation.invars):
            return faster(equation)
        width = equation.params["bit_width"]
        shape = equation.params["shape"]

        def bits(key: Array) -> Array:
            words = jnp.moveaxis(jax.random.key_data(key), -1, 0)
            return _bits(jnp.expand_dims(words, range(-len(shape), 0)), width, shape, _own_word())

        return bits

    is_closed = not _has_key([*jaxpr.constvars, *jaxpr.invars[1:], *jaxpr.outvars])
    return swapped(jaxpr, stand_in) if is_closed and _only_draws(jaxpr) else jaxpr


def _only_draws(jaxpr: Jaxpr, is_swapped: bool = True) -> bool:
    """Whether keys become nothing but other keys, and bits that `swapped` can reach."""

    def is_plain(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        body = equation.params[BODIES[name]].jaxpr if name in BODIES else None
        if inner := inner_jaxprs(equation):
            return all(_only_draws(own, is_swapped and own is body) for own in inner)
        if name == "random_bits" and is_swapped:
            return True
        return _has_key(equation.invars) == _has_key(equation.outvars)

    return all(map(is_plain, jaxpr.eqns))


def _has_key(atoms: Any) -> bool:
    return any(str(atom.aval.dtype) == f"key<{NAME}>" for atom in atoms)


@functools.cache
def _generator() -> Any:
    return borrow("jax.extend.random", "define_prng_impl")(
        key_shape=(3,),
        seed=lambda seed: jnp.array([0, seed, 0], np.uint32),
        split=lambda words, shape: _child(words, counters(shape)),
        random_bits=lambda words, width, shape: _bits(words, width, shape, words[2]),
        fold_in=_child,
        name=NAME,
        tag=NAME,
    )


def _child(words: Array, number: Array) -> Array:
    product = (words[0] + jnp.asarray(number, np.uint32) + np.uint32(1)) * GOLDEN
    first = product ^ (product >> np.uint32(15))
    return jnp.stack(jnp.broadcast_arrays(first, words[1] + product, words[2]), axis=-1)


def _bits(words: Array, width: int, shape: tuple[int, ...], own: Array) -> Array:
    shift, seed = hashed(words[:2], counters(shape), ROUNDS)
    high = in_lanes(_stratified, shift, seed, own)
    if width < 64:
        return high.astype(f"uint{width}")
    low = seed ^ (high * GOLDEN)
    return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)


def _stratified(shift: Array, seed: Array, own: Array) -> Array:
    """A uniform `shift` of a shuffle in which no bit depends on a higher (Laine and Karras 2011).

    So any aligned run of 2^k particles has each value of the highest k bits once. The low bits are
    then stirred, since a whole number is drawn from those.
    """
    shift, seed = stored(jnp.stack([shift, seed]))
    word = (own + seed) * ((seed >> HALF) | np.uint32(1))
    for carry in CARRIES:
        word ^= word * carry
    return stored(shift ^ word ^ ((word >> HALF) * GOLDEN >> HALF))
