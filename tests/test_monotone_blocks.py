import pickle
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.workloads import wide_trial
from skmi import MonotoneBlockImputer as Imputer
from skmi import MultipleImputer
from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning, DataWarning
from skmi.imputers._chained._blocks import partition, share_rounds
from tests.reference import read_data
from tests.simulate import allow_strong_effects, cohort, numeric_cohort

# Table 1 of Li and others, panel (c): each missing cell's block.
TABLE_1 = np.array(
    [
        [0, 2, 2, 0, 0, 0],
        [0, 0, 2, 0, 0, 0],
        [0, 0, 2, 0, 0, 0],
        [0, 3, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 1],
        [0, 0, 0, 0, 1, 1],
        [0, 0, 0, 0, 1, 1],
        [0, 0, 0, 1, 1, 1],
        [0, 0, 0, 1, 1, 1],
    ]
)


def fitted(X, y=None, m=20, **options):
    return MultipleImputer(Imputer(**options), n_imputations=m, random_state=0).fit(X, y)


def fills(X, name, y=None, m=20, **options):
    """Return a column's ``(m, cells)`` fills, as the numbers or codes that were drawn."""
    return fitted(X, y, m, **options).draws_._tables.patches[name].values


def mixed(n=200, seed=0, missing=0.15):
    """Each kind of column, a column that only women have, and two arms."""
    rng = np.random.default_rng(seed)
    X = cohort(n, seed, missing)[0].assign(arm=np.arange(n) % 2, sex=rng.choice(["f", "m"], n))
    X["dose"] = np.exp(X["age"] / 20 + rng.normal(0, 0.3, n)) * (rng.random(n) < 0.6)
    X["births"] = pd.Series(rng.poisson(2, n), dtype="Int64").where(X["sex"] == "f")
    for name in ("dose", "births"):
        X[name] = X[name].mask(rng.random(n) < missing)
    return X


def pair(n=200, seed=0, missing=0.3):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame(
        {"x": x, "y": np.where(rng.random(n) < missing, np.nan, x + rng.normal(size=n))}
    )


def test_table_1_gives_its_three_blocks_in_the_papers_order():
    values = np.random.default_rng(0).normal(size=TABLE_1.shape)
    X = pd.DataFrame(np.where(TABLE_1, np.nan, values), columns=[f"Y{j}" for j in range(1, 7)])
    imputer = Imputer(random_state=0).fit(X)
    assert_array_equal(imputer.cell_blocks_, TABLE_1)
    assert imputer.steps_["column"].tolist() == ["Y4", "Y5", "Y6", "Y2", "Y3", "Y2"]
    assert_allclose(imputer.blocks_.loc["all"], [10, 16, 3, 100 * 11 / 16, 100])
    shuffled = Imputer().fit(X.iloc[::-1, [2, 5, 0, 4, 1, 3]]).cell_blocks_
    assert_array_equal(shuffled.loc[X.index, X.columns], TABLE_1)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)), st.booleans())
def test_every_partition_is_disjoint_complete_and_monotone(missing, monotone):
    blocks, covered = partition(missing, monotone), np.zeros(missing.shape, dtype=int)
    for block in blocks:
        assert all(set(first) <= set(then) for first, then in pairwise(block.values()))
        for j, rows in block.items():
            assert len(rows)
            covered[j, rows] += 1
    assert_array_equal(covered, missing)
    sizes = [sum(map(len, block.values())) for block in blocks]
    assert sizes == sorted(sizes, reverse=True) if monotone else len(sizes) == missing.any(1).sum()


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(arrays(int, 10, elements=st.integers(0, 6)), st.permutations(range(6)))
def test_dropout_is_one_block_in_any_column_order(last_visit, order):
    missing = (np.arange(6)[:, None] >= last_visit)[list(order)]
    assert len(partition(missing)) == missing.any()


