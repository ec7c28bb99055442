"""Pictures of how a run was tuned, and of a calibration."""

from typing import Any

import jax
import numpy as np

from glabcjax.adaptation.search import best
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics.modes import lenient
from glabcjax.model.candidates import normalise
from glabcjax.model.decoding import BatchDecoder, scalars
from glabcjax.proposals.base import draw
from glabcjax.results.plots.labels import label, note_left_out, select
from glabcjax.results.result import Result

MOST_PANELS = 5


def tolerances(result: Result) -> Any:
    """The auxiliary tolerance against the simulations spent."""
    tuning = _tuning(result)
    figure, (axis,) = _panels(1, 5)
    axis.plot(tuning.simulations, tuning.tolerances, "o-", label="tolerance")
    axis.axhline(result.epsilon, color="k", linestyle="--", label="epsilon")
    axis.set(xlabel="simulations", yscale="log" if min(tuning.tolerances) > 0 else "linear")
    axis.legend()
    return figure


@lenient()
def proposals(
    result: Result, *, refits: list[int] | None = None, parameters: list[str] | None = None
) -> Any:
    """Draws from the proposal after some refits, counted from 0, over the posterior's.

    `parameters` names one or two scalars, such as "theta[0]"; by default the first two.
    """
    tuning = _tuning(result)
    if result.model is None or not tuning.proposals:
        raise ValueError("A loaded run has no proposals to plot. Resume it with sample.")
    if refits is None:
        refits = sorted(set(np.linspace(0, len(tuning.proposals) - 1, 4).astype(int)))
    space = result.model.space
    posterior = scalars(result.samples, 2)
    names = select(posterior, parameters) if parameters else list(posterior)[:2]
    if len(names) > 2:
        raise ValueError(f"parameters must name one or two scalars, and names {names}.")
    figure, axes = _panels(len(refits), sharex=True, sharey=True)
    keys = jax.random.split(jax.random.key(0), 2000)
    decoder = BatchDecoder(space)
    for axis, refit in zip(axes, refits):
        vectors = np.asarray(_draw(space, tuning.proposals[refit], keys))
        drawn = scalars(decoder(vectors[np.isfinite(vectors).all(axis=1)]), 1)
        for layer, values in (("proposal", drawn), ("posterior", posterior)):
            columns = [values[name].ravel()[:: -(-values[name].size // 2000)] for name in names]
            if len(columns) == 1:
                axis.hist(*columns, bins=50, density=True, alpha=0.5, label=layer)
            else:
                axis.scatter(*columns, s=2, alpha=0.3, label=layer)
        title = f"refit {refit + 1}, tolerance {tuning.tolerances[refit]:.3g}"
        up = names[1] if len(names) > 1 else "density"
        label(axis, x=names[0], y=up if axis is axes[0] else "", title=title)
    if not parameters:
        note_left_out(figure, list(posterior)[2:])
    axes[0].legend(markerscale=4 if len(names) > 1 else 1)
    return figure


def search(source: Any) -> Any:
    """cESJD against each hyper-parameter, for a `Result` or for what `tune` returned."""
    trials = (_tuning(source) if isinstance(source, Result) else source).trials
    if not trials:
        raise ValueError("This run was given its kernel, so it made no search.")
    names = [
        n for n in ("gamma", "batch_size", "step_size") if len({getattr(t, n) for t in trials}) > 1
    ]
    figure, axes = _panels(len(names) or 1, sharey=True)
    for axis, name in zip(axes, names):
        values = [getattr(trial, name) for trial in trials]
        dots = axis.scatter(values, [t.cesjd for t in trials], c=[t.round + 1 for t in trials])
        axis.plot(getattr(best(trials), name), best(trials).cesjd, "r*", markersize=14)
        axis.set(xlabel=name, xscale="linear" if name == "gamma" else "log")
    axes[0].set(ylabel="cESJD")
    if names:
        figure.colorbar(dots, label="round", ticks=range(1, trials[-1].round + 2))
    return figure


def epsilon(result: Result, *, parameters: list[str] | None = None) -> Any:
    """Posterior medians with 50% and 90% bands against epsilon, from the recycled sample.

    Bands that have levelled off by the run's epsilon, the dashed line, show that it is small
    enough. They go as far as the weights are worth 100 draws.
    """
    recycled = result._recycled()
    columns = scalars(recycled.samples, 1)
    unit = result.epsilon
    if not 0 < unit < np.inf:
        unit = float(np.quantile(recycled.distance[recycled.distance > 0], 0.1))
    others = (recycled.at(width) for width in unit * np.geomspace(1 / 8, 8, 25))
    weights = {o.epsilon: normalise(o.log_weights) for o in others if o.ess >= 100}
    if not weights:
        raise ValueError("The recycled sample is too small to plot. Raise max_simulations.")
    figure, axes = _panel_for_each(list(columns), parameters)
    for name, axis in axes.items():
        order = np.argsort(columns[name])
        ranks = [
            np.searchsorted(w[order].cumsum(), [0.05, 0.25, 0.5, 0.75, 0.95])
            for w in weights.values()
        ]
        levels = columns[name][order][np.array(ranks)].T
        for low, high in ((0, 4), (1, 3)):
            axis.fill_between(list(weights), levels[low], levels[high], color="C0", alpha=0.25)
        axis.plot(list(weights), levels[2])
        axis.axvline(result.epsilon, color="k", linestyle="--")
        axis.set(xscale="log")
        label(axis, x="epsilon", y=name)
    return figure


def ranks(calibration: Any, *, parameters: list[str] | None = None) -> Any:
    """Histograms of `calibrate`'s ranks, over the band that holds 99% of a right sampler's bars."""
    from scipy.stats import binom

    bins = 8
    figure, axes = _panel_for_each(list(calibration.ranks), parameters, sharey=True)
    for name, axis in axes.items():
        found = calibration.ranks[name]
        axis.axhspan(*binom.interval(0.99, len(found), 1 / bins), color="0.88", zorder=0)
        axis.hist(found, bins, range=(-0.5, calibration.num_draws + 0.5), rwidth=0.9)
        label(axis, x="rank of the truth", title=f"{name}, p = {calibration.p_values[name]:.2g}")
    return figure


_draw = jax.jit(jax.vmap(draw, (None, None, 0)))


def _tuning(result: Result) -> Tuning:
    if result.tuning is None or not result.tuning.tolerances:
        raise ValueError("This run adapted nothing: it was given its kernel and epsilon.")
    return result.tuning


def _panel_for_each(
    every: list[str], parameters: list[str] | None, **options: Any
) -> tuple[Any, dict[str, Any]]:
    names = select(every, parameters) if parameters else every[:MOST_PANELS]
    figure, axes = _panels(len(names), **options)
    if not parameters:
        note_left_out(figure, every[MOST_PANELS:])
    return figure, dict(zip(names, axes))


def _panels(count: int, width: float = 3.4, **options: Any) -> tuple[Any, Any]:
    from matplotlib import pyplot

    size = (width * count + 0.6, 3.2)
    figure, axes = pyplot.subplots(
        1, count, figsize=size, layout="constrained", squeeze=False, **options
    )
    return figure, axes[0]
