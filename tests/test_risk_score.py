import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis

from benchmarks.workloads import censored_trial
from skmi import RiskScoreKMImputer
from skmi._random import RowNoise, Streams
from skmi.analysis import Cox, KaplanMeier, LogRank
from skmi.imputers._risk_score import _method, _neighbours, _scores
from tests.event_times import OUTCOME, impute, panel_of, slow_draw, trial
from tests.reference import assert_agrees, read_data, read_reference
from tests.simulate import survival_y

Z = ["Z1", "Z2", "Z3", "Z4", "Z5"]
BOOKKEEPING = {"arm": "arm", "cutoff": "DCO.time", "to_impute": "to.impute", "subject": "Id"}
ANALYSES = {
    "cox_arm": Cox(["arm"], **OUTCOME),
    "cox_adjusted": Cox(["arm", *Z], **OUTCOME),
    "logrank": LogRank("arm", **OUTCOME),
    "logrank_stratified": LogRank("arm", strata=["Z1", "Z3"], **OUTCOME),
    "wilcoxon": LogRank("arm", rho=1, **OUTCOME),
}


def assert_agrees_with_peer(mi, key):
    expected = read_reference()[key]
    for name in filter(expected.__contains__, ANALYSES):
        assert_agrees(mi.pool(ANALYSES[name]).summary().iloc[0], **expected[name])
    follow_up = mi.draws_._tables.survival(mi.imputer_)
    times, events = follow_up.time, follow_up.event
    share = np.sqrt(1 / len(times) + 1 / expected["cox_arm"]["m"])
    for name, each in [("mean_events", events.sum(axis=1)), ("mean_time", times.mean(axis=1))]:
        assert abs(each.mean() - expected[name]) < 4 * each.std() * share


def test_agrees_with_informativecensoring():
    mi = impute(RiskScoreKMImputer(**BOOKKEEPING, **OUTCOME), read_data("score_ind"), m=300)
    assert_agrees_with_peer(mi, "risk_score")


def test_agrees_with_informativecensoring_on_time_varying_covariates():
    imputer = RiskScoreKMImputer(
        event_covariates=["Z1", "W2"],
        censoring_covariates=["Z2", "W2"],
        alpha={"W2": 1},
        n_neighbors=12,
        min_subjects=35,
        **BOOKKEEPING,
        **OUTCOME,
    )
    panel = read_data("score_time_dep").rename(columns={"end": "stop"})
    mi = impute(imputer, read_data("score_ind"), m=100, imputer__time_varying=panel)
    assert_agrees_with_peer(mi, "risk_score_time_varying")


def by_distances(donors, *rest):
    return _neighbours.draw_by_distances(donors[None], *rest)


@pytest.mark.parametrize("search", [by_distances, _neighbours.draw_by_trees])
@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 90),
    spread=st.tuples(st.sampled_from([1, 2, 3, 8, 1000]), st.sampled_from([1, 2, 5, 1000])),
    n_times=st.sampled_from([1, 2, 5, 1000]),
    share=st.sampled_from([0, 0.3, 0.7, 1]),
    k=st.sampled_from([1, 2, 5, 12, 200]),
)
def test_fast_search_and_draw_equal_the_plain_ones(search, seed, n, spread, n_times, share, k):
    rng = np.random.default_rng(seed)
    points, subjects = (0.1 * rng.integers(spread, size=(size, 2)) for size in (n, 25))
    times, events = 1 + rng.integers(n_times, size=n), rng.random(n) < share
    sample = rng.integers(n, size=n)
    sample = sample[np.lexsort((events[sample], -times[sample]))]
    points, times, events = points[sample], times[sample], events[sample]
    after, uniform = rng.integers(times.max(), size=25), rng.random(25)
    reach = (times > after[:, None]).sum(axis=1)
    donor, event = search(points @ [1, 1j], events, subjects @ [1, 1j], reach, -np.log(uniform), k)
    plain = points.tolist(), times.tolist(), events.tolist()
    expected = [slow_draw(*plain, *each, k) for each in zip(subjects.tolist(), after, uniform)]
    assert list(zip(times[donor], event)) == expected