def test_a_monotone_table_takes_one_pass_and_looks_only_back():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 3)).cumsum(axis=1))
    X.loc[70:, 2] = X.loc[85:, 1] = np.nan
    blocks, chained = Imputer().fit(X), Imputer(partition="variable").fit(X)
    assert (blocks.n_iter_, blocks.predictors_) == (1, {1: [0], 2: [1, 0]})
    assert (chained.n_iter_, set(chained.predictors_[1])) == (10, {0, 2})


def test_blocks_agree_with_chained_equations_where_both_are_exact():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 4)) + rng.normal(size=(300, 1)), columns=list("abcd"))
    X[list("bcd")] = X[list("bcd")].mask(rng.random((300, 3)) < stats.norm.cdf(X[["a"]] - 1))
    first, second = (
        fitted(X, m=100, partition=how, clip=False)
        .pool(lambda t, _: sm.OLS(t["d"].to_numpy(), np.c_[np.ones(300), t[["b", "c"]]]).fit())
        .summary()
        for how in ("monotone", "variable")
    )
    error = np.hypot(first["mc_error"], second["mc_error"])
    assert (abs(first["estimate"] - second["estimate"]) < 4 * error).all()
    assert_allclose(first["std_error"], second["std_error"], rtol=0.1)


def test_models_that_are_fitted_together_keep_their_own_parameters():
    rng = np.random.default_rng(0)
    x, noise, slopes = rng.normal(size=1500), rng.normal(size=(8, 1500)), [2, -1, 0.5, -3]
    latent = np.tile(slopes, 2)[:, None] * x + noise
    truth = pd.DataFrame(np.r_[latent[:4], latent[4:] > 0].T)
    X = truth.mask(np.tile(np.arange(1500)[:, None] < 500, 8)).assign(x=x)
    for table in fitted(X, m=3, always_include="x", max_predictors=0).draws_:
        drawn, deleted = (t[:500].assign(x=x[:500]) for t in (table, truth))
        assert_allclose(drawn.corr()["x"], deleted.corr()["x"], atol=0.12)
        assert_allclose(drawn.std(), deleted.std(), rtol=0.1)


def test_only_negligible_blocks_are_fitted_with_the_next():
    def block(*sizes):
        return [SimpleNamespace(target=j, rows=range(size)) for j, size in enumerate(sizes)]

    blocks = [block(9, 9), block(1, 2), block(2), block(1), block(1)]
    assert [len(steps) for steps in share_rounds(blocks, negligible=2)] == [2, 3, 2]
    assert [len(steps) for steps in share_rounds(blocks, negligible=0)] == [2, 2, 1, 1, 1]


@pytest.mark.filterwarnings("ignore:Column 7 is a category")
def test_kinds_follow_the_papers_rules():
    i = np.arange(100)
    expected = {
        "binary": [i % 2, np.where(i % 2, "a", "b")],
        "categorical": [i % 3, pd.Categorical(i % 3, ordered=True), pd.Categorical(i % 6)],
        "ordinal": [i % 4, i % 11, pd.Categorical(i % 15, ordered=True)],
        "continuous": [i % 12, i.clip(18), np.where(i % 2, 50, i)],
        "semicontinuous": [i.clip(19), i.clip(max=80)],
    }
    columns = [(kind, column) for kind, group in expected.items() for column in group]
    X = pd.DataFrame(dict(enumerate(column for _, column in columns)))
    assert list(Imputer().fit(X).kinds_.values()) == [kind for kind, _ in columns]
    assert Imputer(kinds={2: "continuous"}).fit(X).kinds_[2] == "continuous"


@pytest.mark.parametrize("name", ["boys", "nhanes2", "acupuncture"])
def test_public_tables_impute_to_valid_values_of_their_dtype(name):
    X = read_data(name)
    mi = fitted(X, m=5)
    for table in (mi.draws_[0], mi.imputer_.transform(X)):
        assert_series_equal(table.dtypes, X.dtypes)
        assert_frame_equal(table.where(X.notna()), X)
        for column, kind in mi.imputer_.kinds_.items():
            if kind == "continuous":
                assert table[column].between(X[column].min(), X[column].max()).all()
            else:
                assert table[column].isin(X[column].dropna()).all()


