"""Private: scores, covariance, effects, stepwise corrections, resampling, diagnostics."""
