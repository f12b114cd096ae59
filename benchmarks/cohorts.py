"""Bias and coverage under delayed entry and under two causes, beside the result of ignoring them.

    python -m benchmarks.cohorts [--replicates 250] [--n-jobs 2]

Each cohort has 600 subjects, a complete z and a normal x. About 40% of x is missing, more often
where z is high. m is 10.

With delayed entry, age is the time scale and the hazard rises with it. Subjects enter at ages from
0.5 to 2.5, and both covariates rise with that age. The log hazard ratio is 0.5 (x + z).

With two causes, the log hazard ratios are 0.5 (x + z) and -0.7 x + 0.3 z. Each cause has its own
Cox model. An imputer that ignores the other cause takes it for censoring.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import _simulation as simulation
from skmi import ChainedImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox

N_ROWS = 600
PLAIN = {"time": "time", "event": "status"}
DELAYED = {**PLAIN, "entry": "entry"}
CAUSES = {**PLAIN, "censored": 0}
EFFECTS = {1: {"x": 0.5, "z": 0.5}, 2: {"x": -0.7, "z": 0.3}}


def covariates(rng, age=0):
    z = rng.normal(0.5 * age, 1, N_ROWS)
    return pd.DataFrame({"x": rng.normal(0.3 * z + age, 0.8), "z": z})


def hazard_ratio(table, cause):
    return np.exp(table @ pd.Series(EFFECTS[cause]))


def with_gaps(full, rng):
    return simulation.with_gaps(full, x=rng.random(N_ROWS) < expit(full["z"] - 0.5))


def delayed_entry(rng):
    entry = rng.uniform(0.5, 2.5, N_ROWS)
    table = covariates(rng, entry - 1.5)
    # The cumulative baseline hazard is 0.2 age^2, and only what accrues after entry counts.
    death = np.sqrt(entry**2 + rng.exponential(5 / hazard_ratio(table, 1)))
    end = entry + rng.uniform(0.5, 2, N_ROWS)
    status = (death <= end).astype(int)
    return with_gaps(table.assign(entry=entry, time=np.minimum(death, end), status=status), rng)


def two_causes(rng):
    table = covariates(rng)
    waits = rng.exponential([np.full(N_ROWS, 2), *(1 / hazard_ratio(table, k) for k in EFFECTS)])
    return with_gaps(table.assign(time=waits.min(axis=0), status=waits.argmin(axis=0)), rng)


def impute(imputer, analysis, replicate, seen=None):
    """``seen`` gives the outcome that the imputer is told of, if not the table's own."""
    m, table = simulation.N_IMPUTATIONS, replicate.X
    model = MultipleImputer(imputer, n_imputations=m, random_state=replicate.random_state)
    with warnings.catch_warnings():
        # The advice to impute compatibly, which is one of the methods compared.
        warnings.filterwarnings("ignore", "(?s).*compatible")
        return model.fit(table if seen is None else table.assign(**seen(table))).pool(analysis)


def only(cause, table):
    return {"seen": table["status"] == cause}


def main():
    options = simulation.read_options(__doc__, replicates=250)
    simulation.print_header()
    # Unless predictors are named, the entry or the cause would get in as an ordinary column.
    unaware = partial(NelsonAalenCovariateImputer, predictors={"x": ["z"]}, time="time")
    cox = partial(Cox, ["x", "z"])

    analysis = cox(**DELAYED)
    methods = {
        "complete data": partial(simulation.before_deletion, analysis),
        "entry ignored throughout": partial(impute, unaware(event="status"), cox(**PLAIN)),
        "entry ignored in imputing": partial(impute, unaware(event="status"), analysis),
        "`entry`": partial(impute, NelsonAalenCovariateImputer(**DELAYED), analysis),
        "`compatible_with`": ChainedImputer(compatible_with=analysis),
    }
    simulation.print_rows("delayed entry", methods, delayed_entry, EFFECTS[1], options, analysis)

    analyses = {cause: cox(cause=cause, **CAUSES) for cause in EFFECTS}
    for cause, analysis in analyses.items():
        methods = {
            "complete data": partial(simulation.before_deletion, analysis),
            "other cause ignored in imputing": partial(
                impute, unaware(event="seen"), analysis, seen=partial(only, cause)
            ),
            "both causes": partial(impute, NelsonAalenCovariateImputer(**CAUSES), analysis),
            "`compatible_with`": ChainedImputer(compatible_with=list(analyses.values())),
        }
        design = f"cause {cause} of 2"
        simulation.print_rows(design, methods, two_causes, EFFECTS[cause], options, analysis)


if __name__ == "__main__":
    main()
