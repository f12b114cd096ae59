"""Bias and coverage of a square and of an interaction, with and without ``compatible_with``.

    python -m benchmarks.compatible_regressions [--replicates 400] [--n-jobs 2]

Each table has 1,500 rows. In the linear design, x is standard normal and y is x + x^2 plus standard
normal noise. In the logistic design, z is 0 or 1, x is normal with mean z / 2, and the log odds are
-0.5 + 0.5 x + 0.5 z + 0.5 x z. About 40% of x is missing, more often where y is high. Plain
imputation is ``ChainedImputer`` without the analysis. m is 10.
"""

import warnings
from functools import partial

import pandas as pd
from scipy.special import expit

from benchmarks import _simulation as simulation
from skmi import ChainedImputer, MultipleImputer
from skmi.analysis import Linear, Logistic

N_ROWS = 1500


def with_gaps(full, rng):
    high = full["y"] > full["y"].mean()
    return simulation.with_gaps(full, x=rng.random(N_ROWS) < 0.4 + 0.2 * (high - high.mean()))


def quadratic(rng):
    x = rng.normal(size=N_ROWS)
    return with_gaps(pd.DataFrame({"y": x + x**2 + rng.normal(size=N_ROWS), "x": x}), rng)


def interaction(rng):
    z = rng.integers(0, 2, N_ROWS)
    x = rng.normal(z / 2)
    y = rng.random(N_ROWS) < expit(0.5 * (-1 + x + z + x * z))
    return with_gaps(pd.DataFrame({"y": y.astype(int), "x": x, "z": z}), rng)


def plain(models, analysis, replicate):
    model = MultipleImputer(
        ChainedImputer(models=models),
        n_imputations=simulation.N_IMPUTATIONS,
        random_state=replicate.random_state,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*biased toward zero")  # What is measured here.
        return model.fit(replicate.X).pool(analysis)


DESIGNS = {
    "linear": (quadratic, Linear("y ~ x + I(x**2)"), {"x": 1, "I(x ** 2)": 1}),
    "logistic": (interaction, Logistic("y ~ x * z"), {"x": 0.5, "z": 0.5, "x:z": 0.5}),
}


def main():
    options = simulation.read_options(__doc__, replicates=400)
    simulation.print_header()
    for design, (simulate, analysis, truth) in DESIGNS.items():
        methods = {
            "complete data": partial(simulation.before_deletion, analysis),
            "plain, normal model": partial(plain, "normal", analysis),
            "plain, mean matching": partial(plain, "pmm", analysis),
            "`compatible_with`": ChainedImputer(compatible_with=analysis),
        }
        simulation.print_rows(design, methods, simulate, truth, options, analysis)


if __name__ == "__main__":
    main()
