"""Public tables from ``../shared/data``, or where that is absent, simulated ones of their shape."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.workloads import (
    censored_trial,
    centres,
    cox_cohort,
    curved,
    longitudinal_trial,
    registry,
)

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
SOURCE = "public data" if FOLDER.exists() else "simulated stand-ins, as ../shared/data is absent"


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def pbc():
    return read("pbc_model") if FOLDER.exists() else cox_cohort(418)


def asthma():
    return read("asthma") if FOLDER.exists() else longitudinal_trial(183, 4)


def antidepressant():
    """In the asthma table's names."""
    if not FOLDER.exists():
        return longitudinal_trial(172, 4)
    names = {
        "PATIENT": "id",
        "VISIT": "time",
        "THERAPY": "treat",
        "BASVAL": "base",
        "CHANGE": "fev",
    }
    table = read("antidepressant")[list(names)].rename(columns=names)
    return table.assign(treat=table["treat"].map({"PLACEBO": 2, "DRUG": 3}))


def scored_trial(n=None):
    """InformativeCensoring's example, or a simulated trial of ``n`` in its names."""
    if n is None and FOLDER.exists():
        return read("score_ind")
    trial = censored_trial(n or 400).drop(columns="true_time")
    trial = trial.rename(columns={f"z{i}": f"Z{i}" for i in range(1, 6)})
    extra = {"to.impute": trial["event"] == 0, "DCO.time": trial["time"].max() + 1}
    return trial.assign(Id=np.arange(len(trial)) + 1, **extra)


def panel(n=None):
    """A time-varying ``W2`` for ``scored_trial``, in up to six intervals a subject."""
    if n is None and FOLDER.exists():
        return read("score_time_dep").rename(columns={"end": "stop"})
    rows = scored_trial(n)[["Id", "time"]].merge(pd.DataFrame({"start": np.arange(6) / 5}), "cross")
    rows = rows[rows["start"] < rows["time"]]
    stop = rows.groupby("Id")["start"].shift(-1).fillna(rows["time"])
    marker = rows["start"] + np.random.default_rng(0).normal(size=len(rows))
    return rows.drop(columns="time").assign(stop=stop, W2=marker)


def smcfcs_example(name):
    return read(f"ex_{name}") if FOLDER.exists() else curved(name)


def mgus2():
    """Two causes in ``status``, and gaps in normal covariates."""
    if FOLDER.exists():
        table = read("mgus2_holes").drop(columns="id")
        return table.assign(sex=(table["sex"] == "M").astype(int))
    table = registry(1338).drop(columns="entry")
    return table.assign(x=table["x"].mask(table.index % 3 == 0))


def brandsma():
    """The school is ``site``, and the column that belongs to it is ``w``."""
    if FOLDER.exists():
        return read("brandsma").rename(columns={"sch": "site", "ssi": "w"})
    return centres(4106)


def studentratings():
    """The class is ``site``."""
    if FOLDER.exists():
        return read("studentratings").rename(columns={"ID": "site"})
    return centres(750, 15).drop(columns=["b", "w"])
