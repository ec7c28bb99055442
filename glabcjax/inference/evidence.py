"""The probabilities of models that each have an exact evidence."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from glabcjax.basics.streams import Stream
from glabcjax.checkpoints.weights import open_weights
from glabcjax.inference.exact import GaveUp, infer_exactly
from glabcjax.inference.learned.by_trial import Call
from glabcjax.model.model import Model
from glabcjax.results.choice import Choice
from glabcjax.results.diagnostics.checks import Check, failures
from glabcjax.results.posterior import Posterior

EXACT = "exact"  # the subfolder of a checkpoint
MOST_ERROR = 0.05  # in a probability


def weigh_each(
    stream: Stream,
    models: Mapping[str, Model],
    cap: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> tuple[dict[str, Posterior] | str, int]:
    """Each one's exact posterior, or why one has none; and the simulations that were spent."""
    found = {}
    spent = 0
    share = cap and cap // len(models)
    for name, model in models.items():
        tag = hashlib.sha256(repr(name).encode()).hexdigest()[:16]
        folder = None if checkpoint is None else Path(checkpoint, EXACT, tag)
        call = Call(stream.child(tag), model, share, None, None, folder, progress)
        with open_weights(folder, model, call.stream, share) as saver:
            outcome = infer_exactly(call, saver)
        if isinstance(outcome, GaveUp):
            return f"for {name!r} {outcome.reason}", spent + outcome.executed
        spent += outcome.num_simulations
        if outcome.log_evidence is None:
            return f"the evidence of {name!r} could not be found", spent
        found[name] = outcome
    return found, spent


def by_evidence(
    posteriors: Mapping[str, Posterior],
    weights: Mapping[str, float],
    spent: int,
    confusion: Callable[[], Any],
) -> Choice:
    import pandas

    names = list(posteriors)
    logs = np.array([posteriors[name].log_evidence for name in names])
    errors = np.array([posteriors[name].log_evidence_error for name in names])
    chances = softmax(logs + np.log([weights[name] for name in names]))
    tests = [_some_model_explains(posteriors), _is_precise(chances, errors)]
    of_runs = [
        f"For {name!r}: {text}"
        for name, own in posteriors.items()
        for text in own.warnings
        if text not in failures(own.tests)
    ]
    return Choice(
        pandas.Series(chances, names, name="probability"),
        confusion,
        spent,
        tests,
        (*of_runs, *failures(tests)),
        pandas.Series(logs, names, name="log evidence"),
    )


def _some_model_explains(posteriors: Mapping[str, Posterior]) -> Check:
    name = "some model explains each value"
    tests = [own._criticism.check() for own in posteriors.values() if own._criticism is not None]
    if len(tests) < len(posteriors):
        return Check(name, np.nan, np.nan)
    best = max(tests, key=lambda test: test.figure)
    message = f"These probabilities only rank failures. Of the nearest: {best.message}"
    return best._replace(name=name, message=message)


def _is_precise(chances: np.ndarray, errors: np.ndarray) -> Check:
    """The figure is the largest Monte Carlo error of a probability."""
    slopes = np.diag(chances) - np.outer(chances, chances)
    error = float(np.linalg.norm(slopes * errors, axis=1).max())
    message = f"The evidence is noisy, so a probability has a Monte Carlo error of {error:.2f}."
    return Check("the probabilities are precise", error, MOST_ERROR, error <= MOST_ERROR, message)
