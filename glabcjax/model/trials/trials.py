"""What the learner needs of such a model: each trial's inputs, and a way to simulate one trial."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.streams import wrap
from glabcjax.internals.tracing import Traced
from glabcjax.model.space import Space
from glabcjax.pytrees import pytree, static
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import Columns, Layout, Table
from glabcjax.simulators.trials.host_calls import rows_of
from glabcjax.simulators.worker import Job

MOST_COLUMNS = 16
MOST_INPUTS = 100
AT_ONCE = 1024  # trials of a JAX simulator: one shape, whatever the size of the data

OnDone = Callable[[np.ndarray, np.ndarray], None]  # takes the places of some trials, and their rows


class Feed(Protocol):
    """A pytree that says what the trials are given at a vector of parameters."""

    def __call__(self, vector: Array) -> tuple[Array, Array]:
        """A row of numbers for each group of trials, and the log density of any other data."""


@pytree
class NamedFeed:
    """All trials share the prior's sites of these names, or else the `fixed` values."""

    space: Space
    fixed: dict[str, np.ndarray]
    params: Columns = static()

    def __call__(self, vector: Array) -> tuple[Array, Array]:
        decoded = self.space.decode(vector)
        values = self.fixed | decoded.position | decoded.derived
        return jnp.asarray(self.params.encode("The prior", values))[None], jnp.zeros(())


class TrialSimulator(Protocol):
    on_host: bool

    def __call__(self, keys: np.ndarray, inputs: np.ndarray, on_done: OnDone) -> None: ...


@pytree
class TracedTrial:
    fn: Traced  # from a key and a row of inputs to a row of outputs
    on_host = False

    def __call__(self, keys: np.ndarray, inputs: np.ndarray, on_done: OnDone) -> None:
        rows = map_blocks(functools.partial(_simulate, self.fn), keys, inputs, size=AT_ONCE)
        on_done(np.arange(len(keys)), rows)


@jax.jit
def _simulate(fn: Traced, keys: Array, inputs: Array) -> Array:
    return jax.vmap(fn)(wrap(keys), inputs)


@dataclasses.dataclass(frozen=True)
class HostTrial:
    simulator: HostSimulator
    job: Job
    layout: Layout
    on_host = True

    def __call__(self, keys: np.ndarray, inputs: np.ndarray, on_done: OnDone) -> None:
        self.simulator.run(
            self.job,
            keys,
            self.layout.inputs.decode(inputs),
            lambda index, chunk: on_done(index, rows_of(self.layout.outputs, chunk)),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    layout: Layout
    simulator: TrialSimulator
    feed: Feed
    groups: np.ndarray  # each trial's row of what the feed gives
    covariates: np.ndarray  # a row for each trial
    site: str | None = None  # that holds the trials, in a NumPyro model
    reads_other_data: bool = False
    index: Labels = NONE  # of the rows
    masked: np.ndarray | None = None  # trials that take the place of others in the groups

    @property
    def count(self) -> int:
        return len(self.groups)

    @property
    def schema(self) -> Schema:
        return Schema(self.index, self.layout.outputs, self.layout.covariates, self.covariates)

    def require_mask(self, rows: np.ndarray) -> None:
        """Of new data, a trial a row."""
        if self.masked is not None:
            for trial in np.flatnonzero(self.masked & ~np.isnan(rows).all(axis=1))[:1]:
                raise ValueError(
                    f"observed has a value for trial {trial}, which the model masks. Put NaN "
                    "there, or build a model with the mask of these data."
                )

    def rows(self, observed: Table) -> np.ndarray:
        """A model's data, a trial a row."""
        own = observed if self.site is None else observed[self.site]
        return self.layout.outputs.encode("observed", own).reshape(self.count, -1)

    def require_room(self) -> None:
        sizes = {
            "numbers in a row of the data": (self.layout.outputs.size, MOST_COLUMNS),
            "parameters and covariates": (self.layout.inputs.size, MOST_INPUTS),
        }
        for what, (size, most) in sizes.items():
            if size > most:
                raise ValueError(
                    f"A trial has {size:,} {what}, and at most {most} can be learnt by trial. In a "
                    "NumPyro model, Simulated(per_trial=True) takes only the trial's own."
                )
