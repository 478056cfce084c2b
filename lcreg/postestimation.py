"""What the methods of a fit return. Get these from the results; do not build them yourself."""

from .analyses._bootstrap import Bootstrap
from .analyses._distal import DistalOutcome
from .analyses._goodness_of_fit import GoodnessOfFit
from .analyses._group_test import GroupTest
from .analyses._marginal_effects import MarginalEffects
from .analyses._prediction import Prediction

__all__ = [
    "Bootstrap",
    "DistalOutcome",
    "GoodnessOfFit",
    "GroupTest",
    "MarginalEffects",
    "Prediction",
]
