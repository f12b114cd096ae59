"""The work that is timed, as a user writes it. ``peers.R`` has the same work for R."""

import tempfile

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skmi
from skmi import validation
from skmi.analysis import ANCOVA, MMRM, Cox, Linear, Logistic

OUTCOME = {"time": "time", "event": "event"}
Z = ["Z1", "Z2", "Z3", "Z4", "Z5"]
TRIAL = {"outcome": "fev", "arm": "treat", "covariates": ["base"], "visit": "time", "reference": 2}
CAUSES = {"time": "time", "event": "status", "censored": 0}
SMCFCS_EXAMPLES = {
    "linquad": Linear("y ~ z + x + I(x**2)"),
    "lininter": Linear("y ~ x1 * x2"),
    "logisticquad": Logistic("y ~ z + x + I(x**2)"),
    "coxquad": Cox(formula="z + x + I(x**2)", time="t", event="d"),
}
PENALTIES = np.logspace(-2, 2, 10)


def impute(imputer, table, m, estimator=None, n_jobs=None, **params):
    mi = skmi.MultipleImputer(imputer, estimator, n_imputations=m, n_jobs=n_jobs, random_state=0)
    return mi.fit(table, **params)


def cox(table, m, n_jobs=None):
    imputer = skmi.NelsonAalenCovariateImputer(**OUTCOME)
    return impute(imputer, table, m, Cox(**OUTCOME), n_jobs).pool().summary()


def covariates(table, m, **options):
    return impute(skmi.NelsonAalenCovariateImputer(**OUTCOME, **options), table, m)


def monotone_blocks(table, m, **options):
    return impute(skmi.MonotoneBlockImputer(max_iter=5, **options), table, m)


def compatible(table, m, analysis):
    imputer = skmi.ChainedImputer(compatible_with=analysis, max_iter=20)
    return impute(imputer, table, m).pool(analysis).summary()


def competing_risks(table, m, compatible=False):
    analyses = [Cox(cause=cause, **CAUSES) for cause in (1, 2)]
    imputer = skmi.NelsonAalenCovariateImputer(**CAUSES)
    if compatible:
        imputer = skmi.ChainedImputer(compatible_with=analyses)
    model = impute(imputer, table, m)
    return [model.pool(analysis).summary() for analysis in analyses]


def optimism(table, n_resamples):
    imputer = skmi.NelsonAalenCovariateImputer(**OUTCOME)
    model = skmi.MultipleImputer(imputer, Cox(**OUTCOME), n_imputations=10)
    return validation.optimism(model, table, n_resamples=n_resamples, random_state=0).summary()


def clustered(table, m, max_iter=10):
    return impute(skmi.ChainedImputer(cluster="site", models="normal", max_iter=max_iter), table, m)


def mmrm(table, n_fits, structure):
    for _ in range(n_fits):
        MMRM(subject="id", covariance="common", structure=structure, **TRIAL).fit(table).summary()


def split_outcome(table):
    y = table[["event", "time"]].astype({"event": bool, "time": float}).to_records(index=False)
    return table.drop(columns=["time", "event"]), np.asarray(y)


def grid_search(table):
    with tempfile.TemporaryDirectory() as folder:
        imputer = skmi.NelsonAalenCovariateImputer()
        model = skmi.MultipleImputer(
            imputer, Cox(), n_imputations=20, random_state=0, memory=folder
        )
        return _search(model, "estimator__alpha", table)


def iterative_grid_search(table, cached=False):
    with tempfile.TemporaryDirectory() as folder:
        model = iterative_cox(folder if cached else None)
        return _search(model, "coxphsurvivalanalysis__alpha", table)


def _search(model, penalty, table):
    search = GridSearchCV(model, {penalty: PENALTIES}, cv=5, error_score="raise")
    return search.fit(*split_outcome(table)).best_score_


def iterative_cox(memory=None):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    return make_pipeline(IterativeImputer(), CoxPHSurvivalAnalysis(), memory=memory)


def _scores(**options):
    columns = {"arm": "arm", "subject": "Id", "cutoff": "DCO.time", "to_impute": "to.impute"}
    return skmi.RiskScoreKMImputer(**columns, **OUTCOME, **options)


def risk_score(table, m):
    return impute(_scores(event_covariates=Z, censoring_covariates=Z), table, m)


def risk_score_cox(table, m):
    return risk_score(table, m).pool(Cox(["arm", *Z], **OUTCOME)).summary()


def time_varying(table, panel, m):
    models = {"event_covariates": ["Z1", "W2"], "censoring_covariates": ["Z2", "W2"]}
    imputer = _scores(n_neighbors=12, min_subjects=35, alpha={"W2": 1}, **models)
    return impute(imputer, table, m, imputer__time_varying=panel)


def gamma(table, m):
    return impute(skmi.GammaImputer(gamma=1.0, covariates=["arm", *Z], **OUTCOME), table, m)


def j2r(table, m):
    imputer = skmi.ReferenceBasedImputer(subject="id", method="j2r", **TRIAL)
    return impute(imputer, table, m).pool(ANCOVA(**TRIAL)).summary()


def jackknife(table):
    imputer = skmi.ReferenceBasedImputer(subject="id", method="j2r", covariance="common", **TRIAL)
    return skmi.jackknife(imputer, ANCOVA(**TRIAL), table).summary()


def carry_forward(table):
    return skmi.LGCFImputer().fit_transform(table)


def iterative_imputer(table, m):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for seed in range(m):
        IterativeImputer(sample_posterior=True, max_iter=10, random_state=seed).fit_transform(table)


def ffill_and_rank(table):
    return table.ffill(axis=1), table.rank(method="min")
