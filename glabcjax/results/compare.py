"""Posterior probabilities of models, from their evidence."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.model.candidates import normalise
from glabcjax.model.identity import describe_target, differences
from glabcjax.results.posterior import Posterior
from glabcjax.results.result import Result
from glabcjax.simulators.labels import as_mapping


def compare_models(results: Mapping[str, Result] | Sequence[Result], *, prior: Any = None) -> Any:
    """A pandas table of each model's `probability` and `log_evidence`, with standard errors.

    All runs must share data, summaries, scales, distance, weighting and epsilon. `prior` gives the
    models' prior weights, by name or in order; they are equal by default.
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
    if isinstance(prior := as_mapping(prior), Mapping):
        prior = [prior.get(name, np.nan) for name in named]
    weights = np.ones(len(named)) if prior is None else np.asarray(prior, float)
    if weights.shape != (len(named),) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError(f"prior must be a positive number for each of {list(named)}, got {prior}.")
    chances = normalise(evidence[:, 0] + np.log(weights))
    slopes = np.diag(chances) - np.outer(chances, chances)
    errors = (slopes**2 @ np.where(chances > 0, evidence[:, 1], 0) ** 2) ** 0.5
    columns = ["probability", "probability_error", "log_evidence", "log_evidence_error"]
    return pandas.DataFrame(np.column_stack([chances, errors, evidence]), list(named), columns)


def _by_name(results: Any) -> dict[Any, Any]:
    if isinstance(results, Mapping):
        named = dict(results)
    else:
        named = dict(enumerate(results if isinstance(results, Iterable) else [results]))
    for name, result in named.items():
        if isinstance(result, Posterior):
            raise ValueError(
                f"results[{name!r}] is a Posterior from infer, which has no evidence: each model "
                "learns its own summaries, so not even their `abc` runs can be compared. Give "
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
