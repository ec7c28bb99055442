"""Simulators written in JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax import checks
from glabcjax.pytrees import Closure, pytree, static
from glabcjax.simulators import data

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@pytree
class TracedEngine:
    """A JAX simulator. It runs in every lane of a batch, wanted or not."""

    fn: Closure
    dtypes: tuple[Any, ...] = static()
    skips = False

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        return fn(*args)

    def generate(self, key: Array, params: Mapping[str, Array], like: Any) -> Any:
        dtypes = iter(self.dtypes)
        return data.each(lambda x: x.astype(next(dtypes)), data.to_jax(self.fn(key, params)))

    def compare(
        self, key: Array, params: Mapping[str, Array], active: Any, model: Any, keep: bool
    ) -> tuple[Array, Array]:
        simulated = self.generate(key, params, None)
        distance, summary = model.comparison.compare(model.summarize(simulated))
        distance = jnp.where(model.comparison.complete(simulated), distance, jnp.nan)
        return distance, summary if keep else summary[:0]


def traced_engine(
    simulator: Callable[..., Any], example: Callable[[], Any], observed: Any, real: Any
) -> tuple[TracedEngine, Any]:
    """Check a JAX simulator against the data without running it, and give both one type.

    `example()` gives parameters to trace it at.
    """
    fn = Closure.of(simulator)
    hint = "If it is NumPy or other Python code, wrap it: glabcjax.host_simulator(simulator)."

    def once(key: Array) -> Any:
        simulated = fn(key, example())
        if isinstance(simulated, Mapping | list | tuple | np.ndarray | float | int):
            leaves = jax.tree.leaves(simulated)
            if leaves and not checks.is_traced(leaves):
                raise TypeError("it returned a constant that ignores its key and parameters")
        return data.to_jax(simulated)

    try:
        simulated = jax.eval_shape(once, jax.random.key(0))
    except (*UNTRACEABLE, AttributeError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise TypeError(f"JAX cannot trace simulator(key, params): {reason}. {hint}") from error
    if hasattr(observed, "columns") and not isinstance(simulated, Mapping):
        observed = observed.to_numpy()
    observed = data.to_numpy("observed", observed)
    data.require_finite("observed", observed)
    data.require_match("data", simulated, observed)
    dtypes = data.each(lambda x, y: data.common_dtype(x, y, real), simulated, observed)
    with np.errstate(over="ignore"):
        observed = data.each(lambda part, dtype: part.astype(dtype), observed, dtypes)
    return TracedEngine(fn, tuple(data.parts(dtypes))), observed
