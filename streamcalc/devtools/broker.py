"""A real Apache Kafka on loopback, for the demo, the tests and the benchmarks.

Every JVM joins the process group of a small guard, which kills the group when its pipe from this process
closes. So no broker outlives us, however we end.
"""

import base64
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

from streamcalc.devtools.jars import BrokerUnavailable, find_jars, find_java

__all__ = ["BrokerUnavailable", "LocalKafka"]

HOST = "127.0.0.1"
START_TIMEOUT_S = 180
STOP_TIMEOUT_S = 15

_READY = b"Kafka Server started"
_QUICK_START = ("-Xms256m", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
# No goal for pauses: on a small machine G1 would miss it, and then pause ten times as often.
_FULL_SPEED = ("-Xms1g", "-Xmx1g", "-XX:+UseG1GC")
_GUARD = """
import os, shutil, signal, sys
for name in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
    signal.signal(name, signal.SIG_IGN)
sys.stdin.buffer.read()
group = os.getpgrp()
if os.fork() == 0:  # steps out of the group, to be there to tidy up
    os.setsid()
    os.killpg(group, signal.SIGKILL)
    for folder in sys.argv[1:] * 3:  # a dying broker may still add a file
        shutil.rmtree(folder, ignore_errors=True)
else:
    os.wait()
"""


class LocalKafka:
    """Use it in a `with` block. Nodes count from 0, and node n listens on `port` + n, or on a free port.

    Data is kept in `dir`, or else thrown away. `fast` trades start-up time for speed. `properties` override
    the broker's settings, and None restores Kafka's default. `listeners` adds listeners by name and security
    protocol, whose addresses `address` gives. `jars` is a folder of jars or a Kafka installation.
    """

    def __init__(
        self,
        port: int = 0,
        nodes: int = 1,
        dir: Path | None = None,
        fast: bool = False,
        properties: Mapping[str, object] | None = None,
        *,
        listeners: Mapping[str, str] | None = None,
        jars: Path | None = None,
        notify: Callable[[str], None] | None = None,
    ) -> None:
        if nodes < 1 or not 0 <= port <= 65536 - nodes:
            raise BrokerUnavailable(f"cannot run {nodes} nodes from port {port}; check both numbers")
        self.nodes = nodes
        self._port, self._kept, self._jars, self._notify = port, dir, jars, notify
        self._flags = _FULL_SPEED if fast else _QUICK_START
        self._overrides = dict(properties or {})
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._ports: dict[str, list[int]] = {}
        self._running: dict[int, subprocess.Popen[bytes]] = {}
        self._log_starts: dict[int, int] = {}
        self._guard: subprocess.Popen[bytes] | None = None

    @property
    def bootstrap(self) -> str:
        return self.address("PLAINTEXT")

    def address(self, listener: str) -> str:
        return ",".join(f"{HOST}:{port}" for port in self._ports[listener])

    def pid(self, node: int = 0) -> int:
        return self._running[node].pid

    def log(self, node: int = 0) -> Path:
        return self._folder(node) / "broker.log"

    def __enter__(self) -> Self:
        if os.name != "posix":
            raise BrokerUnavailable("the local broker needs Linux or macOS; on Windows, use WSL")
        self._choose_ports()
        self._java = find_java()
        self._classpath = os.pathsep.join(map(str, find_jars(self._jars, self._notify)))
        try:
            self.dir = Path(self._kept or tempfile.mkdtemp(prefix="streamcalc-kafka-")).resolve()
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, *([] if self._kept else [str(self.dir)])],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
            self._format()
            for node in range(self.nodes):  # none is ready until a majority is up
                self._launch(node)
            self._wait_ready(range(self.nodes))
        except BaseException as error:
            self._release()
            if isinstance(error, OSError):
                raise BrokerUnavailable(f"cannot start Kafka: {error}") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._kept:  # a clean stop spares the next start its log recovery
                for process in self._running.values():
                    process.terminate()
                deadline = time.monotonic() + STOP_TIMEOUT_S
                with suppress(subprocess.TimeoutExpired):
                    for process in self._running.values():
                        process.wait(deadline - time.monotonic())
        finally:
            self._release()

    def kill(self, node: int = 0) -> None:
        if process := self._running.pop(node, None):
            process.kill()
            process.wait()

    def restart(self, node: int = 0, *, wait: bool = True) -> None:
        """Start a node again with its data and ports, killing it first if it still runs."""
        self.kill(node)
        self._launch(node)
        if wait:
            self._wait_ready([node])

    def freeze(self, node: int = 0) -> None:
        self._running[node].send_signal(signal.SIGSTOP)

    def thaw(self, node: int = 0) -> None:
        self._running[node].send_signal(signal.SIGCONT)

    def check(self, *, every: bool = True) -> None:
        """Raise unless every node that was started still runs, or with `every` off, at least one."""
        ended = [node for node, process in self._running.items() if process.poll() is not None]
        if ended and (every or len(ended) == len(self._running)):
            status = self._running[ended[0]].returncode
            raise BrokerUnavailable(f"Kafka ended with status {status}: {self._reason(ended[0])}")

    def _release(self) -> None:
        for node in list(self._running):
            self.kill(node)
        if self._guard:
            if not self._kept:
                shutil.rmtree(self.dir, ignore_errors=True)
            self._guard.kill()
            self._guard.communicate()
            self._guard = None

    def _choose_ports(self) -> None:
        fixed = list(range(self._port, self._port + self.nodes)) if self._port else []
        for port in fixed:
            if not _is_free(port):
                raise BrokerUnavailable(f"port {port} is in use or not allowed; choose another with --port")
        # Below the range that outgoing connections draw from, since Java binds them only seconds later.
        drawn = random.SystemRandom().sample(range(15000, 32000), 1000)
        free = (port for port in drawn if port not in fixed and _is_free(port))
        try:
            self._ports = {name: [next(free) for _ in range(self.nodes)] for name in self._protocols}
        except StopIteration:
            raise BrokerUnavailable(f"cannot listen on {HOST}; check that loopback is up") from None
        if fixed:
            self._ports["PLAINTEXT"] = fixed

    def _folder(self, node: int) -> Path:
        return self.dir / f"node-{node}"

    def _properties(self, node: int) -> str:
        def listeners(names: Iterable[str]) -> str:
            return ",".join(f"{name}://{HOST}:{self._ports[name][node]}" for name in names)

        copies = min(self.nodes, 3)
        voters = enumerate(self._ports["CONTROLLER"])
        values: dict[str, object] = {
            "process.roles": "broker,controller",
            "node.id": node,
            "controller.quorum.voters": ",".join(f"{n}@{HOST}:{port}" for n, port in voters),
            "listeners": listeners(self._protocols),
            "advertised.listeners": listeners(name for name in self._protocols if name != "CONTROLLER"),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "log.dirs": self._folder(node) / "data",
            "default.replication.factor": copies,
            "offsets.topic.replication.factor": copies,
            "offsets.topic.num.partitions": copies,
            "transaction.state.log.num.partitions": copies,
            "group.initial.rebalance.delay.ms": 0,
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
            "auto.create.topics.enable": "false",
            "log.cleaner.dedupe.buffer.size": 8 << 20,
        }
        for log in ("transaction.state.log", "share.coordinator.state.topic"):
            values |= {f"{log}.replication.factor": copies, f"{log}.min.isr": max(copies - 1, 1)}
        # A killed node's partitions move, and it can come back, only once its session has run out.
        values["broker.session.timeout.ms"] = 3000 if self.nodes > 1 else 5000
        values["broker.heartbeat.interval.ms"] = 500
        values |= self._overrides
        return "".join(f"{key}={_escape(str(value))}\n" for key, value in values.items() if value is not None)

    def _format(self) -> None:
        existing = sorted(self.dir.glob("node-*/data/meta.properties"))
        if existing and len(existing) != self.nodes:
            raise BrokerUnavailable(
                f"{self.dir} holds the data of {len(existing)} node(s); use that many, or another folder"
            )
        # A first byte of zero keeps the id from starting with a hyphen.
        cluster_id = base64.urlsafe_b64encode(b"\0" + os.urandom(15)).decode().rstrip("=")
        for node in range(self.nodes):
            self._folder(node).mkdir(parents=True, exist_ok=True)
            (self._folder(node) / "server.properties").write_text(self._properties(node))
            if not existing:
                tool = ("kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", "server.properties")
                self._spawn(node, *_QUICK_START, *tool)
        for node, process in self._running.items():
            with suppress(subprocess.TimeoutExpired):
                process.wait(START_TIMEOUT_S)
            if process.returncode != 0:
                raise BrokerUnavailable(f"Kafka could not format its storage: {self._reason(node)}")
        self._running.clear()

    def _launch(self, node: int) -> None:
        self._spawn(node, *self._flags, "kafka.Kafka", "server.properties")

    def _spawn(self, node: int, *arguments: str) -> None:
        assert self._guard is not None
        with self.log(node).open("ab") as log:
            self._log_starts[node] = log.tell()
            self._running[node] = subprocess.Popen(
                # An installation's jars log through Log4j, which by default hides the line that we wait for.
                [self._java, "-Dlog4j2.level=INFO", "-Djava.awt.headless=true", *arguments],
                cwd=self._folder(node),
                env={**os.environ, "CLASSPATH": self._classpath},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._guard.pid,
            )

    def _output(self, node: int) -> bytes:
        with self.log(node).open("rb") as log:
            log.seek(self._log_starts[node])
            return log.read()

    def _wait_ready(self, nodes: Iterable[int]) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        for node in nodes:
            while _READY not in self._output(node):
                self.check()
                if time.monotonic() > deadline:
                    raise BrokerUnavailable(f"Kafka not ready in {START_TIMEOUT_S} s: {self._reason(node)}")
                time.sleep(0.1)

    def _reason(self, node: int) -> str:
        text = self._output(node).decode(errors="replace").strip()
        errors = re.findall(r"^(?:Caused by: |Exception in .*? )?[\w.$]+(?:Exception|Error): .*", text, re.M)
        return str(errors[-1] if errors else text.rpartition("\n")[2])[:300]


def _escape(value: str) -> str:
    """Java reads a properties file as Latin-1, with backslash escapes."""
    units = memoryview(value.encode("utf-16"))[2:].cast("H")
    return "".join(chr(unit) if 32 <= unit < 127 and unit != 92 else f"\\u{unit:04x}" for unit in units)


def _is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True
