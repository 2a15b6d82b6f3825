"""Cluster files and the text of batch scripts. These need no batch system."""

import codecs
import os
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import dask
import pytest
from cryptography import x509
from helpers import ROOT, SMALL_JOB, cli, write_job

from gridmaser import BadInput
from gridmaser.cluster.config import load_config, walltime_seconds
from gridmaser.cluster.scripts import driver_script, worker_script
from gridmaser.cluster.tls import Credentials, new_credentials

TEXT = "# Größe\njobqueue:\n  slurm:\n    cores: 2\n    memory: 4GB\n    walltime: 1:00:00\n"


def config(tmp_path, content):
    (tmp_path / "cluster.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(str(tmp_path / "cluster.yaml"))


@pytest.mark.parametrize(
    ("name", "driver", "worker"),
    [
        (
            "slurm",
            ["#SBATCH --cpus-per-task=1", "#SBATCH -t 01:00:00"],
            ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=15G"],
        ),
        (
            "pbs-pro",
            ["#PBS -l select=1:ncpus=1:mem=4gb"],
            ["#PBS -l select=1:ncpus=8:mem=16gb", "#PBS -l walltime=01:00:00"],
        ),
        ("torque", ["#PBS -l nodes=1:ppn=1,mem=4gb"], ["#PBS -l nodes=1:ppn=16,mem=32gb", "#PBS -N gridmaser"]),
    ],
)
def test_dry_run_prints_each_dialect_and_writes_nothing(name, driver, worker, tmp_path):
    job = write_job(tmp_path / "job.toml", SMALL_JOB)
    scripts = cli("submit", job, "--cluster", ROOT / "deploy" / f"{name}.yaml", "--dry-run", cwd=tmp_path).split(
        "# Each worker job"
    )
    for script, lines in zip(scripts, (driver, worker), strict=True):
        assert set(lines) <= set(script.splitlines())
    for words in (
        "--lifetime 3300s",
        "--nthreads 1",
        "--tls-key",
        "--dashboard-address 127.0.0.1:0",
        '--host "$(hostname)"',
    ):
        assert words in scripts[1]
    assert list(tmp_path.iterdir()) == [job]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.upper(),
        TEXT.replace(": 2", ': "2"'),
    ],
    ids=["bom", "utf16", "code-page", "crlf", "capitals", "quoted"],
)
def test_files_as_people_save_them(saved, tmp_path):
    found = config(tmp_path, saved)
    assert found == config(tmp_path, TEXT)
    assert found.walltime == 3600
    assert config(tmp_path, found.to_yaml()) == found


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('name: "a\\ntouch x"', "name.*line break"),
        ("name: my job", "name.*only letters"),
        ("queue: $(touch x)", "queue.*only letters"),
        ("account: it's", "account"),
        ("qeue: debug", "Did you mean queue"),
        ("Cores: 3", "twice"),
        ("processes: 3", "above cores"),
        ("processes: 1.5", "whole number"),
        ("scheduler-options: {hots: a}", "Did you mean host"),
        ("queue: [unclosed", "not valid YAML"),
        ("queue: " + "[" * 5000, "limit"),
        ("queue: &loop [*loop]", "limits"),
    ],
)
def test_bad_settings_are_refused_by_name(line, message, tmp_path):
    with pytest.raises(BadInput, match=f"cluster.yaml: .*{message}"):
        config(tmp_path, f"{TEXT}    {line}\n")


def test_the_users_own_configuration():
    with pytest.raises(BadInput, match="cores is not set"):
        load_config("pbs")
    with dask.config.set({"jobqueue.pbs.cores": 4, "jobqueue.pbs.memory": "8GB", "jobqueue.pbs.project": "masers"}):
        options = load_config("pbs").options
    assert (options["processes"], options["account"]) == (4, "masers")


@pytest.mark.parametrize(
    ("system", "text", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "2:30", 150),
        ("slurm", "1-2", 93_600),
        ("slurm", "1-0:01:05", 86_465),
        ("pbs", "90", 90),
        ("pbs", "48:00:00", 172_800),
    ],
)
def test_walltimes(system, text, seconds):
    assert walltime_seconds(system, text) == seconds


def test_awkward_paths_stay_text(tmp_path):
    folder = tmp_path / 'it\'s a "dir" $(touch made) `touch made` 100%'
    folder.mkdir()
    (python := folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o755)
    quoted = str(python).replace("'", "''")
    settings = config(tmp_path, f"{TEXT}    python: '{quoted}'\n    local-directory: $HOME/a b$(touch made)\n")
    log = folder / "log"
    for script in (
        worker_script(settings, "worker-0", log, Credentials(folder), "a.module"),
        driver_script(settings, "10", folder, ["run", str(folder / "out.zarr")], log),
    ):
        subprocess.run(["bash", "-c", script], cwd=tmp_path, check=True)
    assert {str(folder / "key.pem"), str(folder / "out.zarr"), f"{Path.home()}/a b$(touch made)"} <= set(
        log.read_text().splitlines()
    )
    assert not list(tmp_path.rglob("made"))
    with pytest.raises(BadInput, match="line break"):
        driver_script(settings, "10", folder, ["run", "a\nb"], log)


def scripts_of(tmp_path, lines):
    settings = config(tmp_path, TEXT + "".join(f"    {line}\n" for line in lines))
    worker = worker_script(settings, "worker-0", tmp_path / "log", Credentials(tmp_path), "a.module")
    return driver_script(settings, "10", tmp_path, ["run"], tmp_path / "log"), worker


def test_the_driver_takes_no_whole_node_and_can_have_its_own_queue(tmp_path):
    driver, worker = scripts_of(
        tmp_path, ["queue: big", "driver-queue: small", "job-extra-directives: [--exclusive, --qos=a]"]
    )
    assert {"#SBATCH --exclusive", "#SBATCH -p big"} <= set(worker.splitlines())
    assert {"#SBATCH --qos=a", "#SBATCH -p small"} <= set(driver.splitlines())
    assert "--exclusive" not in driver


def test_the_users_limits_and_umask_hold(tmp_path):
    previous = os.umask(0o027)
    try:
        driver, worker = scripts_of(tmp_path, ["death-timeout: 60", "job-extra-directives: ['--time=00:20:00']"])
    finally:
        os.umask(previous)
    assert "umask 0027" in driver
    assert all(words in worker for words in ("umask 0027", "--death-timeout 60 ", "--lifetime 1080s", "-t 00:20:00"))
    assert "--death-timeout 900 " in scripts_of(tmp_path, [])[1]
    rules = config(tmp_path, f"{TEXT}    poll-interval: 2m\n    retry-for: 90\n").rules
    assert (rules.poll, rules.patience) == ((120, 120), 90)


def test_a_certificate_allows_for_a_slow_clock(tmp_path):
    certificate = x509.load_pem_x509_certificate(Path(new_credentials(tmp_path / "keys").certificate).read_bytes())
    assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=1)
