"""The study report, and the tipping points of a trial's plan."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.datasets import load_veterans_lung_cancer

import skmi
from skmi import MultipleImputer, ReferenceBasedImputer, jackknife, report, tipping_point
from skmi.analysis import ANCOVA, MMRM, Cox, Responder, Subgroups
from skmi.multiple._report import rounded
from tests.trials import LONG, WIDE, to_long, wide_trial

ROLES = {"outcome": "score", "arm": "arm", "visit": "week", "reference": "placebo"}
RESPONDER = Responder(**ROLES, response="score > 6")
BOTH = ["estimate", "std_error"]


def trial():
    """Long data without the rows of missed visits."""
    table = wide_trial().assign(sex=np.repeat(["f", "m"], 60)).dropna(subset="week2")
    return to_long(table).dropna()


@pytest.fixture(scope="module")
def mi():
    imputer = ReferenceBasedImputer(**LONG | {"covariates": ["base", "sex"]})
    return MultipleImputer(imputer, n_imputations=5, random_state=0).fit(trial())


def test_the_report_counts_outcomes_by_visit_and_arm(mi):
    result = pickle.loads(pickle.dumps(mi.pool(ANCOVA(**ROLES, at="all"))))
    table = report({"Score": result}).loc["Score"]
    observed = trial().groupby(["week", "arm"]).size()
    for (week, arm), n in observed.items():
        assert table.loc[(str(week), arm), ["Observed", "Imputed"]].tolist() == [
            n,
            observed[2, arm] - n,
        ]
    assert table.index[:2].tolist() == [("2", "placebo"), ("2", "drug")]
    row, summary = table.loc["12", "drug"], result.summary()
    effect, mean = summary.loc["arm[drug]:week[12]"], summary.loc["mean[drug]:week[12]"]
    assert row["95% CI"] == f"({effect['ci_low']:.2f}, {effect['ci_high']:.2f})"
    assert row[["Adjusted mean", "SE"]].tolist() == [
        f"{mean['estimate']:.2f}",
        f"{mean['std_error']:.3f}",
    ]
    assert table.loc["12", "placebo"]["Estimate"] == ""


def test_every_source_of_a_result_has_its_counts(mi):
    imputer, ancova = ReferenceBasedImputer(**LONG), ANCOVA(**ROLES)
    results = {
        "pooled": mi.pool(ancova),
        "estimator": MultipleImputer(imputer, ancova, n_imputations=2).fit(trial()).pool(),
        "jackknife": jackknife(imputer, ancova, trial()),
        "bootstrap": skmi.bootstrap(
            imputer.set_params(fill="expected"), ancova, trial(), n_resamples=3
        ),
        "mmrm": MMRM(**LONG, reference="placebo").fit(trial()),
    }
    counts = report(results)[["Observed", "Imputed"]].to_numpy().reshape(5, 2, 2)
    assert (counts[:4] == counts[0]).all() and counts[0].all()
    assert (counts[4] == counts[0] * [1, 0]).all()


def test_ratios_are_shown_as_ratios_and_proportions_as_proportions(mi):
    ratio = mi.pool(clone(RESPONDER).set_params(measure="risk_ratio"))
    table = report({"RD": mi.pool(RESPONDER), "RR": ratio}, level=0.9)
    assert table.loc["RD", "Adjusted mean"].equals(table.loc["RR", "Adjusted mean"])
    row = table.iloc[-1]
    assert row["Estimate"] == f"{np.exp(ratio.estimate.iloc[0]):.2f}"
    assert row["Measure"] == "Risk ratio" and "90% CI" in table
    shown = ratio.summary(exponentiate=True)["estimate"]
    assert_allclose(shown, [np.exp(ratio.estimate.iloc[0]), *ratio.estimate.iloc[1:]])


def test_subgroups_come_with_their_test(mi):
    result = mi.pool(Subgroups(ANCOVA(**ROLES), "sex"))
    cox = Subgroups(Cox(["Treatment"]), "Prior_therapy").fit(*load_veterans_lung_cancer())
    table = report({"Score": result, "Death": cox})
    p = result.wald_test("arm:sex").p_value
    assert table.loc["Score", "Interaction p"].tolist() == [f"{p:.3f}", "", "", ""]
    assert table.loc["Death", "Observed"].tolist() == [48, 49, 21, 19]
    assert table["Estimate"].iloc[-1] == f"{np.exp(cox.coef_[1]):.2f}"


def test_labels_stay_text_and_numbers_round_as_in_sas():
    table = wide_trial(dropout=0, gaps=0, arms=("<b>a]:</b>", "b | $"))
    html = report({"<script>": ANCOVA(**WIDE).fit(table)}, decimals=1).to_html()
    assert "<script>" not in html and "&lt;b&gt;a]:" in html and "&lt;0.001" in html
    values = [0.125, -0.125, 2.675, -0.001, 1234.5]
    assert [rounded(v, 2) for v in values] == ["0.13", "-0.13", "2.68", "0.00", "1234.50"]


def test_what_cannot_be_reported_is_named(mi):
    result = mi.pool(ANCOVA(**ROLES))
    with pytest.raises(TypeError, match="dict of results by endpoint"):
        report(result)
    with pytest.raises(TypeError, match="'Score' is a DataFrame"):
        report({"Score": result.summary()})
    with pytest.raises(ValueError, match="endpoint 'Sum' does not say"):
        report({"Sum": skmi.pooling.rubin([1, 2], [1, 1])})


def filling_base(step):
    first = make_column_transformer(
        (SimpleImputer(), ["base"]), remainder="passthrough", verbose_feature_names_out=False
    )
    return Pipeline([("base", first.set_output(transform="pandas")), ("visits", step)])


@pytest.mark.parametrize("after", [[], [("copy", FunctionTransformer())]])
def test_a_pipelines_tipping_point_is_that_of_the_imputer_with_each_delta(after):
    table, options = wide_trial(), {"n_imputations": 3, "random_state": 0}
    table.loc[:4, "base"] = np.nan
    step = ReferenceBasedImputer(**WIDE, delta=0.5, accumulate_delta=True)
    imputer = Pipeline([*filling_base(step).steps, *after])
    found = tipping_point(imputer, ANCOVA(**WIDE), table, delta={"drug": [0, -2]}, **options)
    imputer.set_params(visits__delta={"drug": -1.5, "placebo": 0.5})
    expected = MultipleImputer(imputer, **options).fit(table).pool(ANCOVA(**WIDE)).summary()
    assert_allclose(found.table.loc[-2, BOTH].astype(float), expected.iloc[0][BOTH])


def test_a_responders_tipping_point_applies_the_rule_to_shifted_values():
    table, options = trial(), {"n_imputations": 5, "random_state": 0}
    events = pd.DataFrame({"id": table["id"].unique()[::3], "week": 8, "strategy": "JR"})
    imputer, params = (
        ReferenceBasedImputer(**LONG, reference="placebo"),
        {"imputer__intercurrent": events},
    )
    found = tipping_point(imputer, RESPONDER, table, delta={"drug": [0, -9]}, **options, **params)
    mi = MultipleImputer(imputer.set_params(delta={"drug": -9}), **options).fit(table, **params)
    expected = mi.pool(RESPONDER).summary().loc["arm[drug]", BOTH]
    assert_allclose(found.table.loc[-9, BOTH].astype(float), expected)
    assert found.table["estimate"].is_monotonic_increasing


@pytest.mark.parametrize("own", [1, {"drug": 1, "placebo": 1}, "shift"])
def test_a_tipping_point_with_the_jackknifes_variance(own):
    table, ancova = wide_trial(n=60).assign(shift=1.0), ANCOVA(**WIDE)
    imputer = ReferenceBasedImputer(**WIDE, method="j2r", reference="placebo", delta=own)
    found = tipping_point(imputer, ancova, table, delta={"drug": [-3]}, variance="jackknife")
    expected = jackknife(imputer.set_params(delta={"drug": -2, "placebo": 1}), ancova, table)
    assert_allclose(found.table.loc[-3, BOTH].astype(float), expected.summary().iloc[0][BOTH])


def test_tipping_points_that_would_mislead_are_refused():
    imputer = ReferenceBasedImputer(**LONG | {"covariates": ["sex"]})
    options = {"delta": {"drug": [0]}, "n_imputations": 2}
    with pytest.raises(ValueError, match="would bias a responder analysis"):
        tipping_point(imputer, RESPONDER, trial(), variance="jackknife", **options)
    with pytest.raises(ValueError, match="bias a responder analysis"):
        jackknife(imputer, RESPONDER, trial())
    with pytest.raises(ValueError, match="Name one with term="):
        tipping_point(imputer, Subgroups(RESPONDER, "sex"), trial(), **options)
    with pytest.raises(TypeError, match="n_imputation"):
        tipping_point(imputer, RESPONDER, trial(), n_imputation=5, **options)
