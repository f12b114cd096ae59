"""Complete-data analyses, which ``pool`` fits to all imputations at once."""

from skmi._stored import publish
from skmi.analysis._ancova import ANCOVA
from skmi.analysis._cox import Cox
from skmi.analysis._kaplan_meier import KaplanMeier
from skmi.analysis._log_rank import LogRank
from skmi.analysis._mmrm import MMRM

__all__ = ["ANCOVA", "MMRM", "Cox", "KaplanMeier", "LogRank"]

publish(globals())
