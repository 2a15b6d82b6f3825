"""Reading jobs, and refusing bad ones."""

import codecs
import re
import tomllib

import pytest
from helpers import ROOT, SMALL_JOB, changed, cli, write_job

from gridmaser import BadInput, Job
from gridmaser.store.format.schema import Layout
from gridmaser.sweep.planning import cost
from gridmaser.sweep.planning.graph import Workload, sweep_roots

TEXT = "# Größe in °\n[sweep]\ntheta = [30, {start = 0, stop = 0.3, step = 0.1}]\n"
TEXT += 'tau_f = 6\n[model]\ntransfer = "published"\n'
MINIMAL = {"sweep": {"theta": 30, "tau_f": 6}}


def read(tmp_path, content, *settings):
    (tmp_path / "job.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return Job.from_file(tmp_path / "job.toml", settings).to_dict()


def test_axes_are_sorted_distinct_and_as_typed():
    sweep = {
        "theta": [90, {"start": 60, "stop": 0, "step": -30}, 30.0],
        "tau_f": {"start": 1, "stop": 1.7, "step": 0.1},
    }
    axes = Job({"sweep": sweep | {"phi": {"start": -0.3, "stop": 0.1, "step": 0.1}}}).to_dict()["sweep"]
    assert axes["theta"] == [0, 30, 60, 90]
    assert axes["tau_f"] == [1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7]
    assert axes["phi"] == [-0.3, -0.2, -0.1, 0, 0.1]
    assert list(axes) == ["B", "n_e", "rays", "phi", "theta", "tau_f"]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.upper(),
        TEXT.replace("= 6", '= "6"').replace("0.1}", '" 0.1"}'),
    ],
    ids=["bom", "utf16", "utf16-unmarked", "code-page", "crlf", "capitals", "quoted"],
)
def test_files_as_people_save_them(saved, tmp_path):
    assert read(tmp_path, saved) == read(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"sweep": {"thetta": 1}}, "Did you mean theta"),
        ({"modle": {}}, "Did you mean model"),
        ({"model": {"tau_points": 5}}, r"belongs under \[grid\]"),
        ({"sweep": {"Theta": 1}}, "twice"),
        ({"sweep": {"theta": float("nan")}}, "theta.*finite"),
        ({"sweep": {"theta": 181}}, "theta.*180"),
        ({"sweep": {"theta": []}}, "no values"),
        ({"sweep": {"theta": True}}, "number"),
        ({"sweep": {"tau_f": [1, -2]}}, "tau_f = -2"),
        ({"sweep": {"tau_f": "1,5"}}, "tau_f"),
        ({"sweep": {"rays": 3}}, "rays"),
        ({"sweep": {"theta": {"start": 0, "stop": 90}}}, "theta.step is missing"),
        ({"sweep": {"theta": {"start": 0, "stop": 90, "step": 0}}}, "does not lead"),
        ({"sweep": {"theta": {"start": 0, "stop": 90, "step": 1e-12}}}, "limit of 100,000"),
        (
            {"sweep": {axis: {"start": 0, "stop": 90, "step": 0.01} for axis in ("theta", "tau_f")}},
            "limit of 10,000,000",
        ),
        ({"sweep": {"n_e": 100}}, '(?s)"published".*"si"'),
        ({"sweep": {"n_e": [0, 100]}, "model": {"faraday_coefficient": 0.1}}, "no effect"),
        ({"sweep": {"phi": [0, 1]}, "model": {"phi": 0}}, "same thing"),
        ({"model": {"alpha": 1, "alpha_plus": 2}}, "same thing"),
        ({"model": {"seed": [1e-8, 8e-9, 8e-9, 0]}}, "113.137% polarized"),
        ({"model": {"seed": [1e-8, 0, 0]}}, "four numbers"),
        ({"model": {"counter_seed": [0, 0, 0, 0]}}, "positive"),
        ({"grid": {"varpi_bins": 100}}, "odd"),
        ({"grid": {"varpi_bins": 3}, "model": {"transfer": "published"}}, "whole band"),
        ({"solver": {"method": "newton-krylov"}, "model": {"transfer": "ordered"}}, "needs model.transfer"),
        ({"skip": [{}]}, "every point"),
        ({"skip": [{"phi": 1}]}, "not an axis"),
    ],
)
def test_bad_jobs_are_refused_by_cause(sections, message):
    with pytest.raises(BadInput, match=message):
        Job(changed(MINIMAL, **sections))


