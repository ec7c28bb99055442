"""Noise about a host simulator's output.

The noise is JAX code, which must not run beside the simulator. So the output comes back first, and
the noise is drawn or weighed here. Data with their noise then go the way of any host's output.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.streams import Stream, wrap
from glabcjax.model.decoding import BatchDecoder, draw_prior
from glabcjax.model.host_engine import HostEngine, Reference
from glabcjax.model.space import Position, Space
from glabcjax.model.weights import measurement
from glabcjax.model.weights.base import Path, Predicted, log_mean_exp
from glabcjax.model.weights.hindsight import path_among, predicted_among
from glabcjax.model.weights.noise import NoiseWeight, Noisy
from glabcjax.pytrees import Constant, pytree, static
from glabcjax.simulators import data, labels
from glabcjax.simulators.dispatch.orders import OnDone, Order
from glabcjax.simulators.forms import Form, forms_of
from glabcjax.simulators.host import HostSimulator, failures_of
from glabcjax.simulators.traced import TracedEngine, traced_engine
from glabcjax.simulators.worker import Job, Reader, run_chunk

MOST_LOOKS = 100  # calls, of which one must succeed to show the output's form
NOISE_BLOCK = 64  # outputs that get their noise in one call
LONGEST_OUTPUT = 2**13  # that a weight hands back
NOISE_STREAM = 2**31 - 1  # folded into the key that seeds the simulator


class Given(NamedTuple):
    """What the noise is given."""

    output: Any
    params: Position


@pytree
class HostNoise:
    source: HostEngine  # of the output, before any noise
    drawing: TracedEngine  # of the data, from a `Given`
    density: NoiseWeight | None  # likewise; None if the noise can only be simulated
    looks: int = static()  # the calls that it took to see the output's form

    @classmethod
    def of(
        cls,
        simulator: HostSimulator,
        noise: Callable[..., Any],
        space: Space,
        observed: Any,
        fixed: dict[str, Any],
    ) -> tuple["HostNoise", Any]:
        """With the data in the form that the noise gives."""
        Noisy.of(_output, noise, observed)  # which refuses what it can before anything is paid
        noisy = Noisy.of(_output, functools.partial(_about, noise), observed)
        forms, looks = _look(simulator, space, observed, fixed)
        form, given = _first_that_fits(forms, noisy, space)
        drawing, observed = traced_engine(_Drawing(noisy), given, observed, space.dtype)
        held = tuple((name, Constant(value)) for name, value in fixed.items())
        source = HostEngine(
            simulator, None, None, (form.names, labels.NONE), None, held, form.shapes
        )
        return cls(source, drawing, NoiseWeight.of(noisy, given, observed), looks), observed

    @property
    def like(self) -> Any:
        return Form(labels.NONE, self.source.shapes).zeros

    def output(self, key: Array, params: Position, active: Any = True) -> Array:
        """Flat, and all NaN for a failure. Elsewhere NaN matters only if the noise reads it."""
        like = data.each(jnp.asarray, self.like)
        reference = Reference(like, jnp.ones(1), absent=np.ones(data.size(like), bool))
        outcome, flat = self.source._simulate(key, params, active, reference, "values")
        return flat + outcome

    def given(self, output: Array, params: Position) -> Any:
        return Given(data.unflatten(output, self.like), params)

    def added(self, key: Array, output: Array, params: Position) -> Any:
        """The data, for the key that gave this flat output."""
        key = jax.random.fold_in(key, NOISE_STREAM)
        drawn = self.drawing.generate(key, self.given(output, params), None)
        return data.each(lambda part: jnp.where(jnp.isnan(output).all(), jnp.nan, part), drawn)

    def added_to_rows(self, seeds: np.ndarray, outputs: np.ndarray, params: Any) -> Any:
        """The same for any number of rows, with one compilation."""
        add = functools.partial(_added, self)
        drawn = map_blocks(add, seeds, outputs, params, size=NOISE_BLOCK)
        return jax.tree.map(lambda part: part.astype(float), drawn)

    def log_density(self, output: Array, params: Position, observed: Any) -> Array:
        """Of the data about a flat output. It is NaN for a failure."""
        assert self.density is not None
        total = self.density.log_weight(jax.random.key(0), self.given(output, params), observed, 1)
        return jnp.where(jnp.isnan(output).all(), jnp.nan, total)


@pytree
class NoisyEngine(HostEngine):
    """Its own simulator only hands over data that already have their noise."""

    noise: Any = None  # the `HostNoise`, which a callback does without

    @classmethod
    def of(cls, engine: HostEngine, noise: HostNoise) -> "NoisyEngine":
        names = labels.NONE, engine.names[1]  # the data come in their order
        return dataclasses.replace(cls(**vars(engine)), names=names, fixed=(), noise=noise)

    def _simulate(
        self, key: Array, params: Position, active: Any, reference: Reference, send: str
    ) -> tuple[Array, Array]:
        output = self.noise.output(key, params, active)
        drawn = _by_name(self.noise.added(key, output, params))
        bare = dataclasses.replace(self, noise=None)
        return HostEngine._simulate(bare, key, drawn, ~jnp.isnan(output).all(), reference, send)

    def _run(self, job: Job, keys: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        chunk = _read(job, keys, rows)
        return chunk.distances, chunk.summaries

    def _order(self, job: Job, keys: np.ndarray, params: Any, on_done: OnDone) -> Order:
        def with_noise(index: np.ndarray, chunk: Any) -> None:
            outputs = chunk.summaries + chunk.distances[:, None]
            own = {name: values[index] for name, values in params.items()}
            drawn = self.noise.added_to_rows(keys[index], outputs, own)
            on_done(index, _read(job, keys[index], _by_name(drawn)))

        like = self.noise.like
        first = self.noise.source._job(like, absent=np.ones(data.size(like), bool))
        return self.simulator.order(first, keys, params, with_noise)


@pytree
class HostWeight:
    """The noise's density about a host's output. Only a run can tell whether that is random."""

    noise: HostNoise
    is_random = True
    has_states = False
    usual_particles = 1
    fewest_particles = 1
    most_particles = NoiseWeight.most_particles

    def for_data(self, observed: Any) -> "HostWeight":
        assert self.noise.density is not None
        self.noise.density.for_data(observed)
        return self

    def by_value(self, key: Array, params: Position, observed: Any) -> Any:
        assert self.noise.density is not None
        given = self.noise.given(self.noise.output(key, params), params)
        return self.noise.density.by_value(key, given, observed)

    def log_weight(self, key: Array, params: Position, observed: Any, num_particles: int) -> Array:
        return self.with_outputs(key, params, observed, num_particles, True)[0]

    def with_outputs(
        self, key: Array, params: Position, observed: Any, num_particles: int, active: Any
    ) -> tuple[Array, Array]:
        """The log weight, and its particles' outputs end to end unless they are long."""
        keys = jax.random.split(key, num_particles)
        outputs = jax.vmap(self.noise.output, (0, None, None))(keys, params, active)
        logs = jax.vmap(self.noise.log_density, (0, None, None))(outputs, params, observed)
        kept = outputs.ravel() if outputs.shape[1] <= LONGEST_OUTPUT else outputs[0, :0]
        return logs[0] if num_particles == 1 else log_mean_exp(logs)[0], kept

    def nanoseconds(self) -> float:
        return np.inf

    def path(self, key: Array, params: Position, observed: Any, num_particles: int) -> Path:
        def drawn(key: Array) -> Path:
            assert self.noise.density is not None
            output = self.noise.output(key, params)
            filled = self.noise.density.fill(key, self.noise.given(output, params), observed)
            return Path(self.noise.log_density(output, params, observed), None, filled)

        return path_among(key, num_particles, drawn)

    def predicted(
        self, key: Array, params: Position, observed: Any, num_particles: int, replicates: Any
    ) -> Predicted:
        def by_value(key: Array, values: Any) -> Any:
            return self.by_value(key, params, values)

        return predicted_among(key, num_particles, by_value, observed, replicates)


