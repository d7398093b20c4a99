"""The only code that imports lifelines. It is itself imported only when lifelines is needed.

`read_fitter` turns a user's lifelines fitter into data for our fit, with the help of
`outcome_columns`. `build_fitter` goes the other way, to give ``model_``. `fitters` translates
between the two packages' models and parameters.
"""
