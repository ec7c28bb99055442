"""The sampling phase of `sample`: chains advancing to a plan, with their draws and saves."""

import dataclasses
import math
import time
from collections.abc import Iterator

import jax

from glabcjax.adaptation.plan import Plan, choose_spacing, fit_to_budget
from glabcjax.adaptation.request import LEAST_BUDGET, Request
from glabcjax.adaptation.warmup import warm_up
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains
from glabcjax.chains.draws import Draws
from glabcjax.chains.runner import SIMULATING, SimulationRunner
from glabcjax.chains.timing import measure_speed, require_time
from glabcjax.checkpoints.checkpoint import Checkpoint, Sampling, Sizing
from glabcjax.checkpoints.snapshot import SavedRun
from glabcjax.kernels.gibbs import Gibbs
from glabcjax.model.decoding import BatchDecoder
from glabcjax.proposals.mixture import fit_mixture
from glabcjax.results.result import Result, from_chains
from glabcjax.runtime.deadline import Deadline

SECONDS_A_SEGMENT = 0.5  # short enough for the bar and for Ctrl-C
FINISHING = 0.03  # the share of a time limit that is kept for the result and its diagnostics
FASTEST_GROWTH = 8  # of a segment over the last, whose time may have been luck


class Run:
    def __init__(self, sampling: Sampling, saver: Checkpoint | None) -> None:
        self.sampling = sampling
        self.chains = sampling.chains
        self.plan = sampling.plan
        self.posterior = sampling.kept["posterior"]
        self.warmup = sampling.kept.get("warmup")
        self.saver = saver
        if saver:
            saver.begin_sampling(sampling)

    def advance(self) -> None:
        chains = self.chains
        runner = chains.runner
        steps = max(self.plan.iterations - chains.iteration, 0) * chains.count
        runner.announce("sampling", runner.executed + steps * chains.kernel.cost)
        self._advance_to(self.plan.num_warmup, self.warmup)
        self._advance_to(self.plan.iterations, self.posterior)
        runner.announce("done", runner.executed)

    def of_time(self, request: Request) -> Iterator[str]:
        """A warning if the clock ended the run before a length that was asked for."""
        has_length = request.num_draws or request.max_simulations
        if has_length and self.chains.iteration < self.plan.iterations:
            yield (
                f"max_seconds allowed only {self.posterior.filled:,} of the "
                f"{self.plan.num_draws:,} draws a chain. With a checkpoint, the same call again "
                "continues."
            )

    def of_gibbs(self) -> Iterator[str]:
        has_gibbs = any(isinstance(move, Gibbs) for move in self.chains.kernel.moves())
        if has_gibbs and self.chains.runner.failed:
            yield (
                "A gibbs draw that is NaN or outside the prior's support counts as a failed "
                "simulation. If the simulator did not fail, `draw` is not the exact conditional."
            )

    def result(self) -> Result:
        samples, stats = self.posterior.by_chain()
        warmup_samples, warmup_stats = self.warmup.by_chain() if self.warmup else (None, None)
        result = from_chains(
            self.chains,
            self.posterior.decoder,
            samples=samples,
            stats=stats,
            tuning=self.sampling.tuned.tuning,
            thin=self.plan.thin,
            warmup_samples=warmup_samples,
            warmup_stats=warmup_stats,
        )
        stored = self.saver.stored_recycled() if self.saver else None
        return result if stored is None else dataclasses.replace(result, recycled=stored)

    def _advance_to(self, stop: int, draws: Draws | None) -> None:
        chains = self.chains
        runner = chains.runner
        deadline = runner.deadline
        thin = 1 if draws is None else draws.thin
        is_brisk = runner.is_cheap and not deadline.is_set  # no segment can take long
        length = max(1, chains.longest // FASTEST_GROWTH) if is_brisk else 1
        while chains.iteration < stop:
            began = time.monotonic()
            recalled = runner.num_recalled
            left = stop - chains.iteration
            in_time = self._iterations_in_time()
            count = int(min(length, left, max(in_time / 2, 1)))
            wanted = math.ceil(runner.rows_ahead / self._iteration_cost)
            if runner.dispatch:  # or its local moves would outlast what is ordered ahead
                count = min(count, wanted)
            overshoot = (count - left) % thin
            if overshoot < count:  # a segment ends with a draw if it can, to be saved
                count -= overshoot
            ahead = 2 * (chains.longest if is_brisk else count)
            if runner.dispatch:
                ahead = int(max(min(wanted, in_time - count), 0))
            ahead = min(ahead, self.plan.iterations - chains.iteration - count)
            segment = chains.advance(count, ahead)
            if draws is not None:
                draws.add(segment)

            spare = self._spare_seconds
            if chains.iteration < stop and (stop - chains.iteration) % thin == 0:
                is_late = spare <= 0 and draws is self.posterior
                self._between_draws(is_late)
                if is_late:
                    return
            if runner.num_recalled == recalled:  # else its time says nothing of the simulator's
                length = min(_next_length(length, time.monotonic() - began, spare), chains.longest)

    @property
    def _spare_seconds(self) -> float:
        deadline = self.chains.runner.deadline
        return deadline.left - FINISHING * deadline.seconds if deadline.is_set else math.inf

    @property
    def _iteration_cost(self) -> float:
        return max(self.chains.kernel.cost, 1) * self.chains.count

    def _iterations_in_time(self) -> float:
        """At most, by the speed of the workers. A segment that they did ahead does not show it."""
        dispatch = self.chains.runner.dispatch
        if dispatch is None:
            return math.inf
        return self._spare_seconds * dispatch.speed / self._iteration_cost

    def _between_draws(self, is_late: bool) -> None:
        runner = self.chains.runner
        deadline = runner.deadline
        if is_late or (deadline.is_terminated and runner.dispatch is None):  # else calls are saved
            for source in self.chains.streams:
                source.settle()
        if self.saver and (self.saver.journal.is_due or deadline.is_terminated):
            self.saver.save_chains()
        deadline.check()


def _next_length(length: int, seconds: float, spare_seconds: float) -> int:
    """Of a segment, after one of `length` iterations that took `seconds`."""
    if jax.process_count() > 1:  # all hosts must make the same cuts
        return 2 * length
    wanted = min(SECONDS_A_SEGMENT, max(spare_seconds, SECONDS_A_SEGMENT / 10))
    growth = min(wanted / max(seconds, 1e-6), FASTEST_GROWTH)
    return max(1, int(length * growth))


def size_warmup(
    request: Request, deadline: Deadline, stream: Stream, saver: Checkpoint | None
) -> Sizing:
    if saver and saver.sizing:
        return saver.sizing
    cap = request.max_simulations
    if not deadline.is_set:
        return Sizing(cap)
    speed, executed, failed, workers = measure_speed(
        request.model, deadline, cap, stream, LEAST_BUDGET
    )
    require_time(deadline, speed, LEAST_BUDGET)
    affordable = executed + max(int(SIMULATING * speed * deadline.left), LEAST_BUDGET)
    return Sizing(min(affordable, cap or affordable), executed, failed, workers)


def start_run(
    runner: SimulationRunner,
    request: Request,
    sized: Request,
    decoder: BatchDecoder,
    stream: Stream,
    saver: Checkpoint | None,
) -> Run:
    """Warm up, and put the chains at their starts. `sized` is the call that warm-up plans for."""
    tuned, starts, move_rate = warm_up(runner, sized, stream, saver)
    sized = sized.following(runner)
    if saver:
        saver.end_warmup()
    runner.end_warmup(request.max_simulations)
    continual = tuned.continual(request, stream)
    chains = Chains(runner, tuned.kernel(request), starts, stream.child("chains"), continual)
    num_warmup, thin = choose_spacing(sized, chains, move_rate)
    plan = fit_to_budget(request, chains, num_warmup, thin)
    kept = _room_for_draws(request, plan, decoder)
    return Run(Sampling(tuned, starts, chains, continual, plan, kept), saver)


def resume_run(
    runner: SimulationRunner,
    request: Request,
    saved: SavedRun,
    decoder: BatchDecoder,
    stream: Stream,
    saver: Checkpoint,
) -> Run:
    """Put the chains where the checkpoint left them."""
    tuned = saved.tuned
    runner.end_warmup(request.max_simulations)
    continual = tuned.continual(request, stream)
    chains = Chains(runner, tuned.kernel(request), saved.starts, stream.child("chains"), continual)
    if continual is not None and (proposal := continual.restore(saved.continual)):
        chains.adopt(proposal)
    chains.restore(saved.chains)
    is_refitted = request.is_continual or request.family is not fit_mixture
    if saved.has_new_proposal or (is_refitted and not chains.is_weighted_as_before()):
        chains.forget_weights()

    plan = saver.plan
    left = max(plan.iterations - chains.iteration, 0)
    if not saver.asks_as_before or chains.affordable(left) < left:  # as on more devices
        plan = fit_to_budget(request, chains, plan.num_warmup, plan.thin)
    kept = _room_for_draws(request, plan, decoder)
    for phase, draws in kept.items():
        for piece in saver.draws(phase):
            draws.extend(piece)
    return Run(Sampling(tuned, saved.starts, chains, continual, plan, kept), saver)


def _room_for_draws(request: Request, plan: Plan, decoder: BatchDecoder) -> dict[str, Draws]:
    kept = {"posterior": Draws(decoder, plan.num_draws, request.num_chains, plan.thin)}
    if request.save_warmup:
        kept["warmup"] = Draws(decoder, plan.num_warmup, request.num_chains, 1)
    return kept