def count_looks(engine: Any) -> int:
    """The calls that building a model took, which count in every `infer`."""
    return engine.noise.looks if isinstance(engine, NoisyEngine) else 0


@dataclasses.dataclass(frozen=True)
class _Drawing:
    noisy: Noisy

    def __call__(self, key: Array, given: Any) -> Any:
        """A count that was drawn about NaN is made NaN, and so a failure."""
        stated = self.noisy.about(given.output, given)
        drawn = measurement.draw(key, stated)
        if not measurement.have_densities(stated):
            return drawn

        def checked(fn: Any, part: Array) -> Array:
            if jnp.issubdtype(part.dtype, jnp.inexact):
                return part
            density = measurement.log_densities(fn, part)
            density = jnp.expand_dims(density, range(density.ndim, part.ndim))
            return jnp.where(jnp.isfinite(density), part, jnp.nan)

        return data.each(checked, stated, drawn)


def _output(key: Array, given: Given) -> Any:
    return given.output


def _about(noise: Callable[..., Any], output: Any, given: Given) -> Any:
    return noise(output, given.params)


@jax.jit
def _added(noise: HostNoise, seeds: Array, outputs: Array, params: Position) -> Any:
    return jax.vmap(noise.added)(wrap(seeds), outputs, params)


def _by_name(drawn: Any) -> Any:
    return drawn if isinstance(drawn, dict) else {"": drawn}


