"""The batch commands against programs that give the replies of a real OpenPBS and of Slurm."""

import os
import re
import shlex
from pathlib import Path

import pytest
from helpers import DATA

from gridmaser import BadInput
from gridmaser.cluster import queues
from gridmaser.cluster.lifecycle import Sighting
from gridmaser.cluster.queues import batch_system
from gridmaser.cluster.retrying import Outage, QueueFull

TRANSCRIPT = (DATA / "openpbs-23.06-replies.txt").read_text()


def recorded(command, containing=""):
    """Shell lines that repeat a recorded reply."""
    replies = re.findall(rf"(?m)^\$ {re.escape(command)}\n((?:std.*\n)*)exit (\d+)", TRANSCRIPT)
    lines, code = next(reply for reply in replies if containing in reply[0])
    said = [f"echo {shlex.quote(line[8:])} >&{1 if line.startswith('stdout') else 2}" for line in lines.splitlines()]
    return "\n".join([*said, f"exit {code}"])


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "job.sh").write_text("#!/bin/sh\n#SBATCH --exclude=n9\n")

    def write(name, body):
        (tmp_path / name).write_text(f'#!/bin/sh\necho "$@" >>{tmp_path}/{name}.calls\n{body}\n')
        (tmp_path / name).chmod(0o755)
        return tmp_path / f"{name}.calls"

    return write


def test_pbs_states(program):
    comment = f'if [ "$1" = -s ]; then\n{recorded("qstat -s 1.head")}\nfi\n'
    program("qstat", comment + recorded("qstat 0.head 4.head 99999.head 1.head"))
    assert batch_system("pbs").sightings(["0.head", "4.head", "99999.head", "1.head"]) == {
        "0.head": Sighting("running"),
        "4.head": Sighting("ended"),
        "1.head": Sighting("waiting", "Can Never Run: Insufficient amount of resource: ncpus (R: 999 A: 64 T: 64)"),
    }
    for job, reason in (("2.head", "held"), ("3.head", "suspended")):
        program("qstat", recorded(f"qstat {job}"))
        assert batch_system("pbs").sightings([job]) == {job: Sighting("waiting", reason)}


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (recorded("qsub -q nosuch s.sh"), BadInput),
        (recorded("qsub -l nodes=1:ppn=16,mem=32gb s.sh"), BadInput),
        (recorded("qsub s.sh", "exceed"), QueueFull),
        (recorded("qsub po/s.sh"), Outage),
    ],
    ids=["queue", "resource", "limit", "down"],
)
def test_pbs_refusals(reply, error, program, tmp_path):
    program("qsub", reply)
    with pytest.raises(error) as caught:
        batch_system("pbs").submit(tmp_path / "job.sh", tmp_path / "log")
    assert caught.type is error


def test_pbs_submits_and_cancels_and_knows_an_outage(program, tmp_path):
    pbs = batch_system("pbs")
    program("qsub", recorded("qsub s.sh"))
    program("qdel", recorded("qdel 0.head 4.head 99999.head 1.head 2.head 3.head"))
    pbs.cancel([job := pbs.submit(tmp_path / "job.sh", tmp_path / "log")])
    assert job == "0.head"
    program("qdel", recorded("qdel 99999.head", "refused"))
    program("qstat", recorded("qstat 72.head"))
    for command in (pbs.cancel, pbs.sightings):
        with pytest.raises(Outage, match="Connection refused"):
            command([job])


def test_slurm_follows_a_job_to_another_cluster(program, tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "5")
    submitted = program("sbatch", '[ -z "$SBATCH_TIMELIMIT" ] && echo "41;far"')
    program("squeue", 'case "$*" in *--clusters=far*) echo "CLUSTER: far"; echo "41|PENDING|Priority";; esac')
    cancelled, slurm = program("scancel", ""), batch_system("slurm")
    job = slurm.submit(tmp_path / "job.sh", tmp_path / "log", avoid=["n3"])
    assert slurm.sightings([job]) == {job: Sighting("waiting", "Priority")}
    slurm.cancel([job])
    assert cancelled.read_text() == "--clusters=far 41\n"
    assert "--exclude=n9,n3" in submitted.read_text()


def test_a_submission_that_hangs_is_an_outage_and_can_be_found(program, tmp_path, monkeypatch):
    monkeypatch.setattr(queues, "SUBMIT_SECONDS", 0.2)
    program("sbatch", "sleep 60")
    program("squeue", f"echo '6|CANCELLED|{tmp_path}/job.sh'; echo '7|PENDING|{tmp_path}/job.sh'")
    slurm = batch_system("slurm")
    with pytest.raises(Outage, match="no answer"):
        slurm.submit(tmp_path / "job.sh", tmp_path / "log")
    assert slurm.find([Path("job.sh"), Path("other.sh")]) == {Path("job.sh"): "7"}
