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
from gridmaser.cluster.connections.tls import Credentials, new_credentials
from gridmaser.cluster.settings.config import load_config, walltime_seconds
from gridmaser.cluster.settings.driver_room import Room, room_beside_driver
from gridmaser.cluster.settings.scripts import JobScript

TEXT = "# Größe\njobqueue:\n  slurm:\n    cores: 2\n    memory: 4GB\n    walltime: 1:00:00\n"


def config(tmp_path, content):
    (tmp_path / "cluster.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(str(tmp_path / "cluster.yaml"))


@pytest.mark.parametrize(
    ("name", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=15G", "#SBATCH -t 01:00:00"]),
        ("pbs-pro", ["#PBS -l select=1:ncpus=8:mem=16gb", "#PBS -l walltime=01:00:00"]),
        ("torque", ["#PBS -l nodes=1:ppn=16,mem=32gb", "#PBS -N gridmaser"]),
    ],
)
def test_dry_run_prints_each_dialect_and_writes_nothing(name, directives, tmp_path):
    job = write_job(tmp_path / "job.toml", SMALL_JOB)
    script = cli("submit", job, "--cluster", ROOT / "deploy" / f"{name}.yaml", "--dry-run", cwd=tmp_path)
    assert script.startswith("#!")
    assert set(directives) <= set(script.splitlines())
    for words in (
        "--walltime 3600",
        "--nthreads 1",
        "--tls-key",
        "--dashboard-address 127.0.0.1:0",
        '--host "$(hostname)"',
    ):
        assert words in script
    assert list(tmp_path.iterdir()) == [job]


def test_settings_that_cannot_do_what_they_say_get_a_note(tmp_path):
    job = write_job(tmp_path / "job.toml", SMALL_JOB)
    lines = "    driver-queue: small\n    job-extra-directives: [--nodes=2]\n"
    config(tmp_path, TEXT.replace("4GB", "650MB") + lines)
    flags = ["--driver-walltime", "00:05:00", "--driver-queue", "small", "--dry-run"]
    shown = cli("submit", job, "--cluster", tmp_path / "cluster.yaml", *flags, cwd=tmp_path)
    for note in (
        "--driver-walltime has no effect",
        "--driver-queue has no effect",
        "Warning: driver-queue has no effect",
        "asks for 2 nodes, and runs workers on one",
        "The driver and one worker may need",
    ):
        assert note in shown
    assert "-p small" not in shown


@pytest.mark.parametrize(
    ("cores", "gigabytes", "all_workers", "workers"),
    [(8, 16, 8, 8), (8, 16, 64, 7), (1, 2, 64, 1), (8, 8, 8, 7), (8, 3, 64, 2)],
)
def test_the_driver_gets_its_memory_and_in_a_large_sweep_a_core(cores, gigabytes, all_workers, workers):
    memory = gigabytes * 10**9
    room = room_beside_driver(cores, cores, memory, task_bytes=10**9, points=1000, all_workers=all_workers)
    assert room == Room(workers, room.memory_each, is_too_small=False)
    assert 10**9 <= room.memory_each <= (memory - 400e6) / workers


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
    script = JobScript(settings, Credentials(folder), "a.module", folder=str(folder))
    for text in (script.for_batch_job("worker-0", log), script.for_node("worker-1", log, "$(touch made)", True)):
        subprocess.run(["bash", "-c", text], cwd=tmp_path, check=True)
    assert {str(folder / "key.pem"), "worker-1@$(touch made)", f"{Path.home()}/a b$(touch made)"} <= set(
        log.read_text().splitlines()
    )
    assert not list(tmp_path.rglob("made"))
    with pytest.raises(BadInput, match="line break"):
        JobScript(settings, Credentials(folder), "a.module", folder="a\nb").for_batch_job("worker-0", log)


def script_of(tmp_path, lines):
    settings = config(tmp_path, TEXT + "".join(f"    {line}\n" for line in lines))
    return JobScript(settings, Credentials(tmp_path), "a.module").for_batch_job("worker-0", tmp_path / "log")


def test_the_users_limits_and_umask_hold(tmp_path):
    previous = os.umask(0o027)
    try:
        script = script_of(tmp_path, ["death-timeout: 60", "job-extra-directives: ['--time=00:20:00']"])
    finally:
        os.umask(previous)
    assert all(words in script for words in ("umask 0027", "--death-timeout 60 ", "--walltime 1200", "-t 00:20:00"))
    assert "--death-timeout 900 " in script_of(tmp_path, [])
    rules = config(tmp_path, f"{TEXT}    poll-interval: 2m\n    retry-for: 90\n").rules
    assert (rules.poll, rules.patience) == ((120, 120), 90)


def test_a_certificate_allows_for_a_slow_clock(tmp_path):
    certificate = x509.load_pem_x509_certificate(Path(new_credentials(tmp_path / "keys").certificate).read_bytes())
    assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=1)
