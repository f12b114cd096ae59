"""How well a fitted model predicts in a cohort."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmi._limits import MAX_IMPUTATIONS
from skmi._parameters import as_list, check_count, check_level, check_option
from skmi._random import random_states, read_seed
from skmi._stored import Stored
from skmi._typing import Floats, Seed
from skmi._warnings import recording, reissue, warn, warnings_once
from skmi.analysis._risk import inverse_link, risk_table
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.imputers._chained_imputer import ChainedImputer
from skmi.imputers._nelson_aalen import NelsonAalenCovariateImputer
from skmi.multiple._draws import Draws
from skmi.multiple._model_columns import outcome_columns
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import last_model, layers
from skmi.pooling._rules import rubins_rules, t_margin
from skmi.tables._frames import read_frame, some
from skmi.tables._names import names_in
from skmi.tables._survival import survival_columns
from skmi.validation._inputs import (
    beyond_follow_up,
    check_model,
    is_binary,
    outcome_names,
    predictions,
    read_endpoint,
    with_all_predictors,
)
from skmi.validation._measures import MEASURES, Endpoint, finite, treating, varies

# For each measure, the scale on which it is pooled and given an interval: the way there, the way
# back, and the derivative of the way back in terms of the measure.
_LOGIT = (special.logit, special.expit, lambda p: p * (1 - p))
_SCALES = (_LOGIT, (np.positive, np.positive, np.ones_like), (np.log, np.exp, np.positive), _LOGIT)
_CURVE_POINTS = 100
# Harrell's quantiles. The fourth knot needs this many events, and as many patients without one.
_KNOTS, _MORE_KNOTS, _EVENTS_FOR_MORE = (0.1, 0.5, 0.9), (0.05, 0.35, 0.65, 0.95), 100


class Performance(Stored):
    """A model's discrimination, calibration and net benefit in one cohort.

    Get one from ``performance``.

    Attributes
    ----------
    calibration : pandas.DataFrame
        The smooth calibration curve: the ``observed`` risk at each ``predicted`` one, with a
        pointwise 95% interval from ``ci_low`` to ``ci_high``. It spans the middle 98% of the
        predictions.
    net_benefit : pandas.DataFrame
        By ``threshold``, the net benefit of treating those whom the ``model`` puts at that risk
        or more, of ``treat_all`` and of ``treat_none``.
    risks : ndarray of shape (n_samples,)
        Each patient's predicted risk.
    observed, expected : float
        The cohort's risk, and the mean of ``risks``.
    n_events : int
        The events by the horizon.
    horizon : float or None
        The time to which the risks refer.

    See Also
    --------
    performance : Makes one.
    skmi.plot.calibration, skmi.plot.decision_curve : Draw it.

    References
    ----------
    McLernon DJ and others (2023). Assessing performance and clinical usefulness in prediction
    models with survival outcomes. Annals of Internal Medicine 176, 105-114.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Cox
    >>> from skmi.validation import performance
    >>> X, y = load_whas500()
    >>> cox = Cox(["age", "chf", "hr"]).fit(X[::2], y[::2])
    >>> result = performance(cox, X[1::2], y[1::2], horizon=365, thresholds=[0.2, 0.4])
    >>> result.net_benefit.columns.tolist()
    ['model', 'treat_all', 'treat_none']
    """

    def __init__(self, endpoint: Endpoint, etas: list[Floats], thresholds: Floats) -> None:
        # There is one set of predictions for each completion of the cohort.
        self._each = np.array([endpoint.measure(eta, with_errors=True) for eta in etas])
        risks = inverse_link(endpoint.link, np.array(etas))
        self.risks = risks.mean(axis=0)
        self.observed, self.expected = endpoint.observed, float(risks.mean())
        self.n_events = int(endpoint.case.sum())
        self.horizon = None if endpoint.link == "logit" else endpoint.horizon
        self.calibration = _calibration(endpoint, np.array([finite(eta) for eta in etas]))
        self.net_benefit = pd.DataFrame(
            {
                "model": np.mean([endpoint.net_benefit(r, thresholds) for r in risks], axis=0),
                "treat_all": treating(endpoint.observed, thresholds),
                "treat_none": 0.0,
            },
            pd.Index(thresholds, name="threshold"),
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the concordance, calibration slope, observed over expected and Brier score.

        The concordance and the Brier score are pooled, and get their intervals, on the logit
        scale, and observed over expected on the log scale. The standard errors are those of the
        measures themselves. They take the model as given, and reflect this cohort's size.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``.
        """
        check_level(level)
        rows = [_pooled(each, scale, level) for each, scale in zip(self._each.T, _SCALES)]
        return pd.DataFrame(rows, MEASURES, ["estimate", "std_error", "ci_low", "ci_high"])

    def __repr__(self) -> str:
        when = "" if self.horizon is None else f" by time {self.horizon:g}"
        pooled = f", pooled over {len(self._each)} imputations" if len(self._each) > 1 else ""
        title = f"Performance in {len(self.risks)} patients, {self.n_events} events{when}{pooled}"
        return f"{title}\n{self.summary().round(3)}"


