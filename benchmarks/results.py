"""Prints results as Markdown tables as they come, and keeps them as JSON outside the repository."""

import argparse
import json
import os
import platform
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

Row = dict[str, Any]


class Target(NamedTuple):
    """A figure against its goal. With neither bound it is only reported."""

    name: str
    figure: float
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> Row:
        goal, met = "", None
        if self.at_least is not None:
            goal, met = f"at least {self.at_least:g}", self.figure >= self.at_least
        elif self.at_most is not None:
            goal, met = f"at most {self.at_most:g}", self.figure <= self.at_most
        verdict = "" if met is None else "met" if met else "MISSED"
        return {"Measure": self.name, "Figure": self.figure, "Target": goal, "Verdict": verdict}


class Results:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.folder: Path = options.out
        self.path = self.folder / f"{name}.json"
        machine = f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"
        load = round(os.getloadavg()[0], 2)
        self._saved: Row = {"machine": machine, "load_at_start": load, "options": vars(options), "tables": {}}
        self._targets: list[Target] = []
        self._times = psutil.cpu_times()
        self.folder.mkdir(parents=True, exist_ok=True)
        print(f"{machine}; load average {load} at the start.", flush=True)

    def table(self, title: str, rows: Sequence[Row]) -> None:
        if not rows:
            return
        columns = list(dict.fromkeys(column for row in rows for column in row))
        numeric = [any(isinstance(row.get(column), int | float) for row in rows) for column in columns]
        lines = [columns, ["---:" if right else "---" for right in numeric]]
        lines += [[cell(row.get(column)) for column in columns] for row in rows]
        print(f"\n### {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)
        self._report_steal()
        self._saved["tables"][title] = rows
        self.path.write_text(json.dumps(self._saved, indent=1, default=str))

    def _report_steal(self) -> None:
        """On a virtual machine the host may give our time to others, which inflates latencies most."""
        before, self._times = self._times, psutil.cpu_times()
        if stolen := getattr(self._times, "steal", 0) - getattr(before, "steal", 0):
            print(
                f"\nThe host took {stolen / (sum(self._times) - sum(before)):.0%} of the CPU time.",
                flush=True,
            )

    def target(self, *targets: Target) -> None:
        self._targets += targets

    def finish(self) -> None:
        self.table("Against the targets", [target.row() for target in self._targets])
        note(f"saved in {self.path}")


def cell(value: Any) -> str:
    if isinstance(value, float):
        size = abs(value)
        return f"{value:,.{0 if size >= 100 else 1 if size >= 10 else 2}f}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def options_parser(doc: str | None, parts: Sequence[str]) -> argparse.ArgumentParser:
    """The options that every benchmark has."""

    class Help(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
        pass

    parser = argparse.ArgumentParser(description=doc, formatter_class=Help)
    out = Path(tempfile.gettempdir()) / "streamcalc-benchmarks"
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts), help="what to measure")
    parser.add_argument("--rounds", type=positive, default=3, help="runs behind each median")
    parser.add_argument("--out", type=Path, default=out, help="folder for the results")
    return parser


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number
