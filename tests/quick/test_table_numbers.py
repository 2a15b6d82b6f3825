"""A cell of a table of features is read rightly or refused, however its number is written."""

import math

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import QTable, Table

from gridmaser import BadInput, GridmaserWarning
from gridmaser.analysis.observed.features import Measurement, read_observations

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning")
RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")


def only(columns, **options):
    """The one measurement of a table of one row."""
    (feature,) = read_observations(pd.DataFrame([columns]), **options)
    (found,) = feature.measured.values()
    return found


def ends(found):
    return (found.value, *found.interval(1))


def read(tmp_path, text, **options):
    (tmp_path / "table.txt").write_text(text)
    return read_observations(tmp_path / "table.txt", **options)


@pytest.mark.parametrize(
    "form",
    [
        "{v}e{n} ± {e}e{n}",
        "{v}D{n:+03} +/- {e}D{n:+03}",
        "({v} ± {e})e{n}",
        "({v}+-{e}) x 10^{n}",
        "({v} ± {e})*10**{n}",
        "{v} ± {e} × 10{raised}",
        "{v}·10{raised} ± {e}·10{raised}",
        r"${v} \pm {e} \times 10^{{{n}}}$",
        r"$({v} \pm {e}) \times 10^{{{n}}}$\tablenotemark{{a}}",
        r"$\left({v}\pm{e}\right)\cdot10^{{{n}}}$$^{{b}}$",
        r"{v}\,$\pm$\,{e}$\times$10$^{{{n}}}$",
        r"${v}^{{+{e}}}_{{-{e}}} \times 10^{{{n}}}$",
        r"$({v}_{{-{e}}}^{{+{e}}}) \times 10^{{{n}}}$",
    ],
)
def test_random_powers_of_ten_in_a_cell(form):
    rng = np.random.default_rng(1)
    rows = []
    wanted = []
    for _ in range(40):
        v = f"{rng.uniform(1, 9.8):.2f}"
        e = f"{rng.uniform(0.02, 0.9):.2f}"
        n = int(rng.integers(4, 13))
        small = -int(rng.integers(2, 6))
        rows.append(
            {
                "tb_omega": form.format(v=v, e=e, n=n, raised=str(n).translate(RAISED)),
                "signed_p_c": form.format(v=f"−{v}", e=e, n=small, raised=str(small).translate(RAISED)),
            }
        )
        wanted.append([float(f"-{v}e{small}"), float(f"{e}e{small}"), float(f"{v}e{n}"), float(f"{e}e{n}")])
    features = read_observations(pd.DataFrame(rows))
    found = [[number for one in feature.measured.values() for number in one[:2]] for feature in features]
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("digits", ["", ".3g", ".4f", ".2e"])
def test_what_a_program_prints_is_never_misread(digits):
    """An error's own exponent is not the value's."""
    rng = np.random.default_rng(2)
    refused = 0
    for _ in range(40):
        value = 10 ** rng.uniform(-3, 7)
        texts = [format(value, digits), f"{value * 10 ** rng.uniform(-4, -0.5):.1e}"]
        try:
            found = only({"i": "±".join(texts)})
        except BadInput:
            refused += 1
        else:
            assert found[:2] == pytest.approx([float(text) for text in texts])
    assert refused <= 2


@pytest.mark.parametrize(
    "form",
    [
        "{v} +{a} -{b}",
        "{v}+{a}/−{b}",
        "{v} (+{a}, -{b})",
        "{v} -{b} +{a}",
        "${v}^{{+{a}}}_{{-{b}}}$",
        "{v}$_{{-{b}}}^{{+{a}}}$",
        r"${v}\substack{{+{a} \\ -{b}}}$",
    ],
)
def test_random_two_sided_errors(form):
    numbers = np.random.default_rng(3).uniform([-60, 0.1, 0.1], [60, 5, 5], (40, 3)).round(2)
    cells = [form.format(v=v, a=a, b=b) for v, a, b in numbers]
    found = [ends(feature.measured["evpa"]) for feature in read_observations(pd.DataFrame({"evpa": cells}))]
    np.testing.assert_allclose(found, [(v, v - b, v + a) for v, a, b in numbers], atol=1e-12)


