"""Analysis of covariance."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.analysis._arms import Comparison, arm_design, chosen_visits
from skmi.analysis._base import Analysis, Fits, kept_terms
from skmi.models._linalg import factorize, gram, predict, project
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._exports import check_missing_codes
from skmi.tables._frames import rows_of
from skmi.tables._labels import Groups
from skmi.tables._trial import check_roles
from skmi.tables._visits import check_wide_order, read_visits


class ANCOVA(Analysis):
    """Compare arms at a visit by least squares, adjusting for baseline covariates.

    The terms are each arm minus the reference (``treat[3]``), the covariates, and each arm's mean
    at the analysed subjects' mean covariates (``mean[3]``). Rows with no outcome are left out,
    with a warning.

    Parameters
    ----------
    outcome : column name or list of them
        The outcome; for wide data, one visit's column, or a list of them in order.
    arm : column name
        The randomised arm.
    covariates : list of column names, default=()
        A categorical column gives a term for each level after its first.
    visit : column name, optional
        The visit column of long data. Without it, every row is a subject.
    at : visit, list of visits or "all", optional
        By default, the last visit. With a list or "all", each visit has its own regression, and
        its terms end in the visit: ``treat[3]:time[12]``.
    reference : value of ``arm``, optional
        By default the first, in sorted or declared order.

    Attributes
    ----------
    terms_ : list of str
        The names of the estimates.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance. It is NaN between visits; ``MMRM`` gives that.
    df_complete_ : float or ndarray
        The residual degrees of freedom; by term, if visits differ in them.
    dropped_terms_ : list of str
        Covariates left out because they are constant or repeat earlier terms.

    See Also
    --------
    MMRM : Uses the outcomes of every visit.

    References
    ----------
    Vickers AJ, Altman DG (2001). Analysing controlled trials with baseline and follow up
    measurements. BMJ 323, 1123-1124.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi.analysis import ANCOVA
    >>> trial = pd.DataFrame(
    ...     {"arm": list("aaabbb"), "base": [1, 2, 3, 2, 3, 4], "score": [2, 4, 4, 5, 7, 7]}
    ... )
    >>> ANCOVA("score", "arm", ["base"]).fit(trial).summary()[["estimate", "std_error"]].round(2)
             estimate  std_error
    term
    arm[b]       2.00       0.64
    base         1.00       0.33
    mean[a]      3.83       0.42
    mean[b]      5.83       0.42
    """

    def __init__(
        self,
        outcome: Any,
        arm: Any,
        covariates: Any = (),
        visit: Any = None,
        at: Any = None,
        reference: Any = None,
    ) -> None:
        self.outcome = outcome
        self.arm = arm
        self.covariates = covariates
        self.visit = visit
        self.at = at
        self.reference = reference

    def _fit_tables(self, tables: Completed) -> Fits:
        estimates, estimable = self._fit_weighted(tables, np.ones((1, len(tables.frame))))
        kept = kept_terms(estimates.terms, estimable, "ANCOVA")
        dropped = [term for term in estimates.terms if term not in kept]
        estimates = estimates.take(kept) if dropped else estimates
        return Fits(estimates, lambda k: {"dropped_terms_": list(dropped)})

    def _fit_weighted(self, tables: Completed, weights: Floats) -> tuple[Estimates, Bools]:
        """Fit with ``(m, rows)`` frequency weights; also say which terms each table estimates."""
        roles = {name: getattr(self, name) for name in ("outcome", "arm", "visit", "covariates")}
        check_roles(tables.frame, **roles)
        fits = [
            self._fit_visit(tables, outcome, rows, weights, suffix)
            for outcome, rows, suffix in self._visits(tables)
        ]
        m = max(len(estimates.coef) for estimates, _ in fits)
        estimable = np.hstack([np.broadcast_to(kept, (m, kept.shape[1])) for _, kept in fits])
        return _side_by_side([estimates for estimates, _ in fits], m), estimable

    def _visits(self, tables: Completed) -> Iterator[tuple[Hashable, Ints, str]]:
        """Yield each analysed visit's outcome column, its rows and the suffix of its terms."""
        names = as_list(self.outcome)
        if not names or (self.visit is not None and len(names) > 1):
            raise ValueError(
                "outcome must name one column, or for wide data list the visit columns with visit "
                f"unset; got {self.outcome!r}."
            )
        if self.visit is None:
            _refuse_long_data(tables)
            if self.at is None:
                check_wide_order(tables.frame, names)
            visits = Groups("outcome", np.arange(len(names)), names)
            for t, suffix in chosen_visits(visits, self.at).items():
                yield names[t], np.arange(len(tables.frame)), suffix
            return
        visits = read_visits(tables.frame[self.visit])
        for t, suffix in chosen_visits(visits, self.at).items():
            yield names[0], np.flatnonzero(visits.codes == t), suffix

    def _fit_visit(
        self, tables: Completed, outcome: Hashable, rows: Ints, weights: Floats, suffix: str
    ) -> tuple[Estimates, Bools]:
        arms, values = tables.groups(self.arm, "arm"), tables.take(rows).numbers(outcome, "outcome")
        observed = _observed(tables, outcome, rows, values)
        rows, values = rows[observed], values[:, observed]
        check_missing_codes(outcome, values[0])
        arms, tables = replace(arms, codes=arms.codes[:, rows]), tables.take(rows)
        _check_arms(arms, outcome, suffix)
        design = Design.learn(tables, as_list(self.covariates))
        name = tables.container.term(self.arm)
        comparison = Comparison.of(arms, name, self.reference, design.terms)
        terms = arm_design(arms, _centred(design.stack(tables), weights[:, rows]))
        estimates, estimable = _least_squares(terms, values, weights[:, rows], comparison)
        return replace(estimates, terms=[term + suffix for term in comparison.terms]), estimable


