import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmi import GammaImputer, MultipleImputer, NelsonAalenCovariateImputer, plot
from skmi.analysis import BackwardSelection, Cox, FineGray
from skmi.exceptions import DataWarning
from skmi.models._cox import PartialLikelihood
from skmi.models._risk_sets import RiskSets
from skmi.pooling import chi2
from skmi.validation import proportional_hazards
from tests.registry import DELAYED, registry
from tests.simulate import allow_strong_effects, cohort, numeric_cohort

X, Y = numeric_cohort(missing=0)


def test_it_is_the_score_test_of_a_product_with_time():
    data = registry(80, digits=1)
    cox = Cox(["x"], strata="z", cause=1, **DELAYED).fit(data)
    rows = data.merge(pd.DataFrame({"t": data["time"].unique()}), how="cross")
    rows = rows.query("entry < t <= time")
    t, x = rows["t"].to_numpy(), rows["x"].to_numpy()
    event = ((rows["time"] == t) & (rows["status"] == 1)).to_numpy()
    sets = RiskSets(t[None], event[None], rows["z"].to_numpy()[None], t[None] - 0.01)
    design, coef = sets.sort(np.array([[x, x * t]])), np.array([[cox.coef_[0], 0]])
    _, score, information = PartialLikelihood(sets).evaluate(design, coef)
    ours = proportional_hazards(cox, data, transform="identity")
    assert_allclose(ours["statistic"], score[0] @ np.linalg.solve(information[0], score[0]))


@allow_strong_effects
@pytest.mark.parametrize("imputer", [NelsonAalenCovariateImputer(max_iter=2), GammaImputer()])
def test_imputations_are_combined_by_d2_and_a_factor_is_one_row(imputer):
    table, y = cohort(missing=0 if isinstance(imputer, GammaImputer) else 0.2)
    cox = Cox(formula="cr(age, df=3) + marker + site")
    mi = MultipleImputer(imputer, cox, n_imputations=3, random_state=0).fit(table, y)
    each = map(proportional_hazards, mi.estimators_, mi.draws_, mi.draws_.outcomes)
    expected = chi2([one.loc["site", "statistic"] for one in each], 2)
    pooled = proportional_hazards(mi)
    assert set(pooled.index) == {"cr(age, df=3)", "marker", "site", "GLOBAL"}
    assert_allclose(pooled.loc["site"], [expected.statistic, 2, expected.p_value, expected.df[1]])
    assert_frame_equal(proportional_hazards(mi, table, y), pooled)
    with pytest.raises(ValueError, match="Leave out X and y"):
        proportional_hazards(mi, table[:50], y[:50])
    assert [a.get_title() for a in plot.scaled_residuals(mi, terms="site")] == [
        "site[liver]",
        "site[lung]",
    ]
    plt.close("all")


@pytest.mark.parametrize(
    "model", [make_pipeline(StandardScaler(), Cox()), BackwardSelection(Cox(), threshold=1)]
)
def test_the_cox_model_is_found_inside_another(model):
    expected = proportional_hazards(Cox().fit(X, Y), X, Y)
    assert_allclose(proportional_hazards(model.fit(X, Y), X, Y), expected, rtol=1e-6)


def test_other_rows_weights_and_models_are_refused():
    weights = 1 + np.arange(len(X)) % 2
    cox = Cox().fit(X, Y, weights)
    assert len(proportional_hazards(cox, X, Y, sample_weight=weights)) == 4
    with pytest.raises(ValueError, match="not the rows that Cox was fitted to"):
        proportional_hazards(cox, X, Y)
    with pytest.raises(ValueError, match="Pass the X and y"):
        proportional_hazards(cox)
    with pytest.raises(TypeError, match="got FineGray"):
        proportional_hazards(FineGray().fit(X, Y), X, Y)
    with pytest.warns(DataWarning, match="takes sample_weight for counts"):
        proportional_hazards(Cox(robust=True).fit(X, Y, weights), X, Y, sample_weight=weights)


def test_an_effect_that_wears_off_is_found_and_drawn():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 600)
    early = rng.exponential(np.exp(-1.5 * x))
    time = np.where(early < 0.3, early, 0.3 + rng.exponential(size=600))
    data = pd.DataFrame({"$x$": x, "time": time, "event": True})
    cox = Cox(time="time", event="event").fit(data)
    assert proportional_hazards(cox, data).loc["$x$", "p_value"] < 1e-6
    (panel,) = plot.scaled_residuals(cox, data)
    points, curve, _ = (line.get_ydata() for line in panel.lines)
    assert np.mean(points) == pytest.approx(cox.coef_[0], abs=1e-6)
    assert curve[10] > 1 and abs(curve[50]) < 0.4 and panel.get_title() == r"\$x\$"
    plt.close("all")
