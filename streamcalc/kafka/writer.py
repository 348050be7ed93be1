"""Producing, in transactions or without.

- EndTxn goes out only once every batch before it has been acknowledged, and it goes out once. If its reply
  is lost, the writer is dead, so a late copy can never end a later transaction.
- After any failure every connection is closed, and nothing more is sent.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

from streamcalc.kafka import protocol
from streamcalc.kafka.brokers import Brokers, Links, Tasks, pause_s, retrying
from streamcalc.kafka.connection import Connection
from streamcalc.kafka.ports import Partition, Unavailable
from streamcalc.kafka.protocol import Reply, Transient
from streamcalc.kafka.settings import COMPRESSIONS
from streamcalc.kafka.transactions import Transactions
from streamcalc.wire.framing import Producer, seal
from streamcalc.wire.records import Frame

MAX_IN_FLIGHT = 5  # a broker recognises a repeat of only the last five batches
MAX_REQUEST_BYTES = 8 << 20
PATIENCE = 8  # deadlines
WORN_AT = 1 << 30
AHEAD_S = 0.001  # after a commit, the broker is left this long to write its markers
UNUSED_S = 1.0  # a transaction begun ahead is ended if it stays empty this long, well before it times out


class Sent:
    """The `Acknowledgement` port."""

    __slots__ = ("_callbacks", "_left", "_offsets")

    def __init__(self, frames: int) -> None:
        self._left = frames
        self._offsets: dict[int, int] = {}
        self._callbacks: list[Callable[[], None]] = []

    def when_done(self, callback: Callable[[], None]) -> None:
        if self._left:
            self._callbacks.append(callback)
        else:
            callback()

    def base_offset(self, frame: int) -> int:
        return self._offsets[frame]

    def land(self, frame: int, offset: int) -> None:
        self._offsets[frame] = offset
        self._left -= 1
        if not self._left:
            for callback in self._callbacks:
                callback()


@dataclass(slots=True, eq=False)
class _Batch:
    partition: Partition
    header: bytes
    body: memoryview
    size: int
    sent: Sent
    frame: int


class KafkaWriter:
    """The `Writer` port. With no transactional id it is an idempotent producer, and `commit` only waits.

    A frame's buffer must be left alone until it is acknowledged. Frames sent while a commit is under way
    belong to the next transaction.
    """

    def __init__(self, brokers: Brokers, transactional_id: str | None) -> None:
        self._brokers = brokers
        self._id = transactional_id
        self._timeout_s = brokers.settings.timeout_s
        # A transaction would time out, but without one a broker's restart can be sat out.
        self._patience_s = self._timeout_s * (1 if transactional_id else PATIENCE)
        self._codec = COMPRESSIONS.index(brokers.settings.compression)
        self._loop = asyncio.get_running_loop()
        self._links, self._transactions = Links(brokers.connect), Transactions(brokers, transactional_id)
        self._producer = Producer()
        self._sequences: dict[Partition, int] = {}
        self._timestamp_ms = 0
        self._queue: deque[_Batch | asyncio.Future[None]] = deque()  # a future stands for a commit
        self._in_flight: dict[_Batch, None] = {}  # in the order sent
        self._bytes = 0
        self._proven: dict[Partition, bool] = {}  # whether its first batch has been acknowledged
        self._busy = False  # a task is at work, and the queue waits for it
        self._round = 0  # replies to an earlier round were given up on
        self._failing_since: float | None = None
        self._failure: Exception | None = None
        self._drains: list[tuple[int, asyncio.Future[None]]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._tasks = Tasks()
        self._idle = asyncio.Event()  # not busy, or failed
        self._idle.set()

    async def start(self) -> None:
        try:
            self._producer = await self._transactions.start()
        except BaseException:
            await self.close()
            raise

    @property
    def unacknowledged_bytes(self) -> int:
        return self._bytes

    @property
    def worn(self) -> bool:
        return max(self._sequences.values(), default=0) >= WORN_AT

    def send(self, frames: Sequence[Frame]) -> Sent:
        self._check()
        sent = Sent(len(frames))
        # The present time, or retention would delete a replayed day at once.
        self._timestamp_ms = max(self._timestamp_ms, time.time_ns() // 1_000_000)
        for number, frame in enumerate(frames):
            partition = Partition(frame.topic, frame.partition)
            sequence = self._sequences.get(partition, 0)
            self._sequences[partition] = sequence + frame.count
            header, body = seal(frame, self._timestamp_ms, self._producer, sequence & 0x7FFFFFFF, self._codec)
            self._queue.append(_Batch(partition, header, body, len(frame.buffer), sent, number))
            self._bytes += len(frame.buffer)
        self._pump()
        return sent

    async def drain(self, max_bytes: int) -> None:
        if self._bytes > max_bytes and not self._failure:
            self._drains.append((max_bytes, drained := self._loop.create_future()))
            await drained
        self._check()

    async def commit(self) -> None:
        self._check()
        if self._id is None:
            return await self.drain(0)
        if not self._queue and not self._transactions.written:
            return None
        self._queue.append(committed := self._loop.create_future())
        self._pump()
        try:
            await committed
        except asyncio.CancelledError:
            self._fail(Unavailable("a commit was interrupted, so its outcome is unknown"))
            raise
        return None

    async def ready(self) -> None:
        await self._idle.wait()

    async def abort_leftovers(self, partitions: Collection[Partition]) -> None:
        self._check()
        if self._sequences:
            raise RuntimeError("leftovers must be aborted before the first send")
        if self._busy:  # an earlier call's empty transaction is ending
            self._queue.append(ended := self._loop.create_future())
            await ended
        if not partitions:
            return

        async def add(some: Collection[Partition]) -> None:
            # Afresh, since it is for a partition with no leader that the coordinator skips a marker.
            self._brokers.forget(some)
            await self._brokers.locate(some)
            await self._transactions.add(set(some))

        self._busy = True
        try:
            await retrying(partial(add, partitions), "abort leftovers", self._timeout_s)
            await self._transactions.end(commit=False)
            # The coordinator lets another transaction begin only when every marker has been written.
            await retrying(
                partial(self._transactions.add, {min(partitions)}), "abort leftovers", self._timeout_s
            )
        except BaseException as error:
            self._fail(error if isinstance(error, Exception) else Unavailable("an abort was interrupted"))
            raise
        self._check()
        self._busy = False
        self._if_idle_after(UNUSED_S, partial(self._end, None))

    async def close(self) -> None:
        self._fail(Unavailable("the writer has been closed"))

    def _check(self) -> None:
        if self._failure:
            raise self._failure.with_traceback(None)

    def _fail(self, error: Exception) -> None:
        if self._failure:
            return
        self._failure, self._busy = error, True
        self._round += 1
        self._tasks.cancel()
        self._idle.set()
        self._links.close()
        self._transactions.close()
        for item in self._queue:
            if not isinstance(item, _Batch) and not item.done():
                item.set_exception(error)
        self._queue.clear()
        self._in_flight.clear()
        self._release_drains()

    def _release_drains(self) -> None:
        for limit, drained in self._drains:
            if (self._bytes <= limit or self._failure) and not drained.done():
                drained.set_result(None)
        self._drains = [drain for drain in self._drains if not drain[1].done()]

    def _pump(self) -> None:
        """Send all that can be sent now, in order. Whatever stops it calls it again when it is over."""
        requests: dict[Connection, dict[Partition, _Batch]] = {}
        size = 0
        while self._queue and not self._busy:
            batch = self._queue[0]
            if not isinstance(batch, _Batch):
                if not self._in_flight:
                    self._run(partial(self._end, batch))
                break
            partition = batch.partition
            connection = self._links.get(self._brokers.leaders.get(partition))
            if connection is None or (self._id and partition not in self._transactions.added):
                self._run(self._prepare)
                break
            if partition in requests.get(connection, ()) or size > MAX_REQUEST_BYTES:
                self._produce(requests)
                requests, size = {}, 0
            # A broker takes any sequence number from a producer that is new to it, so the first goes alone.
            if connection.in_flight >= MAX_IN_FLIGHT or not self._proven.get(partition, True):
                break
            self._proven.setdefault(partition, False)
            self._queue.popleft()
            self._in_flight[batch] = None
            self._transactions.written.add(partition)
            requests.setdefault(connection, {})[partition] = batch
            size += batch.size
        self._produce(requests)

    def _produce(self, requests: dict[Connection, dict[Partition, _Batch]]) -> None:
        for connection, batches in requests.items():
            sealed = [(batch.partition, batch.header, batch.body) for batch in batches.values()]
            parts = protocol.produce_request(self._id, round(self._timeout_s * 1000), sealed)
            on_reply = partial(self._acknowledge, self._round, self._loop.time(), batches)
            connection.request(protocol.PRODUCE, parts, on_reply)

    def _acknowledge(
        self, round_: int, sent_at: float, batches: dict[Partition, _Batch], reply: Reply | Transient
    ) -> None:
        if round_ != self._round:
            return None
        if isinstance(reply, Transient):
            return self._send_again(reply, sent_at)
        offsets = {}
        for partition, code, offset in protocol.produce_reply(reply):
            if code:
                error = protocol.error_for(code, f"{partition.topic}:{partition.partition}")
                return self._send_again(error, sent_at) if isinstance(error, Transient) else self._fail(error)
            offsets[partition] = offset
        if offsets.keys() != batches.keys():
            return self._fail(Unavailable("Kafka's reply left out a batch"))
        for partition, batch in batches.items():
            del self._in_flight[batch]
            self._bytes -= batch.size
            self._proven[partition] = True
        self._failing_since = None
        self._pump()
        if self._drains:
            self._release_drains()
        for partition, batch in batches.items():
            batch.sent.land(batch.frame, offsets[partition])
        return None

    def _send_again(self, error: Transient, sent_at: float) -> None:
        """Start over with all that is unacknowledged. Its sequence numbers let the broker drop repeats."""
        self._failing_since = self._failing_since or sent_at
        failing_s = self._loop.time() - self._failing_since
        if failing_s >= self._patience_s:
            return self._fail(Unavailable(f"could not write in {self._patience_s:g} s: {error}"))
        self._round += 1
        self._links.close()
        self._brokers.forget({batch.partition for batch in self._in_flight})
        self._proven = {partition: True for partition, proven in self._proven.items() if proven}
        self._queue.extendleft(reversed(self._in_flight))
        self._in_flight.clear()
        if not self._busy:
            self._run(partial(asyncio.sleep, pause_s(failing_s)))
        return None

    def _run(self, step: Callable[[], Awaitable[None]]) -> None:
        self._busy = True
        self._idle.clear()
        self._tasks.start(self._work(step))

    async def _work(self, step: Callable[[], Awaitable[None]]) -> None:
        try:
            await step()
        except Exception as error:  # whatever it is, those who wait must hear of it
            self._fail(error)
        if not self._failure:
            self._busy = False
            self._idle.set()
            self._pump()

    async def _prepare(self) -> None:
        """Connect to the leaders of what is queued, and add its partitions and the expected ones."""

        async def attempt() -> None:
            queued = takewhile(lambda item: isinstance(item, _Batch), self._queue)
            needed = {item.partition for item in queued if isinstance(item, _Batch)}
            try:
                for address in set((await self._brokers.locate(needed)).values()):
                    await self._links.to(address)
            except (Transient, asyncio.CancelledError):
                self._brokers.forget(needed)
                raise
            if self._id and (new := (needed | self._transactions.expected) - self._transactions.added):
                await self._transactions.add(new)

        await retrying(attempt, "write", self._patience_s)

    async def _end(self, committed: asyncio.Future[None] | None) -> None:
        await self._transactions.end(commit=True)
        if committed:
            self._queue.popleft()
            if not committed.done():
                committed.set_result(None)
        if self._transactions.expected:
            await asyncio.sleep(AHEAD_S)
            await self._prepare()
            self._if_idle_after(UNUSED_S, partial(self._end, None))

    def _if_idle_after(self, delay_s: float, step: Callable[[], Awaitable[None]]) -> None:
        def fire() -> None:
            if not (self._busy or self._queue or self._transactions.written):
                self._run(step)

        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(delay_s, fire)