def _handed_over(rng: np.random.Generator, drawn: Any) -> Any:
    return drawn.get("", drawn)


def _read(job: Job, seeds: np.ndarray, drawn: Any) -> Any:
    """Summarize and measure these data here, as a worker would."""
    chunk = run_chunk(job._replace(simulator=_handed_over, batched=False), seeds, drawn)
    if chunk.raised is not None:
        raise chunk.raised.error
    return chunk


def _look(
    simulator: HostSimulator, space: Space, observed: Any, fixed: dict[str, Any]
) -> tuple[list[Form], int]:
    """The forms of one output under the prior, and the calls that it took to get one."""
    own = Form.of(labels.labels_of(observed), labels.arrange("observed", observed))
    stream = Stream((0,))
    params = BatchDecoder(space)(draw_prior(space, stream.generator(), MOST_LOOKS))
    job = simulator.job(
        Reader(own.names), np.zeros(1), fixed=fixed, describe=functools.partial(forms_of, own)
    )
    found: list[Any] = []
    try:
        with simulator.working():
            for look in range(MOST_LOOKS):
                one = {name: values[look : look + 1] for name, values in params.items()}
                seed = stream.keys(look, 1)
                simulator.run(job, seed, one, lambda _, chunk: found.append(chunk.description))
                if found[-1]:
                    return found[-1], look + 1
    finally:
        simulator.release(False)
    raise ValueError(
        f"The simulator failed at each of {MOST_LOOKS} draws from the prior, so the form of its "
        f"output is not known.\n\n{failures_of(simulator).first or 'It returned None or NaN.'}"
    )


def _first_that_fits(forms: list[Form], noisy: Noisy, space: Space) -> tuple[Form, Given]:
    for form in forms:
        given = Given(data.each(lambda part: part.astype(space.dtype), form.zeros), space.example)
        try:
            jax.eval_shape(noisy, jax.random.key(0), given)
        except Exception as error:
            if form is forms[-1]:
                error.add_note(
                    "noise is JAX code, to be written with jax.numpy. It was given the "
                    f"simulator's output as arrays of shape {data.shapes(given.output)}."
                )
                raise
        else:
            break
    return form, given
