"""Sequential learning: simulate near the current posterior, fit again, and move closer."""

import time
from typing import Any, NamedTuple, Protocol

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations, simulate_outputs
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs
from glabcjax.learning.learner import (
    ESTIMATES,
    LEAST_SUCCESSES,
    Fit,
    Observation,
    Region,
    full_effort,
    learn,
    round_effort,
)
from glabcjax.learning.measurement import NOISE_FREE, MeasurementError
from glabcjax.learning.particles import CHAINS, TemperedChains, fit_proposal
from glabcjax.learning.schedule import (
    FIT_SECONDS,
    LAST_FITS,
    count_rounds,
    round_share,
    rounds_in_time,
)
from glabcjax.learning.standardise import fit_standardiser
from glabcjax.model.decoding import BatchDecoder, Parameters
from glabcjax.model.model import Model
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import mean_covariance
from glabcjax.runtime.deadline import Deadline
from glabcjax.storage.frozen.summaries import Summaries

TEMPER = 0.5  # proposals follow prior × likelihood^TEMPER, which shows the likelihood's slopes
SETTLED = 0.08  # a fall in a proposal's log width at which rounds may be fewer and larger
TWINS = 8  # parameter sets simulated twice, to find out whether the simulator has noise
LOOK = 256  # simulations that show whether the outputs' variation is rounded away
BLOCKS_A_BATCH, BATCH_SECONDS = (
    16,
    2.0,
)  # between two looks at the clock, the bar and the checkpoint
SIMULATING, TRAINING = 0.95, 0.7  # shares of the spare time, which leave some for what follows
HOPELESS = 0.3  # nats behind the best estimate, from which another sits out every second round


class RoundState(NamedTuple):
    """All that the next round needs, besides the simulations."""

    stage: int = 0
    rounds_left: int = 0  # this one included
    proposal: Defensive | None = None
    networks: dict[str, Any] = {}
    estimates: tuple[str, ...] = ESTIMATES[:2]
    summaries: Summaries | None = None
    draws: np.ndarray | None = None  # from the last round's posterior, once the end is near
    error: MeasurementError | None = None


class RoundsJournal(Protocol):
    """Keeps the rounds, so that a resumed run goes on from where it stood."""

    def simulations(self) -> list[tuple[Simulations, np.ndarray]]: ...

    def state(self) -> RoundState | None: ...

    def add(self, rows: Simulations, raw: np.ndarray) -> None: ...

    def save(self, state: RoundState | None = None) -> None: ...


def first_state(model: Model, budget: int) -> RoundState:
    return RoundState(
        rounds_left=count_rounds(budget),
        error=MeasurementError.of(model) if model.epsilon else None,
    )


