"""However a file lays out its tables, no row is dropped in silence."""

import warnings

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table

from gridmaser import BadInput, GridmaserWarning
from gridmaser.analysis.observed.features import read_observations

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning")
BOTH = {"a": (0.163, 0.005), "b": (0.184, 0.005)}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text)
        return read_observations(tmp_path / "table.txt", **options)

    return read


def m_l(features):
    assert len({feature.name for feature in features}) == len(features)
    return {feature.name: tuple(np.round(feature.measured["m_l"][:2], 9)) for feature in features}


def tabular(*rows, columns="lcc"):
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *(rf"{row} \\" for row in rows), "\\end{tabular}\n"])


HEAD = r"Feature & $m_l$ (\%)"
A = r"a & $16.3 \pm 0.5$"
B = r"b & $18.4 \pm 0.5$"
LAYOUTS = {
    "continued": tabular(HEAD, A) + tabular(HEAD, B),
    "continued-in-another-order": tabular(HEAD, A) + tabular(r"$m_l$ & ID", r"$0.184\pm0.005$ & b"),
    "header-repeated": tabular("ID & $m_l$", r"& (\%)", A, "ID & $m_l$", r"& (\%)", B),
    "one-line": rf"\begin{{tabular}}{{lc}}\hline ID & $m_l$ \\ & (\%) \\[2pt] \hline {A} \\ {B} \end{{tabular}}",
    "centred-headings": tabular(r"ID & \multicolumn{1}{c}{$m_l$}", r"& \multicolumn{1}{c}{(\%)}", A, B),
    "sections-beside-the-names": tabular(
        HEAD + "& x", r"& \multicolumn{2}{c}{Epoch 1}", A + "&", r"& \multicolumn{2}{c}{Epoch 2}", B + "&"
    ),
    "column-numbers": tabular("(1) & (2)", HEAD, "(1) & (2)", A, B),
    "spanning-above": tabular(
        r"\multirow{2}{*}{ID} & \multicolumn{2}{c}{Polarization (\%)}", r"\cmidrule(lr){2-3} & $m_l$ & $m_c$",
        A + r"& $1\pm1$", B + "&",
    ),
    "spanning-beside-a-name": tabular(
        r"& \multicolumn{2}{c}{Linear} & EVPA", r"ID & $m_l$ & flux & ", r"& (\%) & (Jy) & (deg)",
        A + r"& 1 & $2\pm1$", B + "& 1 &",
    ),
    "value-and-error": tabular(
        r"ID & \multicolumn{2}{c}{$m_l$ (\%)}", "& value & error", "a & 16.3 & 0.5", "b & 18.4 & 0.5"
    ),
    "sign-in-its-column": tabular(
        r"ID & \multicolumn{3}{c}{$m_l$ (\%)}", r"a & 16.3 & $\pm$ & 0.5", r"b & 18.4 & $\pm$ & 0.5"
    ),
    "sign-between-columns": tabular(
        r"ID & \multicolumn{2}{c}{$m_l$ (\%)}", "a & 16.3 & 0.5", "b & 18.4 & 0.5", columns=r"l r@{$\,\pm\,$}l"
    ),
    "point-between-columns": tabular(
        r"ID & \multicolumn{2}{c}{$m_l$ (\%)} & \multicolumn{2}{c}{error}", "a & 16 & 3 & 0 & 5", "b & 18 & 4 & 0 & 5",
        columns="@{}l*{2}{r@{.}l}@{}",
    ),
    "table-in-a-heading": tabular(r"ID & \begin{tabular}[c]{@{}c@{}}$m_l$\\ (\%)\end{tabular}", A, B),
    "citations": tabular(HEAD + "& Ref", A + r"& \cite{2031A&A...1..1N}", r"b$^{c}$ & $18.4\pm0.5$ & A\&A"),
    "longtable": rf"""\begin{{longtable}}{{lc}} \caption{{Features & more}} \\ {HEAD} \\ \endfirsthead
        \caption{{continued.}} \\ {HEAD} \\ \hline \endhead \hline next & page \\ \endfoot
        {A} \\ % 50% \\ of them
        {B} \\ \end{{longtable}}""",
    "deluxetable": rf"""\begin{{deluxetable*}}{{lc}}[t] \tablecaption{{Features}}
        \tablehead{{\colhead{{ID}} & \colhead{{$m_{{\rm l}}$}} \\ \colhead{{}} & \colhead{{(\%)}}}} \colnumbers
        \startdata \cutinhead{{Epoch 1}} {A} \\ \sidehead{{Epoch 2}} {B} \enddata \end{{deluxetable*}}""",
    "csv-continued": "name,m_l (%)\na,16.3±0.5\n\nname,m_l (%)\nb,18.4±0.5",
    "csv-two-tables": "name,m_l (%)\na,16.3±0.5\nm_l,m_l_err,ID\n0.184,0.005,b",
    "csv-two-lines": "name,m_l (%),\n,value,error\na,16.3,0.5\nb,18.4,0.5",
    "csv-misleading-title": 'Widths, EVPA, and more\nA 5" beam, 2031\nname,m_l (%)\na,16.3±0.5\nb,18.4±0.5',
    "csv-remark": "name,m_l (%)\na,16.3±0.5\n# m_l, name\nb,18.4±0.5",
    "spaced-quoted": '# columns: name m_l (%) note\n"a" 16.3 ± 0.5 "two words"\nb 18.4 +/- 0.5 -',
    "ruled-overflowing": "name  m_l(%)  e_m_l(%)\n----    ---   --------\na      16.3   0.5\nb      18.4   0.5",
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, read):
    assert m_l(read(LAYOUTS[layout])) == BOTH


