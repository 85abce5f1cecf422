"""Starts and measures the processes that the benchmark and the tests need, all on loopback."""

import os
import random
import re
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Callable, Optional, Sequence, TypeVar

ROOT = Path(__file__).resolve().parents[2]
Result = TypeVar("Result")
MEMCACHED = os.environ.get("MEMCACHED", "memcached")

# Below the range from which the kernel picks the ports of outgoing connections, so that a port
# stays free while its server is down.
PORTS = range(12000, 32000)
_claims: list[socket.socket] = []


def free_port() -> int:
    """A port that nothing listens on, and that no other user of this module will be given."""
    chooser = random.SystemRandom()
    while True:
        port = chooser.choice(PORTS)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0mcring-port-{port}")
            with socket.socket() as trial:
                trial.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        return port


def release_ports() -> None:
    while _claims:
        _claims.pop().close()


def wait_for(condition: Callable[[], Optional[Result]], what: str = "a condition",
             seconds: float = 45) -> Result:
    """Returns the first true result of `condition`. A long wait asks less and less often."""
    began = time.monotonic()
    while True:
        result = condition()
        if result:
            return result
        waited = time.monotonic() - began
        if waited > seconds:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(min(0.005 + waited / 25, 0.1))


def connect(address: str, timeout: float = 20) -> socket.socket:
    """`address` is HOST:PORT, [V6]:PORT or unix:PATH."""
    if not address.startswith("unix:"):
        host, _, port = address.rpartition(":")
        connection = socket.create_connection((host.strip("[]"), int(port)), timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        connection.connect(address.removeprefix("unix:"))
    except OSError:
        connection.close()
        raise
    return connection


def stats_of(address: str) -> dict[str, int]:
    with connect(address) as connection, connection.makefile("rb") as replies:
        connection.sendall(b"stats\r\n")
        lines = (line.decode().split() for line in iter(replies.readline, b"END\r\n"))
        return {words[1]: int(words[2]) for words in lines if words[2].isdigit()}


def accepts(address: str) -> bool:
    try:
        connect(address).close()
    except OSError:
        return False
    return True


class Process:
    """A child process, optionally pinned to one CPU, with its standard error in `log_path`."""

    def __init__(self, command: Sequence[str], cpu: Optional[int] = None,
                 log_path: Optional[Path] = None,
                 environment: Optional[dict[str, str]] = None) -> None:
        pinning = [] if cpu is None else ["taskset", "-c", str(cpu)]
        with open(log_path or os.devnull, "ab") as log:
            self.child = subprocess.Popen([*pinning, *command], stdin=subprocess.DEVNULL,
                                          stdout=log, stderr=log,
                                          env={**os.environ, **(environment or {})})
        self.pid = self.child.pid

    def wait_until_listening(self, address: str) -> None:
        wait_for(lambda: self.child.poll() is not None or accepts(address), address)
        if self.child.returncode is not None:
            raise RuntimeError(f"{self.child.args!r} exited with {self.child.returncode}")

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def freeze(self) -> None:
        """Returns once every thread has stopped, or the process has ended."""
        self.child.send_signal(signal.SIGSTOP)
        if self.child.returncode is None:
            os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        self.child.send_signal(signal.SIGCONT)

    def tasks(self) -> list[Path]:
        return list(Path(f"/proc/{self.pid}/task").iterdir())

    def cpu_nanoseconds(self) -> int:
        return sum(int((task / "schedstat").read_text().split()[0]) for task in self.tasks())

    def memory(self, field: str = "VmRSS") -> int:
        """Resident bytes now, or at their peak for VmHWM."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(field + ":")[2].split()[0]) * 1024


def release_of(binary: str) -> tuple[int, ...]:
    """The release number of a memcached program."""
    output = subprocess.run([binary, "-V"], check=True, capture_output=True, text=True).stdout
    return tuple(map(int, re.findall(r"\d+", output)[:3]))


class Memcached(Process):
    def __init__(self, *options: str, address: str = "", cpu: Optional[int] = None,
                 binary: str = MEMCACHED) -> None:
        self.binary = binary
        self.address = address or f"127.0.0.1:{free_port()}"
        self.options = options
        self.cpu = cpu
        self.start()

    def start(self) -> None:
        host, _, port = self.address.rpartition(":")
        if self.address.startswith("unix:"):
            place = ["-s", self.address.removeprefix("unix:")]
        else:
            place = ["-l", host.strip("[]"), "-p", port]
        user = ["-u", "root"] if os.geteuid() == 0 else []
        super().__init__([self.binary, "-t", "1", "-U", "0", *user, *place, *self.options],
                         self.cpu)
        self.wait_until_listening(self.address)
