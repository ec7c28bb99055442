"""`infer` and `learn_likelihood` for a model whose trials can be simulated one by one."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, Simulations
from glabcjax.chains.stored import MOST_KEPT, in_one_order
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.rounds import RoundsCheckpoint, open_rounds
from glabcjax.learning.criticism.tails import p_values_of, tails_of
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.rounds.schedule import MOST_PARAMETERS, USUAL_BUDGET
from glabcjax.learning.sampling.design import draw_posterior, follows_gradients
from glabcjax.learning.sampling.potential import fed_to
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.trials.coverage import Coverage
from glabcjax.learning.trials.density import TrialDensity, gap_patterns
from glabcjax.learning.trials.rounds import SMALLEST_ROUND, TrialRounds, TrialState
from glabcjax.learning.trials.store import TrialStore, as_simulations
from glabcjax.model.identity import digest
from glabcjax.model.model import Model
from glabcjax.model.trials.trials import Trials
from glabcjax.results.diagnostics import advice, by_trial, checks
from glabcjax.results.draws import named_draws
from glabcjax.results.likelihood.likelihood import Likelihood
from glabcjax.results.likelihood.of_trials import OfTrials
from glabcjax.results.posterior import HURRIED, OUT_OF_TIME, Posterior, new_posterior
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.kept import KeptPrior
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.results.provenance import provenance_of
from glabcjax.simulators.data import size as flat_size
from glabcjax.simulators.data import unflatten
from glabcjax.simulators.trials.columns import Table

AUDITED = 1024  # draws on which the members are compared


class Call(NamedTuple):
    stream: Stream
    model: Model
    cap: int | None
    max_seconds: float | None
    simulations: object
    checkpoint: str | os.PathLike[str] | None
    progress: bool


def infer_by_trial(call: Call, is_robust: bool) -> Posterior:
    model = call.model
    space = model.space
    if space.size > MOST_PARAMETERS and not follows_gradients(space):
        raise ValueError(
            f"The prior has {space.size:,} parameters, and more than {MOST_PARAMETERS} must all be "
            "continuous, so that gradients can lead the chains."
        )
    kind = "robust infer by trial" if is_robust else "infer by trial"
    with _rounds(call, kind) as (rounds, saver):
        rounds.is_robust = is_robust
        layout = rounds.trials.layout
        if (learnt_at := _learnt_at(rounds)) is not None:
            Coverage(layout.covariates, learnt_at).require(rounds.trials.covariates)
        state = rounds.run((saver and saver.trial_state()) or rounds.first_state())
        rounds.require_categories()
        rounds.store.bar.set_description("learning")
        density, checking = rounds.fit(state, True, rounds.has_gaps)
        rng = call.stream.child("draws").generator()
        while True:
            potential = rounds.potential(density)
            count = OfTrials.num_draws(potential.likelihood)
            draws = draw_posterior(rng, space, potential, state.design, count, rounds.clock(0.8))
            vectors = some_rows(draws.vectors.reshape(-1, space.size), AUDITED)
            # Each of these is true a few times at most.
            if not rounds.regroup(vectors) and not rounds.leave_out(density, vectors):
                break

        data = rounds.data
        by_member = potential.table(vectors)
        params = fed_to(potential.feed, vectors)
        best = params[by_member[:, 0].argmax(), data.groups]
        tails = tails_of(rng, density, best, data.covariates, data.rows)
        criticism = _criticism(rounds, density, best)
        tests = [
            by_trial.reproduces_trials(tails, layout),
            by_trial.fits_held_out(rng, density, checking, layout, len(data.rows)),
            by_trial.is_covered(density.of_params.range, params, layout.params.labels("")),
            by_trial.members_agree(vectors, by_member),
            *by_trial.has_mixed(draws),
            checks.agrees_with_prior(checks.PriorSample.of(rng, space), space, vectors),
            criticism.check(),
        ]
        samples, rounding = named_draws(space, draws.vectors)
        messages = [
            *_of_run(call, rounds),
            *checks.failures(tests),
            *criticism.messages(),
            *rounding,
        ]
        if draws.was_hurried:
            messages.append(HURRIED)
        learnt = OfTrials(layout, density, data.covariates, model.ignores_gaps)
        kept = KeptLearnt.of(learnt, data, potential.feed, rounds.trials.site)
        posterior = new_posterior(
            call.stream,
            space,
            model,
            samples=samples,
            num_simulations=rounds.store.num_data_sets,
            num_failed=-(-_count_failures(rounds) // len(data.rows)),
            simulations=_exported(rounds.trials, rounds.store.simulations),
            tests=by_trial.with_the_rest(tests),
            weights={"trials": 1.0},
            warnings=tuple(checks.with_one_misfit(messages)),
            _basis=Basis(kept, KeptPrior(space)),
            _criticism=criticism,
            _calls=rounds.store.witness.calls(),
        )
        if saver:
            saver.save_result(posterior.to_record())
    return posterior


def learn_by_trial(call: Call) -> Likelihood:
    with _rounds(call, "learn_likelihood by trial") as (rounds, saver):
        trials = rounds.trials
        state = rounds.run(TrialState())
        rounds.store.bar.set_description("learning")
        density, checking = rounds.fit(state, True, call.model.ignores_gaps)
        rng = call.stream.child("checks").generator()
        tests = [by_trial.fits_held_out(rng, density, checking, trials.layout, trials.count)]
        learnt = OfTrials(trials.layout, density, trials.covariates, call.model.ignores_gaps)
        learnt = learnt._replace(row_labels=trials.index, learnt_at=_learnt_at(rounds))
        messages = [*_of_run(call, rounds), *checks.failures(tests)]
        provenance = provenance_of(call.stream)
        likelihood = Likelihood(
            learnt, rounds.store.num_data_sets, tests, tuple(messages), provenance, call.model
        )
        if saver:
            saver.save_result(likelihood.to_record())
    return likelihood


@contextlib.contextmanager
def _rounds(call: Call, kind: str) -> Iterator[tuple[TrialRounds, RoundsCheckpoint | None]]:
    model = call.model
    trials = model.trials
    assert trials is not None
    trials.require_room()
    stored = None if call.simulations is None else _stored(call.stream, trials, call.simulations)
    budget = _budget(trials, call.cap)
    _require_enough(trials, budget, 0 if stored is None else stored.size)
    options = {"simulations": stored and digest([stored.vector, stored.outputs])}
    cap = call.cap and call.cap * trials.count  # such a checkpoint counts trials
    with (
        supervised(model, call.max_seconds, call.checkpoint) as deadline,
        open_rounds(call.checkpoint, model, call.stream, kind, options, cap) as saver,
    ):
        store = TrialStore(model, call.stream.child("trials"), budget, saver, stored, call.progress)
        with store.bar:
            yield TrialRounds(model, store, call.stream, saver, deadline), saver


def _learnt_at(rounds: TrialRounds) -> np.ndarray | None:
    """The covariates of stored trials and of any new ones. None if they are the model's alone."""
    trials = rounds.trials
    rows = rounds.store.simulations
    stored = rows.vector[rows.stage == STORED, trials.layout.params.size :]
    if not stored.size:
        return None
    own = trials.covariates if rounds.store.limit else trials.covariates[:0]
    return np.vstack([some_rows(stored), own])


