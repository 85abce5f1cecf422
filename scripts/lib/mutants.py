"""Checks that the listed seeds catch each mutant, or searches for seeds that do."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Optional

from processes import ROOT

PATCHES = ROOT / "tests/simulator/mutants"
SEED_LIST = ROOT / "tests/simulator/seeds.txt"
ORIGINAL = "build/plain/simulator"
# A search leaves every toggle out that it does not need, but these. The others would only
# take time, and excuse what the mutant does wrong.
HARMLESS = set("""
    fleet uncoordinated threads stalls drift zones slow-migration no-evictions overlap sick-proxy
    long-faults long-timeout hasty-changes frequent-strikes reload dns-outage zone-loss
""".split())
# It leaves out strikes at these messages too, which are so frequent that they drown the others.
FREQUENT_CLASSES = set("""
    get/r set/r me/r mg/r delete/r get/c ms/key-lock md/key-lock version/ mg/fleet:record
    gets/fleet:record cas/fleet:record get/fleet:gate
""".split())
SEEDS_FOR_A_CHANCE_FAILURE = 1000
SEEDS_FOR_A_SCENARIO = 12

# The checks that each seed has failed, with what they said.
Failures = dict[int, dict[str, str]]


@dataclass
class Mutant:
    name: str
    checks: set[str]  # One of these must catch it.
    symptom: str  # What that check says must contain this.
    search: list[str]  # What a seed must have, as for --with, or lack if it begins with a minus.
    scenario: str  # If it has one, that catches it instead of a listed seed.
    models: list[str]  # The variants of the Spin models that lack the same safeguard.

    @property
    def program(self) -> str:
        return f"build/plain/mutants/{self.name}/simulator"

    def caught_by(self, failures: Failures) -> set[int]:
        return {seed for seed, said in failures.items()
                if any(self.symptom in said[check] for check in self.checks & set(said))}


def read_mutant(name: str) -> Mutant:
    fields = dict(re.findall(r"(?m)^(Check|Symptom|Search|Scenario|Model): (.*)$",
                             (PATCHES / f"{name}.patch").read_text()))
    return Mutant(name, set(fields["Check"].split()), fields.get("Symptom", ""),
                  fields.get("Search", "").split(), fields.get("Scenario", ""),
                  re.findall(r"\w+ WITHOUT_\w+", fields.get("Model", "")))


def all_names() -> list[str]:
    return sorted(path.stem for path in PATCHES.glob("*.patch"))


def build(*programs: str) -> None:
    subprocess.run(["make", "-s", f"-j{len(os.sched_getaffinity(0))}", "VARIANT=plain", *programs],
                   cwd=ROOT, check=True)


def simulate(program: str, *arguments: object) -> Failures:
    result = subprocess.run([ROOT / program, *map(str, arguments)], stdout=subprocess.PIPE,
                            text=True)
    if result.returncode not in (0, 1):
        sys.exit(f"{program} has ended with status {result.returncode}")
    failures: Failures = {}
    for seed, check, text in re.findall(r"(?m)^seed (\d+)[^:]*: ([\w-]+): (.*)$", result.stdout):
        if not text.startswith("it passes"):
            failures.setdefault(int(seed), {})[check] = text
    return failures


def simulate_lines(program: str, lines: list[str], *options: str) -> Failures:
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("".join(f"{line}\n" for line in lines))
        file.flush()
        return simulate(program, "--seeds", file.name, *options) if lines else {}


def is_listed_for(line: str, mutant: Mutant) -> bool:
    return line.endswith(f"# catches {mutant.name}")


def find_catch(mutant: Mutant) -> Optional[str]:
    """It is a check that fails on one of the mutant's own seeds with it, and passes without it."""
    lines = [line for line in SEED_LIST.read_text().splitlines() if is_listed_for(line, mutant)]
    options = []
    if mutant.scenario:
        lines, options = [f"1-{SEEDS_FOR_A_SCENARIO}"], ["--scenario", mutant.scenario]
    failures = simulate_lines(mutant.program, lines, *options)
    seeds = mutant.caught_by(failures)
    original = simulate_lines(ORIGINAL, [str(seed) for seed in seeds], *options)
    for seed in sorted(seeds):
        for check in sorted(mutant.checks & set(failures[seed]) - set(original.get(seed, {}))):
            return f"seed {seed}: {check}: {failures[seed][check]}"
    return None


def check(mutant: Mutant) -> bool:
    catch = find_catch(mutant)
    print(f"{mutant.name:24} {f'caught by {catch}'[:140] if catch else 'SURVIVES'}", flush=True)
    return catch is not None


def keep_seed(mutant: Mutant, seed: int) -> None:
    lines = [line for line in SEED_LIST.read_text().splitlines() if not is_listed_for(line, mutant)]
    lines.append(f"{seed} # catches {mutant.name}")
    SEED_LIST.write_text("".join(f"{line}\n" for line in lines))


def all_toggles() -> set[str]:
    usage = subprocess.check_output([ROOT / ORIGINAL, "--help"], text=True)
    return set(usage.rpartition(":\n")[2].split())


def sifting_for(traits: list[str]) -> list[str]:
    wanted = [name for name in traits if not name.startswith("-")]
    unwanted = {name[1:] for name in traits if name.startswith("-")} | all_toggles() - HARMLESS
    unwanted |= FREQUENT_CLASSES if any("/" in name for name in wanted) else set()
    return ["--with", ",".join(wanted), "--without", ",".join(sorted(unwanted - set(wanted)))]


def search(mutant: Mutant, seconds: float) -> bool:
    """
    Any change shifts the order of events, and so may by chance reveal a fault that the original has
    too. That is rare, so several seeds must fail with the mutant alone, and more in a long search.
    """
    sifting = sifting_for(mutant.search)
    caught: set[int] = set()
    tried, deadline, is_found = 0, time.monotonic() + seconds, False
    while not is_found and time.monotonic() < deadline:
        count = min(max(tried // 2, 4), 40)
        seeds = mutant.caught_by(
            simulate(mutant.program, *sifting, "--first", tried * 10 ** 11, "--count", count))
        caught |= seeds - set(simulate_lines(ORIGINAL, [str(seed) for seed in seeds]))
        tried += count
        is_found = len(caught) >= 2 + tried // SEEDS_FOR_A_CHANCE_FAILURE
    print(f"{mutant.name:24} of {tried} seeds, {len(caught)} fail only with it"
          f"{'' if is_found else ': NOT FOUND'}", flush=True)
    if is_found:
        keep_seed(mutant, min(caught))
    return is_found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the mutants (default: all)")
    parser.add_argument("--search", type=float, metavar="SECONDS",
                        help="find seeds for each, within that time, and put them in the list")
    options = parser.parse_args()
    if set(options.names) - set(all_names()):
        parser.error(f"choose from: {' '.join(all_names())}")
    mutants = [read_mutant(name) for name in options.names or all_names()]
    build(ORIGINAL, *(mutant.program for mutant in mutants))
    results = [check(mutant) if options.search is None or mutant.scenario
               else search(mutant, options.search) for mutant in mutants]
    print(f"mutants: {sum(results)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
