"""How often the 95% interval of ``predict_risk`` covers a new patient's true risk.

    python -m benchmarks.risk_coverage [--replicates 400] [--n-jobs 2]

Each cohort has 400 patients and three standard normal covariates that are correlated 0.3. Two of
them are missing at random, given the third, in about 30% of the patients. m is 20. Each model is
applied to 50 new patients, complete and then with one covariate hidden. The truth is the risk
given all of a patient's values, the hidden one included.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from sksurv.util import Surv

from skmi import ChainedImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox, Logistic

EFFECTS = np.array([0.5, 0.4, 0.3])


def covariates(rng, n):
    x = np.sqrt(0.3) * rng.normal(size=(n, 1)) + np.sqrt(0.7) * rng.normal(size=(n, 3))
    return pd.DataFrame(x, columns=["a", "b", "c"])


def replicate(seed, n=400):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([1, seed])
    X, new = covariates(rng, n), covariates(rng, 50)
    score, new_score = X.to_numpy() @ EFFECTS, new.to_numpy() @ EFFECTS
    time, censoring = rng.exponential(np.exp(-score)), rng.exponential(2.5, n)
    survival = Surv.from_arrays(time <= censoring, np.minimum(time, censoring))
    binary = rng.random(n) < special.expit(score - 0.5)
    for name in ("a", "b"):
        X[name] = X[name].mask(rng.random(n) < special.expit(X["c"] - 1))
    rows = []
    by_horizon = survival, 0.5, -np.expm1(-0.5 * np.exp(new_score))
    for name, imputer, analysis, y, horizon, truth in [
        ("Cox", NelsonAalenCovariateImputer(), Cox(), *by_horizon),
        ("Cox, compatible", ChainedImputer(compatible_with=Cox()), Cox(), *by_horizon),
        ("Logistic", ChainedImputer(), Logistic(), binary, None, special.expit(new_score - 0.5)),
    ]:
        model = MultipleImputer(imputer, analysis, random_state=seed).fit(X, y)
        for patient, table in {"complete": new, "one gap": new.assign(a=np.nan)}.items():
            risk = model.predict_risk(table, horizon)
            rows.append(
                {
                    "model": name,
                    "patient": patient,
                    "bias": (risk["risk"] - truth).mean(),
                    "covered": ((risk["ci_low"] <= truth) & (truth <= risk["ci_high"])).mean(),
                    "width": (risk["ci_high"] - risk["ci_low"]).mean(),
                }
            )
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    tables = Parallel(options.n_jobs)(map(delayed(replicate), range(options.replicates)))
    print("| Model | New patient | Bias | Coverage (MC error) | Mean width |")
    print("|---|---|---|---|---|")
    for (model, patient), rows in pd.concat(tables).groupby(["model", "patient"]):
        covered = rows["covered"]
        print(
            f"| {model} | {patient} | {rows['bias'].mean():+.3f} "
            f"| {covered.mean():.1%} ({covered.sem():.1%}) | {rows['width'].mean():.3f} |"
        )


if __name__ == "__main__":
    main()
