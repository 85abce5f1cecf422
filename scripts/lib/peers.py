"""mcring against another proxy, or against another build of itself."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from measuring import CHURN, PACED, WORKLOADS, Bench, Rounds, Workload, compare, print_row
from processes import MEMCACHED


@dataclass
class Contest:
    """The bounds are on ratios to twemproxy, on the system's memcached. Targets fail nothing."""

    workload: Workload
    servers: int = 4
    floors: dict[str, float] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)


def on_forty(name: str, cpu: float) -> Contest:
    return Contest(replace(WORKLOADS[name], name=f"{name}40"), 40, targets={"cpu": cpu})


BULK = Workload("bulk", 4, depth=16, value_size=500000, set_percent=0, keys=64, first_key=10000)
CONTESTS = {contest.workload.name: contest for contest in [
    Contest(WORKLOADS["single"], floors={"cpu": 0.80, "rate": 1.0}, targets={"cpu": 0.50}),
    Contest(WORKLOADS["pipeline"], floors={"cpu": 0.20, "rate": 2.5}),
    Contest(WORKLOADS["multiget"], floors={"cpu": 0.65, "rate": 1.1}),
    Contest(WORKLOADS["large"], floors={"cpu": 0.80, "rate": 0.95}, targets={"cpu": 0.60}),
    Contest(WORKLOADS["lone"], floors={"cpu": 0.90, "rate": 0.95}),
    Contest(PACED, targets={"cpu": 0.80, "p50": 1.0, "p99": 1.0}),
    Contest(CHURN, targets={"cpu": 0.70}),
    on_forty("single", 0.50),
    on_forty("pipeline", 0.20),
    on_forty("multiget", 0.28),
    Contest(Workload("bystander", 1, beside=BULK), targets={"p99": 0.40}),
]}


def run_once(bench: Bench, contest: Contest) -> Rounds:
    with ExitStack() as stack:
        bench = Bench(stack, bench.options)
        options, servers = bench.options, bench.servers(contest.servers)
        if options.against:
            theirs = bench.mcring(servers, "other build", options.pool_setting,
                                  binary=options.against)
        elif options.builtin_proxy:
            theirs = bench.builtin_proxy(servers, options.builtin_proxy)
        else:
            theirs = bench.twemproxy(servers)
        ours = bench.mcring(servers, pool=options.pool_setting)
        ratios = compare(bench, contest.workload, ours, theirs)
    return ratios


def judge(ratios: Rounds, bounds: dict[str, float]) -> str:
    return ", ".join(ratios.judge(column, bound) for column, bound in bounds.items())


def measure_contest(bench: Bench, contest: Contest) -> bool:
    """
    A floor that seems missed is tried again with new processes, and the figures cover all attempts.
    The machine's state can shift a whole attempt, so it fails only if each one clearly misses.
    """
    name, options = contest.workload.name, bench.options
    attempts = [run_once(bench, contest)]
    if options.against or options.builtin_proxy or options.memcached != MEMCACHED:
        print_row(name, "ratio", attempts[0])
        return True
    ratios = attempts[0]
    while (len(attempts) < options.attempts
           and judge(ratios, contest.floors).count("meets") < len(contest.floors)):
        attempts.append(run_once(bench, contest))
        ratios = Rounds(ratios.rounds + attempts[-1].rounds)
    floors, targets = judge(ratios, contest.floors), judge(ratios, contest.targets)
    print_row(name, "ratio", ratios,
              "; ".join(filter(None, [floors and f"floor: {floors}",
                                      targets and f"target: {targets}"])))
    return any("MISSES" not in judge(attempt, contest.floors) for attempt in attempts)
