"""Published transfer: PRISM's discrete problem.

Each step is an implicit trapezoid, predicted by extrapolation and corrected bin by bin. A last pass rebuilds the light
from the inversions alone, and measures the residual as PRISM would.

Where a Doppler width spans hundreds of bins, most of them are interpolated; see `sampling.py`.
"""
