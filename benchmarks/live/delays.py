"""The parts that compare latency."""

import argparse
from collections.abc import Sequence

from benchmarks.live import entrants
from benchmarks.live.entrants import Entrant
from benchmarks.live.latency import NEAR_S, Sample, measure, pooled
from benchmarks.live.meeting import OURS, Meeting
from benchmarks.results import Row, Target, note

ISOLATIONS = ("read_uncommitted", "read_committed")
RIVALS = ("streams", "quix", "plain")
UNCOMMITTED_MS = 100  # everyone's commit interval for a subscriber that does not wait for it


def plan(options: argparse.Namespace, rates: Sequence[int]) -> dict[int, float]:
    """The seconds to time at each rate. In too few ticks, one pause of the broker would decide the p99."""
    return {rate: max(options.latency_seconds, options.latency_ticks / rate) for rate in rates}


def latency(meeting: Meeting) -> None:
    options, peers = meeting.options, meeting.peers
    field = {OURS: meeting.ours} | {key: peers[key] for key in ("echo", *RIVALS) if key in peers}
    rows: list[Row] = []
    for isolation in options.isolation:
        runs: dict[tuple[str, int | None], list[dict[int, Sample]]] = {
            (key, commit_ms): [] for key in field for commit_ms in _intervals(meeting, key, isolation)
        }
        for number in range(options.latency_rounds):
            for key, commit_ms in list(runs)[:: -1 if number % 2 else 1]:
                runs[key, commit_ms].append(_delays(meeting, field[key], isolation, commit_ms, options.rates))
        for rate in options.rates:
            best: dict[str, Sample] = {}
            for (key, commit_ms), own in runs.items():
                sample = pooled([run[rate] for run in own])
                best[key] = min(sample, best.get(key, sample), key=lambda one: one.percentile(0.99))
                head = {"Subscriber": isolation, "Ticks a second": rate, "Contestant": field[key].name}
                rows.append(head | {"Commit, ms": commit_ms} | sample.row())
            _judge(meeting, isolation, rate, best, field)
    meeting.results.table("Latency from each tick's scheduled time", rows)


def pauses(meeting: Meeting) -> None:
    entrant = entrants.streamcalc(f"{OURS}, checkpointing often", extra=["--checkpoint-seconds", "2"])
    rows, rate = [], max(meeting.options.rates)
    for isolation in meeting.options.isolation:
        sample = _delays(meeting, entrant, isolation, _intervals(meeting, OURS, isolation)[0], [rate])[rate]
        rows += [{"Subscriber": isolation} | row for row in sample.event_rows()]
        ratio = sample.percentile(0.999) / rows[-1]["p99.9, ms"]
        # "Does not stand out" is taken to mean within a tenth.
        meeting.results.target(Target(f"p99.9 / that of ticks near neither: {isolation}", ratio, at_most=1.1))
    title = f"Latency within {NEAR_S * 1e3:g} ms of a checkpoint or a snapshot, at {rate:,} ticks a second"
    meeting.results.table(title, rows)


def _intervals(meeting: Meeting, key: str, isolation: str) -> Sequence[int | None]:
    """None is streamcalc's default, and the echo has no transactions."""
    if isolation == "read_uncommitted" and key != "echo":
        return [UNCOMMITTED_MS]
    return meeting.options.peer_commit_ms if key in RIVALS else [None]


def _delays(
    meeting: Meeting, entrant: Entrant, isolation: str, commit_ms: int | None, rates: Sequence[int]
) -> dict[int, Sample]:
    if not meeting.warm_for_latency:
        _warm(meeting)
    note(f"latency, {isolation}: {entrant.name}")
    terms = {"isolation": isolation, "commit_ms": commit_ms, "plan": plan(meeting.options, rates)}
    return measure(meeting.arena, meeting.course, entrant, lead_in_s=meeting.options.warm_seconds, **terms)


def _warm(meeting: Meeting) -> None:
    """Small requests and quick commits take paths in the broker that bulk writes leave uncompiled."""
    options, rate = meeting.options, max(meeting.options.rates)
    seconds = min(options.warm_seconds, options.trades / rate / 2)
    for entrant, commit_ms in [(meeting.ours, None)] * 2 + [(meeting.peers.get("streams"), 10)]:
        if entrant:
            note(f"warming up with {entrant.name}")
            terms = {"isolation": "read_committed", "commit_ms": commit_ms, "plan": {rate: seconds}}
            measure(meeting.arena, meeting.course, entrant, **terms)
    meeting.warm_for_latency = True


def _judge(
    meeting: Meeting, isolation: str, rate: int, samples: dict[str, Sample], field: dict[str, Entrant]
) -> None:
    case, committed = f"{isolation}, {rate:,} ticks a second", isolation == "read_committed"
    if "echo" in samples:
        ratio = samples[OURS].percentile(0.5) / samples["echo"].percentile(0.5)
        meeting.results.target(Target(f"p50 / the echo's: {case}", ratio, at_most=3 if committed else 1.25))
    if committed:
        tails = {key: sample.percentile(0.99) for key, sample in samples.items()}
        meeting.panels[f"p99 latency in ms: {case}"] = {field[key].name: p99 for key, p99 in tails.items()}
        if rivals := [tails[key] for key in RIVALS if key in tails]:
            meeting.results.target(
                Target(f"p99 / the best peer's: {case}", tails[OURS] / min(rivals), at_most=1)
            )