class Rounds:
    """The simulations so far, and the steps of a round."""

    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        stream: Stream,
        journal: RoundsJournal | None,
        deadline: Deadline,
        kept: KeptOutputs | None = None,
        stored: tuple[Simulations, np.ndarray] | None = None,
    ) -> None:
        self.runner, self.model, self.stream, self.journal = runner, model, stream, journal
        self.kept, self.decoder = kept, BatchDecoder(model.space)
        self.observation = Observation(model.comparison.origin, model.comparison.layout)
        self.deadline, self.fit_seconds, self.has_fitted = deadline, FIT_SECONDS, False
        self.pieces: list[Simulations] = []
        if stored is not None:
            self._add(*stored)
        for rows, raw in journal.simulations() if journal else ():
            self._add(rows, raw)
            runner.record(rows.size, (~rows.succeeded).sum())

    @property
    def simulations(self) -> Simulations:
        self.pieces = [Simulations.join(self.pieces)]
        return self.pieces[0]

    def count(self, stage: int) -> int:
        return sum(int((piece.stage == stage).sum()) for piece in self.pieces)

    def run(self, state: RoundState, budget: int) -> RoundState:
        """All rounds, up to the last one's simulations. Its fit is left to the caller."""
        while True:
            self.runner.announce(f"round {state.stage + 1}")
            left = rounds_in_time(state.rounds_left, self.deadline.left, self.fit_seconds)
            state, share = state._replace(rounds_left=left), round_share(state.stage, left, budget)
            size = int(share * (budget - self.runner.executed + self.count(state.stage)))
            clock = self.deadline.share(
                max(share, 1 / left) * SIMULATING, (left - 1 + LAST_FITS) * self.fit_seconds
            )
            state = self.simulate_round(state, size, clock)
            if (
                self.count(state.stage) < size - self.granule
            ):  # the clock, not the budget, is the limit
                expected = self.runner.executed + (left - 1) * self.count(state.stage)
                state = state._replace(rounds_left=min(left, count_rounds(expected)))
            if state.rounds_left == 1:
                return state
            began, state = time.monotonic(), self.refit(state)
            seconds = time.monotonic() - began  # the first fit also compiles
            self.fit_seconds = seconds if self.has_fitted else min(seconds, self.fit_seconds)
            self.has_fitted = state.summaries is not None
            if self.journal:
                self.journal.save(state)

    def simulate_round(self, state: RoundState, size: int, clock: Deadline) -> RoundState:
        size -= size % self.granule
        if size <= 0:
            return state
        rng = self.stream.child("proposals").child(state.stage).generator()
        parameters, ratios = batched.draw(rng, self.model.space, state.proposal, size)
        twins = state.stage == 0 and size >= 4 * TWINS and state.error is None
        if twins:
            index = np.r_[:TWINS, :TWINS, 2 * TWINS : size]
            parameters, ratios = parameters.rows(index), ratios[index]
        self.simulate(parameters, ratios, state.stage, clock)
        self.model.require_resolved(
            self.pieces[-1].gaps[-LOOK:] + self.observation.values, state.stage == 0
        )
        return state._replace(error=_error_if_noise_free(self.simulations)) if twins else state

    @property
    def granule(self) -> int:
        return 1 if self.model.engine.skips else self.runner.block

    def simulate(
        self, parameters: Parameters, ratios: np.ndarray, stage: int, clock: Deadline
    ) -> None:
        """Those rows of a stage that are yet to be simulated, as far as time allows."""
        stream, start = self.stream.child("seeds").child(stage), self.count(stage)
        most = (
            self.model.simulation_batch
            if self.model.engine.skips
            else BLOCKS_A_BATCH * self.runner.block
        )
        step = min(most, self.granule * TWINS) if clock.is_set else most
        while start < len(ratios):
            began, at = time.monotonic(), slice(start, start + step)
            rows = parameters.rows(at)
            keys = stream.keys(start, len(rows.vector))
            keep_raw = self.kept is not None and self.kept.keeps_raw
            gaps, raw = simulate_outputs(
                self.runner, self.model, self.decoder, rows.vector, keys, keep_raw
            )
            self._add(
                Simulations(*rows, gaps, ratios[at], np.full(len(gaps), stage, np.int16)), raw
            )
            if self.journal:
                self.journal.add(self.pieces[-1], raw)
            start += len(gaps)
            if not clock.check() and self.runner.executed >= 2 * LEAST_SUCCESSES:
                return
            if clock.is_set:
                granules = (
                    min(clock.left, BATCH_SECONDS)
                    / (time.monotonic() - began)
                    * step
                    / self.granule
                )
                step = min(most, self.granule * int(np.clip(granules, TWINS // 2, 8 * step)))

    def _add(self, rows: Simulations, raw: np.ndarray) -> None:
        self.pieces.append(rows)
        if self.kept is not None:
            self.kept.add(rows, raw)

    def fit(self, state: RoundState, last: bool, without: int | None = None) -> Fit | None:
        """To all simulations but those of the stage `without`."""
        if not self.pieces:
            return None
        rng, simulations = (
            self.stream.child("fits").child(state.stage).generator(),
            self.simulations,
        )
        if without is not None and self.count(without):
            simulations = simulations.rows(simulations.stage != without)
        if last:
            effort = full_effort(simulations, (*state.estimates, "adjustment"))
        else:
            effort = round_effort(simulations, state.estimates)
        clock = self.deadline.share(
            TRAINING if last else 1 / state.rounds_left, (LAST_FITS - 2) * self.fit_seconds
        )
        if last and self.deadline.left < 3 * LAST_FITS * self.fit_seconds:
            effort = effort._replace(most_rows=round_effort(simulations, ()).most_rows, tilts=False)
        effort = effort._replace(keep_going=clock.check)
        region = None if state.proposal is None else Region.of(rng, state.proposal)
        try:
            return learn(
                rng, simulations, self.observation, region, state.networks, effort, state.error
            )
        finally:
            clock.expire()  # after an interruption, the other thread's training must end too

    def draw(self, fit: Fit, state: RoundState, count: int, power: float = 1.0) -> np.ndarray:
        rng = self.stream.child("draws").child(f"{state.stage} {power}").generator()
        target = lambda parameters: fit.log_likelihood(parameters, power)  # noqa: E731
        chains = TemperedChains(rng, self.model.space, target, state.proposal)
        return chains.draw(count, fit.guesses)

    def refit(self, state: RoundState) -> RoundState:
        """The state for the next round, which is much the same if nothing could be fitted."""
        fit, following = (
            self.fit(state, False),
            state._replace(stage=state.stage + 1, rounds_left=state.rounds_left - 1),
        )
        if fit is None:
            return following
        points = self.draw(fit, state, CHAINS, TEMPER)
        rng = self.stream.child("mixtures").child(state.stage).generator()
        proposal = fit_proposal(rng, self.model.space, points, np.ones(len(points)))
        rounds_left = following.rounds_left
        if rounds_left > 3 and _log_width(state.proposal) - _log_width(proposal) < SETTLED:
            rounds_left -= 1
        best = max(fit.scores.values())
        behind = [
            name
            for name, score in fit.scores.items()
            if score < best - HOPELESS and not fit.weights[name]
        ]
        return following._replace(
            rounds_left=rounds_left,
            proposal=proposal,
            networks=state.networks | fit.networks,
            estimates=tuple(name for name in ESTIMATES[:2] if name not in behind),
            summaries=fit.summaries,
            draws=self.draw(fit, state, CHAINS) if rounds_left == 1 else None,
        )


def _log_width(proposal: Defensive | None) -> float:
    if proposal is None:
        return np.inf
    covariance = mean_covariance(proposal.fitted)  # type: ignore[arg-type]
    return np.linalg.slogdet(covariance)[1] / len(covariance) / 2


def _error_if_noise_free(simulations: Simulations) -> MeasurementError | None:
    gaps = simulations.gaps[simulations.stage == 0]
    first, second = gaps[:TWINS], gaps[TWINS : 2 * TWINS]
    varied = (
        len(second) == TWINS and len(np.unique(first[~np.isnan(first[:, 0])], axis=0)) >= TWINS // 2
    )
    if not varied or not np.array_equal(first, second, equal_nan=True):
        return None
    spread = fit_standardiser(gaps[~np.isnan(gaps[:, 0])]).spread
    return MeasurementError(np.where(np.isfinite(spread), NOISE_FREE * spread, 0))
