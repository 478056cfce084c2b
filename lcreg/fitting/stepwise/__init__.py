"""Stepwise estimation.

`_fit` runs the steps; `_classification` is step 2; `_later_steps` states each method's regression
and `_regression` solves it; `_equations` and `_first_step` give the errors.
"""
