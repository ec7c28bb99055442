"""A small process that ends our workers and programs, and clears up, once this one has gone.

They cannot see to that themselves: a simulator stuck in C code runs no thread and no handler.
Run as a script, this file is that process. It is told of others through a pipe, which the
system closes when this one ends.
"""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

_starting = threading.Lock()


def start() -> None:
    """Ahead of the first process to guard, which would otherwise go unguarded for a moment."""
    forget(0)


def guard(pid: int) -> None:
    """Have a process and its children ended if this one ends first."""
    _tell(f"+{pid}\n")


def forget(pid: int) -> None:
    _tell(f"-{pid}\n")


@contextlib.contextmanager
def tidying(folder: str) -> Iterator[None]:
    """Have a folder removed if this process ends within the block."""
    name = os.fsencode(folder).hex()
    _tell(f">{name}\n")
    try:
        yield
    finally:
        _tell(f"<{name}\n")


def kill_tree(pid: int) -> None:
    """A process and all that it started."""
    import psutil

    with contextlib.suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [*root.children(recursive=True), root]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _tell(line: str) -> None:
    with contextlib.suppress(OSError):  # simulating matters more than tidying up
        with _starting:
            pipe, _ = _connect(os.getpid())
        os.write(pipe, line.encode())


@functools.cache
def _connect(owner: int) -> tuple[int, subprocess.Popen[bytes]]:
    """One for each `owner`, so that a fork does not use its parent's."""
    read, write = os.pipe()
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=read,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of signals to our group
        )
    finally:
        os.close(read)
    if hasattr(os, "fork"):
        process.wait()  # its child does the work
    return write, process


def _end_programs_in(folders: set[str]) -> None:
    """One that had only just started was never guarded, but its folder was named beforehand.

    It leads a session without a terminal, unlike a shell in which somebody is looking around.
    """
    import psutil

    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            leads = os.getsid(process.pid) == process.pid
            if leads and process.cwd() in folders and process.terminal() is None:
                kill_tree(process.pid)


def _watch() -> None:
    if hasattr(os, "fork") and os.fork():
        return  # so that nobody has to wait for the guardian
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to a job's every process
    import psutil

    os.chdir(os.path.abspath(os.sep))  # holds no folder open
    guarded: dict[int, Any] = {}
    folders: set[str] = set()
    for line in sys.stdin:
        if line[0] in "<>":
            (folders.add if line[0] == ">" else folders.discard)(line[1:])
            continue
        pid = int(line[1:])
        guarded.pop(pid, None)
        if line.startswith("+"):
            with contextlib.suppress(psutil.Error):
                guarded[pid] = psutil.Process(pid)
    for pid, process in guarded.items():
        if process.is_running():  # and so is not another that has been given its number
            kill_tree(pid)
    paths = {os.path.realpath(os.fsdecode(bytes.fromhex(name))) for name in folders}
    if paths and hasattr(os, "getsid"):
        _end_programs_in(paths)
    for path in paths:
        shutil.rmtree(path, ignore_errors=True)


if __name__ == "__main__":
    _watch()
