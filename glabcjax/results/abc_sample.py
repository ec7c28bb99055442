"""The exact ABC sample behind a learned posterior.

The last round's simulations are independent candidates from a frozen proposal, and trained nothing
in the distance that judges them. So they are the global moves of an exact chain, at no further
cost.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.chains.recycling import WeightedCandidates
from glabcjax.kernels.importance import pick_winner
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.regression.adjustment import abc_weights, choose_width
from glabcjax.learning.training_set import Observation
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.results import export
from glabcjax.results.diagnostics.checks import LEAST_ESS
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result
from glabcjax.storage.frozen.summaries import Summaries

NUM_CHAINS = 4
# These set epsilon.
SIMULATIONS_A_DRAW = 15
WANTED_ESS = (60, 1000)


class Weighted(NamedTuple):
    summaries: np.ndarray
    distances: np.ndarray
    epsilon: float
    weights: np.ndarray


def weigh(rows: Simulations, observation: Observation, summaries: Summaries) -> Weighted:
    """Under a learned distance, with the smallest epsilon that leaves enough effective draws."""
    values = summaries.guarded(np.nan_to_num(observation.gaps(rows.outputs)))
    distances = np.where(rows.succeeded, np.linalg.norm(values, axis=1), np.inf)
    wanted = np.clip(rows.size / SIMULATIONS_A_DRAW, *WANTED_ESS)
    epsilon = float(f"{choose_width(distances, rows.log_ratio, wanted):.3g}")
    return Weighted(values, distances, epsilon, abc_weights(distances, rows.log_ratio, epsilon))


def abc_result(
    rng: np.random.Generator,
    model: Model,
    rows: Simulations,
    proposal: Proposal | None,
    summaries: Summaries | None,
    decoder: BatchDecoder,
) -> Result | None:
    """Under the model's own distance if it states an epsilon. None if the rows make no chain."""
    if model.epsilon:
        error = MeasurementError.of(model)
        scaled = (rows.outputs - model.comparison.origin) / np.where(error.scale, error.scale, 1)
        lengths = np.linalg.norm(scaled, error.order, axis=1)
        distances = np.where(rows.succeeded, model.epsilon * lengths, np.inf)
        values = rows.outputs if model.keeps_summaries else rows.outputs[:, :0]
    elif summaries is not None and rows.size:
        values, distances, epsilon, _ = weigh(rows, Observation.of(model), summaries)
        model = model.with_learned(summaries).with_epsilon(epsilon).with_weighting("gaussian")
    else:
        return None
    distances = distances.astype(model.space.dtype)
    log_weights = rows.log_ratio + model.log_kernel(distances)
    worth = effective_size(normalise(log_weights))
    if worth < LEAST_ESS:
        return None
    kernel = MultipleTry(model, proposal, max(1, int(rows.size / worth / 2)))
    path, moved = _chains(rng, kernel, log_weights)
    alive = rows.succeeded
    candidates = WeightedCandidates(
        vector=rows.vector[alive],
        summaries=values[alive],
        distance=distances[alive],
        log_ratio=rows.log_ratio[alive] - np.log(rows.size),
        copies=np.ones(alive.sum()),
        overlap=1 / rows.size,
    )
    return Result(
        samples=decoder(rows.vector[path]),
        stats={
            "num_simulations": np.full(path.shape, kernel.batch_size, np.int32),
            "distance": distances[path],
            "is_global": np.ones(path.shape, bool),
            "moved": moved,
        },
        num_simulations=rows.size,
        num_failed=int((~alive).sum()),
        epsilon=model.epsilon,
        observed=model.observed,
        kernel=kernel,
        model=model,
        recycled=Recycled.of(candidates, model, decoder),
        dims=export.plate_dims(dict(model.space.dims)),
    )


def _chains(
    rng: np.random.Generator, kernel: MultipleTry, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row that each chain holds at each step, and whether it had just moved."""
    size = kernel.batch_size
    steps = len(log_weights) // (kernel.batch_size * NUM_CHAINS)
    batches = log_weights[: steps * NUM_CHAINS * size].reshape(-1, size)
    winners, totals = pick_winner(batches.T.copy(), rng.random(len(batches)))
    winners = winners + size * np.arange(len(batches))
    thresholds = kernel.log_threshold(log_weights[winners], totals, rng.random(len(batches)))
    path = [resample(rng, normalise(log_weights), NUM_CHAINS)]
    for winner, threshold in zip(winners.reshape(steps, -1), thresholds.reshape(steps, -1)):
        path.append(np.where(log_weights[path[-1]] < threshold, winner, path[-1]))
    return np.transpose(path[1:]), np.diff(path, axis=0).T != 0
