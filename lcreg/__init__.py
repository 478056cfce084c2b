"""Latent class regression as a statsmodels model."""

from .model import LCRegression
from .postestimation import Bootstrap, DistalOutcome, GoodnessOfFit, MarginalEffects, Prediction
from .results import LCRegressionResults
from .selection import ClassComparison, compare_classes
from .simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "ClassComparison",
    "DistalOutcome",
    "GoodnessOfFit",
    "LCRegression",
    "LCRegressionResults",
    "MarginalEffects",
    "Prediction",
    "compare_classes",
    "simulate",
]
