"""Opt-in: `deploy/slurm.py` on a real Slurm of one node, which lives in namespaces of its own."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, assert_same_states, serial, workflow, write_workflow

import gridfas

pytestmark = pytest.mark.opt_in

CONFIGURATION = """
ClusterName=test
SlurmctldHost=node(10.77.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=2
SlurmdParameters=config_overrides
NodeName=node NodeAddr=10.77.0.1 CPUs=2 RealMemory=4000
PartitionName=short Nodes=node Default=YES State=UP
"""
# Slurm resolves no name on a host that has only 127.0.0.1, so the private loopback gets a second address.
BOOT = """
set -e
hostname node
ip link set lo up
ip address add 10.77.0.1/32 dev lo
printf '127.0.0.1 localhost\\n10.77.0.1 node\\n' >hosts
mount --bind hosts /etc/hosts
mkdir state spool
mungekey --create --keyfile "$PWD/munge.key"
munged --force --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \\
    --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
slurmctld
slurmd -N node
"$@"
"""


def on_slurm(folder, *options):
    """Boot Slurm and run the script on `flow.toml`. Every process ends with its PID namespace."""
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "ip"))):
        pytest.skip("needs root, iproute2, slurm-wlm and munge")
    pytest.importorskip("dask_jobqueue")
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # version 2 would need systemd
    private = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", "-c", BOOT, "-"]
    script = [sys.executable, ROOT / "deploy/slurm.py", "flow.toml", "--host", "127.0.0.1", "--poll", "2"]
    jobs = ["--jobs", "1", "--cores", "2", "--memory", "3GB", *options]
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    return subprocess.run(
        [*private, *script, *jobs], cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )


def test_a_run_outlives_the_wall_time_of_its_jobs(tmp_path):
    text = "[schedule]\ntile = 12\n[output]\nevery = 5\n[latency]\ndelay = 2\n"  # some 70 phases
    write_workflow(tmp_path / "flow.toml", text, until=50)
    done = on_slurm(tmp_path, "--walltime", "00:01:00", "--interface", "lo")
    assert done.returncode == 0, done.stderr
    assert "Time limit exhausted for JobId=1" in (tmp_path / "slurmctld.log").read_text()
    assert_same_states(gridfas.open_dataset(tmp_path / "flow.zarr"), serial(workflow(until=50, every=5)))


def test_jobs_whose_workers_cannot_start_end_the_run(tmp_path):
    write_workflow(tmp_path / "flow.toml")
    done = on_slurm(tmp_path, "--interface", "absent0")
    assert done.returncode == 1
    assert "3 jobs ended before their workers had joined" in done.stderr
