"""Tables of cases, ranges by number, descriptions and `Job.replace`, as far as they need no store."""

import itertools
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import QTable
from everything import differing, draw_line, quantities

import gridmaser
from gridmaser import BadInput, Job
from gridmaser.job.comparison import job_differences

POINTS = {"theta": [30, 60], "tau_f": [1, 5]}
CLOUDS = {"B": [0.002, 1.5], "name": ["oh-1665", "sio-2-1"]}


def with_cases(cases, **sections):
    return Job({"sweep": POINTS | {"cases": cases}} | sections)


@pytest.mark.parametrize(
    "text",
    [
        "B,name\n0.002,oh-1665\n1.5,sio-2-1\n",
        "\ufeff# two clouds\r\nb, NAME\r\n\r\n2e-3, OH-1665\r\n1.5, sio_2_1\r\n,\r\n",
        "B [mG];name\n2,0;oh-1665\n1500;sio-2-1",
        "B (mG)\tname\t\n2\toh-1665\t\n1.5e3\tsio-2-1\t\n",
        "# made by numpy\n# B name\n2.0e-03 oh-1665\n1.5 sio-2-1\n",
        "B [mG],name\n2,oh-1665\n1.5 G,sio-2-1\n",
        "B  name\n0.002   oh-1665\n  1.5 sio-2-1\n",
        ',"B","name"\n0,"2 mG","oh-1665"\n1,"1.5 G","sio-2-1"\n',
    ],
)
def test_a_file_of_cases_is_read_as_people_write_it(text, tmp_path, monkeypatch):
    (tmp_path / "clouds.csv").write_bytes(text.encode())
    (tmp_path / "job.toml").write_text('[sweep]\ncases = "clouds.csv"\ntheta = 30\ntau_f = 1')
    # The table lies beside the job, wherever that is run from.
    monkeypatch.chdir("/")
    job = Job.from_file(tmp_path / "job.toml")
    assert (job.cases.columns, job.axes["case"]) == (CLOUDS, [0, 1])


def test_tables_of_python_and_ecsv_give_the_same_cases(tmp_path):
    table = QTable({"B": [2, 1500] * u.mG, "name": CLOUDS["name"]})
    table.write(tmp_path / "clouds.ecsv")
    rows = [dict(zip(CLOUDS, row, strict=True)) for row in zip(*CLOUDS.values(), strict=True)]
    for cases in (CLOUDS, pd.DataFrame(CLOUDS), table, dict(table.columns), tmp_path / "clouds.ecsv", rows):
        assert with_cases(cases).cases.columns == CLOUDS
    assert Job({"sweep": POINTS, "case": rows}).cases.columns == CLOUDS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("B,n_e\n", "has no cases"),
        ("B,ne\n1,0", "Did you mean n_e"),
        ("B,theta\n1,30", "cannot differ from case to case"),
        ("B,varpi_bins\n1,31", "cannot differ from case to case"),
        ("B,B\n1,2", "twice"),
        ("B,rays\n1,5,2", "row 1 has 3 cells"),
        ("B;rays\n1,500;2", "decimals or thousands"),
        ("B\n1\n-2", r"case\[1\].B"),
        ("B [km/s]\n1", "should be in G"),
        ("case,B\na,1\nA,2", "2 cases have the label"),
        ("case,B\na,1\n,2", "label all of them"),
        ("case\na\nb", "set no key"),
        ("alpha,alpha_plus\n1,1", "set the same thing"),
        ("name,B\nsio-2-1,1\n,2", "case 1 has no name"),
        ("n_e\n0\n100", "needs model.faraday"),
    ],
)
def test_a_bad_table_of_cases_is_refused_with_its_cause(text, words, tmp_path):
    (tmp_path / "clouds.csv").write_text(text)
    with pytest.raises(BadInput, match=words):
        with_cases(tmp_path / "clouds.csv")


def test_a_key_that_every_case_sets_cannot_be_set_again():
    for sections in ({"line": {"name": "sio-1-0"}}, {"sweep": POINTS | {"B": [1, 2], "cases": CLOUDS}}):
        with pytest.raises(BadInput, match="set the same thing"):
            with_cases(CLOUDS, **sections)


