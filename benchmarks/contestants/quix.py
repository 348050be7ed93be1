"""The peer on Quix Streams: one expanding `apply`, with its exactly-once guarantee."""

import tempfile

from quixstreams import Application

from benchmarks.contestants.calculator import Calculator
from benchmarks.contestants.job import Job


def main(job: Job, state_dir: str) -> None:
    batching = {"linger.ms": job.batching.linger_ms, "batch.size": job.batching.batch_bytes}
    app = Application(
        broker_address=job.bootstrap,
        consumer_group=f"{job.prefix}-quix",
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=job.commit_ms / 1000,
        consumer_poll_timeout=0.002,  # a commit that is due waits for the poll to return
        consumer_extra_config={"fetch.queue.backoff.ms": 10, "socket.nagle.disable": True},
        producer_extra_config={**batching, "retry.backoff.ms": 2, "socket.nagle.disable": True},
        auto_create_topics=False,
        state_dir=state_dir,
        loglevel="WARNING",
    )
    trades = app.topic(job.trades, value_deserializer="json")
    levels = app.topic(job.levels, key_serializer="str", value_serializer="json")
    frame = app.dataframe(trades).apply(Calculator(job.plan).levels, expand=True)
    frame.to_topic(levels, key=lambda level: level["index"])
    app.run()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Job.given(), folder)
