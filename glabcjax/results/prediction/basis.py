"""What a posterior's draws rest on, and the answer that it gives under another prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.rounds.schedule import MOST_PARAMETERS
from glabcjax.model.decoding import BatchDecoder, draw_prior
from glabcjax.model.model import Model
from glabcjax.model.precision import require_held
from glabcjax.model.space import Space
from glabcjax.results.diagnostics import checks
from glabcjax.results.diagnostics.by_trial import MOST_HELD_BACK
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.prediction.density import Carried, Density, draw_again, vectors_of
from glabcjax.results.prediction.kept import (
    KeptLikelihood,
    KeptPrior,
    LogLikelihood,
    Smoothed,
    TrueLikelihood,
)
from glabcjax.storage.outline import Record

MOST_OUTSIDE = 0.01  # of the new prior, outside the old one's support
LOOKED_AT = 1024
STRETCH = 1.5  # of draws about their mean: a normal one is then cut off within 3.5 deviations

Samples = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Basis:
    """A posterior's `model` stands in for a prior that could not be stored."""

    likelihood: KeptLikelihood | None = None  # None if only the draws are known
    learnt_under: KeptPrior = KeptPrior(None)
    new_prior: KeptPrior | None = None
    is_exact: bool = False  # whether the first draws came from the model's own likelihood

    def to_record(self) -> Record:
        record = {
            "likelihood": None if self.likelihood is None else self.likelihood.to_record(),
            "prior": self.learnt_under.to_record(),
            "exact": self.is_exact,
        }
        return record | ({"new prior": self.new_prior.to_record()} if self.new_prior else {})

    def first_space(self, model: Model | None) -> Space:
        space = self.learnt_under.space or (None if model is None else model.space)
        if space is None:
            raise ValueError(
                "This posterior has no prior: it was code, or was saved by an earlier release. "
                "Call load(folder, model=model)."
            )
        return space

    def space(self, model: Model | None) -> Space:
        if self.new_prior is None:
            return self.first_space(model)
        if self.new_prior.space is None:
            raise ValueError(
                "The prior of with_prior was code, so it was not saved. Call it again."
            )
        return self.new_prior.space

    def is_true(self, model: Model | None) -> bool:
        """Whether its density is the model's own, and not one that was learnt or fitted."""
        if not self.is_exact or model is None or model.weight is None:
            return False
        return not model.weight.is_random and not model.engine.skips

    def density(self, model: Model | None, samples: Samples) -> Density:
        first = self.first_space(model)
        space = self.space(model)
        _require_room(space)
        log_likelihood = self._function(first, model, samples)
        if self.new_prior is not None:
            log_likelihood = Carried(first, space, log_likelihood)
        return Density(space, log_likelihood, flat_vectors(space, samples))

    def under(
        self,
        rng: np.random.Generator,
        model: Model | None,
        samples: Samples,
        space: Space,
        outputs: int,
    ) -> tuple["Basis", dict[str, np.ndarray], list[Check]]:
        """The basis under another prior, samples shaped like these, and their checks."""
        require_held(samples)
        first = self.first_space(model)
        _require_room(space)
        prior_draws = BatchDecoder(space)(draw_prior(space, rng, LOOKED_AT))
        _require_same_inputs(first, prior_draws)
        outside = float(np.isnan(vectors_of(first, prior_draws)).any(axis=1).mean())
        if outside == 1:
            raise ValueError(
                "The new prior lies wholly outside the support of the one learnt under."
            )

        likelihood = self._likelihood(first, samples)
        basis = dataclasses.replace(self, likelihood=likelihood)
        carried = Carried(first, space, basis._function(first, model, samples))
        shape = next(iter(samples.values())).shape[:2]
        guesses = np.zeros((0, space.size))
        if all(site.name in samples for site in space.sites):
            guesses = flat_vectors(space, samples)
        vectors = draw_again(rng, carried, guesses, outputs, shape[0] * shape[1])
        drawn = BatchDecoder(space)(vectors.reshape(*shape, -1))
        _require_uncut(rng, first, space, drawn)
        beyond = 0.0
        if not self.is_true(model):
            beyond = likelihood.share_beyond(first, model, some_rows(flat_vectors(first, drawn)))
        allowed = checks.agrees_with_prior(checks.PriorSample.of(rng, space), space, vectors)
        tests = [*_is_within_reach(beyond, outside), allowed]
        learnt_under = self.learnt_under if self.learnt_under.space else KeptPrior(first)
        return Basis(likelihood, learnt_under, KeptPrior(space), self.is_exact), drawn, tests

    def _function(self, first: Space, model: Model | None, samples: Samples) -> LogLikelihood:
        if model is not None and self.is_true(model):
            return TrueLikelihood(first, model)
        return self._likelihood(first, samples).function(first, model)

    def _likelihood(self, first: Space, samples: Samples) -> KeptLikelihood:
        if self.likelihood is not None:
            return self.likelihood
        vectors = flat_vectors(first, samples)
        vectors = vectors[np.isfinite(vectors).all(axis=1)]
        if not len(vectors):
            raise ValueError("This posterior has no draws inside its prior's support.")
        return Smoothed.of(vectors)


