"""ABC-MALA: Langevin proposals from a simulated gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.kernels.base import Info, Kernel, require_model
from glabcjax.kernels.gradients import ESTIMATORS, estimate_gradient, gradient_cost
from glabcjax.kernels.metropolis import Move, accept_or_stay
from glabcjax.kernels.noise import step_noise
from glabcjax.kernels.random_walk import coordinate_scales
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import pytree, static


@pytree
class Mala(Kernel):
    target: Model
    scale: Any
    delta: Any
    gradient: str = static()
    num_simulations: int = static()

    @property
    def cost(self) -> float:
        return 2 * gradient_cost(self.model, self.gradient, self.num_simulations) + 1

    def drift(self, key: Array, vector: Array, active: Any) -> tuple[Array, Array, Array]:
        """The mean of the proposal from `vector`, with the simulations run and failed."""
        gradient, executed, failed = estimate_gradient(
            self.model, key, vector, self.gradient, self.num_simulations, self.delta, active
        )
        gradient += jax.grad(lambda v: self.model.space.decode(v).log_prior)(vector)
        gradient = jnp.where(jnp.all(jnp.isfinite(gradient)), gradient, 0)
        return vector + self.scale**2 / 2 * gradient, executed, failed

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        # Fresh seeds serve both directions. Given them the drift is a fixed function of the
        # parameters, so this is an exact Metropolis-Hastings step however noisy the gradient.
        seeds, noise_key = jax.random.split(key)
        normal, uniform, simulator_key = step_noise(noise_key, self.model.space)
        forward, executed, failed = self.drift(seeds, point.unconstrained, active)
        proposed = forward + self.scale * normal
        backward, executed_back, failed_back = self.drift(seeds, proposed, active)
        back = (point.unconstrained - backward) / self.scale
        log_ratio = 0.5 * jnp.sum(normal**2 - back**2)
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
    gradient: str = "gaussian_crn",
    num_simulations: int = 100,
    delta: float = 0.05,
) -> Kernel:
    """Metropolis-adjusted Langevin moves in unconstrained coordinates.

    Args:
        step_size: the noise's standard deviation: one number, one per coordinate, or a dict.
        gradient: "random", "crn_max", "crn_mean", "gaussian" or "gaussian_crn" for central
            differences, or "autodiff" to differentiate through a JAX simulator.
        num_simulations: simulations for each likelihood estimate. A step takes
            `4 * dimension * num_simulations + 1`, or `2 * num_simulations + 1` with "autodiff".
        delta: the half-width of the central differences.
    """
    require_model(model)
    gradient = checks.one_of("gradient", gradient, ESTIMATORS)
    if not model.space.continuous.any():
        raise ValueError("mala needs a continuous parameter. Use random_walk for integers.")
    least = 1 if gradient in ("random", "crn_max", "crn_mean") else 2
    kernel = Mala(
        model,
        coordinate_scales("step_size", step_size, model.space),
        checks.within("delta", delta, 0, np.inf, strict=True),
        gradient,
        checks.whole("num_simulations", num_simulations, least),
    )
    if gradient == "autodiff":
        vector = np.zeros(model.space.size, model.space.dtype)
        try:
            if model.engine.skips:
                raise TypeError("A host simulator has no derivative.")
            jax.eval_shape(kernel.drift, jax.random.key(0), vector, True)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(
                "gradient='autodiff' needs a simulator that JAX can differentiate. "
                "Use gradient='gaussian_crn'."
            ) from error
    return kernel
