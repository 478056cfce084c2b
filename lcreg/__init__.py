"""Latent class regression as a statsmodels model."""

from .invariance import GroupComparison, compare_groups
from .model import LCRegression
from .multilevel import MultilevelLCRegression
from .multilevel_results import MultilevelLCRegressionResults
from .postestimation import (
    Bootstrap,
    DistalOutcome,
    GoodnessOfFit,
    GroupTest,
    MarginalEffects,
    Prediction,
)
from .results import LCRegressionResults
from .selection import ClassComparison, compare_classes
from .simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "ClassComparison",
    "DistalOutcome",
    "GoodnessOfFit",
    "GroupComparison",
    "GroupTest",
    "LCRegression",
    "LCRegressionResults",
    "MarginalEffects",
    "MultilevelLCRegression",
    "MultilevelLCRegressionResults",
    "Prediction",
    "compare_classes",
    "compare_groups",
    "simulate",
]
