"""Coefficients and their covariance, for the fits of scikit-learn and scikit-survival."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.pipeline import Pipeline
from sklearn.utils.class_weight import compute_class_weight

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.analysis._base import Analysis, warn_penalized
from skmi.exceptions import ConvergenceWarning, PenalizedFitWarning
from skmi.models._cox import PartialLikelihood, cox_df
from skmi.models._linalg import factorize, gram
from skmi.multiple._pipelines import final_step, through_pipeline
from skmi.pooling._estimates import Estimates, read_estimates
from skmi.tables._columns import read_weights
from skmi.tables._frames import read_frame, some
from skmi.tables._labels import label
from skmi.tables._survival import read_survival


def from_estimator(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Estimates:
    """Work out the covariance of an estimator that was fitted to ``X`` and ``y``."""
    model = final_step(estimator)
    if isinstance(model, Analysis):
        model._check_poolable()
        return model._estimates()
    reader = covariance_reader(model)
    terms = through_pipeline(estimator, X)[1]
    design = np.asarray(terms.toarray() if hasattr(terms, "toarray") else terms, dtype=float).T
    names = _feature_names(estimator, X, len(design))
    return reader(model, design, names, y, read_weights(sample_weight, design.shape[1]))


def refuse_stacked(model: Any) -> None:
    if getattr(model, "_needs_all_tables", False) and not isinstance(model, Analysis):
        raise TypeError(
            f"{type(model).__name__} is one fit to all the tables together, which has no valid "
            "variance, so it cannot be pooled. Use it to predict. For inference, pass pool the "
            "model itself, to be fitted to each table."
        )


def covariance_reader(model: Any) -> Any:
    refuse_stacked(model)
    # A model of a library that nobody imported cannot be one of its classes.
    for module, name, reader in [
        ("sklearn.linear_model", "LinearRegression", _from_linear),
        ("sklearn.linear_model", "Ridge", _from_linear),
        ("sklearn.linear_model", "LogisticRegression", _from_logistic),
        ("sksurv.linear_model", "CoxPHSurvivalAnalysis", _from_cox),
    ]:
        if module in sys.modules and type(model) is getattr(sys.modules[module], name):
            return reader
    raise TypeError(
        f"{type(model).__name__} has no coefficients with a known covariance, so Rubin's rules "
        "cannot pool it. Its predictions still pool: use MultipleImputer.predict. For inference, "
        "pass pool an analysis, or a function that returns (estimates, variances)."
    )


def _feature_names(estimator: Any, X: Any, count: int) -> list[str]:
    frame, container = read_frame(X)
    names = [container.term(name) for name in frame.columns]
    while isinstance(estimator, Pipeline):
        try:
            names = (
                list(estimator[:-1].get_feature_names_out(names)) if len(estimator) > 1 else names
            )
        except AttributeError:  # A step that does not say what its columns are.
            names = [f"x{j}" for j in range(count)]
        estimator = estimator[-1]
    return names


def _from_linear(
    model: Any, design: Floats, names: list[str], y: Any, weights: Floats
) -> Estimates:
    if np.size(model.coef_) != len(names):
        raise ValueError(
            "A model of several outcomes cannot be pooled. Pool one outcome at a time."
        )
    residual = np.ravel(y) - np.ravel(model.coef_) @ design - model.intercept_
    design, names, coef, shift = _with_intercept(model, design, names)
    ridge = np.zeros(len(names))
    ridge[int(model.fit_intercept) :] = getattr(model, "alpha", 0)
    if ridge.any():
        warn_penalized(type(model).__name__, "Use LinearRegression")
    df = float(np.count_nonzero(weights) - len(names))
    variance = weights @ residual**2 / max(df, 1)
    information = gram(design[None], weights[None])[0] + np.diag(ridge)
    if model.positive and (at_bound := coef[0] == 0).any():
        warn(
            f"positive=True holds {some(np.array(names)[at_bound])} at zero, where a standard "
            "error has no meaning, so the pooled intervals and p-values are not calibrated. Set "
            "positive=False for inference.",
            PenalizedFitWarning,
        )
    elif not model.positive:
        score = design @ (weights * residual) - ridge * coef[0]
        rounding = 1e-10 * (weights @ np.ravel(y).astype(float) ** 2) / len(weights)
        _check_optimum(model, score, information, variance + rounding)
    return read_estimates(coef[0], variance * _invert(information, names, shift), names, df)


def _from_logistic(
    model: Any, design: Floats, names: list[str], y: Any, weights: Floats
) -> Estimates:
    """Coefficients are against the first class, so that several classes are identified."""
    penalized = np.isfinite(model.C) and getattr(model, "penalty", "") is not None
    if penalized:
        warn_penalized(type(model).__name__, "Set C=np.inf")
    counts, by_class = weights, _class_weights(model, y, weights)
    weights = counts * by_class
    if np.any(counts % 1):
        warn(
            "LogisticRegression's sample_weight is counted as so many subjects, yet the weights "
            "are not whole numbers. For sampling or inverse-probability weights the standard "
            "errors are wrong: use a robust variance, as statsmodels' GLM with cov_type='HC0'."
        )
    design, names, coef, shift = _with_intercept(model, design, names)
    k = len(model.classes_) - 1
    coef = coef if k == 1 else coef[1:] - coef[0]
    odds = np.vstack([np.zeros(design.shape[1]), coef @ np.linalg.inv(shift).T @ design])
    chance = special.softmax(odds, axis=0)[1:]
    blocks = [
        [gram(design[None], (weights * a * ((i == j) - b))[None])[0] for j, b in enumerate(chance)]
        for i, a in enumerate(chance)
    ]
    ridge = np.full(len(names), (1 - (model.l1_ratio or 0)) / model.C if penalized else 0.0)
    ridge[: int(model.fit_intercept)] = 0
    # scikit-learn penalises one vector for two classes, and one for each class otherwise.
    information = np.block(blocks) + np.kron(np.eye(k) - (k > 1) / (k + 1), np.diag(ridge))
    residual = (np.ravel(y) == model.classes_[1:, None]) - chance
    if not penalized:
        _check_optimum(model, ((weights * residual) @ design.T).ravel(), information)
    if k > 1:
        names = [f"{name}[{label(group)}]" for group in model.classes_[1:] for name in names]
    covariance = _invert(information, names, np.eye(len(names)))
    if np.ptp(by_class) or by_class[0] != 1:
        # Class weights are not extra subjects, so the variance is the sandwich.
        scores = (by_class * residual[:, None] * design).reshape(len(names), -1)
        if model.class_weight == "balanced":
            scores = _within_classes(scores, np.ravel(y), counts)
        covariance = covariance @ gram(scores[None], counts[None])[0] @ covariance
    shift = np.kron(np.eye(k), shift)
    df = np.count_nonzero(weights) - len(names)
    return read_estimates(coef.ravel(), shift @ covariance @ shift.T, names, df)


def _class_weights(model: Any, y: Any, counts: Floats) -> Floats:
    y = np.ravel(y)
    weights = compute_class_weight(
        model.class_weight, classes=model.classes_, y=y, sample_weight=counts
    )
    return weights[np.searchsorted(model.classes_, y)]


def _within_classes(scores: Floats, y: Any, counts: Floats) -> Floats:
    """Balancing fixes each class's total weight, so only the spread within classes is chance."""
    centred = scores.copy()
    for rows in np.unique(y)[:, None] == y:
        centred[:, rows] -= np.average(scores[:, rows], 1, counts[rows], keepdims=True)
    return centred


