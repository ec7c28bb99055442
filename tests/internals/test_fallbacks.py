"""Each borrowed internal is taken away or changed, and a plain way or a clear error follows."""

import math
import re
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import reparam

import glabcjax as gl
from glabcjax.internals import description, jaxprs, measures, reparams, soft_failures, xla
from glabcjax.internals.borrowed import UnsupportedVersion
from glabcjax.internals.programs import program
from glabcjax.simulators.batching import CAUTIOUS_ROWS, batch_limit
from glabcjax.simulators.cost import is_cheap, simulation_cost
from tests.helpers import (
    NORMAL_PRIOR,
    add_noise,
    assert_moments,
    normal_model,
    normal_posterior,
    run,
)

PACKAGE = Path(gl.__file__).parent
BORROWED = re.compile(
    r"jaxpr\b|_jaxpr|\.eqns\b|\.primitive\b|compiler_options|xla_|XLA_FLAGS"
    r"|\bjax\.(extend|interpreters|_src|lib|core(?!\.Tracer))\b"
    r"|from jax import .*\b(core|extend|interpreters)\b"
    r"|\b(equinox|eqx|numpyro)\.(_[a-z]|internal)|\.__call__ = "
)


def test_only_one_folder_borrows():
    outside = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE / "internals"]
    found = {path: BORROWED.search(path.read_text(encoding="utf-8")) for path in outside}
    assert {name: match[0] for name, match in found.items() if match} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from jax.extend.core import Literal",
        "from jax import core",
        "jax.make_jaxpr(fn)",
        "traced.program.jaxpr",
        "jax.jit(fn, compiler_options=options)",
        'sys.modules["equinox._errors"]',
    ],
)
def test_a_planted_use_is_found(line):
    assert BORROWED.search(line)


ON_A_CPU = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")


@pytest.fixture
def refused(monkeypatch):
    options = set()
    monkeypatch.setattr(xla, "_refused", options)
    return options


def test_only_the_options_that_xla_refuses_are_left_out(refused):
    bad = {"xla_no_such_option": True, "xla_backend_optimization_level": "high"}
    assert xla.Jitted(lambda x: x + 1, {**bad, **xla.ONE_CORE})(1.0) == 2
    assert refused == set(bad.items())


@ON_A_CPU
def test_a_learners_program_runs_without_an_option_that_is_refused(refused, monkeypatch):
    monkeypatch.setattr(xla, "QUICK_TO_COMPILE", {**xla.QUICK_TO_COMPILE, "xla_withdrawn": 1})
    assert program(lambda x: 2 * x)(3.0) == 6
    assert refused == {("xla_withdrawn", 1)}


def test_another_error_of_a_program_is_raised_and_not_retried(refused):
    calls = []

    def fail():
        calls.append(None)
        raise jax.errors.JaxRuntimeError("INTERNAL: out of luck")

    with pytest.raises(jax.errors.JaxRuntimeError, match="out of luck"):
        xla.Jitted(fail, xla.ONE_CORE)()
    assert len(calls) == 1 and not refused


@ON_A_CPU
def test_sampling_is_right_with_no_option_and_no_measure(refused, monkeypatch):
    from glabcjax.runtime.devices import spread

    monkeypatch.setattr(xla, "LIGHTLY", {"xla_withdrawn": 1})
    monkeypatch.setattr(measures, "inner_jaxprs", lambda equation: equation.renamed)
    spread.cache_clear()
    try:
        model = normal_model()
        result = run(model, max_simulations=20_000, num_chains=4)
    finally:
        spread.cache_clear()
    assert refused == {("xla_withdrawn", 1)}
    assert simulation_cost(model.engine) == math.inf and not is_cheap(model)
    assert batch_limit(jnp.sin, jnp.ones(3)) == CAUTIOUS_ROWS
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize(
    "name",
    [
        "jax.interpreters.partial_eval.dce_jaxpr",
        "jax.extend.core.jaxprs_in_params",
        "jax.extend.core.Literal",
        "jax.extend.core.ClosedJaxpr",
        "jax.core.eval_jaxpr",
    ],
)
def test_a_missing_part_of_jax_is_named(name, monkeypatch):
    monkeypatch.delattr(name)
    with pytest.raises(UnsupportedVersion, match=f"needs {name}.*pip install 'jax"):
        gl.Model(NORMAL_PRIOR, add_noise, 0.0).simulate(0, {"theta": 1.0})


def test_a_changed_part_of_jax_is_named(monkeypatch):
    monkeypatch.setattr("jax.interpreters.partial_eval.dce_jaxpr", lambda jaxpr: jaxpr)
    with pytest.raises(UnsupportedVersion, match="dce_jaxpr"):
        normal_model()
    with pytest.raises(UnsupportedVersion, match="dce_jaxpr"):
        jaxprs.dependencies(jnp.add, 1.0, 2.0)


def test_a_changed_layout_of_jaxprs_is_named(monkeypatch):
    monkeypatch.setattr(description, "_is_a_known_rule", lambda equation, _: equation.renamed)
    with pytest.raises(UnsupportedVersion, match="layout of a jaxpr"):
        normal_model()


def guarded(key, params):
    import equinox

    return equinox.error_if(params["theta"], params["theta"] > 5, "The solve failed.")


def test_equinox_raises_its_own_error_if_its_function_has_moved(monkeypatch):
    assert np.isnan(gl.Model(NORMAL_PRIOR, guarded, 0.0).simulate(0, {"theta": 9.0}))
    monkeypatch.setattr(soft_failures, "FUNCTION", "moved")
    model = gl.Model(NORMAL_PRIOR, guarded, 0.0)
    assert model.simulate(0, {"theta": 1.0}) == 1
    with pytest.raises(Exception, match="The solve failed"):
        jax.block_until_ready(model.simulate(0, {"theta": 9.0}))


def test_a_function_of_equinox_with_other_parameters_is_left_alone(monkeypatch):
    def reordered(pred, x):
        return x

    module = types.SimpleNamespace(**{soft_failures.FUNCTION: reordered})
    monkeypatch.setitem(sys.modules, soft_failures.MODULE, module)
    with soft_failures.soft_failures():
        assert getattr(module, soft_failures.FUNCTION) is reordered


@pytest.mark.parametrize(("name", "value"), [("CLASS", "Moved"), ("PARAMETERS", ["self", "site"])])
def test_an_angle_is_refused_if_its_reparameteriser_has_changed(name, value, monkeypatch):
    def prior():
        with numpyro.handlers.reparam(config={"theta": reparam.CircularReparam()}):
            numpyro.sample("theta", dist.VonMises(0.0, 1.0))

    monkeypatch.setattr(reparams, name, value)
    assert gl.Model(NORMAL_PRIOR, add_noise, 0.0).space.size == 1
    with pytest.raises((TypeError, ValueError), match="theta_unwrapped"):
        gl.Model(prior, add_noise, 0.0)
