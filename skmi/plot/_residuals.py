"""Residuals of a fitted model."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special
from scipy.interpolate import CubicSpline

from skmi._parameters import as_list, check_level
from skmi._typing import Floats
from skmi._warnings import warnings_once
from skmi.plot._style import COLOURS, GREY, get_panels, text
from skmi.pooling._rules import rubins_rules
from skmi.tables._frames import some
from skmi.validation._hazards import EventFit, event_fits

_MOST_POINTS = 2000


def scaled_residuals(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    terms: Any = None,
    sample_weight: Any = None,
    transform: str = "km",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each coefficient of a Cox model against time, from its scaled Schoenfeld residuals.

    Under proportional hazards the smooth curve is level. It is a natural spline with four
    coefficients, pooled over the imputations by Rubin's rules. The points are the first table's
    residuals, or 2,000 of them evenly spread.

    Parameters
    ----------
    model, X, y, sample_weight, transform
        As for ``validation.proportional_hazards``.
    terms : str or list of str, optional
        Coefficients, or the factors or splines that they belong to; by default, all.
    level : float, default=0.95
        The pointwise band's confidence level.
    ax : matplotlib Axes, or an array of them, optional
        One for each coefficient.

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> from skmi import plot
    >>> from skmi.analysis import Cox
    >>> X, y = load_veterans_lung_cancer()
    >>> cox = Cox(["Age_in_years", "Karnofsky_score"]).fit(X, y)
    >>> [panel.get_title() for panel in plot.scaled_residuals(cox, X, y)]
    ['Age_in_years', 'Karnofsky_score']
    """
    check_level(level)
    with warnings_once():
        fits = event_fits(model, X, y, sample_weight, transform)
        first = next(fits)
        chosen, (times, at) = _chosen(first, terms), np.unique(first.times, return_index=True)
        if len(times) < 5:
            raise ValueError(f"There are {len(times)} event times, and a smooth curve needs five.")
        # Imputed times give each table its own scale, so all are placed on the first's.
        axis = times, first.scale[at]
        each = [_smooth(first, *axis), *(_smooth(fit, *axis) for fit in fits)]
    curves, variances, coefs = (np.array(part) for part in zip(*each))
    curve, total, _ = rubins_rules(curves, variances)
    margin, grid = special.ndtri((1 + level) / 2) * np.sqrt(total), _grid(axis[1])
    shown = np.argsort(first.times)[:: -(-len(first.times) // _MOST_POINTS)]
    shown, residuals = shown[first.weights[shown] > 0], first.scaled_residuals()
    ticks = np.interp(np.linspace(grid[0], grid[-1], 9)[1::2], axis[1], times)
    ticks = np.unique([float(f"{tick:.2g}") for tick in ticks]) if _spread(ticks) else ticks
    panels = get_panels(ax, len(chosen))
    for panel, j in zip(panels, chosen):
        panel.plot(first.scale[shown], residuals[j, shown], ".", color=GREY, ms=3, alpha=0.4)
        band = curve[j] - margin[j], curve[j] + margin[j]
        panel.fill_between(grid, *band, color=COLOURS[0], alpha=0.25, lw=0, zorder=2)
        panel.plot(grid, curve[j], color=COLOURS[0])
        panel.axhline(coefs[:, j].mean(), color=COLOURS[1], ls="--", lw=1)
        panel.set_xticks(np.interp(ticks, *axis), [f"{tick:.4g}" for tick in ticks])
        panel.set(title=text(first.cox.terms_[j]), xlabel="Time", ylabel="Log hazard ratio")
    if ax is None:
        handles = [
            Line2D([], [], color=COLOURS[0], label="Over time"),
            Patch(color=COLOURS[0], alpha=0.25, lw=0, label=f"{100 * level:g}% band"),
            Line2D([], [], color=COLOURS[1], ls="--", lw=1, label="Constant"),
        ]
        panels[0].figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return panels


def _chosen(fit: EventFit, terms: Any) -> list[int]:
    known: dict[str, Any] = {**fit.effects, **{term: [j] for j, term in enumerate(fit.cox.terms_)}}
    names = as_list(terms) or fit.cox.terms_
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"There is no term {some(unknown)}. Choose from {some(known, 20)}.")
    return [j for name in names for j in known[name]]


def _spread(ticks: Floats) -> bool:
    """Say whether two digits tell the ticks apart, as they may not for ages or dates."""
    return len({f"{tick:.2g}" for tick in ticks}) == len(ticks)


def _grid(scale: Floats) -> Floats:
    return np.linspace(scale[0], scale[-1], 60)


def _smooth(fit: EventFit, times: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each coefficient's curve and its variance on the grid, and the constant."""
    knots = np.unique(np.quantile(scale, np.linspace(0, 1, 4)))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    basis, drawn = spline(np.interp(fit.times, times, scale)), spline(_grid(scale))
    inverse = np.linalg.pinv(basis.T * fit.weights @ basis)
    curves = fit.scaled_residuals() * fit.weights @ basis @ inverse @ drawn.T
    # A scaled residual's variance is about the coefficient's, times the number of events.
    each = fit.weights.sum() * np.diag(fit.inverse())
    return curves, np.outer(each, (drawn @ inverse * drawn).sum(axis=1)), fit.cox.coef_
