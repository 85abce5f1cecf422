"""What the benchmarks share: workloads, pinned processes, and rounds of load."""

import argparse
import getpass
import json
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Callable, Optional, Sequence

from processes import MEMCACHED, ROOT, Memcached, Process, free_port
from verdicts import Finding, Side, judge_median

MIB = 1 << 20
LEAD_SECONDS = 0.1
WARM_UP_SECONDS = 0.3
LOAD_CPU, PROXY_CPU = (sorted(os.sched_getaffinity(0)) * 2)[:2]
BUILTIN_ROUTE = """
function mcp_config_routes(pool)
    local generator = mcp.funcgen_new()
    local handle = generator:new_handle(pool)
    generator:ready({f = function(context)
        return function(request) return context:enqueue_and_wait(request, handle) end
    end})
    mcp.attach(mcp.CMD_ANY_STORAGE, generator)
end
"""


@dataclass
class Workload:
    """The fields up to `batches_per_connection` are those of tests/bench/batch.h."""

    name: str
    connections: int
    depth: int = 1
    keys_per_get: int = 1
    value_size: int = 100
    set_percent: int = 10
    keys: int = 10000
    first_key: int = 0
    is_zipf: bool = False
    protocol: str = "text"
    rate: int = 0
    batches_per_connection: int = 0
    beside: Optional["Workload"] = None  # It runs at the same time, and is not measured.


WORKLOADS = {workload.name: workload for workload in [
    Workload("single", 64),
    Workload("pipeline", 16, depth=32),
    Workload("multiget", 16, keys_per_get=50, set_percent=0),
    Workload("large", 16, value_size=100000, keys=200),
    Workload("lone", 1),
]}
PACED = Workload("paced", 64, rate=10000)
CHURN = Workload("churn", 32, batches_per_connection=3)

Figures = dict[str, float]
COLUMNS = {"cpu": "CPU us/req", "rate": "requests/s", "p50": "p50 us", "p99": "p99 us",
           "memory": "peak MiB"}


@dataclass
class Proxy:
    name: str
    port: int
    process: Process
    path: Optional[Path] = None  # A Unix socket, which the load uses instead of the port.


class Bench:
    """Owns the processes and files of one measurement."""

    def __init__(self, stack: ExitStack, options: argparse.Namespace) -> None:
        self.stack = stack
        self.options = options
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def memcacheds(self, count: int, *options: str) -> list[Memcached]:
        servers = []
        for _ in range(count):
            servers.append(Memcached("-m", "256", *options, cpu=LOAD_CPU,
                                     binary=getattr(self.options, "memcached", MEMCACHED)))
            self.stack.callback(servers[-1].kill)
        return servers

    def servers(self, count: int, *options: str) -> list[str]:
        return [server.address for server in self.memcacheds(count, *options)]

    def start(self, name: str, port: int, command: list[str],
              cpu: Optional[int] = PROXY_CPU) -> Proxy:
        process = Process(command, cpu)
        self.stack.callback(process.kill)
        process.wait_until_listening(f"127.0.0.1:{port}")
        return Proxy(name, port, process)

    def mcring(self, servers: list[str], name: str = "mcring", pool: Sequence[str] = (),
               threads: int = 1, cpu: Optional[int] = PROXY_CPU, binary: str = "",
               admin: str = "", settings: Sequence[str] = ()) -> Proxy:
        """It also listens on a Unix socket, at `socket_of(port)`."""
        port = free_port()
        admin = admin or f"127.0.0.1:{free_port()}"
        path = self.directory / f"{port}.ini"
        path.write_text("\n".join([
            "[proxy]", f"listen = 127.0.0.1:{port}", f"admin_listen = {admin}",
            f"listen = unix:{self.socket_of(port)}", f"threads = {threads}",
            *self.options.proxy_setting, *settings,
            "[pool main]", f"server = {', '.join(servers)}", *pool, ""]))
        return self.start(name, port, [binary or self.options.binary, "-c", str(path)], cpu)

    def locate(self, proxy: Proxy, key: str) -> str:
        """Returns the address of the key's owner, by the configuration of that mcring."""
        path = self.directory / f"{proxy.port}.ini"
        return subprocess.check_output([self.options.binary, "locate", "-c", path, key],
                                       text=True).split()[1]

    def socket_of(self, port: int) -> Path:
        return self.directory / f"{port}.sock"

    def builtin_proxy(self, servers: list[str], binary: str) -> Proxy:
        """memcached's own proxy, with the shortest route that there is: straight to one pool."""
        port = free_port()
        path = self.directory / f"{port}.lua"
        backends = ", ".join('mcp.backend("{0}:{1}", "{0}", {1})'.format(*server.split(":"))
                             for server in servers)
        path.write_text(f"function mcp_config_pools() return mcp.pool({{{backends}}}) end\n"
                        + BUILTIN_ROUTE)
        return self.start("memcached's", port,
                          [binary, "-t", "1", "-l", "127.0.0.1", "-p", str(port), "-U", "0", "-u",
                           getpass.getuser(), "-o", f"proxy_config={path}"])

    def relay(self, servers: list[str]) -> Proxy:
        port = free_port()
        return self.start("bare relay", port, [str(ROOT / "build/relay"), str(port),
                                               *(server.split(":")[1] for server in servers)])

    def twemproxy(self, servers: list[str], port: int = 0) -> Proxy:
        port = port or free_port()
        path = self.directory / f"{port}.yml"
        path.write_text(f"main:\n  listen: 127.0.0.1:{port}\n  distribution: ketama\n"
                        "  hash: fnv1a_64\n  timeout: 500\n  servers:\n"
                        + "".join(f"    - {server}:1\n" for server in servers))
        program = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
        return self.start("twemproxy", port,
                          [program, "-c", str(path), "-a", "127.0.0.1", "-s", str(free_port())])