@pytest.mark.parametrize(
    "text", ["x = " + "[" * 5000, "a" + ".a" * 100_000 + " = 1", "#" * 2_000_000], ids=["brackets", "dots", "size"]
)
def test_limits_on_files(text, tmp_path):
    with pytest.raises(BadInput, match=r"job\.toml.*limit"):
        read(tmp_path, text)


@pytest.mark.parametrize("fields", [[1.5], [1, 2.5, 10], [0.3, 0.7]])
def test_fractional_k_names_a_step_that_works(fields):
    job = changed(MINIMAL, sweep={"B": fields}, model={"transfer": "published"})
    with pytest.raises(BadInput) as refusal:
        Job(job)
    step = float(re.search(r"varpi_step = ([\d.]+\d)", str(refusal.value))[1])
    assert Job(changed(job, grid={"varpi_step": step})).grid.varpi_step == step


def test_set_replaces_what_set_the_same_thing(tmp_path):
    text = TEXT + "alpha = 1.1\nphi = 5\n"
    found = read(
        tmp_path, text, "model.alpha_plus=1.2", "sweep.phi=[1, 2]", "model.transfer=ordered", "sweep.tau_f=1,2"
    )
    assert (found["model"]["alpha_plus"], found["model"]["alpha_minus"], found["model"]["transfer"]) == (
        1.2,
        1.1,
        "ordered",
    )
    assert (found["sweep"]["phi"], found["sweep"]["tau_f"]) == ([1, 2], [1, 2])


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.stem)
def test_a_printed_job_reads_back(path):
    job = Job.from_file(path)
    assert Job(tomllib.loads(job.to_toml())).to_dict() == job.to_dict()


def test_the_template_states_the_true_defaults(tmp_path):
    cli("init", cwd=tmp_path)
    text = (tmp_path / "job.toml").read_text()
    head, tail = text.split("[grid]")
    spelled_out = re.sub(r"(?m)^# (?!faraday)(\w+ = )", r"\1", tail)
    assert read(tmp_path, f"{head}[grid]{spelled_out}") == read(tmp_path, text)
    assert "exists" in cli("init", cwd=tmp_path, expect=2)


def test_the_papers_sweep_and_its_task_graph():
    job = Job.from_file(ROOT / "jobs" / "paper.toml", ["output.tau_stride=1"])
    layout = Layout.for_new_store(job, workers=100)
    work = Workload.of(sweep_roots(job, layout))
    assert (work.points, sum(not job.skipped(chain).all() for chain in job.chains())) == (14_872, 16)
    assert work.tasks * len(layout.fields) < 20_000
    assert cost.worker_bytes(job, layout) < 2e9
    assert work.seconds / work.longest_path > 100


def test_only_methods_that_use_a_guess_have_dependencies():
    def roots(**sections):
        job = Job(changed(SMALL_JOB, **sections))
        layout = Layout.of(job, (1, job.shape[-1]))
        return [(task.shard.angles.start, len(list(task.family()))) for task in sweep_roots(job, layout)]

    assert roots(sweep={"rays": 2, "n_e": 0}) == [(0, 1), (1, 1), (2, 1), (3, 1)]
    assert roots(sweep={"rays": 1, "n_e": 0}, solver={"method": "newton-krylov"}) == [(0, 2), (3, 2)]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"sweep": {"tau_f": -1}}, "tau_f"),
        ({"sweep": dict.fromkeys(["theta", "tau_f"], list(range(181))) | {"B": list(range(1, 300))}}, "free"),  # noqa: RUF024
    ],
)
def test_bad_input_writes_nothing(sections, message, tmp_path):
    job = write_job(tmp_path / "job.toml", changed(MINIMAL, **sections))
    assert message in cli("run", job, cwd=tmp_path, expect=2)
    assert list(tmp_path.iterdir()) == [job]
