"""The tests, one module for each idea.

Formulas use x for the sorted sample, y = x / mean(x), z = 1 - exp(-y), and the normalised
spacings D_i = (n - i + 1)(x_i - x_{i-1}) with x_0 = 0.
"""
