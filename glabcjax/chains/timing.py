"""What a run may spend: the clock, the simulator's processes, and its measured speed."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from glabcjax.basics.checks import require_untraced
from glabcjax.basics.streams import Stream
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.model import Model
from glabcjax.runtime.code_memory import make_room_to_compile
from glabcjax.runtime.deadline import Deadline, time_limit

PILOT_SHARE = 0.02  # of the time, and of any cap on simulations
GROWING_SHARE = 0.3  # of the time, for which a cluster that is too small is waited for
JAX_BLOCK = 64
LARGEST_PILOT = 4096  # a larger pilot would only time the package's own overhead


@contextlib.contextmanager
def supervised(model: Model, max_seconds: float | None, checkpoint: object) -> Iterator[Deadline]:
    """A run's deadline. However the run ends, no process that it was timing is left."""
    require_untraced(model)
    make_room_to_compile()
    on_host = model.engine.skips
    with time_limit(max_seconds, checkpoint is not None or on_host) as deadline:
        try:
            yield deadline
        finally:
            if on_host:
                model.engine.simulator.release(deadline.is_terminated)


class Pilot(NamedTuple):
    speed: float  # simulations a second
    executed: int
    failed: int
    workers: int | None


def measure_speed(
    model: Model, deadline: Deadline, cap: int | None, stream: Stream, needed: int
) -> Pilot:
    """Batches grow until they take a while.

    The first also compiles and starts workers, so it is not timed. A cluster that is too small for
    the `needed` simulations is given some time to grow.
    """
    most = max(3, min(LARGEST_PILOT, int(PILOT_SHARE * (cap or 1e9))))
    runner = SimulationRunner(
        model, most, block=1 if model.engine.skips else min(JAX_BLOCK, most // 3)
    )
    may_grow = runner.simulator is not None and runner.simulator.is_on_a_cluster
    with runner.working():
        dispatch = runner.dispatch
        if dispatch is not None:
            runner.block = min(dispatch.workers, most // 3)
        source = CandidateStream(runner, model, None, stream)
        count = runner.block
        source.take(count)
        pilot = deadline.share(PILOT_SHARE)
        patience = deadline.share(GROWING_SHARE * may_grow)
        while True:
            workers = dispatch.workers if dispatch else None
            began = time.monotonic()
            source.take(count)
            speed = count / (time.monotonic() - began)
            if speed * deadline.left < needed and patience.check():
                count = dispatch.workers if dispatch else count
            elif pilot.check():
                count *= 2
            else:
                break
            if source.produced + count > most:
                break
    return Pilot(speed, runner.executed, runner.failed, workers)


def require_time(deadline: Deadline, speed: float, needed: int, fix: str = "") -> None:
    if speed * deadline.seconds < needed:
        raise ValueError(
            f"max_seconds={deadline.seconds:g} allows about {speed * deadline.seconds:,.0f} "
            f"simulations, and this takes at least {needed:,}. Raise it, or add workers with "
            f"executor=.{fix}"
        )
