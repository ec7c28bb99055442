"""A picture of the answer: the posterior over the prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.basics.modes import lenient
from glabcjax.model.decoding import BatchDecoder, draw_prior, scalars
from glabcjax.model.model import Model
from glabcjax.results.plots.labels import label, note_left_out, select
from glabcjax.results.posterior import Posterior
from glabcjax.results.result import Result

MOST_PARAMETERS = 8  # more could not be read
PRIOR_DRAWS = 40_000
POINTS = 1500
BINS = 40
MARGIN = 0.35  # of the posterior's range, shown on each side so that the prior can be seen
SKEWED = 100  # a positive range of this ratio is drawn on a log scale
PRIOR = "0.72"
POSTERIOR = "C0"


@lenient()
def corner(
    result: Result | Posterior, *, parameters: list[str] | None = None, model: Model | None = None
) -> Any:
    """Each parameter's posterior, and each pair's, in front of the prior.

    Args:
        parameters: names such as "theta" or "theta[0]"; by default the first eight that vary,
            and the figure names the rest.
        model: gives a loaded result its prior.
    """
    from matplotlib import pyplot

    posterior = scalars(require_draws(result).samples, 2)
    model = model or result.model
    varying = [name for name, values in posterior.items() if values.min() < values.max()]
    names = select(posterior, parameters) if parameters else varying[:MOST_PARAMETERS]
    if not names:
        raise ValueError("No parameter varies among these draws. Name some with parameters=.")
    layers = {"posterior": ({name: posterior[name].ravel() for name in names}, POSTERIOR)}
    space = None if model is None else model.space
    if isinstance(result, Posterior) and result._basis.new_prior is not None:
        space = result._basis.new_prior.space
    if space is not None:
        vectors = draw_prior(space, np.random.default_rng(0), PRIOR_DRAWS)
        layers = {"prior": (scalars(BatchDecoder(space)(vectors), 1), PRIOR), **layers}
    count = len(names)
    side = max(3.6, 1.7 * len(names) + 0.8)
    figure, axes = pyplot.subplots(
        count, count, figsize=(side, side), sharex="col", squeeze=False, layout="constrained"
    )
    edges = {
        name: _edges(posterior[name], layers.get("prior", layers["posterior"])[0][name])
        for name in names
    }
    for (row, column), axis in np.ndenumerate(axes):
        across = names[column]
        up = names[row]
        axis.set_visible(column <= row)
        for layer, (values, colour) in layers.items() if column <= row else ():
            if row == column:
                heights = np.histogram(values[up], edges[up][0])[0] / len(values[up])
                axis.stairs(heights, edges[up][0], fill=True, color=colour, alpha=0.75, label=layer)
            else:
                axis.scatter(
                    *_points(values, across, up, edges), s=3, color=colour, alpha=0.35, linewidths=0
                )
        axis.set(xscale=edges[across][1], xlim=edges[across][0][[0, -1]])
        label(axis, x=across * (row == count - 1), y=up * (row > column == 0))
        axis.tick_params(labelsize=8, labelleft=column == 0)
        if row == column:
            axis.set(yticks=[])
        else:
            axis.set(yscale=edges[up][1], ylim=edges[up][0][[0, -1]])
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="upper right" if count > 1 else "outside upper center",
        ncols=1 + (count == 1),
    )
    if not parameters:
        note_left_out(figure, varying[MOST_PARAMETERS:])
    return figure


def _edges(posterior: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, str]:
    """Bins for a parameter, and its axis's scale."""
    low, high = np.quantile(posterior.astype(float), [0.002, 0.998])
    logarithmic = posterior.dtype.kind == "f" and 0 < low < high / SKEWED
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    reach = MARGIN * (forward(high) - forward(low)) or 1
    start = max(float(back(forward(low) - reach)), min(np.nanmin(prior), low))
    stop = min(float(back(forward(high) + reach)), max(np.nanmax(prior), high))
    if posterior.dtype.kind != "f":
        step = 1 + (stop - start) // BINS
        return np.arange(np.floor(start) - 0.5, np.ceil(stop) + step, step), "linear"
    return back(
        np.linspace(forward(start), forward(stop), BINS + 1)
    ), "log" if logarithmic else "linear"


def _points(values: Mapping[str, np.ndarray], across: str, up: str, edges: Any) -> list[np.ndarray]:
    """Some of the draws that are in view. Integers are spread out, so that their number shows."""
    rng = np.random.default_rng(0)
    seen = np.ones(len(values[up]), bool)
    for name in (across, up):
        seen &= (values[name] >= edges[name][0][0]) & (values[name] <= edges[name][0][-1])
    index = rng.permutation(np.flatnonzero(seen))[:POINTS]
    return [
        values[n][index] + (values[n].dtype.kind != "f") * rng.uniform(-0.35, 0.35, len(index))
        for n in (across, up)
    ]


def require_draws(result: Any) -> Result | Posterior:
    if not isinstance(result, Result | Posterior):
        raise TypeError(f"result must be a Result or a Posterior, got {type(result).__name__}.")
    if not next(iter(result.samples.values())).size:
        raise ValueError("This run has no draws yet.")
    return result
