"""A trial's results, laid out as in a study report."""

import math
from collections.abc import Iterator, Mapping
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

import pandas as pd

from skmi._parameters import check_count, check_level
from skmi.analysis._base import Analysis
from skmi.pooling._result import PooledResult
from skmi.tables._frames import some
from skmi.tables._labels import label

_KEYS = ["Endpoint", "Visit", "Subgroup", "Arm"]


def report(
    results: Mapping[Any, Any], *, level: float = 0.95, decimals: Any = None, p_decimals: int = 3
) -> pd.DataFrame:
    """Lay out a trial's results by endpoint, visit and arm, rounded as study reports do.

    Parameters
    ----------
    results : dict
        By the name of each endpoint, the result of an ``ANCOVA``, ``MMRM``, ``Responder`` or
        ``Subgroups``: from ``pool``, ``jackknife`` or ``bootstrap``, or the fitted analysis itself.
    level : float, default=0.95
        The intervals' confidence level.
    decimals : int, or dict of them by endpoint, optional
        The decimal places of means and effects; standard errors get one more. By default 3 for
        proportions, and 2 for ratios and means, or more if a standard error is below 0.1.
    p_decimals : int, default=3
        The decimal places of p-values. Smaller ones read ``<0.001``.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``Endpoint``, ``Visit``, ``Subgroup`` (if there are any) and ``Arm``, with the
        reference arm first. ``Observed`` and ``Imputed`` count the analysed outcomes. The rest is
        text: ``Adjusted mean`` (a proportion, for ``Responder``) and its ``SE``; the ``Measure``
        that compares the arm with the reference, its ``Estimate``, interval and two-sided
        ``p-value``; and for subgroups, ``Interaction p``. Ratios are shown as ratios. Write it
        out with ``to_csv``, ``to_html`` or ``to_excel``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi import report
    >>> from skmi.analysis import ANCOVA
    >>> trial = pd.DataFrame({"arm": list("aaabbb"), "week8": [2, 4, 4, 5, 7, 7]})
    >>> table = report({"Score": ANCOVA("week8", "arm").fit(trial)})
    >>> table.loc["Score", "week8", "b"][["Estimate", "95% CI", "p-value"]].tolist()
    ['3.00', '(0.38, 5.62)', '0.033']
    """
    if not isinstance(results, Mapping):
        raise TypeError(
            "results must be a dict of results by endpoint, such as "
            f"{{'Change': mi.pool(ANCOVA(...))}}; got a {type(results).__name__}."
        )
    if not results:
        raise ValueError("results is empty. Give at least one endpoint.")
    check_level(level)
    check_count("p_decimals", p_decimals, 1, 15)
    places = decimals if isinstance(decimals, Mapping) else dict.fromkeys(results, decimals)
    if unknown := [name for name in places if name not in results]:
        raise ValueError(f"decimals names {some(unknown)}. Choose from {some(results, 20)}.")
    rows = [
        {"Endpoint": label(name), **row}
        for name, source in results.items()
        for row in _rows(*_read(name, source), level, places.get(name), p_decimals)
    ]
    table = pd.DataFrame(rows)
    if not any(row["Subgroup"] for row in rows):
        table = table.drop(columns=["Subgroup", "Interaction p"])
    keys = [key for key in _KEYS if key in table]
    # Levels in the report's own order, so that pandas takes the index for sorted.
    codes, levels = zip(*(table.pop(key).factorize() for key in keys))
    return table.set_axis(pd.MultiIndex(levels, codes, names=keys))


def _read(name: Any, source: Any) -> tuple[PooledResult, dict[str, Any]]:
    if isinstance(source, Analysis):
        result, context = source._result(), getattr(source, "_fit_context", None)
    elif isinstance(source, PooledResult):
        result, context = source, getattr(source, "_context", None)
    else:
        raise TypeError(
            f"Endpoint {name!r} is a {type(source).__name__}. Pass what pool, jackknife or "
            "bootstrap returned, or a fitted analysis."
        )
    if not context or "rows" not in context:
        raise ValueError(
            f"The result for endpoint {name!r} does not say which arms and visits it compares. "
            "report takes the whole result of an ANCOVA, MMRM, Responder or Subgroups; if this one "
            "was saved by an earlier skmi, run it again. For any other, use its summary()."
        )
    return result, context


def _rows(
    result: PooledResult, context: dict[str, Any], level: float, decimals: Any, p_decimals: int
) -> Iterator[dict[str, Any]]:
    summary, measure = result.summary(level), context["measure"]
    is_ratio = measure.endswith("ratio")
    effects = result.summary(level, exponentiate=True) if is_ratio else summary
    if decimals is not None:
        check_count("decimals", decimals, 0, 15)
        of_means = of_effects = decimals
    elif measure == "difference":
        errors = summary["std_error"].reindex([row["effect"] for row in context["rows"]])
        of_means = of_effects = _places_for(errors.min())
    else:
        of_means, of_effects = 3, 2 if is_ratio else 3
    tested = None
    for row in context["rows"]:
        cells = {key: row[key.lower()] for key in [*_KEYS[1:], "Observed", "Imputed"]}
        cells |= dict.fromkeys(["Adjusted mean", "SE", "Measure", "Estimate"], "")
        cells |= dict.fromkeys([interval := f"{100 * level:g}% CI", "p-value", "Interaction p"], "")
        if row["mean"] in summary.index:
            mean = summary.loc[row["mean"]]
            cells["Adjusted mean"] = rounded(mean["estimate"], of_means)
            cells["SE"] = rounded(mean["std_error"], of_means + 1)
        if row["effect"] in summary.index:
            effect = effects.loc[row["effect"]]
            low, high = (rounded(effect[limit], of_effects) for limit in ("ci_low", "ci_high"))
            cells["Measure"] = measure.replace("_", " ").capitalize()
            cells["Estimate"] = rounded(effect["estimate"], of_effects)
            cells[interval] = f"({low}, {high})"
            cells["p-value"] = _p_value(effect["p_value"], p_decimals)
        elif row["effect"] is not None:
            cells["Estimate"] = "Not estimable"
        if (terms := row["interaction"]) and terms != tested:  # Once for each visit.
            tested, known = terms, set(terms) <= set(summary.index)
            cells["Interaction p"] = _interaction(result, terms, p_decimals) if known else ""
        yield cells


def _interaction(result: PooledResult, terms: list[str], decimals: int) -> str:
    return _p_value(result.wald_test(terms).p_value, decimals)


def _places_for(std_error: float) -> int:
    """Two places, or as many as it takes to show two digits of the standard error."""
    return min(max(2, 1 - math.floor(math.log10(std_error))), 15) if std_error > 0 else 2


def rounded(value: float, places: int) -> str:
    """Round halves away from zero, as SAS does, and never write -0.00."""
    if not abs(value) < 1e12:
        return f"{value:.3g}"
    # Twelve digits, so that a half which floats hold as 0.12499999999999999 is still a half.
    exact = Decimal(f"{value:.12g}").scaleb(places).to_integral_value(ROUND_HALF_UP)
    return f"{(exact + 0).scaleb(-places):.{places}f}"


def _p_value(p: float, places: int) -> str:
    smallest = 10.0**-places
    if p < smallest:
        return f"<{smallest:.{places}f}"
    return f">{1 - smallest:.{places}f}" if p > 1 - smallest else rounded(p, places)
