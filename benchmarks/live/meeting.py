"""One warm broker, one generated day, and the contestants."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from benchmarks.live import entrants
from benchmarks.live.arena import BROKER_PROPERTIES, Arena
from benchmarks.live.chart import write_chart
from benchmarks.live.course import Course
from benchmarks.live.entrants import Entrant, script
from benchmarks.live.machine import awake
from benchmarks.live.throughput import Race
from benchmarks.results import Results, note
from benchmarks.workloads import catalogue_day
from streamcalc.devtools.broker import LocalKafka

OURS = "streamcalc"
PEERS = ("merged", "ready", "streams", "quix", "plain", "batches", "echo")


class Meeting:
    def __init__(self, options: argparse.Namespace, stack: ExitStack) -> None:
        self.options, self._stack = options, stack
        self.results = Results("peers", options)
        self.panels: dict[str, dict[str, float]] = {}
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamcalc-peers-")))
        self.course = Course(catalogue_day(self.scratch, options.trades))
        if options.awake:
            stack.enter_context(awake())
        kafka = LocalKafka(fast=True, properties=BROKER_PROPERTIES, notify=note)
        self.arena = Arena(stack.enter_context(kafka))
        stack.callback(self.arena.close)
        note(f"warming the broker for {options.warm_seconds:g} s")
        self.arena.warm(self.course, options.warm_seconds)
        self.race = Race(self.arena, self.course, options.seconds, options.commit_ms, options.check)
        self.ours = entrants.streamcalc(OURS)
        self.warm_for_latency = False

    @cached_property
    def peers(self) -> dict[str, Entrant]:
        makers = {
            "merged": lambda: entrants.streamcalc(f"{OURS}, merging four partitions", partitions=4),
            "ready": lambda: script("Limit: ready-made bytes", "ready", finishes=True),
            "streams": self._warm_streams,
            "quix": lambda: entrants.quix(self.options.out),
            "plain": entrants.plain,
            "batches": entrants.batches,
            "echo": lambda: script("Limit: bare echo", "echo", calculates=False),
        }
        return {key: makers[key]() for key in PEERS if key in self.options.peers}

    def _warm_streams(self) -> Entrant:
        streams = entrants.kafka_streams(self.scratch, self._stack)
        note("warming Kafka Streams")
        # Its JIT takes far longer than the broker's.
        deadline = time.monotonic() + 4 * self.options.warm_seconds
        while (left := deadline - time.monotonic()) > 0:
            replace(self.race, seconds=left).run(streams)
        return streams

    def finish(self) -> None:
        self.results.finish()
        if self.panels:
            write_chart(chart := self.results.folder / "peers.svg", self.panels)
            note(f"chart in {chart}")
