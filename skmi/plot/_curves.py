"""Survival and cumulative incidence curves."""

from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi.analysis._at_risk import curve_context
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import final_step
from skmi.plot._sources import completed, context_of, result_of
from skmi.plot._style import (
    COLOURS,
    LINES,
    by_name,
    counts_below,
    get_axes,
    legend_above,
    nth,
    text,
)
from skmi.tables._frames import some
from skmi.tables._labels import label


def kaplan_meier(
    results: Any, *, level: float = 0.95, bands: bool = True, at_risk: Any = False, ax: Any = None
) -> Any:
    """Draw Kaplan-Meier curves, with pointwise intervals and numbers at risk.

    The curves are known at the analysis's ``times`` only, so give it a fine grid from zero, and
    end that within every group's follow-up: beyond it, a curve stays level.

    Parameters
    ----------
    results : PooledResult, KaplanMeier or MultipleImputer, or a dict of them by name
        A pooled or fitted ``KaplanMeier``, or a fitted ``MultipleImputer`` with one as its
        estimator. Groups differ in colour, and results in line style.
    level : float, default=0.95
        The intervals' confidence level.
    bands : bool, default=True
        Shade the intervals of the first result.
    at_risk : bool or list of times, default=False
        Write the first result's numbers at risk beneath the axis: at round times, or at those
        listed, which must be among the analysis's. They count observed follow-up, not imputed.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi import plot
    >>> from skmi.analysis import KaplanMeier
    >>> ax = plot.kaplan_meier(KaplanMeier(range(0, 2000, 50), by="chf").fit(*load_whas500()))
    """
    ax = _draw(results, level, bands, at_risk, ax, incidence=False)
    ax.set(ylabel="Survival probability", ylim=(0, 1.02))
    return ax


def cumulative_incidence(
    results: Any, *, level: float = 0.95, bands: bool = True, at_risk: Any = False, ax: Any = None
) -> Any:
    """Draw the cumulative incidence of a cause, with pointwise intervals and numbers at risk.

    The curves are known at the analysis's ``times`` only, so give it a fine grid from zero.

    Parameters
    ----------
    results : PooledResult, CumulativeIncidence or MultipleImputer, or a dict of them by name
        A pooled or fitted ``CumulativeIncidence``, or a fitted ``MultipleImputer`` with one as
        its estimator. Groups differ in colour, and results, such as causes, in line style.
    level : float, default=0.95
        The intervals' confidence level.
    bands : bool, default=True
        Shade the intervals of the first result.
    at_risk : bool or list of times, default=False
        Write the first result's numbers at risk beneath the axis: at round times, or at those
        listed, which must be among the analysis's. An event of any cause ends the time at risk.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi import plot
    >>> from skmi.analysis import CumulativeIncidence
    >>> X = pd.DataFrame({"years": [1, 2, 3, 4, 5, 6], "status": [1, 2, 0, 1, 2, 0]})
    >>> relapse = CumulativeIncidence(range(6), cause=1, censored=0, time="years", event="status")
    >>> plot.cumulative_incidence(relapse.fit(X)).get_ylabel()
    'Cumulative incidence'
    """
    ax = _draw(results, level, bands, at_risk, ax, incidence=True)
    ax.set(ylabel="Cumulative incidence", ylim=(0, min(ax.get_ylim()[1], 1.02)))
    return ax


def _draw(results: Any, level: float, bands: bool, at_risk: Any, ax: Any, incidence: bool) -> Any:
    named = by_name(results)
    tables = {name: _curves(source, level, incidence) for name, source in named.items()}
    times, counts = _numbers_at_risk(next(iter(named.values())), at_risk)
    ax = get_axes(ax, (6.0, 4.0 + 0.2 * (len(counts) + 1) * bool(counts)))
    colours: dict[str, str] = {}
    rows, drawn = [], len(ax.lines)
    for i, (name, curves) in enumerate(tables.items()):
        # A term reads "S(2 | arm=1)", or "S(2)" for a single curve.
        groups = np.array([term.partition(" | ")[2][:-1] for term in curves.index])
        for group, curve in curves.groupby(groups, sort=False):
            colour = colours.setdefault(group, nth(COLOURS, len(colours)))
            key = ", ".join(text(part) for part in (group, name) if part not in ("", None))
            _curve(ax, curve, bands and i == 0, color=colour, ls=nth(LINES, i), label=key)
            if counts and i == 0:
                value = label(curve["group"].iloc[0]) if group else ""
                rows.append((text(value), colour, counts[value]))
    if rows:
        ax.set_xticks(times)
        counts_below(ax, "Number at risk", times, rows)
    ax.set(xlabel="Time", xlim=(0, None))
    if len(colours) > 1 or None not in named:
        legend_above(
            ax, list(ax.lines)[drawn:], ncols=len(named) if len(named) > 1 else min(len(colours), 3)
        )
    return ax


def _curves(source: Any, level: float, incidence: bool) -> pd.DataFrame:
    result = result_of(source)
    points = result._total.points
    if points is not None and points.incidence != incidence:
        other = "cumulative_incidence" if points.incidence else "kaplan_meier"
        raise ValueError(f"These curves are of the other kind. Draw them with plot.{other}.")
    return result.curves(level).sort_values("time", kind="stable")


def _numbers_at_risk(source: Any, at_risk: Any) -> tuple[list[float], dict[str, list[int]]]:
    if at_risk is False or at_risk is None:
        return [], {}
    if isinstance(source, MultipleImputer):
        context = curve_context(final_step(source.estimator), completed(source))
    elif "at_risk" not in (context := context_of(source)):
        raise ValueError(
            "This result holds no numbers at risk. Pass a fitted MultipleImputer whose estimator "
            "is the analysis, or leave at_risk out."
        )
    times = context["ticks"] if at_risk is True else as_list(at_risk)
    near = np.isclose(np.array(times, dtype=float)[:, None], context["times"], 1e-9, 0)
    if not len(times) or not near.any(axis=1).all():
        raise ValueError(
            f"at_risk must list some of the analysis's times, {some(context['times'])}; got "
            f"{some(times, 20)}. Add them to its times, or use at_risk=True."
        )
    at = near.argmax(axis=1)
    return times, {name: [row[i] for i in at] for name, row in context["at_risk"].items()}


def _curve(ax: Any, curve: pd.DataFrame, band: bool, **style: Any) -> None:
    ax.step(curve["time"], curve["estimate"], where="post", **style)
    if band:
        shade = {"color": style["color"], "alpha": 0.18, "lw": 0}
        ax.fill_between(curve["time"], curve["ci_low"], curve["ci_high"], step="post", **shade)
