"""`sample`: from a model to a `Result`."""

import contextlib
import math
import os
from collections.abc import Mapping
from typing import Any

from glabcjax.adaptation.request import LEAST_BUDGET, USUAL_CHAINS, Request
from glabcjax.adaptation.settings import Adaptation
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains import starts
from glabcjax.chains.draws import require_room
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.checkpoint import open_checkpoint
from glabcjax.inference.run import resume_run, size_warmup, start_run
from glabcjax.inference.weighing import choose_weighing
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.foreign import as_kernel
from glabcjax.learning.distance import with_default_distance
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import advice
from glabcjax.results.result import Result, counted
from glabcjax.simulators.labels import as_mapping


@lenient()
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
    max_seconds: float | None = None,
    num_particles: int | None = None,
) -> Result:
    """Draw from a model's ABC posterior. A `SamplingWarning` says when not to trust the draws.

    If the model has a likelihood and states nothing to compare, the posterior is the exact one.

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
        max_seconds: size warm-up by the measured cost, and sample until about this time is up.
            With a checkpoint, the same call again continues.
        num_particles: of each estimate of an exact model's likelihood, each of which counts as a
            simulation. By default, as many as leave its logarithm a spread of about 1.

    >>> import glabcjax as gl
    >>> result = gl.sample(0, gl.problems.moon(), num_draws=500, progress=False)
    >>> result.samples["theta"].shape
    (8, 500, 2)
    """
    stream = Stream.from_key(key)
    require_model(model)
    init = as_mapping(init)
    if num_particles is not None:
        model = model.weighed_by(num_particles)
    request = Request(
        model,
        kernel=None if kernel is None else as_kernel("kernel", kernel, model),
        adaptation=adaptation,
        num_chains=num_chains,
        num_draws=num_draws,
        num_warmup=num_warmup,
        thin=thin,
        init=init,
        max_simulations=max_simulations,
        save_warmup=save_warmup,
        is_timed=max_seconds is not None,
    )
    decoder = BatchDecoder(model.space)
    require_room(decoder, request.num_draws or 0, request.num_chains)
    if init is not None:
        starts.encode_init(model.space, init, request.num_chains, stream)  # fail before tuning

    with supervised(model, max_seconds, checkpoint) as deadline, contextlib.ExitStack() as stack:
        weighing = choose_weighing(
            request.model,
            stream.child("particles"),
            deadline,
            kernel=request.kernel,
            cap=request.max_simulations,
            least=LEAST_BUDGET * request.runs_stages,
            checkpoint=checkpoint,
            progress=progress,
        )
        request = request.weighed(weighing)
        request.model = with_default_distance(request.model, weighing.remedy, checkpoint)
        saving = open_checkpoint(checkpoint, checkpoint_interval, request, stream)
        saver = stack.enter_context(saving)
        sizing = size_warmup(request, deadline, stream.child("timing"), saver)
        sized = request.capped_at(sizing.max_simulations)
        runner = SimulationRunner(
            sized.model,
            sized.planned,
            limit=sized.max_simulations,
            progress=progress,
            stage_size=sized.stage_size,
            block=saver.block if saver else None,
            deadline=deadline,
        )
        runner.sized_for = sizing.workers
        runner.cap = request.max_simulations or math.inf
        with runner.working():
            runner.announce("warm-up")
            runner.record(sizing.executed, sizing.failed)
            if saver:
                saver.attach(runner, sizing, decoder)
            if saver and (saved := saver.resume(sized, stream)):
                run = resume_run(runner, request, saved, decoder, stream, saver)
            else:
                run = start_run(runner, request, sized, decoder, stream, saver)
            run.advance()
        result = counted(run.result(), weighing)
        if saver:
            saver.finish(result)
    others = [*starts.of_starts(run.chains.kernel, run.sampling.starts), *run.of_time(request)]
    others += run.of_gibbs()
    return advice.diagnose(result, stated=model.epsilon, others=others)
