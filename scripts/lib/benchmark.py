"""Compares mcring with twemproxy, and measures what its features and its growth cost."""

import argparse
import sys
from contextlib import ExitStack

from feature_costs import FEATURES, GROWTH
from measuring import COLUMNS, MIB, WORKLOADS, Bench, Workload, allow_many_connections, compare
from measuring import print_row
from processes import ROOT, connect


def measure_floors(bench: Bench, workload: Workload) -> bool:
    servers = bench.servers(4)
    ours = bench.mcring(servers, pool=bench.options.pool_setting)
    ratio = compare(bench, workload, ours, bench.twemproxy(servers))
    meets = ratio("cpu") <= workload.most_cpu and ratio("rate") >= workload.least_rate
    print_row(workload.name, "ratio", ratio,
              f"{'meets' if meets else 'MISSES'} CPU <= {workload.most_cpu}, "
              f"rate >= {workload.least_rate}")
    return meets


def measure_change(bench: Bench, workload: Workload) -> None:
    servers, pool = bench.servers(4), bench.options.pool_setting
    other = bench.mcring(servers, "other build", pool, binary=bench.options.against)
    print_row(workload.name, "ratio",
              compare(bench, workload, bench.mcring(servers, pool=pool), other))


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
    print(f"memory    idle with 10 servers {idle / MIB:.1f} MiB; {each:.0f} bytes for each of "
          f"{clients} idle clients  {'meets' if meets else 'MISSES'} < 8 MiB, < 1024 bytes")
    return meets


def main() -> int:
    usual = [*WORKLOADS, "memory", *FEATURES]
    names = [*usual, *GROWTH]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*",
                        help=f"any of: {' '.join(names)} (default: all up to {usual[-1]})")
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--seconds", type=float, default=0.3, help="for each proxy in a round")
    parser.add_argument("--binary", default=str(ROOT / "build/mcring"))
    parser.add_argument("--proxy-setting", action="append", default=[], metavar="'NAME = VALUE'",
                        help="a line to add to mcring's [proxy] section")
    parser.add_argument("--against", metavar="BINARY",
                        help="compare with this build of mcring instead of twemproxy")
    parser.add_argument("--pool-setting", action="append", default=[], metavar="'NAME = VALUE'",
                        help="a line to add to mcring's pool in the five workloads")
    options = parser.parse_args()
    if set(options.only) - set(names):
        parser.error(f"choose from: {' '.join(names)}")

    print(f"{'workload':9} {'proxy':14}" + "".join(f"{title:>11}" for title in COLUMNS.values()))
    allow_many_connections()
    results = []
    for name in options.only or (WORKLOADS if options.against else usual):
        with ExitStack() as stack:
            bench = Bench(stack, options)
            if name in WORKLOADS and options.against:
                measure_change(bench, WORKLOADS[name])
            elif name in WORKLOADS:
                results.append(measure_floors(bench, WORKLOADS[name]))
            elif name == "memory":
                results.append(measure_memory(bench))
            else:
                {**FEATURES, **GROWTH}[name](bench)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
