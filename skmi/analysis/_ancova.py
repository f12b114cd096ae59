"""Analysis of covariance."""

from typing import Any

from skmi._typing import Bools, Floats
from skmi.analysis._arms import Comparison, VisitAnalysis, VisitSample
from skmi.models._linalg import factorize, gram, predict, project
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed
from skmi.tables._exports import check_missing_codes
from skmi.tables._trial import check_roles


class ANCOVA(VisitAnalysis):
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
    Responder : Compares the proportions who respond.
    Subgroups : Repeats the comparison in each subgroup.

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

    def _check(self, tables: Completed) -> None:
        roles = {name: getattr(self, name) for name in ("outcome", "arm", "visit", "covariates")}
        check_roles(tables.frame, **roles)

    def _fit_weighted(self, tables: Completed, weights: Floats) -> tuple[Estimates, Bools]:
        """Fit with ``(m, rows)`` frequency weights; also say which terms each table estimates."""
        return self._side_by_side(list(self._samples(tables, weights, None)))

    def _fit_visit(self, sample: VisitSample) -> tuple[Estimates, Bools]:
        values = sample.tables.numbers(sample.visit.outcome, "outcome")
        check_missing_codes(sample.visit.outcome, values[0])
        return _least_squares(sample.design, values, sample.weights, sample.comparison)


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
