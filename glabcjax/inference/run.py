"""The sampling phase of `sample`: chains advancing to a plan, with their draws and saves."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax

from glabcjax.adaptation.plan import Plan, choose_spacing, fit_to_budget
from glabcjax.adaptation.request import LEAST_BUDGET, Request
from glabcjax.adaptation.settings import RECIPES, Tuning
from glabcjax.adaptation.warmup import WarmupResult, tuned_kernel, with_model
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains
from glabcjax.chains.draws import Draws
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.timing import measure_speed, require_time
from glabcjax.checkpoints.checkpoint import Checkpoint, SavedRun, Sizing, describe_kernel
from glabcjax.checkpoints.load import read_run
from glabcjax.learning.particles import fit_proposal
from glabcjax.model.candidates import normalise
from glabcjax.model.decoding import BatchDecoder
from glabcjax.proposals.mixture import mean_covariance
from glabcjax.results.result import Result, from_chains
from glabcjax.runtime.deadline import Deadline

SECONDS_A_SEGMENT = 0.5  # short enough for the bar and for Ctrl-C
SIMULATING = 0.8  # the share of a time limit that is expected to go on simulations
FINISHING = 0.03  # and the share kept for the result and its diagnostics
FASTEST_GROWTH = 8  # of a segment over the last, whose time may have been luck


class Run(NamedTuple):
    chains: Chains
    plan: Plan
    kept: dict[str, Draws]  # by phase
    tuning: Tuning | None
    saver: Checkpoint | None

    def advance(self) -> None:
        chains, runner = self.chains, self.chains.runner
        steps = max(self.plan.iterations - chains.iteration, 0) * chains.count
        runner.announce("sampling", runner.executed + steps * chains.kernel.cost)
        self._advance_to(self.plan.num_warmup, self.kept.get("warmup"))
        self._advance_to(self.plan.iterations, self.kept["posterior"])
        runner.announce("done", runner.executed)

    def of_time(self, request: Request) -> Iterator[str]:
        """A warning if the clock ended the run before a length that was asked for."""
        if self.chains.iteration < self.plan.iterations and (
            request.num_draws or request.max_simulations
        ):
            yield (
                f"max_seconds allowed only {self.kept['posterior'].filled:,} of the "
                f"{self.plan.num_draws:,} draws a chain. With a checkpoint, the same call again "
                "continues."
            )

    def result(self) -> Result:
        posterior, warmup = self.kept["posterior"], self.kept.get("warmup")
        samples, stats = posterior.by_chain()
        early = warmup.by_chain() if warmup else (None, None)
        return from_chains(
            self.chains,
            posterior.decoder,
            samples=samples,
            stats=stats,
            tuning=self.tuning,
            thin=self.plan.thin,
            warmup_samples=early[0],
            warmup_stats=early[1],
        )

    def _advance_to(self, stop: int, draws: Draws | None) -> None:
        chains, thin = self.chains, 1 if draws is None else draws.thin
        deadline = chains.runner.deadline
        is_brisk = chains.runner.is_cheap and not deadline.is_set  # no segment can take long
        length = max(1, chains.longest // FASTEST_GROWTH) if is_brisk else 1
        while chains.iteration < stop:
            began, left = time.monotonic(), stop - chains.iteration
            count = min(length, left)
            overshoot = (count - left) % thin  # a segment ends with a draw if it can, to be saved
            count -= overshoot if overshoot < count else 0
            ahead = 2 * (chains.longest if is_brisk else count)
            segment = chains.advance(
                count, min(ahead, self.plan.iterations - chains.iteration - count)
            )
            if draws is not None:
                draws.add(segment)
            spare = deadline.left - FINISHING * deadline.seconds if deadline.is_set else math.inf
            if chains.iteration < stop and (stop - chains.iteration) % thin == 0:
                is_late = spare <= 0 and draws is self.kept["posterior"]
                for source in chains.streams if is_late or deadline.is_terminated else ():
                    source.settle()
                if self.saver and (self.saver.archive.due or deadline.is_terminated):
                    self.saver.save_chains()
                deadline.check()
                if is_late:
                    return
            seconds = min(SECONDS_A_SEGMENT, max(spare, SECONDS_A_SEGMENT / 10))
            growth = min(seconds / max(time.monotonic() - began, 1e-6), FASTEST_GROWTH)
            growth = 2 if jax.process_count() > 1 else growth  # all hosts must make the same cuts
            length = max(1, min(int(length * growth), chains.longest))


def size_warmup(
    request: Request, deadline: Deadline, stream: Stream, saver: Checkpoint | None
) -> Sizing:
    if saver and saver.sizing:
        return saver.sizing
    cap = request.max_simulations
    if not deadline.is_set:
        return Sizing(cap)
    speed, executed, failed = measure_speed(request.model, deadline, cap, stream)
    require_time(deadline, speed, LEAST_BUDGET)
    affordable = executed + max(int(SIMULATING * speed * deadline.left), LEAST_BUDGET)
    return Sizing(min(affordable, cap or affordable), executed, failed)


def start_run(
    runner: SimulationRunner,
    request: Request,
    sized: Request,
    warm: WarmupResult,
    decoder: BatchDecoder,
    stream: Stream,
    saver: Checkpoint | None,
) -> Run:
    """Chains at their starts, or where the checkpoint left them. `sized` is what warm-up had."""
    saved = saver.resume() if saver else None
    if saved is None:
        chains = Chains(runner, warm.kernel, warm.points, stream, warm.continual)
        warmup, thin = choose_spacing(sized, chains, warm.move_rate)
        plan, kernel = fit_to_budget(request, chains, warmup, thin), warm.kernel
    else:
        # The saved epsilon and scales win, in case the replay came out otherwise.
        model = warm.kernel.model.with_epsilon(saved.epsilon).with_flat_scale(saved.scale)
        kernel = with_model(warm.kernel, model)
        chains = _resume_chains(runner, warm._replace(kernel=kernel), saved, stream)
        plan = saved.plan
        if not saved.same_length:
            plan = fit_to_budget(request, chains, plan.num_warmup, plan.thin)
    kept = {"posterior": Draws(decoder, plan.num_draws, chains.count, plan.thin)}
    if request.save_warmup:
        kept["warmup"] = Draws(decoder, plan.num_warmup, chains.count, 1)
    for phase, draws in kept.items():
        for piece in saved.draws[phase] if saved else ():
            draws.extend(piece)
    if saver:
        runner.recycling.track_unsaved()
        saver.begin_sampling(chains, plan, kernel, warm.tuning, kept)
    return Run(chains, plan, kept, warm.tuning, saver)


def _resume_chains(
    runner: SimulationRunner, warm: WarmupResult, saved: SavedRun, stream: Stream
) -> Chains:
    if warm.continual is not None and saved.tuning is not None:
        warm.continual.recall(saved.tuning["tolerances"], saved.tuning["simulations"])
    chains = Chains(runner, warm.kernel, warm.points, stream, warm.continual)
    # Another machine or release may have tuned otherwise. Any kernel serves the same target.
    same = describe_kernel(warm.kernel) == saved.kernel
    chains.restore(saved.chains if same else saved.chains.for_another_kernel())
    runner.restore(saved.executed, saved.failed)
    for rows in saved.candidates:
        runner.recycling.reload(rows)
    return chains


def finished_run(saver: Checkpoint, request: Request, stream: Stream) -> Result:
    """A saved run as it stands, with its model, and a kernel fitted again if warm-up fitted one."""
    saved, result, state = (
        saver.resume(),
        read_run(saver.archive.folder, saver.manifest),
        saver.rounds.state(),
    )
    assert saved is not None and result.recycled is not None
    model = request.model if state is None else request.model.with_learned(state.summaries)
    model, kernel = model.with_epsilon(saved.epsilon).with_flat_scale(saved.scale), request.kernel
    if kernel is None:
        assert result.tuning is not None
        weights = normalise(result.recycled.log_weights)
        proposal = fit_proposal(stream.generator(), model.space, result.recycled.vector, weights)
        covariance, recipe = mean_covariance(proposal.fitted), RECIPES[saver.manifest["format"]]
        kernel = tuned_kernel(model, proposal, covariance, result.tuning, recipe)
    return dataclasses.replace(result, model=model, kernel=with_model(kernel, model), warnings=())
