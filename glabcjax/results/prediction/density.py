"""A posterior as a density: prior × likelihood, normalised by bridge sampling."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.streams import Stream
from glabcjax.internals.programs import program
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.sampling.moves import SamplerConfig
from glabcjax.learning.sampling.placement import blurred
from glabcjax.learning.sampling.tempering import TemperedChains, fit_proposal
from glabcjax.model.decoding import BatchDecoder, Parameters, parameters_at, vectors_at
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.pytrees import pytree
from glabcjax.results.prediction.kept import LogLikelihood
from glabcjax.simulators.labels import as_mapping

BLOCK = 256
BRIDGE = 4096  # draws on each side
MOST_ITERATIONS = 200


def vectors_of(space: Space, params: Mapping[str, Any]) -> np.ndarray:
    """Shaped (..., number), and NaN outside the support. The parameters broadcast."""
    params = as_mapping(params)
    names = [site.name for site in space.sites]
    if not isinstance(params, Mapping) and not hasattr(params, "columns"):
        raise TypeError(f"params must be a dict with {names}, got {params!r:.80}.")
    if missing := [name for name in names if name not in params]:
        raise ValueError(f"params lacks {missing}.")
    leads = []
    for site in space.sites:
        shape = np.shape(params[site.name])
        leads.append(shape[: max(len(shape) - len(site.shape), 0)])
        if leads[-1] + site.shape != shape:
            raise ValueError(f"params[{site.name!r}] has shape {shape}; one has {site.shape}.")
    lead = np.broadcast_shapes(*leads)
    count = math.prod(lead)
    positions = {
        site.name: np.broadcast_to(params[site.name], lead + site.shape).reshape(count, *site.shape)
        for site in space.sites
    }
    return vectors_at(space, Stream((0,)).keys(0, count), positions).reshape(*lead, space.size)


@pytree
class Carried:
    """A likelihood of the vectors of the `old` prior, at those of the `new`."""

    old: Space
    new: Space
    log_likelihood: LogLikelihood

    def __call__(self, parameters: Parameters) -> Array:
        vectors = jax.vmap(self.old_vector)(jnp.asarray(parameters.vector))
        is_inside = jnp.isfinite(vectors).all(axis=1)
        old = jax.vmap(parameters_at, (None, 0))(
            self.old, jnp.where(is_inside[:, None], vectors, 0)
        )
        return jnp.where(is_inside, self.log_likelihood(old), -jnp.inf)

    def old_vector(self, vector: Array) -> Array:
        decoded = self.new.decode(vector)
        return self.old.encode(decoded.position | decoded.derived, jax.random.key(0))


class Density:
    def __init__(self, space: Space, log_likelihood: LogLikelihood, draws: np.ndarray) -> None:
        """`draws` are vectors from it, one a row."""
        self.space = space
        self.log_likelihood = jax.device_put(log_likelihood)
        self.draws = draws[np.isfinite(draws).all(axis=1)].astype(float)

    def log_prob(self, params: Mapping[str, Any]) -> np.ndarray:
        vectors = vectors_of(self.space, params)
        heights, log_jacobians = self.heights(vectors.reshape(-1, self.space.size))
        return (heights - log_jacobians - self._log_total).reshape(vectors.shape[:-1])[()]

    @functools.cached_property
    def mode(self) -> dict[str, np.ndarray]:
        """Climbing from the highest draw. Integers stay as they are there."""
        from scipy import optimize

        draws = some_rows(self.draws, BRIDGE)
        start = draws[np.subtract(*self.heights(draws)).argmax()]
        free = np.flatnonzero(self.space.continuous)
        axes = np.zeros((len(free), self.space.size))
        covariance = np.atleast_2d(np.cov(draws[:, free].T))
        axes[:, free] = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance))).T

        def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
            vector = (start + steps @ axes).astype(self.space.dtype)
            height, slope = _climb(self.space, self.log_likelihood, vector)
            if not np.isfinite(height):
                return 1e30, np.zeros(len(free))
            return -float(height), -axes @ np.nan_to_num(slope)

        def plain_depth(steps: np.ndarray) -> float:
            return min(-float(np.subtract(*self.heights((start + steps @ axes)[None]))[0]), 1e30)

        if len(free):
            options = {"maxiter": MOST_ITERATIONS, "ftol": 0}
            origin = np.zeros(len(free))
            try:
                found = optimize.minimize(
                    depth, origin, jac=True, method="L-BFGS-B", options=options
                )
            except (ValueError, NotImplementedError):  # a simulator with no gradient
                found = optimize.minimize(plain_depth, origin, method="Powell")
            start = start + found.x @ axes
        return {name: own[0] for name, own in BatchDecoder(self.space)(start[None]).items()}

    @functools.cached_property
    def _log_total(self) -> float:
        """By the geometric bridge to a fitted mixture (Meng and Wong 1996)."""
        rng = np.random.default_rng(0)
        teaching, own = np.array_split(rng.permutation(self.draws), 2)
        mixture = fit_tailed(rng, teaching, np.ones(len(teaching)))

        def log_mean(vectors: np.ndarray, power: float) -> float:
            ratios = self.heights(vectors)[0] - batched.log_prob(mixture, vectors)
            if power < 0:
                ratios = ratios[np.isfinite(ratios)]
            return logsumexp(power * ratios) - np.log(len(ratios))

        return log_mean(batched.sample(rng, mixture, BRIDGE), 0.5) - log_mean(own[:BRIDGE], -0.5)

    def heights(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each vector, not normalised, and its log Jacobian."""
        weigh = functools.partial(_weigh, self.space, self.log_likelihood)
        heights, log_jacobians = map_blocks(weigh, vectors.astype(self.space.dtype), size=BLOCK)
        is_inside = np.isfinite(heights)
        heights = np.where(is_inside, heights, -np.inf).astype(float)
        return heights, np.where(is_inside, log_jacobians, 0)


def draw_again(
    rng: np.random.Generator, carried: Carried, guesses: np.ndarray, outputs: int, count: int
) -> np.ndarray:
    """Vectors under the new prior, led there from `guesses`, of which any may be NaN."""
    space = carried.new
    points = guesses[np.isfinite(guesses).all(axis=1)]
    broad = None
    if len(points) > 4 * space.size + 8:
        points = blurred(rng, space, some_rows(points))
        broad = fit_proposal(rng, space, points, np.ones(len(points)))
    chains = TemperedChains(rng, space, carried, broad, SamplerConfig.of(space.size, outputs))
    return chains.draw(count)[:count]


def _log_density(
    space: Space, log_likelihood: LogLikelihood, vectors: Array
) -> tuple[Array, Array]:
    parameters = jax.vmap(parameters_at, (None, 0))(space, vectors)
    log_jacobians = jax.vmap(space.decode)(vectors).log_jacobian
    return parameters.log_prior + log_likelihood(parameters), log_jacobians


_weigh = program(_log_density)


@program
def _climb(space: Space, log_likelihood: LogLikelihood, vector: Array) -> tuple[Array, Array]:
    def height(vector: Array) -> Array:
        return jnp.subtract(*_log_density(space, log_likelihood, vector[None]))[0]

    return jax.value_and_grad(height)(vector)