def test_unclipped_normal_draws_follow_the_posterior_predictive_distribution():
    X = pair(40)
    fit = sm.OLS(X["y"], sm.add_constant(X["x"]), missing="drop").fit()
    row = fit.get_prediction(sm.add_constant(X["x"])[X["y"].isna()])
    exact = stats.t(fit.df_resid, row.predicted_mean[0], row.se_obs[0])
    assert stats.kstest(fills(X, "y", m=3000, clip=False)[:, 0], exact.cdf).pvalue > 0.001
    assert fills(X, "y", m=300).max() == X["y"].max()


@pytest.mark.parametrize("name", ["smoker", "site", "stage"])
def test_discrete_fills_have_the_shares_of_the_deleted_values_under_mar(name):
    X = cohort(6000, missing=0)[0]
    gone = np.random.default_rng(1).random(6000) < stats.norm.cdf(X["age"], 62, 6)
    # Rounding a normal draw starves an ordinal column's end levels; this setting is the remedy.
    kinds = {"stage": "categorical"}
    tables = fitted(X.assign(**{name: X[name].mask(gone)}), m=10, kinds=kinds).draws_
    drawn = pd.concat([table.loc[gone, name] for table in tables]).value_counts(normalize=True)
    truth, naive = (X.loc[rows, name].value_counts(normalize=True) for rows in (gone, ~gone))
    assert (drawn - truth).abs().max() < 0.05 < (naive - truth).abs().max()


def test_ordinal_fills_are_normal_draws_rounded_to_the_nearest_observed_level():
    X = pair()
    X["y"] = pd.cut(X["y"], [-9, -1, 0, 1, 9], labels=[0, 1, 5, 6]).astype(float)
    normal = fills(X, "y", kinds={"y": "continuous"})
    assert_array_equal(fills(X, "y"), np.array([0, 1, 5, 6])[np.digitize(normal, [0.5, 3, 5.5])])


@pytest.mark.parametrize(("spike", "sign"), [(0, 1), (100, -1)])
def test_two_part_fills_have_the_spike_and_the_log_normal_tail(spike, sign):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    distance = np.exp(x / 2 + rng.normal(size=4000) / 2) * (x + rng.logistic(size=4000) > 0)
    gone = rng.random(4000) < stats.norm.cdf(x - 0.5)
    X = pd.DataFrame({"x": x, "y": np.where(gone, np.nan, spike + sign * distance)})
    drawn, truth = sign * (fills(X, "y", m=10) - spike), distance[gone]
    assert np.mean(drawn == 0) == pytest.approx(np.mean(truth == 0), abs=0.04)
    assert stats.ks_2samp(drawn[drawn != 0], truth[truth > 0]).statistic < 0.06


def test_a_column_constant_in_one_arm_follows_the_four_rules():
    other = np.random.default_rng(0).normal(size=40)
    columns = {"flag": other > 0, "level": np.arange(40) % 3, "number": other}
    columns |= {"at_spike": other.clip(0), "off_spike": other.clip(0)}
    first = pd.DataFrame(
        {"flag": 1, "level": 1, "number": 2, "at_spike": 0, "off_spike": 1}, range(5)
    )
    X = pd.concat([first.reindex(range(105)).assign(arm=0), pd.DataFrame(columns).assign(arm=1)])
    drawn = fitted(X.astype(float), m=100, by="arm").draws_._tables.patches
    assert np.mean(drawn["flag"].values == 0) == pytest.approx(1 / 10, abs=0.012)
    assert np.mean(drawn["at_spike"].values > 0) == pytest.approx(1 / 10, abs=0.012)
    shares = np.bincount(drawn["level"].values.astype(int).ravel()) / 10_000
    assert_allclose(shares, [1 / 20, 9 / 10, 1 / 20], atol=0.012)
    assert (drawn["number"].values == 2).all() and (drawn["off_spike"].values == 1).all()


