"""``ChainedImputer``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from skmi._parameters import check_count
from skmi._typing import Floats, Seed
from skmi.imputers._chained._analyses import read_analyses
from skmi.imputers._chained._compatible import Compatible
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.imputers._chained._plan import Settings
from skmi.imputers._chained._substantive import CoxOutcome
from skmi.tables._completed import Completed


class ChainedImputer(CovariateImputer):
    """Impute a table by chained equations, with the defaults of R's mice.

    Each incomplete column is regressed in turn on all the others, and on any ``y``: numbers,
    classes or a survival outcome. Numbers are drawn by predictive mean matching, so every fill is
    a value that was observed. Levels are drawn from a multinomial model, or from a
    proportional-odds model if they are ordered.

    ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``. The outcome informs the
    training rows only; ``transform`` has outcome-free models, so a prediction cannot see it.

    Parameters
    ----------
    compatible_with : Linear, Logistic, Poisson, Cox or list of Cox, optional
        The analysis, or one ``Cox`` per competing cause. Fills are then drawn from its own
        likelihood, so that its squares, splines and products are estimated without bias. Numbers
        get normal models in place of matching, and columns outside its formula are auxiliary.
    max_tries : int, default=1000
        With ``compatible_with``, the most candidates tried for one continuous fill.
    <shared parameters>

    Attributes
    ----------
    <shared attributes>
    rejection_sampling_ : pandas.DataFrame
        With ``compatible_with``, by continuous column: the ``draws`` made, their ``mean_tries``,
        and how many ``exhausted`` ``max_tries`` and were resampled instead.

    See Also
    --------
    NelsonAalenCovariateImputer : The same engine, with more ways for a survival time to enter.
    MonotoneBlockImputer : The same engine, for a wide table with dropout.
    MultipleImputer : Draws m tables, and pools what is fitted to them.

    References
    ----------
    van Buuren S, Groothuis-Oudshoorn K (2011). mice: Multivariate imputation by chained equations
    in R. Journal of Statistical Software 45(3).

    Bartlett JW, Seaman SR, White IR, Carpenter JR (2015). Multiple imputation of covariates by
    fully conditional specification: accommodating the substantive model. Statistical Methods in
    Medical Research 24, 462-487.

    White IR, Daniel R, Royston P (2010). Avoiding bias due to perfect prediction in multiple
    imputation of incomplete categorical variables. Computational Statistics and Data Analysis 54.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ChainedImputer
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"height": rng.normal(1.7, 0.1, 50), "weight": rng.normal(70, 9, 50)})
    >>> X["bmi"] = X["weight"] / X["height"] ** 2
    >>> X.loc[:9, ["weight", "bmi"]] = np.nan
    >>> imputer = ChainedImputer(passive={"bmi": "weight / height ** 2"}, random_state=0)
    >>> filled = imputer.fit_transform(X)
    >>> bool(np.allclose(filled["bmi"], filled["weight"] / filled["height"] ** 2))
    True
    """

    # The columns of X that hold compatible_with's outcome: a survival one, and any other.
    _times: Sequence[Hashable] = ()
    _withheld: Sequence[Hashable] = ()

    def __init__(
        self,
        *,
        compatible_with: Any = None,
        max_tries: int = 1000,
        kinds: Any = None,
        models: Any = None,
        n_donors: int = 5,
        predictors: Any = None,
        max_predictors: int | None = None,
        always_include: Any = None,
        log_transform: Any = None,
        clip: bool = False,
        constraints: Any = None,
        defined_where: Any = None,
        by: Any = None,
        passive: Any = None,
        cluster: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
        max_iter: int = 10,
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.compatible_with = compatible_with
        self.max_tries = max_tries
        self.kinds = kinds
        self.models = models
        self.n_donors = n_donors
        self.predictors = predictors
        self.max_predictors = max_predictors
        self.always_include = always_include
        self.log_transform = log_transform
        self.clip = clip
        self.constraints = constraints
        self.defined_where = defined_where
        self.by = by
        self.passive = passive
        self.cluster = cluster
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.max_iter = max_iter
        self.fill = fill
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("max_tries", self.max_tries)
        if self.cluster is not None and self.compatible_with is not None:
            raise ValueError(
                "cluster cannot be combined with compatible_with, whose model has no random "
                "intercept. Leave one out; with few clusters, put the column in the formula."
            )

    def _compatible(self, tables: Completed) -> Compatible | None:
        self._times = self._withheld = ()
        if self.compatible_with is None:
            return None
        compatible, columns = read_analyses(self.compatible_with, self, tables)
        if isinstance(compatible.outcomes[0], CoxOutcome):
            self._times = columns
        else:
            self._withheld = columns
        return compatible

    def _hidden_columns(self) -> Sequence[Hashable]:
        return list(dict.fromkeys([*super()._hidden_columns(), *self._times]))

    def _withheld_columns(self) -> Sequence[Hashable]:
        return self._withheld

    def _approximates(self, tables: Completed) -> bool:
        return self.compatible_with is None and super()._approximates(tables)

    def _settings(self, frame: pd.DataFrame, values: Floats, max_redraws: int = 1000) -> Settings:
        settings = replace(super()._settings(frame, values, max_redraws), pseudo_rows=True)
        one_for_all = self.models is not None and not isinstance(self.models, Mapping)
        if one_for_all or self.compatible_with is not None:
            return settings
        # As in mice, numbers are matched even if they take two values, unless declared otherwise.
        declared = {name for name, kind in (self.kinds or {}).items() if kind != "continuous"}
        matched = {
            j: "pmm"
            for j, variable in enumerate(settings.overall)
            if variable.column.form not in ("levels", "flag") and variable.name not in declared
        }
        return replace(settings, models={**matched, **settings.models})
