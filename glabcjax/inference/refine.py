"""Regression adjustment of the recycled sample, as a smooth density to draw from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from glabcjax import checks
from glabcjax.learning import density_networks
from glabcjax.learning.regressions import Fit, Rows, local_linear
from glabcjax.model.candidates import effective_size, normalise
from glabcjax.model.decoding import BatchDecoder, decode_rows
from glabcjax.model.model import Model
from glabcjax.proposals import em, weighted
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result
from glabcjax.simulators import data

METHODS = ["auto", "none", "linear", "network"]
LEAST_ESS, JUDGING_ESS = 30, 2000
WIDER = (1, 2, 4)  # training bandwidths, in units of the one that fits are judged at
LONGEST_INVERSE = 16  # summaries whose joint density a network is asked to learn
STANDARD_ERRORS = 1.5  # by which a more flexible fit must win


def refine(
    key: Any, result: Result, num_draws: int, *, method: str = "auto"
) -> dict[str, np.ndarray]:
    """Fresh draws from an estimate of the posterior at epsilon = 0, without simulating.

    This is an approximation, where the chain is exact for its epsilon. Simulations near the data
    are regressed on their summaries, mode by mode, in unconstrained coordinates.

    Args:
        method: "auto" lets held-out simulations choose among "none" (only smooth), "linear"
            (a mixture of linear regressions) and "network" (a mixture density network).

    Returns:
        Parameters and deterministic sites by name, shaped (num_draws, ...).
    """
    rng = weighted.generator(checks.as_key(key))
    count, method = checks.whole("num_draws", num_draws), checks.one_of("method", method, METHODS)
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample or smc, got {type(result).__name__}.")
    if result.model is None:
        raise ValueError("refine needs the model. Resume a loaded run with sample to get it.")
    if result.recycled is None or result.recycled.ess < LEAST_ESS:
        raise ValueError(
            f"refine needs global candidates worth {LEAST_ESS} draws, and the run has "
            f"{result.recycled}. Use the default kernel, with more simulations."
        )
    weights = result.recycled.weights
    centre, covariance = weighted.moments(result.recycled.vector.astype(float), weights)
    factor = np.linalg.cholesky(covariance)
    points = np.linalg.solve(factor, (result.recycled.vector - centre).T).T
    space, kept = result.model.space, np.empty((0, len(centre)))

    def log_prior(white: np.ndarray) -> np.ndarray:
        vectors = (white @ factor.T + centre).astype(space.dtype)
        return np.asarray(decode_rows(space, vectors).log_prior) + np.log(np.diag(factor)).sum()

    # A density of summaries knows nothing of where the simulator fails.
    prior = None if result.num_failed else log_prior
    mixture = _best(_fits(rng, result.model, result.recycled, points, method, prior))
    for _ in range(100):
        white = _draw(rng, mixture, count)
        kept = np.concatenate([kept, white[np.isfinite(log_prior(white))]])  # integers can stray
        if len(kept) >= count:
            return BatchDecoder(space)(kept[:count] @ factor.T + centre)
    raise ValueError("The fitted density lies outside the prior's support. Use method='none'.")


def _fits(
    rng: np.random.Generator,
    model: Model,
    recycled: Recycled,
    points: np.ndarray,
    method: str,
    log_prior: Any,
) -> Iterator[tuple[Fit, np.ndarray]]:
    """Candidate fits from plain to flexible, each with the weights of the held-out rows."""
    gaps = np.zeros((len(points), 0))
    if method != "none" and recycled.summaries.size:
        gaps = recycled.summaries.astype(float) - data.flatten(model.comparison.target)
    elif method != "none":
        checks.warn(
            "The summaries are too long to keep, so refine only smooths. See learn_summary."
        )
    summaries = _whiten(gaps, normalise(recycled.log_weights))
    # Fits are judged as near the data as leaves enough rows to tell them apart.
    width = recycled.epsilon
    for _ in range(30 * bool(summaries.size and 0 < width < np.inf)):
        if recycled.at(0.8 * width).ess < JUDGING_ESS:
            break
        width *= 0.8
    is_held = rng.random(len(points)) < 0.2

    def rows(bandwidth: float, part: np.ndarray) -> Rows:
        return Rows(points, summaries, part * normalise(recycled.at(bandwidth).log_weights))

    def plain(part: Rows) -> Rows:
        return part._replace(summaries=part.summaries[:, :0])

    held = rows(width, is_held).fewer(rng, 2**11)
    methods = [method] if method != "auto" else METHODS[1:]
    attempts = []
    if "none" in methods or not summaries.size or "linear" not in methods:
        attempts.append(local_linear(rng, plain(rows(width, ~is_held)), plain(held)))
    if summaries.size and "linear" in methods:
        attempts += [local_linear(rng, rows(n * width, ~is_held), held) for n in WIDER]
    if summaries.size and "network" in methods:
        if log_prior is not None and summaries.shape[1] <= LONGEST_INVERSE:
            every = Rows(points, summaries, recycled.copies * ~is_held)
            near = rows(width, ~is_held)
            attempts.append(density_networks.inverse(rng, every, near, held, log_prior))
        else:
            attempts.append(density_networks.forward(rng, rows(3 * width, ~is_held), held))
    for attempt in attempts:
        yield from ((fit, held.weights) for fit in attempt)


def _whiten(gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Summaries in the directions in which they vary; none, if that would extrapolate."""
    near = gaps[weights > 1e-6 * weights.max()]
    varies = np.ptp(near, axis=0) > 1e-6 * abs(near).max(axis=0, initial=0)
    if not varies.any():
        return gaps[:, :0]
    gaps = gaps[:, varies]
    mean = weights @ gaps
    spread = (weights @ (gaps - mean) ** 2) ** 0.5
    standard = (gaps - mean) / spread
    values, directions = np.linalg.eigh((standard.T * weights) @ standard)
    transform = directions[:, values > 1e-6] / values[values > 1e-6] ** 0.5 / spread[:, None]
    lengths = (((gaps - mean) @ transform) ** 2).sum(axis=1)
    if weights @ (lengths > ((mean @ transform) ** 2).sum()) < max(
        0.002, 2 / effective_size(weights)
    ):
        checks.warn(
            "The observed summaries lie outside those simulated near them, so refine only "
            "smooths. The model may be unable to produce these data."
        )
        return gaps[:, :0]
    return gaps @ transform


def _best(fits: Iterator[tuple[Fit, np.ndarray]]) -> em.Mixture:
    best, _ = next(fits)
    for fit, weights in fits:
        gains = fit.log_densities - best.log_densities
        error = (weights**2 @ (gains - weights @ gains) ** 2) ** 0.5
        if weights @ gains > STANDARD_ERRORS * error:
            best = fit
    return best.at_observed


def _draw(rng: np.random.Generator, mixture: em.Mixture, count: int) -> np.ndarray:
    which = rng.choice(len(mixture.weights), count, p=mixture.weights / mixture.weights.sum())
    points = rng.normal(size=(count, mixture.means.shape[1]))
    for index, factor in enumerate(np.linalg.cholesky(mixture.covariances)):
        points[which == index] = mixture.means[index] + points[which == index] @ factor.T
    return points
