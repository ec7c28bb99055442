"""New data sets at a posterior's draws."""

import dataclasses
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
from glabcjax.model.precision import require_held
from glabcjax.model.trials.per_trial import PerTrial
from glabcjax.simulators import data
from glabcjax.simulators.batching import map_rows
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.programs.program import ExternalProgram
from glabcjax.simulators.schema import Schema, read_covariates
from glabcjax.simulators.trials.columns import Columns, named

Samples = Mapping[str, np.ndarray]


def spaced(samples: Samples, count: int) -> dict[str, np.ndarray]:
    """`count` draws from across all chains, along one axis. They repeat if there are fewer."""
    require_held(samples)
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


def model_of(simulator: Any, draws: Samples, observed: Any, fitted: Schema) -> Model:
    """A stand-in that runs another simulator on these parameters. Only its shapes matter."""
    if isinstance(simulator, Model):
        require_same_codes(simulator, fitted)
        return simulator
    if not callable(simulator) and not isinstance(simulator, PerTrial):
        raise TypeError(f"simulator must be a function (key, params), got {simulator!r:.80}.")
    prior = {
        name: (dist.Normal() if own.dtype.kind == "f" else dist.Poisson(1.0)).expand(own.shape[1:])
        for name, own in draws.items()
    }
    if isinstance(simulator, PerTrial):
        columns = simulator.columns.with_levels_of(fitted.covariates)
        simulator = dataclasses.replace(simulator, columns=columns)
        return Model(
            prior, simulator, _trials(simulator, observed, fitted.outputs), missing="ignore"
        )
    first = {name: own[0] for name, own in draws.items()}
    return Model(prior, simulator, _example(simulator, first, observed), missing="ignore")


def require_same_codes(model: Model, fitted: Schema) -> None:
    """A model has its codes built in, and the parameters were fitted to others."""
    given = model.schema
    for own, known in (given.covariates, fitted.covariates), (given.outputs, fitted.outputs):
        for field, wanted in zip(own.fields, own.with_levels_of(known).fields):
            if field.levels != wanted.levels[: len(field.levels)] or (
                wanted.levels and not field.levels
            ):
                raise ValueError(
                    f"The model codes {field.name or field.title or 'its column'!r} by the levels "
                    f"{list(field.levels)}, and the fit did by {list(wanted.levels)}. Build it on "
                    "a pandas Categorical with the fit's."
                )


def _trials(simulator: PerTrial, observed: Any, outputs: Columns) -> Any:
    """Data with a row for each of its trials, and with the fitted levels."""
    import pandas

    count = len(data.parts(observed)[0])
    if simulator.covariates is not None:
        count = len(read_covariates(simulator.columns, simulator.covariates)[0])
    table = named(data.each(lambda part: np.resize(part, (count, *part.shape[1:])), observed))
    for field in outputs.fields:
        if field.levels and not field.shape:
            table[field.name] = pandas.Categorical.from_codes([0] * count, field.levels)
    # A simulator's tuple follows the order of the fitted columns.
    table = {name: table[name] for name in outputs.names if name in table} | table
    return table.get(None, table)


def _example(simulator: Any, params: Samples, observed: Any) -> Any:
    """Data of the shape that it gives. A host function is called once to find that out."""
    if not isinstance(simulator, HostSimulator):
        try:
            shapes = jax.eval_shape(lambda *args: data.to_jax(simulator(*args)), as_key(0), params)
        except (*UNTRACEABLE, AttributeError, TypeError, ValueError):
            return observed  # `Model` says what is wrong
        return data.each(lambda like: np.zeros(like.shape, like.dtype), shapes)
    if isinstance(simulator.fn.value, ExternalProgram):
        return observed
    wide = {n: np.array(v, float if v.dtype.kind == "f" else int) for n, v in params.items()}
    rng = np.random.default_rng(0)
    if simulator.batch_size is None:
        output = simulator(rng, wide)
        return observed if output is None else output
    batch = simulator(rng, {name: value[None] for name, value in wide.items()})
    return data.each(lambda part: part[0], data.to_numpy("The simulator's output", batch))
