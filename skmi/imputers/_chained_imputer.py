"""``ChainedImputer``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from skmi._typing import Floats, Seed
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.imputers._chained._plan import Settings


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
    <shared parameters>

    Attributes
    ----------
    <shared attributes>

    See Also
    --------
    NelsonAalenCovariateImputer : The same engine, with more ways for a survival time to enter.
    MonotoneBlockImputer : The same engine, for a wide table with dropout.
    MultipleImputer : Draws m tables, and pools what is fitted to them.

    References
    ----------
    van Buuren S, Groothuis-Oudshoorn K (2011). mice: Multivariate imputation by chained equations
    in R. Journal of Statistical Software 45(3).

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

    def __init__(
        self,
        *,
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
        time: Any = None,
        event: Any = None,
        max_iter: int = 10,
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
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
        self.time = time
        self.event = event
        self.max_iter = max_iter
        self.fill = fill
        self.random_state = random_state

    def _settings(self, frame: pd.DataFrame, values: Floats, max_redraws: int = 1000) -> Settings:
        settings = replace(super()._settings(frame, values, max_redraws), pseudo_rows=True)
        if self.models is not None and not isinstance(self.models, Mapping):
            return settings
        # As in mice, numbers are matched even if they take two values, unless declared otherwise.
        declared = {name for name, kind in (self.kinds or {}).items() if kind != "continuous"}
        matched = {
            j: "pmm"
            for j, variable in enumerate(settings.overall)
            if variable.column.form not in ("levels", "flag") and variable.name not in declared
        }
        return replace(settings, models={**matched, **settings.models})
