"""Summaries learnt by regressing the parameters on pilot data (Fearnhead and Prangle 2012)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.internals.tracing import Traced
from glabcjax.kernels.base import require_model
from glabcjax.learning.networks.ensemble import Layers, apply_network, new_networks
from glabcjax.learning.regression.ridge import grouped_ridge, ridge
from glabcjax.learning.regression.standardise import fit_standardiser
from glabcjax.learning.regression.transforms import fit_transform
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.feature_regression import fit_features
from glabcjax.model.comparison import LEARNED
from glabcjax.model.model import Model
from glabcjax.proposals.base import as_proposal
from glabcjax.pytrees import Closure, pytree, static
from glabcjax.results.diagnostics.advice import of_failures
from glabcjax.simulators import data
from glabcjax.storage.frozen.scaling import Standardiser
from glabcjax.storage.frozen.summaries import StandardFeatures
from glabcjax.training.trainer import Schedule, train

MOST_ELEMENTS = 2**28  # of the pilot's outputs: 1 GB
HELD_OUT = 8  # one simulation in this many trains nothing
STEPS = 4000  # at most: held-out rows usually stop training sooner


@pytree
class LearnedSummary:
    """One number for each unconstrained parameter: its estimate, in units of its typical error."""

    summary: Closure | None
    origin: Numbers
    present: Numbers
    features: Standardiser | StandardFeatures
    coefficients: Numbers
    layers: Layers | None  # that correct the linear estimate
    errors: Numbers
    num_simulations: int = static()

    def __call__(self, simulated: Any) -> Any:
        flat = data.flatten(simulated if self.summary is None else self.summary(simulated))
        xp = namespace(flat)
        gaps = xp.where(self.present, xp.asarray(flat) - self.origin, 0)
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

    rng = stream.generator()
    comparison = model.comparison
    gaps = comparison.gaps(rows.summary)
    training = np.arange(rows.size) % HELD_OUT > 0
    vectors = rows.vector.astype(float)
    targets = ((vectors - vectors.mean(axis=0)) / vectors.std(axis=0)).astype(np.float32)
    features: Standardiser | StandardFeatures = fit_standardiser(gaps)
    layers = None
    if method == "linear":
        table = features(gaps)
        coefficients = ridge(table[training] - table.mean(axis=0), targets[training]).coefficients
    else:
        transform = fit_transform(rng, targets, gaps, comparison.origin)
        features, table, groups = fit_features(
            targets, gaps, transform, comparison.origin, comparison.layout, training
        )
        coefficients = grouped_ridge(table[training], targets[training], groups).coefficients
        start = new_networks(rng, table.shape[1], np.zeros((SETTINGS.members, targets.shape[1])))
        examples = np.hstack([table, targets - table @ coefficients]).astype(np.float32)
        layers = train(rng, _Loss(), start, examples, training, Schedule(STEPS))
    misses = _predict(table[~training], coefficients, layers) - targets[~training]
    summary = comparison.summary
    return LearnedSummary(
        summary=summary.source if isinstance(summary, Traced) else summary,
        origin=comparison.origin,
        present=comparison.present,
        features=features,
        coefficients=coefficients,
        layers=layers,
        errors=np.maximum(misses.std(axis=0), 1e-3),
        num_simulations=runner.executed,
    )


def _predict(table: Either, coefficients: Numbers, layers: Layers | None) -> Either:
    linear = matmul(table, coefficients)
    return linear if layers is None else linear + apply_network(layers, table.T).mean(axis=0).T


@pytree
class _Loss:
    def __call__(self, layers: Layers, examples: Array) -> Array:
        table, targets = jnp.split(examples, [layers[0][0].shape[-1]])
        return ((apply_network(layers, table) - targets) ** 2).sum(axis=0)
