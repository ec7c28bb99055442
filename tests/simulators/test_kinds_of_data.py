"""Complex numbers, text, inf and pandas' own number types are data like any other."""

import warnings
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, assert_learnt, assert_moments, listen, run

DAYS = pd.date_range("2020-01-01", periods=4)


def constant(simulated, observed, engine="host", **options):
    if engine == "jax":
        simulator = lambda key, p: jax.tree.map(lambda x: x + 0 * p["theta"], simulated)  # noqa: E731
    else:
        simulator = gl.host_simulator(lambda rng, p: simulated)
    return gl.Model(NORMAL_PRIOR, simulator, observed, epsilon=1.0, **options)


def measured(model):
    """The distance of one simulation, which is inf for a failure."""
    evaluation = model.engine.call(model.evaluate, jax.random.key(0), jnp.zeros(1))
    return float(evaluation.point.distance)


def distance(*args, **options):
    return measured(constant(*args, **options))


@pytest.mark.parametrize("engine", ["jax", "host"])
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({}, 13),
        ({"scale": [1.0, 12.0]}, 26**0.5),
        ({"summary": lambda z: z.imag}, 160**0.5),
        ({"summary": lambda z: jnp.imag(z)}, 160**0.5),
        ({"summary": lambda z: z.sum()}, 265**0.5),
        ({"summary": lambda z: jnp.sum(z)}, 265**0.5),
        ({"distance": lambda x, y: abs(x - y).sum()}, 17),
    ],
)
def test_both_parts_of_a_complex_number_are_data(engine, options, wanted):
    model = constant(np.array([4 + 5j, 14j]), [1 + 1j, 2j], engine, **options)
    assert measured(model) == pytest.approx(wanted)
    assert measured(model.with_observed([4 + 5j, 14j])) == 0
    assert measured(model.with_observed(model.observed)) == pytest.approx(wanted)
    np.testing.assert_array_equal(model.simulate(0, {"theta": 0.0}), [4 + 5j, 14j])


@pytest.mark.parametrize("engine", ["jax", "host"])
def test_complex_beside_real(engine):
    simulated = {"n": np.array(2.0), "z": np.array([3.0])}
    assert distance(simulated, {"z": [4j], "n": 2}, engine) == 5
    assert distance(np.array([1j, 7]), [0j, np.nan], engine, missing="ignore") == 1
    assert distance(np.array([3 + 4j]), [1.0], engine, summary=abs) == 4
    wave = np.array([0.0, 1, 0, -1])
    transform = (jnp if engine == "jax" else np).fft.rfft
    assert distance(wave, np.zeros(4), engine, summary=transform) == pytest.approx(2)


def test_an_imaginary_part_is_never_dropped():
    assert distance(np.array([3 + 4j]), [0.0], "jax") == 5
    with pytest.raises(TypeError, match=r"np.asarray\(observed, complex\)"):
        distance([3 + 4j], [0.0])
    assert distance([3 + 4j], np.asarray([0.0], complex)) == 5
    frame = pd.DataFrame({"n": [1.0], "z": [4j]})
    assert distance({"n": [4.0], "z": [0j]}, frame) == 5
    assert distance([np.complex64(4j), Decimal(3)], [0j, 0]) == 5


@pytest.mark.parametrize(
    "column",
    [
        [Decimal("1.5"), Decimal(0)],
        [Fraction(3, 2), 0],
        pd.array([1.5, 0], "Float64"),
        pd.Categorical([Decimal("1.5"), Decimal(0)]),
        pd.Series([1.5, np.False_], dtype=object),
    ],
)
def test_a_column_of_any_numbers_is_data(column):
    frame = pd.DataFrame({"site": ["a", "b"], "n": [1, 2], "price": column})
    assert constant(frame, frame).observed["price"].tolist() == [1.5, 0]
    assert distance(frame.assign(price=[4.5, 4]), frame) == 5


