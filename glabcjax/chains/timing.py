"""What a run may spend: the clock, the simulator's processes, and its measured speed."""

import contextlib
import time
from collections.abc import Iterator

from glabcjax.basics.checks import require_untraced
from glabcjax.basics.streams import Stream
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.model import Model
from glabcjax.runtime.code_memory import make_room_to_compile
from glabcjax.runtime.deadline import Deadline, time_limit

PILOT_SHARE = 0.02  # of the time, and of any cap on simulations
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


def measure_speed(
    model: Model, deadline: Deadline, cap: int | None, stream: Stream
) -> tuple[float, int, int]:
    """Simulations a second, and how many ran and failed to find that out.

    Batches grow until they take a while. The first also compiles and starts workers, so it is not
    timed.
    """
    most = max(3, min(LARGEST_PILOT, int(PILOT_SHARE * (cap or 1e9))))
    block = max(
        1, min(model.engine.simulator.workers if model.engine.skips else JAX_BLOCK, most // 3)
    )
    runner = SimulationRunner(model, most, block=block)
    source = CandidateStream(runner, model, None, stream)
    count = runner.block
    speed = 0.0
    source.take(count)
    pilot = deadline.share(PILOT_SHARE)
    while not speed or (pilot.check() and source.produced + count <= most):
        began = time.monotonic()
        source.take(count)
        speed = count / (time.monotonic() - began)
        count *= 2
    return speed, runner.executed, runner.failed


def require_time(deadline: Deadline, speed: float, needed: int, fix: str = "") -> None:
    if speed * deadline.seconds < needed:
        raise ValueError(
            f"max_seconds={deadline.seconds:g} allows about {speed * deadline.seconds:,.0f} "
            f"simulations, and this takes at least {needed:,}. Raise it, or add workers with "
            f"executor=.{fix}"
        )
