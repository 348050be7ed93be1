"""Takes noise out of a small virtual machine, for every contestant alike."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

CAN_STAY_AWAKE = hasattr(os, "SCHED_IDLE")

# It runs only when nothing else would, and ends by itself if its parent dies.
_SPIN = """
import os, sys
os.sched_setaffinity(0, [int(sys.argv[1])])
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while os.getppid() == int(sys.argv[2]):
    for _ in range(100_000):
        pass
"""


@contextmanager
def awake() -> Iterator[None]:
    """Keep every core from sleeping, as `idle=poll` does on a machine that is set up for low latency.

    A sleeping core is handed back to the host, and each wake-up then waits for the host's scheduler.
    """
    with ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            command = [sys.executable, "-I", "-S", "-c", _SPIN, str(core), str(os.getpid())]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        yield


def touch_memory(size: int) -> None:
    """Have the host back the pages that the broker's log is about to fill.

    Otherwise the broker's cost for a record depends on what the last contestant happened to free.
    """
    np.ones(min(size, psutil.virtual_memory().available // 2), np.uint8)


def compiling_s() -> float:
    """The CPU time that our JVMs' compilers have used. Only Linux names threads, so elsewhere it is 0."""
    seconds = 0.0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            for thread in child.threads():
                if "CompilerThre" in Path(f"/proc/{child.pid}/task/{thread.id}/comm").read_text():
                    seconds += thread.user_time + thread.system_time
    return seconds
