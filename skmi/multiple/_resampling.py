"""Frequentist standard errors for an imputation and its analysis: jackknife and bootstrap."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmi._limits import MAX_IMPUTATIONS, check_work
from skmi._parallel import one_blas_thread
from skmi._parameters import check_count
from skmi._random import Streams
from skmi._typing import Floats, Ints, Seed
from skmi._warnings import warn, warnings_once
from skmi.analysis._base import Analysis
from skmi.exceptions import ConvergenceWarning
from skmi.imputers._base import BaseImputer
from skmi.multiple._fitting import with_context
from skmi.multiple._imputation import choose_seed
from skmi.multiple._pipelines import flatten
from skmi.multiple._refits import Refits, common_terms
from skmi.pooling._estimates import Estimates
from skmi.pooling._result import PooledResult
from skmi.pooling._rules import between_covariance, ratio
from skmi.tables._completed import Completed
from skmi.tables._frames import some

# Losing this share of the variance makes a standard error 5% too small.
_LOST_VARIANCE = 0.1


def jackknife(
    imputer: Any,
    analysis: Any,
    X: Any,
    y: Any = None,
    *,
    subject: Any = None,
    n_jobs: int | None = None,
    **params: Any,
) -> PooledResult:
    """Impute conditional means, and get standard errors by leaving out each subject in turn.

    Nothing is random. The variance is the estimator's own over repeated trials, which under a
    reference-based method is smaller than Rubin's. Conditional means suit an analysis that is
    linear in the imputed outcome, such as ``ANCOVA``; for others use ``bootstrap``.

    Parameters
    ----------
    imputer : transformer
        An skmi imputer, which is used with ``fill="expected"``; any transformer that does not
        draw; or a ``Pipeline`` of them. It is not changed.
    analysis : estimator or callable
        As for ``MultipleImputer.pool``. Only its estimates are used.
    X : DataFrame or array-like
        The incomplete table.
    y : array-like, optional
        The outcome, unless it is in ``X``.
    subject : column name, optional
        By default the ``subject`` of the imputer or the analysis, or else their ``cluster``;
        without either, rows are subjects.
    n_jobs : int, optional
        How many workers joblib uses. The result does not depend on it.
    **params : dict
        ``imputer__name`` goes to the imputer's ``fit``, as in ``MultipleImputer.fit``. A table of
        events, as ``imputer__intercurrent`` or ``intercurrent``, follows its subjects into each
        sample.

    Returns
    -------
    PooledResult
        With normal intervals. ``riv``, ``fmi`` and ``mc_error`` do not apply, and are NaN.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ReferenceBasedImputer, jackknife
    >>> from skmi.analysis import ANCOVA
    >>> trial = pd.DataFrame({"arm": [0, 1] * 4, "score": [1, 5, 2, 6, 3, 7, np.nan, np.nan]})
    >>> imputer = ReferenceBasedImputer(outcome="score", arm="arm", method="j2r", reference=0)
    >>> jackknife(imputer, ANCOVA("score", "arm"), trial).estimate.round(2).to_dict()
    {'arm[1]': 3.0, 'mean[0]': 2.0, 'mean[1]': 5.0}
    """
    with warnings_once(), one_blas_thread():
        tables = Completed.read(X, y)
        refits = Refits.prepare(_expecting(imputer), analysis, tables, subject, (), params)
        n, original = len(refits.subjects), refits.original(2, seed=0)
        if _draws(refits.imputer, original):
            raise ValueError(
                "The jackknife needs fills that are not random, and this imputer draws them. Use "
                "skmi.bootstrap, or an imputer of expected values."
            )
        work = n * (1e7 + 1e3 * refits.tables.frame.size)
        check_work(work, f"A jackknife of {n:,} subjects", "Use skmi.bootstrap.")
        names = [f"the sample without subject {name}" for name in refits.subjects.names]
        samples = refits.run(partial(_all_but_one, n), names, 1, 0, n_jobs)
        terms = common_terms(original.columns, samples)
    covariance = between_covariance(samples[terms].to_numpy()) * (n - 1) ** 2 / n
    title = f"Jackknife over {n} subjects"
    return _result(refits, original[terms].iloc[0], covariance, np.inf, title)


def bootstrap(
    imputer: Any,
    analysis: Any,
    X: Any,
    y: Any = None,
    *,
    n_resamples: int = 200,
    n_imputations: int = 2,
    subject: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    **params: Any,
) -> PooledResult:
    """Resample subjects, then impute and analyse each sample (von Hippel and Bartlett, 2021).

    The estimate is the mean over all samples and imputations. Its variance comes from an analysis
    of variance of them, and is valid even where the imputer and the analysis assume different
    things. An imputer that does not draw (``fill="expected"``) gets the ordinary bootstrap: the
    estimate from the original data, with the samples' variance and normal intervals.

    Parameters
    ----------
    imputer : transformer
        As for ``MultipleImputer``. It is not changed.
    analysis : estimator or callable
        As for ``MultipleImputer.pool``. Only its estimates are used.
    X : DataFrame or array-like
        The incomplete table.
    y : array-like, optional
        The outcome, unless it is in ``X``.
    n_resamples : int, default=200
        The number of bootstrap samples. Use 1,000 or more for a final result.
    n_imputations : int, default=2
        The imputations of each sample.
    subject : column name, optional
        By default the ``subject`` of the imputer or the analysis, or else their ``cluster``;
        without either, rows are subjects.
        Name a site's column to resample whole sites. In a sample, ids are numbered anew.
    strata : column name or list of them, optional
        Subjects are resampled within these. By default, the ``arm`` (or ``by``) of the imputer or
        the analysis; an empty list gives no strata.
    n_jobs : int, optional
        How many workers joblib uses. The result does not depend on it.
    random_state : None, int, RandomState or Generator, optional
        Seeds the samples and imputations. If this is None, the imputer's own is used.
    **params : dict
        ``imputer__name`` goes to the imputer's ``fit``, as in ``MultipleImputer.fit``. A table of
        events, as ``imputer__intercurrent`` or ``intercurrent``, follows its subjects into each
        sample.

    Returns
    -------
    PooledResult
        ``riv``, ``fmi`` and ``mc_error`` do not apply, and are NaN.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ReferenceBasedImputer, bootstrap
    >>> from skmi.analysis import ANCOVA
    >>> score = np.random.default_rng(0).normal([0, 4] * 100)
    >>> trial = pd.DataFrame({"arm": [0, 1] * 100, "score": np.r_[score[:150], [np.nan] * 50]})
    >>> imputer = ReferenceBasedImputer(outcome="score", arm="arm", method="j2r", reference=0)
    >>> result = bootstrap(imputer, ANCOVA("score", "arm"), trial, n_resamples=20, random_state=0)
    >>> round(result.estimate["arm[1]"])
    3
    """
    for name, count in [("n_resamples", n_resamples), ("n_imputations", n_imputations)]:
        check_count(name, count, 2, MAX_IMPUTATIONS)
    seed = choose_seed(random_state, imputer)
    with warnings_once(), one_blas_thread():
        refits = Refits.prepare(imputer, analysis, Completed.read(X, y), subject, strata, params)
        _check_strata(refits.subjects.strata)
        original = refits.original(2, seed)
        m = n_imputations if _draws(imputer, original) else 1
        names = [f"bootstrap sample {k + 1}" for k in range(n_resamples)]
        samples = refits.run(partial(_taken, seed, refits.subjects.strata), names, m, seed, n_jobs)
        samples = samples[common_terms(original.columns, samples)]
    title = f"Bootstrap over {n_resamples} samples"
    if m == 1:
        covariance = between_covariance(samples.to_numpy())
        return _result(refits, original[samples.columns].iloc[0], covariance, np.inf, title)
    title = f"{title}, {m} imputations each"
    return _result(refits, samples.mean(), *_analysis_of_variance(samples, m), title)


def _check_strata(strata: Ints) -> None:
    """Resampling k subjects within their stratum loses 1/k of its variance."""
    n, count = len(strata), int(strata.max()) + 1
    problem = f"There are {count} strata for {n} subjects"
    remedy = "Use fewer and larger strata, without continuous columns; or use skmi.jackknife."
    if count == n:
        raise ValueError(f"{problem}, so every bootstrap sample would be the same. {remedy}")
    if count > _LOST_VARIANCE * n:
        warn(
            f"{problem}, so the bootstrap samples vary too little: the standard errors are about "
            f"{1 - np.sqrt(1 - count / n):.0%} too small. {remedy}"
        )


def _expecting(imputer: Any) -> Any:
    ours = [(name, step) for name, step in flatten(imputer) if isinstance(step, BaseImputer)]
    if drawing := [type(step).__name__ for _, step in ours if not hasattr(step, "fill")]:
        raise ValueError(
            f"The jackknife needs expected values, and {drawing[0]} always draws. Use "
            "skmi.bootstrap."
        )
    return clone(imputer).set_params(**{f"{name}fill": "expected" for name, _ in ours})


def _draws(imputer: Any, original: pd.DataFrame) -> bool:
    """skmi's imputers say whether they draw; another library's shows it in two imputations."""
    ours = [step for _, step in flatten(imputer) if isinstance(step, BaseImputer)]
    same = np.allclose(original, original.iloc[0], rtol=1e-9, atol=0)
    return not same or any(getattr(step, "fill", "draw") != "expected" for step in ours)


def _all_but_one(n: int, samples: range) -> Floats:
    return (np.arange(n) != np.array(samples)[:, None]).astype(float)


def _taken(seed: int, strata: Any, samples: range) -> Floats:
    return Streams(seed, samples).bootstrap(strata)


def _analysis_of_variance(samples: pd.DataFrame, m: int) -> tuple[Floats, Floats]:
    """Return the grand mean's covariance and Satterthwaite's degrees of freedom."""
    coef = samples.to_numpy().reshape(-1, m, samples.shape[1])
    b, means = len(coef), coef.mean(axis=1)
    residual = (coef - means[:, None]).reshape(b * m, -1)
    between = (1 + 1 / b) * between_covariance(means)
    within = residual.T @ residual / (b * (m - 1)) / m
    covariance = between - within
    if (noisy := np.diag(covariance) < np.diag(within) / b).any():
        warn(
            f"The terms {some(samples.columns[noisy])} vary more between imputations than between "
            "samples, so their standard errors are not reliable: they include the imputations' "
            "noise. Raise n_resamples or n_imputations.",
            ConvergenceWarning,
        )
        within = within * np.outer(~noisy, ~noisy)
        covariance = between - within
    unsure = np.diag(between) ** 2 / (b - 1) + np.diag(within) ** 2 / (b * (m - 1))
    return covariance, ratio(1, ratio(unsure, np.diag(covariance) ** 2))


def _result(
    refits: Refits, estimate: pd.Series, covariance: Floats, df: Any, title: str
) -> PooledResult:
    total = Estimates(list(estimate.index), estimate.to_numpy()[None], covariance[None], df)
    result, ours = PooledResult(total, title), isinstance(refits.analysis, Analysis)
    return with_context(result, refits.analysis, refits.completed()) if ours else result
