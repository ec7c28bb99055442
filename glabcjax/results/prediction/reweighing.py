"""An exact answer under another prior, by importance weights that must pass the same tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from glabcjax.exact.answer import FEWEST_DRAWS, WANTED_DRAWS, Answer, Diagnostic
from glabcjax.model.candidates import effective_size, normalise
from glabcjax.model.decoding import BatchDecoder, natural_log_prior
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.proposals.pareto import HIGHEST_PARETO_K, ParetoTail
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.prediction.basis import flat_vectors
from glabcjax.results.prediction.density import Density, vectors_of
from glabcjax.results.prediction.predictive import Samples

ENOUGH = "the effective draws are enough"
CANDIDATES = 2**14
EVEN = 0.9  # a share of effective draws past which the shape of the tail says nothing


class Known(NamedTuple):
    """Of the draws that are weighed."""

    size: float  # their effective number
    log_evidence: float = 0.0
    error: float = 0.0

    @classmethod
    def of(cls, tests: Sequence[Check], log_evidence: Any, error: Any) -> "Known":
        size = next((test.figure for test in tests if test.name == ENOUGH), WANTED_DRAWS)
        return cls(size, log_evidence, error)


def by_likelihood(rng: np.random.Generator, density: Density) -> Answer | None:
    """New candidates, from about the draws of a density whose likelihood is the true one."""
    mixture = fit_tailed(rng, density.draws, np.ones(len(density.draws)))
    vectors = batched.sample(rng, mixture, CANDIDATES)
    logs = density.heights(vectors)[0] - batched.log_prob(mixture, vectors)
    return _answer(vectors, logs, CANDIDATES, Known(CANDIDATES))


def by_prior(samples: Samples, old: Space, new: Space, known: Known) -> Answer | None:
    """The old draws, weighed by the ratio of the priors."""
    if sorted((s.name, s.shape) for s in old.sites) != sorted((s.name, s.shape) for s in new.sites):
        return None
    before = flat_vectors(old, samples)
    vectors = vectors_of(new, BatchDecoder(old)(before))
    is_inside = np.isfinite(vectors).all(axis=1)
    if not is_inside.any():
        return None
    vectors = vectors[is_inside]
    logs = natural_log_prior(new, vectors) - natural_log_prior(old, before[is_inside])
    return _answer(vectors, logs.astype(float), len(before), known)


def _answer(vectors: np.ndarray, logs: np.ndarray, total: int, known: Known) -> Answer | None:
    """`total` counts the draws with no weight too."""
    weights = normalise(logs)
    share = effective_size(weights) / total
    size = share * min(known.size, total)
    if size < FEWEST_DRAWS:
        return None
    distinct = np.unique(vectors, axis=0, return_index=True)[1]
    if (
        share < EVEN
        and ParetoTail.of(weights[distinct][weights[distinct] > 0]).k > HIGHEST_PARETO_K
    ):
        return None
    return Answer(
        vectors,
        weights,
        known.log_evidence + float(logsumexp(logs) - np.log(total)),
        float(np.hypot(known.error, (max(1 - share, 0) / size) ** 0.5)),
        [Diagnostic(ENOUGH, size, FEWEST_DRAWS)],
    )
