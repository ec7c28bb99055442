"""The likelihood of a NumPyro program: its observed sites' densities, given the latent ones."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.measures import nanoseconds
from glabcjax.internals.tracing import Traced
from glabcjax.model.observations.simulator import Simulator
from glabcjax.model.observations.survey import ObservedSite, step_of
from glabcjax.model.observations.wrappers import fitted_to, peel
from glabcjax.model.priors.catalogue import CENSORED, holds
from glabcjax.model.priors.program import run
from glabcjax.model.priors.supports import unwrapped
from glabcjax.model.space import Position
from glabcjax.model.weights import measurement
from glabcjax.model.weights.base import Path, Predicted, log_mean_exp
from glabcjax.model.weights.hindsight import path_among, predicted_among
from glabcjax.model.weights.particle_filter import FEWEST_PARTICLES, USUAL_PARTICLES, ParticleFilter
from glabcjax.model.weights.series import Series, SeriesAtData
from glabcjax.pytrees import Closure, pytree, static
from glabcjax.simulators.cost import UNKNOWN_TRIPS

MOST_REPEATS = 2**10  # of a program with noise of its own


@pytree
class Term:
    """One site's part in the likelihood."""

    density: Array | SeriesAtData  # the log, of each value; or what a filter needs to find it
    factor: Array | float  # from `handlers.scale`
    whole_axes: tuple[int, int] = static()  # in which no gap is partial: as is, and if it is drawn
    filled: Array | None = None  # its data with their gaps drawn, if those are asked for


class _Keys(NamedTuple):
    noise: Array  # for `prng_key()`, hidden sites and what `obs_mask` imputes
    gaps: Array


