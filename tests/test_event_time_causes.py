"""The imputers of event times, with delayed entry and several causes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from skmi import GammaImputer, MultipleImputer, RiskScoreKMImputer
from skmi.analysis import Cox, CumulativeIncidence
from skmi.exceptions import DataWarning
from skmi.imputers._risk_score import _neighbours
from tests.registry import CAUSES, DELAYED, registry, split_at

DATA = registry()
each_imputer = pytest.mark.parametrize("imputer", [GammaImputer, RiskScoreKMImputer])


@each_imputer
@pytest.mark.parametrize("digits", [None, 0])
def test_independent_censoring_leaves_each_causes_incidence_as_it_was(imputer, digits):
    data = registry(1500, digits=digits).sort_values("status", ignore_index=True)
    mi = MultipleImputer(imputer(**DELAYED), n_imputations=10, random_state=0).fit(data)
    for cause in (1, 2):
        analysis = CumulativeIncidence([2, 4], cause=cause, **DELAYED)
        pooled, observed = mi.pool(analysis).summary(), analysis.fit(data).summary()
        assert (abs(pooled["estimate"] - observed["estimate"]) < observed["std_error"]).all()


def test_gamma_draws_each_cause_from_its_own_model():
    data = registry(1500)
    mi = MultipleImputer(GammaImputer(**DELAYED), n_imputations=10, random_state=0).fit(data)
    for cause in (1, 2):
        cox = Cox(cause=cause, **DELAYED)
        pooled, observed = mi.pool(cox).summary(), cox.fit(data).summary()
        assert (abs(pooled["estimate"] - observed["estimate"]) < observed["std_error"] / 2).all()


@each_imputer
def test_only_what_censored_names_is_imputed(imputer):
    done = imputer(**DELAYED, random_state=0).fit_transform(DATA)
    ended = DATA["status"] > 0
    assert_frame_equal(done[ended], DATA[ended])
    assert {1, 2} <= set(done["status"][~ended]) and (done["time"] >= DATA["time"]).all()
    asked = imputer(**DELAYED | {"censored": [0, 2]}, random_state=0).fit_transform(DATA)
    assert (asked["status"][DATA["status"] == 2] == 1).any()


@each_imputer
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_codes_are_written_back_and_censoring_keeps_its_reason(imputer, dtype):
    names, options = np.array(["alive", "relapse", "tumour"]), {"cutoff": "end", "random_state": 0}
    data = DATA.assign(end=DATA["time"] + 1)

    def spelled(table):
        lost = (table["status"] == 0) & (table["z"] == 1)
        text = pd.Series(np.where(lost, "lost", names[table["status"]]), dtype=object)
        return table.assign(status=text.astype(dtype))

    model = imputer(**DELAYED | {"censored": ["alive", "lost"]}, **options)
    expected = spelled(imputer(**DELAYED, **options).fit_transform(data))
    assert_frame_equal(model.fit_transform(spelled(data)), expected)
    # New rows that are all censored have yet to be told the causes' names.
    rows = data["status"] == 0
    new = spelled(data)[rows].astype({"status": object}).astype({"status": dtype})
    assert_array_equal(model.transform(new)["status"], expected["status"][rows])


@each_imputer
def test_a_censoring_flag_in_y_gives_the_draws_of_the_event(imputer):
    X, event = DATA[["x", "z", "entry"]], DATA["status"] > 0
    plain, adam = (
        MultipleImputer(imputer(entry="entry", censored=code), n_imputations=2, random_state=0)
        .fit(X, pd.DataFrame({"AVAL": DATA["time"], **flag}))
        .draws_
        for code, flag in [(None, {"event": event}), (1, {"CNSR": 1 - event})]
    )
    assert_array_equal(adam.outcomes[1]["CNSR"] == 0, plain.outcomes[1]["event"])
    pooled = adam.pool(Cox(entry="entry", censored=1))
    assert_allclose(pooled.estimate, plain.pool(Cox(entry="entry")).estimate)
    assert pooled.terms == ["x", "z"]


@each_imputer
def test_new_rows_need_no_entry_to_be_predicted(imputer):
    cox = Cox(cause=1, **DELAYED)
    mi = MultipleImputer(imputer(**DELAYED), cox, n_imputations=2, random_state=0).fit(DATA)
    assert_allclose(mi.predict(DATA[["x", "z"]]), mi.predict(DATA))
    with pytest.raises(ValueError, match="entry names 'entry'"):
        mi.imputer_.transform(DATA.drop(columns="entry"))


def test_neighbours_were_at_risk_when_the_subject_was_censored():
    data = pd.DataFrame(
        {"entry": [0, 0, 2, 2, 0], "time": [1, 5, 3, 4, 9.0], "status": [0, 1, 2, 2, 1], "x": 0}
    )
    imputer = RiskScoreKMImputer(event_covariates=[], censoring_covariates=[], **DELAYED)
    draws = MultipleImputer(imputer, n_imputations=30, random_state=0).fit(data).draws_
    assert {table["time"][0] for table in draws} - {1} == {5, 9}


@pytest.mark.parametrize("digits", [0, 3])
def test_trees_find_the_neighbours_that_distances_do_with_entry(digits):
    rng = np.random.default_rng(0)
    donors, points = (rng.normal(size=(n, 2)).round(digits) @ [1, 1j] for n in (400, 100))
    entries = np.r_[0, rng.integers(0, 20, 399)].astype(float), rng.uniform(0, 20, 100)
    rest = rng.random(400) < 0.6, points, rng.integers(1, 401, 100), rng.exponential(size=100), 5
    expected = _neighbours.draw_by_distances(donors[None], *rest, entries)
    assert_array_equal(_neighbours.draw_by_trees(donors, *rest, entries), expected)


def test_start_stop_rows_and_a_panel_with_entry_are_not_taken_in_silence():
    rows = split_at(registry(delayed=False), 1.0)
    with pytest.warns(DataWarning, match="as start-stop rows do"):
        GammaImputer(covariates=["x"], **DELAYED).fit(rows)
    last = rows.assign(last=~rows["id"].duplicated(keep="last"))
    GammaImputer(covariates=["x"], to_impute="last", **DELAYED).fit(last)
    with pytest.raises(ValueError, match="cannot combine entry with time_varying"):
        RiskScoreKMImputer(**DELAYED).fit(DATA, time_varying=rows)


def test_a_cause_that_a_bootstrap_sample_lacks_is_not_drawn_there():
    data = DATA[["time", "status", "x"]].assign(status=np.r_[2, DATA["status"].clip(0, 1)[1:]])
    mi = MultipleImputer(GammaImputer(alpha=1, **CAUSES), n_imputations=8, random_state=0)
    assert min((table["status"] == 2).sum() for table in mi.fit(data).draws_) == 1
