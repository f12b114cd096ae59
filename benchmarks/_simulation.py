"""What the simulations of bias and coverage share: their options, a yardstick and their table."""

import argparse

from sklearn.base import clone

from skmi.evaluation import Replicate, evaluate

N_IMPUTATIONS = 10


def read_options(description, replicates):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--n-jobs", type=int, default=2)
    return parser.parse_args()


def with_gaps(full, **gaps):
    """Delete the rows that each named column's mask marks, and keep the full table beside it."""
    deleted = {name: full[name].mask(rows) for name, rows in gaps.items()}
    return Replicate(full.assign(**deleted), complete_X=full)


def before_deletion(analysis, replicate):
    return clone(analysis).fit(replicate.complete_X)


def print_header():
    print("| Design | Method | Term | Truth | Bias (MC error) | Coverage (MC error) | SE | SD |")
    print("|---|---|---|---|---|---|---|---|")


def print_rows(design, methods, simulate, truth, options, analysis=None):
    """SE is the standard error that a method reports, and SD the spread of its estimates."""
    result = evaluate(
        methods,
        simulate,
        analysis=analysis,
        truth=truth,
        n_replicates=options.replicates,
        n_imputations=N_IMPUTATIONS,
        n_jobs=options.n_jobs,
        random_state=0,
    )
    for (method, term), row in result.summary().iterrows():
        failed = f" ({row['n_failed']:.0f} failed)" if row["n_failed"] else ""
        print(
            f"| {design} | {method}{failed} | `{term}` | {row['truth']:g} "
            f"| {row['bias']:+.3f} ({row['bias_mc_error']:.3f}) "
            f"| {row['coverage']:.1%} ({row['coverage_mc_error']:.1%}) "
            f"| {row['model_se']:.3f} | {row['empirical_se']:.3f} |",
            flush=True,
        )
