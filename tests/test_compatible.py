import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi._random import Streams
from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning, SkmiWarning
from skmi.imputers._chained._chain import Chain
from skmi.imputers._chained._compatible import rejection_sample
from skmi.imputers._chained._substantive import SubstantiveCox
from skmi.models._cox import PartialLikelihood
from skmi.models._risk_sets import RiskSets
from tests.reference import assert_agrees, read_data, read_reference
from tests.simulate import (
    allow_negative_fills,
    allow_strong_effects,
    cohort,
    numeric_cohort,
    survival_y,
)


def compatible(**options):
    return NelsonAalenCovariateImputer(**{"hazard": "compatible"} | options)


def fitted(imputer, X, y, m=10, **options):
    return MultipleImputer(imputer, n_imputations=m, random_state=0, **options).fit(X, y)


def with_square(X):
    return X.assign(square=X["x"] ** 2)


def strong_effect(log_hazard, n=6000):
    """Return a full table, the same with half of ``x`` missing, and the outcome."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n), "z": 1.0 * (rng.random(n) < 0.5)})
    time, censoring = rng.exponential(np.exp(-log_hazard(X))), rng.exponential(2, n)
    y = survival_y(time <= censoring, np.minimum(time, censoring))
    return X, X.assign(x=X["x"].mask(rng.random(n) < 0.5)), y


def errors(pooled, truth):
    """Distances from the true coefficients, in standard errors."""
    summary = pooled.summary()
    return ((summary["estimate"] - truth) / summary["std_error"]).abs()


@allow_negative_fills
def test_agrees_with_smcfcs_on_pbc():
    outcome = {"time": "time", "event": "event"}
    mi = fitted(compatible(**outcome), read_data("pbc_model"), None, m=300)
    summary = mi.pool(Cox(**outcome)).summary()
    for term, figures in read_reference()["pbc_compatible"].items():
        assert_agrees(summary.loc[term], **figures)


@allow_strong_effects
def test_a_strong_effect_is_recovered_where_the_approximation_is_biased():
    _, X, y = strong_effect(lambda X: X["x"] + X["z"])
    assert errors(fitted(compatible(), X, y).pool(Cox()), 1).max() < 3
    assert errors(fitted(NelsonAalenCovariateImputer(), X, y).pool(Cox()), 1)["x"] > 3


def test_a_quadratic_term_is_recovered_only_when_it_is_declared():
    _, X, y = strong_effect(lambda X: 0.5 * (X["x"] + X["z"] + X["x"] ** 2))
    analysis = make_pipeline(FunctionTransformer(with_square), Cox())
    assert errors(fitted(compatible(derived_terms=with_square), X, y).pool(analysis), 0.5).max() < 3
    assert errors(fitted(compatible(), X, y).pool(analysis), 0.5)["square"] > 3


def test_an_interaction_with_a_discrete_column_is_recovered_through_a_transformer():
    X, incomplete, y = strong_effect(lambda X: X["x"] + X["z"] + X["x"] * X["z"])
    X["z"] = X["z"].mask(incomplete["x"].isna())
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    mi = fitted(compatible(derived_terms=products), X, y)
    assert errors(mi.pool(make_pipeline(products, Cox())), 1).max() < 3


@pytest.mark.parametrize("max_tries", [1000, 1])
def test_the_sampler_keeps_its_target_also_when_tries_run_out(max_tries):
    """A standard normal times a normal likelihood at 2 is normal, with mean 1 and variance 1/2."""
    exact = stats.norm(1, np.sqrt(0.5))
    current = exact.rvs((2, 5000), random_state=0)
    values, (draws, tries, exhausted) = rejection_sample(
        lambda k, i, noise: noise,
        lambda k, i, values: -((values - 2) ** 2) / 2,
        current,
        Streams(0, range(2)),
        max_tries,
    )
    assert stats.kstest(values.ravel(), exact.cdf).pvalue > 0.001
    assert np.mean(values == current) < 0.15
    acceptance = np.exp(-1) / np.sqrt(2)
    assert (draws - exhausted) / tries == pytest.approx(acceptance, rel=0.05)


def test_tries_are_bounded_and_reported():
    X, y = cohort()
    report = fitted(compatible(), X, y, m=3).imputer_.rejection_sampling_
    assert report["draws"].to_dict() == {"marker": 3 * 10 * X["marker"].isna().sum()}
    with pytest.warns(ConvergenceWarning, match="ran out of tries for columns 'marker'"):
        assert compatible(max_tries=1).fit(X, y).rejection_sampling_["mean_tries"].item() == 1


def test_every_kind_is_filled_with_strata_and_alike_on_workers(monkeypatch):
    monkeypatch.setattr("skmi._parallel._CHUNK_CELLS", 1)
    X, y = cohort()
    X["centre"] = np.arange(len(X)) % 3
    imputer = compatible(
        strata="centre", derived_terms=lambda X: X["marker"] * (X["site"] == "lung")
    )
    serial, parallel = (fitted(imputer, X, y, 2, n_jobs=n).draws_[1] for n in (1, 2))
    assert_frame_equal(serial, parallel, check_exact=True)
    assert serial.notna().all(axis=None)


def test_proposals_for_which_a_derived_term_is_undefined_are_rejected():
    X, y = cohort()
    X["marker"] = np.exp(X["marker"])
    filled = compatible(derived_terms=lambda X: np.log(X["marker"])).fit_transform(X, y)
    assert filled["marker"].min() > 0


def test_derived_terms_that_cannot_serve_are_reported():
    with pytest.raises(ValueError, match="one row for each"):
        compatible(derived_terms=lambda X: X[["age"]][1:]).fit(*cohort())
    with pytest.warns(SkmiWarning, match="no effect with hazard='cox'"):
        compatible(hazard="cox", derived_terms=with_square).fit(*cohort())


def test_the_cox_coefficients_are_drawn_with_their_standard_errors():
    (X, y), m = numeric_cohort(missing=0), 600
    imputer = NelsonAalenCovariateImputer(hazard="compatible").fit(X, y)
    chain = Chain(imputer._models[0].table, Streams(0, range(m)))
    likelihood = PartialLikelihood(RiskSets(y["time"][None], y["event"][None]))
    model = SubstantiveCox(range(3), likelihood, y["event"])
    model.run(chain)
    theirs = Cox().fit(chain.design[0, 1:].T, y).summary()["std_error"]
    assert_allclose(chain.memory[model][0][:, 1:].std(axis=0), theirs, rtol=0.1)
