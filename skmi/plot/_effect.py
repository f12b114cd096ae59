"""A model's effect over the range of one column."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import check_number
from skmi._typing import Floats
from skmi._warnings import recording
from skmi.multiple._draws import Draws
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.plot._sources import completed, result_of
from skmi.plot._style import GREY, OBSERVED, get_axes, ratio_axis, text
from skmi.pooling._result import PooledResult
from skmi.tables._columns import Column
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import get_column, some

_MEASURES = {"gaussian": "Difference", "binomial": "Odds ratio", "poisson": "Rate ratio"}
_POINTS = 100
_MOST_TICKS = 300


def effect(
    model: Any,
    column: Any,
    *,
    analysis: Any = None,
    X: Any = None,
    reference: float | None = None,
    limits: Any = None,
    at: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the effect of a numeric column, such as a spline's, with its pointwise band.

    Each point compares a value of the column with the ``reference`` value, through all the terms
    that the column enters, and is pooled by Rubin's rules. It is a hazard, odds or rate ratio, or
    for ``Linear`` a difference. Marks along the axis show where the observed values lie.

    Parameters
    ----------
    model : MultipleImputer, Draws or analysis
        A fitted ``MultipleImputer`` whose estimator is a ``Cox``, ``FineGray``, ``Linear``,
        ``Logistic`` or ``Poisson``; any draws, with ``analysis``; or one of those models, fitted
        to a single table, with ``X``.
    column : column name
        The column to vary.
    analysis : estimator, optional
        The model to fit to the draws, in place of the ``MultipleImputer``'s estimator.
    X : DataFrame or array-like, optional
        The table that gives the column's range. By default, the one that was imputed.
    reference : float, optional
        The value with which others are compared. By default, the median of the observed values.
    limits : pair of floats, optional
        The range drawn. By default, from the 1st to the 99th percentile of the observed values.
    at : dict, optional
        The values of other columns, which matter only if they share a term with ``column``. By
        default a number's median and a category's commonest level; the title names them.
    level : float, default=0.95
        The band's confidence level.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi import plot
    >>> from skmi.analysis import Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(formula="cr(bmi, df=4) + age").fit(X, y)
    >>> plot.effect(cox, "bmi", X=X, reference=25).get_ylabel()
    'Hazard ratio against 25 (95% interval)'
    """
    analysis, result, design, tables = _read_model(model, analysis, X)
    columns = {own.name: own for own in design.columns}
    if column not in columns or columns[column].form != "number":
        numeric = [name for name, own in columns.items() if own.form == "number"]
        raise ValueError(
            f"{column!r} is not a numeric column of the model. Choose from {some(numeric, 20)}, "
            "and draw a category's levels with plot.forest."
        )
    if unknown := [name for name in at or {} if name not in columns or name == column]:
        raise ValueError(f"at names {some(unknown)}. Choose from the model's other columns.")
    observed = _observed(tables, columns[column])
    grid, reference = _grid(observed, limits, reference)
    design = Design(tuple(e for e in design.effects if any(c.name == column for c in e.columns)))
    held = {c.name: _held(tables, c, at or {}) for c in design.columns if c.name != column}
    terms = design.encode(pd.DataFrame({column: np.r_[reference, grid], **held}))
    weights = pd.DataFrame((terms[:, 1:] - terms[:, :1]).T, columns=list(design.terms))
    weights = weights[[term for term in design.terms if term in result.terms]]
    if weights.empty:
        raise ValueError(
            f"The model dropped every term of {column!r}, so it has no effect to draw."
        )
    measure = _MEASURES.get(getattr(analysis, "_family", ""), "Hazard ratio")
    is_ratio = measure != "Difference"
    curve = result.contrast(weights).summary(level, exponentiate=is_ratio)

    ax = get_axes(ax)
    ax.axhline(int(is_ratio), color=GREY, lw=0.8, ls="--")
    ax.plot(grid, curve["estimate"], color=OBSERVED)
    ax.fill_between(grid, curve["ci_low"], curve["ci_high"], color=OBSERVED, alpha=0.18, lw=0)
    _rug(ax, observed[(observed >= grid[0]) & (observed <= grid[-1])])
    if is_ratio:
        ratio_axis(ax, "y")
    ax.set_xlabel(text(tables.container.term(column)))
    ax.set_ylabel(f"{measure} against {reference:.4g} ({100 * level:g}% interval)")
    if held:
        shown = {n: f"{v:.4g}" if isinstance(v, float) else v for n, v in held.items()}
        title = ", ".join(f"{text(name)} = {text(value)}" for name, value in shown.items())
        ax.set_title(f"At {title}", loc="left", fontsize="medium")
    return ax


def _read_model(model: Any, analysis: Any, X: Any) -> tuple[Any, PooledResult, Design, Completed]:
    """Return the analysis, its result, its design, and the table that gives typical values."""
    imputed = isinstance(model, MultipleImputer | Draws)
    tables = completed(model) if imputed else None
    if analysis is not None and not imputed:
        raise TypeError("analysis goes with a MultipleImputer or Draws. Leave it out.")
    own = analysis if analysis is not None else getattr(model, "estimator", model)
    if not hasattr(own, "_learn_design"):
        raise TypeError(
            "plot.effect needs a Cox, FineGray, Linear, Logistic or Poisson model: as a fitted "
            "MultipleImputer's estimator, as analysis= beside the draws, or fitted and with X=. "
            f"Got a {type(own).__name__}."
        )
    if analysis is None:
        result, design = result_of(model), (model.estimators_[0] if imputed else model)._design
    else:
        result = model.pool(analysis)
        with recording():  # Pooling has given these warnings.
            design = analysis._learn_design(tables)
    if X is not None:
        tables = Completed.read(X)
    if tables is None:
        raise ValueError("A fitted model does not keep its data. Pass the table as X=.")
    return own, result, design, tables


def _observed(tables: Completed, column: Column) -> Floats:
    values = column.encode(get_column(tables.frame, column.name, "the model"))
    if np.isnan(values).all():  # A column that an imputer derived has only fills.
        values = tables.encode(column)[0]
    return values[~np.isnan(values)]


def _grid(observed: Floats, limits: Any, reference: Any) -> tuple[Floats, float]:
    """Return the values to draw, which include the reference so that the band closes there."""
    reference = np.median(observed) if reference is None else reference
    limits = np.quantile(observed, [0.01, 0.99]) if limits is None else limits
    check_number("reference", reference)
    if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
        raise ValueError(f"limits must be a lower and a higher number; got {limits!r}.")
    grid = np.linspace(limits[0], limits[1], _POINTS)
    return np.union1d(grid, np.clip(reference, limits[0], limits[1])), float(reference)


def _held(tables: Completed, column: Column, at: Mapping[Hashable, Any]) -> Any:
    if column.name in at:
        return at[column.name]
    values, counts = np.unique(observed := _observed(tables, column), return_counts=True)
    if column.form == "number" and len(values) > 2:
        return float(np.quantile(observed, 0.5, method="lower"))
    return column.decode(values[[counts.argmax()]]).iloc[0]


def _rug(ax: Any, values: Floats) -> None:
    if len(values) > _MOST_TICKS:
        values = np.quantile(values, np.linspace(0, 1, _MOST_TICKS), method="lower")
    style = {"color": GREY, "lw": 0.5, "alpha": 0.5}
    ax.vlines(values, 0, 0.025, transform=ax.get_xaxis_transform(), **style)
