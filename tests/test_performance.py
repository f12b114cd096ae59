import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks

from skmi import ChainedImputer, Draws, MultipleImputer, plot
from skmi import NelsonAalenCovariateImputer as Imputer
from skmi.analysis import BackwardSelection, Cox, FineGray, KaplanMeier, Linear, Logistic
from skmi.exceptions import DataWarning
from skmi.validation import Performance, performance
from skmi.validation._inputs import predictions, read_endpoint
from skmi.validation._weighting import CensoringWeights
from tests.reference import read_data, read_reference
from tests.simulate import cohort, numeric_cohort, survival_y

X, Y = numeric_cohort(300)
NEW, NEW_Y = numeric_cohort(250, seed=1)
FULL, FULL_Y = numeric_cohort(300, missing=0)
NAMES = {"time": "time", "event": "event"}


def mi(estimator, imputer=None):
    return MultipleImputer(
        imputer or Imputer(max_iter=3), estimator, n_imputations=3, random_state=0
    )


def estimates(*args, **options):
    return performance(*args, thresholds=0.3, **options).summary()["estimate"]


def competing(n, seed):
    """Fine and Gray's own simulation, in which their model holds for cause 1."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=n), rng.random(n)
    first = u < 1 - 0.5 ** np.exp(x)
    share = np.where(first, (1 - (1 - u) ** np.exp(-x)) / 0.5, 0.5)
    time = np.where(first, -np.log1p(-share), rng.exponential(size=n))
    censoring = rng.exponential(3, n)
    status = np.where(time <= censoring, 2 - first, 0)
    return pd.DataFrame({"x": x, "time": np.minimum(time, censoring), "event": status})


def test_external_validation_is_rs():
    r, old, new = read_reference("cohorts")["gbsg_external"], *map(read_data, ["rotterdam", "gbsg"])
    old = old.assign(event=old["event"] * (old["time"] <= 1826), time=old["time"].clip(upper=1826))
    formula = "age + size + grade3 + np.log1p(nodes) + np.log1p(pgr) + hormon"
    cox = Cox(formula=formula, **NAMES).fit(old)
    result = performance(cox, new, horizon=1826, thresholds=[0.4, 0.6])
    table = result.summary()
    assert_allclose(result.risks[:5], r["first_five_risks"], rtol=1e-6)
    for name in ("concordance", "calibration_slope"):
        expected = [r[name]["estimate"], r[name]["std_error"]]
        assert_allclose(table.loc[name, ["estimate", "std_error"]], expected, rtol=1e-6)
    assert_allclose(table["estimate"][2:], [r["observed_over_expected"], r["brier"]], rtol=1e-6)
    expected = [[row["model"], row["treat_all"], 0] for row in r["net_benefit"].values()]
    assert_allclose(result.net_benefit, expected, rtol=1e-6)
    assert result.n_events == r["events_by_horizon"]


def test_concordances_are_pooled_as_in_r():
    r, etas = read_reference("cohorts")["pbc_draws_cox"]["concordance"], []
    for table in Draws.from_long(read_data("pbc_draws")):
        cox = Cox(**NAMES).fit(table)
        endpoint = read_endpoint(cox, table, None, table["time"].max(), "")
        etas.append(predictions(cox, table, endpoint))
    row = Performance(endpoint, etas, np.array([0.5])).summary().loc["concordance"]
    expected = [r["estimate"], r["lower"], r["upper"]]
    assert_allclose(row[["estimate", "ci_low", "ci_high"]], expected, rtol=1e-6)


def test_weights_give_kaplan_meier_and_greenwood_with_ties():
    y = survival_y(FULL_Y["event"], FULL_Y["time"].round(1))
    km, case = KaplanMeier([0.8]).fit(FULL, y), 1.0 * (y["event"] & (y["time"] <= 0.8))
    cut = y["event"] & (y["time"] <= 0.8), y["time"].clip(max=0.8)
    for event, time in [(y["event"], y["time"]), cut]:
        weights = CensoringWeights(time, event, 0.8)
        assert weights.weights.mean() == pytest.approx(1)
        assert weights.mean(case) == pytest.approx(1 - km.coef_[0])
        assert (weights.influence(case) ** 2).sum() == pytest.approx(km.covariance_[0, 0])


def test_standard_errors_are_those_of_a_bootstrap():
    cox, (new, y) = Cox().fit(FULL, FULL_Y), numeric_cohort(600, seed=2, missing=0)
    endpoint = read_endpoint(cox, new, y, 1.0, "")
    eta = predictions(cox, new, endpoint)
    samples = np.random.default_rng(0).integers(600, size=(400, 600))
    spread = np.std([endpoint.take(rows).measure(eta[rows]) for rows in samples], axis=0)
    # 400 samples know a standard deviation to 3.5%.
    assert_allclose(performance(cox, new, y, horizon=1).summary()["std_error"], spread, rtol=0.12)


def test_binary_measures_are_the_textbooks():
    new, y = numeric_cohort(300, seed=3, missing=0)
    labels = np.where(FULL_Y["event"], "yes", "no")
    model = LogisticRegression(solver="newton-cholesky").fit(FULL, labels)
    risk, event = model.predict_proba(new)[:, 1], y["event"]
    result = performance(model, new, np.where(event, "yes", "no"), thresholds=0.6)
    slope = Logistic().fit(logit(risk)[:, None], event).coef_[1]
    expected = [roc_auc_score(event, risk), slope, event.mean() / risk.mean()]
    assert_allclose(result.summary()["estimate"], [*expected, brier_score_loss(event, risk)])
    benefit = np.mean((risk >= 0.6) * np.where(event, 1, -1.5))
    assert result.net_benefit.loc[0.6, "model"] == pytest.approx(benefit)


def test_the_curve_finds_a_known_miscalibration():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 1))
    model = Logistic().fit(x, rng.random(len(x)) < expit(x[:, 0]))

    def truth(x):
        return expit(-0.5 + 0.5 * x + 0.15 * x**2)

    curve = performance(model, x, rng.random(len(x)) < truth(x[:, 0]), thresholds=0.5).calibration
    at = (logit(curve["predicted"]) - model.coef_[0]) / model.coef_[1]
    assert_allclose(curve["observed"], truth(at), atol=0.04)
    assert (curve["ci_low"] < curve["observed"]).all()


def test_fine_gray_is_judged_by_the_absolute_risk_and_cause_specific_cox_is_refused():
    old, new = competing(3000, 0), competing(3000, 1)
    settings = {"cause": 1, "censored": 0, **NAMES}
    model = FineGray(**settings).fit(old)
    result = performance(model, new, horizon=1.5, thresholds=0.3)
    times, incidence = cumulative_incidence_competing_risks(new["event"], new["time"])
    assert result.observed == pytest.approx(incidence[1, times <= 1.5][-1])
    assert_allclose(result.summary()["estimate"][1:3], 1, atol=0.12)
    assert_allclose(result.calibration["observed"], result.calibration["predicted"], atol=0.07)
    gaps = new[:600].assign(x=new["x"].mask(np.arange(3000) % 5 == 0))
    options = {"horizon": 1.5, "missing": "impute", "n_imputations": 3, "random_state": 0}
    whole, imputed = (estimates(model, rows, **options) for rows in (new[:600], gaps))
    assert imputed["concordance"] == pytest.approx(whole["concordance"], abs=0.02)
    with pytest.raises(ValueError, match="FineGray"):
        performance(Cox(**settings).fit(old), new, horizon=1.5)


def test_wrappers_and_containers_give_the_same_measures():
    new, y = numeric_cohort(150, seed=1, missing=0)
    cox, search = Cox(ties="breslow"), GridSearchCV(Cox(ties="breslow"), {"alpha": [0]}, cv=2)
    expected = estimates(cox.fit(FULL, FULL_Y), new, y, horizon=1)
    models = [CoxPHSurvivalAnalysis(), make_pipeline(Imputer(), cox), mi(cox), search, mi(search)]
    for model in [*models, mi(BackwardSelection(cox, threshold=1))]:
        assert_allclose(estimates(model.fit(FULL, FULL_Y), new, y, horizon=1), expected, rtol=1e-5)
    for convert in (np.asarray, pl.from_pandas):
        fitted = mi(cox).fit(convert(FULL), FULL_Y)
        assert_allclose(estimates(fitted, convert(new), y, horizon=1), expected)


def test_forests_with_risks_of_zero_and_one_are_measured():
    forest = mi(RandomSurvivalForest(3, min_samples_leaf=10)).fit(X, Y)
    result = performance(forest, NEW, NEW_Y, horizon=1, thresholds=0.5)
    alive = forest.predict_survival_function(NEW, return_array=True, times=1)
    assert_allclose(result.risks, 1 - alive[:, 0])
    trees = RandomForestClassifier(5, random_state=0).fit(FULL, FULL_Y["event"])
    new, y = numeric_cohort(200, seed=1, missing=0)
    risk, table = trees.predict_proba(new)[:, 1], estimates(trees, new, y["event"])
    assert {0, 1} <= set(risk) and np.isfinite(table).all()
    assert table["concordance"] == pytest.approx(roc_auc_score(y["event"], risk))


@pytest.mark.parametrize("wrap", [mi, lambda model, imputer: make_pipeline(imputer, model)])
def test_an_outcome_in_x_never_reaches_the_fills(wrap):
    model = wrap(Logistic("event ~ age + marker"), ChainedImputer(max_iter=3, random_state=0))
    model.fit(X.assign(event=Y["event"]))
    risks = [
        performance(model, NEW.assign(event=e)).risks for e in (NEW_Y["event"], Y["event"][:250])
    ]
    assert_allclose(*risks)
    assert_allclose(performance(model, NEW, NEW_Y["event"]).risks, risks[0])
    moved = estimates(model, NEW, NEW_Y["event"], missing="impute", n_imputations=2)
    inside = estimates(model, NEW.assign(event=NEW_Y["event"]), missing="impute", n_imputations=2)
    assert_allclose(moved, inside)


def test_imputing_recovers_the_measures_without_gaps_and_deploying_loses():
    (full, y), gaps = numeric_cohort(2500, 4, 0), numeric_cohort(2500, 4, 0.5)[0]
    model = mi(Cox()).fit(X, Y)
    whole, deployed = (estimates(model, rows, y, horizon=1) for rows in (full, gaps))
    for fitted in (model, model.estimators_[0]):
        options = {"missing": "impute", "n_imputations": 5, "random_state": 0}
        imputed = estimates(fitted, gaps, y, horizon=1, **options)
        assert abs(imputed - whole)["concordance"] < (whole - deployed)["concordance"] / 2


@pytest.mark.parametrize("missing", ["as_deployed", "impute"])
def test_a_predictor_that_the_cohort_lacks_is_filled_with_a_warning(missing):
    (old, y), (new, new_y) = cohort(200), cohort(150, seed=1)
    model, tables = mi(Cox(), Imputer(always_include="site", max_iter=2)).fit(old, y), []
    for rows in (new.drop(columns="site"), new.assign(site=np.nan)):
        with pytest.warns(DataWarning, match="no value of 'site'") as caught:
            tables.append(
                estimates(model, rows, new_y, horizon=1, missing=missing, n_imputations=2)
            )
        assert len(caught) == 1
    assert_allclose(*tables)
    with pytest.raises(ValueError, match=r"lacks.*'site'.*'Site'"):
        performance(model, new.rename(columns={"site": "Site"}), new_y, horizon=1)


def test_a_lacking_column_that_is_no_predictor_raises_no_warning():
    cox = Cox(["marker"]).fit(FULL, FULL_Y)
    assert_allclose(*(estimates(cox, x, FULL_Y, horizon=1) for x in (FULL, FULL[["marker"]])))


def test_constant_predictions_have_no_slope():
    model = Logistic("1").fit(FULL, FULL_Y["event"])
    with pytest.warns(DataWarning, match="no calibration slope"):
        table = estimates(model, FULL, FULL_Y["event"])
    assert_allclose(table[:3], [0.5, np.nan, 1])


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (Cox(), FULL_Y, {}, "Pass horizon"),
        (Cox(), FULL_Y, {"horizon": [1, 2]}, "horizon must be"),
        (Cox(), FULL_Y, {"horizon": 1e-9}, "No event happens"),
        (Cox(), survival_y(FULL_Y["time"] < 1, FULL_Y["time"]), {"horizon": 1826}, "longest"),
        (Cox(), FULL_Y, {"horizon": 1, "thresholds": [10, 20]}, "thresholds must be risks"),
        (Cox(), FULL_Y, {"horizon": 1, "missing": "drop"}, "missing must be"),
        (Logistic(), FULL_Y["event"], {"horizon": 1}, "no horizon"),
        (Linear(), FULL_Y["time"], {}, "Linear gives no risks"),
        (RandomForestClassifier(2), np.arange(300) % 3, {}, "binary"),
        (mi(None), FULL_Y, {"horizon": 1}, "no estimator"),
    ],
)
def test_refusals(model, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        performance(model.fit(FULL, y), FULL, y, **options)


def test_delayed_entry_is_refused_unless_the_cohort_has_none():
    late = FULL.assign(start=FULL_Y["time"] * (np.arange(300) % 4) / 4)
    cox = Cox(entry="start").fit(late, FULL_Y)
    with pytest.raises(ValueError, match=r"delayed entry.*'start'"):
        performance(cox, late, FULL_Y, horizon=1)
    assert_allclose(*(estimates(cox, x, FULL_Y, horizon=1) for x in (FULL, late.assign(start=0))))


def test_a_result_pickles_and_is_drawn():
    result = performance(Cox().fit(FULL, FULL_Y), FULL, FULL_Y, horizon=1)
    assert_frame_equal(pickle.loads(pickle.dumps(result)).summary(), result.summary())
    assert "300 patients" in repr(result)
    ax = plot.calibration({"$a$": result})
    assert_allclose(ax.lines[1].get_ydata(), result.calibration["observed"])
    assert len(ax.patches) == 1 and ax.lines[1].get_label() == r"\$a\$"
    assert_allclose(plot.decision_curve(result).lines[0].get_ydata(), result.net_benefit["model"])
    plt.close("all")
    with pytest.raises(TypeError, match="performance"):
        plot.calibration(result.summary())
