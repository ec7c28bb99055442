"""Independent multiple-try Metropolis, and independence Metropolis as its one-try case."""

from typing import Any

import numpy as np

from glabcjax.arrays import namespace
from glabcjax.checks import whole
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.model.model import Model
from glabcjax.proposals.base import as_proposal
from glabcjax.pytrees import pytree


@pytree
class MultipleTry(ImportanceKernel):
    def log_threshold(self, log_winner: Any, log_total: Any, uniform: Any) -> Any:
        return multiple_try_threshold(log_winner, log_total, uniform)


def multiple_try_threshold(log_winner: Any, log_total: Any, uniform: Any) -> Any:
    # Accept with probability min(1, total / (total - winner + current)): for a uniform v,
    # when current < winner + total v / (1 - v). This form has no subtraction to lose digits.
    xp = namespace(log_total)
    with np.errstate(divide="ignore", invalid="ignore"):
        spare = xp.exp(log_winner - log_total) + uniform / (1 - uniform)
        return xp.where(log_total > -xp.inf, log_total + xp.log(spare), -xp.inf)


def multiple_try(model: Model, proposal: Any = None, *, batch_size: int) -> Kernel:
    """Pick one of `batch_size` candidates by weight, then accept or reject it.

    It costs what `isir` does and moves at least as often. `proposal` is as for `isir`.
    """
    require_model(model)
    return MultipleTry(model, as_proposal(model.space, proposal), whole("batch_size", batch_size))


def independent(model: Model, proposal: Any = None) -> Kernel:
    """Independence Metropolis: one candidate a step. `proposal` is as for `isir`."""
    return multiple_try(model, proposal, batch_size=1)
