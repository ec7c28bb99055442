"""A run's global candidates as a weighted sample."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from glabcjax.basics import checks
from glabcjax.chains.recycling import WeightedCandidates
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.model.decoding import BatchDecoder, scalars
from glabcjax.model.model import Model
from glabcjax.model.weightings import log_kernel
from glabcjax.proposals.pareto import HIGHEST_PARETO_K, ParetoTail
from glabcjax.proposals.weighted import generator

LOWEST_ESS = 50  # below it, the weights' tail cannot be judged
STORED = ("vector", "summaries", "distance", "log_ratio", "copies", "overlap")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recycled:
    """Importance samples of the ABC posterior, at the run's epsilon or, by `at`, another.

    `samples[name]` has one row for each of `weights`, which sum to 1 and are Pareto smoothed.
    `log_weights` are raw, and give the evidence. Estimates come with a `SamplingWarning` if the
    weights cannot be trusted.
    """

    epsilon: float
    weighting: str
    vector: np.ndarray
    summaries: np.ndarray
    distance: np.ndarray
    log_ratio: np.ndarray  # scaled so that the sum of ratio K estimates the evidence
    copies: np.ndarray  # how many candidates each row stands for
    overlap: float  # 1 / the number of candidates, for a single proposal
    _decode: Callable[[], dict[str, np.ndarray]]
    failures: np.ndarray = dataclasses.field(
        default_factory=lambda: np.zeros(0)
    )  # some, as vectors

    @classmethod
    def of(cls, rows: WeightedCandidates, model: Model, decoder: BatchDecoder) -> "Recycled":
        decode = functools.partial(decoder, rows.vector)
        return cls(model.epsilon, model.weighting, **rows._asdict(), _decode=decode)

    def at(self, epsilon: float) -> "Recycled":
        """The same simulations weighted for another epsilon."""
        other = dataclasses.replace(self, epsilon=checks.within("epsilon", epsilon, 0, np.inf))
        if "samples" in vars(self):
            vars(other)["samples"] = self.samples
        return other

    @functools.cached_property
    def samples(self) -> dict[str, np.ndarray]:
        return self._decode()

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        width = np.asarray(self.epsilon, self.distance.dtype)
        return self.log_ratio + log_kernel(self.weighting, self.distance, width)

    @property
    def weights(self) -> np.ndarray:
        self._check()
        return self._smoothed.copy()

    @property
    def ess(self) -> float:
        return effective_size(self._smoothed)

    @property
    def pareto_k(self) -> float:
        """The shape of the largest weights' tail. Above 0.7, estimates are unreliable."""
        return self._tail.k

    @property
    def reliable(self) -> bool:
        return self._raw_ess >= LOWEST_ESS and self.pareto_k <= HIGHEST_PARETO_K

    @property
    def log_evidence(self) -> float:
        """log E[K] under the prior predictive."""
        self._check()
        return float(logsumexp(self.log_weights))

    @property
    def log_evidence_error(self) -> float:
        """The standard error of `log_evidence`."""
        return max(1 / self._raw_ess - self.overlap, 0) ** 0.5 if self._raw_ess else np.inf

    def summary(self) -> Any:
        """A pandas table of each scalar's mean, deviation, the mean's error, and its ESS."""
        import pandas

        weights = self.weights
        rows = {}
        for label, values in scalars(self.samples, 1).items():
            values = np.where(weights > 0, values, 0)
            mean = weights @ values
            variance = weights @ (values - mean) ** 2
            error = weights**2 @ (values - mean) ** 2
            rows[label] = mean, variance**0.5, error**0.5, variance / error if error else self.ess
        return pandas.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "mcse", "ess"])

    def resample(self, key: Any, num_draws: int) -> dict[str, np.ndarray]:
        """Equally weighted draws. Rows repeat, so they are worth no more than `ess`."""
        count = checks.whole("num_draws", num_draws)
        if not self.ess:
            raise ValueError(f"No simulation has weight at epsilon={self.epsilon:g}. Raise it.")
        index = resample(generator(checks.as_key(key)), self.weights, count)
        return {name: values[index] for name, values in self.samples.items()}

    def unbiased_rows(self, rng: np.random.Generator, most: int) -> np.ndarray:
        """Rows whose chance of being among these does not depend on their distance."""
        rows = np.flatnonzero(rng.random(len(self.copies)) * self.copies.max() < self.copies)
        return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))

    def to_arrays(self) -> dict[str, np.ndarray]:
        named = {f"samples/{name}": values for name, values in self.samples.items()}
        return named | {name: np.asarray(getattr(self, name)) for name in STORED}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], weighting: str, epsilon: float) -> "Recycled":
        named = {n.removeprefix("samples/"): a for n, a in arrays.items() if n not in STORED}
        return cls(
            epsilon=epsilon,
            weighting=weighting,
            vector=arrays["vector"],
            summaries=arrays["summaries"],
            distance=arrays["distance"],
            log_ratio=arrays["log_ratio"],
            copies=arrays["copies"],
            overlap=float(arrays["overlap"]),
            _decode=named.copy,
        )

    def __repr__(self) -> str:
        rows = len(self.distance)
        return f"Recycled({rows:,} rows; epsilon={self.epsilon:.4g}; ESS {self.ess:,.0f})"

    @property
    def _raw_ess(self) -> float:
        return effective_size(normalise(self.log_weights))

    @functools.cached_property
    def _tail(self) -> ParetoTail:
        return ParetoTail.of(normalise(self.log_weights[self.log_weights > -np.inf]))

    @functools.cached_property
    def _smoothed(self) -> np.ndarray:
        weights = normalise(self.log_weights)
        return self._tail.smooth(weights) if self.reliable else weights

    def _check(self) -> None:
        if not self.reliable:
            checks.warn(
                f"The recycled weights at epsilon={self.epsilon:g} cannot be trusted: their Pareto "
                f"k is {self.pareto_k:.2f} (at most {HIGHEST_PARETO_K} is sound) and their ESS "
                f"{self.ess:.0f}. Stay nearer the run's epsilon, or raise max_simulations."
            )
