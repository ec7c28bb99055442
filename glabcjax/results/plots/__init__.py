"""Pictures of a run. Each function returns a Matplotlib figure."""

from glabcjax.results.plots.posterior import corner
from glabcjax.results.plots.predictions import forecast, predictive
from glabcjax.results.plots.tuning import epsilon, proposals, ranks, search, tolerances

__all__ = [
    "corner",
    "epsilon",
    "forecast",
    "predictive",
    "proposals",
    "ranks",
    "search",
    "tolerances",
]
