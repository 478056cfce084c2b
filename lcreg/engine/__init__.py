"""Private: the estimation engine. Arrays only, no pandas and no statsmodels.

Sizes: S runs in a stack, R classes, P design columns, J items, C categories over all
items, G distinct covariate rows.

A *point* has shape (R, P + C). A class's row holds its coefficients on the table's
whitened design (zero for the first class), then its item probabilities. A *stack* of
points has shape (S, R, P + C).
"""
