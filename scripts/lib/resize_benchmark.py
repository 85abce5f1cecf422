"""Grows a pool from four servers to five under load, and shrinks it again."""

import argparse
import json
import signal
import statistics
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from measuring import LOAD_CPU, Bench, Proxy
from processes import ROOT, connect, free_port

CALM_SECONDS = 5


@dataclass
class Second:
    gets: int
    misses: int
    stale: int
    latencies: dict[str, int]  # requests by microseconds, rounded up to ten


@dataclass
class Phase:
    name: str
    seconds: list[Second]
    duration: float = 0


def hit_rate(second: Second) -> float:
    return 100 * (1 - second.misses / second.gets)


def p99(seconds: list[Second]) -> int:
    counts = sum((Counter(second.latencies) for second in seconds), Counter[str]())
    slower = sum(counts.values()) / 100
    for latency in sorted(map(int, counts), reverse=True):
        slower -= counts[str(latency)]
        if slower < 0:
            break
    return latency


class Load:
    def __init__(self, bench: Bench, ports: tuple[int, int], keys: int) -> None:
        arguments = map(str, [*ports, bench.options.connections, keys])
        self.child = bench.stack.enter_context(subprocess.Popen(
            ["taskset", "-c", str(LOAD_CPU), str(ROOT / "build/resize"), *arguments],
            stdout=subprocess.PIPE))
        bench.stack.callback(self.child.kill)

    def second(self) -> Second:
        assert self.child.stdout is not None
        return Second(**json.loads(self.child.stdout.readline()))

    def watch(self, name: str, seconds: int) -> Phase:
        return Phase(name, [self.second() for _ in range(seconds)])


def is_migrating(proxy: Proxy) -> bool:
    with connect(f"127.0.0.1:{proxy.port}") as connection:
        connection.sendall(b"stats\r\nquit\r\n")
        return b"migration_active 1" in connection.makefile("rb").read()


def resize_mcring(bench: Bench, keys: int) -> list[Phase]:
    servers = bench.servers(5)
    proxy = bench.mcring(servers[:4])
    path = bench.directory / f"{proxy.port}.ini"
    four = path.read_text()
    load = Load(bench, (proxy.port, proxy.port), keys)
    phases = [load.watch("calm", CALM_SECONDS)]
    for name, text in [("4 to 5", f"{four}server = {servers[4]}\n"), ("5 to 4", four)]:
        path.write_text(text)
        proxy.process.child.send_signal(signal.SIGHUP)
        start = time.monotonic()
        phase = load.watch(name, 1)
        while is_migrating(proxy):
            phase.seconds.append(load.second())
        phase.duration = time.monotonic() - start
        phases += [phase, load.watch("calm", CALM_SECONDS)]
    return phases


def resize_twemproxy(bench: Bench, keys: int, like: list[Phase]) -> list[Phase]:
    """It cannot reload, so it is replaced."""
    servers = bench.servers(5)
    proxy = bench.twemproxy(servers[:4])
    ports = (proxy.port, free_port())
    load = Load(bench, ports, keys)
    phases = []
    for phase in like:
        if phase.name != "calm":
            is_growing = phase.name == "4 to 5"
            successor = bench.twemproxy(servers[:4 + is_growing], ports[is_growing])
            proxy.process.kill()
            proxy = successor
        phases.append(load.watch(phase.name, len(phase.seconds)))
    # The last successor would be stopped before the load, which would then fail to reconnect.
    load.child.kill()
    return phases


def report(name: str, keys: int, phases: list[Phase]) -> bool:
    """The calm seconds after a change count toward its hit rate and stale reads."""
    usual = p99([second for phase in phases[::2] for second in phase.seconds])
    meets = True
    for phase, after in zip(phases[1::2], phases[2::2]):
        lowest = min(map(hit_rate, phase.seconds + after.seconds))
        stale = sum(second.stale for second in phase.seconds + after.seconds)
        ratio = p99(phase.seconds) / usual
        worst = max(p99([second]) for second in phase.seconds) / usual
        rate = statistics.mean(second.gets for second in phase.seconds)
        duration = f"{phase.duration:.0f} s" if phase.duration else ""
        print(f"| {name} | {keys:,} | {phase.name} | {lowest:.2f}% | {stale:,} | {usual:.0f} us | "
              f"{ratio:.2f} / {worst:.2f} | {rate:,.0f} | {duration} |", flush=True)
        meets &= lowest >= 99.9 and stale == 0 and ratio <= 2
    return meets


def draw(path: Path, runs: dict[str, list[Phase]]) -> None:
    length = sum(len(phase.seconds) for phase in runs["mcring"])

    def x(second: float) -> str:
        return f"{60 + 680 * second / length:.1f}"

    def y(percent: float) -> str:
        return f"{40 + (100 - percent) * 8:.1f}"

    parts = ['<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 320" width="760" '
             'font-family="sans-serif" font-size="13">',
             '<rect width="760" height="320" fill="white"/>',
             f'<text x="740" y="300" text-anchor="end">hit rate over {length} seconds</text>']
    for percent in range(70, 101, 10):
        parts.append(f'<path d="M60 {y(percent)}H740" stroke="#ddd"/>'
                     f'<text x="52" y="{y(percent - 0.5)}" text-anchor="end">{percent}%</text>')
    start = 0
    for phase in runs["mcring"]:
        if phase.name != "calm":
            parts.append(f'<path d="M{x(start)} 28V280" stroke="#999" stroke-dasharray="4"/>'
                         f'<text x="{x(start)}" y="22">{phase.name} servers</text>')
        start += len(phase.seconds)
    for index, (name, colour) in enumerate([("twemproxy", "#c44"), ("mcring", "#27b")]):
        seconds = [second for phase in runs[name] for second in phase.seconds]
        points = " ".join(f"{x(number + 0.5)},{y(hit_rate(second))}"
                          for number, second in enumerate(seconds))
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="3"/>'
                     f'<text x="{60 + 100 * index}" y="300" fill="{colour}">{name}</text>')
    path.write_text("\n".join([*parts, "</svg>", ""]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", type=int, default=[100000, 1000000])
    parser.add_argument("--connections", type=int, default=16)
    parser.add_argument("--alone", action="store_true", help="leave twemproxy out")
    parser.add_argument("--chart", type=Path, help="draw the last run's hit rates into this SVG")
    parser.add_argument("--proxy-setting", action="append", default=[], metavar="'NAME = VALUE'")
    parser.set_defaults(binary=str(ROOT / "build/mcring"))
    options = parser.parse_args()

    print("| Proxy | Keys | Servers | Lowest hit rate | Stale reads | Usual p99 | "
          "p99 ratio, overall / worst second | Gets/s | Took |\n|" + " --- |" * 9)
    meets = True
    for keys in options.keys:
        with ExitStack() as stack:
            ours = resize_mcring(Bench(stack, options), keys)
        meets &= report("mcring", keys, ours)
        if options.alone:
            continue
        with ExitStack() as stack:
            theirs = resize_twemproxy(Bench(stack, options), keys, ours)
        report("twemproxy", keys, theirs)
        if options.chart:
            draw(options.chart, {"mcring": ours, "twemproxy": theirs})
    return 0 if meets else 1


if __name__ == "__main__":
    sys.exit(main())
