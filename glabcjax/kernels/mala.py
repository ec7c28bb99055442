"""ABC-MALA: Langevin proposals from a simulated or a learned gradient."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.kernels.base import Info, Kernel, count, require_model
from glabcjax.kernels.gradients import ESTIMATORS, estimate_gradient, gradient_cost
from glabcjax.kernels.metropolis import Move, accept_or_stay
from glabcjax.kernels.parts.noise import step_noise
from glabcjax.kernels.parts.positions import columns_of
from glabcjax.kernels.parts.scales import coordinate_scales, sites_named
from glabcjax.kernels.parts.surrogate import Surrogate
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition, with_targets
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import pytree, static

LEARNED = "learned"
LONGEST_DRIFT = 1.5  # of a learned gradient, over the usual length of the noise


@pytree
class Mala(Transition):
    target: Target
    scale: Any  # 0 for a coordinate that stays
    delta: Any
    gradient: str = static()
    num_simulations: int = static()
    columns: tuple[int, ...] = static()  # the coordinates that move
    surrogate: Surrogate | None = None
    is_unsized: bool = static(default=False)  # whether warm-up has yet to set `num_simulations`

    @property
    def cost(self) -> float:
        if self.surrogate is not None:
            return 1
        return 2 * gradient_cost(self.model, self.gradient, self.num_simulations, self.columns) + 1

    def drift(self, key: Array, vector: Array, active: Any) -> tuple[Array, Array, Array]:
        """The mean of the proposal from `vector`, with the simulations run and failed."""
        if self.surrogate is None:
            options = self.gradient, self.num_simulations, self.delta, active, self.columns
            gradient, executed, failed = estimate_gradient(self.model, key, vector, *options)
        else:
            gradient = jax.grad(self.surrogate.widened)(vector)
            executed = failed = count(False)
        gradient += jax.grad(lambda v: self.target.space.decode(v).log_prior)(vector)
        push = jnp.where(self.scale > 0, self.scale * gradient / 2, 0)  # in units of the noise
        push = jnp.where(jnp.all(jnp.isfinite(push)), push, 0)
        if self.surrogate is not None:  # far from its examples it can be arbitrarily steep
            longest = LONGEST_DRIFT * len(self.columns) ** 0.5
            push *= longest / jnp.maximum(jnp.linalg.norm(push), longest)
        return vector + self.scale * push, executed, failed

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        if self.is_unsized:
            raise ValueError(
                "num_simulations='auto' is chosen in the warm-up of glabcjax.sample. Run that, and "
                "use `result.kernel`, or give a number."
            )
        # Fresh seeds serve both directions. Given them the drift is a fixed function of the
        # parameters, so this is an exact Metropolis-Hastings step however noisy the gradient.
        seeds, noise_key = jax.random.split(key)
        normal, uniform, simulator_key = step_noise(noise_key, self.target.space)
        forward, executed, failed = self.drift(seeds, point.unconstrained, active)
        proposed = forward + self.scale * normal
        backward, executed_back, failed_back = self.drift(seeds, proposed, active)
        back = (point.unconstrained - backward) / self.scale
        log_ratio = 0.5 * jnp.sum(jnp.where(self.scale > 0, normal**2 - back**2, 0))
        move = Move(proposed, log_ratio, uniform, simulator_key)
        point, info = accept_or_stay(self.target, point, move, active)
        info = info._replace(
            num_simulations=info.num_simulations + executed + executed_back,
            num_failed=info.num_failed + failed + failed_back,
        )
        return point, memory, info


@lenient()
def mala(
    model: Model,
    step_size: Any,
    *,
    gradient: Any = "gaussian_crn",
    num_simulations: int | str = 100,
    delta: float = 0.05,
    only: str | Sequence[str] | None = None,
) -> Kernel:
    """Metropolis-adjusted Langevin moves in unconstrained coordinates.

    Args:
        step_size: the noise's standard deviation: one number, one per coordinate, or a dict.
        gradient: "random", "crn_max", "crn_mean", "gaussian" or "gaussian_crn" for central
            differences, or "autodiff" to differentiate through a JAX simulator. A `Likelihood`, or
            a JAX function from a position to a log likelihood, gives a gradient with no simulation.
        num_simulations: simulations for each likelihood estimate. A step takes
            `4 * dimension * num_simulations + 1`, or `2 * num_simulations + 1` with "autodiff".
            With "auto", the warm-up of `sample` takes the number that jumps furthest for its cost.
            On an exact model they are particles, rounded to at least one whole weight.
        delta: the half-width of the central differences.
        only: the names of the parameters to move. `step_size` is then for those, in that order.
    """
    require_model(model)
    sites = sites_named(model.space, only)
    if all(site.discrete for site in sites):
        raise ValueError("mala needs a continuous parameter. Use random_walk for integers.")
    scale = coordinate_scales("step_size", step_size, model.space, sites)
    delta = checks.within("delta", delta, 0, np.inf, strict=True)
    columns = tuple(sorted(columns_of(sites)))
    if not isinstance(gradient, str) and callable(gradient):
        surrogate = Surrogate.of("gradient", gradient, model, None, is_cautious=False)
        return Mala(model, scale, delta, LEARNED, 0, columns, surrogate)

    gradient = checks.one_of("gradient", gradient, ESTIMATORS)
    least = 1 if gradient in ("random", "crn_max", "crn_mean") else 2
    is_unsized = isinstance(num_simulations, str) and num_simulations == "auto"
    number = least if is_unsized else checks.whole("num_simulations", num_simulations, least)
    kernel = Mala(model, scale, delta, gradient, number, columns, is_unsized=is_unsized)
    if gradient == "autodiff":
        _require_derivative(kernel)
    return kernel


def _require_derivative(kernel: Mala) -> None:
    model = kernel.model
    vector = np.zeros(model.space.size, model.space.dtype)
    try:
        if model.engine.skips:
            raise TypeError("A host simulator has no derivative.")
        jax.eval_shape(with_targets(kernel).drift, jax.random.key(0), vector, True)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(
            "gradient='autodiff' needs a simulator that JAX can differentiate. "
            "Use gradient='gaussian_crn'."
        ) from error
