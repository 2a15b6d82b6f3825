import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from four_hosts_site import JOB, Site
from helpers import skip_unless_required
from hosts import Hosts

import gridmaser


@pytest.fixture
def slurm_settings():
    """Lines of slurm.conf. A test replaces them by parametrizing this."""
    return {}


@pytest.fixture
def site(tmp_path, shared_store, slurm_settings):
    programs = (shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") for name in ("slurmctld", "munged", "ip"))
    if not all(programs) or subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        skip_unless_required("The four hosts need Slurm, iproute2 and the right to make namespaces")
    wanted = gridmaser.open_sweep(shared_store("cluster", JOB))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        hosts = Hosts(Path(folder))
        try:
            hosts.start(**slurm_settings)
            yield (made := Site(hosts, tmp_path, wanted))
            print(made.said())
        finally:
            hosts.stop()
