"""Seeded tables for tests."""

import numpy as np
import pandas as pd
import pytest


def survival_y(event, time):
    y = np.empty(len(time), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = event, time
    return y


def cohort(n=300, seed=0, missing=0.2):
    """One covariate of each kind, all but ``age`` missing at random, and a survival outcome."""
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, n)
    frailty = (age - 60) / 20 + rng.normal(size=(4, n))
    stages = ["I", "II", "III", "IV"]
    X = pd.DataFrame(
        {
            "age": age,
            "marker": frailty[0],
            "smoker": (frailty[1] > 0.3).astype(float),
            "site": np.array(["colon", "liver", "lung"])[np.digitize(frailty[2], [-0.5, 0.5])],
            "stage": pd.Categorical.from_codes(np.digitize(frailty[3], [-1, 0, 1]), stages, True),
        }
    )
    event_time = rng.exponential(np.exp(-0.5 * X["marker"] - 0.5 * X["smoker"] - (age - 60) / 40))
    censoring = rng.exponential(2, n)
    y = survival_y(event_time <= censoring, np.minimum(event_time, censoring))
    for name in X.columns[1:]:
        X[name] = X[name].mask(rng.random(n) < missing)
    return X, y


def numeric_cohort(n=300, seed=0, missing=0.2):
    X, y = cohort(n, seed, missing)
    return X[["age", "marker", "smoker"]], y


# For tests whose tables rightly raise a warning that is not their subject.
allow_strong_effects = pytest.mark.filterwarnings("ignore:The effects are strong")
allow_negative_fills = pytest.mark.filterwarnings("ignore:.*has no negative value")
allow_unknown_terms = pytest.mark.filterwarnings("ignore:.*knowing nothing of")
