import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import clone, config_context
from sklearn.pipeline import make_pipeline

from skmi import MultipleImputer, bootstrap, jackknife
from skmi import ReferenceBasedImputer as Imputer
from skmi.analysis import ANCOVA
from skmi.exceptions import DataWarning
from tests.trials import LONG, WIDE, to_long, wide_trial

OPTIONS = LONG | {"reference": "placebo", "covariance": "common", "random_state": 0}
COLUMNS = {"method_column": "strategy", "deviation_column": "first"}
ANALYSIS = ANCOVA("score", "arm", ["base"], "week")
TRIAL = to_long(wide_trial(40, gaps=0))
EVENTS = pd.DataFrame(
    {
        "id": np.arange(1001, 1025),
        "week": [4, 8, 12] * 8,
        "strategy": ["JR", "CR", "CIR", "LMCF", None, "MAR", "JR", " "] * 3,
    }
).iloc[::-2]
MERGED = TRIAL.merge(EVENTS.rename(columns={"week": "first"}), how="left")
MERGED["strategy"] = MERGED["strategy"].str.strip().replace("", "mar").fillna("mar")


def by_columns():
    return Imputer(**OPTIONS, **COLUMNS).fit_transform(MERGED)[TRIAL.columns]


def test_a_table_of_events_is_the_method_and_deviation_columns():
    expected = by_columns()
    assert not expected.equals(Imputer(**OPTIONS).fit_transform(TRIAL))
    for events in (EVENTS, EVENTS.astype({"id": str, "week": float}), pl.from_pandas(EVENTS)):
        assert_frame_equal(Imputer(**OPTIONS).fit_transform(TRIAL, intercurrent=events), expected)
    wide = Imputer(**OPTIONS | WIDE | {"visit": None}).fit_transform(
        wide_trial(40, gaps=0), intercurrent=EVENTS.assign(visit="week" + EVENTS["week"].map(str))
    )
    assert_allclose(to_long(wide)["score"], expected["score"])


def test_those_not_listed_are_under_mar_whatever_the_method():
    mar, imputer = Imputer(**OPTIONS).fit_transform(TRIAL), Imputer(**OPTIONS, method="JR")
    assert_frame_equal(imputer.fit_transform(TRIAL, intercurrent=EVENTS[:0]), mar)
    with pytest.warns(DataWarning, match="method='JR' is not used"):
        assert_frame_equal(imputer.fit_transform(TRIAL, intercurrent=EVENTS), by_columns())
    assert_frame_equal(
        imputer.fit_transform(TRIAL, intercurrent=EVENTS[["id", "week"]]),
        Imputer(**OPTIONS).fit_transform(TRIAL, intercurrent=EVENTS.assign(strategy="j2r")),
    )


def test_new_subjects_keep_the_fitted_events_or_bring_their_own():
    imputer = Imputer(**OPTIONS, fill="expected")
    filled = imputer.fit_transform(TRIAL, intercurrent=EVENTS)
    imputer, new = pickle.loads(pickle.dumps(imputer)), TRIAL.assign(id=TRIAL["id"] + 500)
    own = imputer.transform(new, intercurrent=EVENTS.assign(id=EVENTS["id"] + 500))
    assert_allclose(own["score"], filled["score"])
    assert_frame_equal(imputer.transform(TRIAL), filled)
    mar = imputer.transform(TRIAL, intercurrent=EVENTS[:0])
    assert_allclose(imputer.transform(new)["score"], mar["score"])
    assert not np.allclose(mar["score"], filled["score"])


def test_events_are_routed():
    mi = MultipleImputer(Imputer(**OPTIONS), n_imputations=3)
    expected = mi.fit(TRIAL, imputer__intercurrent=EVENTS).draws_[2]
    assert_frame_equal(mi.draw(TRIAL)[2], expected)
    with config_context(enable_metadata_routing=True):
        assert_frame_equal(mi.fit(TRIAL, intercurrent=EVENTS).draws_[2], expected)
        pipeline = make_pipeline(Imputer(**OPTIONS).set_fit_request(intercurrent=True))
        assert_frame_equal(pipeline.fit_transform(TRIAL, intercurrent=EVENTS), by_columns())


def test_the_jackknife_takes_events():
    assert_frame_equal(
        jackknife(Imputer(**OPTIONS), ANALYSIS, TRIAL, intercurrent=EVENTS).summary(),
        jackknife(Imputer(**OPTIONS, **COLUMNS), ANALYSIS, MERGED).summary(),
    )


@pytest.mark.parametrize(
    ("wrap", "options"), [(make_pipeline, {}), (clone, {"subject": "site", "strata": []})]
)
def test_events_follow_their_subjects_into_renumbered_samples(wrap, options):
    table, columns = wrap(Imputer(**OPTIONS)), wrap(Imputer(**OPTIONS, **COLUMNS))
    trial, merged = (
        pd.concat([T, T.assign(id=T["id"] + 500)]).assign(site=lambda T: T["id"] // 2)
        for T in (TRIAL, MERGED)
    )
    events = pd.concat([EVENTS, EVENTS.assign(id=EVENTS["id"] + 500)])
    options = options | {"n_resamples": 4, "n_imputations": 4}
    assert_frame_equal(
        bootstrap(table, ANALYSIS, trial, imputer__intercurrent=events, **options).summary(),
        bootstrap(columns, ANALYSIS, merged, **options).summary(),
    )


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EVENTS.replace({1002: 7}), {}, "lists subjects 7,"),
        (EVENTS.replace({1002: 1004}), {}, "several rows for subjects 1004"),
        (EVENTS.replace({8: 9}), {}, "visits 9 for subjects 1020"),
        (EVENTS.assign(week=np.nan), {}, "visits nan for subjects"),
        (EVENTS.replace({"CR": "copy"}), {}, "strategies 'copy', for subjects '1018'"),
        (EVENTS.drop(columns="week"), {}, "lacks the columns 'week'"),
        (EVENTS.drop(columns="strategy"), {}, "no column 'strategy'"),
        (EVENTS, {"reference": None}, "needs a reference arm"),
        (EVENTS, {"deviation_column": "week"}, "deviation_column and intercurrent"),
        (EVENTS.to_numpy(), {}, "must be a DataFrame"),
    ],
)
def test_refusals(events, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Imputer(**OPTIONS | options).fit(TRIAL, intercurrent=events)
    with pytest.raises((ValueError, TypeError), match=message):
        bootstrap(Imputer(**OPTIONS | options), ANALYSIS, TRIAL, intercurrent=events)


def test_resampling_refuses_parameters_that_go_nowhere():
    for name, message in [("intercurent", "intercurent"), ("sample_weight", "imputer only")]:
        with pytest.raises(TypeError, match=message):
            jackknife(Imputer(**OPTIONS), ANALYSIS, TRIAL, **{name: EVENTS})
