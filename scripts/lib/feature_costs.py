"""mcring against itself: with a feature on and off, and at two sizes."""

import subprocess
from dataclasses import replace
from typing import Optional

from look_aside import measure_look_aside
from measuring import (WORKLOADS, Bench, Measurements, Proxy, compare, print_row, run_load,
                       store_keys)
from processes import stats_of
from replica_costs import measure_counter, measure_delay
from verdicts import describe

ZIPF = replace(WORKLOADS["pipeline"], name="zipf", set_percent=0, keys=100000, is_zipf=True)


def show(bench: Bench, workload: str, ours: Proxy, theirs: Proxy,
         target: Optional[float] = None) -> None:
    ratios = compare(bench, WORKLOADS[workload], ours, theirs)
    print_row(workload, "ratio", ratios,
              describe(targets=ratios.judge({"cpu": target})) if target else "")


def measure_replicas(bench: Bench) -> None:
    two = bench.mcring(bench.servers(4), "2 replicas", ["replicas = 2"])
    one = bench.mcring(bench.servers(4), "1 replica")
    for workload, target in (("single", None), ("pipeline", 1.6), ("lone", None)):
        show(bench, workload, two, one, target)


def measure_mirrors(bench: Bench) -> None:
    plain = bench.mcring(bench.servers(4), "no mirror")
    for commands in ("invalidations", "writes", "all"):
        mirrored = bench.mcring(bench.servers(4), commands, [
            f"mirror = other commands={commands}", "[pool other]",
            f"server = {', '.join(bench.servers(4))}"])
        for workload in ("single", "pipeline"):
            show(bench, workload, mirrored, plain)


def measure_miss_wait(bench: Bench) -> None:
    waiting = bench.mcring(bench.servers(4), "miss_wait", ["miss_wait = 300ms"])
    plain = bench.mcring(bench.servers(4), "plain")
    for workload in ("single", "pipeline", "multiget"):
        show(bench, workload, waiting, plain)


def measure_tls(bench: Bench) -> None:
    pem = bench.directory / "server.pem"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test",
                    "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem],
                   check=True, capture_output=True)
    secure = bench.mcring(bench.servers(4, "-Z", "-o", f"ssl_chain_cert={pem},ssl_key={pem}"),
                          "TLS to servers", ["tls = on", f"tls_ca = {pem}"])
    plain = bench.mcring(bench.servers(4), "plain")
    for workload, target in (("single", None), ("pipeline", None), ("large", 1.9)):
        show(bench, workload, secure, plain, target)


def measure_protocols(bench: Bench) -> None:
    proxy, multiget = bench.mcring(bench.servers(4)), WORKLOADS["multiget"]
    for protocol in ("meta", "binary"):
        ratios = compare(bench, replace(multiget, name=protocol, protocol=protocol), proxy, proxy,
                         multiget)
        print_row(protocol, "ratio", ratios, describe(targets=ratios.judge({"cpu": 1.4})))


def measure_zipf(bench: Bench) -> None:
    for lifetime in ("off", "1s"):
        servers = bench.servers(4)
        # By name, so that the hot keys fall on the servers in the same way each time.
        proxy = bench.mcring([f"{server} name=s{number}" for number, server in enumerate(servers)],
                             f"cache {lifetime}", [f"hot_cache_ttl = {lifetime}"])
        store_keys(proxy, ZIPF)
        figures = run_load(proxy, ZIPF, bench.options.rounds * bench.options.seconds)
        loads = [100 * stats_of(server)["cmd_get"] / figures["requests"] for server in servers]
        print_row(ZIPF.name, proxy.name, figures.__getitem__,
                  f"of all reads, the busiest server got {max(loads):.1f}% and the idlest "
                  f"{min(loads):.1f}%")


def measure_clients(bench: Bench) -> None:
    servers = bench.servers(4)
    for count in (1000, 10000):
        workload = replace(WORKLOADS["single"], connections=count)
        proxy = bench.mcring(servers, f"{count} clients", ["timeout = 5s"])
        store_keys(proxy, WORKLOADS["single"])
        figures = run_load(proxy, workload, bench.options.rounds * bench.options.seconds)
        print_row(workload.name, proxy.name, figures.__getitem__)


def measure_threads(bench: Bench) -> None:
    servers = bench.servers(4)
    two, one = (bench.mcring(servers, f"threads = {count}", threads=count, cpu=None)
                for count in (2, 1))
    for workload in ("single", "pipeline"):
        show(bench, workload, two, one)


FEATURES: Measurements = {"protocols": measure_protocols, "replicas": measure_replicas,
                          "counter": measure_counter, "delay": measure_delay, "zipf": measure_zipf,
                          "tls": measure_tls, "mirrors": measure_mirrors,
                          "clients": measure_clients, "threads": measure_threads,
                          "miss-wait": measure_miss_wait, "look-aside": measure_look_aside}
