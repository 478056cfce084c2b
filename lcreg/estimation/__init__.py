"""Private: finding the maximum. Arrays only; it asks the model's two parts, and knows no family.

Sizes: n rows, G distinct covariate rows, R classes, P design columns, J indicators, C parameters of
a class's answers, and S runs that go side by side in a *stack*.
"""