@pytest.mark.parametrize(
    "cell",
    [
        *("−12.5 ± 2", "–12.5 ± 2", "‐12.5±2", "- 12.5 ± 2", "$-$12.5 $\\pm$ 2", "--12.5 ± 2", "'-12.5 ± 2"),
        *("-12.5 ± 2*", "-12.5 ± 2†", "-12.5 ± 2a", "-12.5 ± 2ᵃ", "-12.5 ± 2¹", "-12.5² ± 2", "-12.5: ± 2"),
        *("-12.5 ± 2 (b)", "-12.5^a ± 2", "$-12.5 \\pm 2^{a,b}$", "-12.5 ± 2$^{3}$", "-12.5 ± 2\\tnote{1}"),
        *("-12.5 ± 2 [12]", "-12.5 ± 2 (Nobody et al. 2031)", "-12.5 ± 2 \\citep[p.~3]{2031A&A...1..1N}"),
        *("-12.5° ± 2°", "(-12.5 ± 2)°", "-12.5 ± 2 deg", "-12.5 (2.0)", "-12.5 (±2)", "$-12\\fdg5 \\pm 2$"),
        *("\\phantom{1}$-12.5\\pm\\phantom{0}2$", "\\textcolor{red}{$\\mathbf{-12.5}\\pm2$}", "~-12.5 ± 2"),
    ],
)
def test_typography_and_footnotes(cell):
    assert only({"evpa": cell}) == Measurement(-12.5, 2)


@pytest.mark.parametrize(
    "cell",
    [
        "\\nodata",
        "$-$",
        "--",
        "—",
        "−",
        "\\ldots",
        "$\\cdots$",
        "{...}",
        ". . .",
        "…",
        "\\textemdash",
        "nan ± nan",
        "–^a",
    ],
)
def test_marks_for_no_data_in_any_format(cell, tmp_path):
    (feature,) = read(tmp_path, f"name,m_l,evpa\na,0.1±0.01,{cell}\nb,,1±1")[:1]
    assert list(feature.measured) == ["m_l"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("1.2(8)", "in its brackets"),
        ("1.2 ± 0.2 × 108", "not a number"),
        ("3.5 ± 2e-2", "may or may not share"),
        ("1.2e8 ± 0.2", "may or may not share"),
        ("(1.2e8 ± 0.2)e8", "two powers"),
        ("50 ± 10^2", "footnote"),
        ("3–5", "not a number"),
        ("3 +1 +2", "one with -"),
        ("3 ± 1 ± 2", "not a number"),
        ("3 ± 1 k", "not a number"),
        ("3\\mymacro ± 1", "not a number"),
        ("1e999 ± 1", "not a number"),
    ],
)
def test_an_ambiguous_cell_is_refused(cell, message):
    with pytest.raises(BadInput, match=f"line 2: i = .*{message}"):
        only({"i": cell, "i_err": ""})


def test_a_fraction_with_an_error_in_per_cent_is_ambiguous():
    with pytest.raises(BadInput, match="may be a fraction or in per cent"):
        only({"m_l": "0.164 ± 5%"})
    assert only({"m_l": "0.5% ± 2%"}).value == pytest.approx(0.005)


@pytest.mark.parametrize(
    "heading",
    [
        *("tb_omega (10^8 K sr)", "tb_omega [10⁸ K sr]", "tb_omega (×10^8 K sr)", "tb_omega (1e8 K sr)"),
        *("tb_omega (10+8K.sr)", "tb_omega/10^8", "tb_omega / (10^8 K sr)", "tb_omega/10^8 K sr", "tb_omega_1e8"),
        *("tb_omega (K sr) ×10^8", "tb_omega x 10^-8", "10^-8 tb_omega (K sr)", "tb_omega (in units of 10^8 K sr)"),
        *("$T_{\\rm b}\\Delta\\Omega$ ($10^{8}$\\,K\\,sr)$^a$", "tb_omega (100 MK sr)"),
    ],
)
def test_a_power_of_ten_in_the_heading(heading):
    assert only({heading: "1.2 ± 0.2"})[:2] == pytest.approx((1.2e8, 2e7))