@pytest.mark.parametrize("covariates", [None, ["z1", "z3", "z5"], []], ids=str)
def test_trees_and_small_blocks_give_the_same_tables(monkeypatch, covariates):
    data = trial(700).round({"time": 1}).drop(columns="end")
    imputer = RiskScoreKMImputer(
        event_covariates=covariates, censoring_covariates=covariates, random_state=0, **OUTCOME
    )
    expected = imputer.fit_transform(data)
    monkeypatch.setattr(_neighbours, "_FEW_PAIRS", 0)
    monkeypatch.setattr(_neighbours, "_BLOCK", 200)
    assert_frame_equal(imputer.fit_transform(data), expected)


def test_tied_scores_share_one_curve():
    donors, subjects = np.zeros(5000, dtype=complex), np.zeros(3000, dtype=complex)
    sites = _neighbours._Sites(donors)
    [(_, site, count)] = sites.search(subjects, np.arange(1, 3001), 5)
    assert len(sites.curves(site, count)[0]) == 3000


def slow_scores(sample, own, columns, ends, alpha):
    """Scores of the sample and of one subject, from scikit-survival's Cox model."""
    if not ends.any():
        return np.zeros(len(sample)), 0.0
    mean, scale = sample[columns].mean(), sample[columns].std()
    terms = ((sample[columns] - mean) / scale).to_numpy()
    coef = CoxPHSurvivalAnalysis(alpha).fit(terms, survival_y(ends, sample["time"])).coef_
    spread = np.std(terms @ coef, ddof=1)
    return terms @ coef / spread, ((own[columns] - mean) / scale) @ coef / spread


def slow_table(data, panel, min_subjects):
    """The paper's method, subject by subject, with skmi's random numbers for seed 0."""

    def at(table, time):
        current = panel[(panel["start"] < time) & (time <= panel["stop"])].set_index("id")
        return table.assign(marker=table["id"].map(current["marker"]))

    counts = Streams(0, [0]).bootstrap(data["arm"].to_numpy())[0].astype(int)
    uniform = RowNoise.from_rows(0, [0], np.arange(len(data), dtype=float)[None]).uniform(len(data))
    out = data.copy()
    for i, row in data[data["event"] == 0].iterrows():
        sample = data.loc[data.index.repeat(counts)].query(f"arm == {row['arm']}")
        if panel is not None:
            row, later = at(data, row["time"]).loc[i], sample[sample["time"] > row["time"]]
            last = sample["time"].nlargest(min_subjects).min()
            enough = len(later) >= min_subjects
            sample = at(later, row["time"]) if enough else at(sample[sample["time"] >= last], last)
        second = "z4" if panel is None else "marker"
        first, own_first = slow_scores(sample, row, ["z2", second], sample["kind"] == 0, 0.5)
        other, own_other = slow_scores(sample, row, [second], sample["kind"] == 1, 0.5)
        weights = np.sqrt([0.7, 0.3])
        time, event = slow_draw(
            np.c_[first, other] * weights,
            *(sample[name].tolist() for name in ("time", "event")),
            np.array([own_first, own_other]) * weights,
            row["time"],
            uniform[0, i],
            4,
        )
        out.loc[i, ["time", "event"]] = (
            (row["end"], 0) if time >= row["end"] else (time, int(event))
        )
    return out


@pytest.mark.parametrize("varying", [False, True])
def test_whole_method_equals_the_plain_one(monkeypatch, varying):
    monkeypatch.setattr(_scores, "_TOLERANCE", 1e-12)
    monkeypatch.setattr(_method, "_BLOCK", 1000)
    data = trial(90).assign(
        id=np.arange(90),
        time=lambda d: np.ceil(d["time"] * 8) / 8,
        end=lambda d: d["end"] + 0.125,
        kind=lambda d: (1 - d["event"]) * (1 + (d["id"] % 5 == 0)),
    )
    panel, second = (panel_of(data), "marker") if varying else (None, "z4")
    imputer = RiskScoreKMImputer(
        arm="arm",
        event_covariates=["z2", second],
        censoring_covariates=[second],
        n_neighbors=4,
        censoring_weight=0.3,
        min_subjects=12,
        alpha=0.5,
        cutoff="end",
        censoring_type="kind",
        subject="id",
        random_state=0,
        **OUTCOME,
    )
    table = imputer.fit_transform(data, time_varying=panel)
    assert_frame_equal(table, slow_table(data, panel, 12), check_exact=True)
    assert table["event"].sum() > data["event"].sum()


def test_removes_most_of_the_bias_of_informative_censoring():
    data = censored_trial(20_000)
    truth = (data.pop("true_time") > 1.5).mean()
    curve = KaplanMeier(1.5, **OUTCOME)
    pooled = impute(RiskScoreKMImputer(arm="arm", **OUTCOME), data, m=4).pool(curve)
    assert abs(pooled.estimate.item() - truth) < (curve.fit(data).coef_.item() - truth) / 4


