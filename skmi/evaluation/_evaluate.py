"""``evaluate``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parallel import Runner
from skmi._parameters import check_count, check_level, check_number, check_option
from skmi._random import read_seed
from skmi._typing import Floats, Seed
from skmi._warnings import warn
from skmi.evaluation._intervals import read_summary
from skmi.evaluation._methods import fit_once, read_methods
from skmi.evaluation._replicates import Population, Source
from skmi.evaluation._result import Evaluation
from skmi.evaluation._study import RECORDED, Study

# Enough for workers to finish together, and few enough that sending the study costs little.
_TASKS = 100


def evaluate(
    methods: Any,
    data: Any,
    y: Any = None,
    *,
    analysis: Any = None,
    truth: Any = None,
    amputer: Any = None,
    sample_size: int | None = None,
    subject: Any = None,
    n_replicates: int = 200,
    n_imputations: int = 20,
    level: float = 0.95,
    on_error: str = "warn",
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> Evaluation:
    """Compare methods on the same replicates of incomplete data, against the truth.

    Parameters
    ----------
    methods : dict, or one method
        By name. A method is

        - any imputer that ``MultipleImputer`` takes, pooled over ``analysis``;
        - a ``MultipleImputer``, which keeps its own ``n_imputations`` and any ``estimator``;
        - a function of a ``Replicate`` that returns a ``PooledResult`` or a fitted skmi analysis.
    data : callable, DataFrame or ndarray
        A function of a ``numpy.random.Generator`` that returns one replicate, as ``X``,
        ``(X, y)`` or a ``Replicate``. Or a complete table, which is the population.
    y : array-like, optional
        The population's outcome, unless it is in the table.
    analysis : estimator or callable, optional
        As for ``MultipleImputer.pool``. Fitted before deletion, it also gives the posterior for
        Bayesian coverage.
    truth : dict or Series, optional
        The true value of each term to report. For a population, the default is the estimates of
        ``analysis`` on it.
    amputer : amputer or callable, optional
        Deletes values from each replicate: an object with ``ampute(X, random_state)``, or a
        function ``(X, generator)`` that returns an incomplete copy.
    sample_size : int, optional
        How many rows each replicate draws from the population, with replacement. By default
        there is no sampling variability: each replicate is the whole population, and pooled
        standard errors and intervals hold the variance between imputations alone.
    subject : column name, optional
        For a population in long form: sample these subjects rather than rows.
    n_replicates : int, default=200
        The Monte Carlo error of a coverage of 95% is 1.5% at 200, and 0.7% at 1,000.
    n_imputations : int, default=20
        For methods given as imputers.
    level : float, default=0.95
        The intervals' confidence level. Power is that of tests at ``1 - level``.
    on_error : {"warn", "raise"}, default="warn"
        "warn" counts and lists the replicates on which a method fails, and goes on. A method
        that fails on all of them is an error.
    n_jobs : int, optional
        How many workers share the replicates. The result does not depend on it.
    random_state : None, int, RandomState or Generator, optional
        Seeds the data and the methods. A replicate does not depend on which methods are run, or
        on ``n_replicates``.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skmi import NelsonAalenCovariateImputer
    >>> from skmi.analysis import Cox
    >>> from skmi.evaluation import evaluate
    >>> def simulate(rng):
    ...     x = rng.normal(size=200)
    ...     y = pd.DataFrame({"event": True, "time": rng.exponential(np.exp(-0.3 * x))})
    ...     return pd.DataFrame({"x": np.where(rng.random(200) < 0.4, np.nan, x)}), y
    >>> methods = {
    ...     "with outcome": NelsonAalenCovariateImputer(),
    ...     "without": NelsonAalenCovariateImputer(hazard="none"),
    ...     "complete cases": lambda data: Cox().fit(*data.complete_cases()),
    ... }
    >>> result = evaluate(
    ...     methods, simulate, analysis=Cox(), truth={"x": 0.3}, n_replicates=20, random_state=0
    ... )
    >>> (result.summary()["bias"] < -0.06).tolist()
    [False, True, False]
    """
    check_count("n_replicates", n_replicates)
    check_count("n_imputations", n_imputations, 2)
    check_level(level)
    check_option("on_error", on_error, ("warn", "raise"))
    named = read_methods(methods, analysis, n_imputations)
    source = _read_source(data, y, amputer, sample_size, subject, read_seed(random_state))
    whole = None if callable(data) or analysis is None else fit_once(analysis, data, y)
    values = _read_truth(truth, whole)
    terms = values.index.tolist()
    fixed = None
    if not callable(data) and sample_size is None:
        fixed = np.full((len(terms), len(RECORDED)), np.nan)
        fixed = fixed if whole is None else read_summary(whole, level, terms)
    study = Study(source, named, analysis, terms, level, fixed, on_error)
    records, failures = _run(study, n_replicates, n_jobs)
    return Evaluation(_tabulate(records, study), failures, values, level)


def _read_source(data: Any, y: Any, amputer: Any, size: Any, subject: Any, seed: int) -> Source:
    ampute = getattr(amputer, "ampute", amputer)
    if isinstance(amputer, type) or not (ampute is None or callable(ampute)):
        raise TypeError(
            "amputer must be an instance, such as Amputer(rate=0.3), or a function "
            f"(X, generator); got {amputer!r}."
        )
    if callable(data):
        if any(value is not None for value in (y, size, subject)):
            raise ValueError(
                "y, sample_size and subject describe a population, but data is a function. "
                "Leave them out, and have it return (X, y)."
            )
        return Source(data, ampute, seed)
    if ampute is None and size is None:
        raise ValueError("Every replicate would be the same table. Pass an amputer or sample_size.")
    return Source(Population(data, y, size, subject), ampute, seed)


def _read_truth(truth: Any, whole: Any) -> pd.Series:
    if truth is None and whole is not None:
        truth = whole.summary()["estimate"]
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise ValueError(
            "truth must give the true value by term, such as {'age': 0.5}, unless data is a table "
            f"and there is an analysis to fit to it; got {truth!r}."
        )
    for term, value in truth.items():
        check_number(f"truth[{term!r}]", value)
    values = {str(term): float(value) for term, value in truth.items()}
    return pd.Series(values, name="truth").rename_axis("term")


def _run(study: Study, n: int, n_jobs: int | None) -> tuple[Floats, pd.DataFrame]:
    cells = 3 * n * len(study.methods) * len(study.terms) * len(RECORDED)
    check_memory(cells, f"The results of {n:,} replicates", "Lower n_replicates.")
    count = min(n, _TASKS)
    tasks = [range(n * i // count, n * (i + 1) // count) for i in range(count)]
    parts = Runner(n_jobs).map("evaluate", study.run, tasks)
    records = np.concatenate([part[0] for part in parts])
    failed = [failure for part in parts for failure in part[1]]
    failures = pd.DataFrame(failed, columns=["method", "replicate", "error"])
    empty = np.isnan(records[..., 0]).all(axis=(0, 2))
    _report(failures, n, [name for name, nothing in zip(study.methods, empty) if nothing])
    return records, failures


def _report(failures: pd.DataFrame, n: int, hopeless: list[Any]) -> None:
    for name, own in failures.groupby("method", sort=False):
        message = (
            f"Method {name!r} failed on {len(own)} of {n} replicates, first with: "
            f"{own['error'].iloc[0]}\n"
        )
        if name in hopeless:
            raise ValueError(f"{message}Pass on_error='raise' for the traceback.")
        warn(f"{message}Its measures leave those out, which can flatter it. See .failures.")


def _tabulate(records: Floats, study: Study) -> pd.DataFrame:
    names = pd.Index(list(study.methods), tupleize_cols=False)
    levels = [names, study.terms, range(len(records))]
    # Codes in order, so that pandas takes the index for sorted and selects without warning.
    codes = np.indices([len(level) for level in levels]).reshape(3, -1)
    index = pd.MultiIndex(levels, codes, names=["method", "term", "replicate"])
    return pd.DataFrame(np.moveaxis(records, 0, 2).reshape(len(index), -1), index, RECORDED)
