"""PRISM's parameter and FITS files."""

import codecs
import re
import shutil

import numpy as np
import pytest
from astropy.io import fits
from helpers import DATA, cli, largest_difference

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.api import load_job
from gridmaser.job.comparison import job_differences, same
from gridmaser.prism.export import export_prism
from gridmaser.prism.importing import import_files
from gridmaser.store.format.schema import INVERSIONS
from gridmaser.store.store import Store

PRISM = DATA / "prism"
TEXT = (PRISM / "sio.par").read_text()
FILES = sorted(path.relative_to(PRISM) for path in PRISM.rglob("*.fits"))


@pytest.fixture(scope="module")
def sio(shared_store):
    return shared_store("sio", PRISM / "sio.par")


@pytest.fixture
def folders(tmp_path):
    return shutil.copytree(PRISM, tmp_path / "prism")


def read(tmp_path, content, *settings):
    (tmp_path / "job.par").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_job(tmp_path / "job.par", settings).to_dict()


def with_line(line):
    return re.sub(rf"(?m)^{line.split()[0]} :.*$", line, TEXT)


def test_the_parameter_file_gives_prisms_inversions(sio):
    sweep = gridmaser.open_sweep(sio).squeeze()
    for name in FILES:
        with fits.open(PRISM / name) as images:
            point = sweep.sel(theta=round(np.degrees(images[0].header["THETA"])), tau_f=images[0].header["TAU"])
            for number, variable in enumerate(INVERSIONS, 1):
                np.testing.assert_allclose(point[variable].T, images[number].data, rtol=0, atol=1e-8)
    leaving = sweep.sel(theta=30, tau_f=6, tau=1, varpi=0)
    np.testing.assert_allclose(
        [leaving.stokes_i, leaving.stokes_q, leaving.stokes_u], [0.53977981, -0.030090746, -0.038003198], rtol=2e-8
    )


def test_init_converts_it(tmp_path):
    cli("init", tmp_path / "sio.toml", "--from", PRISM / "sio.par")
    converted = Job.from_file(tmp_path / "sio.toml").to_dict()
    assert converted == read(tmp_path, TEXT)
    assert converted["sweep"]["B"] == [125]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        ("# Größe\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.upper(),
        with_line('phi : "0.2"'),
        TEXT.replace("          6.0 ]", "6.0, 1.0 ]"),
        with_line("thetas : [7*pi/18, np.pi/6]")
        .replace("degrees", "radians")
        .replace("precision : 1", "precision : 15"),
    ],
    ids=["bom", "utf16", "code-page", "crlf", "capitals", "quoted", "list-unindented", "radians"],
)
def test_files_as_people_save_them(saved, tmp_path):
    assert read(tmp_path, saved) == read(tmp_path, TEXT)


