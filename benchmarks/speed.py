"""Time skmi beside each peer that is installed, on one core.

    python -m benchmarks.speed [--only pbc 'smcfcs_*' ...] [--runs 5]

Each run is a fresh process, and skmi and its peer take turns. Times are medians that leave out
start-up and reading; a peer is not run again once it has used ``--budget`` seconds. Memory is the
whole process's peak, interpreter included. Where a side runs only part of the work, its time is
scaled up to the whole, and its line says so.
"""

import argparse
import fnmatch
import importlib
import pickle
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import _jobs as jobs
from benchmarks import public_data as data
from benchmarks import workloads
from benchmarks._process import ROOT, machine, measure, python


@dataclass(frozen=True)
class Count:
    """How many imputations, resamples or fits are reported, and how many each side runs."""

    whole: int
    ours: int
    theirs: int
    unit: str = "imputations"

    def __str__(self):
        sides = {"skmi": self.ours, "peer": self.theirs}
        scaled = [f"{side} scaled from {n}" for side, n in sides.items() if n != self.whole]
        return "; ".join([f"{self.unit}: {self.whole}", *scaled])


@dataclass(frozen=True)
class Race:
    """``theirs`` is a Python function, or None for the work of this name in ``peers.R``.

    With a ``count``, each side's work takes its own number as a last argument.
    """

    tables: tuple[Callable, ...]
    ours: Callable
    peer: str
    theirs: Callable | None = None
    count: Count | None = None


COHORT = (partial(workloads.cox_cohort, 10_000),)
STRUCTURES = ["unstructured"] + [
    name + form
    for name in ("ar1", "compound_symmetry", "toeplitz")
    for form in ("", "_heterogeneous")
]
RACES = {
    "pbc": Race((data.pbc,), partial(jobs.cox, m=50), "mice"),
    "pbc_imputation": Race(
        (data.pbc,),
        partial(jobs.covariates, m=50),
        "IterativeImputer",
        partial(jobs.iterative_imputer, m=50),
    ),
    "cohort": Race(COHORT, partial(jobs.cox, m=10), "mice"),
    "cohort_imputation": Race(
        COHORT,
        partial(jobs.covariates, m=10),
        "IterativeImputer",
        partial(jobs.iterative_imputer, m=10),
    ),
    "compatible": Race((data.pbc,), partial(jobs.covariates, m=5, hazard="compatible"), "smcfcs"),
    "risk_score": Race(
        (data.scored_trial,), partial(jobs.risk_score_cox, m=50), "InformativeCensoring"
    ),
    "risk_score_4000": Race(
        (partial(data.scored_trial, 4000),), partial(jobs.risk_score, m=5), "InformativeCensoring"
    ),
    "time_varying": Race(
        (data.scored_trial, data.panel), partial(jobs.time_varying, m=5), "InformativeCensoring"
    ),
    "asthma": Race((data.asthma,), partial(jobs.j2r, m=500), "RefBasedMI mice"),
    "asthma_parameters": Race((data.asthma,), partial(jobs.j2r, m=500), "norm2"),
    "large_trial": Race(
        (partial(workloads.longitudinal_trial, 5000, 12),), partial(jobs.j2r, m=100), "norm2"
    ),
    "jackknife": Race((data.antidepressant,), jobs.jackknife, "nlme"),
    "wide": Race((workloads.wide_trial,), partial(jobs.monotone_blocks, m=5, by="arm"), "mice"),
    "carry_forward": Race(
        (partial(workloads.wide_visits, 10**6),), jobs.carry_forward, "pandas", jobs.ffill_and_rank
    ),
    "amelia_pbc": Race((data.pbc,), jobs.covariates, "Amelia mice", count=Count(50, 50, 50)),
    "amelia_cohort": Race(COHORT, jobs.covariates, "Amelia mice", count=Count(10, 10, 10)),
    "areg_pbc": Race((data.pbc,), jobs.covariates, "Hmisc mice", count=Count(50, 50, 50)),
    "areg_cohort": Race(COHORT, jobs.covariates, "Hmisc mice", count=Count(10, 10, 10)),
    **{
        f"smcfcs_{name}": Race(
            (partial(data.smcfcs_example, name),),
            partial(jobs.compatible, analysis=jobs.SMCFCS_EXAMPLES[name]),
            "smcfcs mice",
            count=Count(50, 50, their_m),
        )
        for name, their_m in {
            "linquad": 6,
            "lininter": 4,
            "logisticquad": 15,
            "coxquad": 2,
        }.items()
    },
    "mgus2_mice": Race((data.mgus2,), jobs.competing_risks, "mice", count=Count(50, 50, 25)),
    "mgus2_smcfcs": Race(
        (data.mgus2,),
        partial(jobs.competing_risks, compatible=True),
        "smcfcs mice",
        count=Count(25, 25, 2),
    ),
    "optimism": Race((data.pbc,), jobs.optimism, "mice", count=Count(200, 40, 1, "resamples")),
    "brandsma_mice": Race(
        (data.brandsma,),
        partial(jobs.clustered, max_iter=5),
        "mice pan lme4",
        count=Count(40, 40, 1),
    ),
    "brandsma_jomo": Race((data.brandsma,), jobs.clustered, "jomo mitml", count=Count(40, 40, 4)),
    "studentratings": Race(
        (data.studentratings,), jobs.clustered, "mice pan", count=Count(50, 50, 15)
    ),
    **{
        f"mmrm_{structure}": Race(
            (data.antidepressant,),
            partial(jobs.mmrm, structure=structure),
            "nlme",
            count=Count(3, 3, 3, "fits"),
        )
        for structure in STRUCTURES
    },
    "grid_search": Race(
        (data.pbc,), jobs.grid_search, "IterativeImputer", jobs.iterative_grid_search
    ),
    "grid_search_both_cached": Race(
        (data.pbc,),
        jobs.grid_search,
        "IterativeImputer",
        partial(jobs.iterative_grid_search, cached=True),
    ),
}


