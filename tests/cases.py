"""Every imputer and analysis with a clean table that suits it, for the suites they share.

All tables have a covariate ``age``, a category ``site`` and an ``arm``. Each estimator is built
from a function that renames columns, so that a test can give them awkward names.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import skmi
from skmi import analysis


def _baseline(n, rng):
    return pd.DataFrame(
        {
            "age": rng.normal(60, 10, n).round(1),
            "site": rng.permutation(np.resize(["colon", "liver", "lung"], n)),
            "arm": np.resize(["active", "placebo"], n),
        }
    )


def survival_table(n=90, seed=0):
    rng = np.random.default_rng(seed)
    table = _baseline(n, rng)
    # Sixty-fourths, which float32 and timedeltas hold exactly.
    time = np.ceil(64 * rng.exponential(20 * np.exp((60 - table["age"]) / 20))) / 64
    return table.assign(time=time, event=np.resize([True, True, False], n))


def incomplete_table(n=90, seed=0):
    table, rng = survival_table(n, seed), np.random.default_rng([seed, 1])
    table["marker"] = (table["age"] / 10 + rng.normal(size=n)).round(3)
    table["count"] = 1.0 * rng.poisson(40, n)
    table["smoker"] = rng.permutation(np.resize([0.0, 1.0], n))
    for name in ("marker", "count", "smoker", "site"):
        table[name] = table[name].mask(rng.permutation(n) < max(1, n // 6))
    return table


def long_table(n=60, seed=0, dropout=True):
    rng = np.random.default_rng(seed)
    table = _baseline(n, rng).assign(id=np.arange(n) + 101)
    scores = table[["age"]].to_numpy() / 2 + rng.normal(0, 4, (n, 3)).cumsum(axis=1)
    if dropout:
        scores[np.arange(n) % 7 == 0, 1:] = scores[np.arange(n) % 7 == 1, 2] = np.nan
    table = table.loc[table.index.repeat(3)].reset_index(drop=True)
    return table.assign(visit=np.tile([24, 72, 104], n), score=scores.ravel().round(2))


def complete_long_table(n=60, seed=0):
    return long_table(n, seed, dropout=False)


@dataclass(frozen=True)
class Case:
    name: str
    table: Callable
    build: Callable
    # The columns that an imputer fills, and the numeric one that it or an analysis must read.
    fills: tuple = ()
    number: str = "age"

    def estimator(self, rename=lambda name: name):
        estimator = self.build(rename)
        return estimator.set_params(random_state=0) if self.fills else estimator

    def run(self, table, rename=lambda name: name):
        """Return the completed table, or the analysis's summary."""
        estimator = self.estimator(rename)
        return estimator.fit_transform(table) if self.fills else estimator.fit(table).summary()


def _outcome(c):
    return {"time": c("time"), "event": c("event")}


def _visits(c):
    return {"outcome": c("score"), "subject": c("id"), "visit": c("visit")}


def _adjusted(c):
    return {"arm": c("arm"), "covariates": [c("age"), c("site")], "reference": "placebo"}


_COVARIATES = ("marker", "count", "smoker", "site")
_TIMES = ("time", "event")

COVARIATE_IMPUTERS = [
    Case(
        "nelson_aalen",
        incomplete_table,
        lambda c: skmi.NelsonAalenCovariateImputer(max_iter=3, **_outcome(c)),
        _COVARIATES,
    ),
    Case(
        "compatible",
        incomplete_table,
        lambda c: skmi.NelsonAalenCovariateImputer(hazard="compatible", max_iter=3, **_outcome(c)),
        _COVARIATES,
    ),
    Case(
        "monotone_blocks",
        incomplete_table,
        lambda c: skmi.MonotoneBlockImputer(by=c("arm"), max_iter=3),
        _COVARIATES,
    ),
    Case(
        "chained",
        incomplete_table,
        lambda c: skmi.ChainedImputer(max_iter=3, **_outcome(c)),
        _COVARIATES,
    ),
]
IMPUTERS = [
    *COVARIATE_IMPUTERS,
    Case(
        "risk_score",
        survival_table,
        lambda c: skmi.RiskScoreKMImputer(arm=c("arm"), **_outcome(c)),
        _TIMES,
    ),
    Case("gamma", survival_table, lambda c: skmi.GammaImputer(gamma=0.5, **_outcome(c)), _TIMES),
    Case(
        "reference_based",
        long_table,
        lambda c: skmi.ReferenceBasedImputer(method="j2r", **_visits(c), **_adjusted(c)),
        ("score",),
        "score",
    ),
    Case(
        "carry_forward",
        long_table,
        lambda c: skmi.LGCFImputer(by=c("arm"), fill="draw", **_visits(c)),
        ("score",),
        "score",
    ),
]
ANALYSES = [
    Case("cox", survival_table, lambda c: analysis.Cox(**_outcome(c))),
    Case(
        "log_rank",
        survival_table,
        lambda c: analysis.LogRank(c("arm"), strata=c("site"), reference="placebo", **_outcome(c)),
        number="time",
    ),
    Case(
        "kaplan_meier",
        survival_table,
        lambda c: analysis.KaplanMeier([5, 15], by=c("arm"), **_outcome(c)),
        number="time",
    ),
    Case(
        "ancova",
        complete_long_table,
        lambda c: analysis.ANCOVA(c("score"), visit=c("visit"), **_adjusted(c)),
        number="score",
    ),
    Case("mmrm", long_table, lambda c: analysis.MMRM(**_visits(c), **_adjusted(c)), number="score"),
    Case(
        "mmrm_kenward_roger",
        long_table,
        lambda c: analysis.MMRM(
            **_visits(c), **_adjusted(c), structure="ar1", df_method="kenward_roger"
        ),
        number="score",
    ),
    Case("fine_gray", survival_table, lambda c: analysis.FineGray(**_outcome(c))),
    Case(
        "cumulative_incidence",
        survival_table,
        lambda c: analysis.CumulativeIncidence([5, 15], by=c("arm"), **_outcome(c)),
        number="time",
    ),
    Case(
        "restricted_mean",
        survival_table,
        lambda c: analysis.RestrictedMean(10, by=c("arm"), reference="placebo", **_outcome(c)),
        number="time",
    ),
    Case(
        "responder",
        complete_long_table,
        lambda c: analysis.Responder(
            c("score"), visit=c("visit"), response="outcome > outcome.median()", **_adjusted(c)
        ),
        number="score",
    ),
    Case(
        "backward",
        survival_table,
        lambda c: analysis.BackwardSelection(analysis.Cox(**_outcome(c)), keep=[c("age")]),
    ),
]
CASES = [*IMPUTERS, *ANALYSES]
