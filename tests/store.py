"""Write what a user would store, for later releases to open: ``python -m tests.store``.

Run it on the oldest supported pandas, whose pickles later ones read. It adds the files that the
current format's folder lacks, and never rewrites one.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skmi
from skmi import (
    MonotoneBlockImputer,
    MultipleImputer,
    NelsonAalenCovariateImputer,
    analysis,
    evaluation,
)
from skmi._stored import FORMAT_VERSION
from skmi.analysis import ANCOVA, Cox, KaplanMeier
from tests.cases import ANALYSES, IMPUTERS, incomplete_table, long_table, survival_table
from tests.simulate import cohort

STORED = Path(__file__).parent / "stored"
OUTCOME = {"time": "time", "event": "event"}
VISITS = {"outcome": "score", "subject": "id", "visit": "visit"}


def estimator_for(table):
    if "time" in table:
        return Cox(**OUTCOME)
    return ANCOVA("score", "arm", ["age"], "visit")


def results_of(model, new):
    """Return, by name, what a stored object gives; ``new`` is rows that it did not see."""
    results = {}
    if isinstance(model, MultipleImputer):
        results |= {"long": model.draws_.to_long(), "new": model.draw(new)[1]}
        results |= {"pooled": model.pool().summary()} if model.estimators_ else {}
        results |= {"alone": model.imputer_.transform(new)}
    if isinstance(model, skmi.Draws):
        results |= {"long": model.to_long(), "pooled": model.pool(Cox(**OUTCOME)).summary()}
    if isinstance(model, skmi.TippingPoint):
        results |= {"table": model.table, "boundary": model.boundary}
    if isinstance(model, skmi.pooling.HypothesisTest):
        results |= {"p_value": [model.p_value]}
    if isinstance(model, evaluation.PatternAmputer):
        results |= {"amputed": model.ampute(new, random_state=0)}
    if hasattr(model, "summary"):
        results |= {"summary": model.summary()}
    if hasattr(model, "predict"):
        results |= {"predicted": model.predict(new)}
    if hasattr(model, "predict_survival_function"):
        results |= {"curves": model.predict_survival_function(new, return_array=True)}
    return results


def mixed_table(n=120, seed=0):
    """Every kind of column, with dropout, scattered gaps, a subset and a constant in one arm."""
    table, rng = incomplete_table(n, seed), np.random.default_rng([seed, 2])
    latent = (table["age"].to_numpy() - 60) / 20 + rng.normal(size=(3, n))
    extra = {
        "dose": np.where(latent[0] > 0, np.exp(latent[0]), 0),
        "grade": 1.0 * np.digitize(latent[1], [-1, 0, 1]),
        "later": latent[2],
        "rash": np.where(table["arm"] == "active", rng.random(n) < 0.4, 0.0),
        "pill": np.where(table["age"] < 65, rng.random(n) < 0.4, np.nan),
    }
    gone = rng.random(n) < 0.15
    return table.assign(
        **{k: np.where(gone | (rng.random(n) < 0.05), np.nan, v) for k, v in extra.items()}
    )


def crowded_table(n=24, seed=0):
    rng = np.random.default_rng(seed)
    columns = pd.DataFrame(rng.normal(size=(n, 13))).add_prefix("g")
    return survival_table(n, seed).join(columns.mask(rng.random((n, 13)) < 0.1))


def imputers():
    """Yield a name, an imputer and its table, for each option that is stored in its own way."""
    for case in IMPUTERS:
        yield case.name, case.estimator(), case.table
    rules = {"later": "later <= marker", "count": (35, "age"), "grade": (1, None)}
    blocks = {
        "semicontinuous": {"by": "arm", "defined_where": {"pill": "age < 65"}},
        "constraints": {"constraints": rules | {"smoker": "(smoker == 0) | (age > 55)"}},
        "matching": {"models": "pmm", "always_include": "age", "max_predictors": 3},
        "learners": {
            "models": {"marker": LinearRegression(), "grade": LinearRegression()}
            | {"site": LogisticRegression()},
            "max_iter": 2,
        },
        "by_variable": {"partition": "variable", "n_candidates": None, "clip": False},
    }
    for name, options in blocks.items():
        yield name, MonotoneBlockImputer(**options, **OUTCOME), mixed_table
    chosen = {"predictors": {"count": ["age"]}, "log_transform": ["marker"], "clip": True}
    yield "logged", NelsonAalenCovariateImputer(**chosen, strata="arm", **OUTCOME), mixed_table
    cox = NelsonAalenCovariateImputer(hazard="cox", interactions=True, fill="draw", **OUTCOME)
    yield "cox_hazard", cox, mixed_table
    yield "crowded", NelsonAalenCovariateImputer(**OUTCOME), crowded_table
    yield "crowded_blocks", MonotoneBlockImputer(clip=False, **OUTCOME), crowded_table
    passive = {"count": "40 + 2 * smoker"}
    yield "passive", skmi.ChainedImputer(passive=passive, by="arm", **OUTCOME), mixed_table
    for method in ("percentile", "rank", "value"):
        yield method, skmi.LGCFImputer(method=method, **VISITS), long_table
    means = {"arm": "arm", "covariates": ["site"], "covariance": "common", "fill": "expected"}
    yield "conditional_means", skmi.ReferenceBasedImputer(**VISITS, **means), long_table
    steps = NelsonAalenCovariateImputer(**OUTCOME), skmi.GammaImputer(strata="arm", **OUTCOME)
    yield "two_imputers", make_pipeline(*steps), incomplete_table


def stored_objects():
    """Yield a name, an object that a user would pickle, and new rows for it."""
    for name, imputer, make in imputers():
        table = make()
        mi = MultipleImputer(imputer, n_imputations=2, random_state=0)
        if make not in (mixed_table, crowded_table):
            mi.set_params(estimator=estimator_for(table))
        yield name, mi.fit(table), make(12, seed=1)
    for case in ANALYSES:
        yield case.name, case.estimator().fit(case.table()), case.table(12, seed=1)
    table, new = incomplete_table(), incomplete_table(12, seed=1)
    mi = MultipleImputer(IMPUTERS[0].estimator(), Cox(strata="arm", **OUTCOME), n_imputations=2)
    yield "strata", mi.fit(table), new
    yield "draws", mi.draws_, None
    yield "pooled", mi.pool(), None
    yield "pooled_curves", mi.pool(KaplanMeier([5, 15], by="site", **OUTCOME)), None
    yield "test", mi.pool().wald_test("site"), None
    yield "amputer", evaluation.PatternAmputer().fit(table), new.ffill().bfill()
    yield "unfitted", make_pipeline(MonotoneBlockImputer(by="arm"), Cox()), None
    yield from _regressions()
    yield from _searches()
    yield from _trial_results()


def _regressions():
    table, new = incomplete_table(), incomplete_table(12, seed=1)
    formula = "cr(age, df=3) + marker * C(smoker) + site"
    cox, logistic = Cox(formula=formula, **OUTCOME), analysis.Logistic(f"event ~ {formula}")
    models = {
        "compatible_cox": (skmi.ChainedImputer(compatible_with=cox), cox),
        "compatible_logistic": (skmi.ChainedImputer(compatible_with=logistic), logistic),
        "clustered": (
            skmi.ChainedImputer(cluster="arm", **OUTCOME),
            analysis.Linear("age ~ marker"),
        ),
        "poisson": (
            skmi.ChainedImputer(),
            analysis.Poisson("event ~ marker", offset="np.log(age)"),
        ),
    }
    for name, parts in models.items():
        yield name, MultipleImputer(*parts, n_imputations=2, random_state=0).fit(table), new
    weighted = MultipleImputer(skmi.ChainedImputer(**OUTCOME), n_imputations=2, random_state=0)
    yield "weighted", weighted.fit(table, imputer__sample_weight=table["age"] - 20), new
    by_site = analysis.Subgroups(Cox(["arm", "age"], **OUTCOME), "site", arm="arm")
    yield "subgroups", by_site.fit(survival_table()), None
    ar1 = skmi.ReferenceBasedImputer(**VISITS, arm="arm", structure="ar1", formula="arm * visit")
    mi = MultipleImputer(ar1, estimator_for(long_table()), n_imputations=2, random_state=0)
    yield "reference_based_formula", mi.fit(long_table()), long_table(12, seed=1)


def _searches():
    (X, y), new = cohort(100), cohort(12, seed=1)[0]
    pipeline = make_pipeline(NelsonAalenCovariateImputer(random_state=0), Cox())
    yield "pipeline", pipeline.fit(X, y), new
    model = make_pipeline(StandardScaler(), LinearRegression())
    mi = MultipleImputer(MonotoneBlockImputer(), model, n_imputations=2, random_state=0)
    search = GridSearchCV(mi, {"imputer__clip": [False, True]}, cv=2)
    yield (
        "grid_search",
        search.fit(X.to_numpy()[:, :3].astype(float), y["time"]),
        new.to_numpy()[:, :3].astype(float),
    )


def _trial_results():
    table = survival_table().assign(id=np.arange(90))
    halves = [
        table.assign(start=a * table["time"], stop=b * table["time"])
        for a, b in [(0, 0.5), (0.5, 1)]
    ]
    panel = pd.concat(halves)[["id", "start", "stop"]].assign(dose=np.arange(180) % 7)
    imputer = skmi.RiskScoreKMImputer(subject="id", alpha=1, random_state=0, **OUTCOME)
    mi = MultipleImputer(imputer, n_imputations=2).fit(table, imputer__time_varying=panel)
    yield "time_varying", mi, table[:12]
    imputer = skmi.ReferenceBasedImputer(**VISITS, arm="arm", random_state=0)
    ancova = estimator_for(long_table())
    yield "jackknife", skmi.jackknife(imputer, ancova, long_table()), None
    grid = {"delta": {"active": [-9, 0, 9]}, "n_imputations": 2}
    yield "tipping_point", skmi.tipping_point(imputer, ancova, long_table(), **grid), None
    methods = {"fixed": lambda data: skmi.pooling.rubin([0.9, 1.1], [0.04, 0.04])}
    study = {"truth": {"x0": 1}, "n_replicates": 2, "random_state": 0}
    yield "evaluation", evaluation.evaluate(methods, lambda rng: np.ones((5, 1)), **study), None


def main():
    folder = STORED / f"format_{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name, model, new in stored_objects():
        if not (path := folder / f"{name}.pickle.gz").exists():
            results = {} if name == "unfitted" else results_of(model, new)
            stored = pickle.dumps({"model": model, "rows": new, "results": results})
            path.write_bytes(gzip.compress(stored, mtime=0))
    if not (folder / "long.csv").exists():
        X, y = cohort(40)
        imputer = IMPUTERS[0].estimator().set_params(time=None, event=None)
        draws = MultipleImputer(imputer, n_imputations=2).fit(X.rename_axis("patient"), y).draws_
        draws.to_long().to_csv(folder / "long.csv", index=False)
        draws.to_long().to_parquet(folder / "long.parquet")
        draws.pool(Cox(["age", "marker", "site"])).summary().to_csv(folder / "pooled.csv")


if __name__ == "__main__":
    main()
