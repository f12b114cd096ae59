"""Mean outcome over the visits, by arm and assumption."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from skmi._parameters import as_list, check_level
from skmi._typing import Floats
from skmi.plot._sources import completed
from skmi.plot._style import (
    COLOURS,
    GREY,
    LINES,
    by_name,
    counts_below,
    get_axes,
    legend,
    nth,
    text,
)
from skmi.pooling._estimates import Estimates
from skmi.pooling._result import PooledResult
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column
from skmi.tables._labels import read_groups
from skmi.tables._visits import read_visits


def mean_profiles(
    draws: Any,
    outcome: Any,
    arm: Any,
    visit: Any = None,
    *,
    intervals: bool = False,
    level: float = 0.95,
    counts: bool = False,
    ax: Any = None,
) -> Any:
    """Draw each arm's mean outcome by visit: under each assumption, and of the observed values.

    Parameters
    ----------
    draws : Draws or fitted MultipleImputer, or a dict of them by assumption
        Arms differ in colour, and assumptions in line style.
    outcome : column name, or list of them
        The outcome of long data, or the visit columns of wide data.
    arm : column name
        The arm.
    visit : column name, optional
        The visit, for long data.
    intervals : bool, default=False
        Draw the confidence interval of each completed mean, by Rubin's rules. The means are not
        adjusted for covariates. Profiles are then moved slightly apart.
    level : float, default=0.95
        The intervals' confidence level.
    counts : bool, default=False
        Write beneath the axis how many outcomes were observed, by arm and visit.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import MultipleImputer, ReferenceBasedImputer, plot
    >>> trial = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["w4", "w8"])
    >>> trial["arm"], trial.loc[:9, "w8"] = [0, 1] * 20, np.nan
    >>> mi = MultipleImputer(ReferenceBasedImputer(outcome=["w4", "w8"], arm="arm")).fit(trial)
    >>> ax = plot.mean_profiles({"MAR": mi}, ["w4", "w8"], "arm", intervals=True, counts=True)
    """
    check_level(level)
    named = {name: completed(source) for name, source in by_name(draws).items()}
    observed = _means(Completed(next(iter(named.values())).frame), outcome, arm, visit, level)
    visits, arms = (observed.index.unique(axis) for axis in (0, 1))
    numeric = visit is not None and pd.api.types.is_numeric_dtype(visits)
    x = visits.to_numpy() if numeric else np.arange(len(visits))
    ax = get_axes(ax, (7.0, 4.2 + 0.2 * len(arms)) if counts else (6.5, 4.0))
    profiles: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "Observed values": (observed, {"ls": "", "marker": "o", "mfc": "white", "zorder": 3})
    }
    for i, (name, tables) in enumerate(named.items()):
        means = _means(tables, outcome, arm, visit, level).reindex(observed.index)
        profiles["Completed" if name is None else text(name)] = means, {"ls": nth(LINES, i)}
    # Side by side, so that no interval hides another.
    places = np.arange(len(arms) * len(named)).reshape(len(arms), -1)
    offsets = (
        (places - places.mean()) * (np.ptp(x) or 1) * min(0.015, 0.1 / places.size) * intervals
    )
    for i, (means, style) in enumerate(profiles.values()):
        for a, name in enumerate(arms):
            own, at = means.xs(name, level=1), x + (offsets[a, i - 1] if i else offsets[a].mean())
            ax.plot(at, own["estimate"], color=nth(COLOURS, a), **style)
            if intervals and i:
                ax.vlines(at, own["ci_low"], own["ci_high"], color=nth(COLOURS, a), lw=1)
    ax.set_xticks(x, map(text, visits))
    ax.set_xlabel("Visit" if visit is None else text(visit))
    what = "Mean" if visit is None else f"Mean {text(as_list(outcome)[0])}"
    ax.set_ylabel(f"{what} ({100 * level:g}% interval)" if intervals else what)
    if counts:
        seen = [observed["n"].xs(name, level=1).tolist() for name in arms]
        rows = [(text(name), nth(COLOURS, a), seen[a]) for a, name in enumerate(arms)]
        counts_below(ax, "Number observed", x, rows)
    keys = [
        Line2D([], [], color=nth(COLOURS, a), lw=4, label=f"{text(arm)} {text(name)}")
        for a, name in enumerate(arms)
    ]
    keys += [
        Line2D([], [], color=GREY, label=name, **style) for name, (_, style) in profiles.items()
    ]
    legend(ax, keys, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _means(tables: Completed, outcome: Any, arm: Any, visit: Any, level: float) -> pd.DataFrame:
    """Return the mean over subjects and imputations, its interval and count, by visit and arm."""
    arms = read_groups(get_column(tables.frame, arm, "arm"), "arm")
    columns = {name: tables.numbers(name, "outcome") for name in as_list(outcome)}
    by_visit = {name: (values, np.True_) for name, values in columns.items()}
    if visit is not None:
        visits, values = read_visits(get_column(tables.frame, visit, "visit")), [*columns.values()]
        by_visit = {name: (values[0], visits.codes == t) for t, name in enumerate(visits.values)}
    cells = {
        (name, text): _mean(values[:, rows & (arms.codes == a)], level)
        for name, (values, rows) in by_visit.items()
        for a, text in enumerate(arms.labels)
    }
    return pd.DataFrame(cells.values(), pd.MultiIndex.from_tuples(cells))


def _mean(values: Floats, level: float) -> dict[str, Any]:
    values = values[:, ~np.isnan(values).any(axis=0)]
    m, n = values.shape
    if n < 2:
        return {
            "estimate": values.mean() if n else np.nan,
            "ci_low": np.nan,
            "ci_high": np.nan,
            "n": n,
        }
    variance = values.var(axis=1, ddof=1) / n
    each = Estimates(["mean"], values.mean(axis=1)[:, None], variance[:, None, None], n - 1)
    result = PooledResult(each, "") if m == 1 else PooledResult._from_imputations(each)
    return {**result.summary(level).iloc[0][["estimate", "ci_low", "ci_high"]], "n": n}
