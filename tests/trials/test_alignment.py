"""In any order of rows, columns and levels, and after saving: the same answer, or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import glabcjax as gl
from tests.helpers import SIGMAS, listen

pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")

COUNT = 24
CUES = ["invalid", "none", "valid"]
PRIOR = {"slope": dist.Normal(1, 0.5)}
AT = {"slope": 1.0}
OUTPUTS = ["y", "key"]
COVARIATES = ["dose", "cue"]


def trial(key, params, row):
    noise, coin = jax.random.split(key)
    y = params["slope"] * row["dose"] + 2 * row["cue"] + 0.5 * jax.random.normal(noise)
    return {"y": y, "key": jax.random.bernoulli(coin, 0.8)}


def experiment(seed):
    """The same design, in an order of its own."""
    rng = np.random.default_rng(seed)
    dose = rng.permutation(np.linspace(-2, 2, COUNT))
    cue = rng.permutation(np.arange(COUNT) % 3)
    columns = {
        "dose": dose,
        "cue": np.array(CUES)[cue],
        "y": rng.normal(dose + 2 * cue, 0.5),
        "key": pd.Categorical(1 + (rng.random(COUNT) < 0.8), [1, 2]),
    }
    return pd.DataFrame(columns)


TABLE = experiment(0)
OTHER = experiment(1)
DATED = TABLE.set_axis(pd.date_range("2024-01-01", periods=COUNT, name="day"))


def model_of(table=TABLE, covariates=TABLE, **options):
    simulator = gl.per_trial(trial, covariates[COVARIATES])
    return gl.Model(PRIOR, simulator, table.drop(columns=COVARIATES), **options)


def saved_and_loaded(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    fit.save(folder)
    return folder, gl.load(folder)


@pytest.fixture(scope="module")
def likelihoods(tmp_path_factory):
    model = model_of(DATED, DATED, missing="ignore")
    learnt = listen(gl.learn_likelihood, 0, model, max_simulations=400)[0]
    return learnt, saved_and_loaded(learnt, tmp_path_factory)[1]


@pytest.fixture(scope="module")
def posterior(likelihoods):
    return likelihoods[0].infer(0, OTHER.set_axis([f"t{n}" for n in range(COUNT)]))


def assert_slope(posterior, table):
    """Within half a spread, where other rows' covariates would move it by ten."""
    residuals = table.y - 2 * table.cue.map(CUES.index).astype(float)
    precision = 4 + 4 * table.dose @ table.dose
    mean = (4 + 4 * table.dose @ residuals) / precision
    assert posterior.samples["slope"].mean() == pytest.approx(mean, abs=0.5 * precision**-0.5)


def shuffled(rng, table):
    """Its rows, its columns and the levels of each."""
    table = table.iloc[rng.permutation(len(table))]
    if isinstance(table, pd.Series):
        return table
    table = table.iloc[:, rng.permutation(table.shape[1])].copy()
    for name in {"cue", "key"} & set(table):
        levels = rng.permutation(sorted(set(table[name])))
        table[name] = pd.Categorical(table[name].tolist(), levels)
    return table


def assert_same_or_refused(call, tables, tolerance=1e-5):
    """`call` takes the tables, each shuffled in its own way. Returns how often it was refused."""
    wanted = call(*tables)
    refusals = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        try:
            found = call(*(shuffled(rng, table) for table in tables))
        except ValueError as error:
            assert any(word in str(error) for word in ("index", "labels", "order")), error
            refusals += 1
        else:
            same = lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance)  # noqa: E731
            jax.tree.map(same, found, wanted)
    return refusals