@pytest.mark.parametrize("heading", ["p_c (10^-3)", "p_c ×10^3", "p_c (×10^-3)", "10³ p_c", "p_c (0.1%)", "p_c (‰)"])
def test_a_fraction_is_small_whichever_way_its_power_is_written(heading):
    assert only({heading: "4 ± 1"})[:2] == pytest.approx((0.004, 0.001))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"i ×10^3": "4 ± 1"}, "multiplied or divided"),
        ({"m_l (3)": "0.1 ± 0.01"}, "3"),
        ({"log evpa": "1 ± 0.1"}, "has a sign"),
        ({"log i": "1e8 ± 1e7"}, "too large for the logarithm"),
        ({"tb_omega (10^8 K sr)": 1.2, "tb_omega_err": 0.2}, "same unit"),
        ({"log tb_omega": 8.1, "tb_omega_err (K sr)": 0.2}, "same unit"),
        ({"m_l": 0.1, "m_l_err": 0.01, "l_m_l": 1}, "which side"),
        ({"m_l": 0.1, "m_l_err_above": 0.01}, "both be columns"),
    ],
)
def test_a_column_in_doubt_is_refused(columns, message):
    with pytest.raises(BadInput, match=message):
        only(columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"log tb_omega": "8.1 ± 0.2"},
        {"log10(tb_omega)": 8.1, "tb_omega_err": 0.2},
        {"log(tb_omega/K sr)": "8.1 ± 0.2"},
        {"log₁₀(tb_omega / [K sr])": "8.1 ± 0.2"},
        {"$\\log_{10} T_b\\Delta\\Omega$ (K sr)": "8.1 ± 0.2"},
        {"log(tb_omega/10^6 K sr)": "2.1 ± 0.2"},
        {"log_tb_omega": 8.1, "e_log_tb_omega": 0.2},
        {"log tb_omega": 8.1, "σ(log tb_omega)": 0.2},
        {"tb_omega_log": 8.1, "tb_omega_log_err": 0.2},
        {"tb_omega (log K sr)": 8.1, "error": 0.2},
        {"tb_omega (dex)": "8.1 ± 0.2"},
        {"ln tb_omega": f"{8.1 * math.log(10)} ± {0.2 * math.log(10)}"},
        {"tb_omega": 10**8.1, "tb_omega_err (dex)": 0.2},
        {"tb_omega": f"{10**8.1:.9e} ± 0.2 dex"},
        {"tb_omega": "$10^{8.1\\pm0.2}$"},
    ],
    ids=str,
)
def test_logarithms_wherever_they_are_written(columns):
    assert ends(only(columns)) == pytest.approx(10 ** np.array([8.1, 7.9, 8.3]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("name,tb_omega,tb_omega_err\n,log K sr,dex\na,8.1,0.2", {}),
        ("name\tlogT\te_logT\n \t[K.sr]\t[K.sr]\n----\t----\t----\na\t8.1\t0.2", {"columns": {"tb_omega": "logT"}}),
        ("#RESOURCE=yCat_0\nname;T;e_T\n;[K.sr];[K.sr]\n--;--;--\na;8.1;0.2", {"columns": {"tb_omega": "T"}}),
        ("name,T_b,log T_b,e_T_b,e_log T_b\na,1,8.1,1,0.2", {"columns": {"tb_omega": "log T_b"}}),
        ("name,tb_omega,e_tb_omega\n,[K.sr],[K.sr]\na,8.1,0.2", {}),
        ("name,log(Tb),σ(log Tb)\na,8.1,0.2", {"columns": {"tb_omega": "log(Tb)"}}),
        ("name,T,e_T\na,8.1,0.2", {"columns": {"tb_omega": "T (log K sr)"}}),
        ("name log tb_omega (K sr)\na 8.1 ± 0.2", {}),
        ("name,log tb_omega\na,8.1", {"errors": {"tb_omega": "0.2dex"}}),
    ],
)
def test_logarithms_in_text(text, options, tmp_path):
    (feature,) = read(tmp_path, text, **options)
    assert ends(feature.measured["tb_omega"]) == pytest.approx(10 ** np.array([8.1, 7.9, 8.3]))


@pytest.mark.parametrize("units", ["10^8 K sr", "(10$^{8}$ K sr)", "×10⁸", "1e8 K sr", "[10^8 K sr]"])
def test_a_power_of_ten_in_the_row_of_units(units, tmp_path):
    (feature,) = read(tmp_path, f"name,tb_omega\n,{units}\na,1.2 ± 0.2")
    assert feature.measured["tb_omega"][:2] == pytest.approx((1.2e8, 2e7))


def test_square_brackets_outside_cds_hold_a_plain_unit(tmp_path):
    (feature,) = read(tmp_path, "name,tb_omega,fwhm\n,[K.sr],[km/s]\na,1e8±1e7,0.8±0.1")
    assert [one.value for one in feature.measured.values()] == [1e8, 0.8]
    with pytest.warns(GridmaserWarning, match="fwhm is read as plain"):
        read(tmp_path, "name,m_l,fwhm\n,%,[km/s]\na,1±1,0.8±0.1")


