"""The learner's simulations in formats 2 to 4, which held gaps from the data and no numbers."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np

from glabcjax.chains.outputs import as_outputs
from glabcjax.model.model import Model
from glabcjax.storage.outline import Record

Batch = tuple[Record, np.ndarray]  # with its raw outputs


def has_seeds(record: Record) -> bool:
    """Whether they follow from the rows' numbers."""
    return "gaps" not in record


def upgraded(batches: Iterable[Batch], model: Model) -> Iterator[Batch]:
    """Those of a stage came in order."""
    counts: collections.Counter[int] = collections.Counter()
    for record, raw in batches:
        if not has_seeds(record):
            stage = int(record["stage"][0])
            numbers = counts[stage] + np.arange(len(record["stage"]))
            counts[stage] += len(numbers)
            outputs = as_outputs(model, record["gaps"] + model.comparison.origin)
            record = record | {"outputs": outputs, "number": numbers}
        yield record, raw
