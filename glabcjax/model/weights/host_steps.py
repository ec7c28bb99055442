"""A `state_space`'s start and step in NumPy, as functions of one particle that JAX can call.

Under `vmap`, all the particles of all the filters in hand make one callback for each row.
"""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.internals.jaxprs import PyTree
from glabcjax.simulators.callbacks import STEPS, batched_callback, relay_of
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.processes.timeouts import Supervised

LOOKED_AT = 2  # particles of the call that shows a state's form


def require_plain(what: str, simulator: HostSimulator) -> None:
    if what == "observe":
        raise TypeError("observe gives a NumPyro distribution, so it cannot be a host_simulator.")
    if simulator.has_executor or simulator.rejects or isinstance(simulator.fn.value, Supervised):
        raise ValueError(
            f"{what} is called in this process at every row, so it takes no executor=, timeout= or "
            "on_error=, and cannot be a program. To give a particle no weight, make its state NaN."
        )


def in_jax(start: Any, step: Any, params: Any, row: dict[str, Any]) -> tuple[Any, Any]:
    """Each host function is tried at these parameters and this row, to see what it returns."""
    if not all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "A state_space with a host_simulator must be a Model's own simulator, and not inside a "
            "NumPyro model. There, write start and step with jax.numpy."
        )
    if isinstance(start, HostSimulator):
        start, state = HostFunction.of("start", start, params)
    else:
        state = jax.tree.map(np.asarray, start(jax.random.key(0), params))
    if isinstance(step, HostSimulator):
        step, state = HostFunction.of("step", step, state, params, row)
    return start, step


@dataclasses.dataclass(frozen=True, eq=False)
class HostFunction:
    what: str
    simulator: HostSimulator
    like: PyTree  # the shapes and types of one particle's state

    @classmethod
    def of(cls, what: str, simulator: HostSimulator, *one: Any) -> tuple["HostFunction", PyTree]:
        """With the state that it gave."""
        lanes, shared = _apart(one)
        lanes = jax.tree.map(lambda leaf: np.stack([leaf] * LOOKED_AT), lanes)
        states = cls(what, simulator, None)._run(np.random.default_rng(0), lanes, shared)
        state = jax.tree.map(lambda leaf: leaf[0], states)
        return cls(what, simulator, jax.eval_shape(lambda own: own, state)), state

    def __call__(self, key: Array, *arguments: Any) -> PyTree:
        inputs = jax.random.key_data(key), *_apart(arguments)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), float), inputs)
        return batched_callback(lambda *own: self._callback(shapes, own), self.like, *inputs)

    def _callback(self, shapes: Any, inputs: Any) -> PyTree:
        pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(shapes))
        lead = np.broadcast_shapes(*(own.shape[: own.ndim - like.ndim] for own, like in pairs))

        def flat(own: np.ndarray, like: Any) -> np.ndarray:
            return np.broadcast_to(own, lead + like.shape).reshape(-1, *like.shape)

        def work() -> PyTree:
            seeds, lanes = jax.tree.map(flat, inputs[:2], shapes[:2])
            shared = jax.tree.map(_one_copy, inputs[2], shapes[2])
            rng = np.random.default_rng(int(hashlib.sha256(seeds.tobytes()).hexdigest(), 16))
            states = self._as_first(self._run(rng, lanes, shared))
            return jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[1:]), states)

        relay = relay_of(STEPS)
        try:
            if (done := work() if relay.requests is None else relay.ask(work)) is not None:
                return done
        except Exception as error:  # under the user's own jit, nobody is there to raise it
            warnings.warn(f"{self.what} failed: {error!r}", checks.SamplingWarning, 1)
        return jax.tree.map(lambda like: _lost(lead + like.shape, like.dtype), self.like)

    def _run(self, rng: np.random.Generator, lanes: tuple[Any, ...], shared: Any) -> PyTree:
        """The states of the particles along a first axis."""
        size = self.simulator.batch_size
        leaves, structure = jax.tree.flatten(lanes)
        leaves = [_widened(leaf) for leaf in leaves]
        count = len(leaves[0])
        pieces = []
        for first in range(0, count, size or 1):
            at = first if size is None else slice(first, first + size)
            own = list(jax.tree.unflatten(structure, [leaf[at, ...] for leaf in leaves]))
            if shared is not None:
                own[-1] = jax.tree.map(_widened, shared) | {"previous": own[-1]}
            pieces.append(self._call(rng, own, size and min(size, count - first)))
        return jax.tree.map(lambda *parts: (np.concatenate if size else np.stack)(parts), *pieces)

    def _call(self, rng: np.random.Generator, arguments: list[Any], count: int | None) -> PyTree:
        fn: Callable[..., Any] = self.simulator.fn.value
        states = jax.tree.map(np.array, fn(rng, *arguments))
        shapes = [leaf.shape for leaf in jax.tree.leaves(states)]
        if not shapes:
            raise TypeError(f"{self.what} must return a state, got {states!r}.")
        if count and any(shape[:1] != (count,) for shape in shapes):
            raise ValueError(
                f"A batched {self.what} got {count} particles and returned the shapes {shapes}. "
                "Every array's first axis must have one entry for each."
            )
        return states

    def _as_first(self, states: PyTree) -> PyTree:
        """In the types of the first call, if they hold these."""

        def cast(own: np.ndarray, like: Any) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                held = own.astype(like.dtype)
            is_held = like.dtype.kind == "f" or np.array_equal(held, own)
            if own.shape[1:] != like.shape or not is_held:
                raise ValueError(
                    f"{self.what} first gave {like.dtype} of shape {like.shape} for each particle, "
                    f"and now {own.dtype} of shape {own.shape[1:]}, which that cannot hold. Keep "
                    "the shape, and return floats unless the state is always a small whole number."
                )
            return held

        return jax.tree.map(cast, states, self.like)


def _apart(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], dict[str, Any] | None]:
    """What each particle has of its own, and the rest of a step's row."""
    if len(arguments) == 1:
        return arguments, None
    state, params, row = arguments
    return (state, params, row["previous"]), {n: v for n, v in row.items() if n != "previous"}


def _one_copy(repeated: np.ndarray, like: Any) -> np.ndarray:
    copies = repeated.reshape(-1, *like.shape)
    if (copies != copies[0]).any():
        raise ValueError("A step in NumPy cannot be vmapped over covariates. Loop over them.")
    return copies[0]


def _widened(leaf: np.ndarray) -> np.ndarray:
    """A copy in double precision, which the function is free to change."""
    leaf = np.asarray(leaf)
    return leaf.astype({"f": np.float64, "i": np.int64}.get(leaf.dtype.kind, leaf.dtype))


def _lost(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
