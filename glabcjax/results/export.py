"""Results as ArviZ data, on ArviZ 0.x and 1.x alike."""

import importlib
import tempfile
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np

from glabcjax.basics.checks import as_key, whole
from glabcjax.basics.modes import lenient
from glabcjax.model.model import Model
from glabcjax.simulators import data
from glabcjax.simulators.batching import map_rows

OBSERVED_NAME = "y"

Groups = Mapping[str, Mapping[str, np.ndarray]]


def import_arviz() -> ModuleType:
    """ArviZ, which takes seconds to import.

    Version 0.23 writes the date to the user's cache folder as it loads, and raises if it cannot.
    """
    try:
        return importlib.import_module("arviz")
    except OSError:
        from unittest.mock import patch

        with (
            tempfile.TemporaryDirectory() as folder,
            patch("platformdirs.user_cache_dir", return_value=folder),
        ):
            return importlib.import_module("arviz")


def as_group(observed: Any) -> dict[str, np.ndarray]:
    named = observed if isinstance(observed, Mapping) else {OBSERVED_NAME: observed}
    return {name: np.asarray(part) for name, part in named.items()}


@lenient()
def predict(model: Model, key: Any, samples: Mapping[str, np.ndarray]) -> Any:
    """One fresh data set for each draw, shaped (chain, draw, ...)."""
    lead = next(iter(samples.values())).shape[:2]
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in samples.items()}
    keys = jax.random.split(as_key(key), lead[0] * lead[1])
    simulated = model.engine.call(_predict, model, keys, flat)
    return data.each(lambda part: np.asarray(part).reshape(*lead, *part.shape[1:]), simulated)


@jax.jit
def _predict(model: Model, keys: jax.Array, params: Any) -> Any:
    return map_rows(model.simulate, model.simulation_batch, keys, params)


def plate_dims(dims: Mapping[str, Sequence[str | None]]) -> dict[str, list[str]]:
    return {
        site: [(name or f"{site}_dim_{axis}").replace("/", ".") for axis, name in enumerate(names)]
        for site, names in dims.items()
        if any(names)
    }


def to_arviz(
    source: Any,
    groups: Groups,
    attrs: Mapping[str, Any],
    *,
    posterior_predictive: bool | int,
    key: Any,
    dims: Mapping[str, Sequence[str]] | None,
    coords: Mapping[str, Any] | None,
) -> Any:
    """A `Result` or a `Posterior`, whose own groups and attributes are given."""
    samples = source.samples
    observed = as_group(source.observed)
    groups = {**groups, "observed_data": observed}
    kept = np.arange(next(iter(samples.values())).shape[1])
    if posterior_predictive:
        if source.model is None:
            raise ValueError("posterior_predictive needs the model, which this result lacks.")
        if posterior_predictive is not True:
            count = min(whole("posterior_predictive", posterior_predictive), len(kept))
            kept = np.arange(count) * len(kept) // count
        chosen = {name: values[:, kept] for name, values in samples.items()}
        groups["posterior_predictive"] = as_group(predict(source.model, key, chosen))
    if unknown := set(dims or ()) - {*samples, *observed}:
        raise ValueError(
            f"dims names {sorted(unknown)}; the variables are {[*samples, *observed]}."
        )
    attrs = {"inference_library": "glabcjax", **attrs, "num_simulations": source.num_simulations}
    return _build(groups, {**source.dims, **(dims or {})}, coords, attrs, kept)


def _exported_name(name: str, others: set[str], dims: Mapping[str, Sequence[str]]) -> str:
    """netCDF allows no slash, and xarray takes a variable named as an axis for its labels."""
    taken = {"chain", "draw", *others, *(dim for own in dims.values() for dim in own)}
    safe = name.replace("/", ".")
    while safe in taken:
        safe += "_"
    return safe


def _without_scalar_data(groups: Groups) -> Groups:
    """Give each lone datum an axis, since ArviZ 1's predictive plots reduce over one."""
    scalars = [name for name, values in groups["observed_data"].items() if values.ndim == 0]
    changed = dict(groups)
    for group in ("observed_data", "posterior_predictive"):
        changed[group] = {
            name: values[..., None] if name in scalars else values
            for name, values in groups[group].items()
        }
    return changed


def _build(
    groups: Groups,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any] | None,
    attrs: Mapping[str, Any],
    predicted_draws: np.ndarray,
) -> Any:
    import xarray

    arviz = import_arviz()
    has_trees = int(arviz.__version__.partition(".")[0]) >= 1
    if has_trees and "posterior_predictive" in groups:
        groups = _without_scalar_data(groups)
    coords = dict(coords or {})
    datasets = {}
    for group, arrays in groups.items():
        lead = [] if group == "observed_data" else ["chain", "draw"]
        variables = {}
        for name, values in arrays.items():
            given = [] if group.endswith("sample_stats") else list(dims.get(name, []))
            own = range(len(given), values.ndim - len(lead))
            if len(given) > values.ndim - len(lead):
                raise ValueError(f"dims[{name!r}] is {given}, more axes than {name} has.")
            safe = _exported_name(name, {*arrays} - {name}, dims)
            variables[safe] = (lead + given + [f"{safe}_dim_{axis}" for axis in own], values)
        dataset = xarray.Dataset(variables, attrs=attrs)
        labels = {dim: coords.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        if group == "posterior_predictive":
            labels["draw"] = predicted_draws
        datasets[group] = dataset.assign_coords(labels)
    if has_trees:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)
