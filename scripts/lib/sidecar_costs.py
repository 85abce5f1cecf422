"""What a sidecar costs when it is idle, and what it adds to a request."""

import statistics
import time
import urllib.request
from dataclasses import replace

from measuring import CHURN, MIB, PACED, PROXY_CPU, WORKLOADS, Bench, Proxy, compare, print_row
from processes import Memcached, connect, free_port, stats_of
from verdicts import Finding, Side, describe, judge_median, judge_reading

IDLE_WINDOWS = 12
# Each window has one of a fleet's looks at a server that is no anchor.
WINDOW_SECONDS = 4


def measure_memory(bench: Bench, clients: int = 10000) -> list[Finding]:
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
    floors = [judge_reading("MiB", Side.UNDER, 8, idle / MIB),
              judge_reading("bytes", Side.UNDER, 1024, each)]
    print(f"memory      idle with 10 servers {idle / MIB:.1f} MiB; {each:.0f} bytes for each of "
          f"{clients} idle clients  {describe(floors)}")
    return floors


def count_series(admin: str) -> int:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{admin}/metrics") as page:
        return sum(not line.startswith(b"#") for line in page)


def start_sidecar(bench: Bench, servers: list[str], *lines: str) -> tuple[Proxy, str]:
    """It has used every server once. The second result is its admin address."""
    admin = f"127.0.0.1:{free_port()}"
    proxy = bench.mcring(servers, pool=["fleet = idle"], admin=admin, settings=lines)
    # The fleet's first items have each server allocate pages, and all of them share one core. A
    # request at that moment would time out, and what follows would be no idle proxy.
    time.sleep(4)
    with connect(f"127.0.0.1:{proxy.port}") as client:
        client.sendall(b"get %s\r\n" % b" ".join(b"k%d" % key for key in range(5000)))
        client.recv(100)
    return proxy, admin


def percent_of_a_core(proxy: Proxy) -> float:
    """Over the next window."""
    before = proxy.process.cpu_nanoseconds()
    time.sleep(WINDOW_SECONDS)
    return (proxy.process.cpu_nanoseconds() - before) / 1e7 / WINDOW_SECONDS


def measure_idleness(bench: Bench) -> list[Finding]:
    servers = bench.servers(200)
    proxy, admin = start_sidecar(bench, servers)
    time.sleep(12)
    before = [stats_of(server) for server in servers]
    percents = [percent_of_a_core(proxy) for _ in range(IDLE_WINDOWS)]
    after = [stats_of(server) for server in servers]
    # One connection to each server is this measurement's own.
    opened = sum(new["total_connections"] - old["total_connections"] - 1
                 for old, new in zip(before, after))
    kept = [stats["curr_connections"] - 1 for stats in after]
    series, memory = count_series(admin), proxy.process.memory() / MIB
    fewer = count_series(start_sidecar(bench, servers, "server_histograms = off")[1])
    floors = [judge_reading("connections", Side.AT_MOST, 0, opened),
              judge_median("%", Side.UNDER, 0.3, percents),
              judge_reading("MiB", Side.UNDER, 12, memory)]
    print(f"idle        200 servers, in a fleet: {opened} new connections in "
          f"{IDLE_WINDOWS * WINDOW_SECONDS} s, {statistics.median(percents):.2f}% of a core, "
          f"{memory:.1f} MiB  {describe(floors)}")
    print(f"idle        {min(kept)} to {max(kept)} connections to a server; {series} "
          f"series, or {fewer} without the servers' histograms")
    return floors


def measure_unix(bench: Bench) -> None:
    tcp = bench.mcring(bench.servers(4), "TCP")
    unix = replace(tcp, name="Unix socket", path=bench.socket_of(tcp.port))
    for workload in (WORKLOADS["single"], WORKLOADS["lone"], PACED, CHURN):
        print_row(workload.name, "ratio", compare(bench, workload, unix, tcp))


def measure_added_latency(bench: Bench) -> None:
    """The direct client's server runs where the proxy would, so that one hop changes cores."""
    server = Memcached(cpu=PROXY_CPU, binary=bench.options.memcached)
    bench.stack.callback(server.kill)
    direct = Proxy("direct", int(server.address.rpartition(":")[2]), server)
    proxy = bench.mcring(bench.servers(4))
    for workload in (WORKLOADS["lone"], PACED):
        print_row(workload.name, "ratio", compare(bench, workload, proxy, direct))
