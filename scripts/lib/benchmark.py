"""Compares mcring with other proxies, and measures what its features and its idleness cost."""

import argparse
import sys
from contextlib import ExitStack
from functools import partial

from feature_costs import FEATURES
from measuring import COLUMNS, Bench, Measurements, allow_many_connections
from peers import CONTESTS, measure_contest
from processes import MEMCACHED, ROOT
from sidecar_costs import measure_added_latency, measure_idleness, measure_memory, measure_unix
from verdicts import Finding, Verdict, exit_status

USUAL: Measurements = {
    **{name: partial(measure_contest, contest=contest) for name, contest in CONTESTS.items()},
    "memory": measure_memory, "idle": measure_idleness}
ALL: Measurements = {**USUAL, "direct": measure_added_latency, "unix": measure_unix, **FEATURES}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*",
                        help=f"any of: {' '.join(ALL)} (default: all up to {list(USUAL)[-1]})")
    parser.add_argument("--rounds", type=int, default=32,
                        help="the size of each workload's sample; under 8, no floor can be met")
    parser.add_argument("--seconds", type=float, default=0.3, help="for each proxy in a round")
    parser.add_argument("--binary", default=str(ROOT / "build/mcring"))
    parser.add_argument("--memcached", default=MEMCACHED, metavar="BINARY",
                        help="the program that the servers run")
    peers = parser.add_mutually_exclusive_group()
    peers.add_argument("--against", metavar="BINARY",
                       help="compare with this build of mcring instead of twemproxy")
    peers.add_argument("--builtin-proxy", metavar="BINARY",
                       help="compare with the proxy in this memcached instead")
    peers.add_argument("--relay", action="store_true",
                       help="compare with a bare relay instead, where requests come one at a time")
    parser.add_argument("--proxy-setting", action="append", default=[], metavar="'NAME = VALUE'",
                        help="a line to add to mcring's [proxy] section")
    parser.add_argument("--pool-setting", action="append", default=[], metavar="'NAME = VALUE'",
                        help="a line to add to mcring's pool when it is compared with a proxy")
    options = parser.parse_args()
    if set(options.only) - set(ALL):
        parser.error(f"choose from: {' '.join(ALL)}")
    unfit = [name for name in options.only if name in CONTESTS and not CONTESTS[name].suits_relay]
    if options.relay and unfit:
        parser.error(f"the relay cannot run {unfit[0]}")
    return options


def main() -> int:
    options = parse_options()
    print(f"{'workload':11} {'proxy':14}" + "".join(f"{title:>11}" for title in COLUMNS.values()))
    allow_many_connections()
    floors: list[Finding] = []
    usual = list(CONTESTS) if options.against or options.builtin_proxy else list(USUAL)
    if options.relay:
        usual = [name for name, contest in CONTESTS.items() if contest.suits_relay]
    for name in options.only or usual:
        with ExitStack() as stack:
            floors += ALL[name](Bench(stack, options)) or []
    if floors:
        verdicts = [floor.verdict for floor in floors]
        print("floors:", ", ".join(f"{verdicts.count(each)} {each.value}" for each in Verdict))
    return exit_status(floors)


if __name__ == "__main__":
    sys.exit(main())
