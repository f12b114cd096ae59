"""Test a model against a simpler one within it, over m tables: D1, D2 and D3."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import clone

from skmi._parallel import Runner
from skmi._parameters import as_list, check_option
from skmi._typing import Floats
from skmi._warnings import warnings_once
from skmi.analysis._base import Analysis
from skmi.analysis._cox import Cox
from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Regression
from skmi.models._glm import glm_log_likelihood
from skmi.models._linalg import predict
from skmi.multiple._fitting import analyse, split
from skmi.pooling import _tests
from skmi.pooling._estimates import Estimates, concatenate
from skmi.pooling._rubin import pool_estimates
from skmi.pooling._tests import HypothesisTest
from skmi.tables._completed import Completed
from skmi.tables._frames import some

# Two nested models may differ in these parameters only.
_MAY_DIFFER = ("formula", "covariates", "cluster", "robust")
# A term lies within a model if the model's terms leave less than this share of its length.
_ROUNDING = 1e-8


def compare_models(
    full: Any,
    reduced: Any,
    tables: Completed,
    method: str,
    use: str | None,
    df_complete: float | None,
    runner: Runner,
) -> HypothesisTest:
    by_likelihood = _check_method(method, use, df_complete, tables.m)
    full, reduced = (clone(own) if isinstance(own, Analysis) else own for own in (full, reduced))
    with warnings_once():
        _check_alike(full, reduced, tables)
        if by_likelihood:
            _check_likelihood(full)
            _check_likelihood(reduced)
        larger, smaller = (concatenate(analyse(own, tables, runner)) for own in (full, reduced))
        weights = _constraints(full, reduced, larger.terms, smaller.terms, tables)
        k = len(weights)
        if not by_likelihood:
            tested = larger.combine(weights, [f"constraint {i + 1}" for i in range(k)])
            if method == "D1":
                return pool_estimates([tested], df_complete).wald_test()
            return _tests.chi2(_wald_statistics(tested), k)
        own, at_pooled = 2 * (
            _log_likelihoods(full, larger, tables) - _log_likelihoods(reduced, smaller, tables)
        )
    if not np.isfinite(own).all():
        raise ValueError("The full model fits perfectly, so there is no test. Leave out terms.")
    return _tests.d3(own, at_pooled, k) if method == "D3" else _tests.chi2(own.clip(0), k)


def _check_method(method: str, use: str | None, df_complete: float | None, m: int) -> bool:
    """Say whether the test needs likelihoods."""
    uses = {"D1": ["wald"], "D2": ["wald", "likelihood"], "D3": ["likelihood"]}
    check_option("method", method, uses)
    check_option(f"With {method}, use", use, [None, *uses[method]])
    if df_complete is not None and method != "D1":
        raise ValueError(f"{method} has no small-sample form. Leave df_complete out, or use D1.")
    if m < 2:
        raise ValueError("Pooling needs at least 2 imputations. Use more, such as 20.")
    return (use or uses[method][0]) == "likelihood"


def _check_alike(full: Any, reduced: Any, tables: Completed) -> None:
    """Refuse models of different kinds or outcomes. What a function fits cannot be seen."""
    if not isinstance(full, Analysis) or not isinstance(reduced, Analysis):
        return
    if type(full) is not type(reduced):
        raise ValueError(
            f"A {type(reduced).__name__} model is not nested in a {type(full).__name__} model. "
            "Compare two models of one kind."
        )
    ours, theirs = full.get_params(deep=False), reduced.get_params(deep=False)
    differing = [name for name in ours if as_list(ours[name]) != as_list(theirs[name])]
    if differing := [name for name in differing if name not in _MAY_DIFFER]:
        raise ValueError(
            f"The models are not nested, as they differ in {some(differing)}. Let them differ in "
            "their terms only."
        )
    if isinstance(full, Regression) and isinstance(reduced, Regression):
        for _, part in split(tables, batched=True):
            if not np.allclose(full._outcome(part), reduced._outcome(part), rtol=1e-12, atol=0):
                raise ValueError(
                    "The models are not nested, as their outcomes differ. Give both formulas the "
                    "same left side."
                )


def _check_likelihood(model: Any) -> None:
    if not isinstance(model, Regression) and type(model) is not Cox:
        name = type(model).__name__ if hasattr(model, "fit") else "a function"
        raise TypeError(
            f"A likelihood ratio test takes Linear, Logistic, Poisson or Cox, not {name}. "
            "Use method='D1'."
        )
    if model.robust or model.cluster is not None:
        raise ValueError(
            "A likelihood ratio test would ignore robust and cluster, as it trusts the model's own "
            "variance. Use method='D1', which takes the sandwich."
        )
    alpha = getattr(model, "alpha", 0)
    if np.any(list(alpha.values()) if isinstance(alpha, Mapping) else alpha):
        raise ValueError("A likelihood ratio test needs unpenalised fits. Set alpha=0.")


def _constraints(
    full: Any, reduced: Any, larger: Sequence[str], smaller: Sequence[str], tables: Completed
) -> Floats:
    """Return the combinations of the full model's coefficients that the reduced one holds at 0."""
    outside = [term for term in smaller if term not in larger]
    weights = np.eye(len(larger))[[term not in smaller for term in larger]]
    if all(isinstance(own, Regression | HazardRegression) for own in (full, reduced)):
        # Names can mislead: a line lies within a spline, and has another name.
        recipe, scale, unexplained = _express(full, reduced, larger, smaller, tables)
        if outside:
            weights = linalg.null_space(recipe.T, rcond=1e-10).T * scale
        outside = [term for term, left in zip(smaller, unexplained) if left > _ROUNDING]
    if outside:
        swapped = len(smaller) > len(larger)
        raise ValueError(
            f"The models are not nested: the reduced one has {some(outside)}, which the full one "
            f"lacks. {'Pass the larger model first.' if swapped else 'Add them to the full model.'}"
        )
    if not len(weights):
        raise ValueError(
            "The full model has no term that the reduced one lacks, so there is nothing to test. "
            "Take the terms in question out of the reduced model."
        )
    return weights


