"""The sampling phase of `sample`: chains advancing to a plan, with their draws and saves."""

import dataclasses
import time
from typing import NamedTuple

import jax

from glabcjax.adaptation.plan import Plan, fit_to_budget, make_plan
from glabcjax.adaptation.request import Request
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.warmup import WarmupResult, tuned_kernel, with_model
from glabcjax.chains.chains import Chains
from glabcjax.chains.draws import Draws
from glabcjax.chains.runner import SimulationRunner
from glabcjax.learning.rounds import fit_proposal
from glabcjax.model.candidates import normalise
from glabcjax.model.decoding import BatchDecoder
from glabcjax.proposals.mixture import mean_covariance
from glabcjax.results.result import Result, from_chains
from glabcjax.storage.checkpoint import Checkpoint, SavedRun, describe_kernel
from glabcjax.storage.load import read_run
from glabcjax.streams import Stream

SECONDS_A_SEGMENT = 0.5  # short enough for the bar and for Ctrl-C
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
        chains, length, thin = self.chains, 1, 1 if draws is None else draws.thin
        while chains.iteration < stop:
            began, left = time.monotonic(), stop - chains.iteration
            count = min(length, left)
            overshoot = (count - left) % thin  # a segment ends with a draw if it can, to be saved
            count -= overshoot if overshoot < count else 0
            segment = chains.advance(count, min(2 * count, left - count))
            if draws is not None:
                draws.add(segment)
            growth = min(SECONDS_A_SEGMENT / max(time.monotonic() - began, 1e-6), FASTEST_GROWTH)
            at_a_draw = chains.iteration < stop and (stop - chains.iteration) % thin == 0
            if self.saver and self.saver.archive.due and at_a_draw:
                self.saver.save_chains()
            growth = 2 if jax.process_count() > 1 else growth  # all hosts must make the same cuts
            length = max(1, min(int(length * growth), chains.longest))


def start_run(
    runner: SimulationRunner,
    request: Request,
    warm: WarmupResult,
    decoder: BatchDecoder,
    stream: Stream,
    saver: Checkpoint | None,
) -> Run:
    """Chains at their starts, or where the checkpoint left them."""
    saved = saver.resume() if saver else None
    if saved is None:
        chains = Chains(runner, warm.kernel, warm.points, stream, warm.continual)
        plan, kernel = make_plan(request, chains, warm.move_rate), warm.kernel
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
        kernel = tuned_kernel(model, proposal, mean_covariance(proposal.fitted), result.tuning)
    return dataclasses.replace(result, model=model, kernel=with_model(kernel, model), warnings=())