def is_installed(race):
    if race.theirs is not None:
        return True
    finds = "; ".join(f"find.package('{package}')" for package in race.peer.split())
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", finds], capture_output=True).returncode
    )


def run_child(name, side, folder):
    tables = pickle.loads((Path(folder) / "tables.pickle").read_bytes())
    if side == "theirs":  # Imported ahead of the clock, and kept out of skmi's memory.
        importlib.import_module("sklearn.experimental.enable_iterative_imputer")
        importlib.import_module("sksurv.linear_model")
    race = RACES[name]
    count = [getattr(race.count, side)] if race.count else []
    start = time.perf_counter()
    getattr(race, side)(*tables, *count)
    print(time.perf_counter() - start)


def write_tables(race, folder):
    tables = [make() for make in race.tables]
    (folder / "tables.pickle").write_bytes(pickle.dumps(tables))
    for table, stem in zip(tables, ["table", "panel"] if race.theirs is None else []):
        table.to_csv(folder / f"{stem}.csv", index=False)


def run_race(name, runs, budget, with_peer):
    """Return skmi's and the peer's (seconds, MB) for each run."""
    race, ours, theirs = RACES[name], [], []
    with tempfile.TemporaryDirectory() as folder:
        write_tables(race, Path(folder))
        peer = python("speed", "--child", name, "theirs", folder)
        if race.theirs is None:
            peer = [
                "Rscript",
                str(ROOT / "benchmarks" / "peers.R"),
                name,
                folder,
                str(race.count.theirs if race.count else 0),
                *race.peer.split(),
            ]
        for _ in range(runs):
            ours.append(measure(python("speed", "--child", name, "ours", folder)))
            if with_peer and sum(seconds for seconds, _ in theirs) < budget:
                theirs.append(measure(peer))
    return ours, theirs


def report(name, ours, theirs):
    race = RACES[name]
    count = race.count or Count(1, 1, 1)
    seconds, memory = np.median(ours, axis=0) * [count.whole / count.ours, 1]
    line = f"{name:37}{seconds:9.3f}{memory:7.0f}  {race.peer.split()[0]:21}"
    if not theirs:
        return line + "not run"
    their_seconds, their_memory = np.median(theirs, axis=0) * [count.whole / count.theirs, 1]
    line += f"{their_seconds:8.2f}{their_memory:7.0f}{len(theirs):5}{their_seconds / seconds:9.1f}x"
    return f"{line}  {count}" if race.count else line


def matching(pattern):
    if names := fnmatch.filter(RACES, pattern):
        return names
    raise argparse.ArgumentTypeError(f"{pattern!r} matches none of {', '.join(RACES)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", type=matching, default=[RACES], metavar="PATTERN")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--budget", type=float, default=30, help="0 runs no peer")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return run_child(*options.child)
    found = {name: is_installed(RACES[name]) for names in options.only for name in names}
    absent = sorted({RACES[name].peer.split()[0] for name in found if not found[name]})
    print(f"{machine()}; {data.SOURCE}. Peers not found: {', '.join(absent) or 'none'}.")
    print(
        f"{'work':37}{'skmi s':>9}{'MB':>7}  {'peer':21}{'s':>8}{'MB':>7}{'runs':>5}{'ratio':>10}"
    )
    for name in found:
        print(report(name, *run_race(name, options.runs, options.budget, found[name])), flush=True)
    return None


if __name__ == "__main__":
    main()
