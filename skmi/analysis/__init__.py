"""Complete-data analyses, which ``pool`` fits to all imputations at once."""

from skmi._stored import publish
from skmi.analysis._ancova import ANCOVA
from skmi.analysis._cox import Cox
from skmi.analysis._cumulative_incidence import CumulativeIncidence
from skmi.analysis._fine_gray import FineGray
from skmi.analysis._kaplan_meier import KaplanMeier
from skmi.analysis._log_rank import LogRank
from skmi.analysis._mmrm import MMRM
from skmi.analysis._regression import Linear, Logistic, Poisson
from skmi.analysis._responder import Responder
from skmi.analysis._restricted_mean import RestrictedMean
from skmi.analysis._selection import BackwardSelection
from skmi.analysis._stacked import Stacked
from skmi.analysis._subgroups import Subgroups

__all__ = [
    "ANCOVA",
    "MMRM",
    "BackwardSelection",
    "Cox",
    "CumulativeIncidence",
    "FineGray",
    "KaplanMeier",
    "Linear",
    "LogRank",
    "Logistic",
    "Poisson",
    "Responder",
    "RestrictedMean",
    "Stacked",
    "Subgroups",
]

publish(globals())
