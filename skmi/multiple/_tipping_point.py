"""How far an assumption must move before a conclusion changes."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmi._limits import MAX_IMPUTATIONS
from skmi._parameters import as_list, check_level, check_number, check_option
from skmi._stored import Stored
from skmi._typing import Floats, Seed
from skmi._warnings import recording, warn, warnings_once
from skmi.analysis._base import Analysis
from skmi.analysis._subgroups import ARM_NAME, Subgroups
from skmi.exceptions import SkmiWarning
from skmi.imputers._gamma import GammaImputer
from skmi.imputers._reference_based import ReferenceBasedImputer
from skmi.multiple._draws import Draws
from skmi.multiple._imputation import Params, choose_seed
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import final_step, flatten
from skmi.multiple._refits import route
from skmi.multiple._resampling import jackknife
from skmi.pooling._result import PooledResult
from skmi.pooling._terms import factors, terms_named
from skmi.tables._columns import read_numbers
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column, some
from skmi.tables._labels import Groups, factorize, label
from skmi.tables._trial import with_float_outcome


class TippingPoint(Stored):
    """One term's pooled results over a grid of assumptions.

    Returned by ``tipping_point``; it is not meant to be constructed directly.

    Attributes
    ----------
    table : pandas.DataFrame
        The columns of ``PooledResult.summary``, and ``significant``. The index holds the grid in
        rising order, with a level for each parameter: ``delta[arm]``, ``gamma`` or
        ``gamma_factor``.
    term : str
        The term that is tested against zero.
    level : float
        The intervals' confidence level.

    See Also
    --------
    tipping_point : Runs the analysis.
    skmi.plot.tipping_point : Draws it.

    References
    ----------
    Yan X, Lee S, Li N (2009). Missing data handling methods in medical device clinical trials.
    Journal of Biopharmaceutical Statistics 19, 1085-1098.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ReferenceBasedImputer, tipping_point
    >>> from skmi.analysis import ANCOVA
    >>> score = np.random.default_rng(0).normal([0, 1] * 100)
    >>> trial = pd.DataFrame({"arm": [0, 1] * 100, "score": np.r_[score[:150], [np.nan] * 50]})
    >>> imputer = ReferenceBasedImputer(outcome="score", arm="arm", random_state=0)
    >>> found = tipping_point(imputer, ANCOVA("score", "arm"), trial, delta={1: [0, -2, -4]})
    >>> -4 < found.point < -2
    True
    """

    def __init__(self, table: pd.DataFrame, term: str, level: float) -> None:
        self.table = table
        self.term = term
        self.level = level

    @property
    def boundary(self) -> pd.DataFrame:
        """Where a confidence limit crosses zero, with a column for each parameter.

        It is interpolated linearly between neighbours on the grid, along each parameter in turn.
        """
        names, table = list(self.table.index.names), self.table.reset_index()
        found = [table[names].iloc[:0]]
        for name in names:
            others = [other for other in names if other != name]
            for _, line in table.groupby(others[0]) if others else [(None, table)]:
                found += [_crossings(line[names], line[limit]) for limit in ("ci_low", "ci_high")]
        return pd.concat(found).drop_duplicates().sort_values(names, ignore_index=True)

    @property
    def point(self) -> float | tuple[float, ...] | None:
        """The point of ``boundary`` nearest to zero; None if significance never changes."""
        points = self.boundary.to_numpy()
        if not len(points):
            return None
        nearest = points[np.linalg.norm(points, axis=1).argmin()].tolist()
        return nearest[0] if len(nearest) == 1 else tuple(nearest)

    def __repr__(self) -> str:
        shown = self.table[["estimate", "ci_low", "ci_high", "p_value", "significant"]]
        point, where = self.point, "does not change on this grid"
        if point is not None:
            pairs = zip(self.table.index.names, as_list(point))
            where = "changes at " + ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        text = shown.to_string(float_format="{:.4g}".format, max_rows=60)
        return f"The significance of {self.term} {where}\n{text}"


def _crossings(points: pd.DataFrame, limit: pd.Series) -> pd.DataFrame:
    at, values = points.to_numpy(), limit.to_numpy()
    i = np.flatnonzero(np.sign(values[:-1]) != np.sign(values[1:]))
    share = values[i] / (values[i] - values[i + 1])
    return pd.DataFrame(at[i] + share[:, None] * (at[i + 1] - at[i]), columns=points.columns)


def tipping_point(
    imputer: Any,
    analysis: Any,
    X: Any,
    y: Any = None,
    *,
    delta: Any = None,
    gamma: Any = None,
    term: str | None = None,
    level: float = 0.95,
    variance: str = "rubin",
    n_imputations: int = 100,
    n_jobs: int | None = None,
    random_state: Seed = None,
    **params: Any,
) -> TippingPoint:
    """Pool an analysis over a grid of delta or gamma, and find where significance is lost.

    Every point uses the same random numbers, so the results change smoothly along the grid. A
    grid of delta shifts one set of draws, unless further steps follow the imputer.

    Parameters
    ----------
    imputer : ReferenceBasedImputer or GammaImputer
        Or a ``Pipeline`` with one of them. It is not changed.
    analysis : estimator or callable
        As for ``MultipleImputer.pool``. A ``Responder`` applies its rule to the shifted outcome.
    X : DataFrame or array-like
        The incomplete table.
    y : array-like, optional
        The outcome, unless it is in ``X``.
    delta : dict, optional
        The values to try, for one or two arms: ``{"drug": [0, 1, 2]}``. They are applied as the
        imputer applies its own ``delta``, and on top of it. Fills are not rounded to whole numbers.
    gamma : sequence of float, optional
        The values to try. If the imputer's ``gamma`` is a column, such as one that marks an arm,
        they multiply it (as ``gamma_factor``); otherwise they replace it.
    term : str, optional
        By default the term that compares arms, at the last visit analysed. Of several arms, it is
        the one that ``delta`` shifts.
    level : float, default=0.95
        A term is significant when its interval at this level excludes zero.
    variance : {"rubin", "jackknife"}, default="rubin"
        "jackknife" runs ``skmi.jackknife`` at each point of a grid of delta. Nothing is then
        random, and the analysis must be linear in the outcome, which ``Responder`` is not.
    n_imputations : int, default=100
        The number of completed tables at each point.
    n_jobs : int, optional
        How many workers joblib uses. The result does not depend on it.
    random_state : None, int, RandomState or Generator, optional
        The seed. If this is None, the imputer's own is used.
    **params : dict
        ``imputer__name`` goes to the imputer's ``fit``, as in ``MultipleImputer.fit``: for example
        ``imputer__intercurrent=events``.

    Returns
    -------
    TippingPoint

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ReferenceBasedImputer, tipping_point
    >>> from skmi.analysis import ANCOVA
    >>> score = np.random.default_rng(0).normal([0, 1] * 100)
    >>> trial = pd.DataFrame({"arm": [0, 1] * 100, "score": np.r_[score[:150], [np.nan] * 50]})
    >>> imputer = ReferenceBasedImputer(outcome="score", arm="arm", random_state=0)
    >>> found = tipping_point(imputer, ANCOVA("score", "arm"), trial, delta={1: [-4, 0]})
    >>> found.table["significant"].to_dict()
    {-4.0: False, 0.0: True}
    """
    check_level(level)
    if (delta is None) == (gamma is None):
        raise ValueError("Give one grid: delta={arm: values}, or gamma=values.")
    check_option("variance", variance, ("rubin", "jackknife"))
    params = {f"imputer__{name}": value for name, value in route(imputer, params).items()}
    mi = MultipleImputer(imputer, n_imputations=n_imputations, n_jobs=n_jobs)
    mi.random_state = choose_seed(random_state, imputer)
    with warnings_once():
        if variance == "jackknife":
            _check_jackknife(analysis, delta)
            grid, points = _delta_grid(delta)
            shifted = (_with_delta(imputer, Completed.read(X, y), point) for point in points)
            results = [
                jackknife(own, analysis, Z, y, n_jobs=n_jobs, **params) for own, Z in shifted
            ]
        else:
            over, values = (_over_gamma, gamma) if delta is None else (_over_delta, delta)
            grid, each = over(mi, values, X, y, params)
            results = [draws.pool(analysis, n_jobs=n_jobs) for draws in each]
        if term is None:
            term = _arm_term(results[0].terms, imputer, analysis, list(delta or ()))
        rows = [_row(result, term, level) for result in results]
    table = pd.DataFrame(rows).set_axis(grid)
    table["significant"] = (table["ci_low"] > 0) | (table["ci_high"] < 0)
    return TippingPoint(table, str(rows[0].name), level)


def _row(result: PooledResult, term: str, level: float) -> pd.Series:
    if term not in result.terms:
        raise ValueError(f"There is no term {term!r}. Choose from {some(result.terms, 20)}.")
    return result.summary(level).loc[term]


def _arm_term(terms: list[str], imputer: Any, analysis: Any, shifted: list[Any]) -> str:
    """Find the term that compares arms, as the tipping point of any other would mislead."""
    if isinstance(final_step(analysis), Subgroups):
        raise ValueError(
            f"Each subgroup has its own effect. Name one with term=: {some(terms, 20)}."
        )
    owners = [final_step(analysis), *(step for _, step in flatten(imputer))]
    arms = [str(owner.arm) for owner in owners if getattr(owner, "arm", None) is not None]
    found = terms_named(arms[0], terms) if arms else []
    if not found:
        slopes = [term for term in terms if term.casefold() not in ("intercept", "const")] or terms
        found = [term for term in slopes if len(factors(term)) == 1 and ARM_NAME.match(term)]
        if not found and len(slopes) > 1:
            warn(
                f"It is not clear which of {some(slopes)} compares arms, so the tipping point "
                f"is that of {slopes[0]!r}. Name one with term=.",
                SkmiWarning,
            )
        return (found or slopes)[0]
    if len(factors(found[0])) > 1:
        if not isinstance(analysis, Analysis):
            raise ValueError(f"The arms are compared in {some(found)}. Name one with term=.")
        found = [term for term in found if factors(term)[1:] == factors(found[-1])[1:]]
    endings = tuple(f"[{mark}{label(arm)}]" for arm in shifted for mark in ("", "T."))
    return next((term for term in found if factors(term)[0].endswith(endings)), found[0])


def _check_jackknife(analysis: Any, delta: Any) -> None:
    if delta is None:
        raise ValueError(
            "The jackknife needs expected values, and a GammaImputer always draws. Leave variance "
            "out, to use Rubin's rules."
        )
    if getattr(final_step(analysis), "_needs_draws", False):
        raise ValueError(
            "The jackknife imputes conditional means, which would bias a responder analysis. Leave "
            "variance out, to use Rubin's rules."
        )


def _only_step(imputer: Any, kind: type, grid: str) -> tuple[str, Any]:
    """Return the step that a grid varies, after the prefix of its parameters."""
    steps = [(name, step) for name, step in flatten(imputer) if isinstance(step, kind)]
    if len(steps) != 1:
        raise TypeError(f"A grid of {grid} needs one {kind.__name__}; got {imputer!r}.")
    return steps[0]


def _delta_grid(delta: Any) -> tuple[pd.Index, list[dict[Any, float]]]:
    """Return the grid, and each of its points as a delta by arm."""
    if not isinstance(delta, Mapping) or len(delta) not in (1, 2):
        raise ValueError(
            "delta must give the values to try for one or two arms, such as {'drug': [0, 1, 2]}; "
            f"got {delta!r}."
        )
    grid = _grid({f"delta[{label(arm)}]": values for arm, values in delta.items()})
    return grid, [dict(zip(delta, as_list(point))) for point in grid]


def _over_delta(
    mi: MultipleImputer, delta: Any, X: Any, y: Any, params: Params
) -> tuple[pd.Index, Iterator[Draws]]:
    prefix, step = _only_step(mi.imputer, ReferenceBasedImputer, "delta")
    (grid, points), source = _delta_grid(delta), Completed.read(X, y)
    if set(as_list(step.outcome)) <= set(source.frame.columns):
        source = with_float_outcome(source, step.outcome)
    if flatten(mi.imputer)[-1][0] != prefix:  # Later steps must see the shifted values.
        shifted = (_with_delta(mi.imputer, source, point) for point in points)
        refit = (clone(mi).set_params(imputer=own).fit(Z, y, **params) for own, Z in shifted)
        return grid, (fitted.draws_ for fitted in refit)
    tables = mi.fit(source.table(0), y, **params).draws_._tables

    def outcomes(own: Any) -> dict[Hashable, Floats]:
        one = clone(mi).set_params(n_imputations=1, n_jobs=None, **{f"imputer__{prefix}delta": own})
        with recording():  # The fit above has given any warning that concerns the user.
            done = one.fit(source.table(0), y, **params).draws_._tables
        return {name: done.numbers(name, "outcome")[0] for name in as_list(step.outcome)}

    # The imputer adds an arm's delta to each cell a whole number of times: never, once, or more
    # if it accumulates. One imputation with a delta of 1, less one with none, gives those counts.
    none, by_arm = outcomes(None), {arm: outcomes({arm: 1.0}) for arm in delta}
    counts = {a: {n: np.round(own[n] - none[n]) for n in none} for a, own in by_arm.items()}
    return grid, (Draws(_shifted(tables, counts, point)) for point in points)


def _shifted(
    tables: Completed, counts: Mapping[Any, Mapping[Hashable, Floats]], delta: Mapping[Any, float]
) -> Completed:
    patches = dict(tables.patches)
    for arm, value in delta.items():
        for name in counts[arm].keys() & patches.keys():
            patch = patches[name]
            patches[name] = replace(
                patch, values=patch.values + value * counts[arm][name][patch.rows]
            )
    return replace(tables, patches=patches)


def _with_delta(imputer: Any, source: Completed, delta: Mapping[Any, float]) -> tuple[Any, Any]:
    """Return an imputer and a table under which ``delta`` comes on top of the imputer's own."""
    prefix, step = _only_step(imputer, ReferenceBasedImputer, "delta")
    arms = Groups(step.arm, *factorize(get_column(source.frame, step.arm, "arm")))
    extra = np.zeros(len(arms.values))
    extra[[arms.find(arm, "delta's arm") for arm in delta]] = list(delta.values())
    own = 0.0 if step.delta is None else step.delta
    if isinstance(own, Mapping | pd.Series):
        extra[[arms.find(arm, "delta's arm") for arm in dict(own)]] += list(dict(own).values())
    elif isinstance(own, Real):
        extra += float(own)
    else:
        frame = source.frame.copy()
        frame[own] = (
            read_numbers(get_column(frame, own, "delta")) + np.append(extra, np.nan)[arms.codes]
        )
        return imputer, source.container.wrap(frame)
    total = dict(zip(arms.values, extra.tolist()))
    return clone(imputer).set_params(**{f"{prefix}delta": total}), source.table(0)


def _over_gamma(
    mi: MultipleImputer, gamma: Any, X: Any, y: Any, params: Params
) -> tuple[pd.Index, Iterator[Draws]]:
    prefix, step = _only_step(mi.imputer, GammaImputer, "gamma")
    name = "gamma_factor" if step._gamma_columns() else "gamma"
    grid, key = _grid({name: gamma}), f"imputer__{prefix}{name}"
    return grid, (clone(mi).set_params(**{key: value}).fit(X, y, **params).draws_ for value in grid)


def _grid(axes: dict[str, Any]) -> pd.Index:
    lines = []
    for name, values in axes.items():
        if not len(values := as_list(values)):
            raise ValueError(f"The grid of {name} is empty. Give the values to try.")
        for value in values:
            check_number(f"Each {name}", value)
        lines.append(pd.Index(np.unique(np.array(values, dtype=float)), name=name))
    check_number("The number of grid points", np.prod([len(x) for x in lines]), 1, MAX_IMPUTATIONS)
    return lines[0] if len(lines) == 1 else pd.MultiIndex.from_product(lines)
