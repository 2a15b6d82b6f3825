"""What a process imports, which decides how soon it starts."""

import subprocess
import sys

import pytest
from helpers import DATA

HEAVY = {"xarray", "pandas", "scipy", "numba", "matplotlib", "astropy"}


def printed(script):
    return subprocess.run(
        [sys.executable, "-P", "-W", "error::UserWarning", "-c", script], capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.parametrize(
    "imports",
    [
        "import gridmaser, xarray",
        "import xarray, gridmaser",
        "import gridmaser, importlib.util; importlib.util.find_spec('xarray'); import xarray.backends",
        "import gridmaser, importlib; importlib.reload(gridmaser); import xarray",
    ],
)
def test_every_dataset_has_the_accessor_whichever_is_imported_first(imports):
    assert printed(f"{imports}; print(xarray.Dataset({{'stokes_i': 4, 'stokes_v': 1}}).maser.m_c.item())") == "0.25\n"


@pytest.mark.parametrize(
    ("words", "unneeded"),
    [(["--help"], HEAVY | {"numpy", "zarr"}), (["status", str(DATA / "format-3.zarr.zip")], HEAVY | {"distributed"})],
)
def test_a_command_imports_only_what_it_needs(words, unneeded):
    script = f"import sys; from gridmaser.cli.main import app; app({words}, standalone_mode=False); print(*sys.modules)"
    assert not unneeded & set(printed(script).splitlines()[-1].split())


def test_a_driver_imports_no_solver():
    assert not HEAVY & set(printed("import sys, gridmaser.sweep.running; print(*sys.modules)").split())
