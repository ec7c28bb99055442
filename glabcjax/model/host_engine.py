"""Comparing a host simulator's output, through one callback for each batch."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Reference(NamedTuple):
    """What the callback compares with. It passes through JAX, so that new data compile nothing."""

    target: Any
    residue: Any
    scale: Any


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
        zero = jnp.zeros(1)
        outcome, flat = raw._simulate(key, params, True, Reference(like, zero, zero + 1), "values")
        return data.unflatten(flat + outcome, like)

    def compare(
        self, key: Array, params: Position, active: Any, model: Any, keep: bool
    ) -> tuple[Array, Array]:
        comparison: Comparison = model.comparison
        reference = Reference(comparison.target, comparison.residue, comparison.scale)
        if self._summarizes_in_jax(comparison):
            reference = reference._replace(target=model.observed)
            outcome, raw = self._simulate(key, params, active, reference, "values")
            distance, flat = comparison.compare(
                model.summarize(data.unflatten(raw, model.observed))
            )
        elif comparison.learned is not None:
            plain = dataclasses.replace(self, distance=None)
            outcome, gap = plain._simulate(key, params, active, reference, "gaps")
            distance, flat = comparison.compare_gap(gap)
        elif self.distance is None:
            outcome, flat = self._simulate(key, params, active, reference, "values")
            distance = comparison.compare(flat)[0]
        else:
            return self._simulate(key, params, active, reference, "values" if keep else "nothing")
        return distance + outcome, flat if keep else flat[:0]

    def outputs(
        self, keys: np.ndarray, params: dict[str, np.ndarray], model: Any, keep_raw: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Flat summaries and raw outputs of rows of parameters, in double precision, with no JAX."""
        comparison: Comparison = model.comparison
        in_jax = self._summarizes_in_jax(comparison)
        target = model.observed if in_jax else comparison.target
        separate = keep_raw and self.summary is not None
        job = self._job(target, raw=model.observed if separate else None)
        outcomes, flat, raw = self.simulator.run(job, keys, params)
        flat[np.isnan(outcomes)] = np.nan
        raw = flat if keep_raw and not separate else raw
        return (model.summarize_rows(flat) + outcomes[:, None] if in_jax else flat), raw

    def _summarizes_in_jax(self, comparison: Comparison) -> bool:
        return comparison.summary is not None and self.summary is None

    def _job(self, target: Any, **options: Any) -> Job:
        return self.simulator.job(
            None if self.summary is None else self.summary.value, target, **options
        )

    def _simulate(
        self, key: Array, params: Position, active: Any, reference: Reference, send: str
    ) -> tuple[Array, Array]:
        """A distance, or 0 if the worker measures none, and "values", "gaps" or "nothing"."""
        width, real = data.size(reference.target) * (send != "nothing"), reference.scale.dtype
        layout = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (params, reference))
        shapes = jax.ShapeDtypeStruct((), real), jax.ShapeDtypeStruct((width,), real)
        inputs = jax.random.key_data(key), params, jnp.asarray(active), reference
        callback = functools.partial(self._callback, layout, width, send)
        return jax.pure_callback(callback, shapes, *inputs, vmap_method="expand_dims")

    def _callback(self, layout: Any, width: int, send: str, *inputs: Any) -> tuple[Any, Any]:
        seeds, params, active, reference = jax.tree.map(np.asarray, inputs)
        leads = (v.shape[: v.ndim - layout[0][name].ndim] for name, v in params.items())
        lead, real = (
            np.broadcast_shapes(seeds.shape[:-1], active.shape, *leads),
            reference.scale.dtype,
        )
        distances, outputs = np.full(lead, np.nan, real), np.zeros((*lead, width), real)
        wanted = np.broadcast_to(active, lead)
        if not wanted.any():
            return distances, outputs

        def work() -> tuple[Any, Any]:
            rows = {
                name: np.broadcast_to(params[name], lead + kind.shape)[wanted]
                for name, kind in layout[0].items()
            }
            target, residue, scale = jax.tree.map(_shared, reference, layout[1])
            job = self._job(target, sends_output=bool(width))
            if self.distance is not None or send == "gaps":
                origin = data.flatten(target).astype(float) + residue
            if self.distance is not None:
                exact = data.unflatten(origin, target)
                fn = functools.partial(measure, self.distance.value, target=exact, scale=scale)
                job = job._replace(measure=fn)
            keys = np.broadcast_to(seeds, (*lead, seeds.shape[-1]))[wanted]
            found, flat, _ = self.simulator.run(job, keys, rows)
            with np.errstate(over="ignore"):
                return found.astype(real), (flat - origin if send == "gaps" else flat).astype(real)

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
