"""Coverage that fails on a few data sets is judged again on more."""

import numpy as np
import pytest

from glabcjax.chains.outputs import Simulations
from glabcjax.results.diagnostics import verdict

BATCH = 64


@pytest.mark.parametrize(
    ("held", "has_time", "share", "passed"),
    [
        ([58, 0], True, 58 / 64, True),
        ([47, 58, 0], True, 105 / 128, True),
        ([47, 58], False, 47 / 64, False),
        ([47, 47], True, 47 / 64, False),
        ([47, 47, 47, 47, 64, 64], True, 47 / 64, False),
    ],
)
def test_only_a_failure_that_lasts_is_reported(held, has_time, share, passed, monkeypatch):
    """`held` counts the intervals that hold the truth, in each batch."""
    ranks = np.where(np.arange(BATCH) < np.array(held)[:, None], 0.5, 0.0).reshape(-1, 1)
    rows = Simulations(*[ranks] * len(Simulations._fields))

    def first_batch(rng, fit, rows, bank):
        return rows.outputs[:BATCH] if rows.size else None

    monkeypatch.setattr(verdict, "posterior_ranks", first_batch)
    check = verdict._covers(None, None, ["theta"], lambda: has_time, "coverage", rows, None)
    assert (check.figure, check.passed) == (share, passed)
