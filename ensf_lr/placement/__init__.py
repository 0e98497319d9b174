"""Tables of observations and of states, placed on a model."""

from ensf_lr.placement.network import Placement
from ensf_lr.placement.table import place

__all__ = ["Placement", "place"]
