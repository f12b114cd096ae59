"""A model's calibration and its net benefit."""

from typing import Any

import numpy as np
from matplotlib import ticker

from skmi.plot._style import COLOURS, GREY, LINES, by_name, get_axes, legend_above, nth, text
from skmi.validation._performance import Performance


def calibration(results: Any, *, bands: bool = True, ax: Any = None) -> Any:
    """Draw observed against predicted risk, above a histogram of the predicted risks.

    Parameters
    ----------
    results : Performance, or a dict of them by name
        From ``validation.performance``. Several are drawn together, such as cohorts or models.
    bands : bool, default=True
        Shade each curve's pointwise 95% interval.
    ax : matplotlib Axes, optional
        Where to draw. The histogram takes a strip below the curve.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi import plot, validation
    >>> from skmi.analysis import Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(["age", "chf", "hr"]).fit(X[::2], y[::2])
    >>> plot.calibration(validation.performance(cox, X[1::2], y[1::2], horizon=365)).get_ylabel()
    'Observed risk by time 365'
    """
    named = _read(results)
    ax = get_axes(ax, (5.0, 5.4))
    shown = ["predicted", "ci_high" if bands else "observed"]
    highest = max(np.nanmax(result.calibration[shown]) for result in named.values())
    top = min(1.0, 1.05 * max(highest, *(result.risks.max() for result in named.values())))
    ax.plot([0, top], [0, top], color=GREY, lw=0.8, ls="--", label="Perfect calibration")
    edges = np.linspace(0, top, 51)
    shares = [np.histogram(r.risks, edges)[0] / len(r.risks) for r in named.values()]
    floor, height = -0.17 * top, 0.14 * top / np.max(shares)
    for i, (name, result) in enumerate(named.items()):
        curve, colour = result.calibration, nth(COLOURS, i)
        style = {"color": colour, "ls": nth(LINES, i), "marker": "o" if len(curve) < 10 else ""}
        ax.plot(curve["predicted"], curve["observed"], label=_label(name), **style)
        shade = {"color": colour, "lw": 0}
        if bands:
            ax.fill_between(
                curve["predicted"], curve["ci_low"], curve["ci_high"], alpha=0.18, **shade
            )
        ax.stairs(floor + height * shares[i], edges, baseline=floor, fill=True, alpha=0.5, **shade)
    ticks = [t for t in ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, top) if t <= top]
    ax.axhline(0, color=GREY, lw=0.5)
    ax.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(floor, top), aspect="equal")
    ax.set(xlabel=f"Predicted risk{_by_when(named)}", ylabel=f"Observed risk{_by_when(named)}")
    legend_above(ax)
    return ax


def decision_curve(results: Any, *, ax: Any = None) -> Any:
    """Draw the net benefit of treating by the model, beside treating all and treating none.

    Parameters
    ----------
    results : Performance, or a dict of them by name
        From ``validation.performance``, whose ``thresholds`` set the range. Models that are
        compared on the same patients share one line for treating all.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi import plot, validation
    >>> from skmi.analysis import Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(["age", "chf", "hr"]).fit(X[::2], y[::2])
    >>> plot.decision_curve(validation.performance(cox, X[1::2], y[1::2], horizon=365)).get_ylabel()
    'Net benefit'
    """
    named = _read(results)
    ax = get_axes(ax)
    tables = {name: result.net_benefit.sort_index() for name, result in named.items()}
    first = next(iter(tables.values()))
    shared = all(table["treat_all"].equals(first["treat_all"]) for table in tables.values())
    marker = "o" if len(first) < 10 else ""
    for i, (name, table) in enumerate(tables.items()):
        style = {"color": nth(COLOURS, i), "ls": nth(LINES, i), "marker": marker}
        ax.plot(table["model"], label=_label(name), zorder=3, **style)
        if not shared:
            ax.plot(table["treat_all"], label=f"Treat all, {text(name)}", lw=0.8, **style)
    if shared:
        ax.plot(first["treat_all"], color=GREY, lw=1, marker=marker, label="Treat all")
    ax.axhline(0, color="black", lw=0.8, ls=":", label="Treat none")
    # Treating all falls without bound, and what lies far below zero is of no interest.
    top = max(1e-3, *(table.to_numpy().max() for table in tables.values()))
    ax.set(xlabel=f"Threshold of risk{_by_when(named)}", ylabel="Net benefit")
    ax.set_ylim(-0.15 * top, 1.08 * top)
    legend_above(ax)
    return ax


def _read(results: Any) -> dict[Any, Performance]:
    named = by_name(results)
    if wrong := [result for result in named.values() if not isinstance(result, Performance)]:
        raise TypeError(
            f"This plot needs what validation.performance returns; got {type(wrong[0]).__name__}."
        )
    return named


def _label(name: Any) -> str:
    return "Model" if name is None else text(name)


def _by_when(named: dict[Any, Performance]) -> str:
    horizon, *others = {result.horizon for result in named.values()}
    return "" if others or horizon is None else f" by time {horizon:g}"
