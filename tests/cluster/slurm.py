"""A SLURM cluster of one node, which listens on this machine alone and keeps to one folder."""

import contextlib
import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import time

import psutil

DAEMONS = ("munged", "slurmctld", "slurmd")
PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
SETTINGS = """\
ClusterName=drill
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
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
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes={host} Default=YES State=UP
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout


def jobs(*options):
    return slurm("squeue", "--noheader", "--format=%i", *options).split()


def wait_for(condition, what, seconds=180):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, f"Waited {seconds} seconds for {what}."
        time.sleep(0.2)


def _free_ports():
    address = "127.0.0.1", 0
    with socket.create_server(address) as one, socket.create_server(address) as other:
        return one.getsockname()[1], other.getsockname()[1]


@contextlib.contextmanager
def _daemon(name, *options, folder):
    command = [shutil.which(name, path=PATH), *map(str, options)]
    with (folder / f"{name}.out").open("w") as log:
        process = psutil.Popen(command, stdout=log, stderr=log, cwd=folder)
    try:
        yield process
    finally:
        process.terminate()
        if psutil.wait_procs([process], timeout=20)[1]:
            process.kill()


@contextlib.contextmanager
def one_node(folder):
    """`SLURM_CONF` must name the file slurm.conf in this folder."""
    missing = [name for name in DAEMONS if not shutil.which(name, path=PATH)]
    assert not missing, f"{missing} were not found. On Debian, install slurm-wlm."
    # SLURM can only be told to listen at the address of the machine's name.
    address = ipaddress.ip_address(socket.gethostbyname(socket.gethostname()))
    assert address == ipaddress.ip_address("127.0.0.1"), "This machine's name must be 127.0.0.1."

    host = socket.gethostname().partition(".")[0]
    settings = SETTINGS.format(
        host=host, ports=_free_ports(), user=getpass.getuser(), folder=folder
    )
    (folder / "slurm.conf").write_text(settings)
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(128))
    files = ["socket", "key-file", "pid-file", "seed-file", "log-file"]
    munge = [f"--{name}={folder}/munge.{name}" for name in files]
    with contextlib.ExitStack() as stack:
        stack.enter_context(_daemon("munged", "--foreground", *munge, folder=folder))
        wait_for((folder / "munge.socket").exists, "munged", 20)
        daemons = [stack.enter_context(_daemon(name, "-D", folder=folder)) for name in DAEMONS[1:]]
        wait_for(lambda: slurm("sinfo", "--noheader", "--format=%t") == "idle\n", "the node", 60)
        listening = [own for daemon in daemons for own in daemon.net_connections()]
        assert {own.laddr.ip for own in listening} == {"127.0.0.1"}
        try:
            yield
        finally:
            slurm("scancel", "--partition=main")
            wait_for(lambda: not jobs(), "the jobs to end", 60)
