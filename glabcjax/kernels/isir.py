"""ABC-i-SIR: iterated sampling importance resampling (the paper's Algorithm 2)."""

from typing import Any

import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.basics.checks import whole
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.model.model import Model
from glabcjax.proposals.base import as_proposal
from glabcjax.pytrees import pytree


@pytree
class Isir(ImportanceKernel):
    def log_threshold(self, log_winner: Any, log_total: Any, uniform: Any) -> Any:
        # Resampling among the batch and the current state leaves it with probability
        # total / (total + current). A uniform v exceeds the rest when current < total v / (1 - v).
        xp = namespace(log_total)
        with np.errstate(divide="ignore"):
            return log_total + xp.log(uniform / (1 - uniform))


def isir(model: Model, proposal: Any = None, *, batch_size: int) -> Kernel:
    """Simulate `batch_size` candidates, then resample among them and the current state.

    `proposal` is None for the prior, a dict of NumPyro distributions, or an object with
    `sample(key)` and `log_prob(vector)` over the unconstrained vector.
    """
    require_model(model)
    return Isir(model, as_proposal(model.space, proposal), whole("batch_size", batch_size))
