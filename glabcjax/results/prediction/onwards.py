"""A `state_space` run at a posterior's draws: over the data's rows again, or on from the last."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.basics.streams import Stream
from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.model import Model
from glabcjax.model.weights.base import Path
from glabcjax.model.weights.hindsight import taken
from glabcjax.model.weights.particle_filter import ParticleFilter
from glabcjax.model.weights.rows import rows_after, rows_again
from glabcjax.model.weights.state_space import Process, StateSpace
from glabcjax.results.prediction.axes import Axes
from glabcjax.results.prediction.paths import at_draws
from glabcjax.results.prediction.predictive import Samples


def over_the_data(
    stated: StateSpace, model: Model | None, axes: Axes, draws: Samples, observed: Any
) -> Process:
    """At the data's times, and with the model's covariates where it states none of its own."""
    weight = None if model is None else model.weight
    fitted = weight.process.rows if isinstance(weight, ParticleFilter) else {}
    count = len(jax.tree.leaves(observed)[0])
    rows = rows_again(fitted, _index(model, axes), count, stated.covariates, stated.t0)
    return Process.of(stated, taken(dict(draws), 0), rows, observed)


def after_the_data(stated: Any, model: Model, ahead: Any) -> Process:
    """The model's process, or the one `stated`, over the rows `ahead`."""
    if not isinstance(model.weight, ParticleFilter):
        raise ValueError(
            "ahead= needs a Model whose simulator is a state_space. With any other, end the data "
            "with rows of NaN, and call impute."
        )
    if stated is not None and not isinstance(stated, StateSpace):
        raise TypeError(f"With ahead=, simulator must be a state_space; got {stated!r:.80}.")
    fitted = model.weight.process
    rows = rows_after(fitted.rows, _index(model, {}), ahead, stated and stated.covariates)
    if stated is None:
        return dataclasses.replace(fitted, rows={name: rows[name] for name in fitted.rows})
    process = Process.of(stated, stated.example(model.space), rows, model.observed)
    _require_same_state(fitted, process)
    return process


def go_on(
    stream: Stream, model: Model, process: Process, draws: Samples, paths: Path
) -> tuple[PyTree, Any]:
    """The states and the data of `process`, from where these paths end."""
    # Its steps may be a host's where the model's are not, and what they raise must be relayed.
    model = model._replace(engine=dataclasses.replace(model.engine, has_host_steps=True))
    last = taken((paths.states, paths.filled), np.s_[:, -1])
    return at_draws(_run, model, stream, (draws, *last), 1, process)


def _run(model: Model, key: Array, draw: Any, process: Process) -> tuple[PyTree, Any]:
    params, state, previous = draw
    params = model._one_set(key, params)
    return process.run(key, process.typed(state), process.as_previous(previous), params)


def _index(model: Model | None, axes: Axes) -> Any:
    """The labels of the data's rows, as the user gave them if the model is at hand."""
    found: list[Any]
    if model is None:
        found = [own[0][1] for own in axes.values() if own]
    else:
        found = [model.names.rows, *(own.rows for _, own in model.names.parts)]
    return next((own for own in found if own is not None), None)


def _require_same_state(fitted: Process, other: Process) -> None:
    shapes = [
        jax.tree.map(lambda leaf: str(leaf.shape), own.step.shapes) for own in (fitted, other)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"simulator goes on from the model's last state, which has the shapes {shapes[0]}; its "
            f"own has {shapes[1]}."
        )
