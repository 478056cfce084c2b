"""What the methods of a fit return. Get these from the results; do not build them yourself."""

from .analyses._bootstrap import Bootstrap
from .analyses._diagnostics import GoodnessOfFit
from .analyses._distal import DistalOutcome
from .analyses._effects import MarginalEffects, Prediction

__all__ = ["Bootstrap", "DistalOutcome", "GoodnessOfFit", "MarginalEffects", "Prediction"]
