"""Time limits, and ending a run in good order on SIGTERM."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from glabcjax.basics.checks import within

GRACE_SECONDS = 5.0  # to finish the batch in hand; schedulers usually allow 30


class Terminated(BaseException):
    """Unwinds a run, so that it saves, before the signal takes its course."""


class Deadline:
    def __init__(self, seconds: float = math.inf, outer: "Deadline | None" = None) -> None:
        self.seconds = seconds
        self.end = time.monotonic() + seconds
        self.outer = outer
        self.signalled = False

    @property
    def is_set(self) -> bool:
        return self.seconds < math.inf

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    @property
    def is_terminated(self) -> bool:
        return self.signalled or (self.outer is not None and self.outer.is_terminated)

    def share(self, share: float, reserve: float = 0) -> "Deadline":
        """A deadline for this share of the time that is left beyond `reserve`."""
        return Deadline(share * (self.left - reserve), self)

    def inner(self) -> "Deadline":
        """The same deadline, for work that can be terminated on its own."""
        inner = Deadline(self.seconds, self)
        inner.end = self.end
        return inner

    def expire(self) -> None:
        self.end = -math.inf

    def check(self) -> bool:
        """Whether there is time left. Call it only where all finished work can be saved."""
        if self.is_terminated:
            raise Terminated
        return self.left > 0


@contextlib.contextmanager
def time_limit(max_seconds: float | None, handles_sigterm: bool) -> Iterator[Deadline]:
    """If asked, SIGTERM is held back until the block has been left."""
    if max_seconds is not None and jax.process_count() > 1:
        raise ValueError(
            "max_seconds cannot be used on several hosts, whose clocks would disagree."
        )
    seconds = (
        math.inf
        if max_seconds is None
        else within("max_seconds", max_seconds, 0, math.inf, strict=True)
    )
    deadline = Deadline(seconds)
    previous = signal.getsignal(signal.SIGTERM)
    in_main = threading.current_thread() is threading.main_thread()
    if not (handles_sigterm and in_main) or previous in (None, signal.SIG_IGN):
        yield deadline
        return
    main = threading.get_ident()
    again = (
        (lambda: signal.pthread_kill(main, signal.SIGTERM))
        if hasattr(signal, "pthread_kill")
        else lambda: None
    )
    timer = threading.Timer(GRACE_SECONDS, again)

    def handle(*_: Any) -> None:
        if deadline.signalled:
            raise Terminated
        deadline.signalled = True
        timer.start()

    signal.signal(signal.SIGTERM, handle)
    try:
        yield deadline
    finally:
        timer.cancel()
        signal.signal(signal.SIGTERM, previous)
        if deadline.signalled:
            sys.stdout.flush()
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM)  # the caller's own handler has returned
