"""Linear, Logistic and Poisson against statsmodels, and as scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmi import Draws, MultipleImputer, NelsonAalenCovariateImputer, _parallel
from skmi.analysis import Linear, Logistic, Poisson
from skmi.exceptions import ConvergenceWarning, DataWarning

MODELS = {
    Linear: ("level", None),
    Logistic: ("event", sm.families.Binomial()),
    Poisson: ("count", sm.families.Poisson()),
}


def cohort(n=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "crp": rng.lognormal(size=n),
            "stage": rng.choice(["a", "b", "c"], n),
            "years": rng.uniform(0.5, 2, n),
            "site": rng.integers(15, size=n),
        }
    )
    eta = (data.age - 60) / 20 + 0.4 * np.log(data.crp) + 0.5 * (data.stage == "c")
    return data.assign(
        level=eta + data.years * rng.normal(size=n),
        event=1 * (rng.random(n) < special.expit(eta)),
        count=rng.poisson(data.years * np.exp(eta)),
    )


def imputed(data, estimator=None, holes=("age", "stage"), m=4, y=None, **options):
    rng = np.random.default_rng(1)
    data = data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.2) for name in holes})
    imputer = NelsonAalenCovariateImputer(hazard="none", max_iter=2)
    mi = MultipleImputer(imputer, estimator, n_imputations=m, random_state=0, **options)
    return mi.fit(data, y)


def by_statsmodels(model, data, right, weights=None, offset=0, **covariance):
    outcome, family = MODELS[model]
    weights = np.ones(len(data)) if weights is None else weights
    if model is Linear:
        shifted = data.assign(level=data.level - offset)
        return smf.wls(f"level ~ {right}", shifted, weights=weights).fit(**covariance)
    offset = offset + np.zeros(len(data))
    glm = smf.glm(f"{outcome} ~ {right}", data, family=family, offset=offset, var_weights=weights)
    return glm.fit(tol=1e-13, **covariance)


def assert_same(fit, theirs):
    names = [name.replace("[", "[T.") for name in fit.terms_]
    assert_allclose(fit.coef_, theirs.params[names], rtol=1e-8)
    assert_allclose(fit.covariance_, theirs.cov_params().loc[names, names], rtol=1e-6, atol=1e-13)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("variance", ["model", "robust", "cluster"])
@pytest.mark.parametrize("weighted", [False, True])
def test_fits_with_an_offset_agree_with_statsmodels(model, variance, weighted):
    data, right = cohort(), "stage * age + np.log(crp)"
    weights = np.random.default_rng(2).uniform(0.2, 3, len(data)) if weighted else None
    ours, theirs = {
        "model": ({}, {}),
        "robust": ({"robust": True}, {"cov_type": "HC1" if model is Linear else "HC0"}),
        "cluster": (
            {"cluster": "site"},
            {"cov_type": "cluster", "cov_kwds": {"groups": data.site}},
        ),
    }[variance]
    fit = model(f"{MODELS[model][0]} ~ {right}", offset="np.log(years)", **ours)
    fit.fit(data, sample_weight=weights)
    expected = by_statsmodels(model, data, right, weights, np.log(data.years), **theirs)
    assert_same(fit, expected)
    assert fit.df_complete_ == (14 if variance == "cluster" else expected.df_resid)
    assert fit.log_likelihood_ == pytest.approx(expected.llf)
    predicted = fit.predict_proba(data)[:, 1] if model is Logistic else fit.predict(data)
    assert_allclose(predicted, expected.fittedvalues + np.log(data.years) * (model is Linear))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("right", ["0 + age + crp", "1"])
def test_a_model_may_have_no_intercept_or_nothing_else(model, right):
    data = cohort()
    fit = model(f"{MODELS[model][0]} ~ {right}").fit(data)
    assert_same(fit, by_statsmodels(model, data, right))
    assert fit.predict(data).shape == (len(data),)


def test_the_outcome_may_be_y_and_the_terms_every_other_column():
    data = cohort()
    settings = {"offset": "np.log(years)", "cluster": "site"}
    expected = Poisson("Q('count') ~ age + stage", **settings).fit(data)
    with pytest.raises(ValueError, match="y is also the column 'count'"):
        Poisson().fit(data, data["count"])
    X, y = data[["age", "stage", "years", "site"]], data["count"]
    for fit in [
        Poisson(**settings).fit(X, y),
        Poisson("age + stage", **settings).fit(X, y.to_numpy()),
        Poisson("count ~ age + stage", **settings).fit(X, y),
        Poisson("count ~ .", **settings).fit(X.assign(count=y)),
        Poisson(**settings).fit(pl.DataFrame(X.to_dict("list")), pl.Series(y.to_numpy())),
    ]:
        assert fit.terms_ == ["Intercept", "age", "stage[b]", "stage[c]"]
        assert_allclose(fit.covariance_, expected.covariance_)


def test_an_array_names_its_columns_by_position():
    data = cohort()[["level", "age", "years"]]
    expected = Linear("level ~ age", offset="years").fit(data)
    fit = Linear("x0 ~ x1", offset=2).fit(data.to_numpy())
    assert_allclose(fit.predict(data.to_numpy()[:, 1:]), expected.predict(data))
    assert fit.score(data.to_numpy()) == pytest.approx(expected.score(data))


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda event: event == 1, True),
        (lambda event: event + 1, 2),
        (lambda event: event.map({0: "no", 1: "yes"}), "yes"),
        (lambda event: pd.Categorical.from_codes(event, ["low", "high"]), "high"),
    ],
)
def test_a_binary_outcome_may_be_of_any_type(recode, event):
    data = cohort().assign(**{"the outcome": lambda d: recode(d.event)})
    expected = Logistic("event ~ age").fit(data)
    fit = Logistic("`the outcome` ~ age").fit(data)
    assert fit.event_class_ == event
    assert_allclose(fit.coef_, expected.coef_)
    assert_allclose(fit.predict_risk(data), expected.predict_risk(data))
    assert (fit.predict(data) == event).tolist() == (expected.predict(data) == 1).tolist()
    assert fit.score(data) == fit.score(data[["age"]], data["the outcome"]) == expected.score(data)
    area = roc_auc_score(data["the outcome"], fit.predict_proba(data)[:, 1])
    assert area == pytest.approx(roc_auc_score(data.event, data.age))
    assert 0 < fit.score(data[data.event == 1]) < 1


def test_the_left_side_may_be_an_expression():
    data = cohort()
    change = Linear("I(level - crp) ~ crp + age").fit(data)
    assert_allclose(change.coef_, Linear("level ~ crp + age").fit(data).coef_ - [0, 1, 0])
    assert change._outcome_columns() == clone(change)._outcome_columns() == ["level"]
    high = Logistic("I(crp > 1) ~ age").fit(data)
    assert_allclose(high.coef_, Logistic("age").fit(data, data.crp > 1).coef_)
    logged = Linear("np.log(crp) ~ age").fit(data)
    assert logged.score(data) == pytest.approx(logged.r_squared()["estimate"])
    with pytest.raises(ValueError, match="X lacks 'crp'"):  # y might be logged or not.
        logged.score(data[["age"]], data.crp)


def test_a_risk_has_its_interval_on_the_logit_scale():
    data = cohort().set_axis(range(100, 340))
    risk = Logistic("event ~ age + stage").fit(data).predict_risk(data, level=0.9)
    theirs = by_statsmodels(Logistic, data, "age + stage").get_prediction(data).linpred
    margin = special.stdtrit(236, 0.95) * theirs.se_mean[:, None] * [0, -1, 1]
    assert_allclose(risk, special.expit(theirs.predicted_mean[:, None] + margin), rtol=1e-6)
    assert risk.index.equals(data.index)


@pytest.mark.parametrize("model", MODELS)
def test_a_stack_gives_each_table_its_own_fit_in_any_chunks(model, monkeypatch):
    data = cohort().assign(event=lambda d: d.event.map({0: "no", 1: "yes"}))
    outcome = "event" if model is Logistic else "count"
    analysis = model(f"{outcome} ~ stage + age", offset="np.log(years)", cluster="site")
    data["count"] = data["count"].clip(upper=4).astype("Int64")
    mi = imputed(data, analysis, holes=["age", "stage", outcome])
    for fit, table in zip(mi.estimators_, mi.draws_):
        alone = clone(analysis).fit(table)
        assert_allclose(fit.coef_, alone.coef_, rtol=1e-8)
        assert_allclose(fit.covariance_, alone.covariance_, rtol=1e-7)
    monkeypatch.setattr(_parallel, "_CHUNK_CELLS", 1)
    assert_allclose(mi.pool(analysis).summary(), mi.pool().summary(), rtol=1e-7)
    from_y = Draws.from_long(mi.draws_.to_long(), outcome=outcome)
    for own in (analysis, clone(analysis).set_params(formula="stage + age")):
        assert_allclose(from_y.pool(own).summary(), mi.pool().summary(), rtol=1e-7)


@pytest.mark.parametrize("model", [Logistic, Poisson])
@pytest.mark.parametrize("level", ["c", "a"])
def test_separation_is_named_and_its_terms_are_not_significant(model, level):
    data = cohort()
    data.loc[data.stage == level, "event"] = 0
    named = r"'stage\[c\]'" if level == "c" else r"'Intercept', 'stage\[b\]', 'stage\[c\]'"
    with pytest.warns(ConvergenceWarning, match=f"coefficients of {named} may be infinite"):
        summary = model("event ~ age + stage").fit(data).summary()
    rest = model("event ~ age + stage").fit(data[data.stage != level]).summary()
    assert summary.loc["stage[c]", "p_value"] > 0.9
    columns = ["estimate", "std_error"]
    assert_allclose(summary.loc["age", columns], rest.loc["age", columns], rtol=1e-4)


def test_complete_separation_is_named():
    with pytest.warns(ConvergenceWarning, match="'age'"):
        Logistic("I(years > 1) ~ age").fit(cohort().assign(age=lambda d: 50 * d.years))


@pytest.mark.parametrize("model", MODELS)
def test_repeated_and_constant_terms_are_dropped_by_name(model):
    data = cohort().assign(months=lambda d: 12 * d.age + 6, one=0.1)
    with pytest.warns(DataWarning, match="dropped the terms 'months', 'one'"):
        fit = model("event ~ age + months + one + crp", robust=True).fit(data)
    expected = model("event ~ age + crp", robust=True).fit(data)
    assert fit.dropped_terms_ == ["months", "one"]
    assert_allclose(fit.summary(), expected.summary(), rtol=1e-7)
    assert_allclose(fit.predict(data), expected.predict(data))


@pytest.mark.parametrize("model", MODELS)
def test_units_and_rows_of_no_weight_do_not_matter(model):
    data, formula = cohort(), "event ~ age + crp"
    expected = model(formula, cluster="site").fit(data[data.site > 2]).summary()
    moved = data.assign(age=data.age + 1e7, crp=data.crp.where(data.site > 2, 1e9) * 1e-9)
    fit = model(formula, cluster="site").fit(moved, sample_weight=1e-8 * (data.site > 2))
    assert_allclose(fit.summary().p_value[1:], expected.p_value[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Linear("age + stage"), "requires y"),
        (Linear("levl ~ age"), "'levl', which X does not have"),
        (Linear("level ~ agee"), "'agee'"),
        (Linear("stage ~ age"), "'stage' must hold numbers"),
        (Linear("level ~ level + age"), "both sides"),
        (Linear("gappy ~ age"), "'gappy'.*missing values"),
        (Linear("level ~ gappy"), "'gappy' has missing values"),
        (Linear("level ~ age", cluster="gappy"), "'gappy'.*missing values"),
        (Linear("level ~ age", cluster="one"), "has one value"),
        (Linear("level ~ age", robust="HC3"), "robust must be"),
        (Linear("np.log(level) ~ age"), r"np.log\(level\)"),
        (Linear("level ~ 0"), "no terms"),
        (Logistic("stage ~ age"), "Only binary.*'stage'"),
        (Logistic("one ~ age"), "one class"),
        (Poisson("level ~ age"), "'level' is negative"),
        (Poisson("count ~ age", offset="np.log(event)"), r"np.log\(event\)"),
        (Poisson("count ~ age + offset(np.log(years))"), "offset="),
        (Poisson("count ~ age", offset=np.ones(240)), "offset must be a column"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(model, message):
    data = cohort().assign(gappy=lambda d: d.site.mask(d.index == 3), one=1)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(data)


def test_variances_that_would_mislead_are_flagged():
    data = cohort()
    with pytest.warns(DataWarning, match="not a whole count"):
        Poisson("crp ~ age").fit(data)
    with pytest.warns(DataWarning, match="3 clusters for 3 terms"):
        Linear("level ~ age + crp", cluster="stage").fit(data)
    mi = imputed(data, Logistic("event ~ age"))
    mi.fit(mi.draws_._tables.frame, sample_weight=data.years)
    with pytest.warns(DataWarning, match="robust=True"):
        mi.pool()
    with pytest.warns(DataWarning, match="robust=True"):
        mi.estimators_[0].summary()


def test_a_search_over_formulas_finds_the_curve_and_pickles():
    data = cohort().assign(level=lambda d: d.level + (d.age - 60) ** 2 / 50)
    grid = {"formula": ["level ~ age", "level ~ cr(age, df=4)"]}
    search = GridSearchCV(Linear(), grid, cv=3, error_score="raise").fit(data)
    assert search.best_params_ == {"formula": "level ~ cr(age, df=4)"}
    back = pickle.loads(pickle.dumps(search))
    assert_allclose(back.predict(data[["age"]].head(3)), search.predict(data)[:3])


def test_a_pipeline_may_end_in_a_regression():
    data = cohort()
    scaled = make_pipeline(StandardScaler(), Linear())
    mi = imputed(data[["age", "crp"]], scaled, holes=["age"], y=data.level)
    assert mi.pool().terms == ["Intercept", "x0", "x1"]
    assert_allclose(mi.pool().r_squared(), mi.pool(Linear()).r_squared())


@pytest.mark.parametrize("model", MODELS)
def test_predictions_under_imputation_never_see_the_outcome(model):
    outcome = MODELS[model][0]
    columns = ["age", "crp", "stage", outcome]
    mi = imputed(cohort()[columns], model(f"{outcome} ~ age + stage"))
    new = cohort(60, seed=5)[columns].assign(age=lambda d: d.age.mask(d.index % 2 == 0))
    predict = mi.predict_proba if model is Logistic else mi.predict
    without = new.drop(columns=outcome)
    assert_allclose(predict(new), predict(without))
    predicted, truth = mi.predict(without), new[outcome]
    expected = 1 - ((truth - predicted) ** 2).mean() / truth.var(ddof=0)
    expected = (truth == predicted).mean() if model is Logistic else expected
    assert mi.score(new) == pytest.approx(expected)
    assert mi.score(without, truth) == pytest.approx(expected)


# The checks' tables are tiny, and often collinear or separated.
@pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")
@parametrize_with_checks([Linear(), Logistic(), Poisson()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)
