"""What a program's observed sites say of the data, which must not depend on the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers

from glabcjax.internals.tracing import Traced
from glabcjax.model.observations.records import Record, record_of
from glabcjax.model.observations.wrappers import Peeled, fitted_to, peel
from glabcjax.model.priors.catalogue import CENSORED, has_density, holds, parts, unknown_part
from glabcjax.model.priors.program import run
from glabcjax.model.priors.sites import fixed_key, is_imputed
from glabcjax.pytrees import Closure

STEADY_DRAWS = 256  # of the prior, over which what may depend on it must not change
ADVICE = {
    "obs": "Pass the data as they are, and move the parameters into the distribution",
    "mask": "Compute it from the data alone",
    "censoring": "Compute it from the data alone",
    "Delta's log_density": "Leave it out, and express it as a prior",
    "Jacobian beneath its mask": "Mask the transformed distribution, and not its base",
}


class ObservedSite(NamedTuple):
    label: str  # its name in the data
    value: np.ndarray  # as the program gave it
    record: Record | None  # None if it is neither masked nor censored
    rows: np.ndarray | None  # in a scan, the row of each step
    unknown: str | None  # a class in it whose draws may not follow its density
    is_scaled: bool

    @property
    def data(self) -> np.ndarray:
        return self.value if self.record is None else np.asarray(self.record.observed)

    @property
    def present(self) -> np.ndarray:
        return np.asarray(True if self.record is None else self.record.present)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Kind:
    has_intervals: bool
    is_discrete: bool
    unknown: str | None


def visit(
    program: Callable[[], Any], key: Array, look: Callable[[dict[str, Any], Peeled], Any]
) -> dict[str, Any]:
    """A trace, where an observed site's one intermediate is what `look` makes of it."""

    def note(message: dict[str, Any]) -> None:
        if message["type"] != "sample" or not message["is_observed"]:
            return
        fn = message["fn"]
        # Of a message's fields, this one leaves `scan` and `cond` as arrays.
        message["intermediates"] = [look(message, peel(message["name"], fn))]
        # A mask that is found on this stand-in later was put around the scan.
        message["fn"] = dist.Normal(jnp.zeros(jnp.shape(message["value"]))).to_event(fn.event_dim)

    return run(handlers.substitute(program, substitute_fn=note), key)


def entries_of(message: dict[str, Any], peeled: Peeled) -> tuple[int, ...]:
    """The shape of a site's entries."""
    shape = jnp.shape(message["value"])
    if not peeled.has_intervals:
        return shape
    if shape[-1:] != (2,):
        raise ValueError(
            f"Site {message['name']!r} is censored in intervals, so the last axis of its data must "
            f"hold their two ends; got shape {shape}."
        )
    return shape[:-1]


def step_of(message: dict[str, Any]) -> Array | None:
    return message["infer"].get("_scan_current_index")


def survey(program: Closure) -> dict[str, ObservedSite]:
    kinds: dict[str, _Kind] = {}
    labels: dict[str, str] = {}
    scaled: dict[str, bool] = {}

    def gather(program: Closure, key: Array) -> dict[str, dict[str, Array]]:
        found = {}
        trace = visit(program, key, _facts)
        for name in filter(lambda name: trace[name].get("is_observed"), trace):
            ((kind, facts),) = trace[name]["intermediates"]
            kinds[name] = kind
            scaled[name] = trace[name]["scale"] is not None
            stem = name.removesuffix("_observed")
            labels[name] = stem if is_imputed(stem, trace) else name
            around = peel(name, trace[name]["fn"]).present
            if kind.has_intervals and around.ndim:
                around = around[..., 0]
            found[name] = facts | {"mask": facts["mask"] & around}
        return found

    key = jax.random.key(0)
    traced = Traced.of(Closure.of(gather, program), key)
    found = jax.device_get(_evaluate(traced, key))
    _require_steady(traced)
    return {
        name: _observation(labels[name], facts, kinds[name], scaled[name])
        for name, facts in found.items()
    }


def _facts(message: dict[str, Any], peeled: Peeled) -> tuple[_Kind, dict[str, Array]]:
    value = jnp.asarray(message["value"])
    shape = entries_of(message, peeled)
    fitted_to(message["name"], message["fn"], value.shape, message["kwargs"]["sample_shape"])
    sides = [jnp.broadcast_to(side, shape) for side in (peeled.left, peeled.right)]
    facts = {
        "obs": value,
        "mask": jnp.broadcast_to(peeled.present, shape),
        "censoring": jnp.stack(sides, axis=-1),
        "noise": jax.random.key_data(numpyro.prng_key()),
    }
    if (step := step_of(message)) is not None:
        facts["step"] = step
    for label, term in peeled.terms.items():
        facts[label] = term(value)
    core = peeled.core
    is_discrete = holds(message["fn"], CENSORED) and core.support.is_discrete
    unknown = unknown_part(core) if all(map(has_density, parts(core))) else None
    return _Kind(peeled.has_intervals, is_discrete, unknown), facts


@jax.jit
def _evaluate(traced: Traced, key: Array) -> Any:
    return traced(key)


def _require_steady(traced: Traced) -> None:
    """Refuse data that change with the parameters, and noise that does not change with the key."""
    labels = [(site.key, fact.key) for (site, fact), _ in jax.tree.leaves_with_path(traced.shapes)]
    suspects = []
    for (name, fact), varies in zip(labels, traced.reads_last_argument()):
        if fact == "noise" and not varies:
            raise fixed_key(name)
        if fact in ADVICE and varies:
            suspects.append((name, fact))
    if not suspects:
        return

    # Whatever leaves a `cond` seems to depend on its condition, so the values decide.
    def changes(key: Array) -> Array:
        first = traced(jax.random.key(0))
        other = traced(key)
        same = [
            jnp.array_equal(first[name][fact], other[name][fact], equal_nan=True)
            for name, fact in suspects
        ]
        return ~jnp.array(same)

    changed = jax.lax.map(changes, jax.random.split(jax.random.key(1), STEADY_DRAWS)).any(axis=0)
    for (name, fact), is_changed in zip(suspects, changed):
        if is_changed:
            raise ValueError(
                f"The {fact} of site {name!r} changes with the parameters or the noise, which no "
                f"simulation can reflect. {ADVICE[fact]}."
            )


def _observation(
    label: str, facts: dict[str, np.ndarray], kind: _Kind, is_scaled: bool
) -> ObservedSite:
    value = facts["obs"]
    record = None
    if kind.has_intervals or facts["censoring"].any() or not facts["mask"].all():
        ends = value.astype(float)
        lower, upper = np.moveaxis(ends, -1, 0) if kind.has_intervals else (ends, ends)
        left, right = np.moveaxis(facts["censoring"], -1, 0)
        record = record_of(lower, upper, facts["mask"], left, right, kind.is_discrete)
    rows = np.argsort(facts["step"]) if "step" in facts else None
    return ObservedSite(label, value, record, rows, kind.unknown, is_scaled)
