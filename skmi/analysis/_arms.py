"""What the analyses of a trial share: the choice of visits, and arms compared at each."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import recording, warn
from skmi.analysis._base import Analysis, Fits, kept_terms
from skmi.models._linalg import project
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import rows_of, some
from skmi.tables._labels import Groups, factorize, label
from skmi.tables._longitudinal import read_longitudinal
from skmi.tables._trial import read_arms
from skmi.tables._visits import check_wide_order, read_visits


def chosen_visits(visits: Groups, at: Any) -> dict[int, str]:
    """Return the positions that ``at`` names, each with the suffix of its terms."""
    if at is None:
        return {len(visits.values) - 1: ""}
    every = isinstance(at, str) and at == "all" and at not in visits.labels
    found = [visits.find(value, "at") for value in (visits.values if every else as_list(at))]
    if not found:
        raise ValueError(f"at names no visit. Choose from {some(visits.values, 20)}, or 'all'.")
    if not every and not isinstance(at, bytes) and np.ndim(at) == 0:
        return {found[0]: ""}
    return {t: f":{visits.name}[{visits.labels[t]}]" for t in found}


@dataclass(frozen=True)
class AnalysedVisit:
    """Where a visit's outcome is, what the visit is called, and the suffix of its terms."""

    outcome: Hashable
    rows: Ints
    name: str
    suffix: str


def analysed_visits(analysis: Any, tables: Completed) -> Iterator[AnalysedVisit]:
    """Read an analysis's ``outcome``, ``visit`` and ``at``."""
    names = as_list(analysis.outcome)
    if not names or (analysis.visit is not None and len(names) > 1):
        raise ValueError(
            "outcome must name one column, or for wide data list the visit columns with visit "
            f"unset; got {analysis.outcome!r}."
        )
    if analysis.visit is not None:
        visits = read_visits(tables.frame[analysis.visit])
        for t, suffix in chosen_visits(visits, analysis.at).items():
            rows = np.flatnonzero(visits.codes == t)
            yield AnalysedVisit(names[0], rows, visits.labels[t], suffix)
        return
    if tables.visit in tables.frame.columns and tables.frame[tables.visit].nunique() > 1:
        raise ValueError(
            f"The tables have a row for each visit in column {tables.visit!r}, and "
            f"{type(analysis).__name__} would count every row as a subject. Give it "
            f"visit={tables.visit!r}."
        )
    if analysis.at is None:
        check_wide_order(tables.frame, names)
    visits, rows = Groups("outcome", np.arange(len(names)), names), np.arange(len(tables.frame))
    for t, suffix in chosen_visits(visits, analysis.at).items():
        yield AnalysedVisit(names[t], rows, tables.container.term(names[t]), suffix)


@dataclass(frozen=True)
class Comparison:
    """The reported terms, as combinations of one mean per arm and the covariates' slopes.

    With subgroups there is a mean for each *cell*: the arms of the first subgroup, then those of
    the second, and so on.
    """

    terms: list[str]
    weights: Floats
    is_mean: Bools

    @classmethod
    def of(cls, arms: Groups, name: str, reference: Any, slopes: Sequence[str]) -> "Comparison":
        count, base = len(arms.values), reference_arm(arms, reference)
        others, unit = [a for a in range(count) if a != base], np.eye(count + len(slopes))
        terms = [f"{name}[{arms.labels[a]}]" for a in others]
        terms += [*slopes, *(f"mean[{text}]" for text in arms.labels)]
        weights = np.vstack([unit[others] - unit[base], unit[count:], unit[:count]])
        return cls(terms, weights, np.arange(len(terms)) >= len(terms) - count)

    def by_subgroup(self, levels: Sequence[str], slopes: Sequence[str]) -> "Comparison":
        """Repeat a comparison that has no slopes in each subgroup; add interactions and slopes."""
        effects, means = (np.array(self.terms)[own] for own in (~self.is_mean, self.is_mean))
        terms = [in_subgroup(term, level) for level in levels for term in effects]
        terms += [*(f"{term}:{level}" for level in levels[1:] for term in effects), *slopes]
        is_mean = np.arange(len(terms) + len(levels) * len(means)) >= len(terms)
        terms += [in_subgroup(term, level) for level in levels for term in means]
        each, cells = np.eye(len(levels)), len(levels) * len(means)
        within = np.kron(np.vstack([each, each[1:] - each[0]]), self.weights[~self.is_mean])
        unit = np.eye(cells + len(slopes))
        weights = np.vstack([within @ unit[:cells], unit[cells:], unit[:cells]])
        return Comparison(terms, weights, is_mean)

    def estimable(self, aliased: Bools) -> Bools:
        """Say which terms are left, given ``(m, arms + covariates)`` aliased coefficients."""
        return ~(aliased @ (self.weights != 0).T)


