"""Pictures of the data: over their prediction, and with their gaps filled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.checks import whole
from glabcjax.model.model import Model
from glabcjax.results.plots.labels import PLAIN, label, note_left_out
from glabcjax.results.plots.posterior import BINS, POSTERIOR, require_draws
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.axes import Axes, Axis, as_group, as_text, axes_of, filled
from glabcjax.results.prediction.predictive import simulate_at, spaced
from glabcjax.results.result import Result
from glabcjax.simulators import data

# More could not be read.
MOST_PANELS = 12
MOST_COLUMNS = 4
MOST_TEXTS = 15


class _Panel(NamedTuple):
    name: str
    axis: Axis
    observed: np.ndarray
    draws: np.ndarray
    is_surprising: np.ndarray


def predictive(
    result: Result | Posterior, *, num_draws: int = 400, key: Any = 0, model: Model | None = None
) -> Any:
    """The data over the 50% and 90% bands of new simulations. Surprising values are ringed.

    Args:
        num_draws: how many to simulate. They are outside the run's budget.
        model: gives a loaded result its simulator.
    """
    samples = require_draws(result).samples
    model = model or result.model
    if model is None:
        raise ValueError("predictive simulates, and a loaded result has no model. Pass model=.")
    predicted = simulate_at(model, key, spaced(samples, whole("num_draws", num_draws, 2)))
    return _figure(_panels(result, axes_of(model.names, model.observed), predicted))


def forecast(posterior: Posterior, *, num_draws: int = 1000, key: Any = 0) -> Any:
    """The data, with the 50% and 90% bands of `impute` in their gaps."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from infer, got {type(posterior).__name__}.")
    if not np.isnan(data.flatten(posterior.observed)).any():
        raise ValueError(
            "The data have no gaps to fill. Have the simulator return what is to be forecast, give "
            "it as NaN, and build the model with missing='ignore'."
        )
    draws = posterior.impute(key, whole("num_draws", num_draws, 2))
    return _figure(_panels(posterior, posterior._axes, draws))


def _panels(result: Result | Posterior, axes: Axes, draws: Any) -> Iterator[_Panel]:
    flags = np.zeros(data.size(result.observed), bool)
    criticism = result._criticism if isinstance(result, Posterior) else None
    if criticism is not None and criticism.is_of_data:
        flags = criticism.is_surprising
    groups = map(as_group, (result.observed, draws, data.unflatten(flags, result.observed)))
    all_observed, all_draws, all_flags = groups
    for name, own in filled(axes, result.observed).items():
        observed = all_observed[name]
        values = all_draws[name]
        values = data.as_pairs(values) if values.dtype.kind == "c" else values.astype(float)
        if observed.ndim == 2 and 1 < observed.shape[1] <= MOST_COLUMNS:
            ticks = own[1][1]
            for j in range(observed.shape[1]):
                title = f"{name}[:, {j}]" if ticks is None else as_text(ticks)[j]
                yield _Panel(title, own[0], observed[:, j], values[:, :, j], all_flags[name][:, j])
        else:
            axis = own[0] if observed.ndim == 1 else (None, None)
            flat = values.reshape(len(values), -1)
            yield _Panel(name, axis, observed.ravel(), flat, all_flags[name].ravel())


def _figure(every: Iterator[_Panel]) -> Any:
    from matplotlib import pyplot

    panels = list(every)
    left_out = [panel.name for panel in panels[MOST_PANELS:]]
    panels = panels[:MOST_PANELS]
    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    figure = pyplot.figure(figsize=(4.2 * across + 1.2, 3.2 * down), layout="constrained")
    legend: dict[str, Any] = {}
    for number, panel in enumerate(panels):
        axis = figure.add_subplot(down, across, number + 1)
        (_draw_one if panel.observed.size == 1 else _draw_many)(axis, panel)
        legend |= dict(zip(*reversed(axis.get_legend_handles_labels())))
    place = "outside upper center"
    figure.legend(
        legend.values(),
        legend.keys(),
        loc=place,
        ncols=len(legend),
        frameon=False,
        fontsize="small",
    )
    note_left_out(figure, left_out)
    return figure


def _draw_one(axis: Any, panel: _Panel) -> None:
    values = panel.draws[np.isfinite(panel.draws)]
    axis.hist(values, BINS // 2, color=POSTERIOR, alpha=0.5, label="predicted")
    if not np.isnan(panel.observed[0]):
        axis.axvline(
            panel.observed[0], color="C3" if panel.is_surprising[0] else "k", label="observed"
        )
    axis.set(yticks=[])
    label(axis, x=panel.name)


def _draw_many(axis: Any, panel: _Panel) -> None:
    from matplotlib import dates, ticker

    title, ticks = panel.axis
    observed = panel.observed
    places = np.arange(observed.size)
    if ticks is not None and ticks.dtype.kind in "iufM" and (ticks[1:] > ticks[:-1]).all():
        places = ticks
    elif ticks is not None and len(ticks) <= MOST_TEXTS:
        axis.set_xticks(places, as_text(ticks), rotation=45, ha="right", **PLAIN)
    for share, alpha in ((90, 0.2), (50, 0.4)):
        low, high = np.nanpercentile(panel.draws, [50 - share / 2, 50 + share / 2], axis=0)
        band = f"{share}% band"
        axis.fill_between(places, low, high, color=POSTERIOR, alpha=alpha, linewidth=0, label=band)
    axis.plot(places, observed, "k.", markersize=7 if observed.size < 100 else 3, label="observed")
    if panel.is_surprising.any():
        marked = places[panel.is_surprising], observed[panel.is_surprising]
        axis.plot(*marked, "o", color="C3", fillstyle="none", markersize=9, label="surprising")
    label(axis, x=title or ("index" if ticks is None else ""), y=panel.name)
    locator = axis.xaxis.get_major_locator()
    if places.dtype.kind == "M":
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif places.dtype.kind != "f" and isinstance(locator, ticker.MaxNLocator):
        locator.set_params(integer=True)
