"""What the methods of a fit return. Get these from the results; do not build them yourself."""

from .analyses._bootstrap import Bootstrap
from .analyses._description import ClassDescription
from .analyses._distal import DistalOutcome
from .analyses._distal_regression import DistalRegression
from .analyses._goodness_of_fit import GoodnessOfFit
from .analyses._group_test import GroupTest
from .analyses._marginal_effects import MarginalEffects
from .analyses._prediction import Prediction
from .report._tables import Summary

__all__ = [
    "Bootstrap",
    "ClassDescription",
    "DistalOutcome",
    "DistalRegression",
    "GoodnessOfFit",
    "GroupTest",
    "MarginalEffects",
    "Prediction",
    "Summary",
]