def test_a_rare_separated_level_stays_rare():
    X = pair(missing=0)
    X["y"] = (1.0 * (X["x"] > X["x"].nlargest(4).min())).mask(X["x"].abs() < 0.5)
    assert fills(X, "y", m=200).mean() < 3 / 200


def test_arms_are_partitioned_and_modelled_apart():
    X = pair(400).assign(arm=np.tile(["a", "b"], 200))
    X["y"] *= np.where(X["arm"] == "a", 1, -1)
    mi = fitted(X, by="arm", m=5)
    slopes = [
        np.polyfit(arm["x"], arm["y"], 1)[0]
        for _, arm in mi.draws_[0][X["y"].isna()].groupby("arm")
    ]
    assert_allclose(slopes, [1, -1], atol=0.4)
    counts = X["y"].isna().groupby(X["arm"]).sum()
    assert mi.imputer_.blocks_["n_missing"].to_dict() == counts.to_dict()
    last = mi.draws_[4]["y"][X["y"].isna()]
    assert_allclose(mi.imputer_.traces_.loc["y", 4, 1], [last.mean(), last.std(ddof=0)])


@pytest.mark.parametrize(
    "where", [{"sex": "f"}, ("sex", ["f"]), "female", "sex == 'f'", lambda t: t["sex"] == "f"]
)
def test_a_column_defined_on_a_subset_is_filled_only_there(where):
    X = mixed(120).assign(female=lambda t: t["sex"] == "f")
    imputer = Imputer(defined_where={"births": where}, max_iter=2, random_state=0)
    for table in (imputer.fit_transform(X), imputer.transform(X)):
        assert_array_equal(table["births"].notna(), X["female"])
        assert table.drop(columns="births").notna().all().all()
    assert "<births defined>" in imputer.predictors_["marker"]


@pytest.mark.filterwarnings("ignore:Column .births. has 99")
def test_values_outside_the_subset_are_kept_and_inform_nothing():
    X = mixed(120)
    coded = X.assign(births=X["births"].mask(X["sex"] == "m", 99))
    imputer = Imputer(defined_where={"births": {"sex": "f"}}, max_iter=2, random_state=0)
    assert_frame_equal(
        imputer.fit_transform(X).fillna({"births": 99}), imputer.fit_transform(coded)
    )


def test_bounds_give_the_truncated_distribution_even_far_in_a_tail():
    X = pair(2000, missing=0.01)
    free = fills(X, "y", m=1000, clip=False)[:, 0]
    held = fills(X, "y", m=500, clip=False, constraints={"y": (free.mean(), None)})[:, 0]
    assert stats.ks_2samp(held, free[free > free.mean()]).pvalue > 0.001
    far = fills(X, "y", clip=False, constraints={"y": (30, 31)})
    assert far.min() > 30 and far.max() < 31


@pytest.mark.parametrize("fill", ["draw", "expected"])
@pytest.mark.parametrize("rule", ["b <= a", lambda t: t["b"] <= t["a"], (None, "a")])
def test_a_rule_between_two_imputed_columns_holds_in_the_end(rule, fill):
    rng = np.random.default_rng(0)
    a = rng.normal(size=150)
    X = pd.DataFrame({"b": a - rng.exponential(0.5, 150), "a": a}).mask(rng.random((150, 2)) < 0.2)
    imputer = Imputer(constraints={"b": rule}, clip=False, fill=fill, max_iter=4, random_state=0)
    for table in (imputer.fit_transform(X), imputer.transform(X)):
        assert (table["b"] <= table["a"])[X["b"].isna()].all()


@pytest.mark.parametrize("fill", ["draw", "expected"])
def test_constraints_see_levels_and_whole_numbers(fill):
    X = mixed(120)
    rules = {"site": "site != 'lung'", "stage": ("II", "III"), "births": (0.5, 2.5)}
    imputer = Imputer(constraints=rules, kinds={"births": "continuous"}, fill=fill, max_iter=2)
    table = imputer.set_params(random_state=0).fit_transform(X)
    allowed = {"site": ["colon", "liver"], "stage": ["II", "III"], "births": [1, 2]}
    for name, values in allowed.items():
        assert table.loc[X[name].isna(), name].isin(values).all()


