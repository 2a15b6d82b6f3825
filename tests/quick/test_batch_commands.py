"""The batch commands against programs that give the replies of a real OpenPBS and of Slurm."""

import os
import re
import shlex

import pytest
from helpers import DATA

from gridmaser import BadInput
from gridmaser.cluster.jobs.logs import STARTED, WORKERS_STARTED, ending_of, stop_line
from gridmaser.cluster.systems import commands as queues
from gridmaser.cluster.systems.commands import Node
from gridmaser.cluster.systems.lookup import batch_system
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.pbs import parse_memory
from gridmaser.cluster.systems.retrying import JobLimit, Outage, QueueFull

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
        "1.head": Sighting("impossible", "Can Never Run: Insufficient amount of resource: ncpus (R: 999 A: 64 T: 64)"),
    }
    for job, reason in (("2.head", "held"), ("3.head", "suspended")):
        program("qstat", recorded(f"qstat {job}"))
        assert batch_system("pbs").sightings([job]) == {job: Sighting("waiting", reason, is_held=reason == "held")}


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (recorded("qsub -q nosuch s.sh"), BadInput),
        (recorded("qsub -l nodes=1:ppn=16,mem=32gb s.sh"), BadInput),
        (recorded("qsub s.sh", "exceed"), JobLimit),
        ("echo 'qsub: Queue is not enabled' >&2; exit 1", QueueFull),
        (recorded("qsub po/s.sh"), Outage),
    ],
    ids=["queue", "resource", "limit", "closed", "down"],
)
def test_pbs_refusals(reply, error, program, tmp_path):
    program("qsub", reply)
    with pytest.raises(error) as caught:
        batch_system("pbs").submit(tmp_path / "job.sh", tmp_path / "log", Request())
    assert caught.type is error


def test_pbs_submits_and_cancels_and_knows_an_outage(program, tmp_path):
    pbs = batch_system("pbs")
    program("qsub", recorded("qsub s.sh"))
    program("qdel", recorded("qdel 0.head 4.head 99999.head 1.head 2.head 3.head"))
    pbs.cancel([job := pbs.submit(tmp_path / "job.sh", tmp_path / "log", Request())])
    assert job == "0.head"
    program("qdel", recorded("qdel 99999.head", "refused"))
    program("qstat", recorded("qstat 72.head"))
    for command in (pbs.cancel, pbs.sightings):
        with pytest.raises(Outage, match="Connection refused"):
            command([job])


def test_a_qdel_that_fails_in_silence_is_an_outage_only_if_the_job_is_still_there(program):
    program("qdel", "exit 1")
    program("qstat", recorded("qstat 99999.head"))
    batch_system("pbs").cancel(["99999.head"])
    program("qstat", recorded("qstat 0.head"))
    with pytest.raises(Outage, match="qdel failed"):
        batch_system("pbs").cancel(["0.head"])


def test_pbs_gives_each_nodes_memory():
    recorded_chunks = "(n1:ncpus=2:mem=1048576kb)+(n2:ncpus=2:mem=1048576kb)+(n3:ncpus=1:mem=1048576kb)"
    assert parse_memory(recorded_chunks) == dict.fromkeys(["n1", "n2", "n3"], 2**30)
    assert parse_memory("(a-1[0]:mem=1gb:ncpus=2+a-1[1]:vmem=9gb:mem=2gb)+(b.site:ncpus=1)") == {"a-1": 3 * 2**30}


def test_a_reply_needs_no_room_on_a_disk(program, monkeypatch):
    program("squeue", "echo '7|RUNNING|None'")
    monkeypatch.setattr("tempfile.tempdir", "/dev/full")
    assert batch_system("slurm").sightings(["7"]) == {"7": Sighting("running")}


def test_slurm_follows_a_job_to_another_cluster(program, tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "5")
    submitted = program("sbatch", '[ -z "$SBATCH_TIMELIMIT" ] && echo "41;far"')
    program("squeue", 'case "$*" in *--clusters=far*) echo "CLUSTER: far"; echo "41|PENDING|Priority";; esac')
    cancelled, slurm = program("scancel", ""), batch_system("slurm")
    job = slurm.submit(tmp_path / "job.sh", tmp_path / "log", Request(frozenset({"n3"}), after="40;far"))
    assert slurm.sightings([job]) == {job: Sighting("waiting", "Priority")}
    slurm.cancel([job])
    assert cancelled.read_text() == "--clusters=far 41\n"
    assert "--exclude=n9,n3 --dependency=afterany:40 --clusters=far" in submitted.read_text()


def test_a_submission_that_hangs_is_an_outage_and_can_be_found(program, tmp_path, monkeypatch):
    monkeypatch.setattr(queues, "SUBMIT_SECONDS", 0.2)
    program("sbatch", "sleep 60")
    rows = ["6|CANCELLED|/a/worker-abc123-0-0.sh", "7|PENDING|/a/worker-abc123-0-1.sh", "8|RUNNING|/a/thesis.sh"]
    program("squeue", "\n".join(f"echo '{row}'" for row in rows))
    slurm = batch_system("slurm")
    with pytest.raises(Outage, match="no answer"):
        slurm.submit(tmp_path / "job.sh", tmp_path / "log", Request())
    assert slurm.find() == {"worker-abc123-0-1": "7"}


