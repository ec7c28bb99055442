"""`infer` on a model whose likelihood is known, or can be estimated without bias."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from glabcjax.basics.streams import Stream
from glabcjax.chains.stored import KeptOutputs
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.weights import WeightsCheckpoint
from glabcjax.exact.answer import Answer
from glabcjax.exact.choice import sample_exactly
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Unaffordable, Weigher
from glabcjax.inference.learned.by_trial import Call
from glabcjax.learning.rounds.schedule import MOST_PARAMETERS, USUAL_BUDGET
from glabcjax.model.candidates import resample
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.model.precision import require_spread
from glabcjax.results.diagnostics import advice, checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.diagnostics.gaps import require_ignorable_gaps
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS, named_draws
from glabcjax.results.posterior import Posterior, new_posterior
from glabcjax.results.prediction import by_value
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.kept import KeptPrior


class GaveUp(NamedTuple):
    """An attempt that ended with no answer, and what it had spent."""

    reason: str
    executed: int
    failed: int
    seconds_left: float | None
    is_final: bool = True  # whether the same call would give up again
    simulations: Any = None  # a host simulator's calls, with noise added


def limit_of(call: Call) -> int | None:
    """A host simulator's calls are never unlimited."""
    return USUAL_BUDGET if call.cap is None and call.model.engine.skips else call.cap


def infer_exactly(call: Call, saver: WeightsCheckpoint | None) -> Posterior | GaveUp:
    quiet = not call.progress or jax.process_index() > 0
    stream = call.stream.child("exact")
    with (
        supervised(call.model, call.max_seconds, call.checkpoint) as deadline,
        tqdm(unit="sim", unit_scale=True, disable=quiet) as bar,
    ):
        weigher = Weigher(call.model, stream.child("weights"), limit_of(call), deadline, bar)
        try:
            with saver.keeping(weigher) if saver else contextlib.nullcontext():
                answer = sample_exactly(weigher, stream)
        except Unaffordable as error:
            _require_learnable(call.model, str(error))
            left = deadline.left if deadline.is_set else None
            is_final = call.cap is not None or not isinstance(error, OutOfTime)
            reason = _with_collapse(stream, call.model, weigher, error)
            store = weigher.store.with_noise(stream.child("noise"))
            return GaveUp(reason, weigher.executed, weigher.failed, left, is_final, store)
    return _posterior(call.stream, call.model, weigher, answer)


def _require_learnable(model: Model, reason: str) -> None:
    if model.space.size > MOST_PARAMETERS and not model.is_learnt_by_trial:
        raise ValueError(
            f"This model has no exact answer, since {reason}. Nor can it be learnt: it has "
            f"{model.space.size:,} parameters, and at most {MOST_PARAMETERS} can be."
        ) from None


def _criticised(
    stream: Stream, model: Model, weigher: Weigher, samples: dict[str, np.ndarray]
) -> tuple[Criticism | None, list[Check]]:
    """Unless the budget or the time has run out. `surprise` is then worked out when it is read."""
    cost = by_value.cost_of_criticism(model, weigher.num_particles)
    if weigher.executed + cost > weigher.limit or not weigher.deadline.check():
        return None, []
    weigher.executed += cost
    return by_value.criticise(stream.child("criticism"), model, samples, weigher.num_particles)


def _with_collapse(stream: Stream, model: Model, weigher: Weigher, error: Unaffordable) -> str:
    """Why the run gave up, with any rows at which a filter collapses at its best last points."""
    reason = str(error)
    if not weigher.weight.has_states or reason == TOO_FEW or weigher.last is None:
        return reason
    best = weigher.last.vector[np.argsort(weigher.last.distance)[: by_value.SETS]]
    tests = _criticised(stream, model, weigher, BatchDecoder(model.space)(best[None]))[1]
    return ". ".join([reason, *checks.failures(tests)]).removesuffix(".")


def _posterior(stream: Stream, model: Model, weigher: Weigher, answer: Answer) -> Posterior:
    space = model.space
    rng = stream.child("draws").generator()
    vectors = answer.vectors[resample(rng, answer.weights, NUM_CHAINS * NUM_DRAWS)]
    require_spread(space, vectors)
    decoder = BatchDecoder(space)
    samples, rounding = named_draws(space, vectors.reshape(NUM_CHAINS, NUM_DRAWS, -1), decoder)
    if model.comparison.absent is not None and not weigher.weight.has_states:
        require_ignorable_gaps(model, samples, weigher.store.with_noise(stream.child("noise")))
    tests = [Check(*diagnostic) for diagnostic in answer.diagnostics]
    tests.append(checks.agrees_with_prior(checks.PriorSample.of(rng, space), space, vectors))
    criticism, of_filter = _criticised(stream, model, weigher, samples)
    tests += of_filter + ([] if criticism is None else [criticism.check()])
    failures = advice.of_failures(weigher.failed, weigher.executed, model)
    return new_posterior(
        stream,
        space,
        model,
        samples=samples,
        num_simulations=weigher.executed,
        num_failed=weigher.failed,
        simulations=KeptOutputs(model).export(decoder),
        tests=tests,
        weights={},
        warnings=(*failures, *checks.failures(tests), *rounding),
        method="exact",
        log_evidence=answer.log_evidence,
        log_evidence_error=answer.log_evidence_error,
        num_particles=weigher.num_particles,
        _basis=Basis(None, KeptPrior(space), is_exact=True),
        _criticism=criticism,
    )
