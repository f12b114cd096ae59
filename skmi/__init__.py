"""Multiple imputation for survival and clinical-trial data, as scikit-learn estimators."""

from importlib import import_module
from types import ModuleType

from skmi import analysis, datasets, evaluation, exceptions, pooling, validation
from skmi._format_1 import restore_names
from skmi._stored import publish
from skmi.imputers._carry_forward import LGCFImputer
from skmi.imputers._chained_imputer import ChainedImputer
from skmi.imputers._gamma import GammaImputer
from skmi.imputers._monotone_blocks import MonotoneBlockImputer
from skmi.imputers._nelson_aalen import NelsonAalenCovariateImputer
from skmi.imputers._reference_based import ReferenceBasedImputer
from skmi.imputers._risk_score import RiskScoreKMImputer
from skmi.multiple._draws import Draws
from skmi.multiple._export._public import ExportedModel, load
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._report import report
from skmi.multiple._resampling import bootstrap, jackknife
from skmi.multiple._tipping_point import TippingPoint, tipping_point
from skmi.pooling import PooledResult

__version__ = "0.1.0"

__all__ = [
    "ChainedImputer",
    "Draws",
    "ExportedModel",
    "GammaImputer",
    "LGCFImputer",
    "MonotoneBlockImputer",
    "MultipleImputer",
    "NelsonAalenCovariateImputer",
    "PooledResult",
    "ReferenceBasedImputer",
    "RiskScoreKMImputer",
    "TippingPoint",
    "analysis",
    "bootstrap",
    "datasets",
    "evaluation",
    "exceptions",
    "jackknife",
    "load",
    "pooling",
    "report",
    "tipping_point",
    "validation",
]

publish(globals())
restore_names()


def __getattr__(name: str) -> ModuleType:
    # Imported on first use, as matplotlib is optional and slow to import.
    if name == "plot":
        return import_module("skmi.plot")
    raise AttributeError(f"module 'skmi' has no attribute {name!r}")
