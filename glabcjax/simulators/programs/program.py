"""Any executable as a simulator. No shell is involved."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from glabcjax.simulators.programs import stdout
from glabcjax.simulators.timeouts import Supervised, kill_tree
from glabcjax.simulators.worker import SimulationTimeout

PLACEHOLDER = re.compile(r"\{([^{}\[\]]+)(?:\[(\d+(?:, ?\d+)*)\])?\}")
SCRIPTS = {".jar", ".jl", ".js", ".m", ".pl", ".py", ".r", ".rb", ".sh", ".slim"}
ERROR_BYTES = 2000  # from the end of standard error


class Program(Supervised):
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
        self.command, self.parse, self.seconds = [str(part) for part in command], parse, seconds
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
        command = [
            PLACEHOLDER.sub(lambda match: _fill(match, values), part) for part in self.command
        ]
        # Files, unlike pipes, are not held open by children that outlive the program.
        with (
            tempfile.TemporaryDirectory(prefix="glabcjax-") as folder,
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as errors,
        ):
            status = self._run(command, folder, output, errors)
            if status != 0:
                errors.seek(max(errors.seek(0, os.SEEK_END) - ERROR_BYTES, 0))
                end = (
                    f"\nCommand: {shlex.join(command)}\nEnd of standard "
                    f"error:\n{stdout.decode(errors.read())}"
                )
                if status is None:
                    raise SimulationTimeout(
                        f"The program took more than timeout={self.seconds:g} seconds, and was "
                        f"ended.{end}"
                    )
                raise RuntimeError(
                    f"The program exited with status {status}. It ran in a temporary folder.{end}"
                )
            output.seek(0)
            text = stdout.decode(output.read())
            return (
                stdout.read_numbers(text) if self.parse is None else self.parse(text, Path(folder))
            )

    def _run(
        self, command: list[str], folder: str, output: IO[bytes], errors: IO[bytes]
    ) -> int | None:
        """The exit status, or None after a time-out. Nothing that it started is left running."""
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            start_new_session=True,
        )
        # `wait` with a time limit polls, which would slow short programs.
        late = threading.Event()

        def expire() -> None:
            late.set()
            kill_tree(process.pid)

        timer = threading.Timer(self.seconds or 0, expire)
        try:
            with self.watching(process.pid):
                if self.seconds is not None:
                    timer.start()
                status = process.wait()
        finally:
            timer.cancel()
            if process.poll() is None:
                kill_tree(process.pid)
            if hasattr(os, "killpg"):
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        return None if late.is_set() else status


def _fill(match: re.Match[str], values: dict[str, np.ndarray]) -> str:
    """A value to its last digit. An array is one argument, with commas between its entries."""
    if match[1] not in values:
        return match[0]
    value = values[match[1]][tuple(map(int, match[2].split(","))) if match[2] else ...]
    return ",".join(
        repr(int(entry) if isinstance(entry, bool) else entry) for entry in np.ravel(value).tolist()
    )
