"""What a sidecar costs when it is idle, and what it adds to a request."""

import time
import urllib.request
from dataclasses import replace

from measuring import CHURN, MIB, PACED, PROXY_CPU, WORKLOADS, Bench, Proxy, compare, print_row
from processes import Memcached, connect, free_port, stats_of

IDLE_SECONDS = 25


def measure_memory(bench: Bench, clients: int = 10000) -> bool:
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
    print(f"memory      idle with 10 servers {idle / MIB:.1f} MiB; {each:.0f} bytes for each of "
          f"{clients} idle clients  {'meets' if meets else 'MISSES'} < 8 MiB, < 1024 bytes")
    return meets


def count_series(admin: str) -> int:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{admin}/metrics") as page:
        return sum(not line.startswith(b"#") for line in page)


def start_sidecar(bench: Bench, servers: list[str], *lines: str) -> tuple[Proxy, str]:
    """It has used every server once. The second result is its admin address."""
    admin = f"127.0.0.1:{free_port()}"
    proxy = bench.mcring(servers, pool=["fleet = idle"], admin=admin, settings=lines)
    with connect(f"127.0.0.1:{proxy.port}") as client:
        client.sendall(b"get %s\r\n" % b" ".join(b"k%d" % key for key in range(5000)))
        client.recv(100)
    return proxy, admin


def measure_idleness(bench: Bench) -> bool:
    servers = bench.servers(200)
    proxy, admin = start_sidecar(bench, servers)
    time.sleep(12)
    before = [stats_of(server) for server in servers]
    cpu = -proxy.process.cpu_nanoseconds()
    time.sleep(IDLE_SECONDS)
    percent = (cpu + proxy.process.cpu_nanoseconds()) / 1e7 / IDLE_SECONDS
    after = [stats_of(server) for server in servers]
    # One connection to each server is this measurement's own.
    opened = sum(new["total_connections"] - old["total_connections"] - 1
                 for old, new in zip(before, after))
    kept = [stats["curr_connections"] - 1 for stats in after]
    series, memory = count_series(admin), proxy.process.memory() / MIB
    fewer = count_series(start_sidecar(bench, servers, "server_histograms = off")[1])
    meets = opened == 0 and memory < 12
    print(f"idle        200 servers, in a fleet: {opened} new connections in {IDLE_SECONDS} s, "
          f"{percent:.2f}% of a core, {memory:.1f} MiB  "
          f"floor: {'meets' if meets else 'MISSES'} 0, < 12 MiB; "
          f"target: {'meets' if percent < 0.3 else 'MISSES'} < 0.3%")
    print(f"idle        {min(kept)} to {max(kept)} connections to a server; {series} "
          f"series, or {fewer} without the servers' histograms")
    return meets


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
