"""A small process that ends our workers and programs once this one has gone, however it went.

They cannot see to that themselves: a simulator stuck in C code runs no thread and no handler.
Run as a script, this file is that process. It is told of others through a pipe, which the
system closes when this one ends.
"""

import contextlib
import functools
import os
import subprocess
import sys
import threading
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


def _watch() -> None:
    if hasattr(os, "fork") and os.fork():
        return  # so that nobody has to wait for the guardian
    import psutil

    os.chdir(os.path.abspath(os.sep))  # holds no folder open
    guarded: dict[int, Any] = {}
    for line in sys.stdin:
        pid = int(line[1:])
        guarded.pop(pid, None)
        if line.startswith("+"):
            with contextlib.suppress(psutil.Error):
                guarded[pid] = psutil.Process(pid)
    for pid, process in guarded.items():
        if process.is_running():  # and so is not another that has been given its number
            kill_tree(pid)


if __name__ == "__main__":
    _watch()
