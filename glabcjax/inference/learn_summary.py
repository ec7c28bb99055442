"""Summaries learnt by regressing the parameters on pilot data (Fearnhead and Prangle 2012)."""

from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax import checks
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.base import require_model
from glabcjax.model.model import Model
from glabcjax.proposals.base import as_proposal
from glabcjax.pytrees import Closure, namespace, pytree, static
from glabcjax.results.diagnostics import warn_of_failures
from glabcjax.simulators import data
from glabcjax.streams import Stream
from glabcjax.training import apply_network, new_network, train

MOST_ELEMENTS = 2**28
WIDTH, STEPS = 64, 4000


@pytree
class LearnedSummary:
    """One number for each unconstrained parameter: its estimate, in units of its typical error."""

    features: Closure | None
    centre: Any
    spread: Any
    layers: Any
    errors: Any
    num_simulations: int = static()

    def __call__(self, simulated: Any) -> Any:
        flat = data.flatten(simulated if self.features is None else self.features(simulated))
        standard = (namespace(flat).asarray(flat, float) - self.centre) / self.spread
        return _predict(self.layers, standard) / self.errors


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
        method: "linear" for ridge regression, or "network" for a small neural network.
        proposal: where the pilot's parameters come from, as for `isir`; by default the prior.
    """
    stream = Stream.from_key(key)
    require_model(model)
    method = checks.one_of("method", method, ["linear", "network"])
    count = checks.whole("num_simulations", num_simulations, 50)
    most = MOST_ELEMENTS // model.comparison.scale.size
    if count > most:
        raise MemoryError(f"Pilot data this long allow num_simulations of at most {most:,}.")
    runner = SimulationRunner(model, count, stage_size=count)
    rows = runner.successes(model, as_proposal(model.space, proposal), stream, count)
    warn_of_failures(runner.failed, runner.executed)
    if rows.size < 25:
        raise ValueError(f"Only {rows.size} pilot simulations succeeded. Check the simulator.")

    inputs, outputs = rows.summary.astype(float), rows.vector.astype(float)
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 1e-6 * abs(centre), spread, np.inf)
    inputs, outputs = (inputs - centre) / spread, (outputs - outputs.mean(0)) / outputs.std(0)
    cut = rows.size // 5
    training, held = (inputs[cut:], outputs[cut:]), (inputs[:cut], outputs[:cut])
    layers = _ridge(training, held)
    if method == "network":
        start = new_network(stream.generator(), [len(centre), WIDTH, WIDTH, len(outputs.T)])
        start[-1][0][WIDTH:] = layers  # from the linear fit, so that it can only do better
        layers = train(_loss, start, training, held, stream.key(), steps=STEPS)
    layers = jax.device_get(layers)
    errors = np.maximum((_predict(layers, held[0]) - held[1]).std(axis=0), 1e-3)
    parts = jax.tree.map(lambda a: a.astype(model.space.dtype), (centre, spread, layers, errors))
    return LearnedSummary(model.comparison.summary, *parts, runner.executed)  # type: ignore[call-arg]


def _ridge(training: Any, held: Any) -> np.ndarray:
    """Coefficients, each parameter's at the penalty that does best on held-out rows."""
    left, values, right = np.linalg.svd(training[0], full_matrices=False)
    projected, penalties = left.T @ training[1], len(left) * np.geomspace(1e-8, 1e3, 23)
    fits = np.array(
        [right.T @ (projected * (values / (values**2 + p))[:, None]) for p in penalties]
    )
    best = ((held[0] @ fits - held[1]) ** 2).sum(axis=1).argmin(axis=0)
    return fits[best, :, np.arange(len(best))].T


def _predict(layers: Any, inputs: Any) -> Any:
    return apply_network(layers, inputs) if isinstance(layers, list) else inputs @ layers


def _loss(layers: Any, rows: Any) -> Array:
    return ((_predict(layers, rows[0]) - rows[1]) ** 2).mean()
