"""Colours, axes and legends that all the plots share."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

from skmi.tables._labels import label

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
OBSERVED, IMPUTED = COLOURS[:2]
PALE, GREY = "#E6EEF4", "#666666"
# Series also differ in line and marker, for print in black and white.
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")


def nth(options: Sequence[Any], i: int) -> Any:
    return options[i % len(options)]


def text(value: Any) -> str:
    """A user's label, in which matplotlib must not read a dollar sign as mathematics."""
    return label(value).replace("$", r"\$")


def by_name(things: Any) -> dict[Any, Any]:
    """Read a parameter that takes one thing, or a dict of several to compare."""
    if not isinstance(things, Mapping):
        return {None: things}
    if not things:
        raise ValueError("The dict is empty. Give at least one thing to plot.")
    return dict(things)


def get_axes(ax: Any, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def get_panels(ax: Any, count: int) -> Any:
    """Return an array of ``count`` axes."""
    if ax is None:
        columns = min(count, 2 if count == 4 else 3)
        rows = -(-count // columns)
        figure = plt.figure(
            figsize=(max(3.2 * columns, 4.5), 2.5 * rows + 0.5), layout="constrained"
        )
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    if np.size(ax) != count:
        raise ValueError(f"ax has {np.size(ax)} axes for {count} columns. Give one for each.")
    return np.array([get_axes(panel) for panel in np.ravel(ax)])


def legend_above(ax: Any, handles: Sequence[Any] | None = None, **options: Any) -> None:
    """Place the legend where it covers no data."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": min(len(handles), 3)}
    legend(ax, handles, **(place | options))


def legend(ax: Any, handles: Sequence[Any], **options: Any) -> None:
    """Show every handle, though matplotlib would hide a label that starts with an underscore."""
    box = ax.legend(handles, [" "] * len(handles), frameon=False, **options)
    for entry, handle in zip(box.get_texts(), handles):
        entry.set_text(handle.get_label())


def ratio_axis(ax: Any, which: str = "x") -> None:
    """A log axis with plain numbers, however narrow its range."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    subs = (1, 1.5, 2, 3, 5, 7) if high / low < 15 else (1, 2, 5) if high / low < 1000 else (1,)
    even = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])  # These steps put a tick at 1.
    axis.set_major_locator(even if high / low < 6 else ticker.LogLocator(subs=subs))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def counts_below(ax: Any, title: str, x: Any, rows: Sequence[tuple[str, str, Any]]) -> None:
    """Write a table beneath the axis. Each row has a name, a colour, and a count at each ``x``."""
    size = plt.rcParams["font.size"]
    style = {"textcoords": "offset points", "va": "top", "size": 0.9 * size}
    style["annotation_clip"] = False
    # The names end where the widest count could begin.
    margin = -size * (0.8 + 0.3 * max(len(f"{counts[0]:,}") for *_, counts in rows))
    ax.annotate(title, (0, 0), (margin, -3.9 * size), "axes fraction", weight="bold", **style)
    for i, (name, colour, counts) in enumerate(rows):
        down, own = -size * (5.3 + 1.3 * i), style | {"color": colour}
        ax.annotate(name, (0, 0), (margin, down), "axes fraction", ha="right", **own)
        for at, count in zip(x, counts):
            ax.annotate(
                f"{count:,}", (at, 0), (0, down), ("data", "axes fraction"), ha="center", **own
            )
