"""Warn when an imputer and an analysis read the outcome, or the clusters, differently."""

from collections.abc import Mapping
from typing import Any

from skmi._parameters import as_list
from skmi._warnings import warn
from skmi.analysis._base import Analysis
from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Regression
from skmi.multiple._pipelines import last_model
from skmi.tables._completed import Completed
from skmi.tables._labels import label
from skmi.tables._survival import OUTCOME_ROLES, is_survival, survival_columns


def imputer_roles(imputer: Any, y: Any) -> dict[str, Any]:
    """Collect an imputer's ``cluster`` and, if it read a survival outcome, how it did."""
    owners = [imputer, *as_list(getattr(imputer, "compatible_with", None))]
    said = {role: [getattr(own, role, None) for own in owners] for role in OUTCOME_ROLES}
    roles = {role: next((v for v in said[role] if v is not None), None) for role in OUTCOME_ROLES}
    survival = hasattr(imputer, "censored") and (roles["time"] is not None or is_survival(y))
    return {"cluster": getattr(imputer, "cluster", None)} | (roles if survival else {})


def check_roles(estimator: Any, tables: Completed) -> None:
    if isinstance(analysis := last_model(estimator), Analysis):
        for roles in tables.roles:
            if "event" in roles and getattr(analysis, "event", ()) == roles["event"]:
                _check_outcome(analysis, roles, bool(tables.all_patches))
            _check_site(analysis, roles["cluster"], tables)


def _check_outcome(analysis: Any, roles: Mapping[str, Any], filled: bool) -> None:
    name, entry = type(analysis).__name__, getattr(analysis, "entry", None)
    censored = getattr(analysis, "censored", None)
    ours, theirs = _codes(roles["censored"]), _codes(censored)
    # To count one cause as censoring is a choice, so only codes with nothing in common are wrong.
    if ours and theirs and ours.isdisjoint(theirs):
        warn(
            f"The imputer has censored={roles['censored']!r} and {name} has censored={censored!r}, "
            "so one of them takes the censored rows for events. Give both the same censored."
        )
    if entry is not None and roles["entry"] is None and filled:
        warn(
            f"{name} has entry={entry!r} and the imputer has none, so the fills ignore delayed "
            f"entry and may bias the estimates. Give the imputer entry={entry!r} too."
        )
    if entry is None and roles["entry"] is not None and _takes_every_column(analysis):
        warn(
            f"The imputer has entry={roles['entry']!r} and {name} has none, so {name} takes that "
            "column for a covariate. Give it the same entry, or name its terms in formula."
        )


def _codes(censored: Any) -> set[str]:
    codes = [0] if censored is None else as_list(censored)
    return {label(int(code) if isinstance(code, bool) else code) for code in codes}


def _takes_every_column(analysis: Any) -> bool:
    named = getattr(analysis, "formula", None), getattr(analysis, "covariates", None)
    return isinstance(analysis, Regression | HazardRegression) and all(n is None for n in named)


def _check_site(analysis: Any, site: Any, tables: Completed) -> None:
    if site is None or site not in tables.frame or not _takes_every_column(analysis):
        return
    taken = [analysis.cluster, *as_list(getattr(analysis, "strata", None))]
    if site not in [*taken, *survival_columns(analysis)] and tables.column(site).form == "number":
        warn(
            f"Column {site!r} numbers the imputer's clusters, and {type(analysis).__name__} takes "
            f"those numbers for a measurement. Give it cluster={site!r}, or name its terms in "
            "formula."
        )
