"""scikit-learn's own checks. They never supply missing values or a survival outcome."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from tests.simulate import survival_y

# The checks' tables are tiny, and often collinear or separated.
pytestmark = pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")


def as_survival(y):
    """Make a survival outcome of the checks' classes or numbers."""
    if y is None:
        return None
    rank = np.unique(np.asarray(y), return_inverse=True)[1]
    return survival_y(np.ones(len(rank), bool), rank + 1)


class ImputerOnAnyY(NelsonAalenCovariateImputer):
    def _fit_alone(self, X, y, **params):
        return super()._fit_alone(X, as_survival(y), **params)


class CoxOnAnyY(Cox):
    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, as_survival(y), sample_weight)

    def score(self, X, y=None, sample_weight=None):
        return super().score(X, as_survival(y), sample_weight)


@parametrize_with_checks(
    [
        NelsonAalenCovariateImputer(hazard="none"),
        ImputerOnAnyY(),
        CoxOnAnyY(alpha=0.1, ties="breslow"),
        MultipleImputer(NelsonAalenCovariateImputer(hazard="none"), n_imputations=2),
        MultipleImputer(
            NelsonAalenCovariateImputer(hazard="none"), LinearRegression(), n_imputations=2
        ),
        MultipleImputer(
            NelsonAalenCovariateImputer(hazard="none"), LogisticRegression(), n_imputations=2
        ),
    ],
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
