"""Combining rules: arrays in, result out."""

from skmi._stored import publish
from skmi.pooling._result import PooledResult
from skmi.pooling._rubin import rubin
from skmi.pooling._tests import HypothesisTest, chi2

__all__ = ["HypothesisTest", "PooledResult", "chi2", "rubin"]

publish(globals())