def test_a_constraint_that_cannot_be_met_names_its_rows():
    X = pair(missing=0).set_axis([f"p{i}" for i in range(200)])
    imputer = Imputer(constraints={"y": "x < 5"}, max_redraws=20)
    bad = X.copy()
    bad.loc["p7"] = 6, np.nan
    with pytest.raises(ValueError, match=r"constraints\['y'\].*row 'p7' in 20 redraws"):
        imputer.fit(bad)
    with pytest.raises(ValueError, match=r"constraints\['y'\].*row 'p7'"):
        imputer.fit(X).transform(bad)


def test_predictors_are_ranked_by_aic_beside_those_always_included():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 30)) + rng.normal(size=(80, 1))).add_prefix("v")
    X["group"] = pd.cut(X["v0"] + rng.normal(size=80), 4, labels=list("abcd")).astype(str)
    X.loc[:9, "v0"] = np.nan

    def aic(name):
        terms = pd.get_dummies(X[["v1", name]], drop_first=True, dtype=float)
        return sm.OLS(X["v0"], sm.add_constant(terms), missing="drop").fit().aic

    imputer = Imputer(always_include="v1", max_predictors=12).fit(X)
    assert imputer.predictors_["v0"] == ["v1", *sorted(X.columns[2:], key=aic)[:12]]


def test_more_columns_than_rows_are_no_obstacle():
    truth = np.random.default_rng(0).normal(size=(60, 300))
    truth[:, 0] += 4 * truth[:, 200]
    X = np.where((np.arange(60) < 12)[:, None] & (np.arange(300) == 0), np.nan, truth)
    assert Imputer().fit(X).predictors_[0][0] == 200
    assert np.corrcoef(fills(X, 0).mean(axis=0), truth[:12, 0])[0, 1] > 0.8


@pytest.mark.parametrize("how", ["monotone", "variable"])
def test_copies_and_constants_are_dropped_by_name_and_stay_copies(how):
    X = pair().assign(months=lambda t: 12 * t["x"], one=1.0, twin=lambda t: t["y"])
    imputer = Imputer(partition=how, random_state=0)
    table = imputer.fit_transform(X)
    assert {"months", "one"} <= set(imputer.dropped_predictors_["y"])
    assert_allclose(table["twin"], table["y"], atol=1e-6)


def test_a_wide_trial_raises_no_warning_and_slow_chains_do():
    X = wide_trial(n=200, visits=6, per_visit=8, arms=2)
    assert fitted(X, m=5, by="arm", max_iter=5).imputer_.rhat_.notna().all()
    X = pair(300).assign(echo=lambda t: t["y"] + np.random.default_rng(1).normal(0, 0.1, 300))
    with pytest.warns(ConvergenceWarning, match="'(echo|y)', '(echo|y)': R-hat"):
        fitted(X, partition="variable")
    assert fitted(X).imputer_.n_iter_ == 1


@pytest.mark.parametrize("as_outcome", [lambda z: z, np.sign, lambda z: np.where(z > 0, "a", "b")])
def test_the_outcome_informs_the_training_rows_only(as_outcome):
    X, z = pair(600), np.random.default_rng(1).normal(size=600)
    X["y"] += 3 * z
    gone, imputer = X["y"].isna(), Imputer(random_state=0)
    assert np.corrcoef(imputer.fit_transform(X, as_outcome(z))["y"][gone], z[gone])[0, 1] > 0.4
    assert_frame_equal(imputer.transform(X), Imputer().fit(X).transform(X))


