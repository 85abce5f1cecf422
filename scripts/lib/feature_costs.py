"""mcring against itself: with a feature on and off, and at two sizes."""

import subprocess
from dataclasses import replace
from typing import Callable

from measuring import WORKLOADS, Bench, Proxy, compare, print_row, run_load
from processes import connect
from replica_costs import measure_counter, measure_delay

ZIPF = replace(WORKLOADS["pipeline"], name="zipf", set_percent=0, keys=100000, is_zipf=True)


def show(bench: Bench, workload: str, ours: Proxy, theirs: Proxy) -> None:
    print_row(workload, "ratio", compare(bench, WORKLOADS[workload], ours, theirs))


def measure_replicas(bench: Bench) -> None:
    two = bench.mcring(bench.servers(4), "2 replicas", ["replicas = 2"])
    one = bench.mcring(bench.servers(4), "1 replica")
    for workload in ("single", "pipeline", "lone"):
        show(bench, workload, two, one)


def measure_tls(bench: Bench) -> None:
    pem = bench.directory / "server.pem"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test",
                    "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem],
                   check=True, capture_output=True)
    secure = bench.mcring(bench.servers(4, "-Z", "-o", f"ssl_chain_cert={pem},ssl_key={pem}"),
                          "TLS to servers", ["tls = on", f"tls_ca = {pem}"])
    plain = bench.mcring(bench.servers(4), "plain")
    for workload in ("single", "pipeline", "large"):
        show(bench, workload, secure, plain)


def reads_of(server: str) -> int:
    with connect(server) as connection, connection.makefile("rb") as replies:
        connection.sendall(b"stats\r\n")
        return next(int(line.split()[2]) for line in replies if line.startswith(b"STAT cmd_get "))


def measure_zipf(bench: Bench) -> None:
    for lifetime in ("off", "1s"):
        servers = bench.servers(4)
        # By name, so that the hot keys fall on the servers in the same way each time.
        proxy = bench.mcring([f"{server} name=s{number}" for number, server in enumerate(servers)],
                             f"cache {lifetime}", [f"hot_cache_ttl = {lifetime}"])
        run_load(proxy, ZIPF, 0)
        figures = run_load(proxy, ZIPF, bench.options.rounds * bench.options.seconds)
        loads = [100 * reads_of(server) / figures["requests"] for server in servers]
        print_row(ZIPF.name, proxy.name, figures.__getitem__,
                  f"of all reads, the busiest server got {max(loads):.1f}% and the idlest "
                  f"{min(loads):.1f}%")


def measure_servers(bench: Bench) -> None:
    forty = bench.servers(40)
    many, few = bench.mcring(forty, "40 servers"), bench.mcring(bench.servers(4), "4 servers")
    peer = bench.twemproxy(forty)
    for workload in ("single", "pipeline"):
        show(bench, workload, many, few)
        show(bench, workload, many, peer)


def measure_clients(bench: Bench) -> None:
    servers = bench.servers(4)
    for count in (1000, 10000):
        workload = replace(WORKLOADS["single"], connections=count)
        proxy = bench.mcring(servers, f"{count} clients", ["timeout = 5s"])
        run_load(proxy, WORKLOADS["single"], 0)
        figures = run_load(proxy, workload, bench.options.rounds * bench.options.seconds)
        print_row(workload.name, proxy.name, figures.__getitem__)


def measure_threads(bench: Bench) -> None:
    servers = bench.servers(4)
    two, one = (bench.mcring(servers, f"threads = {count}", threads=count, cpu=None)
                for count in (2, 1))
    for workload in ("single", "pipeline"):
        show(bench, workload, two, one)


Measurements = dict[str, Callable[[Bench], None]]
FEATURES: Measurements = {"replicas": measure_replicas, "counter": measure_counter,
                          "delay": measure_delay, "zipf": measure_zipf, "tls": measure_tls}
GROWTH: Measurements = {"servers": measure_servers, "clients": measure_clients,
                        "threads": measure_threads}
