"""The responder analysis."""

import re
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._parameters import as_list, check_option
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.analysis._arms import VisitAnalysis, VisitSample, gaps, reference_arm
from skmi.analysis._base import Fits
from skmi.exceptions import ConvergenceWarning
from skmi.models._proportions import (
    AdjustedRisks,
    cmh_statistic,
    count_by_stratum,
    mantel_haenszel,
    standardise,
)
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed
from skmi.tables._conditions import check_named_levels, holds
from skmi.tables._exports import check_missing_codes
from skmi.tables._frames import rows_of, some
from skmi.tables._labels import read_flags
from skmi.tables._trial import check_roles

# In a rule: a name between backticks, or a plain one. Quoted text is matched to be passed over.
_NAME = re.compile(r"`([^`]+)`|'[^']*'|\"[^\"]*\"|(?<![\w.])([^\W\d]\w*)")


class Responder(VisitAnalysis):
    """Compare the proportions who respond, where a rule on the outcome defines a response.

    The rule is applied to each completed table, so impute the measurement rather than the
    response. A logistic model of arm and covariates gives each arm's standardised proportion:
    the mean predicted chance of response, had every analysed subject been in that arm. With
    ``strata``, Mantel and Haenszel's estimates are used instead.

    The terms are each arm against the reference (``treat[3]``), the covariates' log odds ratios,
    and each arm's adjusted proportion (``mean[3]``). A ratio is on the log scale, where it is
    pooled: ``summary(exponentiate=True)`` shows it. Rows with no outcome are left out, with a
    warning.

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
        By default, the last visit. With a list or "all", each visit has its own model, and its
        terms end in the visit: ``treat[3]:time[12]``.
    reference : value of ``arm``, optional
        By default the first, in sorted or declared order.
    response : str or callable
        An expression in the columns, such as ``"change <= -base / 2"``; the name of a yes/no
        column; or a function of a pandas frame that gives True or False for each row. It sees the
        rows of the analysed visit, and may call that visit's outcome column ``outcome``, which
        serves wide data. It may not use a column that still has gaps.
    measure : {"risk_difference", "risk_ratio", "odds_ratio"}, default="risk_difference"
        How two arms' proportions are compared. Without ``strata``, the odds ratio is that of the
        standardised proportions, which is not the logistic model's coefficient.
    strata : column name or list of them, optional
        Adjust for these by Mantel and Haenszel's method, in place of ``covariates``.
    robust : bool, default=False
        Use the sandwich (HC0) covariance of the logistic model.

    Attributes
    ----------
    terms_ : list of str
        The names of the estimates.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance, with the covariates taken as fixed. It is NaN between visits.
    df_complete_ : float
        Infinite.
    cmh_test_ : pandas.DataFrame or None
        With ``strata``, the ``statistic`` and ``p_value`` of the Cochran-Mantel-Haenszel test of
        each arm against the reference, without a continuity correction.
    dropped_terms_ : list of str
        Covariates left out because they are constant or repeat earlier terms.

    See Also
    --------
    ANCOVA : Compares the means of the outcome itself.
    Subgroups : Repeats the comparison in each subgroup.

    References
    ----------
    Ge M, Durham LK, Meyer RD, Xie W, Thomas N (2011). Covariate-adjusted difference in proportions
    from clinical trials using logistic regression and weighted risk differences. Drug Information
    Journal 45, 481-493.

    Mantel N, Haenszel W (1959). Statistical aspects of the analysis of data from retrospective
    studies of disease. Journal of the National Cancer Institute 22, 719-748.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi.analysis import Responder
    >>> trial = pd.DataFrame({"arm": list("aaaabbbb"), "change": [0, -1, -2, -6, -1, -5, -7, -8]})
    >>> responder = Responder("change", "arm", response="change <= -5").fit(trial)
    >>> responder.summary()["estimate"].round(2).to_dict()
    {'arm[b]': 0.5, 'mean[a]': 0.25, 'mean[b]': 0.75}
    """

    # The rule's value at a conditional mean is not its mean, so expected fills would bias it.
    _needs_draws = True

    def __init__(
        self,
        outcome: Any,
        arm: Any,
        covariates: Any = (),
        visit: Any = None,
        at: Any = None,
        reference: Any = None,
        *,
        response: Any,
        measure: str = "risk_difference",
        strata: Any = None,
        robust: bool = False,
    ) -> None:
        self.outcome = outcome
        self.arm = arm
        self.covariates = covariates
        self.visit = visit
        self.at = at
        self.reference = reference
        self.response = response
        self.measure = measure
        self.strata = strata
        self.robust = robust

    def _check(self, tables: Completed) -> None:
        check_option("measure", self.measure, ("risk_difference", "risk_ratio", "odds_ratio"))
        check_option("robust", self.robust, (False, True))
        if not isinstance(self.response, str) and not callable(self.response):
            raise ValueError(
                "response must be an expression, such as 'change <= -base / 2', or a function of "
                f"the table; got {self.response!r}."
            )
        if as_list(self.strata) and (as_list(self.covariates) or self.robust):
            raise ValueError(
                "strata gives Mantel and Haenszel's estimates, which take neither covariates nor "
                "robust=True. Leave those out, or list the strata among the covariates."
            )
        roles = {name: getattr(self, name) for name in ("arm", "visit", "covariates", "strata")}
        # Under another name than "outcome", which would have to be continuous.
        check_roles(tables.frame, **{"the outcome": self.outcome}, **roles)

    def _fit_samples(self, samples: Sequence[VisitSample]) -> Fits:
        fits = super()._fit_samples(samples)
        counts = cache(lambda t: self._count(samples[t], self._responses(samples[t])))

        def attributes(k: int) -> dict[str, Any]:
            test = self._cmh(samples, counts, k) if as_list(self.strata) else None
            return fits.attributes(k) | {"cmh_test_": test}

        return Fits(fits.estimates, attributes)

    def _fit_visit(self, sample: VisitSample) -> tuple[Estimates, Bools]:
        responds, comparison = self._responses(sample), sample.comparison
        cells, one_sided = len(sample.cells.values), self._check_responses(sample, responds)
        if as_list(self.strata):
            fit = self._mantel_haenszel(sample, responds)
        else:
            subgroup = sample.subgroups.codes
            fit = standardise(sample.design, responds, subgroup, cells, self.measure, self.robust)
            fit.infinite[:, :cells] &= ~one_sided
            _warn_if_separated(sample, fit.infinite)
        # Effects and slopes come from the values on the measure's scale, and means from the risks.
        is_mean = comparison.is_mean[:, None]
        combine = np.hstack(
            [comparison.weights * ~is_mean, comparison.weights[:, :cells] * is_mean]
        )
        covariance = combine @ fit.covariance @ combine.T
        estimates = Estimates(comparison.terms, fit.coef @ combine.T, covariance)
        return estimates, comparison.estimable(fit.aliased)

    def _responses(self, sample: VisitSample) -> Floats:
        """Return who responds, ``(m or 1, n)``."""
        tables, outcome = sample.tables, sample.visit.outcome
        if (column := tables.column(outcome, "outcome")).form == "number":
            check_missing_codes(outcome, tables.encode(column)[0])
        # A rule's name for each column.
        names = {
            n if callable(self.response) else tables.container.term(n): n for n in tables.frame
        }
        names.setdefault("outcome", outcome)
        if callable(self.response):
            return _apply_function(self.response, tables, names)
        found = [a or b for a, b in _NAME.findall(self.response)]
        used = [self.response] if self.response in names else [n for n in found if n in names]
        _refuse_gaps(tables, [names[name] for name in used])
        if used and outcome not in (names[name] for name in used):
            self._complain_of_unused(outcome, imputed=outcome in tables.patches)
        return _apply_expression(self.response, tables, {name: names[name] for name in used})

    def _complain_of_unused(self, outcome: Hashable, imputed: bool) -> None:
        problem = f"response={self.response!r} does not use the analysed outcome, {outcome!r}"
        if len(as_list(self.outcome)) > 1:
            raise ValueError(f"{problem}. Write 'outcome' in the rule for each visit's column.")
        if imputed:
            warn(f"{problem}, so its imputed values play no part. Write the rule in terms of it.")

    def _check_responses(self, sample: VisitSample, responds: Floats) -> Bools:
        """Name, and mark, the cells in which nobody or everybody responds."""
        x, n = (a[..., 0] for a in count_by_stratum(sample.cells.codes, np.array(0), responds))
        nobody, everybody = x == 0, x == n
        at = f" at {sample.visit.suffix[1:]}" if sample.visit.suffix else ""
        problems = {}
        for cell in np.flatnonzero((nobody | everybody).any(axis=0)):
            what = "no responders" if nobody[:, cell].any() else "only responders"
            sometimes = "" if (nobody | everybody)[:, cell].all() else " in some imputations"
            problems[cell] = f"{sample.cells.values[cell]} has {what}{at}{sometimes}"
        arms = len(sample.arms.values)
        uniform = (nobody | everybody).reshape(len(x), -1, arms).all(axis=2).any(axis=0)
        infinite = nobody | (everybody & (self.measure == "odds_ratio"))
        for cell, problem in problems.items():
            if uniform[cell // arms]:
                raise ValueError(
                    f"{problem}, and the response varies within no other arm either, so the "
                    f"comparison has no standard error. Check response={self.response!r}; else "
                    "use an exact test, such as scipy.stats.fisher_exact."
                )
            if self.measure != "risk_difference" and infinite[:, cell].any():
                raise ValueError(
                    f"{problem}, so the {self.measure.replace('_', ' ')} is zero or infinite. Use "
                    "measure='risk_difference'."
                )
            warn(
                f"{problem}. That proportion has no standard error, so intervals may be too "
                "narrow. Check the result with an exact test, such as scipy.stats.fisher_exact."
            )
        return nobody | everybody

    def _count(self, sample: VisitSample, responds: Floats) -> tuple[Floats, Floats]:
        keys: Any = sample.tables.strata(as_list(self.strata))
        strata = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        return count_by_stratum(sample.cells.codes, strata, responds)

    def _mantel_haenszel(self, sample: VisitSample, responds: Floats) -> AdjustedRisks:
        (x, n), arms = self._count(sample, responds), len(sample.arms.values)
        by_arm, names = n.reshape(len(n), -1, arms, n.shape[2]), some(as_list(self.strata))
        complete: Any = (by_arm > 0).all(axis=2)
        if not complete.any(axis=2).all():
            raise ValueError(
                f"No stratum of {names} has subjects of every arm. Use fewer and larger strata, "
                "without continuous columns."
            )
        if not complete[by_arm.sum(axis=2) > 0].all():
            warn(
                f"Some strata of {names} lack an arm, so their subjects play no part in the "
                "comparison with it, or in the adjusted proportions. Merge small strata."
            )
        fit = mantel_haenszel(x, n, reference_arm(sample.arms, self.reference), arms, self.measure)
        if not np.isfinite(fit.coef).all():
            cell = np.flatnonzero(~np.isfinite(fit.coef).all(axis=0))[0]
            raise ValueError(
                f"{sample.cells.values[cell]} has a {self.measure.replace('_', ' ')} of zero or "
                f"infinity within the strata of {names}. Merge strata, or use "
                "measure='risk_difference'."
            )
        return fit

    def _cmh(self, samples: Sequence[VisitSample], counts: Any, k: int) -> pd.DataFrame:
        statistics = {}
        for t, sample in enumerate(samples):
            x, n = (a[k % len(a)] for a in counts(t))
            base = reference_arm(sample.arms, self.reference)
            others = [a for a in range(len(sample.arms.values)) if a != base]
            for term, a in zip(sample.comparison.terms, others):
                statistics[term + sample.visit.suffix] = cmh_statistic(x[a], n[a], x[base], n[base])
        table = pd.Series(statistics, name="statistic").rename_axis("term").to_frame()
        return table.assign(p_value=special.chdtrc(1, table["statistic"]))


def _warn_if_separated(sample: VisitSample, infinite: Bools) -> None:
    if infinite.any():
        suspects = np.array(sample.slopes)[infinite[:, len(sample.cells.values) :].any(axis=0)]
        warn(
            f"In Responder's logistic model, the coefficients of {some(suspects)} may be infinite, "
            "as when a level has no responders, and are not to be reported. Merge levels, use "
            "fewer covariates, or adjust with strata=.",
            ConvergenceWarning,
        )


def _refuse_gaps(tables: Completed, columns: Sequence[Hashable]) -> None:
    for name in columns:
        if (missing := gaps(tables, name)).any():
            raise ValueError(
                f"response uses column {name!r}, which has missing values "
                f"({rows_of(tables.frame[name], missing)}); those subjects would count as not "
                "responding. Write the rule in terms of the imputed outcome and complete columns, "
                "or fill that column in."
            )


def _stacked(tables: Completed, names: dict[Any, Hashable]) -> tuple[pd.DataFrame, int]:
    """Put some columns of all the tables end to end, and say how many tables differ."""
    m, n = tables.m if tables.patches.keys() & names.values() else 1, len(tables.frame)
    rows, columns = np.tile(np.arange(n), m), {}
    for alias, name in names.items():
        series = tables.frame[name].take(rows)
        if patch := tables.patches.get(name):
            cells = (n * np.arange(m)[:, None] + patch.rows).ravel()
            series = patch.column.fill(series, cells, patch.values.ravel())
        columns[alias] = series.array
    return pd.DataFrame(columns, pd.RangeIndex(m * n)), m


def _one_by_one(rule: Any, frame: pd.DataFrame, index: pd.Index) -> Floats:
    starts = range(0, len(frame), len(index))
    each = (frame.iloc[start : start + len(index)].set_axis(index) for start in starts)
    return np.array([holds(rule, table, "response") for table in each], dtype=float)


def _apply_expression(rule: str, tables: Completed, names: dict[Any, Hashable]) -> Floats:
    frame, m = _stacked(tables, names)
    if rule in names:
        return read_flags(frame[rule], "response").reshape(m, -1).astype(float)
    check_named_levels(rule, frame, "response")
    try:
        if re.search(r"\.\s*[^\W\d]", rule):  # A method, such as .median(), may read other rows.
            return _one_by_one(rule, frame, tables.frame.index)
        return holds(rule, frame, "response").reshape(m, -1).astype(float)
    except ValueError as error:
        if isinstance(error.__cause__, NameError | SyntaxError):
            holds(rule, tables.frame, "response")  # Its message lists every column.
        raise


def _apply_function(rule: Any, tables: Completed, names: dict[Any, Hashable]) -> Floats:
    """A function does not say which columns it reads, so it is shown the complete ones alone."""
    complete = {alias: name for alias, name in names.items() if not gaps(tables, name).any()}
    try:
        return _one_by_one(rule, _stacked(tables, complete)[0], tables.frame.index)
    except ValueError:
        whole = _stacked(tables.select(range(1)), names)[0]
        holds(rule, whole, "response")
        for alias in (alias for alias in names if alias not in complete):
            try:
                holds(rule, whole.drop(columns=alias), "response")
            except ValueError:
                _refuse_gaps(tables, [names[alias]])
        raise
