"""A queue of orders that keeps the workers fed, and never hangs on them.

Only the thread that calls `wait` takes in results. The executor is handed little more than its
workers can start, so an urgent order goes ahead, and a withdrawn one leaves nothing to cancel.
"""

import collections
import contextlib
import math
import queue
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

from glabcjax.simulators.dispatch import executors, orders
from glabcjax.simulators.dispatch.orders import Lot, Order
from glabcjax.simulators.processes.pool import Cancelled, WorkerDied
from glabcjax.simulators.worker import Chunk, failed_chunk, run_chunk

POLL_SECONDS = 0.05  # between looks at the caller's condition
COUNT_SECONDS = 0.5  # between counts of the workers
DRAIN_SECONDS = 1.5  # that a stopped run waits for the chunks in hand
CHUNK_SHARE = 1 / 3  # of a worker's part of the rows left, so that the workers finish together
MEMORY = 0.9  # the weight that the calls timed so far keep at each chunk
UNKNOWN_ROOM = 1024  # lots in hand, on an executor that does not tell its size


class Dispatch:
    """With no executor, calls run in the thread that waits."""

    def __init__(self, executor: Any, worker_timeout: float) -> None:
        self.executor = executor
        self.worker_timeout = worker_timeout
        self.orders: collections.deque[Order] = collections.deque()
        self.in_hand: dict[futures.Future[Chunk], tuple[Order, Lot]] = {}
        self.ended: queue.SimpleQueue[futures.Future[Chunk]] = queue.SimpleQueue()
        self.tickets = 0  # lots that have gone out
        self._seconds = 0.0
        self._calls = 0.0
        self._workers: int | None = None
        self._counted_at = -math.inf

    @property
    def workers(self) -> int:
        """At least one, and a guess for an executor that does not say."""
        count = self._count()
        return executors.UNKNOWN_WORKERS if count is None else max(count, 1)

    @property
    def call_seconds(self) -> float:
        """A recent mean; 0 until a call has ended."""
        return self._seconds / self._calls if self._calls else 0.0

    @property
    def speed(self) -> float:
        """Simulations a second, if nothing but the calls took time."""
        return self.workers / max(self.call_seconds, 1e-9)

    def place(self, order: Order, is_urgent: bool = False) -> None:
        self.orders.insert(0 if is_urgent else len(self.orders), order)
        self._feed()

    def wait(self, until: Callable[[], bool]) -> None:
        """Run orders until the condition holds. It, or an order's `on_done`, may raise."""
        last_seen = time.monotonic()
        while not until():
            if self.executor is None:
                self._run_here()
                continue
            self._feed()
            try:
                future = self.ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                last_seen = self._watch(last_seen)
            else:
                self._collect(future)
                last_seen = time.monotonic()
        self._feed()

    def stop(self, interrupt: Callable[[], None]) -> None:
        """Start nothing more, and take in the chunks that end soon."""
        running = [future for future in self.in_hand if not future.cancel()]
        interrupt()
        for future in futures.wait(running, DRAIN_SECONDS).done:
            order, lot = self.in_hand.pop(future)
            with contextlib.suppress(BaseException):  # the first exception is the one to tell
                self._take_in(order, lot, future.result())

    def _next_order(self) -> Order | None:
        while self.orders and self.orders[0].is_done:
            self.orders.popleft()
        return next((order for order in self.orders if order.waiting), None)

    def _next_lot(self, order: Order, seconds: float, most: float = math.inf) -> Lot:
        """Rows that should take these seconds. One that takes longer comes back unfinished."""
        fitting = seconds / max(self.call_seconds, 1e-9) if self._calls else 1
        self.tickets += 1
        return order.next_lot(max(int(min(fitting, most)), 1), self.tickets)

    def _run_here(self) -> None:
        order = self._next_order()
        assert order is not None
        lot = self._next_lot(order, orders.SECONDS_HERE)
        job = order.job._replace(seconds=orders.SECONDS_HERE)
        self._take_in(order, lot, run_chunk(job, *order.inputs(lot.rows)))

    def _feed(self) -> None:
        while self.executor is not None and len(self.in_hand) < self._room:
            order = self._next_order()
            if order is None:
                return
            lots = [order.waiting[0], *(lot for _, lot in self.in_hand.values())]
            if len(lots) > 1 and (lots[0].is_solitary or lots[1].is_solitary):
                return
            share = math.ceil(CHUNK_SHARE * order.num_waiting / self.workers)
            lot = self._next_lot(order, orders.SECONDS_AWAY, share)
            try:
                future = self.executor.submit(order.shipped, *order.inputs(lot.rows))
            except futures.BrokenExecutor as error:
                raise WorkerDied from error
            self.in_hand[future] = order, lot
            future.add_done_callback(self.ended.put)

    @property
    def _room(self) -> int:
        """A lot for each worker, and spare ones for a second, or for a cluster to grow by."""
        if self._count() is None:
            return UNKNOWN_ROOM
        workers = self.workers
        spare = int(workers / max(self.call_seconds, 1)) if self._calls else 0
        return workers + max(spare, 1 + workers // 4 if executors.is_cluster(self.executor) else 0)

    def _collect(self, future: futures.Future[Chunk]) -> None:
        order, lot = self.in_hand.pop(future)
        try:
            chunk = future.result()
        except (futures.BrokenExecutor, Cancelled) as error:
            raise WorkerDied from error
        except Exception as error:
            if not executors.is_crash(error):
                raise
            self._after_crash(order, lot, error)
        else:
            self._take_in(order, lot, chunk)

    def _take_in(self, order: Order, lot: Lot, chunk: Chunk) -> None:
        self._seconds = MEMORY * self._seconds + chunk.seconds
        self._calls = MEMORY * self._calls + len(chunk.distances)
        try:
            order.receive(lot.rows, chunk)
        finally:
            if chunk.raised is not None:
                error = chunk.raised.error  # `Cancelled` if a worker was sent a signal
                raise WorkerDied() if isinstance(error, Cancelled) else error

    def _after_crash(self, order: Order, lot: Lot, cause: Exception) -> None:
        """A row has failed once it has ended two workers by itself. One may have been bad luck."""
        error = WorkerDied()
        error.add_note(f"The worker was given the parameters {order.inputs(lot.rows)[1]}.")
        if not order.job.rejects:
            raise error from cause
        is_whole = len(lot.rows) == 1 or order.job.batched
        if is_whole and not lot.has_crashed:
            order.waiting.appendleft(Lot(lot.rows, True, executors.is_cluster(self.executor)))
        elif len(lot.rows) > 1:
            order.waiting.extendleft(Lot(row) for row in lot.rows[::-1, None])
        else:
            order.receive(lot.rows, failed_chunk(order.job, error))

    def _count(self) -> int | None:
        if time.monotonic() - self._counted_at > COUNT_SECONDS:
            self._workers = executors.count_workers(self.executor)
            self._counted_at = time.monotonic()
        return self._workers

    def _watch(self, last_seen: float) -> float:
        """When a worker was last seen that could do a call."""
        now = time.monotonic()
        if self._count() != 0 or not self.in_hand:
            return now
        if now - last_seen <= self.worker_timeout:
            return last_seen
        if executors.is_calling(self.executor):  # a paused worker still ends its call
            return now
        raise RuntimeError(
            f"The cluster has had no worker for {self.worker_timeout:g} seconds, or only ones that "
            "are paused for memory. Start some, or raise the simulator's worker_timeout."
        )