@allow_strong_effects
def test_a_survival_outcome_keeps_the_effect_and_may_be_in_x():
    X, y = numeric_cohort(3000, missing=0.4)
    full = Cox().fit(numeric_cohort(3000, missing=0)[0], y).coef_[1]
    assert fitted(X, y, m=10).pool(Cox()).estimate["marker"] == pytest.approx(full, abs=0.05)
    imputer = Imputer(time="time", event="event", random_state=0)
    inside = imputer.fit_transform(X.join(pd.DataFrame(y)))[X.columns]
    assert_frame_equal(inside, Imputer(random_state=0).fit_transform(X, y))
    assert imputer.predictors_["marker"][:2] == ["<event>", "<cumulative hazard>"]
    assert imputer.transform(X[:9]).notna().all().all()


def test_matching_draws_near_donors_and_caps_their_number():
    X = pair(400)
    drawn = fills(X, "y", models="pmm")
    assert np.isin(drawn, X["y"]).all()
    assert np.polyfit(X["x"][X["y"].isna()], drawn.mean(axis=0), 1)[0] == pytest.approx(1, abs=0.2)
    small = pair(12)
    drawn = fills(small, "y", m=200, models="pmm", n_donors=100)
    assert set(drawn[:, 0]) == set(small["y"].dropna())


def test_tied_donors_are_chosen_afresh_for_each_recipient():
    X = pair(400).assign(x=lambda t: t["x"] > 0)
    assert len(set(fills(X, "y", m=2, models="pmm", n_donors=1)[0])) > 50


@pytest.mark.parametrize("model", [None, "pmm", LinearRegression()], ids=str)
def test_draws_carry_the_uncertainty_of_the_model(model):
    X = pair(500, missing=0.8).assign(x=np.arange(500) % 2)
    n, variance = X["y"].count(), X["y"].var()
    X["y"] += 5 * X["x"]
    between = fills(X, "y", m=300, models=model, kinds={"y": "continuous"}).mean(axis=1).var()
    assert between == pytest.approx(variance / n + variance / (500 - n), rel=0.3)


def test_a_tree_finds_a_curve_and_keeps_the_noise_that_it_overfits():
    X = pair(1000)
    X["y"] += 3 * X["x"] ** 2 - X["x"]
    errors = (
        fills(X, "y", m=5, models={"y": DecisionTreeRegressor()})
        - 3 * X["x"][X["y"].isna()].to_numpy() ** 2
    )
    assert 1 < stats.iqr(errors, scale="normal") < 2


@pytest.mark.parametrize("model", [LogisticRegression(), RidgeClassifier()], ids=str)
def test_a_classifier_needs_no_probabilities(model):
    X = pair(2000)
    X["y"] = np.sign(X["y"])
    agree = fills(X, "y", m=5, models=model) == np.sign(X["x"][X["y"].isna()].to_numpy())
    assert agree.mean() == pytest.approx(0.75, abs=0.04)


NEW_ROW_OPTIONS = {
    "default": {},
    "arms": {"by": "arm", "defined_where": {"births": "sex == 'f'"}},
    "constraints": {"constraints": {"marker": "marker < smoker", "dose": (None, 30)}},
    "matching": {"models": "pmm"},
    "estimators": {
        "models": {
            "marker": DecisionTreeRegressor(max_features=2),
            "stage": LinearRegression(),
            "site": RandomForestClassifier(2),
        }
    },
}


@pytest.mark.parametrize("fill", ["auto", "draw"])
@pytest.mark.parametrize("case", NEW_ROW_OPTIONS)
def test_a_new_rows_fill_ignores_the_batch_earlier_calls_and_pickling(case, fill):
    X, new = mixed(120), mixed(10, seed=1, missing=0.3)
    new.loc[3, "age"] = np.nan
    imputer = Imputer(**NEW_ROW_OPTIONS[case], fill=fill, max_iter=2, random_state=0).fit(X)
    assert not any(models._cache for models in imputer._models)
    one_by_one = pd.concat([imputer.transform(new[i : i + 1]) for i in range(len(new))])
    together = pickle.loads(pickle.dumps(imputer)).transform(new[::-1])[::-1]
    assert_frame_equal(together, one_by_one, rtol=1e-9)
    assert together.drop(columns="births").notna().all().all()