def test_a_case_without_a_key_has_the_jobs_value_or_else_the_default():
    rows = [{"loss_rate": 2}, {"field_angle": 10}]
    job = with_cases(rows, model={"field_angle": 40}, line={"name": "sio-2-1"})
    assert job.cases.columns == {"field_angle": [40, 10], "loss_rate": [2, 5]}
    water = Job({"sweep": POINTS, "line": {"name": "h2o-22"}}).fixed["loss_rate"]
    for same in (job, Job(tomllib.loads(job.to_toml())), Job(job.to_dict())):
        assert not job_differences(same, job)
        assert same.replace(name="h2o-22").cases.columns["loss_rate"] == [2, water] != [2, 5]


def test_a_draw_that_failed_does_not_pass_for_the_default():
    with pytest.warns(gridmaser.GridmaserWarning, match="B is empty or NaN in 1 case"):
        assert with_cases({"B": [2, np.nan], "rays": [1, 2]}).cases.columns["B"] == [2, 1]


def test_settings_replace_a_column_or_the_whole_table(tmp_path):
    job = with_cases(CLOUDS)
    assert job.changed(["sweep.B=1,2"], "").shape == (2, 2, 1, 1, 2, 2)
    assert "case" not in job.replace(B=1, name="sio-1-0").axes
    assert list(Job({"sweep": POINTS | {"B": [1, 2]}}).replace(cases=CLOUDS).axes)[:2] == ["case", "n_e"]
    assert job.replace(cases=None).values("B") == [1]


def test_skips_match_a_case_by_its_label_or_its_keys():
    cases = CLOUDS | {"case": ["W3", "Orion"]}
    for rule in ({"case": "w3"}, {"B": {"below": 1}}, {"name": "oh-1665"}):
        assert with_cases(cases, skip=[rule]).wanted().sum(axis=(1, 2, 3, 4)).tolist() == [0, 4]
    with pytest.raises(BadInput, match="no case has that label"):
        with_cases(cases, skip=[{"case": "W4"}])


@pytest.mark.parametrize("seed", range(2))
def test_each_case_has_every_quantity_that_its_cloud_has_alone(seed):
    rng = np.random.default_rng(seed)
    rows = [
        draw_line(4 * n, most_j=2) | {"response": "populations", "rays": rays, "field_angle": rng.uniform(0, 180)}
        for n, rays in zip(rng.integers(0, 50, 2).tolist(), (1, 2), strict=True)
    ]
    keys = {"theta": [20, 50, 80], "tau_f": [1.5, 6], "seed_intensity": 1e-4, "tau_points": 2}
    keys |= {"varpi_step": 5e4, "varpi_bins": 161}
    together = gridmaser.solve(cases=rows, **keys)
    assert together.stokes_i.dims[0] == "case"
    assert together.B.dims == together.rays.dims == ("case",)
    with warnings.catch_warnings(action="ignore"):
        at_once = quantities(together)
        for number, row in enumerate(rows):
            alone = quantities(gridmaser.solve(**row, **keys))
            found = {name: values.isel(case=number, missing_dims="ignore") for name, values in at_once.items()}
            shared = found.keys() & alone.keys()
            assert {"tb_omega", "R0", "velocity", "valid", "flip_angles", "tau_f_at", "gain.gamma_q"} <= shared
            found = {name: xr.broadcast(alone[name], found[name])[1] for name in shared}
            assert not differing(found, {name: alone[name].broadcast_like(found[name]) for name in shared}, 1e-9)


def test_a_dropped_key_of_a_case_comes_from_its_label_or_is_refused():
    sweep = gridmaser.solve(cases={"loss_rate": [5, 50], "B": [2, 1]}, theta=30, tau_f=1, varpi_bins=1, tau_points=2)
    ratio = (sweep.drop_vars("loss_rate").maser.tb_omega / sweep.stokes_i).isel(varpi=0, tau=0).values
    assert ratio[1] / ratio[0] == pytest.approx(10)
    with pytest.raises(BadInput, match="needs the coordinate"):
        _ = sweep.isel(case=1, drop=True).maser.tb_omega
    assert sweep.isel(case=1, drop=True).maser.velocity.size == 1


