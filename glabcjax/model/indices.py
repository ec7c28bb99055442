"""Refusing a model that indexes past the end of an array, as subjects numbered from 1 do."""

from typing import Any

import jax
from jax import Array

from glabcjax.internals.indexing import find_overrun


def require_indices_in_range(model: Any) -> None:
    """Of the prior, and of a simulator and a summary in JAX. NumPy raises by itself."""

    def one_run(key: Array) -> Any:
        first, second = jax.random.split(key)
        vector = model.space.sample(first)
        if model.engine.skips:
            return model.space.decode(vector)
        return model.evaluate(second, vector, whole=True)

    if overrun := find_overrun(one_run):
        value, length, place = overrun
        found = f"the index {value if value >= 0 else value - length}"
        raise IndexError(
            f"The model reads {found} of an axis of length {length}, at {place}. JAX would use the "
            "nearest entry in silence. Number subjects and groups from 0, as subject - 1 or "
            "pd.factorize(subject)[0] does, and give the array an entry for each. If the nearest "
            "entry is meant, write x.at[index].get(mode='clip')."
        )
