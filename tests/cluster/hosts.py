"""A real Slurm on a head and three nodes, each in network, host-name and mount namespaces of its own.

The network has no route out. All four share this machine's disk. Needs root, iproute2, slurm-wlm and munge.
"""

import contextlib
import os
import subprocess
import time

import psutil
from helpers import wait_for

ADDRESSES = {"head": "10.231.0.100", "n1": "10.231.0.1", "n2": "10.231.0.2", "n3": "10.231.0.3"}
NODES = list(ADDRESSES)[1:]


def _network_of(pid):
    with contextlib.suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/net")


class Hosts:
    def __init__(self, folder):
        self.folder, self.holders, self.networks = folder, {}, set()
        self.environment = {name: os.environ[name] for name in ("HOME", "PYTHONPATH") if name in os.environ}
        self.environment |= {"PATH": os.environ["PATH"] + ":/usr/sbin", "SLURM_CONF": str(folder / "slurm.conf")}

    def words(self, host, *words):
        return [
            "nsenter",
            f"--target={self.holders[host].pid}",
            "--net",
            "--uts",
            "--mount",
            "--wd=.",
            *map(str, words),
        ]

    def on(self, host, *words, expect=0, **options):
        done = subprocess.run(self.words(host, *words), env=self.environment, capture_output=True, text=True, **options)
        assert expect in (None, done.returncode), done.stdout + done.stderr
        return done.stdout + done.stderr

    def processes(self, host=None):
        networks = {_network_of(self.holders[host].pid)} if host else self.networks
        return [process for process in psutil.process_iter() if _network_of(process.pid) in networks]

    def resolve(self, host, **changes):
        names = self.folder / f"hosts-{host}"
        names.write_text(
            "127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in (ADDRESSES | changes).items())
        )
        return names

    def _add_host(self, host):
        holder = self.holders[host] = subprocess.Popen(["unshare", "--net", "--uts", "--mount", "sleep", "3600"])
        wait_for(lambda: psutil.Process(holder.pid).name() == "sleep")
        self.networks.add(_network_of(holder.pid))
        if host == "head":
            self.on(host, "ip", "link", "add", "lan", "type", "bridge")
        else:
            self.on("head", "ip", "link", "add", host, "type", "veth", "peer", "lan", "netns", holder.pid)
            self.on("head", "ip", "link", "set", host, "master", "lan", "up")
        self.on(host, "mount", "--bind", self.resolve(host), "/etc/hosts")
        steps = f"hostname {host}; ip addr add {ADDRESSES[host]}/24 dev lan; ip link set lan up; ip link set lo up"
        self.on(host, "sh", "-ec", steps)

    def configure(self, partition="", **changes):
        folder = self.folder
        settings = {
            "ClusterName": "hosts",
            "SlurmctldHost": f"head({ADDRESSES['head']})",
            "SlurmUser": "root",
            "AuthInfo": f"socket={folder}/munge.sock",
            "StateSaveLocation": folder,
            "SlurmdSpoolDir": folder / "spool-%n",
            "SlurmctldPidFile": folder / "controller.pid",
            "SlurmdPidFile": folder / "%n.pid",
            "SlurmctldLogFile": folder / "controller.log",
            "SlurmdLogFile": folder / "%n.log",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            # Spreads jobs over the nodes.
            "SelectTypeParameters": "CR_Core_Memory,CR_LLN",
            "SlurmdParameters": "config_overrides",
            "ReturnToService": 2,
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=2",
            "DefMemPerCPU": 1000,
            "MailProg": "/bin/true",
        }
        lines = [f"{name}={value}" for name, value in (settings | changes).items()]
        lines += [f"NodeName={node} NodeAddr={ADDRESSES[node]} CPUs=8 RealMemory=64000" for node in NODES]
        lines += [f"PartitionName=open Nodes=ALL Default=YES {partition}", "PartitionName=closed Nodes=ALL State=DOWN"]
        (folder / "slurm.conf").write_text("\n".join(lines) + "\n")

    def start(self, **settings):
        for host in ADDRESSES:
            self._add_host(host)
        self.configure(**settings)
        self.on("head", "mungekey", "--create", f"--keyfile={self.folder}/munge.key")
        files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "log-file": "log", "seed-file": "seed"}
        self.on("head", "munged", "--force", *(f"--{name}={self.folder}/munge.{end}" for name, end in files.items()))
        self.start_controller()
        for node in NODES:
            self.on(node, "slurmd", "-N", node)
        wait_for(
            lambda: time.sleep(0.3) or self.on("head", "sinfo", "-hp", "open", "-o", "%T", expect=None) == "idle\n"
        )

    def start_controller(self):
        self.on("head", "slurmctld")

    def stop_controller(self):
        controller = psutil.Process(int((self.folder / "controller.pid").read_text()))
        controller.terminate()
        wait_for(lambda: _network_of(controller.pid) not in self.networks)

    def stop(self):
        """Whatever runs in these namespaces was started from here."""
        for _ in range(3):
            for process in self.processes():
                with contextlib.suppress(psutil.Error):
                    process.kill()
        for holder in self.holders.values():
            holder.wait()