def _from_cox(model: Any, design: Floats, names: list[str], y: Any, weights: Floats) -> Estimates:
    ridge = np.broadcast_to(model.alpha, len(names))
    if ridge.any():
        warn_penalized(type(model).__name__, "Set alpha=0")
    outcome = read_survival(pd.DataFrame(design.T), y)
    sets = outcome.follow_up.risk_sets()
    centred = sets.sort(design[None] - design.mean(axis=1, keepdims=True))
    likelihood = PartialLikelihood(sets, ties=model.ties)
    information = likelihood.evaluate(centred, model.coef_[None])[2][0]
    covariance = _invert(information + np.diag(ridge), names, np.eye(len(names)))
    return read_estimates(model.coef_, covariance, names, cox_df(outcome.event.sum(), len(names)))


def _with_intercept(
    model: Any, design: Floats, names: list[str]
) -> tuple[Floats, list[str], Floats, Floats]:
    """Add the intercept and centre the design; ``shift`` takes centred coefficients back."""
    coef = np.atleast_2d(model.coef_)
    if not model.fit_intercept:
        return design, names, coef, np.eye(len(names))
    mean = design.mean(axis=1)
    shift = np.eye(len(names) + 1)
    shift[0, 1:] = -mean
    design = np.vstack([np.ones(design.shape[1]), design - mean[:, None]])
    return design, ["intercept", *names], np.c_[np.atleast_1d(model.intercept_), coef], shift


def _invert(information: Floats, names: list[str], shift: Floats) -> Floats:
    factor = factorize(information[None])
    if factor.aliased.any():
        raise ValueError(
            f"Terms {some(np.array(names)[factor.aliased[0]])} are constant or repeat others, so "
            "they have no standard error. Drop them; with OneHotEncoder, set drop='first'."
        )
    return shift @ factor.inverse()[0] @ shift.T


def _check_optimum(model: Any, score: Floats, information: Floats, variance: float = 1) -> None:
    """Warn if a Newton step would move the fit by more than half a standard error."""
    # scikit-learn's solvers silently leave at zero a column that is tiny beside the others.
    if score @ factorize(information[None]).inverse()[0] @ score > variance / 4:
        warn(
            f"{type(model).__name__} stopped short of the best fit, as it does when columns have "
            "very different scales, so the pooled estimates are wrong. Rescale the columns, or "
            "put StandardScaler before it in a Pipeline.",
            ConvergenceWarning,
        )
