"""Pictures of a run. Each function returns a Matplotlib figure."""

from typing import Any

import jax
import numpy as np

from glabcjax.adaptation.search import best
from glabcjax.adaptation.settings import Tuning
from glabcjax.model.naming import Namer, scalars
from glabcjax.proposals.base import draw
from glabcjax.results.result import Result

__all__ = ["proposals", "search", "tolerances"]


def tolerances(result: Result) -> Any:
    """The auxiliary tolerance against the simulations spent."""
    tuning = _tuning(result)
    figure, (axis,) = _panels(1, 5)
    axis.plot(tuning.simulations, tuning.tolerances, "o-", label="tolerance")
    axis.axhline(result.epsilon, color="k", linestyle="--", label="epsilon")
    axis.set(xlabel="simulations", yscale="log" if min(tuning.tolerances) > 0 else "linear")
    axis.legend()
    return figure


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
    space, posterior = result.model.space, scalars(result.samples, 2)
    names = parameters or list(posterior)[:2]
    figure, axes = _panels(len(refits), sharex=True, sharey=True)
    keys, namer = jax.random.split(jax.random.key(0), 2000), Namer(space)
    for axis, refit in zip(axes, refits):
        drawn = scalars(namer(np.asarray(_draw(space, tuning.proposals[refit], keys))), 1)
        for label, values in (("proposal", drawn), ("posterior", posterior)):
            columns = [values[name].ravel()[:: -(-values[name].size // 2000)] for name in names]
            if len(columns) == 1:
                axis.hist(*columns, bins=50, density=True, alpha=0.5, label=label)
            else:
                axis.scatter(*columns, s=2, alpha=0.3, label=label)
        axis.set(title=f"refit {refit + 1}, tolerance {tuning.tolerances[refit]:.3g}")
        axis.set(xlabel=names[0])
    axes[0].set(ylabel=names[1] if len(names) > 1 else "density")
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


_draw = jax.jit(jax.vmap(draw, (None, None, 0)))


def _tuning(result: Result) -> Tuning:
    if result.tuning is None or not result.tuning.tolerances:
        raise ValueError("This run adapted nothing: it was given its kernel and epsilon.")
    return result.tuning


def _panels(count: int, width: float = 3.4, **options: Any) -> tuple[Any, Any]:
    from matplotlib import pyplot

    size = (width * count + 0.6, 3.2)
    figure, axes = pyplot.subplots(
        1, count, figsize=size, layout="constrained", squeeze=False, **options
    )
    return figure, axes[0]
