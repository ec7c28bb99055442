"""Posterior probabilities of models, from their evidence."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.basics.checks import SamplingWarning, warn
from glabcjax.model.candidates import normalise
from glabcjax.model.identity import describe_target, differences
from glabcjax.results.posterior import Posterior
from glabcjax.results.result import Result
from glabcjax.simulators.labels import as_mapping

SMALLER = (0.125, 0.25, 0.5)  # shares of epsilon
MOST_CHANGE = 0.05  # in a probability


def compare_models(results: Mapping[str, Result] | Sequence[Result], *, prior: Any = None) -> Any:
    """A pandas table of each model's `probability` and `log_evidence`, with standard errors.

    All runs must share data, summaries, scales, distance, weighting and epsilon. `prior` gives the
    models' prior weights, by name or in order; they are equal by default. A `SamplingWarning` says
    when a smaller epsilon would change the answer.
    """
    import pandas

    named = _by_name(results)
    evidence = np.array([(r.log_evidence, r.log_evidence_error) for r in named.values()])
    targets = {name: r.target or describe_target(r.model) for name, r in named.items()}
    first, *others = targets
    for name in others:
        if changed := differences(targets[first], targets[name]):
            raise ValueError(
                f"Results {first!r} and {name!r} differ in: {', '.join(changed)}. Their evidence "
                "cannot be compared. Give every model the same values, with scale and epsilon as "
                "numbers, such as the first run's `model.scale` and `epsilon`."
            )
    log_weights = np.log(prior_weights(prior, list(named)))
    chances, errors = _probabilities(evidence, log_weights)
    _warn_of_epsilon(named, log_weights, chances)
    columns = ["probability", "probability_error", "log_evidence", "log_evidence_error"]
    return pandas.DataFrame(np.column_stack([chances, errors, evidence]), list(named), columns)


def prior_weights(prior: Any, names: list[Any]) -> np.ndarray:
    if isinstance(prior := as_mapping(prior), Mapping):
        prior = [prior.get(name, np.nan) for name in names]
    weights = np.ones(len(names)) if prior is None else np.asarray(prior, float)
    if weights.shape != (len(names),) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError(f"prior must be a positive number for each of {names}, got {prior}.")
    return weights


def _probabilities(evidence: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And their standard errors, from rows of a log evidence and its own."""
    chances = normalise(evidence[:, 0] + log_weights)
    slopes = np.diag(chances) - np.outer(chances, chances)
    return chances, (slopes**2 @ np.where(chances > 0, evidence[:, 1], 0) ** 2) ** 0.5


def _warn_of_epsilon(named: dict[Any, Any], log_weights: np.ndarray, chances: np.ndarray) -> None:
    """Weigh the same simulations for smaller epsilons, and name the least that matters."""
    epsilon = next(iter(named.values())).epsilon
    for share in SMALLER if 0 < epsilon < np.inf else ():
        samples = [result.recycled.at(share * epsilon) for result in named.values()]
        if not any(sample.reliable for sample in samples):
            continue
        with warnings.catch_warnings():  # a model that is ruled out has few simulations left
            warnings.simplefilter("ignore", SamplingWarning)
            evidence = np.array([(own.log_evidence, own.log_evidence_error) for own in samples])
        others, errors = _probabilities(evidence, log_weights)
        changes = abs(others - chances) - 2 * errors
        if changes.max() > MOST_CHANGE:
            place = int(changes.argmax())
            warn(
                f"These probabilities depend on epsilon: that of {list(named)[place]!r} is "
                f"{chances[place]:.2f} at {epsilon:.3g}, and {others[place]:.2f} at "
                f"{share * epsilon:.3g}. Run again with a smaller one, or use choose_model."
            )
            return


def _by_name(results: Any) -> dict[Any, Any]:
    if isinstance(results, Mapping):
        named = dict(results)
    else:
        named = dict(enumerate(results if isinstance(results, Iterable) else [results]))
    for name, result in named.items():
        if isinstance(result, Posterior):
            raise ValueError(
                f"results[{name!r}] is a Posterior from infer, which has no evidence: each model "
                "learns its own summaries, so not even their `abc` runs can be compared. Pass the "
                "Models to glabcjax.choose_model. Or give "
                "every Model the same summary, scale and epsilon, as numbers, and pass what "
                "glabcjax.sample or glabcjax.smc returns for each."
            )
        if not isinstance(result, Result):
            raise ValueError(
                f"results[{name!r}] is a {type(result).__name__}. Pass what glabcjax.sample or "
                "glabcjax.smc returns for each model."
            )
    if len(named) < 2:
        raise ValueError(f"results must hold two or more from sample or smc, got {len(named)}.")
    return named
