"""Published transfer: PRISM's discrete problem.

Each step is an implicit trapezoid, predicted by extrapolation and corrected bin by bin. A last pass rebuilds the light
from the inversions alone, and measures the residual as PRISM would.
"""
