"""What a contestant is told. It gets the job as JSON in its one argument."""

import json
import sys
from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Batching:
    """None is a setting that the peer does not have."""

    linger_ms: int | None
    batch_bytes: int | None
    ticks_at_once: int | None


@dataclass(frozen=True)
class Job:
    bootstrap: str
    prefix: str
    day: str  # the folder of the generated day
    commit_ms: int | None  # None leaves streamcalc at its default
    low_latency: bool  # or else it is a race for throughput
    batching: Batching | None = None

    @property
    def trades(self) -> str:
        return f"{self.prefix}.trades"

    @property
    def levels(self) -> str:
        return f"{self.prefix}.levels"

    @property
    def plan(self) -> str:
        return f"{self.day}/plan.json"

    def argument(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def given(cls) -> "Job":
        fields = json.loads(sys.argv[1])
        return cls(**fields | {"batching": fields["batching"] and Batching(**fields["batching"])})
