"""What a file states beside its numbers is honoured, refused or warned of."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from test_spectrum_files import FLUX, FREQUENCY, RADIO, REST, STOKES, VELOCITY, C, along, check, image, text

from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.analysis.observed.features import read_observations
from gridmaser.analysis.observed.spectrum import read_spectrum

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning")
REVERSED_U = FLUX * [[1], [1], [-1], [1]]


def read(tmp_path, content, **options):
    (tmp_path / "table.csv").write_text(content)
    return read_observations(tmp_path / "table.csv", **options)


@pytest.mark.parametrize(
    "words", ["two sigma", "2σ", "95% confidence", "half width", "HWHM", "upper limit", "variance"]
)
@pytest.mark.parametrize("header", ["m_l (%),m_l_err (%) ({})", "m_l (%) [{}],m_l_err (%)", "m_l,m_l_err\n%,% ({})"])
def test_words_that_change_the_numbers_are_refused(words, header, tmp_path):
    with pytest.raises(BadInput, match="is no unit"), warnings.catch_warnings(action="ignore"):
        read(tmp_path, header.format(words) + "\n16.3,1.0\n")


def test_other_words_are_named_unless_they_are_harmless(tmp_path):
    assert read(tmp_path, "m_l (%) (debiased),m_l_err (%) (1σ)\n16.3,1.0\n")[0].measured["m_l"].error == 0.01
    with pytest.warns(GridmaserWarning, match=r"\(scaled\) of m_l"):
        read(tmp_path, "m_l (%) (scaled),m_l_err (%)\n16.3,1.0\n")
    with pytest.warns(GridmaserWarning, match=r"\(scaled\) of I"):
        read_spectrum(pd.DataFrame({"velocity": VELOCITY, "I (Jy) (scaled)": FLUX[0]}))


@pytest.mark.parametrize(
    "note",
    [
        "Errors are 2 sigma.",
        "3σ uncertainties",
        "V = LCP - RCP",
        "Widths are HWHM",
        "EVPA is west of north",
        "EVPA measured clockwise from north",
        "EVPAs have been rotated by 90 deg",
    ],
)
def test_a_note_of_another_convention_gets_a_warning(note, tmp_path):
    for content in (f"# {note}\nID,m_l\nA,0.2 ± 0.01\n", f"ID,m_l\nA,0.2 ± 0.01\n# {note}\n"):
        with pytest.warns(GridmaserWarning, match="Convert the numbers"):
            read(tmp_path, content)
    table = Table({"m_l": [0.2], "m_l_err": [0.01]}, descriptions={"m_l_err": note})
    with pytest.warns(GridmaserWarning, match="Convert the numbers"):
        read_observations(table)


def test_notes_of_the_usual_conventions_get_none(tmp_path):
    notes = "# Errors are 1σ, and upper limits 3σ.\n# V = RCP - LCP; full width at half maximum; EVPA east of north\n"
    notes += "# Angles run counter-clockwise, or anticlockwise\n"
    assert len(read(tmp_path, notes + "ID,m_l\nA,0.2 ± 0.01\n")) == 1


@pytest.mark.parametrize(
    "content",
    [
        "ID,m_l,line_name\nA,0.2 ± 0.01,SiO-2-1\n",
        "ID,m_l,Transition\nA,0.2 ± 0.01,SiO v=1 J=2-1\n",
        "ID,m_l,freq_ghz\nA,0.2 ± 0.01,86.243\n",
        "ID,m_l,frequency\nA,0.2 ± 0.01,86243.4\n",
        "# SiO v=1 J=2-1 masers in R Cas\nID,m_l\nA,0.2 ± 0.01\n",
        "# line: sio-2-1\nID,m_l\nA,0.2 ± 0.01\n",
        "# rest frequency = 86.2434 GHz\nID,m_l\nA,0.2 ± 0.01\n",
    ],
)
def test_a_row_knows_the_line_that_its_table_states(content, tmp_path):
    assert read(tmp_path, content)[0].frequencies == pytest.approx([86.2434e9], rel=1e-5)


def test_a_line_that_is_not_understood_gets_a_warning(tmp_path):
    with pytest.warns(GridmaserWarning, match="no names of lines.*J=2-1"):
        assert read(tmp_path, "ID,m_l,transition\nA,0.2 ± 0.01,J=2-1\n")[0].frequencies == ()
    assert read(tmp_path, "ID,m_l,line\nA,0.2 ± 0.01,7\n")[0].frequencies == ()


def test_nines_that_can_be_a_measurement_are_one(tmp_path):
    (feature,) = read(tmp_path, "ID,m_l (%),evpa (deg),m_c (%)\nA,16.3 ± 0.5,99 ± 9.9,99 ± 9.9\n")
    assert [feature.measured[name].value for name in ("evpa", "m_c_ipeak")] == pytest.approx([99, 0.99])


def test_a_readme_that_only_lists_a_table_does_not_describe_it(tmp_path):
    (tmp_path / "ReadMe").write_text("table.csv holds the features.\n")
    assert read(tmp_path, "ID,m_l\nA,0.2 ± 0.01\n")[0].measured["m_l"].value == 0.2


def test_fluxes_with_a_given_rms_are_fitted_beside_fractions(tmp_path):
    content = "ID,I (Jy),Q (Jy),U (Jy),V (Jy),mL (%),mC (%)\n1,2.00,0.30,-0.40,1.70,25.0,85.0\n"
    with pytest.warns(GridmaserWarning, match="carried along"):
        (feature,) = read(tmp_path, content, errors={"rms": 0.02})
    assert feature.measured["m_l"][:2] == pytest.approx((0.25, 0.0103), abs=3e-4)


def test_the_cosmologists_u_is_reversed_in_every_kind_of_file(tmp_path):
    check(read_spectrum(image(tmp_path / "a.fits", REVERSED_U.T, RADIO, STOKES, POLCCONV="COSMO")))
    check(read_spectrum(image(tmp_path / "a.fits", FLUX.T, RADIO, STOKES, POLCCONV="IAU")))
    check(read_spectrum(text(tmp_path / "a.txt", "# POLCCONV = COSMO\nvelocity I Q U V", VELOCITY, *REVERSED_U)))
    table = Table([VELOCITY, *REVERSED_U], names=["velocity", *"IQUV"])
    primary = fits.PrimaryHDU(header=fits.Header({"POLCCONV": "COSMO"}))
    fits.HDUList([primary, fits.table_to_hdu(table)]).writeto(tmp_path / "b.fits")
    check(read_spectrum(tmp_path / "b.fits"))
    features = Table({"evpa": [30.0], "evpa_err": [1.0]}, meta={"POLCCONV": "COSMO"})
    assert read_observations(features)[0].measured["evpa"].value == -30
    with pytest.raises(BadInput, match="IAU or COSMO"):
        read_spectrum(image(tmp_path / "a.fits", FLUX.T, RADIO, STOKES, POLCCONV="MINE"))


@pytest.mark.parametrize(("velref", "velocity"), [(257, VELOCITY[4]), (1, C * (REST / FREQUENCY[4] - 1))])
def test_aips_velocity_reference_places_topocentric_channels(velref, velocity, tmp_path):
    observed = along("FREQ", FREQUENCY * (1 - 21.5 / C), "Hz")
    keys = {"RESTFREQ": REST, "VELREF": velref, "ALTRVAL": 1000 * velocity, "ALTRPIX": 5}
    check(read_spectrum(image(tmp_path / "a.fits", FLUX.T, observed, STOKES, **keys)))


@pytest.mark.parametrize("keys", [{"SPECSYS": "TOPOCENT"}, {"VELREF": 257}])
def test_a_topocentric_axis_gets_a_warning(keys, tmp_path):
    with pytest.warns(GridmaserWarning, match="topocentric"):
        read_spectrum(image(tmp_path / "a.fits", FLUX.T, along("FREQ", FREQUENCY, "Hz"), STOKES, **keys))
    check(read_spectrum(image(tmp_path / "a.fits", FLUX.T, along("FREQ", FREQUENCY, "Hz"), STOKES, SPECSYS="LSRK")))


def test_a_unit_after_an_underscore_is_read(tmp_path):
    shifted = FREQUENCY * (1 - 21.5 / C)
    check(read_spectrum(text(tmp_path / "a.txt", "freq_hz velocity_kms I Q U V", shifted, VELOCITY, *FLUX)))
    check(read_spectrum(text(tmp_path / "a.txt", "I Q U V freq_mhz", *FLUX, np.round(FREQUENCY / 1e6, 7))))


def test_a_job_can_be_a_tables_metadata():
    job = Job({"sweep": {"theta": 30, "tau_f": 10}, "line": {"name": "sio-2-1"}}).to_dict()
    file = io.StringIO()
    Table({"a": [1]}, meta={"job": job}).write(file, format="ascii.ecsv")
    assert Table.read(file.getvalue(), format="ascii.ecsv").meta["job"] == job
