"""Any executable as a simulator. No shell is involved."""

import contextlib
import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from glabcjax.simulators.processes import guardian
from glabcjax.simulators.processes.guardian import kill_tree
from glabcjax.simulators.processes.pool import Cancelled, thread_limits
from glabcjax.simulators.processes.timeouts import Supervised
from glabcjax.simulators.programs import stdout
from glabcjax.simulators.programs.command import advice, fill
from glabcjax.simulators.worker import SimulationTimeout

SCRIPTS = {".jar", ".jl", ".js", ".m", ".pl", ".py", ".r", ".rb", ".sh", ".slim"}
ERROR_BYTES = 2000  # from the end of standard error
MOST_BYTES = 100 * 10**6  # on standard output, and on standard error
WATCH_SECONDS = 0.02  # between two looks at how much has been printed


class ExternalProgram(Supervised):
    def __init__(
        self,
        command: Sequence[Any],
        parse: Callable[[str, Path], Any] | None,
        seconds: float | None,
    ) -> None:
        super().__init__()
        if (
            isinstance(command, str | bytes | os.PathLike)
            or not isinstance(command, Sequence)
            or not command
        ):
            raise TypeError(
                "command must be a list of arguments, such as ['./simulate', '--rate', "
                f"'{{rate}}'], since no shell will split it; got {command!r:.80}."
            )
        if parse is not None and not callable(parse):
            raise TypeError(f"parse must be a function (stdout, folder), got {parse!r:.80}.")
        self.command = [str(part) for part in command]
        self.parse = parse
        self.seconds = seconds
        self.sharers = 1  # programs that run at once on this machine, as far as is known
        # It runs in a folder of its own, from which relative paths would lead nowhere.
        for index, part in enumerate(self.command):
            is_code = (
                Path(part).suffix.lower() in SCRIPTS
                if index
                else not shutil.which(part) or os.path.dirname(part)
            )
            if is_code and os.path.isfile(part):
                self.command[index] = os.path.abspath(part)

    def require_installed(self) -> None:
        if not shutil.which(self.command[0]):
            raise FileNotFoundError(
                f"The program {self.command[0]!r} was not found, or is not executable."
            )

    def __call__(self, rng: np.random.Generator, params: dict[str, np.ndarray]) -> Any:
        values = {"seed": np.asarray(rng.integers(1, 2**31)), **params}
        arguments, warning = fill(self.command, values)
        with tempfile.TemporaryDirectory(prefix="glabcjax-") as folder, guardian.tidying(folder):
            try:
                text = self._output_of(arguments, folder)
                if self.parse is None:
                    printed = stdout.read(text)
                    printed.warning = warning
                    return printed
                parsed = self.parse(text, Path(folder))
            except Exception as error:
                if warning is not None:
                    error.add_note(warning)
                raise
        if parsed is None or warning is None:
            return parsed
        return stdout.carrying(parsed, warning)

    def _output_of(self, arguments: list[str], folder: str) -> str:
        # Files, unlike pipes, are not held open by children that outlive the program.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            status = self._run(arguments, folder, output, errors)
            for name, stream in (("output", output), ("error", errors)):
                if _size(stream) > MOST_BYTES:
                    raise RuntimeError(
                        f"The program printed more than the limit of {MOST_BYTES // 10**6} MB on "
                        f"standard {name}. Print less, or write the data to a file and read that "
                        f"with parse=.\nCommand: {shlex.join(arguments)}"
                    )
            if status == 0:
                output.seek(0)
                return stdout.decode(output.read(MOST_BYTES))
            errors.seek(max(_size(errors) - ERROR_BYTES, 0))
            end = (
                f"\nCommand: {shlex.join(arguments)}\nEnd of standard "
                f"error:\n{stdout.decode(errors.read(ERROR_BYTES))}"
            )
        if status is None:
            raise SimulationTimeout(
                f"The program took more than timeout={self.seconds:g} seconds, and was ended.{end}"
            )
        raise RuntimeError(
            f"The program exited with status {status}. It ran in a temporary folder."
            f"{advice(self.command, arguments)}{end}"
        )

    def _run(
        self, arguments: list[str], folder: str, output: IO[bytes], errors: IO[bytes]
    ) -> int | None:
        """The exit status, or None after a time-out. Nothing that it started is left running."""
        worker = _dask_worker()
        sharers = self.sharers if worker is None else worker.state.nthreads
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | thread_limits(sharers) if sharers > 1 else None,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            start_new_session=True,
        )
        # `wait` with a time limit polls, which would slow short programs.
        deadline = time.monotonic() + (math.inf if self.seconds is None else self.seconds)
        ended = threading.Event()
        late = threading.Event()

        def is_orphaned() -> bool:
            return worker is not None and worker.status.name in ("closing", "closed")

        def watch() -> None:
            while not ended.wait(min(WATCH_SECONDS, deadline - time.monotonic())):
                if time.monotonic() >= deadline:
                    late.set()
                is_too_long = max(_size(output), _size(errors)) > MOST_BYTES
                if late.is_set() or is_too_long or is_orphaned():
                    kill_tree(process.pid)
                    return

        watcher = threading.Thread(target=watch, daemon=True)
        try:
            with self.watching(process.pid):
                watcher.start()
                status = process.wait()
        finally:
            ended.set()
            if process.poll() is None:
                kill_tree(process.pid)
            if hasattr(os, "killpg"):
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            if watcher.is_alive():
                watcher.join()
        if status and is_orphaned():
            raise Cancelled
        return None if late.is_set() else status


def _dask_worker() -> Any:
    """The one that runs this thread, if any. Its process may outlive it."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


def _size(stream: IO[bytes]) -> int:
    return os.fstat(stream.fileno()).st_size
