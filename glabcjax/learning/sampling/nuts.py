"""A few long chains of the No-U-Turn sampler, for a smooth posterior of many parameters.

The chains move in coordinates that the posterior's mean curvature has whitened. A hierarchy's
narrow ridges then cost no more than its other directions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, matmul
from glabcjax.basics.streams import wrap
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import side_by_side

BLOCK = 25  # iterations of one call
TREE_DEPTH = 7
ACCEPTANCE = 0.85
MOST_DENSE = 1500  # parameters, beyond which each is only scaled
GRADIENTS = 4000  # that one estimate of the curvature may take
PROBE = 0.3  # in spreads, over which a difference of gradients is taken
FASTEST_GROWTH = 4.0  # of a spread, in one update
FASTEST_SHRINKING = 1e-3
LOST = 6.0  # spreads of the log density, behind the best chain, at which a chain is given up

LogDensity = Callable[[Array], Array]  # of one vector; a pytree


class NutsTrace(NamedTuple):
    """Shaped (chain, iteration, ...)."""

    vector: np.ndarray
    gradient: np.ndarray  # in the whitened coordinates
    log_density: np.ndarray
    has_diverged: np.ndarray

    @classmethod
    def join(cls, paths: list["NutsTrace"]) -> "NutsTrace":
        return cls(*(np.concatenate(parts, axis=1) for parts in zip(*paths)))


def stretched(white: Either, factor: Numbers) -> Either:
    """`factor` is a root of a covariance, or else the diagonal of one."""
    return white * factor if factor.ndim == 1 else matmul(white, factor.T)


class NutsChains:
    def __init__(
        self,
        rng: np.random.Generator,
        target: LogDensity,
        starts: np.ndarray,
        factor: np.ndarray,
        clock: Deadline,
    ) -> None:
        self.rng = rng
        self.target = jax.device_put(target)
        self.vectors = starts
        self.is_dense = starts.shape[1] <= MOST_DENSE
        self.factor = np.diag(factor) if self.is_dense and factor.ndim == 1 else factor
        self.step = 0.5 / starts.shape[1] ** 0.25
        self.clock = clock

    def warm_up(self, windows: int) -> None:
        visited = self.vectors
        for window in range(windows):
            if self.is_dense and window % 2 == 0:
                self._whiten(visited)
            path = self.advance(adaptation=1.0)
            path = NutsTrace(*(part[:, BLOCK // 3 :] for part in path))
            is_alive = self._restart_the_lost(path.log_density)
            visited = path.vector[is_alive].reshape(-1, self.vectors.shape[1])
            self._rescale(visited, path.gradient[is_alive].reshape(visited.shape))
            if not self.clock.check():
                break
        self.advance(adaptation=0.4)

    def advance(self, adaptation: float = 0.0) -> NutsTrace:
        real = self.vectors.dtype
        keys = self.rng.integers(2**32, size=(len(self.vectors), 2), dtype=np.uint32)
        settings = jax.device_put((self.factor.astype(real), real.type(self.step), adaptation))

        def of_chain(chain: int) -> tuple[NutsTrace, np.ndarray]:
            return jax.device_get(_block(self.target, keys[chain], self.vectors[chain], *settings))

        paths, steps = zip(*side_by_side(of_chain, range(len(keys))))
        path = NutsTrace(*map(np.stack, zip(*paths)))
        self.vectors = path.vector[:, -1].copy()
        self.step = float(np.median(steps))
        return path

    def _restart_the_lost(self, log_density: np.ndarray) -> np.ndarray:
        """Which chains were not. One far below the best is caught where no mass is."""
        heights = np.nan_to_num(log_density.mean(axis=1), nan=-np.inf)
        is_alive = heights >= heights.max() - LOST * (self.vectors.shape[1] / 2) ** 0.5
        self.vectors[~is_alive] = self.vectors[heights.argmax()]
        return is_alive

    def _rescale(self, vectors: np.ndarray, gradients: np.ndarray) -> None:
        """A normal's spread is the root of its draws' spread over its gradients'."""
        centred = vectors - vectors.mean(axis=0, dtype=float)
        white = (
            np.linalg.solve(self.factor, centred.T).T if self.is_dense else centred / self.factor
        )
        ratios = white.std(axis=0) / (gradients.std(axis=0, dtype=float) + 1e-300)
        ratios = np.where(ratios > 0, ratios, 1)
        self.factor = self.factor * np.clip(ratios**0.5, FASTEST_SHRINKING, FASTEST_GROWTH)

    def _whiten(self, vectors: np.ndarray) -> None:
        size = vectors.shape[1]
        count = int(np.clip(GRADIENTS // (2 * size), 2, 16))
        factor = self.factor.astype(vectors.dtype)
        chosen = list(self.rng.permutation(vectors)[:count])
        tables = side_by_side(functools.partial(_curvature, self.target, factor), chosen)
        curvature = np.nan_to_num(np.asarray(tables, float), posinf=0, neginf=0).mean(axis=0)
        values, directions = np.linalg.eigh(curvature + curvature.T)
        spreads = np.clip((abs(values) / 2 + 1e-30) ** -0.5, FASTEST_SHRINKING, FASTEST_GROWTH)
        self.factor = self.factor @ directions * spreads


@jax.jit
def _curvature(target: LogDensity, factor: Array, vector: Array) -> Array:
    probes = vector + PROBE * jnp.concatenate([factor.T, -factor.T])
    ahead, behind = jnp.split(jax.lax.map(jax.grad(target), probes), 2)
    return matmul(behind - ahead, factor) / (2 * PROBE)


@jax.jit
def _block(
    target: LogDensity, key: Array, start: Array, factor: Array, step: Array, adaptation: Array
) -> tuple[NutsTrace, Array]:
    """One chain's path, and the step size that it settled on."""
    from numpyro.infer.hmc import hmc  # slow to import

    begin, advance = hmc(lambda white: -target(start + stretched(white, factor)), algo="NUTS")
    first = begin(
        jnp.zeros_like(start),
        num_warmup=0,
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=TREE_DEPTH,
        rng_key=wrap(key),
    )

    def iterate(state: tuple, _: None) -> tuple[tuple, tuple[NutsTrace, Array]]:
        moved = advance(state)
        step = moved.adapt_state.step_size * jnp.exp(adaptation * (moved.accept_prob - ACCEPTANCE))
        moved = moved._replace(adapt_state=moved.adapt_state._replace(step_size=step))
        vector = start + stretched(moved.z, factor)
        return moved, (
            NutsTrace(vector, moved.z_grad, -moved.potential_energy, moved.diverging),
            step,
        )

    path, steps = jax.lax.scan(iterate, first, length=BLOCK)[1]
    return path, jnp.exp(jnp.log(steps[BLOCK // 2 :]).mean())
