"""The peer on plain aiokafka, orjson and NumPy: its documented consume-process-produce loop.

With a second argument, `batches`, it fills record batches itself in place of calling `send` for each level.
"""

import asyncio
import sys
import time
from collections.abc import Iterator
from typing import Any

import orjson
import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.partitioner import DefaultPartitioner

from benchmarks.contestants.calculator import Calculator
from benchmarks.contestants.job import Job


class Sends:
    def __init__(self, producer: Any, topic: str) -> None:
        self.producer, self.topic = producer, topic

    async def publish(self, levels: Iterator[dict[str, Any]]) -> None:
        for level in levels:
            await self.producer.send(self.topic, orjson.dumps(level), key=level["index"].encode())


class Batches(Sends):
    def __init__(self, producer: Any, topic: str, partitions: list[int]) -> None:
        super().__init__(producer, topic)
        self.partitions = partitions
        self.routes: dict[str, tuple[bytes, int]] = {}

    async def publish(self, levels: Iterator[dict[str, Any]]) -> None:
        batches = [self.producer.create_batch() for _ in self.partitions]
        for level in levels:
            key, partition = self.routes.get(level["index"]) or self._route(level["index"])
            if batches[partition].append(key=key, value=orjson.dumps(level), timestamp=None) is None:
                raise OverflowError("a batch is full: lower ticks_at_once")
        for partition, batch in enumerate(batches):
            if batch.record_count():
                await self.producer.send_batch(batch, self.topic, partition=partition)

    def _route(self, index: str) -> tuple[bytes, int]:
        key = index.encode()
        self.routes[index] = key, DefaultPartitioner()(key, self.partitions, self.partitions)
        return self.routes[index]


async def main(job: Job, batches: bool) -> None:
    calculator, group, source = Calculator(job.plan), f"{job.prefix}-plain", TopicPartition(job.trades, 0)
    consumer = AIOKafkaConsumer(
        job.trades,
        bootstrap_servers=job.bootstrap,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=job.bootstrap,
        transactional_id=group,
        linger_ms=job.batching.linger_ms or 0,
        max_batch_size=job.batching.batch_bytes or 900_000,
        retry_backoff_ms=2,
    )
    at_once = job.batching.ticks_at_once
    async with consumer, producer:
        partitions = sorted(await producer.partitions_for(job.levels))
        out = Batches(producer, job.levels, partitions) if batches else Sends(producer, job.levels)
        while True:
            records = (await consumer.getmany(timeout_ms=1000, max_records=at_once)).get(source)
            if not records:
                continue
            due = time.monotonic() + job.commit_ms / 1000
            async with producer.transaction():
                while True:
                    if records:
                        position = records[-1].offset + 1
                        ticks = (orjson.loads(record.value) for record in records)
                        await out.publish(level for tick in ticks for level in calculator.levels(tick))
                        await asyncio.sleep(0)  # lets the sender run
                    if (left_ms := int((due - time.monotonic()) * 1000)) <= 0:
                        break
                    records = (await consumer.getmany(timeout_ms=left_ms, max_records=at_once)).get(source)
                await producer.send_offsets_to_transaction({source: position}, group)


if __name__ == "__main__":
    uvloop.run(main(Job.given(), batches="batches" in sys.argv[2:]))
