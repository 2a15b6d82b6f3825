"""Spectra as telescopes and their software write them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable, Table

from gridmaser import BadInput, GridmaserWarning
from gridmaser.analysis.observed.spectrum import read_spectrum

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning")
C = 299_792.458
REST = 43.122e9
# Fast enough that the conventions differ by many channels.
VELOCITY = 900 + 0.06 * np.arange(12)
FREQUENCY = REST * (1 - VELOCITY / C)
OPTICAL = C * (REST / FREQUENCY - 1)
RELATIVISTIC = C * (REST**2 - FREQUENCY**2) / (REST**2 + FREQUENCY**2)
FLUX = np.random.default_rng(0).uniform([[5], [-1], [-1], [-1]], [[9], [1], [1], [1]], (4, 12)).round(3)
STOKES_I, STOKES_V = FLUX[[0, 3]]
RIGHT = (STOKES_I + STOKES_V) / 2
LEFT = (STOKES_I - STOKES_V) / 2
SKY = [{"CTYPE": "RA---SIN", "CDELT": -1e-6, "CRVAL": 80.0}, {"CTYPE": "DEC--SIN", "CDELT": 1e-6, "CRVAL": -5.0}]
STOKES = {"CTYPE": "STOKES", "CRVAL": 1, "CDELT": 1}


def along(kind, values, unit):
    step = (values[-1] - values[0]) / (len(values) - 1)
    return {"CTYPE": kind, "CRVAL": values[2], "CRPIX": 3, "CDELT": step, "CUNIT": unit}


RADIO = along("VRAD", VELOCITY * 1000, "m/s")


def image(path, data, *axes, **keys):
    """`data` has its axes in the order of FITS."""
    hdu = fits.PrimaryHDU(np.transpose(data))
    for number, axis in enumerate(axes, 1):
        hdu.header.update({f"{key}{number}": value for key, value in ({"CRPIX": 1} | axis).items()})
    hdu.header.update(keys)
    hdu.writeto(path, overwrite=True)
    return path


def text(path, header, *columns, delimiter=" "):
    rows = [delimiter.join(f"{number:.12g}" for number in row) for row in zip(*columns, strict=True)]
    path.write_text("\n".join([header, *rows]))
    return path


def check(spectrum, parameters="IQUV"):
    velocities = spectrum.velocities(REST)
    order = np.argsort(velocities)
    wanted = np.where([[name in parameters] for name in "IQUV"], FLUX, np.nan)
    np.testing.assert_allclose(velocities[order], VELOCITY, rtol=0, atol=1e-5)
    np.testing.assert_allclose(spectrum.flux[:, order], wanted, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_cube_with_its_axes_in_any_order(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(3, 5, 12, 4))
    x, y = rng.integers((3, 5))
    data[x, y] = FLUX.T
    order = rng.permutation(4)
    axes = [[*SKY, RADIO, STOKES][axis] for axis in order]
    name = ["cube.fits", "cube.fits.gz"][seed % 2]
    path = image(tmp_path / name, data.transpose(order), *axes, BUNIT="Jy/beam", RESTFRQ=REST)
    spectrum = read_spectrum(path, pixel=(x, y))
    check(spectrum)
    assert (spectrum.unit, spectrum.rest_frequency) == ("Jy/beam", REST)
    assert np.isnan(spectrum.noise).all()


@pytest.mark.parametrize(
    ("axis", "keys"),
    [
        (along("FREQ", FREQUENCY, "Hz"), {}),
        (along("FREQ-LSR", FREQUENCY / 1e9, "GHz"), {"RESTFREQ": REST}),
        (along("VRAD", VELOCITY, "KM/S"), {}),
        (along("VOPT", OPTICAL, "km/s"), {}),
        (along("VOPT-F2W", OPTICAL * 1000, "m/s"), {"RESTFRQ": REST}),
        (along("FELO-HEL", OPTICAL * 1000, "M/S"), {"RESTFREQ": REST}),
        (along("VELO", RELATIVISTIC, "km/s"), {}),
        (along("VELO-LSR", VELOCITY * 1000, ""), {"VELREF": 257}),
        (along("VELO-LSR", OPTICAL * 1000, ""), {"VELREF": 1}),
        (along("ZOPT", OPTICAL / C, ""), {}),
        (along("WAVE", 1000 * C / FREQUENCY, "m"), {}),
    ],
)
def test_every_spectral_axis_gives_radio_velocities(axis, keys, tmp_path):
    check(read_spectrum(image(tmp_path / "a.fits", STOKES_I, axis, **keys)), "I")


@pytest.mark.parametrize("kind", ["VELO-LSR", "VELOCITY"])
def test_velocities_of_no_stated_convention_get_a_warning(kind, tmp_path):
    with pytest.warns(GridmaserWarning, match="taken as radio"):
        check(read_spectrum(image(tmp_path / "a.fits", STOKES_I, along(kind, VELOCITY * 1000, "m/s"))), "I")


def test_stokes_codes_and_axes_of_one_pixel(tmp_path):
    check(read_spectrum(image(tmp_path / "a.fits", FLUX[::-3].T, RADIO, STOKES | {"CRVAL": 4, "CDELT": -3})), "IV")
    hands = STOKES | {"CRVAL": -1, "CDELT": -1}
    with pytest.warns(GridmaserWarning, match="RL, LR are not read"):
        check(read_spectrum(image(tmp_path / "a.fits", [RIGHT, LEFT, LEFT, LEFT], hands, RADIO, *SKY)), "IV")
    i = image(tmp_path / "a.fits", STOKES_I[None, None, :, None], *SKY, RADIO, STOKES, BUNIT="JY/BEAM")
    v = image(tmp_path / "b.fits", 1000 * STOKES_V, RADIO, *SKY, STOKES | {"CRVAL": 4}, BUNIT="mJy/beam")
    check(read_spectrum([v, i]), "IV")


def test_scaled_integers_and_blanks(tmp_path):
    counts = np.round((STOKES_I - 7) * 1000).astype("int16")
    counts[3] = -32768
    path = image(tmp_path / "a.fits", counts, RADIO, BSCALE=0.001, BZERO=7, BLANK=-32768)
    spectrum = read_spectrum(path, noise=0.1)
    np.testing.assert_allclose(spectrum.flux[0], np.where(counts == -32768, np.nan, STOKES_I), rtol=1e-6)
    assert np.isnan(spectrum.noise[0]).tolist() == (counts == -32768).tolist()


def test_a_cube_is_not_loaded(tmp_path):
    # Scaled integers, which cannot be mapped into memory.
    path = image(tmp_path / "a.fits", np.ones((600, 600, 12), "int16"), *SKY, RADIO, BSCALE=0.5)
    tracemalloc.start()
    spectrum = read_spectrum(path, pixel="599,0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert spectrum.flux[0].tolist() == [0.5] * 12
    assert peak < path.stat().st_size / 4


@pytest.mark.parametrize(
    ("axes", "pixel", "message"),
    [
        ([*SKY, RADIO], None, "3 × 2 pixels.*--pixel"),
        ([*SKY, RADIO], (3, 0), "outside"),
        ([*SKY, RADIO], (-1, 0), "outside"),
        ([*SKY, RADIO], (0.5, 0), "whole numbers"),
        ([*SKY, RADIO], (2, 1), "blank in every channel"),
        ([*SKY, {"CTYPE": "TIME"}], (0, 0), "one axis of frequency or velocity"),
        ([*SKY, {"CTYPE": "VRAD", "CRVAL": 1.0}], (0, 0), "CDELT3"),
        ([{"CTYPE": "OFFSET"}, STOKES | {"CRVAL": -5, "CDELT": -1}, RADIO], (0, 0), "holds XX, YY"),
    ],
)
def test_a_cube_that_cannot_be_read_says_why(axes, pixel, message, tmp_path):
    data = np.ones((3, 2, 12))
    data[2, 1] = np.nan
    with pytest.raises(BadInput, match=message):
        read_spectrum(image(tmp_path / "a.fits", data, *axes), pixel=pixel)


def test_a_file_that_was_cut_short(tmp_path):
    path = image(tmp_path / "a.fits", STOKES_I, RADIO)
    path.write_bytes(path.read_bytes()[: 2880 + 64])
    with pytest.raises(BadInput, match="cut short"):
        read_spectrum(path)


@pytest.mark.parametrize("as_one_row", [False, True])
def test_a_fits_table(as_one_row, tmp_path):
    columns = {"FREQ": FREQUENCY / 1e6 * u.MHz, "I": STOKES_I * u.Jy, "V": STOKES_V * 1000 * u.mJy}
    if as_one_row:
        columns = {name: values[None] for name, values in columns.items()} | {"OBJECT": ["a"]}
    Table(columns, meta={"RESTFRQ": REST}).write(tmp_path / "a.fits")
    spectrum = read_spectrum(tmp_path / "a.fits")
    check(spectrum, "IV")
    assert spectrum.rest_frequency == REST


def test_mixed_units_and_missing_noise():
    table = QTable({"Freq": (FREQUENCY * u.Hz).to("MHz"), "I": STOKES_I * u.Jy, "V": STOKES_V * 1000 * u.mJy})
    table["e_V"] = 5 * u.mJy
    check(read_spectrum(table), "IV")
    np.testing.assert_allclose(read_spectrum(table).noise[:, 0], [np.nan, np.nan, np.nan, 0.005])
    np.testing.assert_allclose(read_spectrum(table, {"I": 0.1}).noise[:, 0], [0.1, np.nan, np.nan, 0.005])
    table["e_V"][2] = 0
    with pytest.raises(BadInput, match="row 3: V needs a positive error"):
        read_spectrum(table)


def test_i_is_the_sum_of_the_hands_and_v_their_difference():
    table = pd.DataFrame({"velocity": VELOCITY, "RCP": RIGHT, "LCP": LEFT, "RCP_err": 0.3, "LCP_err": 0.4})
    check(read_spectrum(table), "IV")
    for noise, wanted in ((None, 0.5), ("RCP=0.12,LCP=0.16", 0.2), (0.7, 0.7)):
        np.testing.assert_allclose(read_spectrum(table, noise).noise[[0, 3]], wanted)
    with pytest.warns(GridmaserWarning, match="correlated"):
        read_spectrum(table.assign(LCP_err=1))


@pytest.mark.parametrize("scale", [1, 2], ids=["sum", "mean"])
def test_hands_follow_the_convention_of_a_files_own_i(scale):
    table = pd.DataFrame({"velocity": VELOCITY, "I": STOKES_I, "RR": scale * RIGHT, "LL": scale * LEFT})
    check(read_spectrum(table), "IV")
    with pytest.raises(BadInput, match="neither the sum nor the mean"):
        read_spectrum(table.assign(I=3 * STOKES_I))
    with pytest.raises(BadInput, match="give I too"):
        read_spectrum(table.rename(columns={"I": "Q"}))


def profile(path, name, flux, unit="Jy/beam", label="Radio velocity (km/s)", axis=VELOCITY):
    header = f"# Z-profile-Cursor-Coordinate_{name} a.fits\n# xLabel: [LSRK] {label}\n# yLabel: Value ({unit})\n# x\ty"
    return text(path, header, axis, flux, delimiter="\t")


def test_a_file_for_each_parameter(tmp_path):
    i = profile(tmp_path / "a.tsv", "I", STOKES_I, label="Optical velocity (m/s)", axis=OPTICAL * 1000)
    v = profile(tmp_path / "b.tsv", "V", 1000 * STOKES_V[::-1], "mJy/beam", axis=VELOCITY[::-1])
    spectrum = read_spectrum([v, i])
    check(spectrum, "IV")
    assert (spectrum.unit, spectrum.source) == ("Jy/beam", str(i))
    (tmp_path / "both.tsv").write_text(f"{i.read_text()}\n{v.read_text()}")
    check(read_spectrum(tmp_path / "both.tsv"), "IV")

    right = text(tmp_path / "star_RCP.txt", "velocity flux", VELOCITY, RIGHT)
    left = text(tmp_path / "other.txt", "velocity flux", VELOCITY, LEFT)
    check(read_spectrum({"RCP": right, "LL": left}), "IV")
    check(read_spectrum([right, f"LCP={left}"]), "IV")
    with pytest.raises(BadInput, match=r"other\.txt does not say which"):
        read_spectrum([right, left])


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    i = profile(tmp_path / "i.tsv", "I", STOKES_I)
    v = profile(tmp_path / "v.tsv", "V", STOKES_V)
    for sources, message in (
        ([i, profile(tmp_path / "a.tsv", "V", STOKES_V, axis=VELOCITY + 0.02)], "channels differ"),
        ([i, profile(tmp_path / "b.tsv", "V", STOKES_V[1:], axis=VELOCITY[1:])], "channels differ"),
        ([i, profile(tmp_path / "c.tsv", "V", STOKES_V, "K")], "V is in K"),
        ([i, i], "both hold I"),
        ({"I": v, "V": i}, "given as I, and is read as V"),
        (v, "also needs I"),
    ):
        with pytest.raises(BadInput, match=message):
            read_spectrum(sources)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
def test_text_without_a_header(delimiter, tmp_path):
    path = text(tmp_path / "a.txt", "# A Stokes I and V velocity profile", VELOCITY, *FLUX, delimiter=delimiter)
    with pytest.warns(GridmaserWarning, match="column"):
        check(read_spectrum(path))
    check(read_spectrum(path, columns={"velocity": 1, "I": "2", "V": 5}), "IV")
    path = text(path, "", np.arange(12), VELOCITY, *FLUX[:3], delimiter=delimiter)
    with pytest.raises(BadInput, match="--column I=2"):
        read_spectrum(path)


def test_listings_in_metres_a_second(tmp_path):
    columns = (np.arange(1, 13), VELOCITY * 1000, STOKES_I)
    path = text(tmp_path / "a.txt", "pixel    coord.value       avg over area", *columns)
    with pytest.warns(GridmaserWarning, match="read as velocity in m/s"):
        check(read_spectrum(path), "I")
    check(read_spectrum(path, columns={"velocity": "2 (m/s)", "I": 3}), "I")
    check(read_spectrum(text(path, "chan speed(m/s) S(Jy)", *columns), columns={"velocity": 2, "I": 3}), "I")


def test_comments_give_the_axis_and_the_rest_frequency(tmp_path):
    header = "#xLabel: frequency [GHz]\n#yLabel: [Jy/beam] Mean\n#Rest frequency: 43.122 GHz"
    spectrum = read_spectrum(text(tmp_path / "a.txt", header, FREQUENCY / 1e9, STOKES_I))
    check(spectrum, "I")
    assert (spectrum.unit, spectrum.rest_frequency) == ("Jy/beam", REST)
    check(read_spectrum(text(tmp_path / "a.txt", "# Optical velocities\nvelocity I", OPTICAL, STOKES_I)), "I")
    check(read_spectrum(text(tmp_path / "a.txt", "v_rad I", VELOCITY, STOKES_I)), "I")


def test_no_channel_is_lost_or_misread_in_silence():
    table = pd.DataFrame({"velocity": VELOCITY, "I": STOKES_I})
    with pytest.warns(GridmaserWarning, match="not read: line 2"):
        assert read_spectrum(table.assign(velocity=[np.nan, *VELOCITY[1:]])).axis.size == 11
    with pytest.warns(GridmaserWarning, match="nines in I"):
        assert np.isnan(read_spectrum(table.assign(I=[-999, *STOKES_I[1:]])).flux[0, 0])
    with pytest.warns(GridmaserWarning, match="in no order"):
        read_spectrum(table, columns={"velocity": 2, "I": 1})
    with pytest.raises(BadInput, match="V is in %"):
        read_spectrum(table.assign(**{"V (%)": 1.0}))