def test_heading_and_units_row_complete_each_other_but_must_agree(tmp_path):
    (feature,) = read(tmp_path, "name,tb_omega/10^8\n,K sr\na,1.2 ± 0.2")
    assert feature.measured["tb_omega"].value == pytest.approx(1.2e8)
    with pytest.raises(BadInput, match="units disagree"):
        read(tmp_path, "name,evpa (deg)\n,rad\na,1.2 ± 0.2")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"tb_omega [K sr]": "8.1 ± 0.2"}, "no likely brightness"),
        ({"fwhm": "-0.1 ± 0.02"}, "is negative"),
        ({"tb_omega (10^6 K sr)": "2e6 ± 1e5"}, "both are applied"),
        ({"tb_omega": 1e8, "e_tb_omega": 0.2}, "tiny error"),
    ],
)
def test_a_number_that_lost_its_mark_gets_a_warning(columns, message):
    with pytest.warns(GridmaserWarning, match=message):
        only(columns)


@pytest.mark.filterwarnings("ignore:.*unit")
@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.mrt", "fits", "votable", None])
def test_a_typed_table_keeps_its_numbers_and_units(form, tmp_path):
    # As text, 1.234 beside "3,5" could have a thousands mark.
    table = Table({"name": ["#1"], "i": [1.234], "i_err": ["0,5"], "fwhm": [7.0], "e_fwhm": [0.5]})
    table["fwhm"].unit = table["e_fwhm"].unit = u.Unit("100 m/s")
    table["tb_omega"] = [8.1]
    table["e_tb_omega"] = [0.2]
    logarithm = u.dex(u.K * u.sr)
    if form in ("fits", "votable"):
        logarithm = u.UnrecognizedUnit("[K.sr]")
    table["tb_omega"].unit = table["e_tb_omega"].unit = logarithm
    source = table
    if form:
        source = tmp_path / "table"
        table.write(source, format=form)
    (feature,) = read_observations(source)
    assert (feature.name, feature.measured["i"][:2]) == ("#1", (1.234, 0.5))
    assert feature.measured["fwhm"][:2] == pytest.approx((0.7, 0.05))
    assert ends(feature.measured["tb_omega"]) == pytest.approx(10 ** np.array([8.1, 7.9, 8.3]))


@pytest.mark.parametrize(
    "errors",
    [
        {"E_evpa": 3, "e_evpa": 1},
        {"evpa_err_hi": 3, "evpa_err_lo": -1},
        {"evpa_errm": 1, "evpa_errp": 3},
        {"evpa_err+": 3, "evpa_err-": 1},
        {"evpa_err": "+3/-1"},
    ],
)
def test_two_sided_errors_in_columns(errors):
    assert only({"evpa": 20} | errors) == Measurement(20, 2, 0, error_above=3, error_below=1)


def test_sigmas_follow_the_side_the_limit_and_the_logarithm():
    two_sided = only({"evpa": "20 +4 -1"})
    assert two_sided.sigmas([18, 20, 28]).tolist() == [-2, 0, 2]
    assert two_sided.negated().sigmas([-18, -28]).tolist() == [2, -2]
    assert only({"i": "<5 ± 1"}).sigmas([1, 7]).tolist() == [0, 2]
    assert only({"i": ">5 ± 1"}).sigmas([1, 7]).tolist() == [-4, 0]
    logarithmic = only({"log i": "2 +0.5 -0.25"})
    assert logarithmic.sigmas([10, 100, 1e4]) == pytest.approx([-4, 0, 4])
    assert logarithmic.interval(4) == pytest.approx((10, 1e4))
    assert logarithmic.sigmas(0) < -100


