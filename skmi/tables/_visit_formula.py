"""A formula for the mean of a trial's outcome, at every visit of every subject and in every arm."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Effect
from skmi.tables._formula import has_intercept, learn_formula, split_formula
from skmi.tables._frames import some
from skmi.tables._labels import Groups, factorize
from skmi.tables._longitudinal import Longitudinal

_FEW = 12


@stored("visit formula")
@dataclass(frozen=True)
class VisitFormula:
    """The columns ``arm`` and ``visit`` are factors in it. For wide data, the latter is "visit".

    The ``changing`` columns differ between some subject's visits; the others are baseline values.
    """

    design: Design
    intercept: bool
    arm: Hashable
    visit: Hashable
    changing: tuple[Hashable, ...]

    @classmethod
    def learn(
        cls,
        settings: Any,
        tables: Completed,
        layout: Longitudinal,
        arms: Groups,
        subjects: Ints,
        base: int = 0,
    ) -> "VisitFormula":
        """Learn ``settings.formula`` from some subjects and their arms; ``base`` comes first."""
        left, right = split_formula(settings.formula)
        outcomes = [tables.container.term(name) for name in layout.outcome]
        if left is not None and layout.is_long and left.strip("`") not in outcomes:
            raise ValueError(
                f"The left side of formula is {left!r}, and outcome is {outcomes[0]!r}. Leave the "
                "left side out, and add any transformed outcome to the table as a column."
            )
        if left is not None and not left.strip("`").isidentifier() and not layout.is_long:
            raise ValueError(f"formula has the left side {left!r}. For wide data, leave it out.")
        rows, visit = layout.rows[subjects], settings.visit if layout.is_long else "visit"
        i, t = np.nonzero(rows >= 0)
        long = tables.take(rows[i, t])
        frame = long.frame.copy(deep=False)
        first = [arms.values[base], *arms.values[:base], *arms.values[base + 1 :]]
        frame[settings.arm] = _labels(arms.values, arms.codes[i]).reorder_categories(first)
        frame[visit] = _visits(layout.visits, t)
        design = learn_formula(replace(long, frame=frame), right, categorical=[visit])
        names = [c.name for c in design.columns if c.name not in (settings.arm, visit)]
        changing = tuple(name for name in names if not layout.is_baseline(name))
        formula = cls(design, has_intercept(right), settings.arm, visit, changing)
        formula._check_columns(settings, layout)
        return formula

    def _check_columns(self, settings: Any, layout: Longitudinal) -> None:
        if not self.terms:
            raise ValueError("formula has no terms. For a common mean alone, write '1'.")
        if used := [name for name in self.names if name in (*layout.outcome, settings.subject)]:
            raise ValueError(
                f"formula uses {some(used)} on its right side, where the outcome and the subject "
                "cannot be. The covariance between visits already relates a subject's outcomes."
            )
        if unused := [name for name in as_list(settings.covariates) if name not in self.names]:
            raise ValueError(
                f"covariates names {some(unused)}, which formula does not use. The formula is the "
                "whole model of the mean: add them to it, or leave covariates out."
            )

    @property
    def terms(self) -> list[str]:
        return ["Intercept"] * self.intercept + list(self.design.terms)

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.design.columns]

    @property
    def effects(self) -> list[Effect | None]:
        """The effect of each term; the intercept has none."""
        return [None] * self.intercept + [e for e in self.design.effects for _ in e.terms]

    def uses(self, term: int) -> list[Hashable]:
        """Return the columns that the term at this position is made from."""
        effect = self.effects[term]
        return list(dict.fromkeys(column.name for column in effect.columns)) if effect else []

    def read(
        self, tables: Completed, layout: Longitudinal, subjects: Ints, needed: Bools
    ) -> "Grid":
        """Give some subjects a row at every visit; the ``needed`` cells must have every value."""
        rows = layout.rows[subjects]
        columns, patches, known = {}, {}, np.ones(rows.shape, dtype=bool)
        for name in (name for name in self.names if name not in (self.arm, self.visit)):
            source, has_value, varies = _sources(tables, name, rows, name in self.changing)
            if (lacking := needed & ~has_value).any():
                who = layout.subject_names(subjects[lacking.any(axis=1)])
                _refuse(name, who, layout.visits, lacking.max(axis=0), varies)
            columns[name], known = tables.frame[name].array.take(source), known & has_value
            if name in tables.patches:
                patches[name] = tables.patches[name].take(source, len(tables.frame))
        columns[self.visit] = _visits(layout.visits, np.arange(rows.size) % rows.shape[1])
        labelled = np.where(rows < 0, rows.max(axis=1, keepdims=True), rows).ravel()
        frame = pd.DataFrame(columns, tables.frame.index[labelled])
        return Grid(self, Completed(frame, tables.container, None, tables.m, patches), known)


@dataclass(frozen=True)
class Grid:
    """A row for each subject and visit, in that order. Those not ``known`` hold stand-ins."""

    formula: VisitFormula
    tables: Completed
    known: Bools

    def by_arm(self, arms: list[Any], balanced: bool = False) -> Floats:
        """Return ``(m or 1, arms, subjects, visits, terms)``: each subject as if in each arm."""
        formula, rows = self.formula, len(arms) * self.known.size
        cells = rows * len(formula.terms) * (self.tables.m if self.tables.patches else 1)
        check_memory(4 * cells, f"A formula of {len(formula.terms):,} terms", "Use fewer terms.")
        arm, row = np.divmod(np.arange(rows), self.known.size)
        tables, design = self.tables.take(row), formula.design
        tables.frame[formula.arm] = _labels(arms, arm)
        fixed = formula.arm, formula.visit
        terms = stack_balanced(design, tables, fixed) if balanced else design.stack(tables)
        terms = np.hstack([np.ones((len(terms), int(formula.intercept), rows)), terms])
        return terms.mT.reshape(len(terms), len(arms), *self.known.shape, -1)

    def describe(self, subject: int, visit: int, arm: Any, names: list[Hashable]) -> str:
        """Spell out a cell by its values in some columns, for a message."""
        row, frame = subject * self.known.shape[1] + visit, self.tables.frame
        factors = self.formula.arm, self.formula.visit
        # A measurement's value would say nothing about the cell.
        names = [n for n in names if n in factors or frame[n].nunique() <= _FEW] or names
        values = [arm if n == self.formula.arm else frame[n].iloc[row] for n in names]
        return ", ".join(f"{name}={some([value])}" for name, value in zip(names, values))


def stack_balanced(design: Design, tables: Completed, fixed: tuple[Hashable, ...] = ()) -> Floats:
    """Return ``design.stack``, averaged equally over the levels of each category not ``fixed``."""
    out = design.stack(tables)
    for effect, slot in zip(design.effects, design.slots):
        values = {column.name: tables.encode(column) for column in effect.columns}
        levels = {
            column.name: np.unique(values[column.name])
            for column in effect.columns
            if column.name not in fixed
            and (
                column.form in ("levels", "flag")
                or any(_is_category(factor, column.name) for factor in effect.factors)
            )
        }
        total, cells = np.zeros_like(out[:, slot]), list(product(*levels.values()))
        for cell in cells:
            values |= {name: np.full((1, out.shape[2]), code) for name, code in zip(levels, cell)}
            total += effect.encode(*(values[column.name] for column in effect.columns))
        out[:, slot] = total / len(cells)
    return out


def _is_category(factor: str, name: Hashable) -> bool:
    return factor.replace("`", "").startswith((f"C({name})", f"C({name},"))


def _labels(values: list[Any], codes: Ints) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(values, dtype=object))


def _visits(visits: Groups, codes: Ints) -> Any:
    """Numbers stay numbers, so that ``I(week)`` is a slope over time."""
    index = pd.Index(visits.values)
    if index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        return index.to_numpy()[codes]
    return _labels(visits.values, codes)


def _sources(
    tables: Completed, name: Hashable, rows: Ints, changing: bool
) -> tuple[Ints, Bools, bool]:
    """Return each cell's row in a column, which cells have a value, and whether it changes.

    A column that changes within no subject is a baseline value, and serves all a subject's visits.
    """
    codes = factorize(tables.frame[name])[0]
    filled = codes >= 0
    if name in tables.patches:
        filled[tables.patches[name].rows] = True
    present, codes = (rows >= 0) & filled[rows], np.where(rows < 0, -1, codes[rows])
    varies = changing or bool(((codes >= 0) & (codes != codes.max(axis=1, keepdims=True))).any())
    some_value = present.any(axis=1, keepdims=True)
    first = np.take_along_axis(rows, present.argmax(axis=1)[:, None], axis=1)
    source = np.where(present, rows, np.where(some_value, first, rows.flat[present.argmax()]))
    return source.ravel(), present if varies else present | some_value, varies


def _refuse(name: Hashable, who: list[Any], visits: Groups, when: Bools, varies: bool) -> None:
    if not varies:
        raise ValueError(
            f"Column {name!r} (formula) has missing values, at every visit of subjects "
            f"{some(who)}. Impute it first, or drop those subjects."
        )
    raise ValueError(
        f"Column {name!r} (formula) changes over visits, and is missing for subjects {some(who)} "
        f"at visits {some(visits.values[t] for t in np.flatnonzero(when))}. Give it a value at "
        "every visit that is observed or is to be imputed, adding the rows of missed visits."
    )