# A measurement returns its findings on floors, if it has any.
Measurements = dict[str, Callable[[Bench], Optional[list[Finding]]]]


def load_command(proxy: Proxy, workload: Workload, seconds: float) -> list[str]:
    arguments = [proxy.path or proxy.port, workload.connections, workload.depth,
                 workload.keys_per_get, workload.value_size, workload.set_percent, workload.keys,
                 workload.first_key, int(workload.is_zipf),
                 ["text", "meta", "binary"].index(workload.protocol), workload.rate,
                 workload.batches_per_connection, int(seconds * 1000)]
    return ["taskset", "-c", str(LOAD_CPU), str(ROOT / "build/load"), *map(str, arguments)]


def store_keys(proxy: Proxy, workload: Workload) -> None:
    storing = replace(workload, rate=0, batches_per_connection=0)
    subprocess.check_output(load_command(proxy, storing, 0))
    if workload.beside:
        store_keys(proxy, workload.beside)


def run_load(proxy: Proxy, workload: Workload, seconds: float) -> Figures:
    other = None
    if workload.beside:
        # It must be under way throughout, and a p99 needs some hundreds of these slow requests.
        seconds *= 3
        other = subprocess.Popen(load_command(proxy, workload.beside, seconds + 2 * LEAD_SECONDS),
                                 stdout=subprocess.DEVNULL)
        time.sleep(LEAD_SECONDS)
    before = proxy.process.cpu_nanoseconds()
    figures: Figures = json.loads(subprocess.check_output(load_command(proxy, workload, seconds)))
    figures["cpu"] = (proxy.process.cpu_nanoseconds() - before) / 1000 / figures["requests"]
    if other and other.wait() != 0:
        raise RuntimeError(f"the load beside {workload.name} failed")
    figures["rate"] = figures["requests"] / figures["seconds"]
    figures["memory"] = proxy.process.memory("VmHWM") / MIB
    return figures


def print_row(workload: str, name: str, figure: Callable[[str], float], note: str = "") -> None:
    cells = (f"{figure(column):11.{0 if figure(column) >= 1000 else 2}f}" for column in COLUMNS)
    print(f"{workload:11} {name:14}{''.join(cells)}  {note}".rstrip(), flush=True)


def allow_many_connections() -> None:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


@dataclass
class Rounds:
    """Each round's figures, or their ratios. Calling it gives the median of a column."""

    rounds: list[Figures] = field(default_factory=list)

    def __call__(self, column: str) -> float:
        return statistics.median(each[column] for each in self.rounds)

    def judge(self, bounds: dict[str, float]) -> list[Finding]:
        """A bound is the least rate, or the most of any other column."""
        return [judge_median(column, Side.AT_LEAST if column == "rate" else Side.AT_MOST, bound,
                             (each[column] for each in self.rounds))
                for column, bound in bounds.items()]


class Comparison:
    """Rounds in which two proxies take turns. They may come from several sets of processes."""

    def __init__(self, workload: Workload, their_workload: Optional[Workload] = None) -> None:
        self.workloads = (workload, their_workload or workload)
        self.figures = (Rounds(), Rounds())
        self.names = ("", "")

    def measure(self, ours: Proxy, theirs: Proxy, rounds: int, seconds: float) -> None:
        self.names = (ours.name, theirs.name)
        sides = list(zip((ours, theirs), self.workloads, self.figures))
        for proxy, load, _ in sides:
            store_keys(proxy, load)
            run_load(proxy, load, WARM_UP_SECONDS)
        for _ in range(rounds):
            for proxy, load, figures in sides[::-1] if len(self.figures[0].rounds) % 2 else sides:
                figures.rounds.append(run_load(proxy, load, seconds))

    def report(self) -> Rounds:
        """
        Prints a row for each proxy, and returns the ratios. Those are taken within each round, so
        that a drift of the machine cancels out.
        """
        for load, name, figures in zip(self.workloads, self.names, self.figures):
            print_row(load.name, name, figures)
        return Rounds([{column: one[column] / other[column] for column in COLUMNS}
                       for one, other in zip(self.figures[0].rounds, self.figures[1].rounds)])


def compare(bench: Bench, workload: Workload, ours: Proxy, theirs: Proxy,
            their_workload: Optional[Workload] = None) -> Rounds:
    """The ratios of two proxies that are already running."""
    comparison = Comparison(workload, their_workload)
    comparison.measure(ours, theirs, bench.options.rounds, bench.options.seconds)
    return comparison.report()
