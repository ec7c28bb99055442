"""Checked posteriors from a learned likelihood, for one data set or for a batch."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Generic

import jax
import numpy as np

from glabcjax.basics.blocks import padded_blocks
from glabcjax.basics.modes import is_on_cpu
from glabcjax.basics.streams import Stream
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.sampling import many
from glabcjax.learning.sampling.design import PosteriorDraws, draw_posterior, follows_gradients
from glabcjax.learning.sampling.potential import AtData, Potential, fed_to
from glabcjax.model.decoding import BatchDecoder, draw_prior
from glabcjax.model.space import Space
from glabcjax.model.trials.trials import Feed
from glabcjax.results.diagnostics import by_trial, checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.draws import named_draws
from glabcjax.results.likelihood.learnt import Data, LearnedLikelihood
from glabcjax.results.posterior import Posterior, new_posterior
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.kept import KeptPrior
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import side_by_side
from glabcjax.simulators.data import flatten
from glabcjax.simulators.trials.columns import Table

AUDITED = 1024  # draws that the checks look at
BATCH = 4  # data sets under one `vmap` on a CPU, where each waits for the slowest
WIDE_BATCH = 256  # and the most on an accelerator


class Answers(Generic[Data]):
    def __init__(
        self,
        stream: Stream,
        learnt: LearnedLikelihood[Data],
        space: Space,
        feed: Feed,
        tests: Sequence[Check],
    ) -> None:
        """`tests` are those of the likelihood itself."""
        self.stream = stream
        self.learnt = learnt
        self.space = space
        self.kept_prior = KeptPrior(space)
        self.feed = feed
        self.labels = learnt.params.labels("")
        self.decoder = BatchDecoder(space)
        rng = stream.child("prior").generator()
        self.prior = checks.PriorSample.of(rng, space)
        params = fed_to(feed, draw_prior(space, rng, AUDITED))
        self.tests = [by_trial.prior_is_covered(learnt.range, params, self.labels), *tests]

    def one(self, data: Data, likelihood: AtData, number: int = 0) -> Posterior:
        rng = self.stream.child(number).generator()
        potential = Potential(self.feed, likelihood)
        count = self.learnt.num_draws(likelihood)
        draws = draw_posterior(rng, self.space, potential, None, count, Deadline())
        audited = some_rows(draws.vectors.reshape(-1, self.space.size), AUDITED)
        return self._checked(rng, data, draws, audited, potential.table(audited))

    def each(self, given: dict[int, Data]) -> dict[int, Posterior]:
        """By number. A posterior that the batched sampler cannot mix is drawn again alone."""
        by_size: dict[int, list[int]] = {}
        for number, data in given.items():
            by_size.setdefault(self.learnt.size(data).bit_length(), []).append(number)
        found: dict[int, Posterior] = {}
        for numbers in by_size.values():
            likelihoods = dict(zip(numbers, self.learnt.at([given[at] for at in numbers])))
            if not follows_gradients(self.space):
                blocks = padded_blocks(len(numbers), _batch_size(len(numbers)))
                batches = np.array(numbers)[blocks].tolist()
                work = functools.partial(self._batch, given, likelihoods)
                found |= work(batches[0])  # which compiles for the others
                for posteriors in side_by_side(work, batches[1:]):
                    found = posteriors | found
            for number in sorted(set(numbers) - set(found)):
                found[number] = self.one(given[number], likelihoods[number], number)
        return found

    def unread(self, reason: str) -> Posterior:
        """In place of the posterior of a data set that is of no use."""
        vectors = np.zeros((many.SNAPSHOTS, many.POPULATION, self.space.size))
        samples = {name: np.full(own.shape, np.nan) for name, own in self.decoder(vectors).items()}
        message = f"The data could not be used, so every draw is NaN. {reason}"
        return self._posterior(
            np.zeros(0), samples, [Check("the data can be read", 1, 0, False, message)]
        )

    def _batch(
        self, given: dict[int, Data], likelihoods: dict[int, AtData], numbers: list[int]
    ) -> dict[int, Posterior]:
        packed = jax.tree.map(lambda *own: np.stack(own), *(likelihoods[at].data for at in numbers))
        keys = np.concatenate([self.stream.child("many").keys(at, 1) for at in numbers])
        potential = Potential(self.feed, likelihoods[numbers[0]])
        vectors, last, is_done = jax.device_get(many.draw_many(self.space, potential, packed, keys))
        return {
            number: self._checked(
                self.stream.child(number).generator(),
                given[number],
                PosteriorDraws(vectors[index]),
                last.vector[index],
                last.by_member[index],
            )
            for index, number in enumerate(numbers)
            if is_done[index]
        }

    def _checked(
        self,
        rng: np.random.Generator,
        data: Data,
        draws: PosteriorDraws,
        audited: np.ndarray,
        by_member: np.ndarray,
    ) -> Posterior:
        params = fed_to(self.feed, audited)
        best = int(by_member[:, 0].argmax())
        observed = self.learnt.as_observed(data)
        tests = [
            *self.learnt.judge(rng, data, params, best),
            by_trial.is_covered(self.learnt.range, params, self.labels),
            by_trial.members_agree(audited, by_member),
            *by_trial.has_mixed(draws),
            checks.agrees_with_prior(self.prior, self.space, audited),
            *self.tests,
        ]
        samples, rounding = named_draws(self.space, draws.vectors, self.decoder)
        criticism = None
        if (p_values := self.learnt.p_values(data, params[best])) is not None:
            flat = flatten(p_values)
            criticism = Criticism(observed, {}, flat, np.zeros(len(flat), bool))
        posterior = self._posterior(observed, samples, by_trial.with_the_rest(tests))
        return dataclasses.replace(
            posterior,
            warnings=(*posterior.warnings, *rounding),
            _basis=Basis(KeptLearnt.of(self.learnt, data, self.feed), self.kept_prior),
            _criticism=criticism,
        )

    def _posterior(
        self, observed: Table, samples: dict[str, np.ndarray], tests: list[Check]
    ) -> Posterior:
        return new_posterior(
            self.stream,
            self.space,
            None,
            samples=samples,
            num_simulations=0,
            num_failed=0,
            observed=observed,
            simulations=({}, np.zeros(0)),
            tests=tests,
            weights={"likelihood": 1.0},
            warnings=tuple(checks.failures(tests)),
        )


def _batch_size(count: int) -> int:
    """A power of two, so that few sizes are compiled."""
    if is_on_cpu():
        return BATCH
    return min(2 ** (count - 1).bit_length(), WIDE_BATCH)