@pytree
class SiteWeight:
    """If the program has noise of its own, or reads a value that is missing, it is an estimate."""

    terms: Traced  # (keys, params, observed) to each site's `Term`
    filling: Traced  # the same, with the data `filled` if they may have gaps
    present: dict[str, Array]  # of the sites with masks
    has_noise: bool = static()
    reads_gaps: bool = static()  # whether a site depends on what is drawn for another's gaps
    with_gaps: tuple[str, ...] = static(default=())  # the sites that have any, besides their masks

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        sites: Mapping[str, ObservedSite],
        params: Position,
        observed: Any,
        allows_gaps: bool,
    ) -> "SiteWeight | None":
        """None unless every site that is data has a density there."""
        rows = {name: sites[name].rows for name, _ in simulator.labels}
        key = jax.eval_shape(jax.random.key, 0)
        like = {label: np.zeros(part.shape) for label, part in observed.items()}

        def traced(fills: bool) -> Traced:
            source = Closure.of(functools.partial(_terms, allows_gaps, fills), simulator, rows)
            return Traced.of(source, _Keys(key, key), params, like)

        try:
            terms = traced(fills=False)
        except Exception:  # as from a `log_prob` or a `cdf` that is not written
            return None
        records = simulator.records
        present = {
            label: records[name].present for name, label in simulator.labels if name in records
        }
        filling = traced(fills=True) if allows_gaps else terms
        return cls(terms, filling, present, *terms.reads()[0]).for_data(observed)

    def for_data(self, observed: Any) -> "SiteWeight | None":
        if is_traced(observed):
            return self
        with_gaps = []
        for label, term in self.terms.shapes.items():
            if not measurement.has_whole_gaps(term.whole_axes[0], observed[label]):
                return None
            unknown = np.where(self.present.get(label, True), observed[label], 0)
            if self.reads_gaps and not measurement.has_whole_gaps(term.whole_axes[1], unknown):
                return None
            if np.isnan(unknown).any():
                with_gaps.append(label)
        return dataclasses.replace(self, with_gaps=tuple(with_gaps))

    @property
    def is_random(self) -> bool:
        return self._has_filters or self.has_noise or (self.reads_gaps and bool(self.with_gaps))

    @property
    def has_states(self) -> bool:
        return bool(self._series)

    @property
    def usual_particles(self) -> int:
        return USUAL_PARTICLES if self._has_filters else 1

    @property
    def fewest_particles(self) -> int:
        return FEWEST_PARTICLES if self._has_filters else 1

    @property
    def most_particles(self) -> int:
        return ParticleFilter.most_particles if self._has_filters else MOST_REPEATS

    def by_value(self, key: Array, params: Position, observed: Any) -> dict[str, Array]:
        """Each value's log density. In a series, it is given the rows before."""
        return self._by_value(key, params, observed, self.usual_particles)

    def log_weight(self, key: Array, params: Position, observed: Any, num_particles: int) -> Array:
        def total(key: Array) -> Array:
            return measurement.total(self._by_value(key, params, observed, num_particles))

        if num_particles == 1 or self._has_filters or not self.is_random:
            return total(key)
        return log_mean_exp(jax.vmap(total)(jax.random.split(key, num_particles)))[0]

    def nanoseconds(self) -> float:
        filters = (own.nanoseconds(label in self.with_gaps) for label, own in self._series.items())
        return nanoseconds(self.terms, UNKNOWN_TRIPS) + sum(filters)

    def path(self, key: Array, params: Position, observed: Any, num_particles: int) -> Path:
        """The states are those of its one `state_space`, or else a dict of them by site."""

        def drawn(key: Array) -> Path:
            keys = iter(jax.random.split(key, 2 + len(self._series)))
            total = jnp.zeros(())
            states = {}
            filled = dict(observed)
            for label, term in self.filling(_Keys(next(keys), next(keys)), params, filled).items():
                if isinstance(term.density, SeriesAtData):
                    own = term.density.path(next(keys), num_particles, label in self.with_gaps)
                    total += own.log_weight
                    states[label] = own.states
                    filled[label] = own.filled
                else:
                    total += (term.factor * term.density).sum()
                    if term.filled is not None:
                        filled[label] = term.filled.reshape(observed[label].shape)
            return Path(total, next(iter(states.values())) if len(states) == 1 else states, filled)

        return path_among(key, 1 if self._has_filters else num_particles, drawn)

    def predicted(
        self, key: Array, params: Position, observed: Any, num_particles: int, replicates: Any
    ) -> Predicted:
        def terms_at(key: Array, values: Any) -> dict[str, Term]:
            return self.terms(_Keys(*jax.random.split(key)), params, values)

        def by_value(key: Array, values: Any) -> dict[str, Any]:
            terms = terms_at(key, values)
            return {label: terms[label].density for label in terms.keys() - self._series.keys()}

        keys = iter(jax.random.split(key, 2 + len(self._series)))
        terms = terms_at(next(keys), observed)
        found = Predicted({}, {}, {}, {})
        if len(terms) > len(self._series):
            count = 1 if self._has_filters else num_particles
            found = predicted_among(next(keys), count, by_value, observed, replicates)
        for label, term in terms.items():
            if isinstance(term.density, SeriesAtData):
                has_gaps = label in self.with_gaps
                own = term.density.predicted(next(keys), num_particles, has_gaps, replicates)
                for by_site, part in zip(found, own):
                    by_site[label] = part
            found.in_turn[label] *= term.factor
        return found

    @property
    def _series(self) -> dict[str, SeriesAtData]:
        """With shapes in place of their arrays."""
        densities = {label: term.density for label, term in self.terms.shapes.items()}
        return {label: own for label, own in densities.items() if isinstance(own, SeriesAtData)}

    @property
    def _has_filters(self) -> bool:
        return any(
            own.filter(label in self.with_gaps).is_random for label, own in self._series.items()
        )

    def _by_value(
        self, key: Array, params: Position, observed: Any, num_particles: int
    ) -> dict[str, Array]:
        keys = iter(jax.random.split(key, 2 + len(self._series)))
        found = {}
        for label, term in self.terms(_Keys(next(keys), next(keys)), params, observed).items():
            density = term.density
            if isinstance(density, SeriesAtData):
                density = density.by_row(next(keys), num_particles, label in self.with_gaps)
            found[label] = term.factor * density
        return found


