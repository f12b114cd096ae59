"""The mixed model for repeated measures."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skmi._parallel import chunks
from skmi._parameters import check_option
from skmi._typing import Ints
from skmi._warnings import recording, warn, warnings_once
from skmi.analysis._base import Analysis, Fits, kept_terms
from skmi.analysis._mmrm_terms import (
    Model,
    Sample,
    by_formula,
    by_visit,
    learn_terms,
    report_context,
)
from skmi.exceptions import ConvergenceWarning
from skmi.models._covariance import STRUCTURES, count_parameters, has_one_variance
from skmi.models._reml import RepeatedMeasures
from skmi.models._small_sample import DF_METHODS, contrasts, contrasts_by_visit, working_size
from skmi.pooling._estimates import Estimates
from skmi.tables._attendance import check_size, check_structure
from skmi.tables._completed import Completed
from skmi.tables._frames import some
from skmi.tables._labels import Groups
from skmi.tables._longitudinal import read_longitudinal
from skmi.tables._trial import check_roles, read_arms, stacked_outcome


class MMRM(Analysis):
    """Compare arms in a mixed model for repeated measures, fitted by REML.

    By default each arm has a mean at each visit, each covariate a slope at each visit, and the
    covariance is unstructured. Every observed outcome is used, so without imputation this is the
    usual analysis under missing at random. The terms are those of ``ANCOVA``.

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
        A covariance matrix for each arm, or one for all, as SAS and R have by default.
    formula : str, optional
        The model of the mean, such as ``"base * week + treat * week + sex"``; a left side must be
        the outcome. The arm and the visit ("visit", for wide data) are factors in it, and other
        columns may change over visits. The terms are the arms' differences and means, if the arm
        is in the formula, and then its coefficients. Those that involve the arm are written as
        ``coef[treat[3]:week[12]]``, since ``treat[3]:week[12]`` is the difference at week 12.
    structure : str, default="unstructured"
        Or "ar1", "compound_symmetry" or "toeplitz", which have one variance; with
        "_heterogeneous" after the name, each visit has its own. Lags count visits, not days.
    df_method : {"satterthwaite", "kenward_roger", "kenward_roger_linear"}, default="satterthwaite"
        Kenward and Roger's methods also adjust the standard errors, as SAS's ``ddfm=kr`` and
        ``ddfm=kr(linear)`` do. All three use the observed information, as SAS does, except that
        Satterthwaite's for the default model (no formula, unstructured) uses the expected.
    mean_weights : {"observed", "equal"}, default="observed"
        The arms' means are averaged over the analysed subjects. With "equal", the levels of each
        category count equally instead, as in SAS's ``LSMEANS``.

    Attributes
    ----------
    terms_ : list of str
        The names of the estimates.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance: model-based, or with Kenward and Roger's adjustment.
    df_complete_ : float or ndarray
        The degrees of freedom; by term, if they differ.
    residual_covariance_ : ndarray
        The outcome's covariance between visits: ``(n_visits, n_visits)`` if common, else
        ``(n_arms, n_visits, n_visits)``.
    arms_, visits_ : list
        The order of those axes.
    converged_ : bool
        Whether REML reached its maximum.
    minus_2_reml_ : float
        Minus twice the restricted log likelihood, to compare structures under one mean model.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier terms.

    See Also
    --------
    ANCOVA : Compares arms at one visit.

    References
    ----------
    Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted maximum
    likelihood. Biometrics 53, 983-997.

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
        *,
        formula: str | None = None,
        structure: str = "unstructured",
        df_method: str = "satterthwaite",
        mean_weights: str = "observed",
    ) -> None:
        self.outcome = outcome
        self.arm = arm
        self.subject = subject
        self.visit = visit
        self.covariates = covariates
        self.at = at
        self.reference = reference
        self.covariance = covariance
        self.formula = formula
        self.structure = structure
        self.df_method = df_method
        self.mean_weights = mean_weights

    def _fit_alone(self, X: Any, y: Any, **params: Any) -> Self:
        """The fit gives its own context, since reading the trial takes as long as REML does."""
        with warnings_once():
            tables = Completed.read(X, y)
            return self._adopt(self._fits(tables, **params), 0, tables)

    def _context(self, tables: Completed) -> dict[str, Any] | None:
        with recording():  # The fit has warned of whatever is odd in these columns.
            sample = self._read(tables)
            compares = self.formula is None or self.arm in learn_terms(self, tables, sample).names
        return report_context(self, tables, sample) if compares else None

    def _fit_tables(self, tables: Completed) -> Fits:
        sample = self._read(tables)
        model = (by_visit if self.formula is None else by_formula)(self, tables, sample)
        self._check_sizes(sample, model.rank)
        if has_one_variance(self.structure) and len(exact := model.measures.exact_visits()):
            warn(
                f"The outcome at visits {some(sample.layout.visits.values[t] for t in exact)} is "
                "constant, or follows exactly from the covariates (as at baseline), so the one "
                f"variance of structure={self.structure!r} is too small. Leave those visits out."
            )
        parts = [self._fit_part(model, part) for part in self._parts(model.measures)]
        coef, covariance, df, estimable, residual, converged, deviance = (
            np.concatenate(arrays) for arrays in zip(*parts)
        )
        if not converged.all():
            warn(
                "MMRM did not converge, so its results are not reliable. The covariance may be "
                "singular: leave out any visit whose outcome is constant or follows from others "
                "(such as a change at baseline), or use covariance='common' or another structure.",
                ConvergenceWarning,
            )
        estimates = Estimates(model.terms, coef + model.offset, covariance, df)
        if not estimable.all():
            estimates = estimates.take(kept_terms(model.terms, estimable, "MMRM"))
        if (negative := (estimates.variances < 0).any(axis=0)).any():
            raise ValueError(
                f"Kenward and Roger's variance of {some(np.array(estimates.terms)[negative])} is "
                "negative. Use df_method='kenward_roger_linear', or a simpler structure."
            )

        def attributes(k: int) -> dict[str, Any]:
            common = self.covariance == "common"
            return {
                "residual_covariance_": residual[k, 0] if common else residual[k],
                "arms_": list(sample.arms.values),
                "visits_": list(sample.layout.visits.values),
                "converged_": bool(converged[k]),
                "_fit_context": report_context(self, tables, sample) if model.compares else None,
                "minus_2_reml_": float(deviance[k] + model.log_volume),
                "dropped_terms_": [term for term in model.terms if term not in estimates.terms],
            }

        return Fits(estimates, attributes)

    def _read(self, tables: Completed) -> Sample:
        check_option("covariance", self.covariance, ("separate", "common"))
        check_option("structure", self.structure, STRUCTURES)
        check_option("df_method", self.df_method, DF_METHODS)
        check_option("mean_weights", self.mean_weights, ("observed", "equal"))
        roles = ("outcome", "arm", "subject", "visit", "covariates")
        check_roles(tables.frame, **{name: getattr(self, name) for name in roles})
        layout = read_longitudinal(tables.frame, self.outcome, self.subject, self.visit)
        if self.arm is None and self.formula is not None:
            arms = Groups(None, np.zeros(len(layout.rows), dtype=np.intp), ["all"])
        else:
            arms = read_arms(layout, self.arm)
        groups = len(arms.values) if self.covariance == "separate" else 1
        visits = len(layout.visits.values)
        check_size(self.structure, groups * count_parameters(self.structure, visits), visits)
        values = stacked_outcome(tables, layout)
        missing = np.isnan(values).max(axis=0)
        if (absent := missing.all(axis=1)).any() and not absent.all():
            warn(
                f"MMRM left out subjects {some(layout.subject_names(absent))}, who have no "
                "outcome at any visit. Impute them, or drop them beforehand."
            )
        rows = np.flatnonzero(~absent | absent.all())
        arms = Groups(arms.name, arms.codes[rows], arms.values)
        group = arms.codes * (self.covariance == "separate")
        return Sample(layout, rows, arms, group, np.where(missing, np.nan, values)[:, rows])

    def _check_sizes(self, sample: Sample, rank: Ints) -> None:
        observed, visits = sample.observed, sample.layout.visits.values
        if self.covariance == "separate" and self.arm is not None:
            for code, value in enumerate(sample.arms.values):
                own, remedy = observed[sample.arms.codes == code], ", or use covariance='common'"
                check_structure(own, visits, f"arm {value!r}", self.structure, 1, remedy)
        check_structure(observed, visits, "all arms", self.structure, rank)

    @property
    def _is_saturated(self) -> bool:
        """Say whether this is the default model, whose df have a cheap and nearly exact form."""
        settings = self.formula, self.structure, self.df_method
        return settings == (None, "unstructured", "satterthwaite")

    def _parts(self, measures: RepeatedMeasures) -> list[range]:
        m = max(len(measures.terms), len(measures.values))
        return [range(m)] if self._is_saturated or m == 1 else chunks(m, working_size(measures))

    def _fit_part(self, model: Model, part: range) -> tuple[Any, ...]:
        def own(stack: Any) -> Any:
            return stack if len(stack) == 1 else stack[part.start : part.stop]

        measures, weights = model.measures, own(model.weights)
        fit = replace(measures, terms=own(measures.terms), values=own(measures.values)).fit()
        with np.errstate(invalid="ignore", divide="ignore"):  # A dropped term has no variance.
            if self._is_saturated:
                found = contrasts_by_visit(fit, weights)
            else:
                found = contrasts(fit, weights, self.df_method)
        if model.estimable is None:
            estimable = ~(fit.aliased @ (weights[0] != 0).T)
        else:
            estimable = np.broadcast_to(own(model.estimable), found[0].shape)
            if fit.lacking.any():
                raise ValueError(
                    "Some terms of formula are constant or collinear in some imputations only, so "
                    "they cannot be pooled. Merge rare levels, or leave those terms out."
                )
        return *found, estimable, fit.covariance, fit.converged, fit.deviance
