"""Each picture holds the numbers that it claims to show."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import skmi
from skmi import MultipleImputer, plot
from skmi.analysis import ANCOVA, Cox, CumulativeIncidence, KaplanMeier, Linear, Logistic, Subgroups
from tests.cases import incomplete_table, long_table, survival_table

OUTCOME = {"time": "time", "event": "event"}
TRIAL = {"outcome": "score", "arm": "arm", "visit": "visit", "reference": "placebo"}


def fitted(imputer, table):
    return MultipleImputer(imputer, n_imputations=4, random_state=0).fit(table)


@pytest.fixture(scope="module")
def mi():
    return fitted(skmi.NelsonAalenCovariateImputer(**OUTCOME), incomplete_table())


def legend(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


def ticks(axis):
    return [tick.get_text() for tick in axis.get_ticklabels()]


def written(ax):
    return [note.get_text() for note in ax.texts]


def test_missing_patterns_say_what_they_leave_out():
    X = pd.DataFrame({"a": [1, 1, 1, None, None, None], "b": [1, 1, 1, 1, 1, None], "c": 1})
    ax = plot.missing_patterns(X, max_patterns=2)
    assert ticks(ax.xaxis) == ["c", "b", "a"] and ticks(ax.yaxis) == ["3 (50.0%)", "2 (33.3%)"]
    assert ax.collections[0].get_array().tolist() == [[0, 0, 0], [0, 0, 1]]
    assert "1 rows in 1 rarer" in ax.get_xlabel()


def test_an_arms_first_block_is_a_staircase():
    table = incomplete_table()
    mi = fitted(skmi.MonotoneBlockImputer(by="arm"), table)
    cells = plot.monotone_blocks(mi, "placebo").collections[0].get_array()
    assert (cells > 0).sum() == table[table["arm"] == "placebo"].isna().to_numpy().sum()
    assert all((np.diff(1 * (cells == 1), axis=axis) >= 0).all() for axis in (0, 1))


def test_traces_have_a_line_per_chain(mi):
    (ax,) = plot.traces(mi, "marker")
    gaps = incomplete_table()["marker"].isna()
    last = [line.get_ydata()[-1] for line in ax.lines]
    assert_allclose(last, [table.loc[gaps, "marker"].mean() for table in mi.draws_])


def test_distributions_are_densities_or_shares(mi):
    marker, site = plot.distributions(mi, ["marker", "site"])
    assert len(marker.lines) == 5 and legend(marker) == ["Observed", "Imputed"]
    assert np.trapezoid(*marker.lines[-1].get_data()[::-1]) == pytest.approx(1, abs=0.02)
    shares = incomplete_table()["site"].value_counts(normalize=True)[ticks(site.xaxis)]
    assert_allclose([bar.get_height() for bar in site.patches[:3]], shares)


def test_a_forest_plot_shows_each_results_intervals(mi):
    results = {
        "imputed": mi.pool(Cox(**OUTCOME)),
        "age alone": Cox(["age"], **OUTCOME).fit(survival_table()),
    }
    ax = plot.forest(results, ["marker", "age"], exponentiate=True, level=0.9)
    expected = results["imputed"].summary(0.9, True).loc[["marker", "age"], ["ci_low", "ci_high"]]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], expected)
    assert legend(ax) == list(results) and ax.get_xlabel() == "Ratio (90% interval)"
    assert np.isclose(ax.get_xticks(), 1).any()


def test_kaplan_meier_curves_are_the_pooled_ones():
    pooled = fitted(skmi.GammaImputer(gamma=1, **OUTCOME), survival_table()).pool(
        KaplanMeier([10, 5], by="arm", **OUTCOME)
    )
    ax = plot.kaplan_meier(pooled)
    assert legend(ax) == ["arm=active", "arm=placebo"]
    assert_allclose(
        ax.lines[1].get_ydata(), pooled.estimate[["S(5 | arm=placebo)", "S(10 | arm=placebo)"]]
    )
    assert plot.kaplan_meier(KaplanMeier([5], **OUTCOME).fit(survival_table())).get_legend() is None


def test_mean_profiles_are_the_means_of_the_observed_and_the_completed_tables():
    table = long_table()
    mi = fitted(skmi.ReferenceBasedImputer(subject="id", method="j2r", **TRIAL), table)
    ax = plot.mean_profiles({"J2R": mi}, "score", "arm", "visit")
    for line, source in [(ax.lines[0], table), (ax.lines[2], pd.concat(mi.draws_))]:
        means = source[source["arm"] == "active"].groupby("visit")["score"].mean()
        assert_allclose(line.get_xydata(), means.reset_index())
    assert legend(ax) == ["arm active", "arm placebo", "Observed values", "J2R"]


def test_mean_profiles_have_pooled_intervals_and_observed_counts():
    table = long_table()
    mi = fitted(skmi.ReferenceBasedImputer(subject="id", **TRIAL), table)
    ax = plot.mean_profiles(mi, "score", "arm", "visit", intervals=True, level=0.9, counts=True)
    last = f"arm == 'active' and visit == {table['visit'].max()}"
    expected = mi.pool(lambda X, y: smf.ols("score ~ 1", X.query(last)).fit()).summary(0.9)
    drawn = ax.collections[0].get_segments()[-1][:, 1]
    assert_allclose(drawn, expected.iloc[0][["ci_low", "ci_high"]])
    seen = table[table["arm"] == "active"].groupby("visit")["score"].count()
    assert written(ax)[: 2 + len(seen)] == ["Number observed", "active", *map(str, seen)]


def test_numbers_at_risk_count_observed_follow_up():
    table, analysis = survival_table(), KaplanMeier([0, 5, 12], by="arm", **OUTCOME)
    imputer = skmi.GammaImputer(gamma=1, **OUTCOME)
    mi = MultipleImputer(imputer, analysis, n_imputations=3, random_state=0).fit(table)
    expected = ["Number at risk"]
    for arm, own in table.groupby("arm"):
        expected += [arm, *(str((own["time"] >= t).sum()) for t in (0, 5, 12))]
    for source in (mi, mi.pool(), analysis.fit(table)):
        assert written(plot.kaplan_meier(source, at_risk=[0, 5, 12])) == expected
    assert plot.kaplan_meier(mi, at_risk=True).get_xticks().tolist() == [0, 2, 4, 6, 8, 10, 12]
    with pytest.raises(ValueError, match="some of the analysis's times"):
        plot.kaplan_meier(mi, at_risk=[7])


def test_incidence_curves_rise_and_count_those_who_have_entered():
    X = pd.DataFrame({"in": [0, 0, 0, 2, 2, 0], "out": range(1, 7), "why": [1, 2, 0, 1, 2, 0]})
    roles = {"entry": "in", "time": "out", "event": "why", "censored": 0}
    relapse = CumulativeIncidence(range(6), cause=1, **roles).fit(X)
    with pytest.raises(ValueError, match=r"plot\.cumulative_incidence"):
        plot.kaplan_meier(relapse)
    ax = plot.cumulative_incidence(relapse, at_risk=True)
    assert_allclose(ax.lines[0].get_ydata(), relapse.coef_)
    assert written(ax)[2:] == list("443432")


def test_a_forest_plot_prints_effects_per_unit_or_standard_deviation():
    table = survival_table()
    cox, sd = Cox(["age", "arm"], **OUTCOME).fit(table), table["age"].std()
    for per, unit in [({"age": 10}, 10), ("sd", sd), ({"age": -5}, -5)]:
        ax = plot.forest(cox, exponentiate=True, estimates=True, per=per, X=table)
        rescaled = Cox(["age", "arm"], **OUTCOME).fit(table.assign(age=table["age"] / unit))
        rows = rescaled.summary(exponentiate=True)[["estimate", "ci_low", "ci_high"]].to_numpy()
        assert written(ax)[:2] == ["{:.2f} ({:.2f} to {:.2f})".format(*row) for row in rows]
    assert ticks(ax.yaxis) == ["age, per 5 lower", "arm[placebo]"]
    with pytest.raises(ValueError, match="Pass the table as X="):
        plot.forest(cox, per="sd")


def test_a_forest_plot_of_subgroups_shows_their_effects():
    fit = Subgroups(Cox(["arm", "age"], **OUTCOME), "site").fit(survival_table())
    ax = plot.forest({"_all": fit}, labels={fit.terms_[0]: r"$\first$"})
    assert ticks(ax.yaxis)[1:] == fit.terms_[1:3] and legend(ax) == ["_all"]
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("analysis", "scale"),
    [
        (Cox(formula="cr(age, df=3) + marker", **OUTCOME), np.log),
        (Linear("marker ~ cr(age, df=3) + arm"), np.asarray),
    ],
)
def test_an_effect_is_the_pooled_difference_of_predictions(mi, analysis, scale):
    ax = plot.effect(mi, "age", analysis=analysis, reference=60)
    ages, drawn = ax.lines[1].get_data()
    rows = mi.draws_[0].iloc[[0] * len(ages)].assign(age=ages)
    predicted = np.mean([analysis.fit(table).predict(rows) for table in mi.draws_], axis=0)
    assert_allclose(scale(drawn), predicted - predicted[ages == 60], atol=1e-8)


def test_an_effects_band_is_that_of_the_slope_where_others_are_held():
    table = survival_table()
    model = Logistic("event ~ age * arm").fit(table)
    ax = plot.effect(model, "age", X=table, reference=50, limits=(50, 60), at={"arm": "placebo"})
    slope = Logistic("event ~ arm + arm:I(age / 10)").fit(table).summary(exponentiate=True).iloc[-1]
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 60, 1]), slope[["ci_low", "ci_high"]], rtol=1e-5)
    assert ax.get_title("left") == "At arm = placebo"
    with pytest.raises(ValueError, match="'arm' is not a numeric column"):
        plot.effect(model, "arm", X=table)


def draws_of(observed, fills):
    tables = [np.r_[observed, own] for own in [np.full(len(fills[0]), np.nan), *fills]]
    long = pd.DataFrame(tables).rename_axis(index=".imp", columns=".id").stack(future_stack=True)
    return skmi.Draws.from_long(long.rename("crp").reset_index())


def test_a_positive_columns_density_goes_below_zero_only_where_fills_do():
    values = np.random.default_rng(0).exponential(size=(3, 100))
    (ax,) = plot.distributions(draws_of(values[0], values[1:] - [[0], [1]]))
    assert [line.get_xdata().min() < 0 for line in ax.lines] == [False, True, False]
    assert np.trapezoid(*ax.lines[-1].get_data()[::-1]) == pytest.approx(1, abs=0.02)


def test_a_few_fills_are_drawn_one_by_one():
    (ax,) = plot.distributions(draws_of(np.linspace(0, 1, 50), [[0.5, 2.5], [0.25, -1.5]]))
    assert ax.collections[1].get_offsets().tolist() == [[1, 0.5], [1, 2.5], [2, 0.25], [2, -1.5]]
    assert len(ax.collections[0].get_offsets()) == 50 and not ax.lines


def test_tipping_points_are_a_line_or_a_map():
    imputer, grid = skmi.ReferenceBasedImputer(subject="id", random_state=0, **TRIAL), [0, 20, 40]
    line, both = (
        skmi.tipping_point(imputer, ANCOVA(**TRIAL), long_table(), delta=delta, n_imputations=5)
        for delta in ({"active": grid}, {"active": grid, "placebo": [0, 5]})
    )
    assert plot.tipping_point(line).lines[-1].get_xdata()[0] == line.point
    ax = plot.tipping_point(both)
    assert ax.collections[0].get_array()[1, 2] == both.table.loc[(40, 5), "p_value"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("delta[active]", "delta[placebo]")


def test_given_axes_are_used_and_labels_are_not_read_as_mathematics():
    ax = plt.subplots()[1]
    assert plot.missing_patterns(pd.DataFrame({r"$\cost$": [1, None]}), ax=ax) is ax
    ax.figure.savefig(io.BytesIO())


def test_the_wrong_thing_to_plot_is_explained(mi):
    with pytest.raises(TypeError, match="fitted MonotoneBlockImputer"):
        plot.monotone_blocks(mi)
    with pytest.raises(ValueError, match=r"'age' had no fills. Choose from"):
        plot.distributions(mi, "age")
    with pytest.raises(ValueError, match="1 axes for 4 columns"):
        plot.traces(mi, ax=plt.subplots()[1])
