"""The manual's `python` and `console` examples run, and its links and job reference are current."""

import doctest
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli

import gridmaser
from gridmaser.analysis.accessor import MaserAccessor
from gridmaser.analysis.plots.kinds import KINDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_examples_run(page, quickstart_store, tmp_path):
    for target in (quickstart_store, ROOT / "docs", ROOT / "jobs", ROOT / "tests"):
        (tmp_path / target.name).symlink_to(target)
    for line in "".join(blocks(page, "console")).splitlines():
        cli(*shlex.split(line)[1:], cwd=tmp_path)
    script = "\nimport matplotlib.pyplot; matplotlib.pyplot.close('all')\n".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_public_docstrings_have_examples_that_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"gridmaser": gridmaser, "numpy": np, "pandas": pd, "Path": Path}
    runner = doctest.DocTestRunner()
    # `run` makes the store that the others open.
    functions = "solve", "run", "open_sweep", "plot", "fit", "fit_spectrum", "Job", "plan", "submit", "status"
    functions += "cancel", "verify", "pack", "merge", "compare", "refine"
    assert set(gridmaser.__all__) - set(functions) == {"BadInput", "GridmaserError", "GridmaserWarning", "__version__"}
    for public in (*(getattr(gridmaser, name) for name in functions), MaserAccessor):
        assert "Parameters\n" in public.__doc__
        assert ">>>" in public.__doc__
        for examples in doctest.DocTestFinder().find(public, globs=names):
            assert runner.run(examples).failed == 0


def test_the_job_reference_is_current():
    assert runpy.run_path(ROOT / "docs" / "job_reference.py")["page"]() == (ROOT / "docs" / "job.md").read_text()


def test_every_quantity_and_kind_is_listed():
    text = (ROOT / "docs" / "queries.md").read_text()
    listed = re.findall(r"`([\w-]+)[`(]", text)
    assert [name for name in [*dir(MaserAccessor), *KINDS] if name[0] != "_" and name not in listed] == []
