"""`sample`: from a model to a `Result`."""

import os
import time
from collections.abc import Mapping
from typing import Any

import jax

from glabcjax.adaptation.settings import Adaptation
from glabcjax.kernels.base import Kernel
from glabcjax.model.model import Model
from glabcjax.model.naming import Namer
from glabcjax.results import diagnostics, export
from glabcjax.results.result import Result
from glabcjax.running import starts
from glabcjax.running.chains import Chains
from glabcjax.running.checkpoint import Checkpoint
from glabcjax.running.draws import Draws, require_room
from glabcjax.running.plan import make_plan
from glabcjax.running.request import USUAL_CHAINS, Request
from glabcjax.running.simulations import Simulations
from glabcjax.running.streams import Stream
from glabcjax.running.warmup import warm_up

SECONDS_A_STRETCH = 0.5


def sample(
    key: Any,
    model: Model,
    *,
    kernel: Kernel | None = None,
    num_chains: int = USUAL_CHAINS,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Mapping[str, Any] | None = None,
    max_simulations: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 10,
    adaptation: Adaptation | None = None,
    save_warmup: bool = False,
) -> Result:
    """Draw from a model's ABC posterior. A `SamplingWarning` says when not to trust the draws.

    Args:
        key: an int or a JAX key.
        kernel: used as given. By default warm-up fits a proposal and tunes a Global-Local kernel.
        num_draws: stored draws of each chain: 1,000, or what `max_simulations` allows.
        num_warmup: iterations that each chain discards: 500 for your own kernel, and a few
            moves' worth for the default. Tuning comes before these.
        thin: iterations for each stored draw: 1 for your own kernel, and about one move's worth
            for the default.
        init: where chains start: one parameter set, or one for each chain along a first axis.
        max_simulations: a hard cap on all simulations. Without it, tuning plans for 1,000,000,
            or 100,000 with a host simulator.
        progress: whether to show the bar.
        checkpoint: a folder to save in as the run goes. The same call resumes from it, and a
            larger `num_draws` or `max_simulations` extends the run.
        checkpoint_interval: seconds between saves.
        adaptation: how the proposal is fitted. With `kernel`, that kernel's proposal adapts.
        save_warmup: keep the discarded iterations in the result.

    >>> import glabcjax as gl
    >>> result = gl.sample(0, gl.problems.moon(), num_draws=500, progress=False)
    >>> result.samples["theta"].shape
    (8, 500, 2)
    """
    stream = Stream.from_key(key)
    request = Request(
        model,
        kernel,
        adaptation,
        num_chains,
        num_draws,
        num_warmup,
        thin,
        init,
        max_simulations,
        save_warmup,
    )
    namer = Namer(model.space)
    require_room(namer, request.num_draws or 0, request.num_chains)
    if init is not None:
        starts.encode_init(model.space, init, request.num_chains, stream)  # fail before tuning
    if checkpoint is None:
        return _run(request, stream, namer, progress, None)
    with Checkpoint(checkpoint, checkpoint_interval, request, stream) as saver:
        return _run(request, stream, namer, progress, saver)


def _run(
    request: Request, stream: Stream, namer: Namer, progress: bool, saver: Checkpoint | None
) -> Result:
    sizes = request.planned, request.max_simulations, progress, request.stage_size
    simulations = Simulations(request.model, *sizes)
    with simulations.bar:
        simulations.announce("warm-up")
        if saver:
            saver.attach(simulations, Draws(namer, 0, request.num_chains, 1))
        ready = warm_up(simulations, request, stream)
        ready = saver.settle(ready, simulations) if saver else ready
        chains = Chains(
            simulations, ready.kernel, ready.points, stream.child("chains"), ready.learner
        )
        plan = (saver and saver.resume(chains)) or make_plan(request, chains, ready.move_rate)
        kept = {"posterior": Draws(namer, plan.num_draws, chains.count, plan.thin)}
        if request.save_warmup:
            kept["warmup"] = Draws(namer, plan.num_warmup, chains.count, 1)
        if saver:
            saver.begin(chains, plan, ready, kept)
        coming = max(plan.iterations - chains.iteration, 0) * chains.count * ready.kernel.cost
        simulations.announce("sampling", simulations.executed + coming)
        advance(chains, plan.num_warmup, kept.get("warmup"), saver)
        advance(chains, plan.iterations, kept["posterior"], saver)
        simulations.announce("done", simulations.executed)

    samples, stats = kept["posterior"].by_chain()
    early = kept["warmup"].by_chain() if request.save_warmup else (None, None)
    extras = {"thin": plan.thin, "warmup_samples": early[0], "warmup_stats": early[1]}
    result = to_result(chains, namer, samples, stats, tuning=ready.tuning, **extras)
    if saver:
        saver.finish(result)
    diagnostics.warn_of_failures(result.num_failed, result.num_simulations)
    parameters = {site.name: samples[site.name] for site in namer.space.sites}
    diagnostics.warn_of_chains(parameters, stats, chains.model.weighting, result.epsilon)
    return result


def to_result(chains: Chains, namer: Namer, samples: Any, stats: Any, **extras: Any) -> Result:
    model, simulations = chains.model, chains.simulations
    return Result(
        samples=samples,
        stats=stats,
        num_simulations=simulations.executed,
        num_failed=simulations.failed,
        epsilon=model.epsilon,
        observed=model.observed,
        kernel=chains.kernel,
        model=model,
        recycled=simulations.store.finish(model, namer, chains.points),
        dims=export.plate_dims(dict(model.space.dims)),
        **extras,
    )


def advance(chains: Chains, stop: int, draws: Draws | None, saver: Checkpoint | None) -> None:
    """Run to iteration `stop`, in stretches short enough for the bar and for Ctrl-C."""
    length, thin = 1, 1 if draws is None else draws.thin
    while chains.iteration < stop:
        began, left = time.monotonic(), stop - chains.iteration
        count = min(length, left)
        overshoot = (count - left) % thin  # a stretch that can end with a draw does, to be saved
        count -= overshoot if overshoot < count else 0
        stretch = chains.advance(count, min(2 * count, left - count))
        if draws is not None:
            draws.add(stretch)
        pace = SECONDS_A_STRETCH / max(time.monotonic() - began, 1e-6)
        if (
            saver
            and saver.due
            and chains.iteration < stop
            and (stop - chains.iteration) % thin == 0
        ):
            saver.save_chains()
        growth = 2 if jax.process_count() > 1 else min(pace, 8)  # all hosts must make the same cuts
        length = max(1, min(int(length * growth), chains.longest))