def _criticism(rounds: TrialRounds, density: TrialDensity, params: np.ndarray) -> Criticism:
    """`params` has a row for each trial."""
    model = rounds.model
    size = flat_size(model.observed)
    places = rounds.trials.rows(unflatten(np.arange(size), model.observed)).astype(int)
    p_values = np.full(size, np.nan)
    p_values[places] = p_values_of(density, params, rounds.data.covariates, rounds.given)
    left_out = np.zeros(size, bool)
    left_out[places] = np.isnan(rounds.data.rows) & ~np.isnan(rounds.given)
    return Criticism.of(model, p_values, left_out)


def _budget(trials: Trials, cap: int | None) -> int:
    """In data sets."""
    settings = SETTINGS.trials
    wanted = settings.usual_trials if cap is None else settings.most_trials
    room = settings.room // trials.count
    if room < settings.least_data_sets:
        raise ValueError(
            f"The data have {trials.count:,} trials, and at most "
            f"{settings.room // settings.least_data_sets:,} can be learnt by trial: the learned "
            "density's error would outweigh what more could tell. Fit a random part of them."
        )
    planned = max(wanted // trials.count, settings.fewest_data_sets)
    return min(planned, room, USUAL_BUDGET if cap is None else cap)


def _require_enough(trials: Trials, budget: int, stored: int) -> None:
    least = max(SMALLEST_ROUND, SETTINGS.trials.least_data_sets * trials.count)
    if budget * trials.count + stored < least:
        raise ValueError(
            f"max_simulations={budget} data sets of {trials.count:,} trials, with {stored:,} "
            f"stored trials, are too few to learn from. It takes at least {least:,} trials in all."
        )


def _count_failures(rounds: TrialRounds) -> int:
    """A trial with gaps that the data have too is an outcome, and no failure."""
    rows = rounds.store.simulations
    patterns = gap_patterns(rows.outputs[rows.stage != STORED])
    return int(np.sum((patterns > 0) & ~np.isin(patterns, gap_patterns(rounds.given))))


def _of_run(call: Call, rounds: TrialRounds) -> Iterator[str]:
    store = rounds.store
    for message in advice.of_failures(_count_failures(rounds), store.executed, call.model):
        yield message.replace("simulations", "trials", 1)
    if call.cap and store.executed < store.limit:
        yield OUT_OF_TIME.format(store.num_data_sets, call.cap)


def _exported(trials: Trials, rows: Simulations) -> tuple[dict[str, np.ndarray], Table]:
    rows = rows.rows(slice(-MOST_KEPT // (rows.vector.shape[1] + rows.outputs.shape[1]), None))
    return trials.layout.inputs.spelled(rows.vector), trials.layout.outputs.spelled(rows.outputs)


def _stored(stream: Stream, trials: Trials, simulations: object) -> Simulations:
    if not isinstance(simulations, tuple | list) or len(simulations) != 2:
        raise TypeError(f"simulations must be a pair (params, outputs), got {simulations!r:.80}.")
    params, outputs = in_one_order(*simulations)
    inputs = trials.layout.inputs.encode("The stored params", params)
    rows = trials.layout.outputs.encode("The stored outputs", outputs)
    if inputs.ndim != 2 or rows.shape[:-1] != inputs.shape[:-1] or not np.isfinite(inputs).all():
        raise ValueError(
            f"A model by trial takes single trials: a finite value of each of "
            f"{trials.layout.inputs.names} for each, and one row of outputs. The params hold "
            f"{inputs.shape[:-1]} trials, and the outputs {rows.shape[:-1]}."
        )
    order = stream.child("stored").generator().permutation(len(rows))  # files are often sorted
    rows = np.where(np.isfinite(rows), rows, np.nan)
    return as_simulations(inputs[order], rows[order], STORED, np.arange(len(rows)))
