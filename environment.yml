# conda env create -f environment.yml, from this folder. pyproject.toml holds the versions.
name: gridmaser
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - astropy-base
  - bokeh
  - cryptography
  - dask
  - dask-jobqueue
  - distributed
  - h5netcdf
  - joblib
  - matplotlib-base
  - numba
  - numpy
  - pydantic
  - scipy
  - typer
  - xarray
  - zarr>=3.1.3
  - pip
  - pip:
      - --editable .[netcdf,dashboard]
