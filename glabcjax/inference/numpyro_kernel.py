"""Running a kernel under `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import as_key, whole
from glabcjax.basics.modes import lenient
from glabcjax.chains.starts import require_reachable
from glabcjax.kernels.base import (
    Info,
    Kernel,
    State,
    by_particle,
    count,
    require_resolved,
    to_state,
)
from glabcjax.kernels.foreign import as_kernel
from glabcjax.kernels.transition import with_targets
from glabcjax.model.space import Position
from glabcjax.simulators.batching import map_rows


class AdapterState(NamedTuple):
    z: Position
    state: State
    info: Info
    rng_key: Array


class NumPyroKernel(MCMCKernel):
    """Makes a kernel an `MCMCKernel`: `MCMC(NumPyroKernel(kernel), ...).run(key)`.

    Each chain starts from one of `num_start_simulations` prior simulations, drawn by weight, or
    from `init_params`, which are the parameters as you named them. `extra_fields` takes names
    such as "info.moved" and "info.num_simulations".
    """

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, kernel: Kernel, *, num_start_simulations: int = 1024) -> None:
        self.kernel = with_targets(as_kernel("kernel", kernel, None))
        require_resolved(self.kernel.model)
        self.num_start_simulations = whole("num_start_simulations", num_start_simulations)

    @lenient()
    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> AdapterState:
        if model_args or model_kwargs:
            raise ValueError("The kernel's model holds its data; call MCMC.run with a key alone.")
        start = self._start if is_prng_key(rng_key) else jax.vmap(self._start)
        first, distances = jax.jit(start)(rng_key, init_params)
        if not is_traced(first):
            if not jnp.isfinite(first.state.log_prior).all():
                raise ValueError(f"init_params must be inside the prior's support: {init_params}.")
            if init_params is None:
                alive = self.kernel.model.log_kernel(first.info.distance) > -jnp.inf
                seen = jax.device_get(distances).ravel()
                require_reachable(self.kernel.model, seen, bool(alive.any()), len(seen))
        return first

    @lenient()
    def sample(self, state: AdapterState, model_args: Any, model_kwargs: Any) -> AdapterState:
        return (self._step if is_prng_key(state.rng_key) else jax.vmap(self._step))(state)

    def _start(self, rng_key: Array, position: Any) -> tuple[AdapterState, Array]:
        model = self.kernel.model
        size = self.num_start_simulations
        rng_key, key, pick_key = jax.random.split(rng_key, 3)
        if position is None:
            runs = map_rows(
                lambda pair: model.evaluate(pair[0], model.space.sample(pair[1])),
                model.simulation_batch,
                jax.random.split(as_key(key), (size, 2)),
            )
            distances = runs.point.distance
            failed = count(runs.failed)
            index = jax.random.categorical(pick_key, model.log_kernel(distances))
            point = jax.tree.map(lambda column: column[index], runs.point)
            state = to_state(model, point, self.kernel.initial_memory())
        else:
            state = self.kernel.init(position, key)
            size = 1
            distances = state.distance
            failed = count(False)
        no = jnp.asarray(False)
        info = by_particle(model, Info(no, no, count(size), failed, state.distance))
        return self._wrap(state, info, rng_key), distances

    def _step(self, current: AdapterState) -> AdapterState:
        rng_key, key = jax.random.split(current.rng_key)
        return self._wrap(*self.kernel.step(key, current.state), rng_key)

    def _wrap(self, state: State, info: Info, rng_key: Array) -> AdapterState:
        derived = self.kernel.model.space.decode(state.unconstrained).derived
        return AdapterState(state.position | derived, state, info, rng_key)
