"""Read ``compatible_with``: each analysis's terms and outcome, from a table that has gaps."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from skmi._parameters import as_list
from skmi.analysis._cox import Cox
from skmi.analysis._regression import Regression
from skmi.imputers._chained._compatible import Compatible
from skmi.imputers._chained._outcome import survival_terms
from skmi.imputers._chained._substantive import CoxOutcome, RegressionOutcome
from skmi.tables._completed import Completed
from skmi.tables._design import Design, MainEffect
from skmi.tables._frames import some
from skmi.tables._response import named_column
from skmi.tables._survival import OUTCOME_ROLES, survival_columns


def read_analyses(given: Any, imputer: Any, tables: Completed) -> tuple[Compatible, list[Hashable]]:
    """Also return the columns of X that hold the outcome."""
    analyses = list(given) if isinstance(given, list | tuple) else [given]
    if analyses and all(isinstance(own, Cox) for own in analyses):
        return _read_causes(analyses, imputer, tables)
    if len(analyses) != 1 or not isinstance(analyses[0], Regression):
        raise ValueError(
            "compatible_with must be a Linear, Logistic, Poisson or Cox analysis, or a list with "
            f"one Cox per cause; got {given!r}. For a selection, a search or a Pipeline, give the "
            "largest model that it may fit."
        )
    if survival_columns(imputer) or imputer.censored is not None:
        raise ValueError(
            f"compatible_with is a {type(analyses[0]).__name__} model, which has its own outcome. "
            "Leave out time, event, entry and censored."
        )
    return _read_regression(clone(analyses[0]), imputer, tables)


def _checked(design: Design, tables: Completed) -> Design:
    """Refuse a term that has no finite value even where its columns are observed."""
    for effect in design.effects:
        columns = list(dict.fromkeys(column.name for column in effect.columns))
        Design((effect,)).encode(tables.frame[columns].dropna())
    return design


def _positive(designs: Sequence[Design], tables: Completed) -> list[Hashable]:
    """Name the numbers that some term, such as a log, has no value for when they are negative."""
    found = []
    for effect in (
        e for design in designs for e in design.effects if not isinstance(e, MainEffect)
    ):
        rows = tables.frame[list({column.name for column in effect.columns})].dropna().head(20)
        values = [column.encode(rows[column.name])[None] for column in effect.columns]
        for name in (column.name for column in effect.columns if column.form == "number"):
            pairs = zip(effect.columns, values)
            trial = [-2 - np.abs(own) if column.name == name else own for column, own in pairs]
            if len(rows) and not np.isfinite(effect.encode(*trial)).all():
                found.append(name)
    return found


def _read_causes(
    analyses: list[Any], imputer: Any, tables: Completed
) -> tuple[Compatible, list[Hashable]]:
    roles = {}
    for role in OUTCOME_ROLES:
        said = [value for own in (imputer, *analyses) if (value := getattr(own, role)) is not None]
        if any(as_list(value) != as_list(said[0]) for value in said):
            raise ValueError(
                f"The imputer and compatible_with disagree on {role}: {some(said)}. Give one value."
            )
        roles[role] = said[0] if said else None
    analyses = [clone(own).set_params(**roles) for own in analyses]
    follow_up, columns = tables.survival(analyses[0]), survival_columns(analyses[0])
    outcomes, designs = [], [_checked(own._learn_design(tables), tables) for own in analyses]
    for own, design in zip(analyses, designs):
        strata = tables.strata([*as_list(imputer.by), *as_list(own.strata)])
        outcomes.append(
            CoxOutcome(design, follow_up.for_cause(own.cause), strata, as_list(own.strata))
        )
    if (np.sum([own.follow_up.event for own in outcomes], axis=0) != follow_up.event).any():
        raise ValueError(
            "compatible_with needs each cause once, and the causes are "
            f"{some(follow_up.causes or [1])}. Pass a list with one Cox(cause=...) for each: a "
            "competing cause's hazard also bears on the missing values."
        )
    terms = survival_terms(follow_up, outcomes[0].strata, "nelson_aalen")
    positive = _positive(designs, tables)
    return Compatible(outcomes, terms, imputer.max_tries, positive), columns


def _read_regression(
    analysis: Any, imputer: Any, tables: Completed
) -> tuple[Compatible, list[Hashable]]:
    design, frame = _checked(analysis._learn_design(tables), tables), tables.frame
    offset = analysis._learn_offset(tables)
    if gaps := [column.name for column in offset.columns if frame[column.name].hasnans]:
        raise ValueError(
            f"compatible_with needs a complete offset, and {some(gaps)} has gaps. Fill it in "
            "first, or drop those rows."
        )
    left = [name for name in analysis._left_columns(tables) if name in frame]
    seen = np.flatnonzero(frame[left].notna().all(axis=1))
    plain = left and named_column(tables, analysis._sides()[0]) is not None
    if len(seen) < len(frame) and (not plain or left[0] in (imputer.passive or ())):
        raise ValueError(
            f"The outcome of compatible_with is computed from {some(left)}, and has gaps. Only a "
            "plain column can be drawn from the model: add the outcome to X as one, and name it on "
            "the left of the formula."
        )
    values = np.full(len(frame), np.nan)
    values[seen] = analysis._learn_outcome(tables.take(seen))[0][0]
    given, fixed = [column.name for column in offset.columns], offset.stack(tables).sum(axis=1)[0]
    outcome = RegressionOutcome(design, analysis._family, values, fixed, given)
    withheld = [name for name in left if name not in (*given, *(c.name for c in design.columns))]
    terms = {} if left else {"<outcome>": values}
    return Compatible([outcome], terms, imputer.max_tries, _positive([design], tables)), withheld