def test_a_join_that_keeps_only_one_tables_coordinates_is_refused():
    keys = {"tau_f": 1, "varpi_bins": 1, "tau_points": 2}
    parts = [gridmaser.solve(cases={"B": [B, 1]}, theta=[theta], **keys) for B, theta in ((2, 30), (3, 60))]
    joined = xr.concat(parts, "theta", data_vars="all", coords="minimal", compat="override")
    with pytest.raises(BadInput, match="gridmaser merge"):
        _ = joined.maser.g_omega


def axis(key, **table):
    return Job({"sweep": POINTS | {key: table}}).axes[key]


def test_ranges_by_number():
    assert axis("tau_f", start=0, stop=1, num=11) == [n / 10 for n in range(11)]
    assert axis("phi", start=-0.3, stop=0.1, num=5) == [-0.3, -0.2, -0.1, 0, 0.1]
    assert axis("B", start="1 mG", stop="10 G", num=5, spacing="log") == [0.001, 0.01, 0.1, 1, 10]
    assert axis("theta", start=0, stop=180, num=5, spacing="Cosine") == [0, 60, 90, 120, 180]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"start": 0, "num": 3, "spacing": "log"}, "neither reach nor cross 0"),
        ({"start": 1, "num": 3, "spacing": "cos"}, "for theta"),
        ({"start": 1, "num": 3, "step": 1}, "either step"),
        ({"start": 1, "spacing": "log"}, "num is missing"),
        ({"start": 1, "num": 1}, "num"),
        ({"start": 1, "num": 2.5}, "num"),
        ({"start": "100%", "num": 3}, "give each its unit"),
        ({"start": 9, "num": 3}, "cannot have 3 values"),
    ],
)
def test_a_bad_range_is_refused(table, words):
    with pytest.raises(BadInput, match=words):
        axis("tau_f", stop=9, **table)


def test_replace_gives_the_job_that_one_would_have_written():
    changes = {"name": "oh-1665", "B": [1e-3, 1e-2], "alpha": None, "loss_rate": [1, 2], "tau_stride": 50}
    start = {"sweep": POINTS, "model": {"alpha": 1.0}, "line": {"doppler_width_kms": 0.5}}
    written = {
        "sweep": POINTS | {"B": [1e-3, 1e-2], "loss_rate": [1, 2]},
        "line": {"name": "oh-1665", "doppler_width_kms": 0.5},
        "output": {"tau_stride": 50},
    }
    job = Job(start)
    for order in itertools.islice(itertools.permutations(changes), 0, None, 17):
        changed = job
        for key in order:
            changed = changed.replace(**{key: changes[key]})
        assert changed.to_toml() == Job(written).to_toml()
    assert job.to_toml() == Job(start).to_toml()
    with pytest.raises(BadInput, match="Did you mean loss_rate"):
        job.replace(lossrate=1)


def test_a_description_is_no_part_of_the_physics_and_a_doi_stays_with_its_dataset():
    about = {"title": 2026, "authors": "Group, A.; Group, B.", "doi": "https://doi.org/10.5281/zenodo.1"}
    job = Job({"sweep": POINTS, "about": about})
    assert not job_differences(job, Job({"sweep": POINTS}))
    assert job.to_dict()["about"] == {"title": "2026", "authors": ["Group, A.", "Group, B."], "doi": "10.5281/zenodo.1"}
    assert job.changed(["about.title=One, two # three"], "").to_dict()["about"]["title"] == "One, two # three"
    assert "doi" in job.replace(title="Another").to_dict()["about"]
    assert "doi" not in job.replace(B=2).to_dict()["about"]
    with pytest.raises(BadInput, match="should be a DOI"):
        job.replace(doi="zenodo 1")