def reference_arm(arms: Groups, reference: Any) -> int:
    if len(arms.values) < 2:
        raise ValueError(
            f"Column {arms.name!r} (arm) has only {some(arms.values)}. Pass two arms or more."
        )
    return 0 if reference is None else arms.find(reference, "reference")


def in_subgroup(term: str, level: str) -> str:
    # Not "term:level", which is the name of the interaction.
    return f"{term} | {level}"


def read_subgroups(tables: Completed, by: Hashable) -> tuple[Groups, list[str]]:
    """Return the subgroups, and each one's name in a term. With no ``by``, all rows are one."""
    if by is None:
        return Groups(None, np.zeros((1, len(tables.frame)), dtype=np.intp), [None]), []
    groups = tables.groups(by, "by")
    if len(groups.values) < 2:
        raise ValueError(f"Column {by!r} (by) has only {some(groups.values)}. It needs two values.")
    return groups, [f"{tables.container.term(by)}[{text}]" for text in groups.labels]


def read_cells(arms: Groups, subgroups: Groups, what: str) -> Groups:
    """Cross arms with subgroups, and refuse an empty cell. A cell's value describes it."""
    where = [f" where {subgroups.name!r} is {value!r}" for value in subgroups.values]
    where = where if subgroups.name is not None else [""]
    names = [f"Arm {arm!r}{place}" for place in where for arm in arms.values]
    codes = subgroups.codes * len(arms.values) + arms.codes
    remedy = "Impute them, choose another visit with at=, or leave the arm out."
    if subgroups.name is not None:
        remedy = "Merge small subgroups; cut a measurement into a few, as with pandas.cut."
    for code, name in enumerate(names):
        if not (present := (codes == code).any(axis=1)).all():
            sometimes = ", in some imputations" if present.any() else ""
            raise ValueError(f"{name} has no {what}{sometimes}. {remedy}")
    return Groups(arms.name, codes, names)


def arm_design(arms: Groups, covariates: Floats) -> Floats:
    """Put an indicator for each arm before ``(m, terms, n)`` covariates."""
    indicators = np.atleast_2d(arms.codes)[:, None] == np.arange(len(arms.values))[:, None]
    m = max(len(indicators), len(covariates))
    parts = [np.broadcast_to(part, (m, *part.shape[1:])) for part in (indicators, covariates)]
    return np.concatenate(parts, axis=1)


@dataclass(frozen=True)
class VisitSample:
    """The subjects with an outcome at one visit.

    ``design`` is ``(m, cells + slopes, n)``, with the covariates centred in each subgroup.
    """

    visit: AnalysedVisit
    tables: Completed
    weights: Floats
    arms: Groups
    subgroups: Groups
    cells: Groups
    slopes: Sequence[str]
    design: Floats
    comparison: Comparison


