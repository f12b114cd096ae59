"""Whether the chains have mixed, and whether the fills are plausible."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from skmi._parameters import as_list, check_option
from skmi._typing import Floats
from skmi.plot._sources import completed, fitted_step
from skmi.plot._style import IMPUTED, OBSERVED, get_panels, legend_above, text
from skmi.tables._columns import Column
from skmi.tables._frames import some
from skmi.tables._kinds import infer_kind

_MOST_PANELS = 12
_MOST_CURVES = 20
# Fewer fills than this say too little for a density, so each is drawn.
_FEWEST_FOR_DENSITY = 15


def traces(imputer: Any, columns: Any = None, *, statistic: str = "mean", ax: Any = None) -> Any:
    """Follow each chain's fills over the cycles. Healthy chains cross freely, with no trend.

    Parameters
    ----------
    imputer : MultipleImputer, or a covariate imputer
        Fitted.
    columns : column name or list of them, optional
        By default the incomplete columns; of more than 12, those with the largest R-hat.
    statistic : {"mean", "sd"}, default="mean"
        Of the filled values; for levels, of their positions.
    ax : matplotlib Axes, or an array of them, optional
        One for each column.

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_flchain
    >>> from skmi import MultipleImputer, NelsonAalenCovariateImputer, plot
    >>> X, y = load_flchain()
    >>> imputer = NelsonAalenCovariateImputer(hazard="cox", log_transform=["creatinine"])
    >>> mi = MultipleImputer(imputer, n_imputations=5, random_state=0)
    >>> axes = plot.traces(mi.fit(X[["age", "creatinine"]], y))
    """
    check_option("statistic", statistic, ("mean", "sd"))
    imputer = fitted_step(imputer, "traces_", "covariate imputer")
    rhat = imputer.rhat_
    ranked = rhat.sort_values(ascending=False) if len(rhat) > _MOST_PANELS else rhat
    names = _choose(columns, list(ranked.index))
    panels = get_panels(ax, len(names))
    for panel, name in zip(panels, names):
        lines = imputer.traces_[statistic].xs(name, level="column").unstack("chain")
        style = {
            "color": OBSERVED,
            "alpha": 0.5,
            "lw": 0.9,
            "marker": "" if len(lines) > 1 else "o",
        }
        panel.plot(lines.index, lines.to_numpy()[:, :_MOST_CURVES], **style)
        mixing = "" if np.isnan(rhat.loc[name]) else rf" ($\hat R$ = {rhat.loc[name]:.2f})"
        what = "Mean" if statistic == "mean" else "SD"
        panel.set(title=text(name) + mixing, xlabel="Cycle", ylabel=f"{what} of fills")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return panels


def distributions(draws: Any, columns: Any = None, *, kind: str = "auto", ax: Any = None) -> Any:
    """Compare each column's observed values with each imputation's fills.

    They may rightly differ when values are not missing completely at random; look for fills that
    are impossible. A discrete column gets bars, with the range over imputations as a line. If no
    observed value is negative, a density goes below zero only where fills do.

    Parameters
    ----------
    draws : Draws, or a fitted MultipleImputer
        The first 20 imputations are drawn.
    columns : column name or list of them, optional
        By default the filled columns; of more than 12, those with most fills.
    kind : {"auto", "density", "strip"}, default="auto"
        How a continuous column is drawn. A strip plot has a point for each value, and is chosen
        where there are fewer than 15 fills in a table.
    ax : matplotlib Axes, or an array of them, optional
        One for each column.

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> from sksurv.datasets import load_flchain
    >>> from skmi import MultipleImputer, NelsonAalenCovariateImputer, plot
    >>> X, y = load_flchain()
    >>> imputer = NelsonAalenCovariateImputer(log_transform=["creatinine"])
    >>> mi = MultipleImputer(imputer, n_imputations=5, random_state=0)
    >>> axes = plot.distributions(mi.fit(X[["age", "creatinine"]], y))
    """
    check_option("kind", kind, ("auto", "density", "strip"))
    tables = completed(draws)
    filled = list(tables.patches)
    if len(filled) > _MOST_PANELS:
        filled.sort(key=lambda name: -len(tables.patches[name].rows))
    names = _choose(columns, filled)
    panels = get_panels(ax, len(names))
    for panel, name in zip(panels, names):
        patch = tables.patches[name]
        observed = np.delete(patch.column.encode(tables.frame[name]), patch.rows)
        observed, fills = observed[~np.isnan(observed)], patch.values[:_MOST_CURVES]
        if not len(observed):
            raise ValueError(
                f"Every cell of {name!r} was replaced, so none is observed. Leave it out."
            )
        few = len(patch.rows) < _FEWEST_FOR_DENSITY
        draw = _strips if kind == "strip" or (kind == "auto" and few) else _densities
        if infer_kind(patch.column, np.r_[observed, fills[0]]) != "continuous":
            draw = _shares
        draw(panel, patch.column, observed, fills)
    keys = [
        Line2D([], [], color=c, lw=2, label=n)
        for n, c in [("Observed", OBSERVED), ("Imputed", IMPUTED)]
    ]
    legend_above(panels[0], keys)
    return panels


def _choose(columns: Any, available: Sequence[Hashable]) -> list[Hashable]:
    if not available:
        raise ValueError("No column of X was drawn, so there is nothing to plot.")
    names = as_list(columns) or list(available[:_MOST_PANELS])
    if unknown := [name for name in names if name not in available]:
        raise ValueError(f"{some(unknown)} had no fills. Choose from {some(available, 20)}.")
    return names


def _densities(ax: Any, column: Column, observed: Floats, fills: Floats) -> None:
    from scipy.stats import gaussian_kde

    low, high = np.quantile(np.r_[observed, fills.ravel()], [0.001, 0.999])
    low, high = low - (high - low) / 10, high + (high - low) / 10
    positive = column.form != "date" and observed.min() >= 0
    thin, thick = {"color": IMPUTED, "lw": 0.8, "alpha": 0.5}, {"color": OBSERVED, "lw": 2}
    for values, style in [*((row, thin) for row in fills), (observed, thick)]:
        bounded = positive and values.min() >= 0
        grid = np.linspace(max(low, 0) if bounded else low, high, 200)
        if np.ptp(values):
            density = gaussian_kde(values)
            # What the kernel spreads below zero is reflected back, so the area stays one.
            ax.plot(
                _shown(column, grid), density(grid) + (density(-grid) if bounded else 0), **style
            )
        else:
            ax.axvline(_shown(column, values[:1])[0], **style)
    ax.set(xlabel=_name(column), ylabel="Density", ylim=(0, None))
    if positive and fills.min() >= 0 and ax.get_xlim()[0] < 0:
        ax.set_xlim(left=0)


def _strips(ax: Any, column: Column, observed: Floats, fills: Floats) -> None:
    # The observed values are many, so their strip is wider, and stands apart.
    width = 0.3 + len(fills) / 12
    jitter = np.random.default_rng(0).uniform(-width, width, len(observed))
    faint = float(np.clip(150 / len(observed), 0.1, 0.6))
    ax.scatter(jitter - width - 0.3, _shown(column, observed), 7, OBSERVED, alpha=faint, lw=0)
    number = np.arange(1, len(fills) + 1)
    ax.scatter(number.repeat(fills.shape[1]), _shown(column, fills.ravel()), 9, IMPUTED, lw=0)
    ticks = number if len(fills) <= 6 else number[4::5]
    ax.set_xticks([-width - 0.3, *ticks], ["Obs.", *map(str, ticks)])
    ax.set(xlabel="Imputation", ylabel=_name(column))


def _shown(column: Column, values: Floats) -> Any:
    return np.asarray(column.decode(values)) if column.form == "date" else values


def _name(column: Column) -> str:
    return text(column.name) + (" (days)" if column.form == "duration" else "")


def _shares(ax: Any, column: Column, observed: Floats, fills: Floats) -> None:
    levels = np.unique(np.r_[observed, fills.ravel()])
    at = np.arange(len(levels))
    shares = (fills[:, :, None] == levels).mean(axis=1)
    ax.bar(at - 0.2, (observed[:, None] == levels).mean(axis=0), 0.38, color=OBSERVED)
    ax.bar(at + 0.2, shares.mean(axis=0), 0.38, color=IMPUTED)
    ax.vlines(at + 0.2, shares.min(axis=0), shares.max(axis=0), color="black", lw=0.8)
    names = [text(value) for value in column.decode(levels)]
    ax.set_xticks(at, names, rotation=90 * (len("".join(names)) > 30))
    ax.set(xlabel=text(column.name), ylabel="Share")
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
