"""The density of one trial: a product over its columns, each given those before it."""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.basics.streams import Stream
from glabcjax.learning.networks.ensemble import Layers, log_sum
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.trials.coding import RAREST_ATOM, ColumnTransform, Transformed
from glabcjax.learning.trials.column import ColumnDensity, TrainingRun
from glabcjax.learning.trials.features import Inputs, TrialFeatures
from glabcjax.pytrees import pytree, static
from glabcjax.runtime.devices import side_by_side
from glabcjax.simulators.trials.columns import Layout
from glabcjax.training.trainer import Schedule

HIDDEN = 0.25  # the share of earlier values that training hides, if the data may have gaps


@pytree
class TrialDensity:
    """Its methods take n rows.

    A row's gaps are an outcome if the simulator leaves the same ones. Others are integrated out, as
    are those of the rows that are `withheld`.
    """

    of_params: TrialFeatures
    of_covariates: TrialFeatures
    columns: list[ColumnDensity]
    order: tuple[int, ...] = static()  # each column's place in a row
    makes_gaps: Numbers | None = None  # for each of the `gap_patterns`

    def log_prob(
        self, params: Array, covariates: Numbers, rows: Numbers, withheld: Numbers | None = None
    ) -> Array:
        readings = self.readings(covariates, rows, withheld)
        return self._log_prob(params, [own[1:] for own in readings])

    def gaps_are_outcomes(self, rows: Numbers, withheld: Numbers | None = None) -> Numbers:
        xp = namespace(rows)
        if self.makes_gaps is None:
            return xp.zeros(len(rows), bool)
        is_made = xp.asarray(self.makes_gaps)[gap_patterns(rows)]
        return is_made if withheld is None else is_made & ~withheld

    @jax.jit
    def _log_prob(self, params: Array, given: list[tuple[Inputs, Transformed, Array]]) -> Array:
        total = self.of_params.range.log_penalty(params)
        for column, (context, reading, is_known) in zip(self.columns, given):
            inputs = Inputs.join([self.inputs(params), context])
            members = column.log_prob(inputs, Transformed(*(part[None] for part in reading)))
            total += jnp.where(is_known, pooled(members)[0], 0)
        return total

    def sample(self, key: Array, params: Array, covariates: Numbers) -> Array:
        return self._sample(key, params, self.of_covariates(covariates))

    @jax.jit
    def _sample(self, key: Array, params: Array, covariates: Inputs) -> Array:
        inputs = Inputs.join([self.inputs(params), covariates])
        drawn = {}
        for own, column, place in zip(
            jax.random.split(key, len(self.order)), self.columns, self.order
        ):
            drawn[place] = values = column.sample(own, inputs)
            is_known = jnp.ones(len(values), bool)
            inputs = Inputs.join(
                [inputs, column.coding.context(column.coding.read(values), is_known)]
            )
        return jnp.stack([drawn[place] for place in sorted(drawn)], axis=1)

    def inputs(self, params: Array) -> Inputs:
        return self.of_params(self.of_params.range.inside(params))

    def readings(
        self, covariates: Numbers, rows: Numbers, withheld: Numbers | None = None
    ) -> Iterator[tuple[ColumnDensity, Inputs, Transformed, Numbers]]:
        """Each column, with all that it is given but the parameters, its values, and their mask."""
        context = self.of_covariates(covariates)
        is_outcome = self.gaps_are_outcomes(rows, withheld)
        for column, place in zip(self.columns, self.order):
            reading = column.coding.read(rows[:, place])
            is_known = is_outcome | ~namespace(rows).isnan(rows[:, place])
            yield column, context, reading, is_known
            context = Inputs.join([context, column.coding.context(reading, is_known)])


def gap_patterns(rows: Numbers) -> Numbers:
    """For each row, a number with a bit for each column that is a gap."""
    return (namespace(rows).isnan(rows) * 2 ** np.arange(rows.shape[1])).sum(axis=1)


def pooled(members: Array) -> Array:
    """The log of their mean density, which unlike their mean log density is normalised."""
    return log_sum(members, 0) - math.log(len(members))


def fit_density(
    stream: Stream,
    layout: Layout,
    inputs: np.ndarray,
    rows: np.ndarray,
    training: np.ndarray,
    schedule: Schedule,
    has_gaps: bool,
) -> TrialDensity:
    """Choices come first, so that trials with the same choice share a pass of the next network."""
    params, covariates = np.split(inputs, [layout.params.size], axis=1)
    of_params = TrialFeatures.of(params, layout.params, logs=True)
    of_covariates = TrialFeatures.of(covariates, layout.covariates, logs=False)
    given = of_params(params)
    num_params = given.linear.shape[1]
    given = Inputs.join([given, of_covariates(covariates)])
    codings = [
        ColumnTransform.of(own, bool(field.levels))
        for own, field in zip(rows.T, layout.outputs.each)
    ]
    order = sorted(range(len(codings)), key=lambda place: codings[place].has_others)

    rng = stream.child("gaps").generator()
    training_runs = []
    for place in order:
        training_runs.append(TrainingRun.of(codings[place], given, rows[:, place], num_params))
        coding = training_runs[-1].untrained.coding
        is_known = rng.random(len(rows)) >= HIDDEN * has_gaps
        given = Inputs.join([given, coding.context(coding.read(rows[:, place]), is_known)])

    def member(job: tuple[int, int]) -> Layers:
        training_run = training_runs[job[0]]
        steps = schedule.steps if training_run.untrained.coding.has_others else schedule.steps // 2
        rng = stream.child(str(job)).generator()
        return training_run.member(rng, training, schedule._replace(steps=steps))

    members = range(SETTINGS.trials.members)
    jobs = list(itertools.product(reversed(range(len(training_runs))), members))
    trained = dict(zip(jobs, side_by_side(member, jobs)))
    columns = [
        training_run.trained([trained[index, own] for own in members])
        for index, training_run in enumerate(training_runs)
    ]
    counts = np.bincount(gap_patterns(rows), minlength=2 ** len(order))
    makes_gaps = counts > max(RAREST_ATOM * len(rows), 1)
    makes_gaps[0] = False
    return TrialDensity(of_params, of_covariates, columns, tuple(order), makes_gaps)
