"""What pooling returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._parameters import as_list, check_level, check_number, check_option
from skmi._stored import Stored
from skmi._typing import Floats
from skmi._warnings import warn
from skmi.pooling import _rules, _tests
from skmi.pooling._estimates import Estimates
from skmi.pooling._survival_scale import (
    linearize,
    log_log_interval,
    pooled_survival,
    score_interval,
)
from skmi.pooling._terms import terms_named
from skmi.pooling._tests import HypothesisTest
from skmi.tables._frames import some


class PooledResult(Stored):
    """Estimates with their total variance, and tests on them.

    Returned by ``MultipleImputer.pool``, ``Draws.pool`` and ``skmi.pooling.rubin``; it is not
    meant to be constructed directly.

    Attributes
    ----------
    terms : list of str
        The names of the estimates.
    estimate : pandas.Series
        The pooled estimates.
    covariance : pandas.DataFrame
        Their total covariance. It is NaN off the diagonal if only variances were pooled.
    n_imputations : int
        How many analyses were pooled.

    See Also
    --------
    rubin : Pools estimates from anywhere.
    skmi.MultipleImputer.pool : Fits an analysis to each table, and pools it.

    References
    ----------
    Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. Biometrika
    86, 948-955.

    Examples
    --------
    >>> import numpy as np
    >>> from skmi.pooling import rubin
    >>> estimates = [[1.0, 0.4], [1.2, 0.5], [1.1, 0.3]]
    >>> result = rubin(estimates, [0.04 * np.eye(2)] * 3, terms=["high", "low"])
    >>> result.contrast({"high": 1, "low": -1}).estimate.round(2).tolist()
    [0.7]
    >>> round(result.wald_test(["high", "low"]).statistic, 2)
    12.84
    """

    # What the analysis knew beside its estimates, for a report or a plot.
    _context: dict[str, Any] | None = None

    def __init__(self, total: Estimates, title: str, imputations: Estimates | None = None) -> None:
        # `total` is a single row. Without `imputations` (a jackknife, say), it is all there is.
        self._total = total
        self._title = title
        self._imputations = imputations

    @classmethod
    def _from_imputations(cls, each: Estimates) -> "PooledResult":
        if each.points is None:
            pooled = each.coef.mean(axis=0)
        else:
            mirrored = each.points.mirrored
            survival = pooled_survival(mirrored(each.coef), each.points)
            coef, covariance = linearize(mirrored(each.coef), each.covariance, survival)
            pooled, each = (
                mirrored(survival),
                replace(each, coef=mirrored(coef), covariance=covariance),
            )
        m = len(each.coef)
        between = (1 + 1 / m) * _rules.between_covariance(each.coef)
        covariance = each.covariance.mean(axis=0) + between
        share = _rules.ratio(np.diag(between), np.diag(covariance))
        df = _rules.barnard_rubin_df(share, m, each.df_by_term.min(axis=0))
        total = Estimates(each.terms, pooled[None], covariance[None], df, each.points)
        return cls(total, f"Rubin's rules over {m} imputations", each)

    @property
    def terms(self) -> list[str]:
        return list(self._total.terms)

    @property
    def estimate(self) -> pd.Series:
        return pd.Series(self._total.coef[0], self._index, name="estimate", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._total.covariance[0], self._index, self.terms, copy=True)

    @property
    def n_imputations(self) -> int:
        return 1 if self._imputations is None else len(self._imputations.coef)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.terms, name="term")

    def summary(
        self,
        level: float = 0.95,
        exponentiate: bool = False,
        *,
        alternative: str = "two-sided",
        null: Any = 0,
    ) -> pd.DataFrame:
        """Tabulate estimates, tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' confidence level.
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as hazard or odds ratios. The other
            columns stay on the log scale, as in R's mice.
        alternative : {"two-sided", "less", "greater"}, default="two-sided"
            With ``"less"``, a small p value shows that the true value is below ``null``. The
            interval is then one-sided too, as in R and SciPy: at ``level=0.975`` its one limit
            is that of the usual 95% interval.
        null : float or dict, default=0
            The value that is tested, such as a margin of non-inferiority. It is on the
            coefficients' own scale even with ``exponentiate``: ``np.log(1.3)`` for a ratio of
            1.3. A dict gives it by term, with 0 for the others.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``df``, ``p_value``,
            ``ci_low``, ``ci_high``, ``riv`` (the relative increase in variance due to missing
            data), ``fmi`` (the fraction of missing information) and ``mc_error`` (the estimate's
            Monte Carlo error). For ``KaplanMeier``, the estimate, its errors and its interval are
            on the survival scale.
        """
        check_level(level)
        check_option("alternative", alternative, ("two-sided", "less", "greater"))
        if exponentiate and self._total.points is not None:
            raise ValueError("These are survival probabilities already. Leave exponentiate out.")
        total = self._total
        estimate, error, df = total.coef[0], np.sqrt(total.variances[0]), total.df_by_term[0]
        statistic = self._statistic(self._read_null(null, exponentiate))
        low, high = self._limits(level, alternative)
        # An arm's proportion is not on the log scale, though the ratios beside it are.
        logged = exponentiate & ~self._index.isin((self._context or {}).get("proportions", []))

        def shown(values: Floats) -> Floats:
            return np.where(logged, _exp(values), values)

        columns = {
            "estimate": shown(estimate),
            "std_error": error,
            "statistic": statistic,
            "df": df,
            "p_value": _tests.t_test_p(statistic, df, alternative),
            "ci_low": shown(low),
            "ci_high": shown(high),
        }
        return pd.DataFrame(columns | self._cost_of_missing_data(), self._index)

    def _read_null(self, null: Any, exponentiate: bool) -> Floats:
        by_term = isinstance(null, Mapping | pd.Series)
        given = dict(null) if by_term else dict.fromkeys(self.terms, null)
        if unknown := [name for name in given if name not in self.terms]:
            raise ValueError(f"null names {some(unknown)}. Choose from {some(self.terms, 20)}.")
        for value in given.values():
            check_number("null", value, *(() if self._total.points is None else (0, 1)))
        # A margin is a round number as a ratio, and never as the log of one.
        if exponentiate and (
            ratios := [v for v in given.values() if v >= 0.5 and v == round(v, 3)]
        ):
            warn(
                f"null={ratios[0]} is read on the log scale, as a ratio of {_exp(ratios[0]):.3g}. "
                f"To test a ratio of {ratios[0]}, pass null=np.log({ratios[0]})."
            )
        return np.array([given.get(term, 0) for term in self.terms], dtype=float)

    def _statistic(self, null: Floats) -> Floats:
        """A probability is tested on the scale of its interval, so that the two agree."""
        estimate, points = self._total.coef[0], self._total.points
        gap = estimate - null
        if points is not None:
            inside = (np.minimum(estimate, null) > 0) & (np.maximum(estimate, null) < 1)
            s, s0 = (np.where(inside, points.mirrored(each), 0.5) for each in (estimate, null))
            log_log = np.sign(gap) * np.abs(s * np.log(s) * np.log(np.log(s) / np.log(s0)))
            score = gap * np.sqrt(s * (1 - s) / (s0 * (1 - s0)))
            gap = np.where(inside, np.where(self._on_log_log, log_log, score), gap)
        return _rules.ratio(gap, np.sqrt(self._total.variances[0]))

    def _limits(self, level: float, alternative: str) -> tuple[Floats, Floats]:
        total = self._total
        reach = (1 + level) / 2 if alternative == "two-sided" else max(level, 1 - level)
        margin = special.stdtrit(total.df_by_term[0], reach) * np.sqrt(total.variances[0])
        low, high = self._interval(margin)
        if alternative == "two-sided":
            return low, high
        if level < 0.5:  # The one limit then lies on the estimate's other side.
            low, high = high, low
        least, most = (-np.inf, np.inf) if total.points is None else (0.0, 1.0)
        if alternative == "less":
            return np.full(len(low), least), high
        return low, np.full(len(low), most)

    @property
    def _on_log_log(self) -> Any:
        # Greenwood's variance is zero just where a table's survival is 0 or 1.
        return (self._basis.variances > 0).all(axis=0)

    def _interval(self, margin: Floats) -> tuple[Floats, Floats]:
        estimate = self._total.coef[0]
        if self._total.points is None:
            return estimate - margin, estimate + margin
        survival = self._total.points.mirrored(estimate)
        limits = log_log_interval(survival, margin), score_interval(survival, margin)
        chosen = np.where(self._on_log_log, *limits)
        low, high = np.sort(self._total.points.mirrored(chosen), axis=0)
        return low, high

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the curves of a ``KaplanMeier`` analysis by group and time, as for a plot.

        Parameters
        ----------
        level : float, default=0.95
            The pointwise intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with ``group`` (None without ``by``), ``time``, ``estimate``,
            ``std_error``, ``ci_low`` and ``ci_high``.

        Examples
        --------
        >>> from sksurv.datasets import load_whas500
        >>> from skmi import MultipleImputer, RiskScoreKMImputer
        >>> from skmi.analysis import KaplanMeier
        >>> X, y = load_whas500()
        >>> mi = MultipleImputer(RiskScoreKMImputer(), random_state=0).fit(X[["age", "chf"]], y)
        >>> mi.pool(KaplanMeier([365], by="chf")).curves()[["group", "time", "estimate"]].round(1)
                       group   time  estimate
        term
        S(365 | chf=0)     0  365.0       0.8
        S(365 | chf=1)     1  365.0       0.5
        """
        points = self._total.points
        if points is None:
            raise ValueError("This result holds no survival curves. Pool a KaplanMeier analysis.")
        where = pd.DataFrame({"group": points.groups, "time": points.times}, self._index)
        return where.join(self.summary(level)[["estimate", "std_error", "ci_low", "ci_high"]])

    def _cost_of_missing_data(self) -> dict[str, Any]:
        if self._imputations is None:
            return dict.fromkeys(["riv", "fmi", "mc_error"], np.nan)
        m = self.n_imputations
        between = np.diag(_rules.between_covariance(self._imputations.coef))
        extra = (1 + 1 / m) * between
        share = _rules.ratio(extra, self._total.variances[0])
        return {
            "riv": _rules.ratio(extra, self._imputations.variances.mean(axis=0)),
            "fmi": _rules.missing_information(share, self._total.df_by_term[0]),
            "mc_error": np.sqrt(between / m),
        }

    def wald_test(self, terms: Any = None) -> HypothesisTest:
        """Test that several terms are all zero: the D1 rule.

        The degrees of freedom are those of Li, Raghunathan and Rubin (1991), or of Reiter (2007)
        when the complete-data degrees of freedom are finite.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all. A categorical column's name stands for all its levels, without
            their products with other columns; ``"arm:sex"`` stands for those products.
            A spline is named as in the formula, ``"cr(age, df=4)"``, or by its column if that is
            no term of its own.

        Returns
        -------
        HypothesisTest
        """
        tested = self._basis.take(self._find(terms))
        _require_covariances(tested.covariance, "A joint test")
        within, df = tested.covariance.mean(axis=0), tested.df_by_term.min()
        if self._imputations is not None:
            return _tests.d1(tested.coef, within, df)
        coef = tested.coef[0]
        return _tests.f_test(
            coef @ _tests.solve_covariance(within, coef) / len(coef), len(coef), df
        )

    def z_test(self, term: str | None = None) -> HypothesisTest:
        """Test one term by averaging its Z statistics over the imputations.

        Parameters
        ----------
        term : str, optional
            May be left out when there is only one.

        Returns
        -------
        HypothesisTest
        """
        tested = self._basis.take(self._find(term))
        if len(tested.terms) > 1:
            raise ValueError(f"z_test takes one term. Choose from {some(tested.terms, 20)}.")
        if self._imputations is not None:
            return _tests.averaged_z(tested.z[:, 0])
        z, df = tested.z.item(), tested.df_by_term.item()
        return HypothesisTest(z, df, float(_tests.two_sided_p(z, df)))

    def contrast(self, weights: Any) -> "PooledResult":
        """Pool linear combinations of the terms.

        Parameters
        ----------
        weights : dict, Series, DataFrame or array-like
            Weights by term, where terms left out get zero; a frame or a dict of dicts for several
            named contrasts; or an array with one weight per term and a row per contrast.

        Returns
        -------
        PooledResult
            With a term per contrast.
        """
        table = self._read_weights(weights)
        combined = self._basis.combine(table.to_numpy(dtype=float), list(map(str, table.index)))
        _require_covariances(combined.variances, "A contrast of several terms")
        if self._imputations is None:
            return PooledResult(combined, self._title)
        return self._from_imputations(combined)

    def r_squared(self, *, adjusted: bool = False, level: float = 0.95) -> pd.Series:
        """Pool the share of variance that a ``Linear`` model explains (Harel, 2009).

        Rubin's rules are applied to Fisher's z of its root, whose variance is ``1 / (n - 3)``.

        Parameters
        ----------
        adjusted : bool, default=False
            Adjust it for the number of terms. A table's negative value counts as 0.
        level : float, default=0.95
            The interval's confidence level.

        Returns
        -------
        pandas.Series
            ``estimate``, ``ci_low``, ``ci_high`` and ``fmi``.
        """
        check_level(level)
        if (explained := self._basis.explained) is None:
            raise ValueError(
                "This result has no R squared. Pool a Linear analysis, and ask before any contrast."
            )
        shares, n = explained[:, int(adjusted)], explained[:, 2].min()
        if n <= 3 or np.isnan(shares).any():
            raise ValueError(
                "R squared needs an outcome that varies, and more rows than terms (at least 4)."
            )
        z = np.arctanh(np.sqrt(shares.clip(0, 1 - 1e-15)))
        m, variance, fmi = len(z), 1 / (n - 3), np.nan
        if m > 1:
            extra = (1 + 1 / m) * z.var(ddof=1)
            variance += extra
            df = _rules.barnard_rubin_df(extra / variance, m, np.inf)
            fmi = float(_rules.missing_information(extra / variance, df))
        quantile = round(special.ndtri((1 + level) / 2), 4)  # 1.96, as Harel and mice have it.
        limits = z.mean() + quantile * np.sqrt(variance) * np.r_[0, -1, 1]
        values = [*np.tanh(limits.clip(0)) ** 2, fmi]
        return pd.Series(values, ["estimate", "ci_low", "ci_high", "fmi"], name="r_squared")

    def imputations_needed(self, cv: float = 0.05, level: float = 0.95) -> int:
        """Recommend how many imputations make the standard errors replicable.

        This is the rule of von Hippel (2020), ``1 + (fmi / cv)**2 / 2``, at the upper confidence
        limit of the largest fraction of missing information. Run a pilot of about 20, then this
        many.

        Parameters
        ----------
        cv : float, default=0.05
            By how much a standard error may vary between runs, relative to its size.
        level : float, default=0.95
            The level of the confidence interval for the fraction of missing information.

        Returns
        -------
        int
        """
        check_number("cv", cv, 1e-6, 1)
        check_level(level)
        if self._imputations is None:
            raise ValueError("This result was not pooled over imputations. Use pool() for a pilot.")
        margin = special.ndtri((1 + level) / 2) * np.sqrt(2 / self.n_imputations)
        fmi = special.expit(special.logit(self._cost_of_missing_data()["fmi"].max()) + margin)
        return max(2, int(np.ceil(1 + (fmi / cv) ** 2 / 2)))

    @property
    def _basis(self) -> Estimates:
        return self._total if self._imputations is None else self._imputations

    def _find(self, names: Any) -> list[str]:
        found = []
        for name in map(str, self.terms if names is None else as_list(names)):
            if not (named := terms_named(name, self.terms)):
                raise ValueError(f"There is no term {name!r}. Choose from {some(self.terms, 20)}.")
            found += named
        if not found or len(set(found)) < len(found):
            raise ValueError(f"Name at least one term, and each once; got {names!r}.")
        return found

    def _read_weights(self, weights: Any) -> pd.DataFrame:
        if isinstance(weights, Mapping | pd.Series):
            named = all(isinstance(row, Mapping | pd.Series) for row in dict(weights).values())
            rows = dict(weights) if named else {"contrast": weights}
            weights = pd.DataFrame([dict(row) for row in rows.values()], list(rows))
        if isinstance(weights, pd.DataFrame):
            table = weights.rename(columns=str)
            if unknown := [name for name in table.columns if name not in self.terms]:
                raise ValueError(
                    f"There is no term {some(unknown)}. Choose from {some(self.terms, 20)}."
                )
            return table.reindex(columns=self.terms).fillna(0)
        matrix = np.atleast_2d(np.asarray(weights, dtype=float))
        if matrix.shape[1] != len(self.terms):
            raise ValueError(
                f"Give one weight for each of {some(self.terms, 20)}, or a dict by term."
            )
        names = [f"contrast{i}" for i in range(len(matrix))] if len(matrix) > 1 else ["contrast"]
        return pd.DataFrame(matrix, names)

    def __repr__(self) -> str:
        return f"{self._title}\n{self.summary().to_string(float_format=_brief)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title}</p>{self.summary().to_html(float_format=_brief, escape=True)}"


def _brief(value: float) -> str:
    return f"{value:.4g}"


def _exp(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _require_covariances(values: Floats, what: str) -> None:
    if np.isnan(values).any():
        raise ValueError(
            f"{what} needs covariances. Pool covariance matrices, not variances alone."
        )
