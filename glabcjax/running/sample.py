"""`sample`: from a model to a `Result`."""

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
    simulations = Simulations(
        request.model, request.planned, request.max_simulations, progress, request.stage_size
    )
    with simulations.bar:
        simulations.announce("warm-up")
        ready = warm_up(simulations, request, stream)
        chains = Chains(
            simulations, ready.kernel, ready.points, stream.child("chains"), ready.learner
        )
        plan = make_plan(request, chains, ready.move_rate)
        draws = Draws(namer, plan.num_draws, chains.count, plan.thin)
        early = Draws(namer, plan.num_warmup, chains.count, 1) if save_warmup else None
        remaining = plan.iterations * chains.count * ready.kernel.cost
        simulations.announce("sampling", simulations.executed + remaining)
        advance(chains, plan.num_warmup, early)
        advance(chains, plan.iterations, draws)
        simulations.announce("done", simulations.executed)
    model = simulations.model
    samples, stats = draws.by_chain()
    diagnostics.warn_of_failures(simulations.failed, simulations.executed)
    diagnostics.warn_of_chains(model, samples, stats)
    warmup_samples, warmup_stats = (None, None) if early is None else early.by_chain()
    return Result(
        samples=samples,
        stats=stats,
        num_simulations=simulations.executed,
        num_failed=simulations.failed,
        epsilon=model.epsilon,
        observed=model.observed,
        thin=plan.thin,
        kernel=chains.kernel,
        model=model,
        tuning=ready.tuning,
        dims=export.plate_dims(dict(model.space.dims)),
        warmup_samples=warmup_samples,
        warmup_stats=warmup_stats,
    )


def advance(chains: Chains, stop: int, draws: Draws | None) -> None:
    """Run to iteration `stop`, in stretches short enough for the bar and for Ctrl-C."""
    length = 1
    while chains.iteration < stop:
        began = time.monotonic()
        left = stop - chains.iteration
        length = min(length, left)
        stretch = chains.advance(length, min(2 * length, left - length))
        if draws is not None:
            draws.add(stretch)
        pace = SECONDS_A_STRETCH / max(time.monotonic() - began, 1e-6)
        growth = 2 if jax.process_count() > 1 else min(pace, 8)
        length = max(1, min(int(length * growth), chains.longest))
