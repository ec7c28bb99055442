"""A `state_space` at an observed site: one series, or one for each member of its plates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.priors.catalogue import MASKED, is_a, parts
from glabcjax.model.trials.simulated import OverReals, Simulated
from glabcjax.model.weights.base import Path, Predicted
from glabcjax.model.weights.particle_filter import ParticleFilter
from glabcjax.model.weights.rows import index_of, rows_of
from glabcjax.model.weights.state_space import Process, StateSpace
from glabcjax.pytrees import Constant, pytree


@pytree
class SeriesAtData:
    """The arrays of `params` and `values` have the members along their first axis."""

    process: Process
    params: PyTree
    values: Array
    members: Array  # empty, and shaped like the plates

    @property
    def whole_axes(self) -> int:
        return self.process.whole_axes[0]

    def filter(self, has_gaps: bool) -> ParticleFilter:
        like = np.full(self.values.shape[1:], np.nan if has_gaps else 0.0)
        found = ParticleFilter.of(self.process, like)
        assert found is not None
        return found

    def nanoseconds(self, has_gaps: bool) -> float:
        return self.values.shape[0] * self.filter(has_gaps).nanoseconds()

    def by_row(self, key: Array, num_particles: int, has_gaps: bool) -> Array:
        """The log likelihood of each row, given those before. Each member is filtered alone."""
        own = self.filter(has_gaps)

        def one(key: Array, params: PyTree, values: Array) -> Array:
            return own.run(key, params, values, num_particles, lambda row: row.log_mean)[1]

        return self._by_member(one, key)

    def path(self, key: Array, num_particles: int, has_gaps: bool) -> Path:
        """Its arrays have the axes of the plates first, and its weight is that of all members."""
        own = self.filter(has_gaps)
        found = self._by_member(partial(own.path, num_particles=num_particles), key)
        return found._replace(log_weight=found.log_weight.sum())

    def predicted(self, key: Array, num_particles: int, has_gaps: bool, like: Any) -> Predicted:
        """With as many replicates as `like` has."""
        own = self.filter(has_gaps)
        one = partial(own.predicted, num_particles=num_particles, replicates=like)
        found = self._by_member(one, key)
        return found._replace(replicates=jnp.moveaxis(found.replicates, self.members.ndim - 1, 0))

    def _by_member(self, fn: Callable[..., PyTree], key: Array) -> PyTree:
        found = jax.vmap(fn)(jax.random.split(key, len(self.values)), self.params, self.values)
        return jax.tree.map(lambda x: x.reshape(self.members.shape[1:] + x.shape[1:]), found)


class Series(OverReals):
    """What `Simulated(steps, params)` becomes, once the data have shown how long it is."""

    pytree_data_fields = ("params",)
    pytree_aux_fields = ("stated",)

    def __init__(
        self, stated: StateSpace, params: PyTree, plates: tuple[int, ...], shape: tuple[int, ...]
    ) -> None:
        self.stated = Constant(stated)
        self.params = jax.tree.map(lambda leaf: _by_member(leaf, plates), params)
        super().__init__(plates, shape, validate_args=False)

    def process(self) -> Process:
        stated: StateSpace = self.stated.value
        like = np.zeros(self.event_shape, int)  # which widens to the type that is measured
        timed = stated.covariates if index_of(stated.covariates) else like
        if len(index_of(timed) or like) != len(like):
            raise ValueError(
                f"covariates has {len(index_of(timed) or ()):,} rows, and each series has "
                f"{len(like):,}. The data's axes are those of the plates, and then time."
            )
        rows = rows_of(timed, len(like), stated.covariates, stated.t0)
        return Process.of(stated, jax.tree.map(lambda leaf: leaf[0], self.params), rows, like)

    def at(self, values: Array) -> SeriesAtData:
        process = self.process()
        if process.by_value is None:
            raise NotImplementedError("observe has no density.")
        members = jnp.zeros((0, *self.batch_shape))
        return SeriesAtData(process, self.params, values.reshape(-1, *self.event_shape), members)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, (math.prod(sample_shape), math.prod(self.batch_shape)))
        draws = jax.vmap(jax.vmap(self.process()), (0, None))(keys, self.params)
        return draws.reshape(self.shape(sample_shape))


def bind_series(indexes: list[int], message: dict[str, Any]) -> None:
    """Give a site's `state_space` the shape of its data.

    `indexes` are the lengths of the model's arguments that had an index, which may have been times.
    """
    if message["type"] != "sample":
        return
    name = message["name"]
    fn = message["fn"]
    site = next((own for own in parts(fn) if isinstance(own, Simulated) and own.steps), None)
    if site is None or site.steps is None:
        return
    shape = jnp.shape(message["value"]) if message["is_observed"] else ()
    plates = fn.batch_shape
    if len(shape) <= len(plates) or shape[: len(plates)] != plates:
        raise ValueError(
            f"Site {name!r} is a state_space in plates of shape {plates}, so its obs= needs those "
            f"axes and then one for time; got shape {shape}."
        )
    if "_scan_current_index" in message["infer"]:
        raise ValueError(f"Site {name!r} is a state_space in a scan. Put it in a plate instead.")
    stated = site.steps.value
    is_timed = index_of(message["value"]) or shape[len(plates)] in indexes
    if is_timed and not index_of(stated.covariates):
        raise ValueError(
            f"The data of site {name!r} seem to have an index, which NumPyro does not keep. For "
            "its times, give state_space the covariates pandas.DataFrame(index=times). For the "
            "times 1, 2, and so on, call .to_numpy() on the data."
        )
    message["fn"] = _rewrapped(name, fn, Series(stated, site.params, plates, shape[len(plates) :]))


def _rewrapped(name: str, fn: Any, series: Series) -> Any:
    if isinstance(fn, Simulated):
        return series
    if is_a(fn, (dist.ExpandedDistribution,)):
        return _rewrapped(name, fn.base_dist, series)
    if is_a(fn, MASKED):
        return _rewrapped(name, fn.base_dist, series).mask(fn._mask)
    raise ValueError(
        f"Site {name!r} has a state_space inside a {type(fn).__name__}. Observe it as it is, in "
        "plates if there are several series."
    )


def _by_member(leaf: Any, plates: tuple[int, ...]) -> Array:
    if not plates:
        return jnp.asarray(leaf)[None]
    try:
        return jnp.broadcast_to(jnp.asarray(leaf), plates).ravel()
    except ValueError:
        raise ValueError(
            f"In plates of shape {plates}, the params of a state_space hold one number for each "
            f"member, or one for all; got shape {jnp.shape(leaf)}. Let its functions read any "
            "other array from outside."
        ) from None