@pytest.mark.parametrize(
    "column", [["1.5", "2"], [1.5, "n/a"], ["3,25", "<1"], pd.to_timedelta([1, 2], "s")]
)
def test_numbers_do_not_become_labels_in_silence(column):
    frame = pd.DataFrame({"n": [1, 2], "price": column})
    with pytest.raises(ValueError, match=r"observed\['price'\].*set_index"):
        constant(frame, frame)
    with warnings.catch_warnings(action="error"):
        constant(frame, frame.set_index("price"))


SORTED = pd.Series([3, 1, 2]).sort_values()


@pytest.mark.parametrize(
    ("simulated", "observed", "summary"),
    [
        (pd.Series([1, 2, 3]), SORTED, None),
        (SORTED, pd.Series([1, 2, 3]), None),
        (pd.Series([2, 3, 1]).sort_values(), SORTED, None),
        (pd.DataFrame({"n": [1, 2, 3]}), SORTED.to_frame("n"), None),
        (SORTED, pd.Series([1, 2, 3]), lambda x: x.iloc[0]),
        ([1, 2, 3], [3, 1, 2], lambda x: pd.Series(x).sort_values()),
    ],
)
def test_row_numbers_are_not_taken_for_labels_in_silence(simulated, observed, summary):
    with pytest.raises(ValueError, match=r"reset_index\(drop=True\)"):
        distance(simulated, observed, summary=summary)


def test_the_advice_on_row_numbers_works():
    with warnings.catch_warnings(action="error"):
        assert distance(pd.Series([1, 2, 3]), SORTED.reset_index(drop=True)) == 0
        assert distance(pd.Series([3, 1, 2]).rename_axis("id"), SORTED.rename_axis("id")) == 0
        assert distance([0, 0, 1], [1, 1, 0], summary=lambda x: pd.Series(x).value_counts()) < 1.5


@pytest.mark.parametrize("engine", ["jax", "host"])
@pytest.mark.parametrize("form", [lambda s: s, lambda s: s.to_numpy(), lambda s: s.to_frame()])
def test_longer_data_are_told_to_build_a_new_model(engine, form):
    longer = pd.Series([1.0, 2, 3, 4], DAYS)
    model = constant(np.ones(3), longer[:3], engine)
    with pytest.raises(ValueError, match=r"\(4,\).*with_observed.*\(3,\).*new Model"):
        model.with_observed(form(longer))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_batch_is_told_to_use_vmap(on_host):
    def double(_, params):
        return 2 * params["theta"]

    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(double) if on_host else double, 0.0)
    batch = {"theta": np.arange(3.0)}
    keys = jax.random.split(jax.random.key(0), 3)
    for key, params in [(0, batch), (keys, batch), (0, pd.DataFrame(batch))]:
        with pytest.raises(ValueError, match=r"'theta' has shape \(\).*\(3,\).*jax.vmap"):
            model.simulate(key, params)
    assert jax.vmap(model.simulate)(keys, batch).tolist() == [0, 2, 4]


@pytest.mark.parametrize(("engine", "xp"), [("jax", jnp), ("host", jnp), ("host", np)])
def test_inf_reaches_the_summary_only_if_the_observed_data_hold_it(engine, xp):
    def capped(times):
        return xp.minimum(times, 10)

    model = constant(np.array([np.inf, 6]), [7, np.inf], engine, summary=capped)
    assert measured(model) == 5
    assert measured(model.with_observed([7, 10])) == np.inf
    assert measured(model.with_observed([7, 10]).with_observed([np.inf, 5])) == 1
    assert distance(np.array([np.nan, 6]), [7, np.inf], engine, summary=xp.isinf) == np.inf
    with pytest.raises(ValueError, match="inf.*summary="):
        constant(np.ones(2), [7, np.inf], engine)


