"""What ``evaluate`` returns."""

import numpy as np
import pandas as pd

from skmi._stored import Stored

Measure = tuple[float, float]


class Evaluation(Stored):
    """Each method's result on each replicate, and how well the methods did.

    Returned by ``evaluate``; it is not meant to be constructed directly.

    Attributes
    ----------
    replicates : pandas.DataFrame
        Indexed by method, term and replicate, with ``estimate``, ``std_error``, ``ci_low``,
        ``ci_high``, ``df``, ``p_value``, ``fmi`` and ``posterior_area``. Failures are NaN.
    failures : pandas.DataFrame
        The ``method``, ``replicate`` and ``error`` of each failure.
    truth : pandas.Series
        The true value of each term.
    level : float
        The intervals' confidence level.

    See Also
    --------
    evaluate : Runs the simulation.

    References
    ----------
    Morris TP, White IR, Crowther MJ (2019). Using simulation studies to evaluate statistical
    methods. Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    >>> from skmi.evaluation import evaluate
    >>> from skmi.pooling import rubin
    >>> result = evaluate(
    ...     {"fixed": lambda data: rubin([0.9, 1.1], [0.04, 0.04], terms=["mean"])},
    ...     lambda rng: rng.normal(size=(5, 1)),
    ...     truth={"mean": 0.75},
    ...     n_replicates=3,
    ... )
    >>> float(result.summary().loc[("fixed", "mean"), "bias"])
    0.25
    """

    def __init__(
        self, replicates: pd.DataFrame, failures: pd.DataFrame, truth: pd.Series, level: float
    ) -> None:
        self.replicates = replicates
        self.failures = failures
        self.truth = truth
        self.level = level

    def summary(self) -> pd.DataFrame:
        """Tabulate each method's performance, over the replicates on which it gave a result.

        Returns
        -------
        pandas.DataFrame
            Indexed by method and term, with ``truth``, the counts ``n_replicates`` (that gave a
            result) and ``n_failed``, and the measures ``bias``, ``empirical_se``, ``model_se``,
            ``rmse``, ``width``, ``coverage``, ``bayesian_coverage`` and ``power``. Each measure
            has its Monte Carlo error in a column such as ``bias_mc_error``.
        """
        groups = self.replicates.groupby(level=["method", "term"], sort=False)
        rows = {key: self._performance(table, self.truth[key[1]]) for key, table in groups}
        index = pd.MultiIndex.from_tuples(list(rows), names=["method", "term"])
        return pd.DataFrame(list(rows.values()), index)

    def _performance(self, table: pd.DataFrame, truth: float) -> dict[str, float]:
        done = table[table["estimate"].notna()]
        error = done["estimate"] - truth
        # An interval of no width, as when nothing was deleted, covers up to rounding.
        slack = 1e-12 * abs(truth)
        measures = {
            "bias": _mean(error),
            "empirical_se": _spread(error),
            "model_se": _root_mean_square(done["std_error"]),
            "rmse": _root_mean_square(error),
            "width": _mean(done["ci_high"] - done["ci_low"]),
            "coverage": _mean(
                (done["ci_low"] - slack <= truth) & (truth <= done["ci_high"] + slack)
            ),
            "bayesian_coverage": _mean(done["posterior_area"].dropna()),
            "power": _mean(done["p_value"].dropna() < 1 - self.level),
        }
        counts = {"truth": truth, "n_replicates": len(done), "n_failed": len(table) - len(done)}
        errors = {f"{name}_mc_error": pair[1] for name, pair in measures.items()}
        return counts | {name: pair[0] for name, pair in measures.items()} | errors

    def _brief(self) -> pd.DataFrame:
        table = self.summary().dropna(axis=1, how="all")
        hidden = [name for name in table if name.endswith("mc_error") and name != "bias_mc_error"]
        return table.drop(columns=hidden)

    def __repr__(self) -> str:
        return self._brief().to_string(float_format="{:.3g}".format)

    def _repr_html_(self) -> str:
        return self._brief().to_html(float_format="{:.3g}".format, escape=True)


def _mean(values: pd.Series) -> Measure:
    with np.errstate(invalid="ignore"):  # An infinite width has no spread.
        return values.mean(), values.astype(float).sem()


def _spread(values: pd.Series) -> Measure:
    return values.std(), values.std() / np.sqrt(2 * max(1, len(values) - 1))


def _root_mean_square(values: pd.Series) -> Measure:
    mean, error = _mean(values**2)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0
