"""Measures a fleet of real proxies against its bounds."""

import argparse
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from typing import Optional

from measuring import LOAD_CPU, WORKLOADS, Bench, allow_many_connections, compare
from processes import ROOT, Memcached, Process, connect, free_port, stats_of, wait_for

COMMANDS = ["cmd_get", "cmd_set", "cmd_touch", "delete_hits", "delete_misses", "incr_hits"]


def call(address: str, request: str) -> bytes:
    with connect(address) as connection, connection.makefile("rb") as replies:
        connection.sendall(request.encode() + b"\r\n")
        return replies.readline()


def allocate_pages(server: Memcached) -> None:
    """The first item of a size costs a server a page of memory, which is slow for 200 at once."""
    for size in (0, 45, 70, 4800, 5800, 7200, 9000):
        call(server.address, f"set page 0 0 {size}\r\n{'x' * size}")
    call(server.address, "delete page")


class Member(Process):
    """A proxy with default settings."""

    def __init__(self, bench: Bench, servers: list[Memcached]) -> None:
        self.address = f"127.0.0.1:{free_port()}"
        self.path = bench.directory / f"{self.address}.ini"
        self.log_path = self.path.with_suffix(".log")
        self.write(servers)
        super().__init__([bench.options.binary, "-c", str(self.path)], log_path=self.log_path)
        bench.stack.callback(self.kill)

    def write(self, servers: list[Memcached]) -> None:
        self.path.write_text(f"[proxy]\nlisten = {self.address}\n[pool main]\nfleet = bench\n"
                             + "".join(f"server = {server.address}\n" for server in servers))

    def logged_at(self, text: str) -> float:
        """Waits for a line with that text, and returns its Unix time."""
        line = wait_for(lambda: next((line for line in self.log_path.read_text().splitlines()
                                      if text in line), None), text, 120)
        return datetime.fromisoformat(line.split()[0]).timestamp()