def performance(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    horizon: Any = None,
    thresholds: Any = None,
    missing: str = "as_deployed",
    n_imputations: int = 20,
    random_state: Seed = None,
) -> Performance:
    """Measure how well a fitted survival or binary model predicts in a cohort.

    Follow-up is cut at the horizon. With ``FineGray``, the measures are those of the absolute
    risk of its cause. Delayed entry, and a cause-specific ``Cox``, are refused.

    Parameters
    ----------
    model : fitted estimator
        Anything with ``predict_risk``, scikit-survival's ``predict_survival_function`` or a binary
        ``predict_proba``: alone, in a ``Pipeline`` or a search, or under ``MultipleImputer``.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The cohort. A predictor that is absent or empty is filled by the model, with a warning.
    y : array-like, optional
        Its outcome, unless the model reads that from ``X``.
    horizon : float, optional
        The time by which risks are predicted. A survival model needs it.
    thresholds : float or list of float, optional
        The risks at which net benefit is wanted; by default 0.01, 0.02, ..., 0.99.
    missing : {"as_deployed", "impute"}, default="as_deployed"
        "as_deployed" has the model fill the gaps as it will in use, without the outcome: how well
        will it serve patients who come with such gaps? "impute" completes the cohort from its own
        rows and outcomes, and pools the measures: how well would it do with nothing missing? That
        uses the settings of the model's covariate imputer, if it has one.
    n_imputations : int, default=20
        How many completions ``missing="impute"`` makes.
    random_state : None, int, RandomState or Generator, optional
        Seeds those completions; by default, the model's own ``random_state``.

    Returns
    -------
    Performance

    See Also
    --------
    optimism : Validates a model in the cohort that it was developed on.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Cox
    >>> from skmi.validation import performance
    >>> X, y = load_whas500()
    >>> cox = Cox(["age", "chf", "hr"]).fit(X[::2], y[::2])
    >>> performance(cox, X[1::2], y[1::2], horizon=365).summary().round(2)
                            estimate  std_error  ci_low  ci_high
    measure
    concordance                 0.74       0.03    0.68     0.79
    calibration_slope           0.80       0.12    0.57     1.03
    observed_over_expected      1.07       0.10    0.89     1.28
    brier                       0.16       0.01    0.13     0.19
    """
    check_option("missing", missing, ("as_deployed", "impute"))
    check_count("n_imputations", n_imputations, 2, MAX_IMPUTATIONS)
    check_model(model, "performance")
    if hasattr(model, "__sklearn_tags__") and hasattr(model, "fit"):
        check_is_fitted(model)
    if horizon is None and not is_binary(model):
        raise ValueError(
            "A survival model's risks refer to a time. Pass horizon, in the unit of the times."
        )
    thresholds = _read_thresholds(thresholds)
    with warnings_once():
        endpoint = read_endpoint(model, X, y, horizon, "performance")
        if problem := beyond_follow_up(endpoint):
            raise ValueError(f"{problem} Give an earlier horizon, in the unit of the times.")
        X, lacking = with_all_predictors(model, X)
        tables = [X]
        if missing == "impute":
            tables = _imputed(model, X, y, endpoint, n_imputations, random_state)
        result = Performance(
            endpoint, [predictions(model, t, endpoint) for t in tables], thresholds
        )
        if lacking:
            warn(
                f"The cohort has no value of {some(lacking, 20)}. The model filled every row from "
                "its training data, so these are the measures of its use without that."
            )
        if np.isnan(result._each[:, 0, 1]).any():
            warn(
                "There is no calibration slope, as the predicted risks are all equal or separate "
                "the outcomes completely. It is NaN."
            )
    return result


