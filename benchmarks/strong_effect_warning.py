"""Does the warning of strong effects come when the bias passes half a standard error?

Run ``python -m benchmarks.strong_effect_warning``. The designs differ from those to which the
warning's curve was fitted: they have five correlated covariates, two of them incomplete.
"""

import itertools
import warnings

import numpy as np
import pandas as pd

from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox

REPLICATES = 30


def replicate(n, effect, missing, event_share, seed):
    """Return the change that imputing makes to each coefficient, its error, and any warning."""
    rng = np.random.default_rng([n, seed])
    x = 0.5 * rng.normal(size=(n, 1)) + np.sqrt(0.75) * rng.normal(size=(n, 5))
    x[:, 1] = 2 * (x[:, 1] > 0)
    time = rng.exponential(np.exp(-effect * x @ [1, 1, 0.5, -0.5, 0]))
    censoring = rng.exponential(size=n)
    censoring *= np.quantile(time / censoring, event_share)
    y = pd.DataFrame({"event": time <= censoring, "time": np.minimum(time, censoring)})
    before = Cox().fit(x, y).coef_
    x[:, :2][rng.random((n, 2)) < missing] = np.nan
    mi = MultipleImputer(NelsonAalenCovariateImputer(max_iter=5), Cox(), n_imputations=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = mi.set_params(random_state=seed).fit(x, y).pool().summary()
    warned = any("effects are strong" in str(warning.message) for warning in caught)
    return *(after["estimate"] - before)[:2], *after["std_error"][:2], warned


def main():
    rows = []
    for design in itertools.product(
        [200, 1000, 4000], [0.15, 0.3, 0.5, 0.8], [0.1, 0.4], [0.2, 0.7]
    ):
        means = np.mean([replicate(*design, seed) for seed in range(REPLICATES)], axis=0)
        rows.append([np.max(-means[:2] / means[2:4]), means[4]])
    table = pd.DataFrame(rows, columns=["bias", "warned"])
    bands = pd.cut(table["bias"].rename("bias in standard errors"), [-np.inf, 0.25, 0.5, 1, np.inf])
    print(table.groupby(bands)["warned"].agg(designs="size", share_warned="mean").round(3))


if __name__ == "__main__":
    main()