class VisitAnalysis(Analysis):
    """An analysis that compares arms at each visit separately.

    A subclass writes ``_check`` and ``_fit_visit``. ``Subgroups`` passes ``by``.
    """

    outcome: Any
    arm: Any
    covariates: Any
    visit: Any
    at: Any
    reference: Any

    def _check(self, tables: Completed) -> None:
        raise NotImplementedError

    def _fit_visit(self, sample: VisitSample) -> tuple[Estimates, Bools]:
        """Return the terms of ``sample.comparison``, and which of them each table estimates."""
        raise NotImplementedError

    def _context(self, tables: Completed) -> dict[str, Any] | None:
        return trial_context(self, tables)

    def _fit_tables(self, tables: Completed, by: Hashable = None) -> Fits:
        return self._fit_samples(list(self._samples(tables, np.ones((1, len(tables.frame))), by)))

    def _fit_samples(self, samples: Sequence[VisitSample]) -> Fits:
        estimates, estimable = self._side_by_side(samples)
        kept = kept_terms(estimates.terms, estimable, type(self).__name__)
        dropped = [term for term in estimates.terms if term not in kept]
        estimates = estimates.take(kept) if dropped else estimates
        return Fits(estimates, lambda k: {"dropped_terms_": list(dropped)})

    def _samples(self, tables: Completed, weights: Floats, by: Hashable) -> Iterator[VisitSample]:
        self._check(tables)
        arms, name = tables.groups(self.arm, "arm"), tables.container.term(self.arm)
        covariates = [column for column in as_list(self.covariates) if column != by]
        for visit in analysed_visits(self, tables):
            rows = self._rows_with_outcome(tables, visit)
            own, own_arms = tables.take(rows), replace(arms, codes=arms.codes[:, rows])
            subgroups, levels = read_subgroups(own, by if len(rows) else None)
            what = f"value of {visit.outcome!r} at {visit.suffix[1:] or 'the analysed visit'}"
            cells = read_cells(own_arms, subgroups, what)
            design = Design.learn(own, covariates)
            comparison = Comparison.of(arms, name, self.reference, () if levels else design.terms)
            if levels:
                comparison = comparison.by_subgroup(levels, design.terms)
            terms = arm_design(cells, _centred(design.stack(own), weights[:, rows], subgroups))
            parts = own_arms, subgroups, cells, design.terms, terms, comparison
            yield VisitSample(visit, own, weights[:, rows], *parts)

    def _rows_with_outcome(self, tables: Completed, visit: AnalysedVisit) -> Ints:
        missing = gaps(tables, visit.outcome)[visit.rows]
        if missing.any() and not missing.all():
            where = rows_of(tables.frame[visit.outcome].iloc[visit.rows], missing)
            warn(
                f"{type(self).__name__} left out {missing.sum()} rows where {visit.outcome!r} is "
                f"missing ({where}). That is a complete-case analysis; impute them, or drop them "
                "beforehand."
            )
        return visit.rows[~missing]

    def _side_by_side(self, samples: Sequence[VisitSample]) -> tuple[Estimates, Bools]:
        """Join the visits' separate fits, between which the covariance is unknown."""
        fits = [self._fit_visit(sample) for sample in samples]
        m = max(len(part.coef) for part, _ in fits)
        parts = [part if len(part.coef) == m else part.repeat(m) for part, _ in fits]
        terms = [t + sample.visit.suffix for sample in samples for t in sample.comparison.terms]
        covariance, stop = np.full((m, len(terms), len(terms)), np.nan), 0
        for part in parts:
            start, stop = stop, stop + len(part.terms)
            covariance[:, start:stop, start:stop] = part.covariance
        coef, df = np.hstack([p.coef for p in parts]), np.hstack([p.df_by_term for p in parts])
        estimable = np.hstack([np.broadcast_to(kept, (m, kept.shape[1])) for _, kept in fits])
        return Estimates(terms, coef, covariance, df), estimable


def _centred(covariates: Floats, weights: Floats, subgroups: Groups) -> Floats:
    centred: Any = 0.0
    for code in range(len(subgroups.values)):
        members = subgroups.codes == code
        # Taking off the first member makes a constant exactly zero.
        first = np.take_along_axis(covariates, members.argmax(axis=1)[:, None, None], axis=2)
        shifted, own = covariates - first, weights * members
        mean = project(shifted, own) / own.sum(axis=1, keepdims=True)
        centred = centred + (shifted - mean[..., None]) * members[:, None]
    return centred


