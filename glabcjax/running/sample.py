"""`sample`: from a model to a `Result`."""

import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from glabcjax.checks import warn, whole
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.foreign import as_kernel
from glabcjax.kernels.global_local import global_local, same_target
from glabcjax.kernels.isir import isir
from glabcjax.kernels.random_walk import random_walk
from glabcjax.model.model import Model
from glabcjax.model.naming import Namer
from glabcjax.results import diagnostics, export
from glabcjax.results.result import Result
from glabcjax.running import starts
from glabcjax.running.chains import Chains
from glabcjax.running.draws import Draws, require_room
from glabcjax.running.simulations import Simulations
from glabcjax.running.streams import Stream

SECONDS_A_STRETCH = 0.5


def sample(
    key: Any,
    model: Model,
    *,
    kernel: Kernel | None = None,
    num_chains: int = 8,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    init: Mapping[str, Any] | None = None,
    max_simulations: int | None = None,
    progress: bool = True,
    save_warmup: bool = False,
) -> Result:
    """Draw from a model's ABC posterior."""
    stream = Stream.from_key(key)
    require_model(model)
    if kernel is None:
        kernel = global_local(isir(model, batch_size=32), random_walk(model, 0.2), 0.5)
    kernel = as_kernel("kernel", kernel, model)
    kernel._require_resolved()
    if not same_target(kernel.model, model):
        raise ValueError(f"kernel was built on {kernel.model}, not on the model given, {model}.")
    num_chains, thin = whole("num_chains", num_chains), whole("thin", thin)
    limit = None if max_simulations is None else whole("max_simulations", max_simulations)
    if num_draws is not None or limit is None:
        num_draws = whole("num_draws", 1000 if num_draws is None else num_draws)
    namer = Namer(model.space)
    require_room(namer, num_draws or 0, num_chains)
    warm = 500 if num_warmup is None else whole("num_warmup", num_warmup, 0)
    planned = num_chains * kernel.cost * (warm + thin * (num_draws or np.inf))
    simulations = Simulations(model, min(planned, limit or np.inf), limit, progress)
    with simulations.bar:
        if init is None:
            points = starts.from_prior(simulations, kernel, num_chains, stream.child("starts"))
        else:
            points = starts.from_init(simulations, init, num_chains, stream.child("starts"))
        chains = Chains(simulations, kernel, points, stream.child("chains"))
        total = chains.affordable(warm + thin * (num_draws or np.inf))
        if num_warmup is None and limit is not None:
            warm = min(warm, chains.affordable(10 * warm) // 10)
        fits = (total - warm) // thin
        if fits < 1:
            raise ValueError(f"max_simulations={limit} is too few.")
        if num_draws is not None and fits < num_draws:
            warn(f"max_simulations={limit:,} allows only {fits:,} of {num_draws:,} draws.")
        draws = Draws(namer, min(fits, num_draws or fits), num_chains, thin)
        early = Draws(namer, warm, num_chains, 1) if save_warmup else None
        _advance(chains, warm, early)
        _advance(chains, warm + thin * min(fits, num_draws or fits), draws)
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
        thin=thin,
        kernel=kernel,
        model=model,
        dims=export.plate_dims(dict(model.space.dims)),
        warmup_samples=warmup_samples,
        warmup_stats=warmup_stats,
    )


def _advance(chains: Chains, stop: int, draws: Draws | None) -> None:
    length = 1
    while chains.iteration < stop:
        began = time.monotonic()
        stretch = chains.advance(min(length, stop - chains.iteration))
        if draws is not None:
            draws.add(stretch)
        pace = SECONDS_A_STRETCH / max(time.monotonic() - began, 1e-6)
        growth = 2 if jax.process_count() > 1 else min(pace, 8)
        length = max(1, min(int(length * growth), chains.longest))