def test_a_journals_table(read):
    first, second = read(
        r"""\begin{table*}
        \begin{tabular}{l c c c c}
        \hline\hline
        Maser & $V_{\rm lsr}$ & $P_{\rm l}$ & $\chi$ & $T_{\rm b}\Delta\Omega$ \\
              & (km\,s$^{-1}$) & (\%) & ($^{\circ}$) & (log K sr) \\
        \hline
        \multicolumn{5}{c}{Epoch 1} \\
        F1 & $-3.1$ & $16.3\pm0.5$ & $+22\pm2$ & $8.1^{+0.2}_{-0.3}$ \\
        \multicolumn{5}{c}{Epoch 2} \\
           & $1.8$ & \multicolumn{2}{c}{not detected} & $<8.5$ \\
        \end{tabular}
        \end{table*}""",
        columns={"m_l": "Pl", "evpa": "chi"},
    )
    assert (first.name, first.line, first.carried) == ("F1", 8, {"V_lsr (km s^-1)": "-3.1", "section": "Epoch 1"})
    assert [first.measured[name][:2] for name in ("m_l", "evpa")] == [(0.163, 0.005), (22, 2)]
    assert first.measured["tb_omega"].interval(1) == pytest.approx((10**7.8, 10**8.3))
    assert (second.name, second.line, second.carried["section"]) == ("F1", 10, "Epoch 2")
    assert {name: (one.value, one.side) for name, one in second.measured.items()} == {"tb_omega": (10**8.5, 1)}


CSV = "name,m_l (%)\na,16.3±0.5\n{}\nb,18.4±0.5\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.format("Total,34.7"), "a total or a mean.*line 3"),
        (CSV.format("Weighted mean,17.4±0.4"), "a total or a mean.*line 3"),
        (CSV.format("Epoch 2"), r"3 \(Epoch 2\)"),
        (CSV.format("c;17±1"), r"3 \(c;17±1\)"),
        (CSV.format("#c,17±1"), "3 .a row that starts with #"),
        (CSV.format("") + "Notes: a, blended", "5 .Notes"),
        (CSV.format("") + "\nstar,distance,mass\nc,1.5,2", "table at line 6 has the columns star.*not read"),
        (CSV.format("") + "\nname,evpa\nc,15", "table at line 6: evpa and evpa_err.*not read"),
        ("star,Pl,error\nc,17,1\n\n" + CSV.format(""), "not read: 2"),
        (tabular(HEAD, A, B) + tabular(r"c & $17\pm1$"), "table at line 7 has no header"),
        (tabular("ID & $m_l$", r"& (\%)", A) + tabular("ID & $m_l$", B), "line 7 has no row of units"),
    ],
)
def test_what_is_not_read_is_named(text, message, read):
    with pytest.warns(GridmaserWarning, match=message):
        assert m_l(read(text)) == BOTH


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\nSource m_l m_l_err\nZZ Foo 0.1 0.01", "line 3: it has 4 cells for 3 headings.*name with spaces"),
        ("Source m_l m_l_err evpa evpa_err\na 0.1 0.01 1 1\nb 1 1", "line 3: it has 3 cells for 5"),
        ('name,m_l,note\na,0.1±0.01,"odd\nb,0.2±0.01,even', "line 2: .*quote left open"),
        ("name,m_l,m_l_err\na,0.1,0.01\n,%,%\nb,0.5,0.05", "line 3: the units change"),
        (tabular(HEAD, "a & 16% ± 1", B), "line 3: it has 3 cells for 2 headings.*write %"),
        ("Source m_l\nZZ Foo 0.1 ± 0.01", "line 2: .*name with spaces"),
        ("name,m_l\n,0.1±0.01", "line 2: the name is empty"),
        (tabular(HEAD, A, "b & {18", B), "braces of the row at line 4"),
        (tabular(HEAD, A, r"b & high $\pm$ 1"), "line 4: m_l = high"),
        (
            tabular(r"ID & \multicolumn{2}{c}{$m_l$}", r"a & 0.1 & 0.01", r"b & 0.2 & $\pm$0.01"),
            "line 3: m_l = 0.1 0.01",
        ),
    ],
)
def test_a_broken_layout_is_refused_with_its_line(text, message, read):
    with pytest.raises(BadInput, match=message):
        read(text)


