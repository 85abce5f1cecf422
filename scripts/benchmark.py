"""Compares mcring with twemproxy: CPU per request, rate, latency and memory."""

import argparse
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from processes import ROOT, Memcached, Process, connect, free_port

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


WORKLOADS = [
    Workload("single", 64, 1, 1, 100, 10, 10000, 0.90, 0.95),
    Workload("pipeline", 16, 32, 1, 100, 10, 10000, 0.35, 2.2),
    Workload("multiget", 16, 1, 50, 100, 0, 10000, 0.85, 1.0),
    Workload("large", 16, 1, 1, 100000, 10, 200, 0.85, 1.1),
    Workload("lone", 1, 1, 1, 100, 10, 10000, 0.85, 1.0),
]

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

    def servers(self, count: int) -> list[str]:
        addresses = []
        for _ in range(count):
            server = Memcached("-m", "256", cpu=LOAD_CPU)
            self.stack.callback(server.kill)
            addresses.append(server.address)
        return addresses

    def start(self, name: str, port: int, command: list[str]) -> Proxy:
        process = Process(command, PROXY_CPU)
        self.stack.callback(process.kill)
        process.wait_until_listening(f"127.0.0.1:{port}")
        return Proxy(name, port, process)

    def mcring(self, servers: list[str]) -> Proxy:
        port = free_port()
        path = self.directory / f"{port}.ini"
        path.write_text("\n".join([
            "[proxy]", f"listen = 127.0.0.1:{port}", f"admin_listen = 127.0.0.1:{free_port()}",
            *self.options.proxy_setting, "[pool main]", f"server = {', '.join(servers)}", ""]))
        return self.start("mcring", port, [self.options.binary, "-c", str(path)])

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
                 workload.value_size, workload.set_percent, workload.keys, int(seconds * 1000)]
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
    print(f"{workload:9} {name:10}{''.join(cells)}  {note}".rstrip(), flush=True)


def compare(bench: Bench, workload: Workload) -> bool:
    """Ratios are taken within each round, so that a drift of the machine cancels out."""
    servers = bench.servers(4)
    proxies = [bench.mcring(servers), bench.twemproxy(servers)]
    rounds: dict[str, list[Figures]] = {proxy.name: [] for proxy in proxies}
    for proxy in proxies:
        run_load(proxy, workload, 0)
        run_load(proxy, workload, 0.3)
    for number in range(bench.options.rounds):
        for proxy in proxies[::-1] if number % 2 else proxies:
            rounds[proxy.name].append(run_load(proxy, workload, bench.options.seconds))

    def ratio(column: str) -> float:
        return statistics.median(ours[column] / theirs[column]
                                 for ours, theirs in zip(rounds["mcring"], rounds["twemproxy"]))

    for name, figures in rounds.items():
        print_row(workload.name, name,
                  lambda column: statistics.median(each[column] for each in figures))
    meets = ratio("cpu") <= workload.most_cpu and ratio("rate") >= workload.least_rate
    print_row(workload.name, "ratio", ratio,
              f"{'meets' if meets else 'MISSES'} CPU <= {workload.most_cpu}, "
              f"rate >= {workload.least_rate}")
    return meets


def measure_memory(bench: Bench, clients: int = 10000) -> bool:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    proxy = bench.mcring(bench.servers(10))

    def add_client(number: int) -> None:
        client = bench.stack.enter_context(connect(f"127.0.0.1:{proxy.port}"))
        client.sendall(b"get idle:%d\r\n" % number)
        if client.recv(100) != b"END\r\n":
            raise RuntimeError(f"client {number} was not served")

    for number in range(100):
        add_client(number)
    idle = proxy.process.memory()
    for number in range(clients):
        add_client(number)
    each = (proxy.process.memory() - idle) / clients
    meets = idle < 8 * MIB and each < 1024
    print(f"memory    idle with 10 servers {idle / MIB:.1f} MiB; {each:.0f} bytes for each of "
          f"{clients} idle clients  {'meets' if meets else 'MISSES'} < 8 MiB, < 1024 bytes")
    return meets


def main() -> int:
    names = [workload.name for workload in WORKLOADS] + ["memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of: {' '.join(names)} (default: all)")
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--seconds", type=float, default=0.3, help="for each proxy in a round")
    parser.add_argument("--binary", default=str(ROOT / "build/mcring"))
    parser.add_argument("--proxy-setting", action="append", default=[], metavar="'NAME = VALUE'",
                        help="a line to add to mcring's [proxy] section")
    options = parser.parse_args()
    if set(options.only) - set(names):
        parser.error(f"choose from: {' '.join(names)}")

    print(f"{'workload':9} {'proxy':10}" + "".join(f"{title:>11}" for title in COLUMNS.values()))
    results = []
    for name in options.only or names:
        with ExitStack() as stack:
            bench = Bench(stack, options)
            results.append(measure_memory(bench) if name == "memory"
                           else compare(bench, WORKLOADS[names.index(name)]))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
