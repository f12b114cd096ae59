"""The mixed model for repeated measures."""

from typing import Any

import numpy as np

from skmi._limits import check_memory
from skmi._parameters import as_list, check_option
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.analysis._arms import Comparison, arm_design, chosen_visits
from skmi.analysis._base import Analysis, Fits, kept_terms
from skmi.exceptions import ConvergenceWarning
from skmi.models._linalg import factorize, gram
from skmi.models._reml import Patterns, RemlFit
from skmi.pooling._estimates import Estimates
from skmi.tables._attendance import check_attendance, check_pairs
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import some
from skmi.tables._labels import Groups
from skmi.tables._longitudinal import Longitudinal, read_longitudinal
from skmi.tables._trial import baseline_table, check_roles, read_arms, stacked_outcome


class MMRM(Analysis):
    """Compare arms in a mixed model for repeated measures, fitted by REML.

    Each arm has a mean at each visit, each covariate a slope at each visit, and the covariance is
    unstructured. Every observed outcome is used, so without imputation this is the usual analysis
    under missing at random. The terms are those of ``ANCOVA``.

    Parameters
    ----------
    outcome : column name or list of them
        The outcome of long data, or the visit columns of wide data in order.
    arm : column name
        The randomised arm.
    subject, visit : column names or None
        What identifies a row of long data. For wide data, ``visit`` is None.
    covariates : list of column names, default=()
        Baseline covariates. A categorical column gives a term for each level after its first.
    at : visit, list of visits or "all", optional
        The visit reported; by default, the last. With a list or "all", terms end in their visit:
        ``treat[3]:time[12]``.
    reference : value of ``arm``, optional
        By default the first, in sorted or declared order.
    covariance : {"separate", "common"}, default="separate"
        A covariance matrix for each arm, or one for all.

    Attributes
    ----------
    terms_ : list of str
        The names of the estimates.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their model-based covariance, without Kenward and Roger's adjustment.
    df_complete_ : float or ndarray
        Satterthwaite's degrees of freedom; by term, if they differ.
    residual_covariance_ : ndarray
        The outcome's covariance between visits: ``(n_visits, n_visits)`` if common, else
        ``(n_arms, n_visits, n_visits)``.
    arms_, visits_ : list
        The order of those axes.
    converged_ : bool
        Whether REML reached its maximum.
    dropped_terms_ : list of str
        Covariates left out because they are constant or repeat earlier terms.

    See Also
    --------
    ANCOVA : Compares arms at one visit.

    References
    ----------
    Mallinckrodt CH, Lane PW, Schnell D, Peng Y, Mancuso JP (2008). Recommendations for the primary
    analysis of continuous endpoints in longitudinal clinical trials. Drug Information Journal 42,
    303-319.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi.analysis import MMRM
    >>> trial = pd.DataFrame({"arm": list("aaaabbbb"), "week4": [1, 2, 3, 4, 2, 3, 4, 6]})
    >>> trial["week8"] = [2, 2, 5, None, 4, 6, 6, None]
    >>> mmrm = MMRM(["week4", "week8"], "arm", None, None, covariance="common").fit(trial)
    >>> mmrm.summary()["estimate"].round(2).to_dict()
    {'arm[b]': 2.65, 'mean[a]': 3.62, 'mean[b]': 6.27}
    """

    def __init__(
        self,
        outcome: Any,
        arm: Any,
        subject: Any,
        visit: Any,
        covariates: Any = (),
        at: Any = None,
        reference: Any = None,
        covariance: str = "separate",
    ) -> None:
        self.outcome = outcome
        self.arm = arm
        self.subject = subject
        self.visit = visit
        self.covariates = covariates
        self.at = at
        self.reference = reference
        self.covariance = covariance

    def _fit_tables(self, tables: Completed) -> Fits:
        layout, arms, baseline, values = self._read(tables)
        design = Design.learn(baseline, as_list(self.covariates))
        comparison = Comparison.of(
            arms, tables.container.term(self.arm), self.reference, design.terms
        )
        visits = chosen_visits(layout.visits, self.at)
        covariates = design.stack(baseline)
        covariates = covariates - covariates[..., :1]  # A constant becomes exactly zero.
        terms = arm_design(arms, covariates - covariates.mean(axis=2, keepdims=True))
        self._check_sizes(~np.isnan(values[0]), terms, arms, layout.visits.values)
        level = np.nanmean(values, axis=(0, 1))
        fit = self._fit_reml(terms, values - level, arms)
        estimates = _report(fit, comparison, visits, level)

        def attributes(k: int) -> dict[str, Any]:
            named = [term + suffix for suffix in visits.values() for term in comparison.terms]
            common = self.covariance == "common"
            return {
                "residual_covariance_": fit.covariance[k, 0] if common else fit.covariance[k],
                "arms_": list(arms.values),
                "visits_": list(layout.visits.values),
                "converged_": bool(fit.converged[k]),
                "dropped_terms_": [term for term in named if term not in estimates.terms],
            }

        return Fits(estimates, attributes)

    def _read(self, tables: Completed) -> tuple[Longitudinal, Groups, Completed, Floats]:
        """Return the layout, and the arms, covariates and outcomes of those with an outcome."""
        check_option("covariance", self.covariance, ("separate", "common"))
        roles = ("outcome", "arm", "subject", "visit", "covariates")
        check_roles(tables.frame, **{name: getattr(self, name) for name in roles})
        layout = read_longitudinal(tables.frame, self.outcome, self.subject, self.visit)
        arms, values = read_arms(layout, self.arm), stacked_outcome(tables, layout)
        missing = np.isnan(values).max(axis=0)
        if (absent := missing.all(axis=1)).any() and not absent.all():
            warn(
                f"MMRM left out subjects {some(layout.subject_names(absent))}, who have no "
                "outcome at any visit. Impute them, or drop them beforehand."
            )
        rows = np.flatnonzero(~absent | absent.all())
        baseline = baseline_table(tables, layout, as_list(self.covariates)).take(rows)
        arms = Groups(arms.name, arms.codes[rows], arms.values)
        return layout, arms, baseline, np.where(missing, np.nan, values)[:, rows]

    def _check_sizes(self, observed: Bools, terms: Floats, arms: Groups, visits: list[Any]) -> None:
        remedy = "Leave out that visit or some covariates, or use covariance='common'."
        earlier, everyone = np.arange(len(visits)), np.ones((1, len(observed)))
        check_memory(
            4 * (len(arms.values) * len(visits) ** 2) ** 2,
            f"An unstructured covariance of {len(visits):,} visits",
            "Use scheduled visits rather than exact times.",
        )
        for code, value in enumerate(arms.values):
            who, members = f"arm {value!r}", arms.codes == code
            needed = earlier + 2 if self.covariance == "separate" else 1
            check_attendance(observed, members[None], visits, who, needed, remedy)
            if self.covariance == "separate":
                check_pairs(observed[members], visits, who, remedy)
        rank = (~factorize(gram(terms[:1], observed.T.astype(float))).aliased).sum(axis=1)
        remedy = "Leave out that visit or some covariates."
        check_attendance(observed, everyone, visits, "all arms", rank + earlier + 1, remedy)
        check_pairs(observed, visits, "any arm", remedy)

    def _fit_reml(self, terms: Floats, values: Floats, arms: Groups) -> RemlFit:
        group = arms.codes * (self.covariance == "separate")
        fit = RemlFit(Patterns.of(terms, values.mT, group, np.ones((1, len(group)))))
        if not fit.converged.all():
            warn(
                "MMRM did not converge, so its results are not reliable. The covariance may be "
                "singular: leave out any visit whose outcome is constant or follows from others "
                "(such as a change at baseline), or use covariance='common'.",
                ConvergenceWarning,
            )
        return fit


def _report(
    fit: RemlFit, comparison: Comparison, visits: dict[int, str], level: Floats
) -> Estimates:
    terms = [term + suffix for suffix in visits.values() for term in comparison.terms]
    estimable = np.hstack([comparison.estimable(fit.aliased[:, t]) for t in visits])
    names, kept = kept_terms(terms, estimable, "MMRM"), estimable[0]
    unit = np.eye(len(level))
    weights = np.concatenate([unit[t, :, None] * comparison.weights[:, None] for t in visits])
    coef, covariance, df = fit.contrasts(weights[kept])
    offset = np.concatenate([level[t] * comparison.is_mean for t in visits])
    return Estimates(names, coef + offset[kept], covariance, df)
