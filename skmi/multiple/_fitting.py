"""Fit an estimator or an analysis to each completed table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sklearn.base import clone

from skmi._parallel import Runner, chunks
from skmi._random import derive_seed, seeded
from skmi._typing import Floats
from skmi.analysis._base import Analysis
from skmi.analysis._hazard_regression import HazardRegression, TrainingRows
from skmi.analysis._regression import Regression
from skmi.analysis._selection import BackwardSelection
from skmi.multiple._pipelines import final_step, layers
from skmi.multiple._readers._moving_terms import (
    check_formula,
    check_pipelines,
    probe_rows,
    probed_terms,
)
from skmi.multiple._readers._returned import from_result
from skmi.multiple._readers._sklearn import covariance_reader, from_estimator
from skmi.multiple._roles import check_roles
from skmi.pooling._estimates import Estimates
from skmi.pooling._result import PooledResult
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._knowledge import check_term_names, check_terms

# Some of the tables, and the number of the first.
Part = tuple[int, Completed]


def split(tables: Completed, batched: bool) -> list[Part]:
    """Chunks for what takes stacked arrays; otherwise single tables, so workers share evenly."""
    single = [range(k, k + 1) for k in range(tables.m)]
    parts = chunks(tables.m, tables.frame.size) if batched else single
    return [(part.start, tables.select(part)) for part in parts]


def _needs_all_tables(estimator: Any) -> bool:
    return getattr(estimator, "_needs_all_tables", False)


def _parts_for(estimator: Any, tables: Completed) -> list[Part]:
    if _needs_all_tables(estimator):
        return [(0, tables)]
    for inner in filter(_needs_all_tables, layers(estimator)):
        raise TypeError(
            f"{type(inner).__name__} must see all the tables at once, and a "
            f"{type(estimator).__name__} would give it one at a time. Pass it alone: move other "
            "steps inside it or into the imputer, and put a search around the MultipleImputer."
        )
    return split(tables, isinstance(estimator, Analysis))


@contextmanager
def naming_imputation(k: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This happened on imputation {k + 1}; draws_[{k}] is its table.")
        raise


def fit_estimators(
    estimator: Any, tables: Completed, seed: int, runner: Runner, params: dict[str, Any]
) -> list[Any]:
    parts = _parts_for(estimator, tables)
    check_roles(estimator, tables)
    fitted = runner.map("estimate", _fit, parts, clone(estimator), seed, params)
    models = [model for own in fitted for model in own]
    for k, model in enumerate(models):
        # A worker sends back its own copy of the table, where all the models can share one.
        own = getattr(model, "analysis_", model)
        if isinstance(own, HazardRegression) and isinstance(own._steps, TrainingRows):
            own._steps = replace(own._steps, tables=tables.select(range(k, k + 1)))
    return models


def _fit(part: Part, estimator: Any, seed: int, params: dict[str, Any]) -> list[Any]:
    k, tables = part
    if isinstance(estimator, Analysis):
        return estimator._fit_each(tables, **params)
    model = seeded(estimator, derive_seed(seed, k), override=False)
    if _needs_all_tables(model):
        return model._fit_each(tables, **params)
    with naming_imputation(k):
        model.fit(tables.table(0), tables.outcome(0), **params)
    return [model]


def analyse(analysis: Any, tables: Completed, runner: Runner) -> list[Estimates]:
    """Return the estimates of every table, in order, from anything that ``pool`` takes."""
    if isinstance(analysis, type):
        raise TypeError(f"analysis is a class. Pass an instance: {analysis.__name__}(...).")
    if not hasattr(analysis, "fit") and not callable(analysis):
        raise TypeError(f"analysis must be an estimator or a function (X, y); got {analysis!r}.")
    if hasattr(analysis, "fit") and not isinstance(final_step(analysis), Analysis):
        covariance_reader(final_step(analysis))  # Refuse before fitting m models for nothing.
    parts, probe = _parts_for(analysis, tables), probe_rows(analysis, tables)
    check_roles(analysis, tables)
    estimates, probed = zip(*runner.map("analyse", _analyse, parts, analysis, probe))
    check_pipelines(analysis, probed)
    if not hasattr(analysis, "fit"):
        check_formula(estimates[0].terms, tables)
        check_term_names(tables, estimates[0].terms)
    else:
        _check_products(analysis, tables, estimates[0].terms)
    return list(estimates)


def _check_products(analysis: Any, tables: Completed, terms: Sequence[str]) -> None:
    analysis = analysis.analysis if isinstance(analysis, BackwardSelection) else analysis
    has_formula = isinstance(analysis, Regression | HazardRegression) and analysis.formula
    if tables.all_modelled and has_formula:
        effects = analysis._learn_design(tables).effects
        check_terms(tables, Design(tuple(e for e in effects if not {*terms}.isdisjoint(e.terms))))


def with_context(result: PooledResult, analysis: Any, tables: Completed) -> PooledResult:
    """Attach the counts and labels that a report or a plot shows beside the estimates."""
    if isinstance(analysis, Analysis):
        result._context = analysis._context(tables)
    return result


def _analyse(part: Part, analysis: Any, probe: Any) -> tuple[Estimates, Floats | None]:
    k, tables = part
    if isinstance(analysis, Analysis):
        return analysis._estimate_each(tables), None
    X, y = tables.table(0), tables.outcome(0)
    with naming_imputation(k):
        if not hasattr(analysis, "fit"):
            return from_result(analysis(X, y), X), None
        model = seeded(analysis, k, override=False).fit(X, y)
        return from_estimator(model, X, y), probed_terms(model, probe)


def read_estimators(
    estimators: list[Any], tables: Completed, sample_weight: Any
) -> list[Estimates]:
    estimates = []
    for k, estimator in enumerate(estimators):
        # Our own analyses keep their covariance, so their tables need not be built.
        ours = isinstance(final_step(estimator), Analysis)
        X, y = (None, None) if ours else (tables.table(k), tables.outcome(k))
        estimates.append(from_estimator(estimator, X, y, sample_weight))
    _check_products(estimators[0], tables, estimates[0].terms)
    probe = probe_rows(estimators[0], tables)
    check_pipelines(estimators[0], [probed_terms(estimator, probe) for estimator in estimators])
    return estimates