@pytest.mark.parametrize(
    ("complaint", "error"),
    [
        ("QOSGrpSubmitJobsLimit", JobLimit),
        ("AssocGrpSubmitJobsLimit", JobLimit),
        ("AssocMaxSubmitJobLimit", JobLimit),
        ("Required partition not available (inactive or drain)", QueueFull),
        ("Temporary disk specification can not be satisfied", BadInput),
        ("QOSMaxWallDurationPerJobLimit", BadInput),
        ("Socket timed out on send/recv operation", Outage),
    ],
)
def test_slurm_refusals(complaint, error, program, tmp_path):
    program("sbatch", f"echo 'sbatch: error: {complaint}' >&2; exit 1")
    with pytest.raises(error) as caught:
        batch_system("slurm").submit(tmp_path / "job.sh", tmp_path / "log", Request())
    assert caught.type is error


@pytest.mark.parametrize(
    ("rows", "state"),
    [
        (["PENDING|launch failed requeued held"], "stuck"),
        (["RESV_DEL_HOLD|ReservationDeleted"], "stuck"),
        (["PENDING|QOSMinCpuNotSatisfied"], "impossible"),
        (["PENDING|QOSMaxMemoryPerNode"], "impossible"),
        (["PENDING|PartitionNodeLimit"], "impossible"),
        (["PENDING|MaxMemPerLimit"], "impossible"),
        (["PENDING|InvalidAccount"], "impossible"),
        (["REQUEUE_HOLD|job requeued in held state"], "stuck"),
        (["SPECIAL_EXIT|None"], "stuck"),
        (["PENDING|JobHeldUser"], "waiting"),
        (["PENDING|PartitionTimeLimit"], "impossible"),
        (["PENDING|QOSMaxJobsPerUserLimit"], "waiting"),
        (["RUNNING|None", "REVOKED|None"], "running"),
    ],
)
def test_slurm_states(rows, state, program):
    program("squeue", "\n".join(f"echo '7|{row}'" for row in rows))
    program("scontrol", "echo TimeLimit=02:00:00 TimeMin=N/A")
    assert batch_system("slurm").sightings(["7"])["7"].state == state


def test_a_job_that_slurm_may_shorten_is_not_impossible(program):
    program("squeue", "echo '7|PENDING|PartitionTimeLimit'")
    program("scontrol", "echo TimeLimit=02:00:00 TimeMin=00:01:00")
    assert batch_system("slurm").sightings(["7"])["7"].state == "waiting"


def test_a_slurm_job_knows_its_nodes_and_its_time(program, monkeypatch):
    program("scontrol", "printf 'a1\\na2\\nb\\n'")
    program("squeue", "echo 1-02:03:04")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "8(x2),4")
    slurm = batch_system("slurm")
    assert slurm.own_nodes() == [Node("a1", 8), Node("a2", 8), Node("b", 4)]
    assert slurm.own_seconds_left() == 93_784


@pytest.mark.parametrize(
    ("node_file", "exec_host", "second"),
    [("a.site b.site", "a/0*2+b/0*3", 1), ("a.site a.site b.site b.site b.site", "a/0+a/1+b/0-1,5", 2)],
    ids=["pbs-pro", "torque"],
)
def test_a_pbs_job_knows_its_nodes_and_its_time(node_file, exec_host, second, program, tmp_path, monkeypatch):
    (tmp_path / "nodes").write_text(node_file.replace(" ", "\n"))
    monkeypatch.setenv("PBS_NODEFILE", str(tmp_path / "nodes"))
    listing = [
        f"exec_host = {exec_host}",
        "Resource_List.walltime = 9000:00:00",
        "resources_used.walltime = 8999:00:00",
    ]
    program("qstat", "\n".join(f"echo '    {line}'" for line in listing))
    pbs = batch_system("pbs")
    assert pbs.own_nodes() == [Node("a.site", 2, 0), Node("b.site", 3, second)]
    assert pbs.own_seconds_left() == 3600


def test_pbs_tells_of_a_kill_for_memory_in_a_file_of_its_own(tmp_path):
    lines = [f"{STARTED} n1 as PBS job 12.head"]
    for name in ("job@n1@aaaa", "job@n1@bbbb"):
        lines += [f"{WORKERS_STARTED} {name}", stop_line(name, 100, 540)]
    (log := tmp_path / "job.log").write_text("\n".join(lines))
    assert not ending_of(log, "job@n1@bbbb-1").job_over_memory
    (tmp_path / "gridmaser.e12").write_text("=>> PBS: job killed: mem 2097152kb exceeded limit 1048576kb")
    assert ending_of(log, "job@n1@bbbb-1").job_over_memory
    assert not ending_of(log, "job@n1@aaaa-1").job_over_memory
