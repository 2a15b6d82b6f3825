"""`method = "reference"`: equations 4 to 7 of docs/model.md for one ray, in plain NumPy and SciPy.

It is the place to try new physics first. Nothing is compiled, so a debugger can step through all of it. `gas.py` says
how the molecules answer the light, and `solving.py` carries the light through the cloud.

It also checks the march, and so shares none of its algebra. It works on the sky's own axes, finds its dipoles from
ladder operators, keeps every element of the density matrix, and shifts spectra by sinc interpolation.
"""
