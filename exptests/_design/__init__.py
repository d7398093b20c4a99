"""From the user's table and formula to a matrix of covariates.

A *guard* refuses input that could be fitted, but that was almost surely not meant: row numbers as a
covariate, say, or a censoring indicator as the events. The user overrules one by writing ``I(x)``
or ``C(x)`` in the formula, or by giving the argument that seemed to be forgotten.
"""
