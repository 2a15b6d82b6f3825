"""Fitting observations: the store finds every candidate, and the solver confirms it.

`fits.py` is the one path for the commands and the functions. A table's row and a spectrum are each a `Problem`: least
squares in the unit cube, against one *family* of the sweep. `features/` and `spectra/` say what is measured, `model/`
predicts it, and `search/` finds the solutions.
"""
