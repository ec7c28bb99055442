"""A normalizing flow as a proposal. Needs the `flow` extra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.candidates import resample
from glabcjax.proposals.weighted import generator, moments
from glabcjax.pytrees import pytree
from glabcjax.training.trainer import Schedule, train

ROWS = 8192
SCHEDULE = Schedule(steps=400, validation=256)  # a refit takes about a second


@functools.cache
def _blank(size: int, dtype: np.dtype) -> tuple[PyTree, PyTree]:
    """Starting parameters, and the fixed rest of a flow. One of each, so that fits share code."""
    try:
        import equinox
        import paramax
        from flowjax import bijections, distributions, flows
    except ImportError as error:
        raise ImportError("family='flow' needs flowjax: install glabcjax[flow].") from error
    build = flows.coupling_flow if size > 1 else flows.masked_autoregressive_flow
    with jax.ensure_compile_time_eval():
        flow = build(
            jax.random.key(0),
            base_dist=distributions.StandardNormal((size,)),
            transformer=bijections.RationalQuadraticSpline(knots=8, interval=4),
            flow_layers=4,
            nn_width=24,
        )
    return equinox.partition(
        flow, equinox.is_inexact_array, is_leaf=lambda leaf: isinstance(leaf, paramax.NonTrainable)
    )


def _assemble(parameters: PyTree, like: Array | np.ndarray) -> PyTree:
    import equinox

    return equinox.combine(parameters, _blank(like.shape[-1], like.dtype)[1])


@pytree
class Flow:
    """Spline coupling layers on whitened coordinates."""

    parameters: PyTree
    mean: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray

    @jax.default_matmul_precision("highest")
    def sample(self, key: Array) -> Array:
        white = _assemble(self.parameters, self.mean).sample(key)
        return self.mean + (self.factor * white).sum(axis=1)

    @jax.default_matmul_precision("highest")
    def log_prob(self, vector: Array) -> Array:
        white = ((vector - self.mean) * self.inverse).sum(axis=1)
        log_volume = jnp.log(jnp.diagonal(self.factor)).sum()
        return _assemble(self.parameters, self.mean).log_prob(white) - log_volume


def fit_flow(key: Array, points: np.ndarray, weights: np.ndarray) -> Flow:
    """Maximise the weighted likelihood, and keep the parameters that do best on held-out points."""
    rng = generator(key)
    dtype = jnp.result_type(float)
    mean, covariance = moments(points, weights)
    factor = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(factor)
    white = ((points - mean) @ inverse.T).astype(dtype)
    held = np.zeros(len(weights), bool)
    held[np.argsort(-weights)[1::5]] = True
    rows = white[resample(rng, weights * ~held, ROWS)]
    checks = white[resample(rng, weights * held, SCHEDULE.validation)]
    training = np.arange(len(rows) + len(checks)) < len(rows)
    start = jax.tree.map(lambda leaf: np.asarray(leaf)[None], _blank(len(mean), dtype)[0])
    ensemble = train(rng, _Loss(), start, np.concatenate([rows, checks]), training, SCHEDULE)
    parameters = jax.tree.map(lambda leaf: leaf[0], ensemble)
    return Flow(parameters, *(part.astype(dtype) for part in (mean, factor, inverse)))


@pytree
class _Loss:
    def __call__(self, parameters: object, examples: Array) -> Array:
        return -_assemble(parameters, examples.T).log_prob(examples.T)