def _express(
    full: Any, reduced: Any, larger: Sequence[str], smaller: Sequence[str], tables: Completed
) -> tuple[Floats, Floats, Floats]:
    """Regress the reduced model's terms on the full one's, over all the tables.

    Return the coefficients, for terms scaled to length 1; the full terms' lengths; and the length
    of each residual.
    """
    # A baseline hazard takes up any constant, as an intercept does.
    basis = [*larger] if isinstance(full, Regression) else [*larger, None]
    root: Any = np.empty((0, len(basis) + len(smaller)))
    for (_, ours), (_, theirs) in zip(
        _terms(full, basis, tables), _terms(reduced, smaller, tables)
    ):
        m = max(len(ours), len(theirs))
        both = np.hstack([np.broadcast_to(each, (m, *each.shape[1:])) for each in (ours, theirs)])
        root = np.linalg.qr(np.vstack([root, *both.mT]), mode="r")
    scale = np.linalg.norm(root, axis=0)
    given, wanted = np.split(root / scale, [len(basis)], axis=1)
    recipe = np.linalg.lstsq(given, wanted)[0]
    unexplained = np.linalg.norm(wanted - given @ recipe, axis=0)
    return recipe[: len(larger)], scale[: len(larger)], unexplained


def _terms(
    model: Any, names: Sequence[str | None], tables: Completed
) -> Iterator[tuple[Completed, Floats]]:
    """Yield some tables at a time with these terms; a name that the design lacks is a constant."""
    for _, part in split(tables, batched=True):
        design = model._learn_design(part)
        place = {term: j for j, term in enumerate(design.terms)}
        terms = np.pad(design.stack(part), ((0, 0), (0, 1), (0, 0)), constant_values=1)
        yield part, terms[:, [place.get(name, -1) for name in names]]


def _wald_statistics(tested: Estimates) -> list[float]:
    if np.isnan(tested.covariance).any():
        raise ValueError("A joint test needs covariances. Pool covariance matrices.")
    pairs = zip(tested.coef, tested.covariance)
    return [coef @ _tests.solve_covariance(covariance, coef) for coef, covariance in pairs]


def _log_likelihoods(model: Any, estimates: Estimates, tables: Completed) -> Floats:
    """Return ``(2, m)``: each table's at its own estimates, and at the average of all of them."""
    evaluate = _glm if isinstance(model, Regression) else _cox
    found, start = [], 0
    for part, terms in _terms(model, estimates.terms, tables):
        own = estimates.coef[start : start + part.m]
        pooled = np.broadcast_to(estimates.coef.mean(axis=0), own.shape)
        found.append([evaluate(model, part, predict(terms, coef)) for coef in (own, pooled)])
        start += part.m
    values = np.hstack(found)
    if getattr(model, "_family", None) != "gaussian":
        return values
    # The normal variance is a parameter too, and its maximum likelihood estimates are averaged.
    n = len(tables.frame)
    variance = np.array([values[0], np.full(tables.m, values[0].mean())]) / n
    with np.errstate(divide="ignore", invalid="ignore"):
        return -(n * np.log(variance) + values / variance) / 2


def _glm(model: Regression, tables: Completed, score: Floats) -> Floats:
    """Return the log likelihood, or for a linear model the residual sum of squares."""
    outcome, eta = model._outcome(tables), score + model._offset(tables)
    if model._family == "gaussian":
        return ((outcome - eta) ** 2).sum(axis=1)
    return glm_log_likelihood(model._family, outcome, eta, np.ones(len(tables.frame)))


def _cox(model: Any, tables: Completed, score: Floats) -> Floats:
    """The partial likelihood stands in for the likelihood, with the baseline profiled out."""
    strata, weights = tables.strata(as_list(model.strata)), np.ones(len(tables.frame))
    likelihood = model._likelihood(tables.survival(model), strata, weights)
    return likelihood.evaluate(likelihood.sets.sort(score[:, None]), np.ones((len(score), 1)))[0]
