"""The ABC target: prior(θ) p(x | θ) K(d(x, y))."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.arrays import is_traced
from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import Traced
from glabcjax.model.comparison import LEARNED, Comparison, flat_scale
from glabcjax.model.distances import DISTANCES
from glabcjax.model.functions import take_distance, take_summary
from glabcjax.model.host_engine import host_engine
from glabcjax.model.host_noise import HostNoise, HostWeight, NoisyEngine
from glabcjax.model.indices import require_indices_in_range
from glabcjax.model.precision import require_representable, require_resolved
from glabcjax.model.priors.program import Prior
from glabcjax.model.priors.sites import from_distributions, from_program, scaled
from glabcjax.model.priors.supports import is_number
from glabcjax.model.space import Position, Space
from glabcjax.model.trials.per_trial import PerTrial
from glabcjax.model.trials.trials import Trials
from glabcjax.model.weightings import WEIGHTINGS, log_kernel
from glabcjax.model.weights.base import Weight, unless_failed
from glabcjax.model.weights.noise import NoiseWeight, Noisy
from glabcjax.model.weights.particle_filter import ParticleFilter
from glabcjax.model.weights.state_space import Process, StateSpace
from glabcjax.simulators import data, labels
from glabcjax.simulators.batching import batch_limit
from glabcjax.simulators.coding import as_numbers
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.narrowing import require_in_range
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.traced import traced_engine

LONGEST_SUMMARY = 128  # kept beside its distance; longer ones would crowd out rows
SUMMARY_BLOCK = 64  # stored or host outputs summarized in one call
# A batch is also the unit of progress and saving.
HOST_CALLS_A_BATCH = 16
HOST_BATCH = 1024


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
        prior: a dict of NumPyro or frozen SciPy distributions, where a number is a fixed
            parameter; or a NumPyro function without arguments.
        simulator: `fn(key, params)` giving one data set for one parameter set;
            or a `per_trial` or a `state_space`.
        observed: an array or a dict of arrays; lists, scalars and pandas objects also do. They
            may be complex, and under a summary may hold inf or, for a host simulator, text.
        summary: a function applied to simulated and observed data alike.
        distance: "euclidean", "rms", "mean_absolute", "max", "wasserstein", "energy", or
            `fn(simulated, observed)` on the scaled summaries; or "learned", for one that `sample`
            learns in warm-up and then freezes. By default it is Euclidean, unless the model has no
            summary, epsilon or scale, and its outputs are many or differ widely in their noise.
        weighting: "gaussian", "uniform", "epanechnikov" or "laplace".
        epsilon: the weighting's width. None lets warm-up choose it.
        scale: what to divide the summaries by, or "auto".
        simulation_batch: the most simulations to hold in memory at once. By default it
            follows from the simulator's largest array.
        missing: "ignore" leaves gaps in the observed data out of every comparison. A summary gets
            NaN in the same places of simulated data. Except by trial, a fit refuses gaps that the
            simulator also makes by chance.
        noise: `fn(output, params)` giving the NumPyro distribution of the data about the
            simulator's output, or a dict of them by name. The likelihood is then known. It is JAX
            code, and a host simulator is called here once, to see what it will be given.

    >>> import numpyro.distributions as dist
    >>> simulate = lambda key, params: params["mu"] + jax.random.normal(key, (3,))
    >>> Model({"mu": dist.Normal(0, 1)}, simulate, [0.2, 0.9, 0.4], epsilon=0.5)
    Model(parameters={'mu': ()}, observed=(3,), weighting='gaussian', epsilon=0.5)
    """

    space: Space
    engine: Any
    comparison: Comparison
    observed: Any
    weight: Weight | None  # whose mean is the likelihood, if the model says enough for one
    trials: Trials | None = None  # how to simulate one row alone; compiled code does without it
    process: Process | None = None  # likewise, the steps of a `state_space`
    num_particles = 0  # by which `evaluate` estimates the likelihood; with none it is ABC
    is_exact = False  # whether it has a likelihood, and states nothing to compare instead
    scaled_site: str | None = None  # of a NumPyro model, whose draws are then not its likelihood's
    states_comparison = True  # whether it was given a summary, a distance or a scale
    summary_names: labels.Labels = labels.NONE
    _LEAVES = ("space", "engine", "observed", "comparison", "width", "weight")
    _STATIC = (
        "weighting",
        "simulation_batch",
        "is_memory_tight",
        "ignores_gaps",
        "names",
        "is_exact",
        "num_particles",
        "scaled_site",
    )

    def __init__(
        self,
        prior: Mapping[str, Any] | Callable[[], Any] | Prior,
        simulator: Callable[..., Any] | PerTrial | StateSpace,
        observed: Any,
        *,
        summary: Callable[[Any], Any] | None = None,
        distance: str | Callable[[Any, Any], Any] | None = None,
        weighting: str = "gaussian",
        epsilon: float | None = None,
        scale: Any = None,
        simulation_batch: int | None = None,
        missing: str = "raise",
        noise: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.space = Space.of(as_prior(prior))
        self.weighting = checks.one_of("weighting", weighting, WEIGHTINGS)
        self.width = self._as_width(epsilon)
        real = self.space.dtype
        self.ignores_gaps = checks.one_of("missing", missing, ["raise", "ignore"]) == "ignore"
        given = prior if isinstance(prior, Mapping) else {}
        fixed = {name: value for name, value in given.items() if is_number(value)}
        fixed = {name: value for name, value in fixed.items() if not is_traced(value)}
        if noise is not None and isinstance(simulator, PerTrial | StateSpace):
            raise ValueError(
                "noise is for a simulator of whole data sets. Leave it out: a state_space has its "
                "observe, and per_trial learns each trial's distribution."
            )
        if isinstance(simulator, PerTrial):
            simulator, observed, self.names, self.trials = simulator.unroll(
                self.space, observed, fixed
            )
        else:
            self.names = labels.labels_of(observed)
        host_noise = None
        measured = observed
        has_host_steps = isinstance(simulator, StateSpace) and simulator.is_on_host
        if isinstance(simulator, StateSpace):
            simulator, observed = simulator.bind(simulator.example(self.space), observed)
        elif noise is not None and isinstance(simulator, HostSimulator):
            host_noise, measured = HostNoise.of(simulator, noise, self.space, observed, fixed)
        elif noise is not None and callable(simulator):
            simulator = Noisy.of(simulator, noise, observed)
        on_host = isinstance(simulator, HostSimulator)
        if not callable(simulator):
            raise TypeError(f"simulator must be a function (key, params), got {simulator!r:.80}.")
        self.states_comparison = any(own is not None for own in (summary, distance, scale))
        distance = "euclidean" if distance is None else distance
        name = (
            None
            if callable(distance)
            else checks.one_of("distance", distance, [*DISTANCES, LEARNED])
        )
        if name == LEARNED and scale is not None:
            raise ValueError("distance='learned' finds its own scales. Leave out scale.")

        if on_host:
            self.observed, coding = as_numbers("observed", labels.arrange("observed", measured))
        else:
            self.engine, self.observed = traced_engine(
                simulator, self.space.example, observed, real
            )
            self.engine = dataclasses.replace(self.engine, has_host_steps=has_host_steps)
            coding = self.engine.coding
        data.require_finite("observed", self.observed, self.ignores_gaps, summary is not None)
        taken = take_summary(summary, observed, self.observed, coding, on_host, real)
        if taken.template is None:  # or else the summary is given every column
            labels.refuse_numbers_in_labels("observed", observed)
        self.summary_names = taken.names
        comparison = Comparison(name, taken.fn, coding=taken.coding).aimed_at(
            self.observed, taken.value, real, self.ignores_gaps
        )
        in_numpy = on_host and not isinstance(taken.fn, Traced)
        self.comparison = dataclasses.replace(
            comparison,
            distance=take_distance(distance, comparison.target, taken.coding, in_numpy)
            if callable(distance)
            else None,
            scale=flat_scale(scale, comparison.target, taken.coding, taken.names).astype(real),
        )
        if isinstance(simulator, HostSimulator):
            self.engine = host_engine(
                simulator,
                self.comparison,
                self.observed,
                coding,
                self.names,
                taken,
                fixed,
                not self.keeps_summaries,
            )
        self.weight = None
        if host_noise is not None:
            self.engine = NoisyEngine.of(self.engine, host_noise)
            self.weight = host_noise.density and HostWeight(host_noise)
        elif isinstance(simulator, Process):
            self.process = simulator
            self.weight = ParticleFilter.of(simulator, self.observed)
        elif isinstance(simulator, Noisy):
            self.weight = NoiseWeight.of(simulator, self.space.example, self.observed)
        self.is_exact = self.weight is not None and not self.states_comparison and epsilon is None
        self.simulation_batch = 1
        self.is_memory_tight = False
        self.simulation_batch = self._batch_size(simulator)
        self.is_memory_tight = simulation_batch is not None or self.simulation_batch == 1
        if simulation_batch is not None:
            self.simulation_batch = checks.whole("simulation_batch", simulation_batch)
        if not is_traced(self):
            with lenient():
                require_representable(self.space)
                require_indices_in_range(self)

    @property
    def epsilon(self) -> Any:
        """The weighting's width, or None while warm-up has yet to choose it."""
        if is_traced(self.width):
            return self.width
        return None if np.isnan(self.width) else float(str(np.asarray(self.width)))

    @property
    def scale(self) -> Any:
        """What the summaries are divided by, or "auto" while warm-up has yet to choose it."""
        scale = self.comparison.scale
        if not is_traced(scale) and np.isnan(scale).any():
            return "auto"
        return data.unflatten(scale, self.comparison.target)

    @property
    def keeps_summaries(self) -> bool:
        """Whether summaries are short enough to keep beside their distances."""
        return self.comparison.scale.size <= LONGEST_SUMMARY or self.comparison.learned is not None

    @property
    def allows_any_length(self) -> bool:
        """Whether `infer` can learn from raw data sets that are longer or shorter than these."""
        is_raw = self.comparison.summary is None and self.comparison.absent is None
        return self.engine.skips and is_raw and self.epsilon is None

    @property
    def is_learnt_by_trial(self) -> bool:
        """A summary or an epsilon is about whole data sets."""
        return self.trials is not None and self.comparison.summary is None and not self.epsilon

    @property
    def schema(self) -> Schema:
        """What new data are matched with."""
        if self.trials is None or self.trials.site is not None:
            return Schema(self.names)
        return self.trials.schema

    def require_unscaled(self) -> None:
        """Before its draws are compared with the data, or learnt from."""
        if self.scaled_site is not None and not self.num_particles:
            raise scaled(self.scaled_site)

    def require_resolved(self, summaries: np.ndarray, from_prior: bool) -> None:
        """Refuse flat summaries that JAX has rounded too much, as it has not a host simulator's."""
        comparison = self.comparison
        in_jax = not self.engine.skips or any(
            isinstance(f, Traced) for f in (comparison.summary, comparison.distance)
        )
        if in_jax and comparison.learned is None and summaries.size:
            require_resolved(data.flatten(comparison.target), summaries, from_prior)

    def with_flat_scale(self, scale: Any) -> "Model":
        scale = np.asarray(scale, self.space.dtype)
        return self._replace(comparison=dataclasses.replace(self.comparison, scale=scale))

    def with_learned(self, summaries: Any) -> "Model":
        """The same model under the learned distance of these summaries. None is yet to learn."""
        changes = {"name": LEARNED, "learned": summaries, "distance": None, "centred": None}
        scale = np.ones_like(self.comparison.scale)
        return self._replace(
            comparison=dataclasses.replace(self.comparison, scale=scale, **changes)
        )

    def with_epsilon(self, epsilon: float | None) -> "Model":
        """The same model at another epsilon. Nothing compiles again."""
        is_exact = self.num_particles > 0 or (self.is_exact and epsilon is None)
        return self._replace(width=self._as_width(epsilon), is_exact=is_exact)

    def weighed_by(self, num_particles: int) -> "Model":
        """The same model for kernels, `sample` and `smc`, with this many particles in a weight w.

        A point's distance is then -log w. The Laplace weighting exp(-d / epsilon) is w itself at
        an epsilon of 1, and a larger one tempers it. A likelihood that is known takes one particle.
        """
        count = checks.whole("num_particles", num_particles)
        return self._replace(
            is_exact=True,
            num_particles=count if self._known_weight().is_random else 1,
            weighting="laplace",
            width=np.ones((), self.space.dtype),
        )

    def as_target(self) -> "Model":
        """For a kernel. An exact model whose particles nobody has chosen takes the usual number."""
        if not self.is_exact or self.num_particles:
            return self
        return self.weighed_by(self._known_weight().usual_particles)

    def unweighed(self) -> "Model":
        """As it was before `weighed_by`."""
        if not self.num_particles:
            return self
        return self._replace(num_particles=0, weighting="gaussian", width=self._as_width(None))

    def with_weight(self, weight: Weight | None, is_exact: bool = True) -> "Model":
        return self._replace(weight=weight, is_exact=is_exact and weight is not None)

    def without_weight(self) -> "Model":
        return self.with_weight(None)

    def with_weighting(self, weighting: str) -> "Model":
        return self._replace(weighting=weighting)

    def with_observed(self, observed: Any) -> "Model":
        """The same model on other data of the same shape. Nothing compiles again."""
        return self.with_arrays(self._as_observed(observed))

    def with_arrays(self, observed: Any) -> "Model":
        """The same, for data in the very form of this model's `observed`."""
        summary = self.comparison.summary
        data.require_finite("observed", observed, self.ignores_gaps, summary is not None)
        as_before = functools.partial(data.exactly_as, strict=not self.engine.skips)
        observed = data.each(as_before, observed, self.observed)
        if summary is None:
            value = observed
        elif isinstance(summary, Traced):
            value = data.to_numpy("summary(observed)", summary(observed))
        else:
            value = self.engine.summarize(observed)
        comparison = self.comparison.aimed_at(observed, value, self.space.dtype, self.ignores_gaps)
        engine = self.engine
        if engine.skips:
            engine = dataclasses.replace(engine, admits_inf=comparison.admits_inf)
        trials = None if self.trials is None or self.trials.reads_other_data else self.trials
        if trials is not None and not is_traced(observed):
            trials.require_mask(trials.rows(observed))
        weight = None if self.weight is None else self.weight.for_data(observed)
        model = self._replace(
            observed=observed, comparison=comparison, engine=engine, trials=trials, weight=weight
        )
        return model.unweighed().without_weight() if weight is None else model

    @lenient()
    def simulate(self, key: Array, params: Position) -> Any:
        """One data set for one parameter set. Fixed parameters may be left out.

        Under `jit` or `vmap`, complex data and text come as real numbers, as `observed` holds them.
        """
        params = self._one_set(key, params)
        key = checks.as_key(key)
        simulated = self.engine.call(self.engine.generate, key, params, self.observed)
        return simulated if is_traced(simulated) else self.engine.coding.decode(simulated)

    @lenient()
    def log_likelihood(
        self, key: Array, params: Position, *, num_particles: int | None = None
    ) -> Array:
        """The log of an unbiased estimate of the likelihood of one parameter set.

        It is safe under `jit` and `vmap`, and needs a model with `noise`, a `state_space`, or a
        NumPyro model that `infer` would answer exactly.

        Args:
            num_particles: the simulations that it takes: by default 512 for a `state_space`, and
                else one. A simulator with no randomness of its own needs only one.
        """
        usual = self._known_weight().usual_particles
        count = (self.num_particles or usual) if num_particles is None else num_particles
        count = checks.whole("num_particles", count)
        key = checks.as_key(key)
        return self.call(
            functools.partial(_log_weight, count=count), self, key, self._one_set(key, params)
        )

    def summarize(self, simulated: Any) -> Array:
        """The flat, unscaled summary of one data set."""
        comparison = self.comparison
        if comparison.summary is not None:
            if comparison.absent is not None:
                simulated = data.with_gaps(simulated, comparison.absent)
            simulated = comparison.summary(simulated)
        data.require_match("summary", simulated, comparison.target)
        flat = data.flatten(data.each(lambda part: part.astype(self.space.dtype), simulated))
        return flat if comparison.omitted is None else jnp.where(comparison.omitted, 0, flat)

    def summarize_rows(self, raw: np.ndarray) -> np.ndarray:
        """The flat summaries of flat data sets, one a row, under a summary written in JAX."""
        rows = min(self.simulation_batch, SUMMARY_BLOCK)  # one shape, so one rounding
        return map_blocks(functools.partial(_summarize_rows, self), raw, size=rows)

    def evaluate(
        self, key: Array, vector: Array, active: Any = True, whole: bool = False
    ) -> Simulation:
        """Simulate once at an unconstrained vector. Unless `active`, the weight is zero.

        A long summary comes back empty unless it is wanted `whole`.
        """
        decoded = self.space.decode(vector)
        active = active & (decoded.log_prior > -jnp.inf)
        params = decoded.position | decoded.derived
        if self.num_particles:
            assert self.weight is not None
            asked = key, params, self.observed, self.num_particles
            if isinstance(self.weight, HostWeight):
                log_weight, summary = self.weight.with_outputs(*asked, active)
            else:
                log_weight, summary = self.weight.log_weight(*asked), vector[:0]
            distance = jnp.where(log_weight < jnp.inf, -log_weight, jnp.nan).astype(vector.dtype)
        else:
            self.require_unscaled()
            keep = whole or self.keeps_summaries
            distance, summary = self.engine.compare(key, params, active, self, keep)
        failed = active & jnp.isnan(distance)
        point = Point(vector, decoded.log_prior, jnp.where(active & ~failed, distance, jnp.inf))
        return Simulation(point, summary, active | (not self.engine.skips), failed)

    def log_prior(self, vector: Array) -> Array:
        return self.space.decode(vector).log_prior

    def log_kernel(self, distance: Any) -> Any:
        width = np.asarray(self.width) if isinstance(distance, np.ndarray) else self.width
        return log_kernel(self.weighting, distance, width)

    def highest_log_weight(self, vector: Array) -> Array:
        """The log prior, since K is at most 1. A likelihood has no such bound."""
        log_prior = self.log_prior(vector)
        return log_prior + jnp.inf if self.num_particles else log_prior

    def call(self, fn: Callable[..., Any], *args: object) -> Any:
        """Run compiled code that simulates, and raise whatever the simulator raised."""
        return self.engine.call(fn, *args)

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
        if self.num_particles:
            return (
                f"Model(parameters={parameters}, observed={data.shapes(self.observed)}, "
                f"num_particles={self.num_particles})"
            )
        return (
            f"Model(parameters={parameters}, observed={data.shapes(self.observed)}, "
            f"weighting={self.weighting!r}, epsilon={self.epsilon})"
        )

    def _replace(self, **changes: Any) -> "Model":
        model = copy.copy(self)
        vars(model).update(changes)
        return model

    def _known_weight(self) -> Weight:
        if self.weight is None:
            raise ValueError(
                "This model has no known likelihood. Give it noise=, or state it as a state_space "
                "whose observe returns a distribution with a density."
            )
        return self.weight

    def _as_observed(self, given: Any) -> Any:
        """New data in the order, the form and the coding of this model's."""
        coding = self.engine.coding
        own = coding.decode(self.observed)
        observed = self.schema.arrange(given, own)
        is_real = all(part.dtype.kind in "biuf" for part in data.parts(observed))
        if coding.kinds and is_real and data.shapes(observed) == data.shapes(self.observed):
            return observed  # as `self.observed` and results hold them
        if data.shapes(observed) != data.shapes(own):
            raise ValueError(
                f"observed has shape {data.shapes(observed)}, and with_observed takes only data of "
                f"this model's shape, {data.shapes(own)}, since the simulator stays as it is. For "
                "other data, build a new Model, with a simulator that gives their shape."
            )
        coding.require_covers("observed", observed)
        return coding.encode("observed", observed)

    def _one_set(self, key: Array, params: Position) -> Position:
        """All that the simulator is given, from the parameters that the user gave."""
        params = labels.as_mapping(params)
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict of one parameter set, got {params!r:.80}.")
        params = jax.tree.map(jnp.asarray, params, is_leaf=lambda node: isinstance(node, list))
        example = self.space.example
        if missing := [site.name for site in self.space.sites if site.name not in params]:
            raise KeyError(f"params lacks {missing}.")
        self._require_one_set(params)
        if example.keys() - params.keys():
            params = (
                self.space.decode(self.space.encode(params, checks.as_key(key))).derived | params
            )
        return {name: params[name] for name in example}

    def _require_one_set(self, params: Position) -> None:
        for name, like in self.space.example.items():
            shape = np.shape(params.get(name, like))
            # A host simulator is not traced, so it can take a number in a list of one.
            is_near = self.engine.skips and math.prod(shape) == math.prod(like.shape)
            if shape != like.shape and not is_near:
                raise ValueError(
                    f"simulate takes one parameter set, where {name!r} has shape {like.shape}; got "
                    f"shape {shape}. For n sets along a first axis, call jax.vmap(model.simulate)"
                    "(jax.random.split(key, n), params), with a dict of arrays as params."
                )

    def _as_width(self, epsilon: Any) -> Any:
        if is_traced(epsilon):
            return jnp.asarray(epsilon, self.space.dtype)
        width = np.nan if epsilon is None else checks.within("epsilon", epsilon, 0, np.inf)
        require_in_range("epsilon", width, self.space.dtype)
        return np.asarray(width, self.space.dtype)

    @lenient()
    def _batch_size(self, simulator: Any) -> int:
        """Trace one evaluation, so that faults show now, and size the batch from it."""
        vector = np.zeros(self.space.size, self.space.dtype)
        limit = batch_limit(self.evaluate, jax.eval_shape(jax.random.key, 0), vector)
        if not isinstance(simulator, HostSimulator):
            return limit
        return min(limit, HOST_CALLS_A_BATCH * (simulator.batch_size or 0) or HOST_BATCH)


@jax.jit
def _summarize_rows(model: Model, raw: Array) -> Array:
    simulated = data.unflatten(raw, model.observed)
    return jax.vmap(model.summarize)(simulated)


@functools.partial(jax.jit, static_argnames="count")
def _log_weight(model: Model, key: Array, params: Position, count: int) -> Array:
    assert model.weight is not None
    return unless_failed(model.weight.log_weight(key, params, model.observed, count))


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, Mapping):
        return from_distributions("prior", prior)
    if callable(prior) and not any(hasattr(prior, name) for name in ("log_prob", "rvs")):
        return from_program(prior)
    raise TypeError(
        "prior must be a dict of NumPyro distributions, such as {'theta': dist.Normal(0, 1)}, "
        f"or a NumPyro function without arguments; got {type(prior).__name__}."
    )
