"""Private: finding the maximum. Arrays only; it asks the model's two parts, and knows no family.

Sizes: n rows, G distinct covariate rows, R classes, P design columns, J indicators, C parameters of
a class's answers, D features of the answers, and S runs that go side by side in a *stack*.
As in the paper, the expected complete-data llf is Q1, of beta, plus Q2, of pi.
"""
