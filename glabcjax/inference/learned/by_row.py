"""`infer` for a `state_space` whose `observe` is a simulator: rounds of learning and filtering."""

import dataclasses
import math

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.timing import supervised
from glabcjax.exact import learned_rows
from glabcjax.exact.learned_rows import FILTERS_AT_ONCE, KEPT
from glabcjax.exact.weigher import TOO_FEW
from glabcjax.inference.exact import GaveUp, infer_exactly
from glabcjax.inference.learned.by_trial import Call
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import draw_prior
from glabcjax.model.model import Model
from glabcjax.model.weights.particle_filter import FEWEST_PARTICLES
from glabcjax.model.weights.state_space import Process
from glabcjax.proposals.mixture import local_covariance
from glabcjax.results.diagnostics import by_trial, checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.basis import flat_vectors
from glabcjax.results.provenance import provenance_of
from glabcjax.simulators import data
from glabcjax.training.trainer import Schedule

MOST_ROUNDS = 5
MOST_STEPS = 6e8  # of particles, in a default budget: a quarter of an hour of one core
LEAST_BUDGET = 4_000_000  # that the filters of two rounds are likely to come within
FEWEST_FILTERS = 512  # of a round, each at parameters of its own
ROWS = 2**16  # that a round learns from, at least
JITTER = 1.5  # added to an answer's draws to make a design, in the spreads of one mode
SETTLED = 1.5  # the most that an answer may have moved from the last, in its spreads
TRAINING = 0.1  # of the time that is left, for each fit


def is_learnt_by_row(call: Call) -> bool:
    model = call.model
    states_nothing = not model.states_comparison and model.epsilon is None
    if model.process is None or model.is_exact or model.engine.skips or not states_nothing:
        return False
    is_plain = call.simulations is None and call.checkpoint is None
    has_budget = _budget(call, model.process) >= LEAST_BUDGET
    return is_plain and has_budget and learned_rows.layout_of(model.process) is not None


def _budget(call: Call, process: Process) -> int:
    return int(MOST_STEPS / process.count) if call.cap is None else call.cap


def infer_by_row(call: Call) -> Posterior | GaveUp:
    """Each round learns where the last answer's filters went, until the answer stays put."""
    model = call.model
    process = model.process
    assert process is not None
    layout = learned_rows.layout_of(process)
    assert layout is not None
    has_gaps = bool(np.isnan(data.flatten(model.observed)).any()) and layout.outputs.size > 1
    filters = max(FEWEST_FILTERS, ROWS / (KEPT * process.count))
    filters = FILTERS_AT_ONCE * math.ceil(filters / FILTERS_AT_ONCE)
    current = learned_rows.filtered(model, process, None)
    budget = _budget(call, process)
    draws = None
    executed = failed = 0
    with supervised(model, call.max_seconds, None) as deadline:
        for number in range(MOST_ROUNDS):
            stream = call.stream.child("rows").child(number)
            if executed + filters * FEWEST_PARTICLES >= budget:
                return GaveUp(TOO_FEW, executed, failed, call.max_seconds and deadline.left)
            design = _design(stream.child("design"), model, draws, filters)
            rows = learned_rows.simulate_rows(current, design, stream.child("filters"))
            executed += filters * FEWEST_PARTICLES
            clock = deadline.share(TRAINING)
            schedule = _schedule(number == 0)._replace(keep_going=clock.check)
            try:
                fit = learned_rows.learn_rows(stream.child("fit"), layout, rows, schedule, has_gaps)
            finally:
                clock.expire()  # after an interruption, the other threads' training must end too
            current = learned_rows.filtered(model, process, fit[0])

            cap = budget - executed
            seconds = call.max_seconds and max(deadline.left, 1e-3)
            own = call._replace(stream=stream, model=current, cap=cap, max_seconds=seconds)
            outcome = infer_exactly(own, None)
            if isinstance(outcome, GaveUp):
                executed += outcome.executed
                return outcome._replace(executed=executed, failed=failed + outcome.failed)
            executed += outcome.num_simulations
            failed += outcome.num_failed
            before, draws = draws, flat_vectors(model.space, outcome.samples)
            shift = np.inf if before is None else _shift(before, draws)
            if shift <= SETTLED:
                break

    assert isinstance(outcome, Posterior)
    message = (
        f"The answer still moved by {shift:.1f} standard deviations in the last round of learning "
        "the measurement. Give observe a density if you can, or compare with method='learned'."
    )
    tests = [
        by_trial.fits_held_out(stream.generator(), *fit, layout, process.count),
        Check("the answer has settled", shift, SETTLED, shift <= SETTLED, message),
    ]
    return dataclasses.replace(
        outcome,
        method="learned",
        log_evidence=None,
        log_evidence_error=None,
        num_simulations=executed,
        num_failed=failed,
        tests=[*outcome.tests, *tests],
        weights={"rows": 1.0},
        warnings=(*outcome.warnings, *checks.failures(tests)),
        provenance=provenance_of(call.stream),
        model=current.with_weight(current.weight, is_exact=False),
        _basis=dataclasses.replace(outcome._basis, is_exact=False),
    )


def _design(stream: Stream, model: Model, draws: np.ndarray | None, count: int) -> np.ndarray:
    rng = stream.generator()
    if draws is None:
        return draw_prior(model.space, rng, count)
    covariance = local_covariance(stream.key(), draws, np.full(len(draws), 1 / len(draws)))
    steps = rng.multivariate_normal(np.zeros(len(covariance)), covariance, count)
    return (rng.choice(draws, count) + JITTER * steps).astype(model.space.dtype)


def _schedule(is_first: bool) -> Schedule:
    settings = SETTINGS.trials
    steps = settings.round_steps if is_first else int(settings.steps_a_trial * ROWS / 2)
    return Schedule(steps, batch=settings.batch, validation=settings.validation, rate=settings.rate)


def _shift(before: np.ndarray, after: np.ndarray) -> float:
    spread = np.maximum(before.std(axis=0), 1e-30)
    return float((abs(after.mean(axis=0) - before.mean(axis=0)) / spread).max())
