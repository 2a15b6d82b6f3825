"""Observers' tables, in every format and as people type them."""

import codecs
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table

from gridmaser import BadInput, GridmaserWarning
from gridmaser.analysis.observed.features import read_observations

TABLE = "name,m_l,m_l_err,i,i_err\nA,0.125,0.01,3.5,0.25\nB,,,12,1\n"
WANTED = {"m_l": pytest.approx((0.164, 0.01, 0)), "evpa": pytest.approx((-64, 3, 0), rel=1e-4)}


def read(tmp_path, text, **options):
    (tmp_path / "table.txt").write_text(text)
    return read_observations(tmp_path / "table.txt", **options)


def plain(feature):
    return {name: one[:3] for name, one in feature.measured.items()}


@pytest.fixture(autouse=True)
def no_other_warning():
    warnings.filterwarnings("error", "(?!.*read as intensity)", GridmaserWarning)


def measurements(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return {
        feature.name: {name: one[:2] for name, one in feature.measured.items()}
        for feature in read_observations(tmp_path / "table.csv")
    }


@pytest.mark.parametrize(
    "saved",
    [
        TABLE,
        codecs.BOM_UTF8 + TABLE.encode(),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ","),
        ("Größe, 2024\n# name, m_l and i\n\n" + TABLE + ",,,,\n\n").encode("cp1252"),
        TABLE.upper().replace("\n", "\r\n"),
        TABLE.replace("0.125,0.01", "12.5%,1 %"),
        TABLE.replace("m_l,m_l_err", "m_l (%),m_l_err [%]").replace("0.125,0.01", "12.5,1"),
        TABLE.replace("3.5", '"3,5"').replace(",,,", ", NaN, n/a,"),
        TABLE.replace("m_l,m_l_err", "m_l（%）,m_l_err（%）").replace("0.125,0.01", "12.5,1"),
        f"```csv\n{TABLE}```\n",
    ],
    ids=[
        "plain",
        "bom",
        "utf16-tabs",
        "decimal-commas",
        "title",
        "capitals",
        "percent-cells",
        "percent-header",
        "quoted",
        "wide-brackets",
        "fenced",
    ],
)
def test_tables_as_observers_save_them(saved, tmp_path):
    assert measurements(tmp_path, saved) == {"A": {"m_l": (0.125, 0.01), "i": (3.5, 0.25)}, "B": {"i": (12, 1)}}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("C,abc,0.1,,", "not a number"),
        ("C,0.1,,,", "positive m_l_err"),
        ("C,12,1,,", "mark percentages"),
        ("C,12%,1,,", "same unit"),
        ("C,0,1,0,01,3,1", "more cells"),
        ('C,,,"1,234",1', "thousands"),
        ("Größe,0.1,0.1,,", "--encoding"),
    ],
)
def test_a_bad_row_is_named_by_its_line(row, message, tmp_path):
    with pytest.raises(BadInput, match=f"table.csv, line 5: .*{message}"):
        measurements(tmp_path, f"A title\n{TABLE}{row}\n".encode("cp1252"))


def published():
    return Table(
        {
            "ID": ["a", "b"],
            "Vlsr": [-3.25, 1.5] * u.km / u.s,
            "l_Pl": MaskedColumn([" ", "<"], mask=[True, False]),
            "Pl": [16.4, 3.0] * u.percent,
            "e_Pl": [1.0, 1.0] * u.percent,
            "EVPA": MaskedColumn(np.radians([-64, 0]).round(6), mask=[False, True], unit="rad"),
            "e_EVPA": MaskedColumn(np.radians([3, 0]).round(6), mask=[False, True], unit="rad"),
        }
    )


@pytest.mark.parametrize(
    "form", ["ascii.ecsv", "votable", "fits", "ascii.ipac", "ascii.mrt", "ascii.latex", "ascii.aastex", None]
)
def test_every_format_with_its_units_masks_errors_and_limits(form, tmp_path):
    if form:
        published().write(tmp_path / "table", format=form)
    first, second = read_observations(tmp_path / "table" if form else published(), columns={"m_l": "Pl"})
    assert (first.name, plain(first)) == ("a", WANTED)
    assert plain(second) == {"m_l": pytest.approx((0.03, 0.01, 1))}
    assert [(name[:4], float(value)) for name, value in first.carried.items()] == [("Vlsr", -3.25)]


