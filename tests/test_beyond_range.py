"""A method that is used beyond its range says so when it runs."""

import numpy as np
import pandas as pd
import pytest

from skmi import (
    GammaImputer,
    MonotoneBlockImputer,
    MultipleImputer,
    NelsonAalenCovariateImputer,
    ReferenceBasedImputer,
    RiskScoreKMImputer,
    bootstrap,
)
from skmi.analysis import ANCOVA, KaplanMeier
from skmi.exceptions import DataWarning, SkmiWarning
from tests.simulate import numeric_cohort, survival_y


def cohort(effect, n=2000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    time, censoring = rng.exponential(np.exp(-effect * X.sum(axis=1))), rng.exponential(3, n)
    y = survival_y(time < censoring, np.minimum(time, censoring))
    return X.assign(a=X["a"].mask(rng.random(n) < 0.5)), y


@pytest.mark.parametrize("imputer", [NelsonAalenCovariateImputer(), MonotoneBlockImputer()])
def test_strong_effects_warn_at_the_users_line_and_weak_ones_do_not(imputer):
    with pytest.warns(SkmiWarning, match=r"imputing 'a' from .*'compatible'") as caught:
        MultipleImputer(imputer, n_imputations=2, random_state=0).fit(*cohort(1.0))
    assert [warning.filename for warning in caught] == [__file__]
    imputer.set_params(random_state=0).fit(*cohort(0.25))
    NelsonAalenCovariateImputer(hazard="compatible", random_state=0).fit(*cohort(1.0))


def test_negative_fills_of_a_positive_column_warn():
    X, y = numeric_cohort()
    X["marker"] = np.exp(X["marker"])
    for imputer in (NelsonAalenCovariateImputer(), MonotoneBlockImputer(clip=False)):
        with pytest.warns(DataWarning, match="'marker' has no negative value"):
            imputer.set_params(random_state=0).fit(X, y)
        assert imputer.set_params(clip=True).fit_transform(X, y)["marker"].min() > 0
    with pytest.warns(DataWarning, match="'marker' is positive"):
        ReferenceBasedImputer(outcome="marker", arm="arm", random_state=0).fit(
            X.assign(arm=X.index % 2)
        )


@pytest.mark.filterwarnings("ignore::skmi.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "imputer",
    [
        NelsonAalenCovariateImputer(),
        NelsonAalenCovariateImputer(interactions=True),
        NelsonAalenCovariateImputer(hazard="compatible", max_tries=20),
        MonotoneBlockImputer(clip=False, max_predictors=None),
    ],
)
@pytest.mark.parametrize("p", [20, 40])
def test_fills_stay_on_the_datas_scale_with_as_many_columns_as_rows(imputer, p):
    rng = np.random.default_rng(0)
    X, gaps = rng.normal(size=(40, p)), rng.random((40, p)) < 0.1
    y = survival_y(rng.random(40) < 0.7, rng.exponential(size=40))
    fills = imputer.set_params(random_state=0).fit_transform(np.where(gaps, np.nan, X), y)[gaps]
    assert 0.7 < fills.std() < 1.5
    assert np.abs(fills).max() < 6


@pytest.mark.parametrize("method", [GammaImputer, RiskScoreKMImputer])
def test_events_on_the_cutoff_warn_and_the_remedy_gives_kaplan_meier(method):
    rng, n = np.random.default_rng(0), 1000
    event, end = np.ceil(rng.exponential(4, (2, n))).clip(max=[[9], [4]])
    X, y = rng.normal(size=(n, 1)), survival_y(event <= end, np.minimum(event, end))
    with pytest.warns(DataWarning, match="exactly on the cut-off"):
        method(cutoff=4.0).fit(X, y)
    mi = MultipleImputer(method(cutoff=4.001), KaplanMeier(4), random_state=0).fit(X, y)
    right = KaplanMeier(4).fit(X, y).coef_.item()
    assert mi.pool().estimate.item() == pytest.approx(right, abs=0.015)


def test_bootstrap_strata_must_be_large_enough_to_vary():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.arange(80) % 2, "site": np.arange(80) // 4})
    data = data.assign(y=np.r_[np.nan, rng.normal(size=79)], base=rng.normal(size=80))
    steps = ReferenceBasedImputer(outcome="y", arm="arm", fill="expected"), ANCOVA("y", "arm")
    with pytest.warns(DataWarning, match="about 29% too small"):
        bootstrap(*steps, data, strata=["arm", "site"], n_resamples=5)
    with pytest.raises(ValueError, match="every bootstrap sample would be the same"):
        bootstrap(*steps, data, strata="base")
