"""The driver's side of dask: finding, securing, checking and watching workers."""