def flat_vectors(space: Space, samples: Samples) -> np.ndarray:
    require_held(samples)
    return vectors_of(space, samples).reshape(-1, space.size)


def _require_uncut(rng: np.random.Generator, first: Space, space: Space, drawn: Samples) -> None:
    """Refuse draws that come up to an edge which the old prior has and the new one lacks."""
    further = {}
    for site in space.sites:
        own = drawn[site.name].reshape(-1, *site.shape)
        if own.dtype.kind == "f":
            further[site.name] = own + (STRETCH - 1) * (own - own.mean(axis=0))
        else:
            further[site.name] = own + rng.integers(-1, 2, own.shape)
    vectors = some_rows(vectors_of(space, further))
    allowed = vectors[np.isfinite(vectors).all(axis=1)]
    if not len(allowed):
        return
    is_cut = np.isnan(vectors_of(first, BatchDecoder(space)(allowed))).any(axis=1)
    if is_cut.sum() > MOST_OUTSIDE * len(vectors):
        raise ValueError(
            "prior reaches beyond the old one's support, and the posterior comes up to that edge, "
            "which would cut it off. Run infer under it."
        )


def _is_within_reach(beyond: float, outside: float) -> list[Check]:
    if beyond > MOST_HELD_BACK:
        raise ValueError(
            f"prior reaches beyond what was learnt: {beyond:.0%} of the new draws lie past the "
            "edge of the simulations, which holds them back. Run infer under it."
        )
    cut = (
        f"The new prior reaches beyond what was learnt: {outside:.0%} of it lies outside the old "
        "one's support. The posterior ends well inside that, but a second mode out there would be "
        "missed. If there may be one, run infer under it."
    )
    return [
        Check("the simulations cover the new answer", beyond, MOST_HELD_BACK, True),
        Check("the old prior covers the new", outside, MOST_OUTSIDE, outside <= MOST_OUTSIDE, cut),
    ]


def _require_room(space: Space) -> None:
    if space.size > MOST_PARAMETERS:
        raise ValueError(
            f"log_prob, mode and with_prior take at most {MOST_PARAMETERS} parameters, and the "
            f"prior has {space.size:,}."
        )


def _require_same_inputs(first: Space, draws: Mapping[str, Any]) -> None:
    """The simulator must get what it got before: the same parameters, and the same fixed values."""
    wanted = {site.name: site.shape for site in first.sites}
    given = {name: own.shape[1:] for name, own in draws.items()}
    if any(given.get(name) != shape for name, shape in wanted.items()):
        raise ValueError(f"prior must give the parameters {wanted}, and gives {given}.")
    vectors = vectors_of(first, draws)
    is_inside = np.isfinite(vectors).all(axis=1)
    if not is_inside.any():
        return
    before = BatchDecoder(first)(vectors[is_inside])
    for name in set(first.derived) & set(draws):
        unit = abs(before[name].astype(float)).max()
        if not np.allclose(before[name], draws[name][is_inside], rtol=1e-3, atol=1e-3 * unit):
            raise ValueError(
                f"{name} was fixed, or followed from the others, when the likelihood was learnt. "
                "The new prior must leave it so."
            )
