"""``PatternAmputer``."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from skmi._limits import check_work
from skmi._parallel import chunks
from skmi._parameters import check_number, check_option
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.evaluation._deletion import BaseAmputer, at_rate, require_complete
from skmi.evaluation._patterns import choose_columns, find_missing, find_patterns, missing_patterns
from skmi.exceptions import ConvergenceWarning
from skmi.models._logistic import fit_logistic
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import require_columns, some


class PatternAmputer(BaseAmputer):
    """Learn a table's missing patterns, to impose them on its complete cases.

    As in Li, Baccini, Mealli, Frangakis, Zell and Rubin, each pattern is modelled against all
    rarer ones by a logistic regression on the complete covariates.

    Parameters
    ----------
    columns : column name or list of them, optional
        The key columns, whose patterns are learned; by default, all that have missing values.
    covariates : column name or list of them, optional
        The complete columns on which the pattern depends; by default, all others that are
        complete.
    rate : float, optional
        The overall rate of missingness to impose; by default, the one that ``fit`` saw. It may be
        changed with ``set_params`` after ``fit``.
    per : {"row", "cell"}, default="row"
        Whether ``rate`` is the share of rows that lose something, or of the key columns' cells.

    Attributes
    ----------
    columns_ : list
        The key columns.
    patterns_ : pandas.DataFrame
        Their patterns, as ``missing_patterns`` gives them.
    coef_ : pandas.DataFrame
        By pattern and term, the log odds of having that pattern rather than a later one.

    See Also
    --------
    Amputer : Deletes cells by a stated mechanism.
    missing_patterns : Tabulates a table's patterns.

    References
    ----------
    Li F, Baccini M, Mealli F, Zell ER, Frangakis CE, Rubin DB (2014). Multiple imputation by
    ordered monotone blocks with application to the Anthrax Vaccine Research Program. Journal of
    Computational and Graphical Statistics 23, 877-892.

    Examples
    --------
    >>> from sksurv.datasets import load_flchain
    >>> from skmi.evaluation import PatternAmputer
    >>> X = load_flchain()[0][["age", "sex", "creatinine"]]
    >>> amputer = PatternAmputer(rate=0.4).fit(X)
    >>> gaps = amputer.ampute(X.dropna(subset=amputer.columns_), random_state=0)
    >>> round(float(gaps["creatinine"].isna().mean()), 1)
    0.4
    """

    def __init__(
        self,
        *,
        columns: Any = None,
        covariates: Any = None,
        rate: float | None = None,
        per: str = "row",
    ) -> None:
        self.columns = columns
        self.covariates = covariates
        self.rate = rate
        self.per = per

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the patterns, and who has each.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The real, incomplete table.
        y : None
            Ignored. Put an outcome in ``X`` if the patterns should depend on it.

        Returns
        -------
        self
        """
        self._check_rate()
        tables = Completed.read(X)
        frame = tables.frame
        gappy = frame.columns[find_missing(frame, frame.columns).any(axis=0)].tolist()
        names = choose_columns(
            frame, (gappy or None) if self.columns is None else self.columns, "columns"
        )
        patterns, codes = find_patterns(find_missing(frame, names))
        if len(patterns) == 1 or patterns[0].any():
            raise ValueError(
                f"Learning the patterns of {some(names)} needs both complete and incomplete rows. "
                "Fit on the table with its gaps, and choose columns that some rows have in full."
            )
        self._design = self._learn_design(tables, names, gappy)
        coef = _fit_sequence(self._design.encode(frame), codes)
        self._patterns, self._shares = patterns, np.bincount(codes) / len(codes)
        self.columns_, self.patterns_ = names, missing_patterns(frame, names)
        terms = ["intercept", *self._design.terms]
        self.coef_ = pd.DataFrame(coef, self.patterns_.index[:-1], terms)
        return self

    def _check_rate(self) -> None:
        check_option("per", self.per, ("row", "cell"))
        if self.rate is not None:
            check_number("rate", self.rate, 0, 1)

    def _learn_design(self, tables: Completed, names: list[Hashable], gappy: list[Any]) -> Design:
        chosen = self.covariates
        if chosen is not None and not (isinstance(chosen, list | tuple) and len(chosen) == 0):
            chosen = choose_columns(tables.frame, chosen, "covariates", names)
            require_complete(tables.frame, chosen, "covariates")
        return Design.learn(tables, chosen, [*names, *gappy])

    def _choose(
        self, frame: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[list[Hashable], Bools]:
        check_is_fitted(self)
        self._check_rate()
        needed = [*self.columns_, *(column.name for column in self._design.columns)]
        require_columns(frame, needed, "The fitted amputer")
        require_complete(frame, needed, "columns and covariates")
        coef = self.coef_.to_numpy()
        logits = coef[:, :1] + coef[:, 1:] @ self._design.encode(frame)
        # Each row's chance of going past each incomplete pattern, given that it is incomplete.
        beyond = np.cumprod(expit(-logits[1:]), axis=0)
        incomplete = rng.random(len(frame)) < self._risk(-logits[0], beyond)
        codes = 1 + (rng.random(len(frame)) < beyond).sum(axis=0)
        return self.columns_, self._patterns[codes * incomplete]

    def _risk(self, score: Floats, beyond: Floats) -> Floats:
        """Return each row's chance of being incomplete, at the overall rate asked for."""
        patterns = self._patterns
        loss = patterns.sum(axis=1) / patterns.shape[1]
        loss = loss if self.per == "cell" else np.ceil(loss)
        rate = self._shares @ loss if self.rate is None else self.rate
        expected = loss[1] + np.diff(loss[1:]) @ beyond
        if rate > expected.mean() + 1e-12:
            raise ValueError(
                f"These patterns delete at most {expected.mean():.3f} of the cells of "
                f"{some(self.columns_)}, so rate={rate:g} cannot be reached. Lower it."
            )
        return at_rate(score, min(1.0, rate / expected.mean()), expected)


def _fit_sequence(terms: Floats, codes: Ints) -> Floats:
    """Return ``(patterns - 1, 1 + terms)`` coefficients, on the terms' own scales."""
    centre, spread = terms.mean(axis=1), terms.std(axis=1)
    spread[np.ptp(terms, axis=1) == 0] = np.inf
    design = np.vstack([np.ones(len(codes)), (terms - centre[:, None]) / spread[:, None]])
    count = int(codes.max())
    check_work(
        10.0 * count * design.size * len(design), f"{count:,} patterns", "Name fewer columns."
    )
    coef = np.vstack([_fit_patterns(design, codes, part) for part in chunks(count, design.size)])
    slopes = coef[:, 1:] / spread
    return np.column_stack([coef[:, 0] - slopes @ centre, slopes])


def _fit_patterns(design: Floats, codes: Ints, patterns: range) -> Floats:
    k = np.array(patterns)[:, None]
    hit, still_open = codes == k, codes >= k
    # One pseudo-observation per coefficient, spread over all rows at the pattern's overall share,
    # keeps the fit finite even for a pattern that a single row has.
    pseudo = len(design) / len(codes)
    share = hit.sum(axis=1, keepdims=True) / still_open.sum(axis=1, keepdims=True)
    weights = still_open + pseudo
    top = fit_logistic(
        design[None], (hit + pseudo * share) / weights, np.zeros(len(design)), weights
    )
    if not top.converged.all():
        warn(
            "The model of a rare pattern did not converge. Name fewer covariates or columns.",
            ConvergenceWarning,
        )
    return top.coef
