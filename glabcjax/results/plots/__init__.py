"""Pictures of a run. Each function returns a Matplotlib figure."""

from glabcjax.results.plots.posterior import corner, predictive
from glabcjax.results.plots.tuning import epsilon, proposals, ranks, search, tolerances

__all__ = ["corner", "epsilon", "predictive", "proposals", "ranks", "search", "tolerances"]