def test_a_legacy_code_page_is_named(tmp_path):
    (tmp_path / "table.csv").write_bytes("name,i,i_err,fwhm\na,1,1,0.8 ± 0.1".encode("cp1252"))
    with pytest.raises(BadInput, match=r"line 2: fwhm.*--encoding"):
        read_observations(tmp_path / "table.csv")


def test_rows_that_resemble_a_header_are_features(read):
    features = read("name,m_l,grade\nA,,N\nB,,I\n#3,0.1±0.01,m\n,0.2±0.01,m")
    assert [(feature.name, feature.line) for feature in features] == [("A", 2), ("B", 3), ("#3", 4), ("#3", 5)]


def test_columns_by_number(read):
    numbers = {"name": 1, "m_l": "2 (%)", "m_l_err": "3 (%)"}
    assert m_l(read("a 16.3 0.5\nb 18.4 0.5", columns=numbers)) == BOTH
    assert m_l(read("star,P (%),dP (%)\na,16.3,0.5\nb,18.4,0.5", columns={"name": 1, "m_l": 2, "m_l_err": 3})) == BOTH
    with pytest.raises(BadInput, match="count from 1 to 2"):
        read("a 16.3\nb 18.4", columns=numbers)


@pytest.mark.parametrize("form", ["fits", "votable"])
def test_every_table_of_a_typed_file(form, tmp_path):
    tables = [Table({"name": [name], "m_l": [value], "m_l_err": [error]}) for name, (value, error) in BOTH.items()]
    tables.insert(1, Table({"antenna": [1, 2]}))
    if form == "fits":
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(tmp_path / "t.fits.gz")
    else:
        whole = votable.from_table(tables[0])
        whole.resources[0].tables.extend(votable.tree.TableElement.from_table(whole, table) for table in tables[1:])
        whole.to_xml(str(tmp_path / "t.xml"))
    with pytest.warns(GridmaserWarning, match="table 2 has the columns antenna"):
        features = read_observations(next(tmp_path.iterdir()))
    assert m_l(features) == BOTH
    assert [feature.carried["table"] for feature in features] == ["table 1", "table 3"]


@pytest.mark.parametrize("is_latex", [False, True])
def test_random_interruptions_lose_no_row(is_latex, read):
    rng = np.random.default_rng(5)
    header = ["name,m_l,evpa", ",(%),(deg)"]
    interruptions = [[""], ["Epoch 2"], ["# a remark"], header, ["Mean,5±1,"], ["---,---,---"], ["", *header]]
    for _ in range(15):
        wanted = {f"F{n}": (round(rng.uniform(0.01, 0.6), 3), 0.005) for n in range(8)}
        lines = list(header)
        for name, (value, _) in wanted.items():
            lines += interruptions[rng.integers(len(interruptions))] * int(rng.integers(2))
            lines.append(f"{name},{100 * value:.1f}±0.5,{rng.choice(['', '-', '3±1'])}")
        text = "\n".join(lines)
        if is_latex:
            text = tabular(*(line.replace(",", " & ").replace("%", r"\%") for line in lines))
        with warnings.catch_warnings(action="ignore"):
            assert m_l(read(text)) == wanted


@pytest.mark.parametrize(
    "text",
    [
        "\nID,m_l (%),p_c (%)\na,16.3±0.5,0.7±0.1\nb,0.7±0.1",
        tabular(HEAD + r" & $p_c$ (\%)", A + r" & $0.7\pm0.1$", r"b & $0.7\pm0.1$"),
    ],
)
def test_a_row_that_may_have_lost_a_cell_is_named(text, read):
    with pytest.warns(GridmaserWarning, match=r"fewer cells than the header.*: 4\."):
        read(text)


@pytest.mark.parametrize("heading", ["m_l_upper_limit", "uplim", "UL", "is_limit", "detected"])
def test_a_column_of_limit_flags_that_is_not_read_is_named(heading, read):
    with pytest.warns(GridmaserWarning, match=f"{heading} is not read, so any limit"):
        read(f"ID,m_l (%),{heading}\na,1.5±0.5,True")


def test_a_limit_may_name_its_level_but_not_change_its_unit(read):
    (feature,) = read("ID,m_l (%),multiplet\na,<1.5 (3σ),x")
    assert (feature.measured["m_l"].value, feature.measured["m_l"].side) == (0.015, 1)
    with pytest.raises(BadInput, match="m_l_limit should be marked with the same unit"):
        read("ID,m_l,m_l_limit (%)\na,0.16±0.01,\nb,,<0.5")


@pytest.mark.parametrize(("cell", "cause"), [("25-30", "is not a number"), ("27.3±0.6 (1)", "in its brackets")])
def test_a_bad_cell_is_named_even_if_no_cell_has_an_error(cell, cause, read):
    with pytest.raises(BadInput, match=f"line 2.*{cause}"):
        read(f"ID,m_l (%)\na,{cell}")
