"""The mathematics of Li & Wu on plain arrays and linear operators.

Throughout, ``P`` is the modulation matrix of M rows and N pixels, ``f`` the object, ``d`` the
counts and ``b`` the detector background, so that ``d = P f + b`` but for noise. Equation
numbers are those of the paper.
"""
