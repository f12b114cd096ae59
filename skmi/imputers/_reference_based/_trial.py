"""A table as the imputer sees it: arrays with one row per subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.imputers._reference_based._assumptions import Deviations, check_events
from skmi.imputers._reference_based._delta import read_shifts
from skmi.tables._completed import Completed, Patch
from skmi.tables._design import Design
from skmi.tables._frames import some
from skmi.tables._intercurrent import Events, read_events
from skmi.tables._labels import Groups, read_ids
from skmi.tables._longitudinal import Longitudinal, read_longitudinal
from skmi.tables._trial import (
    baseline_table,
    check_roles,
    incomplete_rows,
    ordered_by_content,
    read_arms,
    subject_digests,
)
from skmi.tables._visit_formula import Grid, VisitFormula


@stored("trial coding")
@dataclass(frozen=True)
class Coding:
    """What the training table fixes for new subjects."""

    arms: list[Any]
    visits: list[Any]
    design: Design
    centre: Floats
    events: Events | None = None
    formula: VisitFormula | None = None


@dataclass(frozen=True)
class Trial:
    """``tables`` has a row for every visit; ``covariates`` are ``(subjects, terms)``, centred."""

    tables: Completed
    layout: Longitudinal
    coding: Coding
    arms: Groups
    covariates: Floats
    values: Floats
    deviations: Deviations
    subject: Any
    dropped: list[Any]
    grid: Grid | None

    @classmethod
    def read(
        cls,
        settings: Any,
        tables: Completed,
        coding: Coding | None = None,
        intercurrent: Any = None,
    ) -> "Trial":
        """Read the training table or, with its ``coding``, new subjects."""
        layout, baseline, dropped = _read_subjects(settings, tables, coding)
        arms = read_arms(layout, settings.arm, coding.arms if coding else None)
        values = layout.values()
        events = coding.events if coding else None
        if intercurrent is not None:
            events = _read_events(settings, tables, layout.visits, intercurrent)
        deviations = Deviations.read(settings, layout, arms, np.isnan(values), events)
        fitted = np.where(deviations.fitted, values, np.nan)
        tables, everyone, grid = replace(tables, frame=layout.frame), np.arange(len(values)), None
        if coding is None:
            coding = replace(_learn_coding(layout, arms, baseline, fitted), events=events)
            if settings.formula is not None:
                formula = VisitFormula.learn(settings, tables, layout, arms, everyone)
                coding = replace(coding, formula=formula)
        carried = [settings.arm, *baseline.frame]
        if coding.formula is not None:
            grid = coding.formula.read(tables, layout, everyone, np.ones(values.shape, dtype=bool))
            carried += [name for name in coding.formula.names if layout.is_baseline(name)]
        covariates = coding.design.encode(baseline.frame).T - coding.centre
        columns = settings.method_column, settings.reference_column, settings.deviation_column
        layout = layout.with_missed_visits(tables.y, [*carried, *columns])
        tables = replace(tables, frame=layout.frame, visit=settings.visit)
        parts = covariates, values, deviations, settings.subject, dropped, grid
        return cls(tables, layout, coding, arms, *parts)

    @cached_property
    def designs(self) -> Floats:
        """The formula's ``(arms, subjects, visits, terms)``: each subject as if in each arm."""
        if self.grid is None:
            return np.empty((len(self.arms.values), *self.values.shape, 0))
        return self.grid.by_arm(self.arms.values)[0]

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values)

    @property
    def fitted_values(self) -> Floats:
        return np.where(self.deviations.fitted, self.values, np.nan)

    @cached_property
    def cells(self) -> tuple[list[Patch], tuple[Ints, Ints]]:
        return self.layout.cells(self.missing)

    def shifts(self, settings: Any, delta: Any) -> Floats:
        """Return what a delta adds to each of ``cells``."""
        shifts = read_shifts(
            settings, delta, self.layout, self.arms, self.deviations.post, self.missing
        )
        return shifts[self.cells[1]]

    @cached_property
    def digests(self) -> Ints:
        content = np.c_[self.arms.codes, self.covariates, self.values, self.deviations.table]
        if self.subject is None:
            content = np.c_[content, self.designs[0].reshape(len(content), -1)]
        return subject_digests(self.layout, self.subject, np.nan_to_num(content, nan=np.inf))

    @cached_property
    def order(self) -> Ints:
        """Sort subjects by their data, so that the draws ignore row order, labels and layout."""
        if self.subject is None:
            ties = self.digests
        else:
            ids = read_ids(self.layout.frame[self.subject], "subject")
            ties = ids.codes[self.layout.rows[:, 0]]
        return np.lexsort([ties, self.arms.codes, *self.fitted_values.T, *self.covariates.T[::-1]])


def _read_subjects(
    settings: Any, tables: Completed, coding: Coding | None
) -> tuple[Longitudinal, Completed, list[Any]]:
    """Return the layout and baseline of the subjects who are kept, and the names of the others."""
    roles = ("outcome", "arm", "subject", "visit", "covariates")
    check_roles(tables.frame, **{name: getattr(settings, name) for name in roles})
    if settings.arm is None:
        raise ValueError("arm must name the column of randomised arms; got None.")
    columns = settings.outcome, settings.subject, settings.visit
    layout = read_longitudinal(tables.frame, *columns, coding.visits if coding else None)
    # In a formula, a covariate may change over visits.
    names = [
        c for c in as_list(settings.covariates) if not settings.formula or layout.is_baseline(c)
    ]
    baseline = baseline_table(tables, layout, names)
    if not (incomplete := incomplete_rows(baseline.frame)):
        return layout, baseline, []
    dropped = np.any(list(incomplete.values()), axis=0)
    names = layout.subject_names(dropped)
    problem = f"Covariates {some(incomplete)} are missing for subjects {some(names)}."
    _allow_dropping(problem, settings.missing_covariates == "drop" and not dropped.all(), tables.y)
    rows = layout.rows[~dropped]
    frame = tables.frame.take(np.unique(rows[rows >= 0]))
    layout = read_longitudinal(frame, *columns, layout.visits.values)
    return layout, baseline.take(np.flatnonzero(~dropped)), names


def _read_events(settings: Any, tables: Completed, visits: Groups, table: Any) -> Events:
    if settings.subject is None:
        raise ValueError("intercurrent names subjects, so subject must name the column of ids.")
    visit = "visit" if settings.visit is None else settings.visit
    events = read_events(table, tables.frame[settings.subject], visit, visits)
    check_events(settings, events)
    return events


def _allow_dropping(problem: str, allowed: bool, y: Any) -> None:
    if not allowed:
        raise ValueError(
            f"{problem} Impute them first, on the wide table, with a ColumnTransformer that gives "
            "an imputer the covariates alone (given the outcome too, it would fill that under "
            "MAR); or drop those subjects with missing_covariates='drop'."
        )
    if y is not None:
        raise ValueError(f"{problem} Dropping them would misalign y. Drop them from X and y first.")
    warn(f"{problem} Those subjects are dropped; after fit, dropped_subjects_ lists them.")


def _learn_coding(
    layout: Longitudinal, arms: Groups, baseline: Completed, values: Floats
) -> Coding:
    design = Design.learn(baseline, ordered_by_content(baseline.frame, values))
    # Sorted, so that not even the rounding depends on the row order.
    centre = np.sort(design.encode(baseline.frame), axis=1).mean(axis=1)
    return Coding(arms.values, layout.visits.values, design, centre)
