"""Simulators that JAX cannot trace, reached through one callback for each batch."""

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax import checks
from glabcjax.model import data, executors
from glabcjax.model.comparison import Comparison
from glabcjax.model.desk import desk_of
from glabcjax.model.space import Position
from glabcjax.model.worker import Job, run_chunk
from glabcjax.pytrees import Constant, pytree, static

CHUNKS_A_WORKER = 8
CHUNK_ELEMENTS = 2**22


@dataclasses.dataclass(frozen=True)
class HostSimulator:
    fn: Constant
    batch_size: int | None  # None unless batched
    executor: Constant
    rejects: bool
    worker_timeout: float

    def __call__(self, rng: np.random.Generator, params: Any) -> Any:
        return self.fn.value(rng, params)


def host_simulator(
    fn: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Any = None,
    on_error: str = "raise",
    batch_size: int = 256,
    worker_timeout: float = 60,
) -> HostSimulator:
    """Make any Python function `fn(rng, params)` a simulator.

    `rng` is a `numpy.random.Generator` derived from the key, and `params` a dict of NumPy arrays.

    Args:
        batched: `fn` takes parameters with a first axis, at most `batch_size` long, and returns
            data with that axis.
        executor: a `concurrent.futures.Executor`, a Dask client, or a number of local processes.
            The draws do not depend on it.
        on_error: "raise" stops the run; "reject" gives a simulation that raises zero weight.
        worker_timeout: how many seconds a Dask cluster may be without workers.

    >>> import glabcjax as gl, numpyro.distributions as dist
    >>> simulator = host_simulator(lambda rng, params: rng.poisson(params["rate"], size=5))
    >>> gl.Model({"rate": dist.Exponential(0.2)}, simulator, [3, 5, 4, 6, 2], summary=np.mean)
    Model(parameters={'rate': ()}, observed=(5,), weighting='gaussian', epsilon=None)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function (rng, params), got {fn!r:.80}.")
    if executor is not None and not hasattr(executor, "submit"):
        executor = checks.whole("executor, unless it is an Executor,", executor)
    return HostSimulator(
        Constant(fn),
        checks.whole("batch_size", batch_size) if batched else None,
        Constant(executor),
        checks.one_of("on_error", on_error, ["raise", "reject"]) == "reject",
        checks.within("worker_timeout", worker_timeout, 0, np.inf),
    )


@pytree
class HostEngine:
    """Runs the simulator, and with it as much of the comparison as is NumPy code."""

    simulator: HostSimulator = static()
    summary: Constant | None = static()  # None if there is none, or if it is JAX code
    distance: Constant | None = static()
    skips = True

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Run compiled code that simulates, and raise whatever the simulator raised."""
        return fn(*args) if checks.is_traced(args) else desk_of(self.simulator).serve(fn, *args)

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
            code = (None if fn is None else fn.value for fn in (self.summary, self.distance))
            flags = self.simulator.batch_size is not None, self.simulator.rejects
            shared = data.each(_shared, like, layout[1]), _shared(scale, layout[2])
            job = Job._make((self.simulator.fn.value, *flags, *code, *shared, width))
            keys = np.broadcast_to(seeds, (*lead, seeds.shape[-1]))[wanted]
            return self._dispatch(job, keys, rows, size)

        desk = desk_of(self.simulator)
        try:
            done = work() if desk.requests is None else desk.ask(work)
            if done is not None:
                distances[wanted], outputs[wanted] = done
        except Exception as error:  # under the user's own jit, nobody is there to raise it
            text = " ".join([repr(error), *getattr(error, "__notes__", [])])
            warnings.warn(f"A batch of simulations failed: {text}", checks.SamplingWarning, 1)
        return distances, outputs

    def _dispatch(self, job: Job, seeds: np.ndarray, params: Any, size: int) -> tuple[Any, Any]:
        simulator = self.simulator
        executor = executors.as_executor(simulator.executor.value)
        if simulator.batch_size is not None:
            groups = _batches(seeds, max(1, min(simulator.batch_size, CHUNK_ELEMENTS // size)))
        else:
            count = 1 if executor is None else CHUNKS_A_WORKER * executors.count_workers(executor)
            groups = np.array_split(np.arange(len(seeds)), min(count or 64, len(seeds)))
        chunks = [(seeds[rows], {n: v[rows] for n, v in params.items()}) for rows in groups]
        work = functools.partial(run_chunk, job)
        if executor is None:
            done = [work(*chunk) for chunk in chunks]
        else:
            done = executors.run_chunks(executor, work, chunks, simulator.worker_timeout)
        order = np.argsort(np.concatenate(groups))
        distances, outputs = (np.concatenate(pieces)[order] for pieces in zip(*done))
        return distances, outputs


def _shared(batched: np.ndarray, kind: Any) -> np.ndarray:
    """One copy of an array that `vmap` may have repeated for every lane."""
    copies = batched.reshape(-1, *kind.shape)
    if not np.array_equal(copies[1:], copies[:-1], equal_nan=True):
        raise ValueError("A host simulator cannot be vmapped over data sets. Loop over them.")
    return copies[0]


def _batches(seeds: np.ndarray, size: int) -> list[np.ndarray]:
    """Rows for each call of a batched simulator, whatever the workers.

    Rows that repeat a seed go to separate calls. Those calls then hold the same seeds in the same
    order and get the same generator, which is what common random numbers need.
    """
    seen: collections.Counter[bytes] = collections.Counter()
    rounds = collections.defaultdict(list)
    for row, seed in enumerate(map(bytes, seeds)):
        rounds[seen[seed]].append(row)
        seen[seed] += 1
    cuts = (np.array_split(rows, math.ceil(len(rows) / size)) for rows in rounds.values())
    return [rows for cut in cuts for rows in cut]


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
