"""Private: P(class | covariates), the paper's nu(x) with its coefficients beta."""
