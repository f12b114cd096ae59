"""Bias and coverage of a patient-level and a site-level effect, with and without ``cluster``.

    python -m benchmarks.multicentre [--replicates 300] [--n-jobs 2]

There are 20 or 100 sites of 15 patients. x belongs to the patient and w to the site, and y is
0.5 (x + w) plus noise. All of x, w and the noise are standard normal; x and the noise have an
intraclass correlation (ICC) of 0.05 or 0.3. Scattered gaps take 30% of x and 30% of y. Otherwise
30% of the sites lack x, and 30%, chosen apart from those, lack w. Both imputers use normal models,
and m is 10. The analysis has a random intercept, and is fitted by REML.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import _simulation as simulation
from skmi import ChainedImputer, MultipleImputer
from skmi.pooling import rubin

SIZE = 15
TRUTH = {"x": 0.5, "w": 0.5}


def simulate(n_sites, icc, gaps, rng):
    site = np.arange(n_sites).repeat(SIZE)
    shared, own = rng.normal(size=(2, n_sites))[:, site], rng.normal(size=(2, len(site)))
    x, noise = np.sqrt(icc) * shared + np.sqrt(1 - icc) * own
    w = rng.normal(size=n_sites)[site]
    full = pd.DataFrame({"site": site, "x": x, "w": w, "y": 0.5 * (x + w) + noise})
    if gaps == "scattered":
        return simulation.with_gaps(full, **{k: rng.random(len(site)) < 0.3 for k in ("x", "y")})
    lacking = {k: rng.permutation(n_sites)[site] < round(0.3 * n_sites) for k in ("x", "w")}
    return simulation.with_gaps(full, **lacking)


def random_intercept(tables):
    """Return the REML estimates of x and w, and their variances, for each table.

    Sites are of one size and in order. Generalised least squares then needs only the cross-products
    within sites plus r times those between them, where r = sigma^2 / (sigma^2 + SIZE tau^2).
    """
    values = np.array([table[["x", "w", "y"]].to_numpy() for table in tables])
    values = np.insert(values, 2, 1, axis=2)  # The intercept; y stays last.
    m, n, _ = values.shape
    means = values.reshape(m, -1, SIZE, 4).mean(axis=2)
    between = SIZE * means.transpose(0, 2, 1) @ means
    within = values.transpose(0, 2, 1) @ values - between
    log_r = np.full(m, -4.0)
    for reach in 4 / 10.0 ** np.arange(5):  # Ever finer grids around each table's best r.
        grid = np.minimum(log_r + reach * np.linspace(-1, 1, 21)[:, None], 0)
        root = np.linalg.cholesky(within + np.exp(grid)[..., None, None] * between)
        # The diagonal holds the design's determinant, and last the residual sum of squares.
        deviance = 2 * np.log(np.einsum("...ii->...i", root)) @ [1, 1, 1, n - 3] - n / SIZE * grid
        log_r = grid[deviance.argmin(axis=0), np.arange(m)]
    products = within + np.exp(log_r)[:, None, None] * between
    inverse = np.linalg.inv(products[:, :3, :3])
    coef = np.einsum("mij,mj->mi", inverse, products[:, :3, 3])
    scale = (products[:, 3, 3] - (coef * products[:, :3, 3]).sum(axis=1)) / (n - 3)
    return coef[:, :2], scale[:, None] * np.einsum("mii->mi", inverse)[:, :2]


def pool(tables, n_rows):
    """The effect of x has the degrees of freedom within sites, and that of w those between."""
    n_sites = n_rows // SIZE
    df = np.array([n_rows - n_sites - 1, n_sites - 2])
    return rubin(*random_intercept(tables), df_complete=df, terms=list(TRUTH))


def before_deletion(replicate):
    """Equal tables have no variance between them, so pooling gives the one table's result."""
    return pool([replicate.complete_X] * 2, len(replicate.X))


def impute(cluster, replicate):
    table = replicate.X if cluster else replicate.X.drop(columns="site")
    model = MultipleImputer(
        ChainedImputer(cluster=cluster, models="normal"),
        n_imputations=simulation.N_IMPUTATIONS,
        random_state=replicate.random_state,
    )
    return pool(model.fit(table).draws_, len(table))


def main():
    options = simulation.read_options(__doc__, replicates=300)
    simulation.print_header()
    for n_sites, icc, gaps in itertools.product(
        [20, 100], [0.05, 0.3], ["scattered", "whole sites"]
    ):
        methods = {"single level": partial(impute, None), "`cluster`": partial(impute, "site")}
        if gaps == "scattered":  # Both kinds of gap are made in the same tables.
            methods = {"complete data": before_deletion} | methods
        design = f"{n_sites} sites, ICC {icc}, {gaps}"
        simulation.print_rows(
            design, methods, partial(simulate, n_sites, icc, gaps), TRUTH, options
        )


if __name__ == "__main__":
    main()
