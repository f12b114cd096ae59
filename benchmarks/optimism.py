"""Does the corrected concordance match the concordance in new patients?

    python -m benchmarks.optimism [--replicates 100] [--resamples 4] [--n-jobs 2]

Each cohort has 200 patients, about a third of them censored, and 15 standard normal candidates
that are correlated 0.2. Five have an effect. In every candidate 30% of the values are missing
completely at random. The model is imputed 5 times, and selected backward. It is then applied to
2,000 new patients with such gaps. A mean over cohorts needs only a few resamples of each.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sksurv.util import Surv

from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import BackwardSelection, Cox
from skmi.validation import optimism, performance

EFFECTS = np.r_[0.5, 0.4, 0.3, 0.2, 0.2, np.zeros(10)]
HORIZON = 2.0


def cohort(rng, n):
    x = np.sqrt(0.2) * rng.normal(size=(n, 1)) + np.sqrt(0.8) * rng.normal(size=(n, len(EFFECTS)))
    time, censoring = rng.exponential(np.exp(-x @ EFFECTS)), rng.exponential(2.5, n)
    X = pd.DataFrame(np.where(rng.random(x.shape) < 0.3, np.nan, x)).add_prefix("x")
    return X, Surv.from_arrays(time <= censoring, np.minimum(time, censoring))


def replicate(seed, n_resamples):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([0, seed])
    X, y = cohort(rng, 200)
    model = MultipleImputer(
        NelsonAalenCovariateImputer(), BackwardSelection(Cox()), n_imputations=5, random_state=seed
    )
    inside = optimism(model, X, y, horizon=HORIZON, n_resamples=n_resamples, random_state=seed)
    outside = performance(model.fit(X, y), *cohort(rng, 2000), horizon=HORIZON, thresholds=0.5)
    return inside.summary().assign(new=outside.summary()["estimate"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--resamples", type=int, default=4)
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    tables = Parallel(options.n_jobs)(
        delayed(replicate)(seed, options.resamples) for seed in range(options.replicates)
    )
    print("| Measure | Apparent | Corrected | New patients | Corrected less new (MC error) |")
    print("|---|---|---|---|---|")
    for name, rows in pd.concat(tables).groupby("measure", sort=False):
        mean, gap = rows.mean(), rows["corrected"] - rows["new"]
        print(
            f"| {name} | {mean['apparent']:.3f} | {mean['corrected']:.3f} | {mean['new']:.3f} "
            f"| {gap.mean():+.3f} ({gap.sem():.3f}) |"
        )


if __name__ == "__main__":
    main()
