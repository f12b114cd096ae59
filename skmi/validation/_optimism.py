"""Harrell's bootstrap correction of a model's apparent performance."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sklearn.exceptions

from skmi._parallel import Runner
from skmi._parameters import check_count
from skmi._random import derive_seed, read_seed, seeded
from skmi._stored import Stored
from skmi._typing import Floats, Ints, Seed
from skmi._warnings import recording, warn, warnings_once
from skmi.analysis._folds import with_patient_folds
from skmi.exceptions import ConvergenceWarning
from skmi.multiple._pipelines import layers
from skmi.multiple._progress import Reporter
from skmi.tables._completed import Completed
from skmi.tables._frames import check_row_order, get_column, take_rows
from skmi.tables._labels import factorize, read_ids
from skmi.tables._text import is_category
from skmi.validation._inputs import beyond_follow_up, check_model, predictions, read_endpoint
from skmi.validation._measures import MEASURES, Endpoint

# Resamples per task: enough that sending the cohort to a worker costs little.
_BATCH = 5
# A level with this many patients or clusters is absent from one sample in 500 million.
_COMMON = 20


class Optimism(Stored):
    """A model's apparent performance, and by how much that flatters it.

    Get one from ``optimism``.

    Attributes
    ----------
    resamples : pandas.DataFrame
        For each bootstrap sample, the measures of its model in that ``sample`` and in the
        ``original`` cohort. Samples that failed are left out.
    mc_error : pandas.Series
        The Monte Carlo error of the optimism, which more resamples would shrink.
    warnings : pandas.Series
        How many resamples gave each warning or error.

    See Also
    --------
    optimism : Makes one.
    Performance : The measures, with intervals, in another cohort.

    References
    ----------
    Harrell FE, Lee KL, Mark DB (1996). Multivariable prognostic models. Statistics in Medicine 15,
    361-387.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Cox
    >>> from skmi.validation import optimism
    >>> X, y = load_whas500()
    >>> result = optimism(Cox(["age", "chf"]), X, y, horizon=365, n_resamples=10, random_state=0)
    >>> result.resamples["original"].shape
    (10, 4)
    """

    def __init__(self, apparent: pd.Series, resamples: pd.DataFrame, warnings: pd.Series) -> None:
        self._apparent = apparent
        self.resamples = resamples
        self.warnings = warnings

    @property
    def _gaps(self) -> pd.DataFrame:
        return self.resamples["sample"] - self.resamples["original"]

    @property
    def mc_error(self) -> pd.Series:
        return self._gaps.sem().rename("mc_error")

    def summary(self) -> pd.DataFrame:
        """Tabulate each measure as it appears, its optimism, and the first less the second.

        Returns
        -------
        pandas.DataFrame
            ``apparent``, ``optimism`` and ``corrected``.
        """
        apparent, gap = self._apparent, self._gaps.mean()
        return pd.DataFrame({"apparent": apparent, "optimism": gap, "corrected": apparent - gap})

    def __repr__(self) -> str:
        return f"Optimism over {len(self.resamples)} resamples\n{self.summary().round(3)}"


def optimism(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    horizon: Any = None,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    cluster: Any = None,
    params: Mapping[str, Any] | None = None,
    verbose: int = 0,
) -> Optimism:
    """Correct a model's performance in its own cohort for overfitting, by the bootstrap.

    The whole of ``fit`` is repeated in each sample: imputation, selection and tuning. The optimism
    is how much better those models do in their own samples than in the original cohort, on
    average. Patients' gaps are filled as in use, without their outcome. In a search, the copies
    of a patient share a fold.

    Parameters
    ----------
    model : estimator
        Any model that ``performance`` takes, fitted or not. It is cloned, and fitted to ``X``.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The development cohort.
    y : array-like, optional
        Its outcome, unless the model reads that from ``X``.
    horizon : float, optional
        The time by which risks are predicted. Without it, a survival model gets only the
        concordance and the calibration slope, over the whole follow-up.
    n_resamples : int, default=200
        The number of bootstrap samples.
    n_jobs : int, optional
        How many workers joblib uses. The result does not depend on it.
    random_state : None, int, RandomState or Generator, optional
        Seeds the samples, every ``random_state`` in their models, and those left as None in the
        model of the whole cohort.
    cluster : column name or array-like of shape (n_samples,), optional
        Resample whole clusters, such as sites or families, rather than rows.
    params : dict, optional
        Passed to ``fit``. Those with a value for each row, such as a search's ``groups``, follow
        their rows. Weights enter the fit only; in the measures, every row counts alike.
    verbose : int, default=0
        1 prints each tenth of the work; 2 prints more often.

    Returns
    -------
    Optimism

    See Also
    --------
    performance : Validates a fitted model in another cohort.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import BackwardSelection, Cox
    >>> from skmi.validation import optimism
    >>> X, y = load_whas500()
    >>> model = BackwardSelection(Cox(["age", "chf", "cvd", "hr", "miord"]))
    >>> optimism(model, X, y, n_resamples=20, random_state=0).summary().round(2)
                       apparent  optimism  corrected
    measure
    concordance            0.76      0.00       0.76
    calibration_slope      1.00      0.03       0.97
    """
    check_count("n_resamples", n_resamples, 2)
    check_model(model, "optimism")
    if not hasattr(model, "get_params"):
        raise TypeError(f"optimism fits the model again, which a {type(model).__name__} cannot be.")
    _check_weights(model, params or {})
    rows, seed, params = Completed.read(X, y), read_seed(random_state), dict(params or {})
    clusters = _read_clusters(cluster, X, rows.frame)
    with warnings_once():
        # Searches shuffle from this seed too, unless they have their own.
        whole = with_patient_folds(model, np.arange(len(clusters)), seed, "optimism")
        whole = seeded(whole, derive_seed(seed, 0), override=False).fit(X, y, **params)
        endpoint = read_endpoint(whole, X, y, horizon, "optimism")
        apparent = pd.Series(endpoint.measure(predictions(whole, X, endpoint)), MEASURES)
        if horizon is not None and (problem := beyond_follow_up(endpoint)):
            warn(f"{problem} Only the concordance and the calibration slope are given.")
        if endpoint.horizon == np.inf or beyond_follow_up(endpoint):
            apparent = apparent[:2]
    if rows.container.kind != "array":
        X = _with_declared_levels(X, rows.frame, clusters)
    study = _Bootstrap(model, X, y, params, endpoint, clusters, seed)
    batches = [range(i, min(i + _BATCH, n_resamples)) for i in range(0, n_resamples, _BATCH)]
    runner = Runner(n_jobs, Reporter(None, verbose, name="optimism"))
    done = runner.map(f"{n_resamples} resamples", _run, batches, study)
    return _collect(apparent, [result for batch in done for result in batch])


def _check_weights(model: Any, params: Mapping[str, Any]) -> None:
    """Without the weights that a model was fitted with, another model would be validated."""
    lost = [name for name in getattr(model, "_weight_names", ()) if name not in params]
    given = [name for name in params if name.endswith("sample_weight")]
    if not params and any(getattr(m, "_sample_weight", None) is not None for m in layers(model)):
        lost = lost or ["sample_weight"]
    if lost and len(given) < max(len(getattr(model, "_weight_names", ())), 1):
        entries = ", ".join(f"{name!r}: weights" for name in lost)
        raise ValueError(
            "The model was fitted with weights, which optimism needs in order to fit it again. "
            f"Pass params={{{entries}}}."
        )


@dataclass(frozen=True)
class _Resample:
    """The measures in the sample and in the original, or else the error; and any warnings."""

    measures: Floats | None
    error: Exception | None
    caught: list[Any]


@dataclass(frozen=True)
class _Bootstrap:
    model: Any
    X: Any
    y: Any
    params: dict[str, Any]
    endpoint: Endpoint
    clusters: Ints
    seed: int

    def measure(self, b: int) -> Floats:
        n, count = len(self.clusters), self.clusters.max() + 1
        drawn = np.random.default_rng(derive_seed(self.seed, 1, b)).integers(count, size=count)
        rows = np.repeat(np.arange(n), np.bincount(drawn, minlength=count)[self.clusters])
        seed = derive_seed(self.seed, 2, b)
        model = seeded(with_patient_folds(self.model, rows, seed, "optimism"), seed, override=True)
        params = {name: take_rows(value, rows, n) for name, value in self.params.items()}
        model.fit(take_rows(self.X, rows, n), take_rows(self.y, rows, n), **params)
        # A row's prediction does not depend on the other rows, so one call serves both cohorts.
        eta = predictions(model, self.X, self.endpoint)
        return np.r_[self.endpoint.take(rows).measure(eta[rows]), self.endpoint.measure(eta)]


def _run(batch: range, study: _Bootstrap) -> list[_Resample]:
    results = []
    for b in batch:
        with recording() as caught:
            try:
                results.append(_Resample(study.measure(b), None, caught))
            except (ValueError, ArithmeticError) as error:
                results.append(_Resample(None, error, caught))
    return results


def _collect(apparent: pd.Series, results: list[_Resample]) -> Optimism:
    errors = [result.error for result in results if result.error is not None]
    if 2 * len(errors) > len(results):
        raise ValueError(
            f"{len(errors)} of {len(results)} bootstrap samples failed, the first with: {errors[0]}"
        ) from errors[0]
    if errors:
        warn(
            f"{len(errors)} of {len(results)} bootstrap samples failed and are left out, so the "
            f"optimism may be too small. The first failed with: {errors[0]}"
        )
    # A few odd samples are in the nature of the bootstrap, so most warnings are only counted.
    anyones = sklearn.exceptions.ConvergenceWarning
    unsettled = [r for r in results if any(issubclass(w[1], anyones) for w in r.caught)]
    if 10 * len(unsettled) > len(results):
        warn(
            f"A fit did not converge in {len(unsettled)} of {len(results)} bootstrap samples. "
            "Read the result's warnings, and simplify the model or penalise it.",
            ConvergenceWarning,
        )
    messages = Counter([*(w[0] for result in results for w in result.caught), *map(str, errors)])
    measures = {b: r.measures for b, r in enumerate(results) if r.measures is not None}
    columns = pd.MultiIndex.from_product([["sample", "original"], MEASURES])
    table = pd.DataFrame(list(measures.values()), pd.Index(measures, name="resample"), columns)
    table = table.loc[:, columns.isin(apparent.index, level=1)]
    if undefined := table.isna().any(axis=1).sum():
        warn(
            f"In {undefined} of {len(table)} bootstrap samples the predicted risks were all equal "
            "or separated the outcomes, so the calibration slope's optimism is that of the others."
        )
    return Optimism(apparent, table, pd.Series(dict(messages.most_common()), dtype=int))


def _read_clusters(cluster: Any, X: Any, frame: pd.DataFrame) -> Ints:
    if cluster is None:
        return np.arange(len(frame))
    if isinstance(cluster, Hashable):
        labels = get_column(frame, cluster, "cluster")
    elif np.shape(cluster) == (len(frame),):
        check_row_order(X, cluster, "cluster")
        labels = pd.Series(np.asarray(cluster), frame.index, name="cluster")
    else:
        raise ValueError(f"cluster must name a column of X, or give {len(frame)} labels.")
    codes = np.unique(read_ids(labels, "cluster").codes, return_inverse=True)[1]
    if not codes.any():
        raise ValueError("cluster has one value, so every sample would be the same. Leave it out.")
    return codes


def _with_declared_levels(X: Any, frame: pd.DataFrame, clusters: Ints) -> Any:
    """Make a category of each text column with a level that some samples will lack.

    Their models then take that level for the reference, where they would refuse unknown text.
    """
    declared = {}
    for name, series in frame.items():
        if pd.api.types.infer_dtype(series) != "string":
            continue
        codes, levels = factorize(series)
        seen = np.unique(np.c_[codes, clusters][codes >= 0], axis=0)[:, 0]
        if len(seen) and np.bincount(seen).min() < _COMMON and is_category(series, codes, levels):
            declared[name] = pd.CategoricalDtype(levels)
    return frame.astype(declared) if declared else X