def _read_thresholds(thresholds: Any) -> Floats:
    if thresholds is None:
        return np.arange(1, 100) / 100
    values = pd.to_numeric(pd.Series(as_list(thresholds)), "coerce").to_numpy(dtype=float)
    if not len(values) or not np.all((values >= 0) & (values < 1)):
        raise ValueError(
            f"thresholds must be risks from 0 to below 1, such as [0.1, 0.2]; got {thresholds!r}."
        )
    return values


def _pooled(each: Floats, scale: Any, level: float) -> list[float]:
    (estimates, errors), (there, back, slope) = each, scale
    if not np.all(slope(estimates) > 0):  # A concordance of 1, say, has no logit.
        there, back, slope = _SCALES[1]
    mean, variance, df = rubins_rules(there(estimates), (errors / slope(estimates)) ** 2)
    margin = t_margin(variance, df, level)
    error = np.sqrt(variance) * slope(back(mean))
    return [back(mean), error, back(mean - margin), back(mean + margin)]


def _calibration(endpoint: Endpoint, etas: Floats) -> pd.DataFrame:
    """Regress the outcome on a spline of the predictions (Austin and others, 2020), and pool."""
    link, distinct = endpoint.link, np.unique(etas.round(8))
    if not all(map(varies, etas)):
        columns = {"predicted": inverse_link(link, distinct[:1]), "observed": endpoint.observed}
        return pd.DataFrame(columns | {"ci_low": np.nan, "ci_high": np.nan})
    few = min(endpoint.case.sum(), (~endpoint.case).sum()) < _EVENTS_FOR_MORE
    knots = np.unique(np.quantile(etas.round(8), _KNOTS if few else _MORE_KNOTS, method="nearest"))
    # Evenly spaced risks suit the plot, but the link is needed to tell apart those near 0 or 1.
    low, high = np.quantile(etas, [0.01, 0.99])
    fine = np.linspace(low, high, 50 * _CURVE_POINTS)
    risks = inverse_link(link, fine)
    even = np.interp(np.linspace(risks[0], risks[-1], _CURVE_POINTS), risks, fine)
    grid: Any = distinct if len(distinct) < 10 else even
    # The working model's warnings would name terms that the user never made.
    with recording() as caught:
        fits = np.array([endpoint.smooth(eta, knots, grid) for eta in etas])
    if caught:
        warn("The calibration curve is unstable: there are too few events in part of its range.")
    table = risk_table(link, *rubins_rules(fits[:, 0], fits[:, 1]), 0.95, None)
    table.insert(0, "predicted", inverse_link(link, grid))
    return table.rename(columns={"risk": "observed"})