def gaps(tables: Completed, name: Hashable) -> Bools:
    """Mark the rows in which a column is still missing, in any of the tables."""
    missing = _blank(tables, name)
    if name in tables.patches:
        patch = tables.patches[name]
        missing[patch.rows] = np.isnan(patch.values).any(axis=0)
    return missing


def _blank(tables: Completed, name: Hashable) -> Bools:
    """Mark the rows in which a column was missing before it was imputed."""
    series = tables.frame[name]
    if series.dtype.kind == "O":
        with suppress(TypeError):  # Lists or dicts in cells.
            return factorize(series)[0] < 0
    return series.isna().to_numpy(copy=True)


def trial_context(analysis: Any, tables: Completed, by: Hashable = None) -> dict[str, Any] | None:
    """Return, as plain data, what ``skmi.report`` needs beside an analysis's estimates.

    It reads the parameters that ANCOVA, Responder and MMRM share. ``proportions`` lists the terms
    that are not on the log scale even if the ``measure`` is a ratio.
    """
    if analysis.arm is None:
        return None
    with recording():  # The analysis itself has warned of whatever is odd in these columns.
        arms, visits = _arms_by_row(analysis, tables), list(analysed_visits(analysis, tables))
    name, base = tables.container.term(analysis.arm), reference_arm(arms, analysis.reference)
    effects = [None if a == base else f"{name}[{text}]" for a, text in enumerate(arms.labels)]
    rows: list[dict[str, Any]] = []
    for visit in visits:
        counted = visit.rows[~gaps(tables, visit.outcome)[visit.rows]]
        own_arms = replace(arms, codes=arms.codes[:, counted])
        imputed = _blank(tables, visit.outcome)[counted]
        rows += report_rows(tables.take(counted), own_arms, by, imputed, effects, visit)
    measure = getattr(analysis, "measure", "difference")
    proportions = [] if measure == "difference" else [row["mean"] for row in rows]
    return {"measure": measure, "rows": rows, "proportions": proportions}


def _arms_by_row(analysis: Any, tables: Completed) -> Groups:
    if getattr(analysis, "subject", None) is None or analysis.visit is None:
        return tables.groups(analysis.arm, "arm")
    # Where subjects are known, some of a subject's rows may leave the arm blank.
    layout = read_longitudinal(tables.frame, analysis.outcome, analysis.subject, analysis.visit)
    arms, (subject, visit) = read_arms(layout, analysis.arm), np.nonzero(layout.rows >= 0)
    codes = np.empty((1, len(tables.frame)), dtype=np.intp)
    codes[0, layout.rows[subject, visit]] = arms.codes[subject]
    return replace(arms, codes=codes)


def report_rows(
    tables: Completed,
    arms: Groups,
    by: Hashable,
    imputed: Bools,
    effects: Sequence[str | None],
    visit: AnalysedVisit | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield the counts and the names of the terms of each subgroup and arm, the reference first.

    ``effects`` has each arm's term, and None for the reference. Where the subgroup itself was
    imputed, a count is the mean over the tables.
    """
    subgroups, levels = read_subgroups(tables, by)
    suffix, compared = visit.suffix if visit else "", [term for term in effects if term]
    interaction = [f"{term}:{level}{suffix}" for level in levels[1:] for term in compared]
    for g, value in enumerate(subgroups.values):
        ending = (in_subgroup("", levels[g]) if levels else "") + suffix
        for a in sorted(range(len(effects)), key=lambda a: effects[a] is not None):
            share = ((arms.codes == a) & (subgroups.codes == g)).mean(axis=0)
            yield {
                "visit": visit.name if visit else "",
                "subgroup": f"{tables.container.term(by)} = {label(value)}" if levels else "",
                "arm": arms.labels[a],
                "observed": round(float(share[~imputed].sum())),
                "imputed": round(float(share[imputed].sum())),
                "mean": f"mean[{arms.labels[a]}]{ending}",
                "effect": None if effects[a] is None else f"{effects[a]}{ending}",
                "interaction": interaction,
            }
