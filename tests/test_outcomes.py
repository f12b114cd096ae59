"""An outcome is read as the user means it, or not at all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmi import MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox, KaplanMeier
from skmi.exceptions import DataWarning
from tests.simulate import numeric_cohort

X, Y = numeric_cohort(100, missing=0)
FRAME = pd.DataFrame(Y)


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "OS_CNSR"])
@pytest.mark.parametrize("reasons", [1, 3])
def test_a_censoring_flag_is_not_taken_for_the_event(name, reasons):
    y = pd.DataFrame({"AVAL": Y["time"], name: ~Y["event"] * (1 + np.arange(100) % reasons)})
    with pytest.raises(ValueError, match=f"'{name}' is named like a censoring flag"):
        Cox().fit(X, y)


def test_a_flag_that_was_asked_for_or_may_mean_either_warns():
    with pytest.warns(DataWarning, match="'CNSR' is named like"):
        KaplanMeier(1, time="time", event="CNSR").fit(FRAME.rename(columns={"event": "CNSR"}))
    with pytest.warns(DataWarning, match="'censor', 1 or True is taken for an event"):
        Cox().fit(X, FRAME.rename(columns={"event": "censor"}))
    named = Y.astype([("cens", bool), ("time", float)])
    assert_allclose(Cox().fit(X, named).coef_, Cox().fit(X, Y).coef_)


@pytest.mark.parametrize("codes", [["dead", "lost"], [1, 2]])
def test_advice_does_not_guess_which_value_is_the_event(codes):
    with pytest.raises(ValueError, match="mean") as refusal:
        Cox().fit(X, FRAME.assign(event=np.resize(codes, 100)))
    assert "==" not in str(refusal.value)


def test_labels_in_another_order_are_not_paired():
    labelled, y = (table.set_axis([f"P{i}" for i in range(100)]) for table in (X, FRAME))
    mi = MultipleImputer(NelsonAalenCovariateImputer(), Cox(), n_imputations=2)
    for work in (mi.fit, Cox().fit, Cox().fit(X, Y).score):
        with pytest.raises(ValueError, match=r"different orders.*y.loc\[X.index\]"):
            work(labelled.sort_values("age"), y)
    with pytest.raises(ValueError, match="X and sample_weight are in different orders"):
        mi.fit(labelled, y, sample_weight=labelled["age"].sort_values())
    with pytest.warns(DataWarning, match="paired by position"):
        Cox().fit(X.sort_values("age"), FRAME)


def test_a_y_that_was_numbered_anew_is_paired_by_position():
    rows = np.random.default_rng(0).permutation(100)[:70]
    fit = Cox().fit(X.iloc[rows], pd.DataFrame(Y[rows]))
    assert_allclose(fit.coef_, Cox().fit(X.iloc[rows], Y[rows]).coef_)


def test_a_survival_outcome_with_further_columns_is_not_plain_numbers():
    for y in (FRAME.assign(id=range(100)), FRAME.assign(start=0).to_records(index=False)):
        with pytest.raises(ValueError, match="looks like a survival outcome"):
            MonotoneBlockImputer().fit(X, y)
    with pytest.warns(DataWarning, match="looks like a survival"):
        MonotoneBlockImputer().fit(X, FRAME.to_numpy(dtype=float))
