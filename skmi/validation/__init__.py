"""Check a fitted model: how well it predicts, and whether its hazards are proportional."""

from skmi._stored import publish
from skmi.validation._hazards import proportional_hazards
from skmi.validation._optimism import Optimism, optimism
from skmi.validation._performance import Performance, performance

__all__ = ["Optimism", "Performance", "optimism", "performance", "proportional_hazards"]

publish(globals())
