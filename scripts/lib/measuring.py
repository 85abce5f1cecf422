"""What the benchmarks share: workloads, pinned processes, and rounds of load."""

import argparse
import json
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Optional, Sequence

from processes import ROOT, Memcached, Process, free_port

MIB = 1 << 20
LOAD_CPU, PROXY_CPU = (sorted(os.sched_getaffinity(0)) * 2)[:2]


@dataclass
class Workload:
    name: str
    connections: int
    depth: int
    keys_per_get: int
    value_size: int
    set_percent: int
    keys: int
    most_cpu: float
    least_rate: float
    is_zipf: bool = False


WORKLOADS = {workload.name: workload for workload in [
    Workload("single", 64, 1, 1, 100, 10, 10000, 0.80, 1.0),
    Workload("pipeline", 16, 32, 1, 100, 10, 10000, 0.20, 2.5),
    Workload("multiget", 16, 1, 50, 100, 0, 10000, 0.65, 1.1),
    Workload("large", 16, 1, 1, 100000, 10, 200, 0.80, 0.95),
    Workload("lone", 1, 1, 1, 100, 10, 10000, 0.90, 0.95),
]}

Figures = dict[str, float]
COLUMNS = {"cpu": "CPU us/req", "rate": "requests/s", "p50": "p50 us", "p99": "p99 us",
           "memory": "peak MiB"}


@dataclass
class Proxy:
    name: str
    port: int
    process: Process


class Bench:
    """Owns the processes and files of one measurement."""

    def __init__(self, stack: ExitStack, options: argparse.Namespace) -> None:
        self.stack = stack
        self.options = options
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def servers(self, count: int, *options: str) -> list[str]:
        addresses = []
        for _ in range(count):
            server = Memcached("-m", "256", *options, cpu=LOAD_CPU)
            self.stack.callback(server.kill)
            addresses.append(server.address)
        return addresses

    def start(self, name: str, port: int, command: list[str],
              cpu: Optional[int] = PROXY_CPU) -> Proxy:
        process = Process(command, cpu)
        self.stack.callback(process.kill)
        process.wait_until_listening(f"127.0.0.1:{port}")
        return Proxy(name, port, process)

    def mcring(self, servers: list[str], name: str = "mcring", pool: Sequence[str] = (),
               threads: int = 1, cpu: Optional[int] = PROXY_CPU, binary: str = "") -> Proxy:
        port = free_port()
        path = self.directory / f"{port}.ini"
        path.write_text("\n".join([
            "[proxy]", f"listen = 127.0.0.1:{port}", f"admin_listen = 127.0.0.1:{free_port()}",
            f"threads = {threads}", *self.options.proxy_setting,
            "[pool main]", f"server = {', '.join(servers)}", *pool, ""]))
        return self.start(name, port, [binary or self.options.binary, "-c", str(path)], cpu)

    def twemproxy(self, servers: list[str], port: int = 0) -> Proxy:
        port = port or free_port()
        path = self.directory / f"{port}.yml"
        path.write_text(f"main:\n  listen: 127.0.0.1:{port}\n  distribution: ketama\n"
                        "  hash: fnv1a_64\n  timeout: 500\n  servers:\n"
                        + "".join(f"    - {server}:1\n" for server in servers))
        program = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
        return self.start("twemproxy", port,
                          [program, "-c", str(path), "-a", "127.0.0.1", "-s", str(free_port())])


def run_load(proxy: Proxy, workload: Workload, seconds: float) -> Figures:
    arguments = [proxy.port, workload.connections, workload.depth, workload.keys_per_get,
                 workload.value_size, workload.set_percent, workload.keys, int(workload.is_zipf),
                 int(seconds * 1000)]
    before = proxy.process.cpu_nanoseconds()
    output = subprocess.check_output(
        ["taskset", "-c", str(LOAD_CPU), str(ROOT / "build/load"), *map(str, arguments)])
    figures: Figures = json.loads(output)
    figures["cpu"] = (proxy.process.cpu_nanoseconds() - before) / 1000 / figures["requests"]
    figures["rate"] = figures["requests"] / figures["seconds"]
    figures["memory"] = proxy.process.memory("VmHWM") / MIB
    return figures


def print_row(workload: str, name: str, figure: Callable[[str], float], note: str = "") -> None:
    cells = (f"{figure(column):11.{0 if figure(column) >= 1000 else 2}f}" for column in COLUMNS)
    print(f"{workload:9} {name:14}{''.join(cells)}  {note}".rstrip(), flush=True)


def allow_many_connections() -> None:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def compare(bench: Bench, workload: Workload, ours: Proxy,
            theirs: Proxy) -> Callable[[str], float]:
    """
    Prints a row for each proxy, and returns the ratio of any column. Ratios are taken within each
    round, so that a drift of the machine cancels out.
    """
    proxies = [ours, theirs]
    rounds: dict[str, list[Figures]] = {proxy.name: [] for proxy in proxies}
    for proxy in proxies:
        run_load(proxy, workload, 0)
        run_load(proxy, workload, 0.3)
    for number in range(bench.options.rounds):
        for proxy in proxies[::-1] if number % 2 else proxies:
            rounds[proxy.name].append(run_load(proxy, workload, bench.options.seconds))
    for name, figures in rounds.items():
        print_row(workload.name, name,
                  lambda column: statistics.median(each[column] for each in figures))
    return lambda column: statistics.median(
        one[column] / other[column] for one, other in zip(rounds[ours.name], rounds[theirs.name]))