def test_pairs_are_plus_then_minus_and_k_can_be_supplied(tmp_path):
    assert read(tmp_path, with_line("alphapm : [1.1, 0.9]"))["model"]["alpha_minus"] == 0.9
    assert read(tmp_path, with_line("k : None"), "sweep.B=250")["sweep"]["B"] == [250]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("k : None", "k is not set.*--set sweep.B"),
        ("k : 1.5", "whole"),
        ("endfill : fit", "endfill : fit"),
        ("omegabar : [-3, -1, 0, 1, 3]", "omegabar is an uneven grid"),
        ("fracLOS : [0, 0.1, 1]", "fracLOS is an uneven grid"),
        ("omegabar_max : 925600", "omegabar_max"),
        ("d_omegabar : 1e-12", "1,000,001"),
        ("W : 9**9**9", "w .*too large"),
        ("W : " + "-" * 100_000 + "1", "w "),
        ("W : open('x')", "not a number"),
        ("phi : 0,2", "phi .*1 finite number"),
        ("units : turns", "degrees or radians"),
        ("trend : False\ntuafs : 1", "Did you mean taufs"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_honoured_is_refused_by_name(line, message, tmp_path):
    with pytest.raises(BadInput, match=f"job.par: .*{message}"):
        read(tmp_path, with_line(line))


def test_import_leaves_gaps_that_a_run_completes(folders, sio, tmp_path):
    (folders / "theta70/FaradayOut_tauf3.0.fits").unlink()
    (folders / "theta70").rename(folders / "theta10")
    store = tmp_path / "imported.zarr"
    shown = cli("import-prism", folders, "-o", store)
    assert "Imported 5 solutions" in shown
    assert "Warning" not in shown
    imported = gridmaser.open_sweep(store)
    assert imported.status.squeeze().values.tolist() == [[1, 1, 1], [1, 0, 1]]
    assert 0 < imported.residual.max() < 6e-10
    assert "Solved 1 point " in cli("run", PRISM / "sio.par", "-o", store)
    assert largest_difference(gridmaser.open_sweep(store), gridmaser.open_sweep(sio)) < 1e-8


def test_export_writes_prisms_files(sio, tmp_path):
    cli("export", sio, "--format", "prism", "-o", tmp_path)
    assert sorted(path.relative_to(tmp_path) for path in tmp_path.rglob("*.fits")) == FILES
    for name in FILES:
        with fits.open(tmp_path / name) as ours, fits.open(PRISM / name) as theirs:
            for one, other in zip(ours, theirs, strict=True):
                assert list(one.header) == list(other.header)
                assert all(same(one.header[card], other.header[card]) for card in other.header)
                assert other.data is None or abs(one.data - other.data).max() < 1e-8


def test_a_sweep_with_plasma_survives_the_round_trip(small_store, small, tmp_path):
    assert export_prism(Store(small_store), tmp_path / "fits", {}) == 48
    header = fits.getheader(next(tmp_path.glob("fits/*400_rays1/theta30/*6.0.fits")))
    assert (header["ne"], header["P0"], header["AF0"]) == (4e8, 1.5e12, 43.122e9)
    assert import_files([tmp_path / "fits"], tmp_path / "back.zarr") == (48, 0)
    back = gridmaser.open_sweep(tmp_path / "back.zarr")
    assert back.n_e.values.tolist() == [0, 400]
    assert largest_difference(back, small) < 1e-9


def test_a_wrong_etam_gets_a_warning(folders, tmp_path):
    for path in folders.rglob("*.fits"):
        fits.setval(path, "ETAM", value=0.9)
    with pytest.warns(GridmaserWarning, match="residual is large.*etam"):
        import_files([folders], tmp_path / "out.zarr")


def test_files_that_do_not_belong_together_are_refused(folders, tmp_path):
    fits.setval(path := folders / FILES[0], "I0", value=1e-5)
    with pytest.raises(BadInput, match=r"seed.*separate stores"):
        import_files([folders], tmp_path / "out.zarr")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(BadInput, match=path.name):
        import_files([folders], tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_export_refuses_what_prism_would_misread(survey_store, tmp_path, client):
    with pytest.raises(BadInput, match="every bin and depth"):
        export_prism(Store(survey_store), tmp_path, {})
    gridmaser.run(
        Job({"sweep": {"theta": 0, "tau_f": 1}, "grid": {"varpi_bins": 5}}), tmp_path / "ordered.zarr", client
    )
    with pytest.raises(BadInput, match="ordered transfer"):
        export_prism(Store(tmp_path / "ordered.zarr"), tmp_path, {})


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r"(?m)^units.*", "", TEXT),
        with_line("alphapm : 1.02"),
        with_line("W : 9.038e5 * exp(0)"),
        TEXT + "outpaths : [a, b]\n",
        TEXT.replace("taufs", "betas").replace("fracLOS", "tau0"),
    ],
    ids=["degrees-by-default", "one-for-both", "exp", "outpaths", "older-names"],
)
def test_other_ways_in_which_prism_reads_the_same_job(text, tmp_path):
    assert read(tmp_path, text) == read(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("line", "message"), [("theta : 0.5", "theta is not used"), ("thetas : [30.04]", "would solve 30 ")]
)
def test_where_prism_would_solve_other_angles(line, message, tmp_path):
    with pytest.warns(GridmaserWarning, match=message):
        read(tmp_path, with_line(line))


def test_import_passes_over_exit_spectra(folders, tmp_path):
    images = [fits.ImageHDU(np.ones((3, 41)), name=name) for name in ("stokesi", "stokesq", "stokesu", "stokesv")]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header([("taufN", 3)])), *images]).writeto(folders / "stokes.fits")
    shown = cli("import-prism", folders, "-o", tmp_path / "imported.zarr")
    assert "Passed over 1 file" in shown
    assert "Imported 6 solutions" in shown


def test_an_export_lists_its_folders_in_a_parameter_file(sio, tmp_path):
    export_prism(Store(sio), tmp_path / "out", {})
    text = (tmp_path / "out" / "sweep.par").read_text()
    assert all((tmp_path / "out" / name).is_dir() for name in re.search(r"outpaths : \[(.*)\]", text)[1].split(", "))
    assert not job_differences(load_job(tmp_path / "out" / "sweep.par"), Store(sio).job)
