"""mcring against another proxy, or against another build of itself."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from measuring import CHURN, PACED, WORKLOADS, Bench, Comparison, Proxy, Workload, print_row
from processes import MEMCACHED
from verdicts import Finding, describe

# Where a process lands in memory, and which keys its ports give it, shifts all its rounds alike.
PROCESS_SETS = 4


@dataclass
class Contest:
    """The bounds are on ratios to twemproxy, on the system's memcached. Targets fail nothing."""

    workload: Workload
    servers: int = 4
    floors: dict[str, float] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)
    relay_targets: dict[str, float] = field(default_factory=dict)

    @property
    def suits_relay(self) -> bool:
        return self.workload.depth == self.workload.keys_per_get == 1 and not self.workload.beside


def on_forty(name: str, cpu: float) -> Contest:
    return Contest(replace(WORKLOADS[name], name=f"{name}40"), 40, targets={"cpu": cpu})


BULK = Workload("bulk", 4, depth=16, value_size=500000, set_percent=0, keys=64, first_key=10000)
CONTESTS = {contest.workload.name: contest for contest in [
    Contest(WORKLOADS["single"], floors={"cpu": 0.80, "rate": 1.0}, targets={"cpu": 0.50}),
    Contest(WORKLOADS["pipeline"], floors={"cpu": 0.20, "rate": 2.5}),
    Contest(WORKLOADS["multiget"], floors={"cpu": 0.65, "rate": 1.1}),
    Contest(WORKLOADS["large"], floors={"cpu": 0.80, "rate": 0.95}, targets={"cpu": 0.60}),
    Contest(WORKLOADS["lone"], floors={"cpu": 0.90, "rate": 0.95}, relay_targets={"cpu": 1.10}),
    Contest(PACED, targets={"cpu": 0.80, "p50": 1.0, "p99": 1.0}, relay_targets={"cpu": 1.10}),
    Contest(CHURN, targets={"cpu": 0.70}),
    on_forty("single", 0.50),
    on_forty("pipeline", 0.20),
    on_forty("multiget", 0.28),
    Contest(Workload("bystander", 1, beside=BULK), targets={"p99": 0.40}),
]}


def start_contestants(bench: Bench, contest: Contest) -> tuple[Proxy, Proxy]:
    options, servers = bench.options, bench.servers(contest.servers)
    if options.against:
        theirs = bench.mcring(servers, "other build", options.pool_setting, binary=options.against)
    elif options.relay:
        theirs = bench.relay(servers)
    elif options.builtin_proxy:
        theirs = bench.builtin_proxy(servers, options.builtin_proxy)
    else:
        theirs = bench.twemproxy(servers)
    return bench.mcring(servers, pool=options.pool_setting), theirs


def measure_contest(bench: Bench, contest: Contest) -> list[Finding]:
    """Takes one sample, whose rounds are shared out among fresh sets of processes."""
    name, options = contest.workload.name, bench.options
    comparison = Comparison(contest.workload)
    for first in range(min(PROCESS_SETS, options.rounds)):
        with ExitStack() as stack:
            ours, theirs = start_contestants(Bench(stack, options), contest)
            comparison.measure(ours, theirs, len(range(first, options.rounds, PROCESS_SETS)),
                               options.seconds)
    ratios = comparison.report()
    if options.against or options.builtin_proxy or options.relay or options.memcached != MEMCACHED:
        targets = ratios.judge(contest.relay_targets if options.relay else {})
        print_row(name, "ratio", ratios, describe(targets=targets))
        return []
    floors = ratios.judge(contest.floors)
    print_row(name, "ratio", ratios, describe(floors, ratios.judge(contest.targets)))
    return floors