@pytest.mark.parametrize(
    ("columns", "error", "wanted"),
    [
        ({"m_l (%)": 16}, "0.5%", (0.16, 0.005)),
        ({"m_l (%)": 16}, 0.5 * u.percent, (0.16, 0.005)),
        ({"m_l (%)": "16 ± 2"}, "0.5%", (0.16, 0.02)),
        ({"m_l (%)": 16, "m_l_err (%)": ""}, "0.5%", (0.16, 0.005)),
        ({"m_l": 0.16}, 0.005, (0.16, 0.005)),
        ({"evpa (deg)": 22}, 2, (22, 2)),
        ({"evpa (rad)": 1}, "2deg", (math.degrees(1), 2)),
        ({"tb_omega (10^8 K sr)": 2}, "20%", (2e8, 4e7)),
        ({"splitting (m/s)": -1760}, 50 * u.m / u.s, (-1.76, 0.05)),
    ],
)
def test_errors_that_the_table_lacks_are_given(columns, error, wanted):
    name = next(iter(columns)).split()[0]
    assert only(columns, errors={name: error})[:2] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({}, "--error m_l=VALUE"),
        ({"m_l": 0.5}, "needs its unit"),
        ({"m_l": "-1%"}, "positive number"),
        ({"m_l": "2deg"}, "cannot be in deg"),
        ({"ml": "1%"}, "Did you mean m_l"),
        ({"m_l": "1%", "evpa": 2}, "no such column"),
    ],
)
def test_a_given_error_in_doubt_is_refused(errors, message):
    with pytest.raises(BadInput, match=message):
        only({"m_l (%)": 16}, errors=errors)


def test_a_quantity_left_without_errors_is_named():
    with pytest.warns(GridmaserWarning, match="evpa is carried along"):
        assert only({"m_l (%)": 16, "evpa": 22}, errors={"m_l": "1%"}).value == 0.16


def test_a_zero_without_an_error_is_not_measured(tmp_path):
    with pytest.warns(GridmaserWarning, match="not measured: m_l in line 2, evpa in line 2\\.$"):
        absent, measured = read(tmp_path, "name,m_l (%),m_l_err (%),evpa,evpa_err\na,0.0,0.0,0,\nb,0,0.5,0,2")
    assert (absent.measured, list(measured.measured)) == ({}, ["m_l", "evpa"])


def test_a_bare_i_without_errors_is_carried_along():
    (feature,) = read_observations(pd.DataFrame([{"I": 78.1, "m_l": "0.1±0.01"}]))
    assert (list(feature.measured), feature.carried) == (["m_l"], {"I": "78.1"})


def test_stokes_fluxes_give_unbiased_fractions_with_true_errors():
    rng = np.random.default_rng(4)
    truth = {"m_l": 0.1, "evpa": 60, "m_c_ipeak": -0.6}
    exact = {"I": 10, "Q": math.cos(math.radians(120)), "U": math.sin(math.radians(120)), "V": -6}
    noise = {"I": 0.2, "Q": 0.1, "U": 0.2, "V": 0.1}
    # With each draw its opposite, so that the mean shows a bias and not the luck of the draw.
    draws = dict(zip(exact, rng.normal(size=(4, 1, 400)) * [[1], [-1]], strict=True))
    table = QTable({name: (exact[name] + noise[name] * draws[name].ravel()) * u.Jy for name in exact})
    table["rms"] = 200 * u.mJy
    table["e_Q"] = table["e_V"] = 0.1 * u.Jy
    with pytest.warns(GridmaserWarning, match="no EVPA"):
        table["Q"][0] = table["U"][0] = 0.01 * u.Jy
        faint, *features = read_observations(table)
    assert (faint.measured["m_l"].value, "evpa" in faint.measured) == (0, False)
    for name, value in truth.items():
        found = np.array([feature.measured[name][:2] for feature in features if name in feature.measured])
        # Without debiasing, m_l would be 0.9% too high.
        assert found[:, 0].mean() == pytest.approx(value, rel={"evpa": 0.01}.get(name, 0.003))
        assert found[:, 0].std() == pytest.approx(np.median(found[:, 1]), rel=0.1)


def test_stokes_fluxes_by_hand():
    row = {"I (Jy)": 10, "Q (mJy)": 300, "U (mJy)": -400, "V (km/s)": 5}
    (feature,) = read_observations(pd.DataFrame([row]), errors={"rms": 0.1})
    assert list(feature.measured) == ["m_l", "evpa"]
    assert feature.measured["m_l"][:2] == pytest.approx((math.sqrt(0.24) / 10, 0.01), rel=2e-3)
    assert feature.measured["evpa"].value == pytest.approx(-26.565, abs=1e-3)
    with pytest.raises(BadInput, match="line 2: Q needs a positive error"):
        read_observations(pd.DataFrame([row]))


def test_a_tables_own_fractions_come_before_its_fluxes():
    assert only({"I": 10, "Q": 1, "U": 1, "rms": 0.1, "m_l": "0.2±0.01"}).value == 0.2
