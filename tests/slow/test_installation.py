"""Installing gridmaser, and reading its archives without it. These install packages, so they need an index."""

import re
import shutil
import subprocess
import sys
import sysconfig

import pytest
from helpers import ROOT, cli, points_done


def call(*words, **options):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_venv(folder, *requirements):
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        folder / "bin/python",
        "install",
        "--quiet",
        "--no-compile",
        *requirements,
    )
    return folder / "bin"


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_from_another_folder(route, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "gridmaser", source / "gridmaser", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        programs = new_venv(tmp_path / "venv", *tmp_path.glob("*.whl"))
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            call("git", *words.split(), cwd=source)
        programs = new_venv(tmp_path / "venv", "--no-deps", f"git+file://{source}")
        # The wheel's route proves the list of dependencies; this one borrows them.
        (packages,) = tmp_path.glob("venv/lib/*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(source)
    (folder := tmp_path / "elsewhere").mkdir()
    assert str(tmp_path) in call(programs / "python", "-c", "import gridmaser; print(gridmaser.__file__)", cwd=folder)
    call(programs / "gridmaser", "init", cwd=folder)
    call(programs / "gridmaser", "run", "job.toml", cwd=folder)
    assert points_done(folder / "job.zarr") == 56
    shutil.rmtree(tmp_path / "venv")


@pytest.mark.parametrize(
    ("zarr_format", "requirements"), [(3, ["xarray", "zarr"]), (2, ["xarray<2025.7", "zarr<3", "numcodecs<0.16"])]
)
def test_a_collaborator_opens_a_pack_with_the_printed_line(zarr_format, requirements, small_store, small, tmp_path):
    shown = cli("pack", small_store, "-o", "shared.zip", "--zarr-format", zarr_format, cwd=tmp_path)
    python = new_venv(tmp_path / "venv", "fsspec", *requirements) / "python"
    query = (
        "print(ds.stokes_q.sel(B=50, n_e=400, rays=2, theta=30, tau_f=10, varpi=0, tau=1).values, int(ds.status.sum()))"
    )
    script = "; ".join([re.search(r"import xarray.*", shown)[0], query, "import zarr; print(zarr.__version__[0])"])
    value, done, version = call(python, "-W", "error::UserWarning", "-c", script, cwd=tmp_path).split()
    assert float(value) == small.stokes_q.sel(B=50, n_e=400, rays=2, theta=30, tau_f=10, varpi=0, tau=1)
    assert (int(done), int(version)) == (48, zarr_format)
    shutil.rmtree(tmp_path / "venv")
