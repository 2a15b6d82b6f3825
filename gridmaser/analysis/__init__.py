"""The xarray accessor, plots, and exported and observed tables. Nothing here knows the solver."""
