"""What an exact run ends with, whichever way it sampled."""

from typing import NamedTuple

import numpy as np

WANTED_DRAWS = 1000  # effective ones
FEWEST_DRAWS = 300  # of an answer that a budget has cut short


class Diagnostic(NamedTuple):
    """A test that the weights or the chains have passed. An answer that fails one is not given."""

    name: str
    figure: float
    limit: float


class Answer(NamedTuple):
    vectors: np.ndarray
    weights: np.ndarray  # which sum to 1
    log_evidence: float
    log_evidence_error: float
    diagnostics: list[Diagnostic]
