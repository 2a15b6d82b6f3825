"""The xarray accessor, tables, plots and fits."""
