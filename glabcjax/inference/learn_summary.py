"""Summaries learnt by regressing the parameters on pilot data (Fearnhead and Prangle 2012)."""

from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.arrays import matmul, namespace
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.internals.tracing import Traced
from glabcjax.kernels.base import require_model
from glabcjax.learning.learner import HELD_OUT
from glabcjax.learning.likelihood.ensemble import (
    MEMBERS,
    apply_networks,
    new_networks,
    train_networks,
)
from glabcjax.learning.ridge import grouped_ridge, ridge
from glabcjax.learning.standardise import fit_standardiser
from glabcjax.learning.summaries.regression import fit_features
from glabcjax.learning.summaries.transforms import fit_transform
from glabcjax.model.comparison import LEARNED
from glabcjax.model.model import Model
from glabcjax.proposals.base import as_proposal
from glabcjax.pytrees import Closure, pytree, static
from glabcjax.results.trust.diagnostics import of_failures
from glabcjax.simulators import data

MOST_ELEMENTS = 2**28  # of the pilot's outputs: 1 GB
STEPS = 4000  # at most: held-out rows usually stop training sooner


@pytree
class LearnedSummary:
    """One number for each unconstrained parameter: its estimate, in units of its typical error."""

    summary: Closure | None
    origin: Any
    present: Any
    features: Any
    coefficients: Any
    layers: Any  # that correct the linear estimate, or None
    errors: Any
    num_simulations: int = static()

    def __call__(self, simulated: Any) -> Any:
        flat = data.flatten(simulated if self.summary is None else self.summary(simulated))
        xp = namespace(flat)
        gaps = xp.where(self.present, xp.asarray(flat) - self.origin, 0).astype(np.float32)
        return _predict(self.features(gaps[None]), self.coefficients, self.layers)[0] / self.errors


@lenient()
def learn_summary(
    key: Any,
    model: Model,
    *,
    num_simulations: int = 20_000,
    method: str = "linear",
    proposal: Any = None,
) -> LearnedSummary:
    """A function to pass as `summary=`, which reduces long data to one number a parameter.

    If the model has a summary already, that supplies the regression's inputs.

    Args:
        method: "linear" for ridge regression on the outputs, or "network" for small neural
            networks on the features that `infer` uses.
        proposal: where the pilot's parameters come from, as for `isir`; by default the prior.
    """
    stream = Stream.from_key(key)
    require_model(model)
    method = checks.one_of("method", method, ["linear", "network"])
    count = checks.whole("num_simulations", num_simulations, 50)
    most = MOST_ELEMENTS // model.comparison.scale.size
    if count > most:
        raise MemoryError(f"Pilot data this long allow num_simulations of at most {most:,}.")
    if model.comparison.name == LEARNED:
        raise ValueError("The model has distance='learned', which learns summaries of its own.")
    runner = SimulationRunner(model, count, stage_size=count)
    rows = runner.successes(model, as_proposal(model.space, proposal), stream, count)
    for message in of_failures(runner.failed, runner.executed):
        checks.warn(message)
    if rows.size < 25:
        raise ValueError(f"Only {rows.size} pilot simulations succeeded. Check the simulator.")

    rng, comparison, layers = stream.generator(), model.comparison, None
    gaps, training = comparison.gaps(rows.summary), np.arange(rows.size) % HELD_OUT > 0
    targets = ((rows.vector - rows.vector.mean(axis=0)) / rows.vector.std(axis=0)).astype(
        np.float32
    )
    features: Any = fit_standardiser(gaps)
    if method == "linear":
        table = features(gaps)
        coefficients = ridge(table[training] - table.mean(axis=0), targets[training]).coefficients
    else:
        transform = fit_transform(rng, targets, gaps, comparison.origin)
        features, table, groups = fit_features(
            targets, gaps, transform, comparison.origin, comparison.layout, training
        )
        coefficients = grouped_ridge(table[training], targets[training], groups).coefficients
        fresh = new_networks(rng, table.shape[1], np.zeros((MEMBERS, targets.shape[1])))
        columns = table, targets - table @ coefficients
        layers = train_networks(rng, _loss, fresh, None, columns, training, STEPS, lambda: True)
    misses = _predict(table[~training], coefficients, layers) - targets[~training]
    summary = (
        comparison.summary.source if isinstance(comparison.summary, Traced) else comparison.summary
    )
    errors, origin = np.maximum(misses.std(axis=0), 1e-3), comparison.origin
    return LearnedSummary(
        summary, origin, comparison.present, features, coefficients, layers, errors, runner.executed
    )


def _predict(table: Any, coefficients: Any, layers: Any) -> Any:
    linear = matmul(table, coefficients)
    return linear if layers is None else linear + apply_networks(layers, table.T).mean(axis=0).T


def _loss(outputs: Any, targets: Any) -> Any:
    return ((outputs - targets) ** 2).sum(axis=1)
