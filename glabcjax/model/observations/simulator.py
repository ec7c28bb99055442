"""A NumPyro program run forward: each observed site draws, and later ones see what it drew."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers

from glabcjax.model.observations.records import Record
from glabcjax.model.observations.survey import entries_of, step_of
from glabcjax.model.observations.wrappers import fitted_to, peel
from glabcjax.model.priors.program import Position, run
from glabcjax.pytrees import Closure, pytree, static


@pytree
class Simulator:
    program: Closure
    records: dict[str, Record]  # of the sites that are masked or censored
    rows: dict[str, Any]  # for each of those in a scan, the row of each step
    latent: tuple[str, ...] = static()
    fixed: tuple[str, ...] = static()  # observed sites that keep their values
    labels: tuple[tuple[str, str], ...] = static()  # the sites that are data, and their names there

    def __call__(self, key: Array, params: Position) -> dict[str, Array]:
        # `substitute` is among the few handlers that NumPyro carries into `scan` and `cond`.
        forward = handlers.substitute(self.program, substitute_fn=self.draw)
        trace = run(handlers.substitute(forward, {name: params[name] for name in self.latent}), key)
        return {label: self._written(name, trace[name]) for name, label in self.labels}

    def _written(self, name: str, message: Mapping[str, Any]) -> Array:
        if name not in self.records:
            return jnp.asarray(message["value"])
        if name in self.fixed:
            return self.records[name].observed
        if not message["intermediates"]:
            raise ValueError(
                f"Site {name!r} is masked or censored in a scan or cond, and renamed outside it. "
                "Move handlers.scope into the function that is scanned."
            )
        return message["intermediates"][0]

    def draw(self, message: dict[str, Any]) -> Array | None:
        if message["type"] != "sample" or not message["is_observed"]:
            return None
        name = message["name"]
        if name in self.fixed:
            return None
        given = jnp.asarray(message["value"])
        if name in self.records:
            draw = self._draw_recorded(message, given)
        else:
            sample_shape = message["kwargs"]["sample_shape"]
            fn = message["fn"] = fitted_to(name, message["fn"], given.shape, sample_shape)
            draw = jnp.asarray(fn(rng_key=numpyro.prng_key(), sample_shape=sample_shape))
        if step_of(message) is not None and jnp.issubdtype(given.dtype, jnp.floating):
            return draw.astype(given.dtype)  # it may feed a carry of the data's type
        return draw

    def _draw_recorded(self, message: dict[str, Any], given: Array) -> Array:
        """Note what is written of a draw, and return what the rest of the program sees.

        As in NumPyro's density, that is the given value in a gap and wherever the two match.
        """
        name = message["name"]
        peeled = peel(name, message["fn"])
        record = self.records[name]
        if (step := step_of(message)) is not None:
            record = record.at(jnp.asarray(self.rows[name])[step])
        shape = entries_of(message, peeled)
        if record.observed.shape != shape:
            raise ValueError(
                f"Site {name!r} is masked or censored in a cond inside a scan. Choose its "
                "arguments with jnp.where, and sample it outside the cond."
            )
        draw = jnp.asarray(fitted_to(name, peeled.core, shape).sample(numpyro.prng_key()))
        written = record.write(draw)
        message["intermediates"] = [written]
        keeps = ~record.present | (written == record.observed)
        if peeled.has_intervals:
            return jnp.where(keeps[..., None], given, draw[..., None])
        return jnp.where(keeps, given, draw)
