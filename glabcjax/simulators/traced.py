"""Simulators written in JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.tracing import UNTRACEABLE, HiddenRandomness, Traced, trace_function
from glabcjax.pytrees import pytree, static
from glabcjax.simulators import data, labels
from glabcjax.simulators.callbacks import STEPS, relay_of
from glabcjax.simulators.coding import REAL, Coding, as_numbers
from glabcjax.simulators.narrowing import require_in_range


@pytree
class TracedEngine:
    """A JAX simulator. It runs in every lane of a batch, wanted or not."""

    fn: Traced
    dtypes: tuple[Any, ...] = static()
    coding: Coding = static(default=REAL)
    has_host_steps: bool = static(default=False)
    skips = False

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        is_served = self.has_host_steps and not is_traced(args)
        return relay_of(STEPS).serve(fn, *args) if is_served else fn(*args)

    def generate(self, key: Array, params: Mapping[str, Array], like: Any) -> Any:
        dtypes = iter(self.dtypes)
        simulated = self.coding.encode("The simulator's output", self.fn(key, params))
        return data.each(lambda x: x.astype(next(dtypes)), simulated)

    def compare(
        self, key: Array, params: Mapping[str, Array], active: Any, model: Any, keep: bool
    ) -> tuple[Array, Array]:
        simulated = self.generate(key, params, None)
        distance, summary = model.comparison.compare(model.summarize(simulated))
        distance = jnp.where(model.comparison.complete(simulated), distance, jnp.nan)
        return distance, summary if keep else summary[:0]


def traced_engine(
    simulator: Callable[..., Any], params: Any, observed: Any, real: Any
) -> tuple[TracedEngine, Any]:
    """Check a JAX simulator against the data without running it, and give both one type."""
    hint = "If it is NumPy or other Python code, wrap it: glabcjax.host_simulator(simulator)."
    key = jax.eval_shape(jax.random.key, 0)
    try:
        fn = trace_function("The simulator", simulator, key, params, wrapper=_as_data)
    except HiddenRandomness:
        raise
    except (*UNTRACEABLE, AttributeError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise TypeError(f"JAX cannot trace simulator(key, params): {reason}. {hint}") from error
    simulated = fn.shapes
    if isinstance(simulated, Mapping):
        observed = labels.arrange("observed", observed, labels.labels_of(dict.fromkeys(simulated)))
    else:
        own = labels.labels_of(observed)
        observed = labels.arrange("observed", observed)
        if own.is_table:
            observed = np.column_stack([observed[name] for name in own.order])
    if REAL.covering(observed).has_text:
        raise TypeError(
            "observed must be an array of numbers, and holds text, which a JAX simulator cannot "
            "give. Turn it into numbers, or use glabcjax.host_simulator with a summary=."
        )
    if not data.size(observed):
        data.require_finite("observed", observed)
    data.require_match("data", simulated, observed)
    observed, coding = as_numbers("observed", observed, REAL.covering(simulated))
    simulated = jax.eval_shape(lambda output: coding.encode("The output", output), simulated)
    if not is_traced(observed):
        require_in_range("observed", data.flatten(observed), real)
    dtypes = data.each(lambda x, y: _common_dtype(x, y, real), simulated, observed)
    with np.errstate(over="ignore"):
        observed = data.each(lambda part, dtype: part.astype(dtype), observed, dtypes)
    return TracedEngine(fn, tuple(data.parts(dtypes)), coding), observed


def _as_data(simulator: Callable[..., Any], key: Array, params: Any) -> Any:
    simulated = simulator(key, params)
    if isinstance(simulated, Mapping | list | tuple | np.ndarray | float | int):
        leaves = jax.tree.leaves(simulated)
        if leaves and not is_traced(leaves):
            raise TypeError("it returned a constant that ignores its key and parameters")
    return data.to_jax(simulated)


def _common_dtype(simulated: Any, observed: Any, real: Any) -> Any:
    """The type in which a summary sees both: the simulator's, if the data fit it exactly."""
    if jnp.issubdtype(simulated.dtype, jnp.floating) or is_traced(observed):
        return real
    dtype = np.dtype(bool if simulated.dtype == bool else jnp.result_type(int))
    with np.errstate(invalid="ignore"):
        return dtype if np.array_equal(observed.astype(dtype), observed) else real