INDEXES = {
    "numbers": pd.RangeIndex(COUNT),
    "a slice": pd.RangeIndex(60, 60 + COUNT),
    "dates": DATED.index,
    "two levels": pd.MultiIndex.from_product([range(4), list("abcdef")], names=["block", "step"]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_model_pairs_rows_by_their_index(index):
    table = TABLE.set_axis(INDEXES[index])

    def pairs(observed, covariates):
        simulator = gl.per_trial(lambda key, p, row: p["slope"] * row["dose"], covariates)
        model = gl.Model(PRIOR, simulator, observed)
        return model.simulate(0, AT)[np.argsort(model.observed)]

    np.testing.assert_allclose(pairs(table.y, table), table.sort_values("y").dose, 1e-6)
    assert not assert_same_or_refused(pairs, [table.y, table])
    assert not assert_same_or_refused(
        lambda y, dose, cue: pairs(y, {"cue": cue, "dose": dose}), [table.y, table.dose, table.cue]
    )


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("columns", [OUTPUTS, OUTPUTS + COVARIATES])
def test_with_observed_gives_the_same_model_or_refuses(index, columns):
    table = TABLE.set_axis(INDEXES[index])
    model = model_of(table, table)
    jax.tree.map(
        np.testing.assert_array_equal, model.with_observed(table[columns]).observed, model.observed
    )
    refusals = assert_same_or_refused(
        lambda own: model.with_observed(own).observed, [table[columns]]
    )
    assert bool(refusals) == (index == "numbers" and columns == OUTPUTS)


def test_with_observed_refuses_other_covariates_and_row_numbers_and_reads_categories():
    model = model_of()
    with pytest.raises(ValueError, match=r"other values of \['cue', 'dose'\]"):
        model.with_observed(OTHER)
    for key in TABLE.key.astype(int), model.observed["key"]:
        found = model.with_observed({"y": TABLE.y, "key": key}).observed["key"]
        assert found.tolist() == TABLE.key.cat.codes.tolist()
    with pytest.raises(ValueError, match="could hold the categories"):
        model.with_observed({"y": TABLE.y, "key": np.ones(COUNT)})
    plain = gl.Model(PRIOR, lambda key, p: p["slope"] * TABLE.dose.to_numpy(), np.zeros(COUNT))
    with pytest.raises(ValueError, match=r"reset_index\(drop=True\)"):
        plain.with_observed(TABLE.y.sort_values())


@pytest.mark.parametrize(
    ("observed", "covariates", "message"),
    [
        (TABLE.set_axis(INDEXES["a slice"]).sort_values("y"), TABLE, "same labels"),
        (TABLE.drop(index=3), TABLE.drop(index=4), "same labels"),
        (TABLE.set_axis([0, 1] * 12), TABLE.set_axis([1, 0] * 12), "each once"),
    ],
)
def test_indexes_that_pair_no_rows_are_refused(observed, covariates, message):
    with pytest.raises(ValueError, match=message):
        model_of(observed, covariates)


def test_a_shared_column_shows_rows_that_were_sorted_and_renumbered():
    observed = TABLE[OUTPUTS].sort_values("y").reset_index(drop=True)
    with pytest.raises(ValueError, match="same values of 'y', in different rows"):
        gl.Model(PRIOR, gl.per_trial(trial, TABLE), observed)


@pytest.mark.long
def test_a_design_serves_a_later_slice_of_a_table():
    model = model_of(TABLE.set_axis(INDEXES["a slice"]), TABLE)
    np.testing.assert_array_equal(model.simulate(0, AT)["y"], model_of().simulate(0, AT)["y"])


def test_the_levels_of_an_index_go_by_name():
    moves = pd.DataFrame({"from": list("aabb"), "to": list("abab"), "n": [1.0, 2, 3, 4]})
    model = gl.Model(PRIOR, lambda key, p: {"n": p["slope"] * jnp.ones(4)}, moves)
    assert model.with_observed(moves[["to", "from", "n"]]).observed["n"].tolist() == [1, 2, 3, 4]


@pytest.mark.long
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_distribution_gives_the_same_density_or_refuses(likelihoods, is_loaded):
    likelihood = likelihoods[is_loaded]
    wanted = float(likelihoods[0](AT, OTHER).log_prob(OTHER).sum())
    for call, tables in [
        (lambda own, given: likelihood(AT, given).log_prob(own), [OTHER[OUTPUTS], OTHER]),
        (lambda own: likelihood(AT).log_prob(own), [OTHER]),
        (lambda own: likelihood(AT).log_prob(own.set_index(COVARIATES)), [OTHER]),
        (
            lambda own: likelihood(AT, own.set_index("dose")).log_prob(own.set_index("dose")),
            [OTHER],
        ),
    ]:
        assert float(call(*tables).sum()) == pytest.approx(wanted, rel=1e-5)
        assert not assert_same_or_refused(lambda *own, call=call: call(*own).sum(), tables)
    usual = likelihood(AT).log_prob
    assert not assert_same_or_refused(usual, [DATED[OUTPUTS]])
    assert assert_same_or_refused(usual, [TABLE[OUTPUTS]])
    assert not assert_same_or_refused(
        lambda slope, given, own: likelihood({"slope": slope}, given).log_prob(own).sum(),
        [1 + OTHER.dose / 10, OTHER[COVARIATES], OTHER[OUTPUTS]],
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "observed",
    [
        OTHER.rename(columns={"dose": "Dose", "cue": "Cue"}),
        OTHER.rename(columns={"dose": "Dose"}),
        OTHER[OUTPUTS].set_axis(pd.Index(OTHER.dose, name="amount")),
        OTHER[OUTPUTS].set_axis(np.sort(OTHER.dose)),
    ],
)
def test_the_models_covariates_serve_only_data_that_bring_none(likelihoods, observed):
    for likelihood in likelihoods:
        with pytest.raises(ValueError, match="lacks|their covariates"):
            likelihood.infer(0, observed)
        with pytest.raises(ValueError, match="lacks|their covariates"):
            likelihood(AT).log_prob(observed)


@pytest.mark.long
def test_covariates_that_were_renumbered_and_categories_that_were_recoded_are_refused(likelihoods):
    likelihood = likelihoods[1]
    renumbered = OTHER[COVARIATES].sort_values("dose").reset_index(drop=True)
    with pytest.raises(ValueError, match="in different rows"):
        likelihood(AT, renumbered).log_prob(OTHER)
    with pytest.raises(ValueError, match="in different rows"):
        likelihood.infer(0, OTHER, covariates=renumbered)
    with pytest.raises(ValueError, match=r"holds 0, and its levels are \[1, 2\]"):
        likelihood.infer(0, OTHER.assign(key=OTHER.key.cat.codes))


@pytest.mark.long
def test_infer_finds_each_rows_covariates(likelihoods):
    learnt, loaded = likelihoods
    rng = np.random.default_rng(0)
    assert_slope(learnt.infer(0, shuffled(rng, OTHER).set_index(COVARIATES)), OTHER)
    observed = shuffled(rng, OTHER[OUTPUTS])
    assert_slope(loaded.infer(0, observed, covariates=shuffled(rng, OTHER)), OTHER)


@pytest.mark.long
def test_infer_many_gives_a_posterior_for_each_group(likelihoods):
    tables = {"ann": OTHER.assign(y=OTHER.y + OTHER.dose / 2), "bob": TABLE}
    table = pd.concat(tables, names=["subject", None]).reset_index("subject", drop=False)
    table = shuffled(np.random.default_rng(0), table.reset_index(drop=True))
    groups = table.groupby("subject")
    posteriors = likelihoods[1].infer_many(0, groups)
    for found, own, (_, rows) in zip(posteriors, tables.values(), groups, strict=True):
        assert_slope(found, own)
        assert found.surprise.value[f"y[{rows.index[5]}]"] == pytest.approx(rows.y.iloc[5])


def echo(key, params, row):
    return {"y": row["cue"] + params["slope"] * row["dose"], "key": 0}


@pytest.mark.long
def test_predict_gives_each_row_the_same_values(posterior, tmp_path_factory):
    def by_label(fit, table):
        predicted = fit.predict(0, gl.per_trial(echo, table), num_draws=2)["y"]
        return predicted[:, np.argsort(table.index)]

    wanted = by_label(posterior, OTHER[COVARIATES])
    loaded = saved_and_loaded(posterior, tmp_path_factory)[1]
    np.testing.assert_array_equal(by_label(loaded, OTHER[COVARIATES]), wanted)
    assert not assert_same_or_refused(lambda own: by_label(loaded, own), [OTHER[COVARIATES]])


@pytest.mark.long
def test_infer_many_and_impute_find_each_rows_covariates(likelihoods, tmp_path_factory):
    rng = np.random.default_rng(0)
    gappy = OTHER.assign(y=OTHER.y.where(OTHER.index % 4 > 0))
    tables = [shuffled(rng, gappy[OUTPUTS]) for _ in range(2)]
    covariates = [shuffled(rng, gappy[COVARIATES]) for _ in tables]
    for fitted, table in zip(likelihoods[1].infer_many(0, tables, covariates=covariates), tables):
        assert_slope(fitted, gappy.dropna())
        rows = gappy.loc[table.index]
        effects = 2 * rows.cue.map(CUES.index).astype(float)
        wanted = rows.y.fillna(fitted.samples["slope"].mean() * rows.dose + effects).to_numpy()
        for own in fitted, saved_and_loaded(fitted, tmp_path_factory)[1]:
            filled = own.impute(0, 100)
            assert filled["key"][0].tolist() == rows.key.cat.codes.tolist()
            assert filled["y"].mean(axis=0) == pytest.approx(wanted, abs=SIGMAS * 0.55 / 100**0.5)


@pytest.mark.long
def test_surprise_keeps_the_labels(posterior, tmp_path_factory):
    for own in posterior, saved_and_loaded(posterior, tmp_path_factory)[1]:
        np.testing.assert_allclose(own.surprise.value[[f"y[t{n}]" for n in range(COUNT)]], OTHER.y)


@pytest.mark.long
def test_numbered_categories_are_read_and_drawn_as_themselves(likelihoods):
    trials = likelihoods[1](AT, {"dose": 0.0, "cue": "none"})
    rows = np.array([[np.nan, 1], [np.nan, 2]])
    by_name = {"y": rows[:, 0], "key": pd.Series(pd.Categorical([1, 2], [2, 1]))}
    error = SIGMAS * (0.16 / (200 * COUNT)) ** 0.5  # as if half the trials were learnt from
    for logs in trials.log_prob(rows), trials.log_prob(by_name), jax.jit(trials.log_prob)(rows):
        assert np.exp(logs) == pytest.approx([0.2, 0.8], abs=2 * error)  # and at one dose
    assert set(np.unique(trials.sample(jax.random.key(0), (100,))[:, 1])) == {1, 2}
    with pytest.raises(ValueError, match=r"holds 0.0, and its levels are \[1, 2\]"):
        trials.log_prob(rows - 1)


@pytest.mark.long
def test_predict_gives_each_level_its_fitted_code(posterior, tmp_path_factory):
    def in_text(rng, params, row):
        return 2.0 * (row["cue"] == "valid"), 0

    only = {"cue": ["valid", "valid"], "dose": [0.0, 0.0]}
    backwards = only | {"cue": pd.Categorical(only["cue"], CUES[::-1])}
    for own in posterior, saved_and_loaded(posterior, tmp_path_factory)[1]:
        for simulator, table in (echo, only), (echo, backwards), (gl.host_simulator(in_text), only):
            predicted = own.predict(0, gl.per_trial(simulator, table), num_draws=2)
            assert predicted["y"].tolist() == [[2, 2], [2, 2]]
        with pytest.raises(ValueError, match="holds 'new'"):
            own.predict(0, gl.per_trial(echo, only | {"cue": ["valid", "new"]}))
        valid = TABLE[TABLE.cue == "valid"]
        with pytest.raises(ValueError, match=r"codes 'cue' by the levels \['valid'\]"):
            own.predict(0, model_of(valid, valid))


SERIES = pd.Series([1.0, -1.0], pd.to_datetime(["2024-03-01", "2024-01-01"]))


@pytest.mark.long
def test_a_loaded_likelihood_of_whole_data_sets_goes_by_label(tmp_path_factory):
    def simulator(key, params):
        return params["pair"] + 0.1 * jax.random.normal(key, (2,))

    model = gl.Model({"pair": dist.Normal().expand([2])}, simulator, SERIES)
    learnt = listen(gl.learn_likelihood, 0, model, max_simulations=500)[0]
    loaded = saved_and_loaded(learnt, tmp_path_factory)[1]
    at = {"pair": np.array([1.0, -1.0])}
    for likelihood in learnt, loaded:
        assert likelihood(at).log_prob(SERIES[::-1]) == learnt(at).log_prob(SERIES.to_numpy())
        with pytest.raises(ValueError, match="has the labels"):
            likelihood.infer(0, SERIES.set_axis(["a", "b"]))
    means = loaded.infer(0, SERIES[::-1]).samples["pair"].mean(axis=(0, 1))
    assert means == pytest.approx(SERIES.to_numpy() / 1.01, abs=0.05)  # half a spread


MEANS = np.array([-3.0, 3.0])
ROWS = pd.DataFrame({"subject": np.repeat([0, 1], 10), "is_kept": np.arange(20) < 16})
ROWS["y"] = np.where(ROWS.is_kept, MEANS[ROWS.subject] + 0.5 * np.sin(np.arange(20) ** 2), 0)


@pytest.mark.long
def test_a_loaded_likelihood_does_not_take_raw_data_for_their_summary(tmp_path):
    def model(summary):
        def simulate(key, params):
            return jnp.exp(params["mu"] + 0.2 * jax.random.normal(key, (2,)))

        return gl.Model({"mu": dist.Normal()}, simulate, [1.5, 2.0], summary=summary)

    listen(gl.learn_likelihood, 0, model(jnp.log), max_simulations=500)[0].save(tmp_path)
    with pytest.raises(ValueError, match="model=model"):
        gl.load(tmp_path).infer(0, [1.5, 2.0])
    with pytest.raises(ValueError, match="differs.*summary"):
        gl.load(tmp_path, model=model(jnp.sqrt))
    posterior = gl.load(tmp_path, model=model(jnp.log)).infer(0, [1.5, 2.0])
    np.testing.assert_allclose(posterior.observed, np.log([1.5, 2.0]), rtol=1e-5)


def subjects(subject, is_kept, y):
    with numpyro.plate("subjects", 2):
        means = numpyro.sample("mean", dist.Normal(0, 3))
    one = gl.Simulated(lambda key, mean: mean + 0.5 * jax.random.normal(key), means[subject], True)
    with numpyro.plate("trials", len(y)), numpyro.handlers.mask(mask=is_kept):
        numpyro.sample("y", one, obs=y)


def hierarchy_of(table):
    return gl.from_numpyro(subjects, args=(table.subject, table.is_kept, table.y))


@pytest.fixture(scope="module")
def hierarchy(tmp_path_factory):
    fitted = listen(gl.infer, 0, hierarchy_of(ROWS), max_simulations=200)[0]
    return fitted, saved_and_loaded(fitted, tmp_path_factory)[0]


@pytest.mark.long
def test_a_masked_trial_is_imputed_with_its_own_parameters(hierarchy):
    fitted, folder = hierarchy
    exact = ROWS.y[10:16].sum() / (6 + 0.25 / 9)
    for own in fitted, gl.load(folder, model=hierarchy_of(ROWS)):
        filled = own.impute(0, 100)["y"]
        assert filled[:, 16:].mean(axis=0) == pytest.approx(exact, abs=SIGMAS * 0.54 / 100**0.5)


@pytest.mark.long
def test_load_takes_only_the_model_that_was_fitted(hierarchy):
    fitted, folder = hierarchy
    at = {"mean": MEANS}
    loaded = gl.load(folder, model=hierarchy_of(ROWS))
    assert loaded.log_prob(at) == pytest.approx(fitted.log_prob(at), abs=1e-4)
    assert assert_same_or_refused(
        lambda table: gl.load(folder, model=hierarchy_of(table)).log_prob(at), [ROWS]
    )
    with pytest.raises(ValueError, match="gives the trials other parameters"):
        gl.load(folder, model=hierarchy_of(ROWS.assign(subject=1 - ROWS.subject)))


def test_a_hierarchy_refuses_columns_in_different_orders_and_values_under_its_mask():
    with pytest.raises(ValueError, match="same index in different orders"):
        gl.from_numpyro(subjects, args=(ROWS.subject, ROWS.is_kept, ROWS.y.sort_values()))
    with pytest.raises(ValueError, match="trial 16, which the model masks"):
        hierarchy_of(ROWS).with_observed({"y": ROWS.y})
