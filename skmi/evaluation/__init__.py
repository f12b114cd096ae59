"""Simulate missing data, and score methods against the truth."""

from skmi._stored import publish
from skmi.evaluation._amputer import Amputer
from skmi.evaluation._distances import distances
from skmi.evaluation._dropout import DropoutAmputer
from skmi.evaluation._evaluate import evaluate
from skmi.evaluation._learned import PatternAmputer
from skmi.evaluation._patterns import missing_patterns
from skmi.evaluation._replicates import Replicate
from skmi.evaluation._result import Evaluation

__all__ = [
    "Amputer",
    "DropoutAmputer",
    "Evaluation",
    "PatternAmputer",
    "Replicate",
    "distances",
    "evaluate",
    "missing_patterns",
]

publish(globals())
