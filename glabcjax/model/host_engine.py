"""Comparing a host simulator's output, through one callback for each batch."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax import checks
from glabcjax.model.comparison import Comparison
from glabcjax.model.distances import measure
from glabcjax.model.space import Position
from glabcjax.pytrees import Constant, pytree, static
from glabcjax.simulators import data
from glabcjax.simulators.callbacks import relay_of
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.worker import Job


@pytree
class HostEngine:
    """Runs the simulator, and with it as much of the comparison as is NumPy code."""

    simulator: HostSimulator = static()
    summary: Constant | None = static()  # None if there is none, or if it is JAX code
    distance: Constant | None = static()
    skips = True

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Run compiled code that simulates, and raise whatever the simulator raised."""
        return fn(*args) if checks.is_traced(args) else relay_of(self.simulator).serve(fn, *args)

    def generate(self, key: Array, params: Position, like: Any) -> Any:
        like = data.each(lambda part: jnp.asarray(part, float), like)
        raw = dataclasses.replace(self, summary=None, distance=None)
        outcome, flat = raw._simulate(key, params, True, like, jnp.ones(1), True)
        return data.unflatten(flat + outcome, like)

    def compare(
        self, key: Array, params: Position, active: Any, model: Any, keep: bool
    ) -> tuple[Array, Array]:
        comparison: Comparison = model.comparison
        raw = comparison.summary is not None and self.summary is None
        like = model.observed if raw else comparison.target
        send = keep or self.distance is None
        distance, flat = self._simulate(key, params, active, like, comparison.scale, send)
        if raw:
            flat = model.summarize(data.unflatten(flat, like))
        if self.distance is None:
            distance += comparison.measure(flat)
        return distance, flat if keep else flat[:0]

    def _simulate(
        self, key: Array, params: Position, active: Any, like: Any, scale: Any, send: bool
    ) -> tuple[Array, Array]:
        size = sum(part.size for part in data.parts(like))
        width, real = size * send, scale.dtype
        layout = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (params, like, scale)
        )
        shapes = jax.ShapeDtypeStruct((), real), jax.ShapeDtypeStruct((width,), real)
        inputs = jax.random.key_data(key), params, jnp.asarray(active), like, scale
        callback = functools.partial(self._callback, layout, size, width)
        return jax.pure_callback(callback, shapes, *inputs, vmap_method="expand_dims")

    def _callback(self, layout: Any, size: int, width: int, *inputs: Any) -> tuple[Any, Any]:
        seeds, params, active, like, scale = jax.tree.map(np.asarray, inputs)
        leads = (v.shape[: v.ndim - layout[0][name].ndim] for name, v in params.items())
        lead = np.broadcast_shapes(seeds.shape[:-1], active.shape, *leads)
        distances, outputs = (
            np.full(lead, np.nan, scale.dtype),
            np.zeros((*lead, width), scale.dtype),
        )
        wanted = np.broadcast_to(active, lead)
        if not wanted.any():
            return distances, outputs

        def work() -> tuple[Any, Any]:
            rows = {
                name: np.broadcast_to(params[name], lead + kind.shape)[wanted]
                for name, kind in layout[0].items()
            }
            target, scales = data.each(_shared, like, layout[1]), _shared(scale, layout[2])
            job = Job(
                simulator=self.simulator.fn.value,
                batched=self.simulator.batch_size is not None,
                rejects=self.simulator.rejects,
                summary=None if self.summary is None else self.summary.value,
                measure=None
                if self.distance is None
                else functools.partial(measure, self.distance.value, target=target, scale=scales),
                target=target,
                width=width,
                dtype=scale.dtype,
            )
            keys = np.broadcast_to(seeds, (*lead, seeds.shape[-1]))[wanted]
            return self.simulator.run(job, keys, rows, size)

        relay = relay_of(self.simulator)
        try:
            done = work() if relay.requests is None else relay.ask(work)
            if done is not None:
                distances[wanted], outputs[wanted] = done
        except Exception as error:  # under the user's own jit, nobody is there to raise it
            text = " ".join([repr(error), *getattr(error, "__notes__", [])])
            warnings.warn(f"A batch of simulations failed: {text}", checks.SamplingWarning, 1)
        return distances, outputs


def _shared(batched: np.ndarray, kind: Any) -> np.ndarray:
    """One copy of an array that `vmap` may have repeated for every lane."""
    copies = batched.reshape(-1, *kind.shape)
    if not np.array_equal(copies[1:], copies[:-1], equal_nan=True):
        raise ValueError("A host simulator cannot be vmapped over data sets. Loop over them.")
    return copies[0]


def host_engine(
    simulator: HostSimulator, observed: Any, summary: Any, comparison: Comparison, long: bool
) -> HostEngine:
    """Decide what runs on the worker. JAX code must not: called from a callback, it can hang."""

    def gives_jax(output: Any) -> bool:
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))

    jax_summary = summary is not None and gives_jax(summary(observed))
    built_in = comparison.name is not None
    numpy_distance = not built_in and not gives_jax(comparison.distance(*[comparison.target] * 2))
    on_worker = not jax_summary and (numpy_distance or (built_in and long))
    return HostEngine(
        simulator,
        None if summary is None or jax_summary else Constant(summary),
        Constant(comparison.distance.function()) if on_worker else None,
    )