def test_transform_gives_the_outcome_free_regression():
    X = pair(missing=0)
    filled = Imputer().fit(X).transform(X[:5].assign(y=np.nan))
    assert_allclose(filled["y"], LinearRegression().fit(X[["x"]], X["y"]).predict(X[["x"]][:5]))


def test_it_is_tuned_in_a_pipeline_and_through_multiple_imputer():
    X = pair(150)
    target = X["x"] + X["y"].fillna(X["x"]) + np.random.default_rng(1).normal(0, 0.2, 150)
    assert (
        make_pipeline(Imputer(random_state=0), LinearRegression()).fit(X, target).score(X, target)
        > 0.9
    )
    model = MultipleImputer(Imputer(), LinearRegression(), n_imputations=3, random_state=0)
    search = GridSearchCV(model, {"imputer__max_predictors": [0, 5]}, cv=3, error_score="raise")
    assert search.fit(X, target).best_params_ == {"imputer__max_predictors": 5}


@pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")
@parametrize_with_checks([Imputer()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partition": "rows"}, "partition must be one of"),
        ({"max_predictors": -1}, "max_predictors"),
        ({"n_candidates": 0}, "n_candidates"),
        ({"by": "centre"}, "by names 'centre'"),
        ({"by": "site"}, "'site' .by. has missing"),
        ({"by": "sex"}, "'births' has no observed values in arm 'm'.*defined_where"),
        ({"always_include": ["weight"]}, "always_include names 'weight'"),
        ({"defined_where": {"dose": "smoker == 1"}}, "'dose'. depends on values that are missing"),
        ({"defined_where": {"dose": {"site": "lung"}}}, "depends on values that are missing"),
        ({"defined_where": {"births": {"sex": "F"}}}, "no observed values where"),
        ({"defined_where": {"births": "gender == 1"}}, "could not be evaluated.*gender"),
        ({"defined_where": {"births": lambda t: t["age"]}}, "True or False for each row"),
        ({"constraints": {"marker": (2, 1)}}, "lower bound first"),
        ({"constraints": {"marker": (0, "weight")}}, "bound 'weight'"),
        ({"constraints": {"site": (0, 1)}}, "for ordered values"),
        ({"constraints": {"stage": (None, "V")}}, "one of its levels"),
        ({"models": "cart"}, "must be 'pmm'"),
        ({"models": {"site": "pmm"}}, "'site' is categorical"),
        ({"models": {"marker": LogisticRegression()}}, "'marker' is continuous"),
        ({"models": {"weight": "pmm"}}, "models names 'weight'"),
    ],
)
def test_bad_parameters_are_refused_in_fit(options, message):
    imputer = Imputer(**options)
    with pytest.raises(ValueError, match=message):
        imputer.fit(mixed(60))


def test_an_unknown_arm_an_incomplete_outcome_and_a_modelled_id_are_refused():
    X = mixed(60)
    with pytest.raises(ValueError, match="'arm' has levels not seen in fit: 2"):
        Imputer(by="arm", max_iter=1).fit(X).transform(X.assign(arm=2))
    with pytest.raises(ValueError, match=r"\(y\) has missing values"):
        Imputer().fit(X, X["marker"])
    with pytest.raises(ValueError, match="'id', which look like free"):
        Imputer(always_include="id").fit(X.assign(id=[f"p{i}" for i in range(60)]))


@pytest.mark.parametrize(
    "condition", [{"dose": ["low", "High"]}, ("dose", ["High", "low"]), "dose in ['low', 'High']"]
)
def test_a_level_that_the_column_lacks_is_named(condition):
    data = pd.DataFrame({"dose": ["none", "low", "high"] * 9, "level": np.arange(27.0)})
    with pytest.warns(DataWarning, match="names 'High', which column 'dose' does not have"):
        Imputer(defined_where={"level": condition}).fit(data)
