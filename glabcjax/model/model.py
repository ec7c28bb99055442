"""The ABC target: prior(θ) p(x | θ) K(d(x, y))."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax import checks
from glabcjax.model.comparison import LEARNED, Comparison, build_comparison, summarize_observed
from glabcjax.model.distances import euclidean
from glabcjax.model.host_engine import host_engine
from glabcjax.model.space import Position, Space, from_distributions, from_program
from glabcjax.model.weightings import WEIGHTINGS, log_kernel
from glabcjax.pytrees import Closure
from glabcjax.simulators import data
from glabcjax.simulators.batching import batch_limit
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.traced import UNTRACEABLE, traced_engine

LONGEST_SUMMARY = 128  # kept beside its distance; longer ones would crowd out rows
SUMMARY_BLOCK = 64  # stored or host outputs summarized in one call
HOST_CALLS_A_BATCH, HOST_BATCH = 16, 1024  # a batch is also the unit of progress and saving


class Point(NamedTuple):
    """A parameter set with the distance of its one simulation."""

    unconstrained: Any
    log_prior: Any
    distance: Any


class Simulation(NamedTuple):
    point: Point
    summary: Any  # flat and unscaled
    executed: Any  # whether the simulator really ran
    failed: Any


@jax.tree_util.register_pytree_node_class
class Model:
    """A prior, a simulator, observed data, and how to compare simulations with them.

    Args:
        prior: a dict of NumPyro distributions, or a NumPyro function without arguments.
        simulator: `fn(key, params)` giving one data set for one parameter set.
        observed: an array or a dict of arrays; lists, scalars and pandas objects also do.
        summary: a function applied to simulated and observed data alike.
        distance: "euclidean", "rms", "mean_absolute", "max", "wasserstein", "energy", or
            `fn(simulated, observed)` on the scaled summaries; or "learned", for one that `sample`
            learns in warm-up and then freezes.
        weighting: "gaussian", "uniform", "epanechnikov" or "laplace".
        epsilon: the weighting's width. None lets warm-up choose it.
        scale: what to divide the summaries by, or "auto".
        simulation_batch: the most simulations to hold in memory at once. By default it
            follows from the simulator's largest array.

    >>> import numpyro.distributions as dist
    >>> simulate = lambda key, params: params["mu"] + jax.random.normal(key, (3,))
    >>> Model({"mu": dist.Normal(0, 1)}, simulate, [0.2, 0.9, 0.4], epsilon=0.5)
    Model(parameters={'mu': ()}, observed=(3,), weighting='gaussian', epsilon=0.5)
    """

    space: Space
    engine: Any
    comparison: Comparison
    _LEAVES = ("space", "engine", "observed", "comparison", "width")
    _STATIC = ("weighting", "simulation_batch")

    def __init__(
        self,
        prior: Mapping[str, Any] | Callable[[], Any] | Space,
        simulator: Callable[..., Any],
        observed: Any,
        *,
        summary: Callable[[Any], Any] | None = None,
        distance: str | Callable[[Any, Any], Any] = "euclidean",
        weighting: str = "gaussian",
        epsilon: float | None = None,
        scale: Any = None,
        simulation_batch: int | None = None,
    ) -> None:
        self.space = _as_space(prior)
        self.weighting = checks.one_of("weighting", weighting, WEIGHTINGS)
        self.width = self._as_width(epsilon)
        if not callable(simulator):
            raise TypeError(f"simulator must be a function (key, params), got {simulator!r:.80}.")
        options = summary, distance, scale, self.space.dtype
        if isinstance(simulator, HostSimulator):
            self.observed = data.to_numpy("observed", observed)
            data.require_finite("observed", self.observed)
            self.comparison = build_comparison(self.observed, *options)
            long = not self.keeps_summaries
            self.engine = host_engine(simulator, self.observed, summary, self.comparison, long)
        else:
            self.engine, self.observed = traced_engine(
                simulator, self.space.example, observed, self.space.dtype
            )
            given = self.observed if summary is None else data.to_jax(self.observed)
            self.comparison = build_comparison(given, *options)
        self.simulation_batch = 1
        self.simulation_batch = self._trace_whole()
        if isinstance(simulator, HostSimulator):
            most = HOST_CALLS_A_BATCH * (simulator.batch_size or 0) or HOST_BATCH
            self.simulation_batch = min(self.simulation_batch, most)
        if simulation_batch is not None:
            self.simulation_batch = checks.whole("simulation_batch", simulation_batch)

    @property
    def epsilon(self) -> Any:
        """The weighting's width, or None while warm-up has yet to choose it."""
        if checks.is_traced(self.width):
            return self.width
        return None if np.isnan(self.width) else float(str(np.asarray(self.width)))

    @property
    def scale(self) -> Any:
        """What the summaries are divided by, or "auto" while warm-up has yet to choose it."""
        scale = self.comparison.scale
        if not checks.is_traced(scale) and np.isnan(scale).any():
            return "auto"
        return data.unflatten(scale, self.comparison.target)

    @property
    def keeps_summaries(self) -> bool:
        """Whether summaries are short enough to keep beside their distances."""
        return self.comparison.scale.size <= LONGEST_SUMMARY or self.comparison.learned is not None

    def with_flat_scale(self, scale: Any) -> "Model":
        scale = np.asarray(scale, self.space.dtype)
        return self._replace(comparison=dataclasses.replace(self.comparison, scale=scale))

    def with_learned(self, summaries: Any) -> "Model":
        """The same model under the learned distance of these summaries."""
        changes = {"name": LEARNED, "learned": summaries, "distance": Closure.of(euclidean)}
        scale = np.ones_like(self.comparison.scale)
        return self._replace(
            comparison=dataclasses.replace(self.comparison, scale=scale, **changes)
        )

    def with_epsilon(self, epsilon: float | None) -> "Model":
        """The same model at another epsilon. Nothing compiles again."""
        return self._replace(width=self._as_width(epsilon))

    def with_weighting(self, weighting: str) -> "Model":
        return self._replace(weighting=weighting)

    def with_observed(self, observed: Any) -> "Model":
        """The same model on other data of the same shape. Nothing compiles again."""
        observed = data.to_numpy("observed", observed)
        data.require_finite("observed", observed)
        data.require_match("data", self.observed, observed)
        cast = functools.partial(data.exactly_as, strict=not self.engine.skips)
        observed = data.each(cast, observed, self.observed)
        given = observed if self.engine.skips else data.to_jax(observed)
        target, residue = summarize_observed(given, self.comparison.summary, self.space.dtype)
        comparison = dataclasses.replace(
            self.comparison, target=target, residue=residue, learned=None
        )
        return self._replace(observed=observed, comparison=comparison)

    def simulate(self, key: Array, params: Position) -> Any:
        """One data set for one parameter set."""
        params = jax.tree.map(jnp.asarray, params, is_leaf=lambda node: isinstance(node, list))
        return self.engine.call(self.engine.generate, checks.as_key(key), params, self.observed)

    def summarize(self, simulated: Any) -> Array:
        """The flat, unscaled summary of one data set."""
        summary = self.comparison.summary
        simulated = simulated if summary is None else data.to_jax(summary(simulated))
        data.require_match("summary", simulated, self.comparison.target)
        return data.flatten(data.each(lambda part: part.astype(self.space.dtype), simulated))

    def summarize_rows(self, raw: np.ndarray) -> np.ndarray:
        """The flat summaries of flat data sets, one a row, under a summary written in JAX."""
        rows = min(len(raw), self.simulation_batch, SUMMARY_BLOCK)
        rows = 1 << (rows - 1).bit_length()  # few shapes
        blocks = np.resize(raw, (-(-len(raw) // rows), rows, raw.shape[1]))
        return np.concatenate([_summarize_rows(self, block) for block in blocks])[: len(raw)]

    def evaluate(
        self, key: Array, vector: Array, active: Any = True, whole: bool = False
    ) -> Simulation:
        """Simulate once at an unconstrained vector. Unless `active`, the weight is zero.

        A long summary comes back empty unless it is wanted `whole`.
        """
        decoded = self.space.decode(vector)
        active = active & (decoded.log_prior > -jnp.inf)
        params, keep = decoded.position | decoded.derived, whole or self.keeps_summaries
        distance, summary = self.engine.compare(key, params, active, self, keep)
        failed = active & jnp.isnan(distance)
        point = Point(vector, decoded.log_prior, jnp.where(active & ~failed, distance, jnp.inf))
        return Simulation(point, summary, active | (not self.engine.skips), failed)

    def log_kernel(self, distance: Any) -> Any:
        width = np.asarray(self.width) if isinstance(distance, np.ndarray) else self.width
        return log_kernel(self.weighting, distance, width)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        read = functools.partial(getattr, self)
        return list(map(read, self._LEAVES)), tuple(map(read, self._STATIC))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: list[Any]) -> "Model":
        model = object.__new__(cls)
        vars(model).update(zip(cls._LEAVES + cls._STATIC, (*leaves, *static)))
        return model

    def __repr__(self) -> str:
        parameters = {site.name: site.shape for site in self.space.sites}
        return (
            f"Model(parameters={parameters}, observed={data.shapes(self.observed)}, "
            f"weighting={self.weighting!r}, epsilon={self.epsilon})"
        )

    def _replace(self, **changes: Any) -> "Model":
        model = copy.copy(self)
        vars(model).update(changes)
        return model

    def _as_width(self, epsilon: Any) -> Any:
        if checks.is_traced(epsilon):
            return jnp.asarray(epsilon, self.space.dtype)
        width = np.nan if epsilon is None else checks.within("epsilon", epsilon, 0, np.inf)
        return np.asarray(width, self.space.dtype)

    def _trace_whole(self) -> int:
        """Trace one evaluation, so that faults show now, and size the batch from it."""
        vector = np.zeros(self.space.size, self.space.dtype)
        try:
            return batch_limit(Model.evaluate, self, jax.random.key(0), vector)
        except UNTRACEABLE as error:
            raise TypeError(
                "JAX cannot trace the summary or the distance. Write them with jax.numpy, or "
                "wrap the simulator in glabcjax.host_simulator, beside which both may be NumPy."
            ) from error


@jax.jit
def _summarize_rows(model: Model, raw: Array) -> Array:
    simulated = data.unflatten(raw, model.observed)
    if not model.engine.skips:
        simulated = data.each(lambda part, like: part.astype(like.dtype), simulated, model.observed)
    return jax.vmap(model.summarize)(simulated)


def _as_space(prior: Any) -> Space:
    if isinstance(prior, Space):
        return prior
    if isinstance(prior, Mapping):
        return from_distributions("prior", prior)
    if callable(prior) and not any(hasattr(prior, name) for name in ("log_prob", "rvs")):
        return from_program(prior)
    raise TypeError(
        "prior must be a dict of NumPyro distributions, such as {'theta': dist.Normal(0, 1)}, "
        f"or a NumPyro function without arguments; got {type(prior).__name__}."
    )