class Fleet:
    def __init__(self, bench: Bench, proxy_count: int, server_count: int) -> None:
        self.bench = bench
        self.meets = True
        *self.servers, self.spare = [Memcached("-m", "256", "-c", "4096", cpu=LOAD_CPU)
                                     for _ in range(server_count + 1)]
        for server in (*self.servers, self.spare):
            bench.stack.callback(server.kill)
            allocate_pages(server)
        self.members = [Member(bench, self.servers) for _ in range(proxy_count)]
        for member in self.members:
            member.logged_at("is in force")
        self.await_repair()
        self.report("servers flushed as all proxies start at once",
                    sum(stats_of(server.address)["cmd_flush"] for server in self.servers), 0)

    def report(self, name: str, value: float, bound: Optional[float] = None) -> None:
        meets = bound is None or value <= bound
        self.meets &= meets
        verdict = "" if bound is None else f"  {'meets' if meets else 'MISSES'} <= {bound}"
        print(f"  {name:62}{value:10.3f}{verdict}", flush=True)

    def items(self) -> int:
        return sum(stats_of(server.address)["curr_items"] for server in self.servers)

    def measure_idleness(self, seconds: float = 20) -> None:
        # Connections that the start has left open are closed after a few seconds.
        time.sleep(5)
        before = [stats_of(server.address) for server in self.servers]
        cpu = -sum(member.cpu_nanoseconds() for member in self.members)
        time.sleep(seconds)
        cpu += sum(member.cpu_nanoseconds() for member in self.members)
        after = [stats_of(server.address) for server in self.servers]
        # Each new connection starts with a version command. One of them was for the stats.
        requests = [(sum(new[name] - old[name] for name in [*COMMANDS, "total_connections"]) - 1)
                    / seconds for old, new in zip(before, after)]
        count = len(self.members)
        self.report("idle: requests a second from a proxy", sum(requests) / count, 20)
        self.report("idle: requests a second to the busiest server", max(requests))
        self.report("idle: requests a second to the median server",
                    sorted(requests)[len(requests) // 2])
        self.report("idle: connections to the busiest server",
                    max(stats["curr_connections"] - 1 for stats in after))
        self.report("idle: percent of a core for a proxy", cpu / 1e7 / seconds / count)
        self.report("idle: shared items for each server", self.items() / len(self.servers))
        header = call(self.servers[0].address, "get mcring:own:fleet:record:bench")
        self.report("idle: bytes of the record", int(header.split()[3]))

    def key_on(self, server: Memcached) -> str:
        output = subprocess.run(
            [self.bench.options.binary, "locate", "-c", str(self.members[0].path)], text=True,
            input="".join(f"key{number}\n" for number in range(10000)), capture_output=True).stdout
        return next(line.split()[0] for line in output.splitlines()
                    if line.split()[1] == server.address)

    def time_start(self, key: str) -> float:
        began = time.monotonic()
        member = Member(self.bench, self.servers)

        def answer() -> Optional[bytes]:
            with suppress(ConnectionRefusedError):
                return call(member.address, f"get {key}")
            return None

        if not wait_for(answer).startswith(b"VALUE"):
            raise RuntimeError("a new proxy missed a key")
        took = time.monotonic() - began
        member.kill()
        return took

    def measure_starts(self) -> None:
        """Each of the first servers is down in turn, since only some of them are anchors."""
        key = self.key_on(self.servers[-1])
        call(self.members[0].address, f"set {key} 0 0 1\r\nx")
        self.report("seconds from a start to the first hit", self.time_start(key), 1)
        times = []
        for server in self.servers[:-1][:4]:
            server.freeze()
            times.append(self.time_start(key))
            server.thaw()
            self.await_repair()
        self.report("the same with a server frozen", max(times), 1)
        call(self.members[0].address, f"delete {key}")

    def await_repair(self) -> None:
        for member in self.members:
            wait_for(lambda: (stats := stats_of(member.address))["servers_up"] == stats["servers"]
                     and not stats["fleet_servers_owed"], "the repair", 120)

    def measure_outage(self) -> None:
        server = self.servers[0]
        key, times = self.key_on(server), []
        server.kill()
        for member in self.members:
            began = time.monotonic()
            if call(member.address, f"set {key} 0 0 1\r\nx") != b"STORED\r\n":
                raise RuntimeError("a write did not fail over")
            times.append(time.monotonic() - began)
        self.report("outage: seconds for the slowest first write of a proxy", max(times))
        server.start()
        began = time.monotonic()
        self.await_repair()
        self.report("outage: seconds from the return until all proxies use it",
                    time.monotonic() - began)
        self.report("outage: flushes",
                    sum(stats_of(member.address)["fleet_flushes"] for member in self.members))

    def reload(self, members: list[Member]) -> None:
        for member in members:
            member.write([*self.servers, self.spare])
            member.child.send_signal(signal.SIGHUP)

    def measure_change(self) -> None:
        before = self.items()
        self.reload(self.members[1:])
        self.members[1].logged_at("held up by")
        self.report("change: further items while it is held up", self.items() - before)
        self.reload(self.members[:1])
        began = time.time()
        self.report("change: seconds from the last reload until all migrate",
                    max(member.logged_at("migration started") for member in self.members) - began,
                    10)
        self.report("change: seconds until it has finished", max(
            member.logged_at("fleet bench: migration finished") for member in self.members) - began)
        self.servers.append(self.spare)

    def measure_cpu(self) -> None:
        servers = [server.address for server in self.servers]
        ours = self.bench.mcring(servers, "fleet", ["fleet = bench"])
        theirs = self.bench.mcring(servers, "no fleet")
        for workload in WORKLOADS.values():
            self.report(f"CPU a request to that without fleet, {workload.name}",
                        compare(self.bench, workload, ours, theirs)("cpu"), 1.02)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["3x4", "200x4", "3x200"],
                        metavar="PROXIESxSERVERS", help="default: %(default)s")
    parser.add_argument("--rounds", type=int, default=31, help="of the CPU comparison; 0 skips it")
    parser.add_argument("--seconds", type=float, default=0.3, help="for each proxy in a round")
    parser.add_argument("--binary", default=str(ROOT / "build/mcring"))
    parser.set_defaults(proxy_setting=[])
    options = parser.parse_args()
    allow_many_connections()
    meets = True
    for size in options.sizes:
        proxies, servers = map(int, size.split("x"))
        print(f"{proxies} proxies on {servers} servers", flush=True)
        with ExitStack() as stack:
            fleet = Fleet(Bench(stack, options), proxies, servers)
            fleet.measure_idleness()
            fleet.measure_starts()
            fleet.measure_outage()
            fleet.measure_change()
            if options.rounds > 0:
                fleet.measure_cpu()
            meets &= fleet.meets
    return 0 if meets else 1


if __name__ == "__main__":
    sys.exit(main())
