"""Finding a prior's parameters, in a dict of distributions or in a NumPyro program."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro.distributions import Distribution, MaskedDistribution

from glabcjax.model.priors.from_scipy import from_scipy, is_scipy
from glabcjax.model.priors.program import Prior, Site, free_shape_of, run
from glabcjax.model.priors.supports import is_number, is_point_mass, require_density
from glabcjax.pytrees import Closure


def from_distributions(argument: str, distributions: Mapping[str, Any]) -> Prior:
    """Independent distributions. A number is a fixed parameter."""
    pairs = []
    for name, value in distributions.items():
        if is_scipy(value):
            value = from_scipy(f"{argument}[{name!r}]", value)
        if not isinstance(name, str) or not (isinstance(value, Distribution) or is_number(value)):
            kind = f"{type(value).__module__}.{type(value).__name__}"
            raise TypeError(
                f"{argument}[{name!r}] must be a NumPyro distribution, a frozen SciPy one or a "
                "number, under a string name, such as numpyro.distributions.Normal(0, 1); got "
                f"{kind}."
            )
        if not isinstance(value, Distribution) and not np.isfinite(value).all():
            raise ValueError(f"{argument}[{name!r}] is fixed at {value}, which is not finite.")
        pairs.append((name, value if isinstance(value, Distribution) else np.asarray(value)))
    return from_program(_independent, pairs)


def _independent(pairs: list[tuple[str, Any]]) -> None:
    for name, value in pairs:
        (numpyro.sample if isinstance(value, Distribution) else numpyro.deterministic)(name, value)


def from_program(fn: Callable[..., Any], *args: Any, observes: bool = False) -> Prior:
    """A NumPyro program's latent sites. Nothing is run, only traced."""
    try:
        return _inspect(Closure.of(fn, *args), observes)
    except Exception:  # arguments may be needed as concrete values; a real fault recurs below
        pass
    return _inspect(Closure.opaque(fn, *args), observes)


def depends_on(jaxpr: Any, output: int) -> list[bool]:
    """Which of a jaxpr's inputs one of its outputs is computed from."""
    return dce_jaxpr(jaxpr, [index == output for index in range(len(jaxpr.outvars))])[1]


def _inspect(program: Closure, observes: bool) -> Prior:
    found: list[tuple[str, tuple[int, ...], Any]] = []  # the last is None for a deterministic site
    dims = []

    def look(key: Array, program: Closure) -> list[Array]:
        values = []
        for name, message in run(program, key).items():
            _require_generative(message, observes)
            if message["type"] not in ("sample", "deterministic"):
                continue
            shape = jnp.shape(message["value"])
            dims.append((name, _plate_names(message, len(shape))))
            if message["type"] == "deterministic" or not message["is_observed"]:
                layout = None
                if message["type"] == "sample" and not is_point_mass(message["fn"]):
                    require_density(name, message["fn"])
                    support = message["fn"].support
                    layout = free_shape_of(support, shape), support.is_discrete
                found.append((name, shape, layout))
                values.append(jnp.asarray(message["value"]))
        return values

    try:
        jaxpr = jax.make_jaxpr(look)(jax.random.key(0), program).jaxpr
    except NotImplementedError as error:
        raise improper([name for name, _, _ in found]) from error
    sites: list[Site] = []
    derived = []
    for index, (name, shape, layout) in enumerate(found):
        if layout is not None and depends_on(jaxpr, index)[0]:
            sites.append(
                Site(name, shape, layout[0], sites[-1].columns.stop if sites else 0, layout[1])
            )
        else:  # a handler such as `substitute` may have fixed it
            derived.append(name)
    if not sites:
        raise ValueError("prior has no parameters; give it at least one distribution.")
    return Prior(program, tuple(sites), tuple(derived), tuple(dims), jnp.result_type(float))


def improper(names: list[str]) -> TypeError:
    return TypeError(
        "Every prior must be proper, with `sample`, `log_prob` and a support that NumPyro can "
        f"transform. One among or after the sites {names} is not."
    )


def _require_generative(message: Mapping[str, Any], observes: bool) -> None:
    name = message["name"]
    if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
        raise ValueError(f"Plate {name!r} subsamples. ABC needs all the data: drop subsample_size.")
    if message["type"] != "sample":
        return
    if message["is_observed"] and message["infer"].get("is_auxiliary"):
        raise ValueError(
            f"Site {name!r} is a numpyro.factor, which cannot be simulated. "
            "Express it as a prior distribution, or have the simulator return NaN where it is 0."
        )
    if message["scale"] is not None or isinstance(message["fn"], MaskedDistribution):
        raise ValueError(
            f"Site {name!r} is scaled or masked, which changes its density but not its draws. "
            "Remove the handler, and drop unwanted observations with `summary=`."
        )
    if message["is_observed"] and not observes:
        raise ValueError(f"prior observes site {name!r}. Use from_numpyro for a model with obs=.")


def _plate_names(message: Mapping[str, Any], ndim: int) -> tuple[str | None, ...]:
    names: list[str | None] = [None] * ndim
    if message["type"] == "sample":
        for frame in message["cond_indep_stack"]:
            axis = ndim + frame.dim - message["fn"].event_dim
            if axis >= 0:
                names[axis] = frame.name
    return tuple(names)