@pytest.mark.parametrize(
    "text",
    [
        "Name,m_l (%),e_m_l (%),EVPA,e_EVPA\na,16.4,1.0,-64,3",
        "name,m_l (%),evpa\na,16.4 ± 1.0,-64 +/- 3",
        "name,m_l,m_l_err,evpa,evpa_err\n#,%,%,deg,deg\na,16.4,1,-64,3",
        "name m_l m_l_err evpa evpa_err\na 0.164 0.01 -64 3",
        "Table 2\n\n# name m_l evpa\n# % deg\na  16.4 ± 1.0  -64 ± 3",
        "name m_l(%) e_m_l(%) p_c e_p_c evpa e_evpa\n"
        "---- ------ -------- --- ----- ---- ------\na    16.4   1.0                -64  3",
        "| name | m_l (%) | evpa |\n|---|---|---|\n| a | 16.4 ± 1 | -64 ± 3 |",
        "m_l;m_l_err;evpa;evpa_err;p_c;p_c_err\n0,164;0,01;-64;3;...;...",
        r"""\begin{deluxetable}{lcc}
        \tablehead{\colhead{ID} & \colhead{$m_l$} & \colhead{EVPA} \\
        \colhead{} & \colhead{(\%)} & \colhead{($^\circ$)}}
        \startdata
        a & $16.4 \pm 1.0$ & $-64\pm3$\tablenotemark{a} \\ % the brightest
        \enddata
        \end{deluxetable}""",
    ],
    ids=["prefix", "plus-minus", "units-row", "spaces", "spaces-units", "ruled", "markdown", "no-name", "deluxetable"],
)
def test_typed_tables(text, tmp_path):
    (feature,) = read(tmp_path, text)
    assert feature.name in ("a", "1")
    assert plain(feature) == WANTED


def test_limits_and_the_observers_quantities(tmp_path):
    (feature,) = read(tmp_path, "name,p_c (%),tb_omega (K sr),fwhm (m/s),e_fwhm (m/s),m_c (%)\na,<0.5,>1e8,900,50,-2±1")
    assert {name: (one.value, one.side) for name, one in feature.measured.items()} == {
        "p_c": (0.005, 1),
        "tb_omega": (1e8, -1),
        "fwhm": (pytest.approx(0.9), 0),
        "m_c_ipeak": (-0.02, 0),
    }


def test_nines_are_missing_but_a_small_negative_m_l_is_not(tmp_path):
    rows = "a,16.4,1,-999,999\nb,16.4,1,999.9,99.9\nc,-99,99,99,2\nd,-9.99,9.99,10,2\ne,-0.3,0.5,,"
    with pytest.warns(GridmaserWarning, match="4 values of nines"):
        features = read(tmp_path, f"name,m_l (%),m_l_err (%),evpa,evpa_err\n{rows}")
    assert [list(feature.measured) for feature in features] == [["m_l"], ["m_l"], ["evpa"], ["evpa"], ["m_l"]]


@pytest.mark.parametrize(
    ("text", "message", "fitted"),
    [
        ("name,I,I_err\na,50,1", "read as intensity over I_sat.*tb_omega", ["i"]),
        ("name,I (Jy/beam),I_err (Jy/beam),m_l\na,50,1,0.3±0.01", "is a flux", ["m_l"]),
        ("name,m_l (%),p_c\na,16±1,0.012±0.005", "p_c has no unit", ["m_l", "p_c"]),
        ("name,m_l,m_l_err\na,0.4,0.1", "0.4 is read as 40%", ["m_l"]),
        ("name,m_l,m_l_err,fwhm\na,0.4,0.01,0.7", "fwhm is carried along", ["m_l"]),
    ],
)
def test_what_may_be_misread_gets_a_warning(text, message, fitted, tmp_path):
    with pytest.warns(GridmaserWarning, match=message):
        (feature,) = read(tmp_path, text)
    assert list(feature.measured) == fitted


def test_a_column_that_is_not_there_is_named(tmp_path):
    with pytest.raises(BadInput, match=r"no column Pll for m_l. Did you mean Pl"):
        read_observations(published(), columns={"m_l": "Pll"})
    with pytest.raises(BadInput, match="--column"):
        read(tmp_path, "ID,Pl,e_Pl\na,1,2")
