"""How time and memory grow with rows, imputations and cores; and two latencies.

python -m benchmarks.scaling [--only rows estimators million imputations cycle cores latency]

``--only`` also takes the name of one line of ``rows`` or ``estimators``, such as FineGray.
"""

import argparse
import pickle
import sys
import time
import timeit
import tracemalloc
import warnings
from functools import partial

import numpy as np

import skmi
from benchmarks import _jobs as jobs
from benchmarks import public_data as data
from benchmarks import workloads
from benchmarks._process import machine, measure, python
from skmi import validation
from skmi.analysis import Cox, CumulativeIncidence, FineGray, RestrictedMean
from skmi.exceptions import SkmiWarning

# Rows at the smaller size, the tables for n rows, and the work.
GROWTH = {
    "NelsonAalenCovariateImputer": (10_000, [workloads.cox_cohort], partial(jobs.covariates, m=5)),
    'hazard="compatible"': (
        10_000,
        [workloads.cox_cohort],
        partial(jobs.covariates, m=5, hazard="compatible"),
    ),
    "MonotoneBlockImputer": (10_000, [workloads.cox_cohort], partial(jobs.monotone_blocks, m=5)),
    "RiskScoreKMImputer": (10_000, [data.scored_trial], partial(jobs.risk_score, m=5)),
    "with time_varying": (400, [data.scored_trial, data.panel], partial(jobs.time_varying, m=5)),
    "GammaImputer": (10_000, [data.scored_trial], partial(jobs.gamma, m=5)),
    "ReferenceBasedImputer": (
        10_000,
        [partial(workloads.longitudinal_trial, visits=6)],
        partial(jobs.j2r, m=5),
    ),
    "LGCFImputer": (100_000, [workloads.wide_visits], jobs.carry_forward),
    "cluster": (10_000, [workloads.centres], partial(jobs.clustered, m=2)),  # 20 rows to a cluster.
}
FIRST_CAUSE = {**jobs.CAUSES, "entry": "entry", "cause": 1}


def complete_cohort(n):
    return workloads.cox_cohort(n, missing=0)


def fitted_cox(n):
    return Cox(**jobs.OUTCOME).fit(complete_cohort(n))


WITH_MODEL = [fitted_cox, complete_cohort]
ESTIMATORS = {
    "robust_cox": (10_000, [workloads.registry], Cox(robust=True, **FIRST_CAUSE).fit),
    "FineGray": (10_000, [workloads.registry], FineGray(**FIRST_CAUSE).fit),
    "CumulativeIncidence": (
        10_000,
        [workloads.registry],
        CumulativeIncidence([1, 2, 4], by="z", **FIRST_CAUSE).fit,
    ),
    "RestrictedMean": (
        10_000,
        [workloads.registry],
        RestrictedMean(4, by="z", **FIRST_CAUSE | {"cause": [1, 2]}).fit,
    ),
    "proportional_hazards": (10_000, WITH_MODEL, validation.proportional_hazards),
    "concordance": (10_000, WITH_MODEL, Cox.score),
    "performance": (10_000, WITH_MODEL, partial(validation.performance, horizon=0.5)),
}


def median_seconds(work, runs=3):
    return np.median(timeit.repeat(work, number=1, repeat=runs))


def peak_mb(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def growth(cases):
    print("At ten times the rows (memory is the peak allocated during the work):")
    for name, (n, makers, job) in cases.items():
        works = [partial(job, *(make(size) for make in makers)) for size in (n, 10 * n)]
        (small, low), (large, high) = ((median_seconds(w), peak_mb(w)) for w in works)
        print(
            f"  {name:28} from {n:7,}: time {large / small:5.1f}x (to {large:5.2f} s), "
            f"memory {high / low:5.1f}x (to {high:4.0f} MB)",
            flush=True,
        )


def million():
    seconds, memory = measure(python("scaling", "--cohort", 10**6, 20, 1))
    print(f"A million rows by 10, m=20, Cox and pooling: {seconds:.0f} s, peak {memory:,.0f} MB")


def imputations():
    table = workloads.cox_cohort(100_000)
    works = [partial(jobs.covariates, table, m) for m in (5, 25)]
    stored = np.diff([len(pickle.dumps(work())) for work in works]).item()
    peak = np.diff([peak_mb(work) for work in works]).item() * 2**20
    cells = 20 * table.isna().to_numpy().sum()
    print(
        f"Bytes per added filled cell: {stored / cells:.1f} stored, {peak / cells:.1f} at the peak"
    )


def cycle(n=100_000):
    """The difference between two chains' lengths leaves out what is done only once."""
    table, costs = workloads.cox_cohort(n), []
    for imputer in (skmi.MonotoneBlockImputer, skmi.NelsonAalenCovariateImputer):
        short, long = (
            median_seconds(partial(jobs.impute, imputer(max_iter=k, **jobs.OUTCOME), table, 2))
            for k in (2, 12)
        )
        costs.append(1e3 * (long - short) / 10 / 2)
    blocks, chained = costs
    print(
        f"One cycle of one imputation, {n:,} rows by 10: MonotoneBlockImputer {blocks:.1f} ms, "
        f"NelsonAalenCovariateImputer {chained:.1f} ms, {blocks / chained:.2f}x"
    )


def cores(n=100_000, m=100):
    """The workers' start-up is included, as a user waits for it too."""
    one, two = (measure(python("scaling", "--cohort", n, m, k), False)[0] for k in (1, 2))
    print(f"{n:,} rows, m={m}: {one:.0f} s on one core, {two:.0f} s on two, {one / two:.2f}x")


def latency():
    X, y = jobs.split_outcome(data.pbc())
    ours = skmi.MultipleImputer(skmi.NelsonAalenCovariateImputer(), Cox(), random_state=0)
    theirs = jobs.iterative_cox()
    row = X.loc[[X.isna().sum(axis=1).idxmax()]]
    for name, model in [("skmi, 20 models", ours), ("IterativeImputer, 1 model", theirs)]:
        predict = partial(model.fit(X, y).predict, row)
        first, later = median_seconds(predict, 1), median_seconds(predict, 51)
        print(f"One incomplete row, {name}: {1e3 * first:.0f} ms, then {1e3 * later:.1f} ms")
    for module in ("skmi", "sklearn.impute"):
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        seconds = np.median([measure([sys.executable, "-c", code])[0] for _ in range(5)])
        print(f"import {module}: {seconds:.2f} s")


def time_cohort(n, m, n_jobs):
    table = workloads.cox_cohort(n)
    start = time.perf_counter()
    jobs.cox(table, m, n_jobs)
    print(time.perf_counter() - start)


def main():
    parts = {"rows": partial(growth, GROWTH), "estimators": partial(growth, ESTIMATORS)}
    parts |= {part.__name__: part for part in (million, imputations, cycle, cores, latency)}
    lines = {name: partial(growth, {name: case}) for name, case in (GROWTH | ESTIMATORS).items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts | lines, default=list(parts))
    parser.add_argument("--cohort", nargs=3, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.cohort:
        time_cohort(*options.cohort)
        return
    warnings.simplefilter("ignore", SkmiWarning)  # Advice on these made-up tables.
    print(machine())
    for name in options.only:
        (parts | lines)[name]()


if __name__ == "__main__":
    main()