def _refuse_long_data(tables: Completed) -> None:
    if tables.visit in tables.frame.columns and tables.frame[tables.visit].nunique() > 1:
        raise ValueError(
            f"The tables have a row for each visit in column {tables.visit!r}, and ANCOVA would "
            f"count every row as a subject. Give it visit={tables.visit!r}."
        )


def _observed(tables: Completed, outcome: Hashable, rows: Ints, values: Floats) -> Bools:
    missing = np.isnan(values).max(axis=0)
    if missing.any() and not missing.all():
        warn(
            f"ANCOVA left out {missing.sum()} rows where {outcome!r} is missing "
            f"({rows_of(tables.frame[outcome].iloc[rows], missing)}). That is a complete-case "
            "analysis; impute them, or drop them beforehand."
        )
    return ~missing


def _check_arms(arms: Groups, outcome: Hashable, suffix: str) -> None:
    for code, value in enumerate(arms.values):
        if not (arms.codes == code).any(axis=1).all():
            raise ValueError(
                f"Arm {value!r} has no value of {outcome!r} at {suffix[1:] or 'the analysed visit'}"
                ". Impute them, choose another visit with at=, or leave the arm out."
            )


def _centred(covariates: Floats, weights: Floats) -> Floats:
    # Taking off the first row makes a constant exactly zero.
    shifted = covariates - covariates[..., :1]
    return shifted - (project(shifted, weights) / weights.sum(axis=1, keepdims=True))[..., None]


def _least_squares(
    design: Floats, values: Floats, weights: Floats, comparison: Comparison
) -> tuple[Estimates, Bools]:
    factor, level = factorize(gram(design, weights)), values.mean()
    inverse, values = factor.inverse(), values - level
    coef = project(inverse, project(design, values * weights))
    df = weights.sum(axis=1) - (~factor.aliased).sum(axis=1)
    if df.min() < 1:
        raise ValueError(
            f"ANCOVA has {design.shape[1]} coefficients and only {design.shape[2]} subjects with "
            "an outcome. Use fewer covariates."
        )
    variance = (weights * (values - predict(design, coef)) ** 2).sum(axis=1) / df
    combine = comparison.weights
    estimates = Estimates(
        comparison.terms,
        coef @ combine.T + level * comparison.is_mean,
        variance[:, None, None] * (combine @ inverse @ combine.T),
        df[:, None],
    )
    return estimates, comparison.estimable(factor.aliased)


def _side_by_side(parts: list[Estimates], m: int) -> Estimates:
    """Join separate regressions, between which the covariance is unknown."""
    parts = [part if len(part.coef) == m else part.repeat(m) for part in parts]
    terms = [term for part in parts for term in part.terms]
    covariance, stop = np.full((m, len(terms), len(terms)), np.nan), 0
    for part in parts:
        start, stop = stop, stop + len(part.terms)
        covariance[:, start:stop, start:stop] = part.covariance
    coef, df = np.hstack([p.coef for p in parts]), np.hstack([p.df_by_term for p in parts])
    return Estimates(terms, coef, covariance, df)
