"""New data sets at a posterior's draws."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from glabcjax.basics.checks import as_key
from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import UNTRACEABLE
from glabcjax.model.model import Model
from glabcjax.model.trials.per_trial import PerTrial
from glabcjax.simulators import data
from glabcjax.simulators.batching import map_rows
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.programs.program import Program

Samples = Mapping[str, np.ndarray]


def spaced(samples: Samples, count: int) -> dict[str, np.ndarray]:
    """`count` draws from across all chains, along one axis. They repeat if there are fewer."""
    total = math.prod(next(iter(samples.values())).shape[:2])
    index = np.arange(count) * total // count
    return {name: v.reshape(total, *v.shape[2:])[index] for name, v in samples.items()}


@lenient()
def simulate_at(model: Model, key: Any, draws: Samples, lead: int = 1) -> Any:
    """One data set for each of the draws, which lie along `lead` axes."""
    shape = next(iter(draws.values())).shape[:lead]
    flat = {name: values.reshape(-1, *values.shape[lead:]) for name, values in draws.items()}
    keys = jax.random.split(as_key(key), math.prod(shape))
    simulated = model.engine.call(_simulate, model, keys, flat)
    return data.each(lambda part: np.asarray(part).reshape(*shape, *part.shape[1:]), simulated)


@jax.jit
def _simulate(model: Model, keys: jax.Array, params: Any) -> Any:
    return map_rows(model.simulate, model.simulation_batch, keys, params)


def model_of(simulator: Any, draws: Samples, observed: Any) -> Model:
    """A stand-in that runs another simulator on these parameters. Only its shapes matter."""
    if isinstance(simulator, Model):
        return simulator
    if not callable(simulator) and not isinstance(simulator, PerTrial):
        raise TypeError(f"simulator must be a function (key, params), got {simulator!r:.80}.")
    prior = {
        name: (dist.Normal() if own.dtype.kind == "f" else dist.Poisson(1.0)).expand(own.shape[1:])
        for name, own in draws.items()
    }
    first = {name: own[0] for name, own in draws.items()}
    return Model(prior, simulator, _example(simulator, first, observed), missing="ignore")


def _example(simulator: Any, params: Samples, observed: Any) -> Any:
    """Data of the shape that it gives. A host function is called once to find that out."""
    if isinstance(simulator, PerTrial):
        count = len(
            data.parts(observed)[0] if simulator.covariates is None else simulator.covariates
        )
        return data.each(lambda part: np.resize(part, (count, *part.shape[1:])), observed)
    if not isinstance(simulator, HostSimulator):
        try:
            shapes = jax.eval_shape(lambda *args: data.to_jax(simulator(*args)), as_key(0), params)
        except (*UNTRACEABLE, AttributeError, TypeError, ValueError):
            return observed  # `Model` says what is wrong
        return data.each(lambda like: np.zeros(like.shape, like.dtype), shapes)
    if isinstance(simulator.fn.value, Program):
        return observed
    wide = {n: np.array(v, float if v.dtype.kind == "f" else int) for n, v in params.items()}
    rng = np.random.default_rng(0)
    if simulator.batch_size is None:
        output = simulator(rng, wide)
        return observed if output is None else output
    batch = simulator(rng, {name: value[None] for name, value in wide.items()})
    return data.each(lambda part: part[0], data.to_numpy("The simulator's output", batch))