def _imputed(model: Any, X: Any, y: Any, endpoint: Endpoint, m: int, seed: Seed) -> Any:
    """Complete the cohort from its own rows and outcomes. An empty column stays empty."""
    frame, container = read_frame(X)
    last, own = last_model(model), _own_imputer(model)
    outcome = {*outcome_names(model), *survival_columns(own)}
    gaps = frame.drop(columns=[name for name in frame if name in outcome]).isna()
    filled, empty = gaps.columns[gaps.any() & ~gaps.all()], gaps.columns[gaps.all()]
    if not len(filled):
        return [X]
    if seed is None and hasattr(model, "get_params"):
        seed = next((s for s in random_states(model).values() if isinstance(s, int)), None)
    seed = read_seed(seed)
    if own is None:
        imputer, y = _default_imputer(endpoint)
        source = frame[gaps.columns[~gaps.all()]]
    else:
        imputer, source = _like(own, frame, empty), _with_noise(own, frame, empty, seed)
        for name in outcome_columns(last) if endpoint.link == "logit" else ():
            if name not in source:  # The outcome has moved to y, and the imputer expects a column.
                source, y = source.assign(**{str(name): np.asarray(y)}), None
    draws = _draw(MultipleImputer(imputer, n_imputations=m, random_state=seed), source, y)

    def table(completed: pd.DataFrame) -> Any:
        out = frame.copy()
        for name in filled:
            out.isetitem(out.columns.get_loc(name), completed[name].array)
        return container.wrap(out)

    return map(table, draws)


def _draw(mi: MultipleImputer, X: pd.DataFrame, y: Any) -> Draws:
    """Impute. If the effects prove too strong for the Nelson-Aalen method, take its own advice."""
    with recording() as caught:
        draws = mi.fit(X, y).draws_
    if any("hazard='compatible'" in message for message, *_ in caught):
        with suppress(ValueError):  # The other settings rule it out, so the warning stands.
            return mi.set_params(imputer__hazard="compatible").fit(X, y).draws_
    reissue(caught)
    return draws


def _own_imputer(model: Any) -> Any:
    """Return the fitted covariate imputer with which the model begins, if there is one."""
    for layer in layers(model):
        if isinstance(layer, MultipleImputer | Pipeline):
            first = layer.imputer_ if isinstance(layer, MultipleImputer) else layer
            while isinstance(first, Pipeline):
                first = first[0]
            return first if isinstance(first, CovariateImputer) else None
    return None


def _default_imputer(endpoint: Endpoint) -> tuple[Any, Any]:
    if endpoint.link == "logit":
        return ChainedImputer(), endpoint.event
    y = pd.DataFrame({"event": endpoint.event + 2 * endpoint.competing, "time": endpoint.time})
    # A fill beyond the observed range could be one that the model's log cannot take.
    return NelsonAalenCovariateImputer(censored=0, clip=True), y


def _like(imputer: Any, frame: pd.DataFrame, empty: Any) -> Any:
    """Copy an imputer, less the settings that this cohort cannot meet."""
    twin = clone(imputer).set_params(fill="draw")
    # One site, left out of a model of several, has no variance between sites.
    if twin.cluster not in frame or frame[twin.cluster].nunique() <= 1:
        twin.set_params(cluster=None)
    if twin.passive and len(empty):  # Empty columns hold noise, which obeys no rule.
        rules = {
            name: rule
            for name, rule in twin.passive.items()
            if {name, *(names_in(rule) if isinstance(rule, str) else empty)}.isdisjoint(empty)
        }
        twin.set_params(passive=rules or None)
    return twin


def _with_noise(imputer: Any, frame: pd.DataFrame, empty: Any, seed: int) -> pd.DataFrame:
    """Fill empty columns with shuffled values, which tell nothing about the other columns.

    The imputer's settings may name those columns, so they cannot simply be left out.
    """
    out = frame.copy()
    if len(empty):
        plausible = imputer._transform_tables(frame, 1, multiple=True).pandas_table(0)
        generator = np.random.default_rng(seed)
        for name in empty:
            shuffled = plausible[name].array.take(generator.permutation(len(frame)))
            out.isetitem(out.columns.get_loc(name), shuffled)
    return out
