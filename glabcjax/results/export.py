"""Results as ArviZ data, on ArviZ 0.x and 1.x alike."""

import importlib
import math
import tempfile
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.checks import whole
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.model.decoding import BatchDecoder, draw_prior
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.results.prediction.axes import Axes, as_group, axes_of, filled
from glabcjax.results.prediction.predictive import simulate_at
from glabcjax.simulators import data

PRIOR_DRAWS = 1000
MOST_NUMBERS = 2**28
OF_DATA = ("observed_data", "posterior_predictive", "prior_predictive", "log_likelihood")

Groups = Mapping[str, Mapping[str, np.ndarray]]


class Options(NamedTuple):
    posterior_predictive: bool | int
    prior: bool | int
    key: Any
    dims: Mapping[str, Sequence[str]] | None
    coords: Mapping[str, Any] | None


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


def plate_dims(dims: Mapping[str, Sequence[str | None]]) -> dict[str, list[str]]:
    return {
        site: [(name or f"{site}_dim_{axis}").replace("/", ".") for axis, name in enumerate(names)]
        for site, names in dims.items()
        if any(names)
    }


def require_room(lead: tuple[int, ...], observed: Any) -> None:
    if math.prod(lead) * data.size(observed) > MOST_NUMBERS:
        raise MemoryError(
            f"{math.prod(lead):,} draws of {data.size(observed):,} values are too many to export. "
            "Leave out log_likelihood."
        )


@lenient()
def to_arviz(
    source: Any,
    groups: Groups,
    attrs: Mapping[str, Any],
    options: Options,
    model: Model | None,
    space: Space | None,
    axes: Axes,
) -> Any:
    """A `Result` or a `Posterior`, whose own groups and attributes are given.

    `space` is its prior, if that is wanted.
    """
    samples = source.samples
    observed = as_group(source.observed)
    if unknown := set(options.dims or ()) - {*samples, *observed}:
        raise ValueError(
            f"dims names {sorted(unknown)}; the variables are {[*samples, *observed]}."
        )
    if options.posterior_predictive and model is None:
        raise ValueError(
            "posterior_predictive needs the model, which this result lacks. Pass model=."
        )
    groups = {**groups, "observed_data": observed}
    kept = np.arange(next(iter(samples.values())).shape[1])
    if options.posterior_predictive and model is not None:
        if options.posterior_predictive is not True:
            count = min(whole("posterior_predictive", options.posterior_predictive), len(kept))
            kept = np.arange(count) * len(kept) // count
        chosen = {name: values[:, kept] for name, values in samples.items()}
        groups["posterior_predictive"] = as_group(simulate_at(model, options.key, chosen, 2))
    if space is not None:
        stream = Stream.from_key(options.key).child("prior")
        count = PRIOR_DRAWS if options.prior is True else whole("prior", options.prior)
        groups["prior"] = BatchDecoder(space)(draw_prior(space, stream.generator(), count)[None])
        if options.posterior_predictive and model is not None:
            groups["prior_predictive"] = as_group(
                simulate_at(model, stream.key(), groups["prior"], 2)
            )

    if model is not None and not axes:
        axes = axes_of(model.names, model.observed)
    taken = {
        *samples,
        *(dim for own in {**source.dims, **(options.dims or {})}.values() for dim in own),
    }
    own, coords = _named_axes(filled(axes, source.observed), observed, options.coords or {}, taken)
    dims = {**own, **source.dims, **(options.dims or {})}
    attrs = {
        "inference_library": "glabcjax",
        **source.provenance,
        **attrs,
        "num_simulations": source.num_simulations,
    }
    return _build(groups, dims, coords, attrs, kept)


def _named_axes(
    axes: Axes, observed: Mapping[str, np.ndarray], given: Mapping[str, Any], taken: set[str]
) -> tuple[dict[str, list[str]], dict[str, Any]]:
    """The dims and coords of the data. Arrays share an axis of one title and the same labels.

    A title that is `taken` by a parameter or by one of its axes is not used.
    """
    dims: dict[str, list[str]] = {}
    coords: dict[str, Any] = {}
    for name, own in axes.items():
        if all(title is None and ticks is None for title, ticks in own):
            continue
        dims[name] = []
        for axis, ((title, ticks), size) in enumerate(zip(own, observed[name].shape)):
            if ticks is None or len(np.unique(ticks)) < size:
                ticks = np.arange(size)
            plain = f"{name}_dim_{axis}".replace("/", ".")
            dim = plain if title is None or plain in given else title.replace("/", ".")
            is_taken = (
                dim in ("chain", "draw", *dims[name], *taken) or len(given.get(dim, ticks)) != size
            )
            if is_taken or not np.array_equal(coords.get(dim, ticks), ticks):
                dim = plain
            dims[name].append(dim)
            coords[dim] = ticks
    return dims, coords | dict(given)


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
    for group in set(OF_DATA) & set(groups):
        changed[group] = {
            name: values[..., None] if name in scalars else values
            for name, values in groups[group].items()
        }
    return changed


def _without_gaps(dataset: Any) -> Any:
    """An array with gaps becomes one axis of its other entries, since `loo` takes no NaN."""
    import xarray

    variables = {}
    for name, array in dataset.items():
        is_known = array[0, 0].notnull().to_numpy()
        if is_known.all():
            variables[name] = array
        elif is_known.ndim == 1 and is_known.any():
            variables[name] = array[..., is_known].rename({array.dims[2]: f"{name}_observed"})
        elif is_known.any():
            dims = ["chain", "draw", f"{name}_observed"]
            labels = [array.chain, array.draw, np.flatnonzero(is_known)]
            variables[name] = xarray.DataArray(array.to_numpy()[:, :, is_known], labels, dims)
    return xarray.Dataset(variables, attrs=dataset.attrs)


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
            if group == "log_likelihood" and given:  # it may be of whole trials, or of a summary
                shape = groups["observed_data"].get(name, np.zeros(())).shape[: values.ndim - 2]
                given = given[: len(shape)] if shape == values.shape[2:] else []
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
    if "log_likelihood" in datasets:
        datasets["log_likelihood"] = _without_gaps(datasets["log_likelihood"])
    if has_trees:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)