def test_donors_come_from_the_subjects_own_arm():
    data = trial().drop(columns="end")
    for table in impute(RiskScoreKMImputer(arm="arm", **OUTCOME), data).draws_:
        assert all(set(t["time"]) <= set(data["time"][t.index]) for _, t in table.groupby("arm"))


def test_an_arm_without_events_stays_censored_and_the_last_subject_is_unchanged():
    data = trial().drop(columns="end")
    data.loc[(data["arm"] == 1) | (data["time"] == data["time"].max()), "event"] = 0
    table = RiskScoreKMImputer(arm="arm", random_state=0, **OUTCOME).fit_transform(data)
    assert not table.loc[data["arm"] == 1, "event"].any()
    assert table.loc[data["time"].idxmax()].equals(data.loc[data["time"].idxmax()])


def test_categories_are_covariates_and_useless_terms_are_recorded():
    data = trial().drop(columns="end")
    imputer = RiskScoreKMImputer(arm="arm", random_state=0, **OUTCOME)
    expected = imputer.fit_transform(data)["time"]
    messy = data.assign(z1=data["z1"].map({0: "no", 1: "yes"}), z2=data["z2"] * 1e12, one=1.0)
    assert imputer.fit_transform(messy.assign(twin=data["z4"]))["time"].equals(expected)
    assert imputer.dropped_terms_ == ["one", "twin"]


def test_panel_order_extra_subjects_later_rows_and_id_types_do_not_matter():
    data = trial(60).assign(id=np.arange(60)).drop(columns="end")
    panel = panel_of(data)
    imputer = RiskScoreKMImputer(subject="id", random_state=0, **OUTCOME)
    expected = imputer.fit_transform(data, time_varying=panel)
    after = pd.DataFrame({"id": data["id"], "start": data["time"], "stop": 99.0, "marker": np.nan})
    messy = pd.concat([panel, after, panel.assign(id=panel["id"] + 100)]).astype({"id": float})
    messy = messy.assign(start=messy["start"] * (1 + 1e-14)).sample(frac=1, random_state=0)
    assert_frame_equal(imputer.fit_transform(data, time_varying=messy), expected)
    assert_frame_equal(imputer.transform(data), expected)
    new = imputer.transform(data.assign(id=data["id"] + 200), panel.assign(id=panel["id"] + 200))
    assert new["time"].equals(expected["time"])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.drop(index=p.index[p["id"] == 7][1]), "a gap for subjects 7 "),
        (lambda p: p.drop(index=p.index[p["id"] == 7][0]), "a gap for subjects 7 "),
        (lambda p: p.drop(index=p.index[p["id"] == 7][-1]), "a gap at the end for subjects 7 "),
        (lambda p: pd.concat([p, p[p["id"] == 7][:1]]), "overlapping intervals for subjects 7 "),
        (lambda p: p[p["id"] != 7], "no rows for subjects 7 "),
        (lambda p: p.assign(stop=p["stop"].mask(p["id"] == 7, -1)), "stop before they start"),
        (lambda p: p.rename(columns={"stop": "until"}), "lacks 'stop'"),
        (lambda p: p.assign(z1=1.0), "'z1' are in both"),
        (lambda p: p.assign(marker=p["marker"].mask(p["id"] == 7)), "'marker' has missing"),
    ],
)
def test_bad_panels_are_refused(spoil, message):
    data = trial(30).assign(id=np.arange(30), time=np.linspace(1, 2, 30))
    with pytest.raises(ValueError, match=message):
        RiskScoreKMImputer(subject="id", **OUTCOME).fit(data, time_varying=spoil(panel_of(data)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 0}, "n_neighbors must"),
        ({"censoring_weight": 1.5}, "censoring_weight must"),
        ({"alpha": {"age": 1}}, "alpha names 'age'"),
        ({"event_covariates": ["time"]}, "includes the outcome"),
        ({"censoring_covariates": ["age"]}, "censoring_covariates names 'age'"),
        ({"censoring_type": "z1"}, r"'z1' \(censoring_type\).*Use 0 for an event"),
        ({"subject": "arm"}, r"'arm' \(subject\) repeats 0, 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        RiskScoreKMImputer(**options, **OUTCOME).fit(trial(30))
