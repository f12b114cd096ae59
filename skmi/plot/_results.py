"""Estimates with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list, check_count, check_number
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._report import rounded
from skmi.plot._sources import completed, context_of, result_of
from skmi.plot._style import (
    COLOURS,
    GREY,
    MARKERS,
    by_name,
    get_axes,
    legend_above,
    nth,
    ratio_axis,
    text,
)
from skmi.tables._columns import describe
from skmi.tables._completed import Completed
from skmi.tables._frames import some

_SHOWN = ["estimate", "ci_low", "ci_high"]


def forest(
    results: Any,
    terms: Any = None,
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    estimates: bool = False,
    decimals: int = 2,
    per: Any = None,
    X: Any = None,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Draw estimates with their intervals.

    Parameters
    ----------
    results : PooledResult, fitted analysis or fitted MultipleImputer, or a dict of them by name
        Several are drawn side by side, such as imputed and complete-case results.
    terms : str or list of str, optional
        By default, all; of ``Subgroups``, the effect in each subgroup.
    level : float, default=0.95
        The intervals' confidence level.
    exponentiate : bool, default=False
        Draw hazard or odds ratios, on a log axis.
    estimates : bool, default=False
        Print each estimate and its interval to the right of the plot.
    decimals : int, default=2
        The decimal places of the printed numbers.
    per : dict or "sd", optional
        By term, the change in its column whose effect is shown: a number, such as
        ``{"age": 10}``, or ``"sd"`` for the standard deviation of the observed values. ``"sd"``
        alone applies to every term that is a numeric column with more than two values.
    X : DataFrame or array-like, optional
        The table from which standard deviations are taken. By default, that of the first
        ``MultipleImputer`` in ``results``. All results share them.
    labels : dict, optional
        By term, the text to show in place of its name.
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
    >>> cox = Cox(["age", "gender", "chf"]).fit(*load_whas500())
    >>> plot.forest(cox, exponentiate=True, estimates=True, per={"age": 10}).get_xscale()
    'log'
    """
    check_count("decimals", decimals, 0, 15)
    named, labels = by_name(results), dict(labels or {})
    found = {
        name: own if hasattr(own, "summary") else result_of(own) for name, own in named.items()
    }
    tables = {name: result.summary(level, exponentiate) for name, result in found.items()}
    known = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    usual = (_usual_terms(found[name], table, exponentiate) for name, table in tables.items())
    terms = as_list(terms) or list(dict.fromkeys(term for own in usual for term in own))
    asked = [*terms, *labels, *(per if isinstance(per, Mapping) else ())]
    if unknown := [term for term in asked if term not in known]:
        raise ValueError(f"There is no term {some(unknown)}. Choose from {some(known, 20)}.")
    units, notes = _units(per, terms, X, named)
    height = 1.3 + len(terms) * (0.2 + (0.19 if estimates else 0.15) * len(tables))
    ax = get_axes(ax, (7.5 if estimates else 6.0, height))
    ax.axvline(int(exponentiate), color=GREY, lw=0.8, ls="--")
    for i, (name, table) in enumerate(tables.items()):
        rows = table.reindex(terms)[_SHOWN]
        rows = rows.pow(units, axis=0) if exponentiate else rows.mul(units, axis=0)
        rows[_SHOWN[1:]] = np.sort(rows[_SHOWN[1:]], axis=1)  # A negative unit swaps them.
        y = np.arange(len(terms)) + (i - (len(tables) - 1) / 2) * 0.66 / len(tables)
        ax.hlines(y, rows["ci_low"], rows["ci_high"], color=nth(COLOURS, i))
        ax.plot(rows["estimate"], y, nth(MARKERS, i), color=nth(COLOURS, i), ms=5, label=text(name))
        if estimates:
            _print_beside(ax, rows, y, decimals, nth(COLOURS, i) if len(tables) > 1 else None)
    ax.set_yticks(range(len(terms)), [text(labels.get(t, t)) + notes.get(t, "") for t in terms])
    what = "Ratio" if exponentiate else "Estimate"
    ax.set(ylim=(len(terms) - 0.5, -0.5), xlabel=f"{what} ({100 * level:g}% interval)")
    if estimates:
        heading = f"{what} ({100 * level:g}% CI)"
        ax.annotate(heading, (1, 1), (10, 4), "axes fraction", "offset points", weight="bold")
    if exponentiate:
        ratio_axis(ax)
    if None not in tables:
        legend_above(ax, list(ax.lines)[-len(tables) :])
    return ax


def _usual_terms(source: Any, table: pd.DataFrame, exponentiate: bool) -> list[str]:
    context = context_of(source)
    if effects := [row["effect"] for row in context.get("rows", ()) if row["subgroup"]]:
        return [term for term in effects if term in table.index]
    proportions = context.get("proportions", ()) if exponentiate else ()
    return [term for term in table.index if term not in proportions]


def _units(
    per: Any, terms: list[str], X: Any, named: dict[Any, Any]
) -> tuple[list[float], dict[str, str]]:
    """Return what each term's coefficient is multiplied by, and the words that say so."""
    if isinstance(per, str) and per == "sd":
        per = dict.fromkeys(_standard_deviations(X, named, fewest=3), "sd")
    if per is not None and not isinstance(per, Mapping):
        raise ValueError(
            f"per must be a dict by term, such as {{'age': 10}}, or 'sd'; got {per!r}."
        )
    units, notes = dict(per or {}), {}
    by_sd = [term for term, unit in units.items() if isinstance(unit, str) and unit == "sd"]
    spreads = _standard_deviations(X, named, fewest=2) if by_sd else {}
    for term, unit in units.items():
        if term not in by_sd:
            check_number(f"per[{term!r}], unless it is 'sd',", unit)
            if not unit:
                raise ValueError(f"per[{term!r}] is zero. Give the change whose effect is wanted.")
            notes[term] = f", per {abs(unit):g}{' lower' if unit < 0 else ''}"
        elif term in spreads:
            units[term], notes[term] = spreads[term], f", per SD ({spreads[term]:.3g})"
        else:
            raise ValueError(
                f"The term {term!r} is not a numeric column that varies, so it has no standard "
                "deviation here. Give its unit as a number."
            )
    return [units.get(term, 1.0) for term in terms], notes


def _standard_deviations(X: Any, named: dict[Any, Any], fewest: int) -> dict[str, float]:
    """Return, by term, those of the numeric columns that have at least ``fewest`` values."""
    fitted = [source for source in named.values() if isinstance(source, MultipleImputer)]
    if X is None and not fitted:
        raise ValueError("A standard deviation needs the data. Pass the table as X=.")
    tables = completed(fitted[0]) if X is None else Completed.read(X)
    spreads = {}
    for name, series in tables.frame.items():
        if (column := describe(series)).form == "number" and series.nunique() >= fewest:
            spreads[tables.container.term(name)] = float(np.nanstd(column.encode(series), ddof=1))
    return spreads


def _print_beside(ax: Any, rows: pd.DataFrame, y: Any, decimals: int, colour: Any) -> None:
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    for at, row in zip(y, rows.to_numpy()):
        if not np.isnan(row[0]):
            line = "{} ({} to {})".format(*(rounded(value, decimals) for value in row))
            ax.annotate(
                line.replace("-", "\N{MINUS SIGN}"), (1, at), (10, 0), color=colour, **place
            )