@pytest.mark.parametrize(
    ("form", "summary"),
    [
        (list, lambda flips: np.sum(flips == "H")),
        (list, lambda flips: flips.count("H")),
        (np.array, lambda flips: sum(flip == "H" for flip in flips)),
        ("".join, lambda flips: flips.count("H")),
        (pd.Series, lambda flips: flips.value_counts()["H"]),
        (lambda x: {"flip": x, "n": 3}, lambda named: named["flip"].count("H") + named["n"]),
        (lambda x: pd.DataFrame({"flip": x}), lambda frame: frame.flip.eq("H").sum()),
    ],
)
def test_text_reaches_the_summary(form, summary):
    model = constant(form(["H", "H", "H", "édge"]), form(["H", "T", "T", "T"]), summary=summary)
    assert measured(model) == 2
    assert measured(model.with_observed(form(["H", "H", "T", "T"]))) == 1


def test_text_is_not_mixed_up_with_numbers():
    def heads(flips):
        return np.sum(flips == "H")

    simulated = constant(["T", "H"], ["H", "H"], summary=heads).simulate(0, {"theta": 0.0})
    assert simulated.tolist() == ["T", "H"]
    assert distance(np.nan, ["H", "T"], summary=heads) == np.inf
    with pytest.raises(TypeError, match="numbers where the observed data have text"):
        distance([1, 0], ["H", "T"], summary=heads)
    with pytest.raises(TypeError, match="has text"):
        distance(["H", "T"], [1, 0], summary=heads)
    with pytest.raises(TypeError, match="text.*summary="):
        constant(["H"], ["H"])
    with pytest.raises(TypeError, match="text.*host_simulator"):
        constant(np.ones(1), ["H"], "jax", summary=heads)
    with pytest.raises(TypeError, match="numbers or of strings"):
        constant(["H"], ["H", 1.5], summary=heads)


def flips(rng, params):
    return np.where(rng.random((*params["p"].shape, 10)) < params["p"][..., None], "H", "tail")


def waits(rng, params):
    return np.where(flips(rng, params) == "H", np.inf, 1.0)


def spins(rng, params):
    return np.where(flips(rng, params) == "H", 1j, 0)


COINS = {  # each has seven heads in ten
    "text": (flips, ["H"] * 7 + ["tail"] * 3, lambda x: np.sum(x == "H")),
    "inf": (waits, [np.inf] * 7 + [1] * 3, lambda x: np.isinf(x).sum()),
    "complex": (spins, [1j] * 7 + [0] * 3, np.sum),
}
BETA_8_4 = 8 / 12, (8 * 4 / (12**2 * 13)) ** 0.5


def coin(kind):
    simulator, observed, summary = COINS[kind]
    simulator = gl.host_simulator(simulator, batched=True)
    return gl.Model({"p": dist.Uniform()}, simulator, observed, summary=summary, epsilon=0.0)


@pytest.mark.long
@pytest.mark.parametrize("kind", COINS)
def test_such_a_run_is_right_and_is_stored_and_exported(kind, tmp_path):
    model = coin(kind)
    result = run(model, max_simulations=30_000, checkpoint=tmp_path / "run")
    assert_moments(result.samples["p"], *BETA_8_4)
    result.save(tmp_path / "saved")
    for folder in ("run", "saved"):
        loaded = gl.load(tmp_path / folder)
        np.testing.assert_array_equal(loaded.observed, model.observed)
        assert model.with_observed(loaded.observed).comparison.target.max() == 7
    result.to_arviz(posterior_predictive=3).to_netcdf(tmp_path / "exported.nc")


@pytest.mark.long
@pytest.mark.parametrize("kind", COINS)
def test_stored_simulations_of_such_data_are_learnt_from(kind):
    rng = np.random.default_rng(0)
    params = {"p": rng.random(1000)}
    stored = params, COINS[kind][0](rng, params)
    posterior, _ = listen(gl.infer, 0, coin(kind), simulations=stored, max_simulations=0)
    assert_learnt(posterior.samples["p"], *BETA_8_4, simulations=1000)
