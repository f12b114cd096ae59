"""A predicted risk and its interval, which is formed on the scale of the model's link."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._parameters import check_level
from skmi._typing import Floats
from skmi.pooling._rules import t_margin


def inverse_link(link: str, eta: Floats) -> Floats:
    """Turn values on the "logit" or the "cloglog" scale into risks."""
    if link == "logit":
        return special.expit(eta)
    return -np.expm1(-np.exp(np.minimum(eta, 50.0)))


def risk_table(
    link: str, eta: Floats, variance: Floats, df: Any, level: float, index: Any
) -> pd.DataFrame:
    """Tabulate each row's risk with its t interval; ``df`` is a number or one for each row."""
    check_level(level)
    margin = t_margin(variance, df, level)
    columns = {"risk": eta, "ci_low": eta - margin, "ci_high": eta + margin}
    return pd.DataFrame({name: inverse_link(link, own) for name, own in columns.items()}, index)
