"""Parameters that the classes share, that covariates move, or that the user constrains.

Each *block* of indicators has linear predictors, whose coefficients in class r are theta_r
(`_block`). Sharing and constraints are linear restrictions on theta (`_ties`). `_family` has all
that follows from those, for any density.
"""
