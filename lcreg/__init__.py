"""Latent class regression as a statsmodels model."""

from .invariance import GroupComparison, compare_groups
from .model import LCRegression
from .multilevel import MultilevelLCRegression
from .multilevel_results import MultilevelLCRegressionResults
from .pooling import PooledResults, pool
from .postestimation import (
    Bootstrap,
    ClassDescription,
    DistalOutcome,
    DistalRegression,
    GoodnessOfFit,
    GroupTest,
    MarginalEffects,
    Prediction,
    Summary,
)
from .results import LCRegressionResults
from .selection import ClassComparison, compare_classes
from .simulation import simulate

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "ClassComparison",
    "ClassDescription",
    "DistalOutcome",
    "DistalRegression",
    "GoodnessOfFit",
    "GroupComparison",
    "GroupTest",
    "LCRegression",
    "LCRegressionResults",
    "MarginalEffects",
    "MultilevelLCRegression",
    "MultilevelLCRegressionResults",
    "PooledResults",
    "Prediction",
    "Summary",
    "compare_classes",
    "compare_groups",
    "pool",
    "simulate",
]