def _terms(
    allows_gaps: bool,
    fills: bool,
    simulator: Simulator,
    rows: dict[str, Any],
    keys: _Keys,
    params: Position,
    observed: dict[str, Array],
) -> dict[str, Term]:
    labels = dict(simulator.labels)
    numbers = {name: number for number, name in enumerate(labels)}

    def weigh(message: dict[str, Any]) -> Array | None:
        """Note a site's density, and return what the rest of the program sees of its data."""
        if message["type"] != "sample" or not message["is_observed"]:
            return None
        name = _full_name(message, labels)
        if name is None:
            return None
        value = observed[labels[name]]
        record = simulator.records.get(name)
        key = jax.random.fold_in(keys.gaps, numbers[name])
        if (step := step_of(message)) is not None:
            row = jnp.asarray(rows[name])[step]
            value = value[row]
            record = record and record.at(row)
            key = jax.random.fold_in(key, step)
        fn = message["fn"]
        peeled = peel(name, fn)
        if not _can_be_weighed(peeled.core):
            raise NotImplementedError(f"Site {name!r} can only be simulated.")
        given = jnp.asarray(message["value"])
        value = value.reshape(given.shape[: given.ndim - peeled.has_intervals])
        with handlers.seed(rng_seed=key):
            drawn = simulator.draw(message)

        measured = value if record is None else jnp.where(record.present, value, jnp.nan)
        axes = measurement.indivisible_axes(peeled.core), unwrapped(peeled.core).event_dim
        density: Array | SeriesAtData
        if isinstance(peeled.core, Series):
            density = peeled.core.at(measured)
            axes = density.whole_axes, axes[1]
        elif record is not None and holds(fn, CENSORED):
            density = measurement.log_censored(peeled.core, *record.ends(measured))
        elif allows_gaps:
            density = measurement.log_densities(peeled.core, measured)
        else:
            density = measurement.log_complete(peeled.core, measured)
        filled = None
        if fills and drawn is not None and not isinstance(density, SeriesAtData):
            read = drawn[..., 0] if peeled.has_intervals else drawn
            if record is not None:  # the program sees no draw beneath a mask
                fresh = fitted_to(name, peeled.core, value.shape).sample(jax.random.split(key)[0])
                read = jnp.where(record.present, read, fresh)
            filled = measurement.given_the_rest(peeled.core, read, value)
        # Of a message's fields, this one leaves `scan` and `cond` as arrays.
        message["intermediates"] = [{name: Term(density, 1.0, axes, filled)}]

        if drawn is None:
            return None
        ends = (..., None) if peeled.has_intervals else (...,)
        seen = value[ends].astype(drawn.dtype)
        if allows_gaps:
            seen = jnp.where(jnp.isnan(value)[ends], jax.lax.stop_gradient(drawn), seen)
        if record is None:
            return seen
        return jnp.where((~record.present | (value == record.observed))[ends], given, seen)

    program = handlers.substitute(simulator.program, substitute_fn=weigh)
    latent = {name: params[name] for name in simulator.latent}
    trace = run(handlers.substitute(program, latent), keys.noise)
    terms = {}
    for name, label in labels.items():
        term = _scaled(trace[name]["intermediates"][0][name], trace[name])
        if fills and label != name and label in trace:  # `obs_mask` has drawn these already
            term = dataclasses.replace(term, filled=jnp.asarray(trace[label]["value"]))
        terms[label] = term
    return terms


def _can_be_weighed(fn: Any) -> bool:
    """A point mass marks the output of a simulator, which the data never match to the last bit."""
    has_density = measurement.have_densities(fn) and not holds(fn, (dist.Delta,))
    return has_density or isinstance(fn, Series)


def _full_name(message: Mapping[str, Any], names: Mapping[str, str]) -> str | None:
    """Inside a scan or a cond, a name lacks any scope that is around that."""
    own = message["name"]
    return own if own in names else next((n for n in names if n.endswith(f"/{own}")), None)


def _scaled(term: Term, message: Mapping[str, Any]) -> Term:
    if message["scale"] is None:
        return term
    if isinstance(term.density, SeriesAtData):
        raise ValueError("The power of an estimate is no unbiased estimate of the power.")
    scale = jnp.asarray(message["scale"])
    within = term.density.ndim - (jnp.ndim(message["value"]) - message["fn"].event_dim)
    return dataclasses.replace(term, factor=scale.reshape(scale.shape + (1,) * within))
