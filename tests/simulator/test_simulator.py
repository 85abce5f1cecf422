"""Runs the listed seeds and a few mutants, and tests the simulator's own command line."""

import os
import re
import signal
import subprocess

import pytest

import mutants
from fleet.test_model import SAFEGUARDS
from processes import ROOT

pytestmark = pytest.mark.only_computes

PLAIN, SANITIZED = (str(ROOT / "build" / build / "simulator") for build in ("plain", "asan"))
# There is one for each check, and some that need two faults within milliseconds of each other.
FEW_MUTANTS = ["hints", "own-outages", "at-most-once", "needless-quarantine", "endless-migration",
               "leak", "token", "undo", "wait-before-mark", "sweep-grace", "lost-seal"]
SANITIZED_SEEDS = 6


def simulate(*arguments, program=PLAIN):
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)


def listed_lines():
    lines = (line.partition("#")[0].split() for line in mutants.SEED_LIST.read_text().splitlines())
    return [words for words in lines if words]


def listed_seeds():
    ranges = ([int(number) for number in words[0].split("-")] for words in listed_lines())
    return sorted({seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)})


def plan_of(seed):
    """The first line of a replay."""
    with subprocess.Popen([PLAIN, "--seed", str(seed)], stdout=subprocess.PIPE, text=True,
                          start_new_session=True) as child:
        line = child.stdout.readline()
        os.killpg(child.pid, signal.SIGKILL)
    return line


def test_each_listed_seed_fails_exactly_what_the_list_says():
    result = simulate("--seeds", mutants.SEED_LIST)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.startswith(f"{len(listed_seeds())} seeds")


def scenarios():
    return simulate("--scenario", "?").stderr.rpartition(":")[2].split()


@pytest.mark.parametrize("program, rounds", [(PLAIN, mutants.SEEDS_FOR_A_SCENARIO), (SANITIZED, 1)])
def test_every_scenario_passes(program, rounds):
    result = simulate("--scenario", "all", "--first", 1, "--count", rounds * len(scenarios()),
                      program=program)
    assert result.returncode == 0 and result.stderr == "", result.stdout + result.stderr


def test_every_scenario_has_a_mutant():
    named = {mutants.read_mutant(name).scenario for name in mutants.all_names()}
    assert named - {""} == set(scenarios())


def test_the_listed_seeds_have_every_toggle():
    seen = {word for seed in listed_seeds() for word in plan_of(seed).split()}
    assert mutants.all_toggles() - seen == set()


@pytest.mark.parametrize("seed", listed_seeds()[:SANITIZED_SEEDS])
def test_a_replay_is_the_same_under_the_sanitizers(seed):
    plain, sanitized = (simulate("--seed", seed, "--trace", "r000", program=program)
                        for program in (PLAIN, SANITIZED))
    assert sanitized.stderr == "" and ": crash: " not in sanitized.stdout
    assert " > s" in plain.stdout and "is ready" in plain.stdout
    assert plain.stdout.splitlines()[:-1] == sanitized.stdout.splitlines()[:-1]


def test_a_failure_shows_its_seed_its_check_and_what_happened_to_its_key():
    mutant = mutants.read_mutant("journal")
    mutants.build(mutant.program)
    seed = re.search(r"(?m)^(\d+) # catches journal$", mutants.SEED_LIST.read_text())[1]
    result = simulate("--seed", seed, program=ROOT / mutant.program)
    key = re.search(rf"(?m)^seed {seed}: fresh: \w+ (r\d+) ", result.stdout)[1]
    assert re.search(rf"!   [\d.]+: {key} on s\d+: \w+.*, by p\d", result.stdout)
    assert result.returncode == 1 and ", 1 failures" in result.stdout.splitlines()[-1]


def test_a_seed_that_passes_but_is_listed_as_failing_is_a_failure(tmp_path):
    (tmp_path / "list").write_text("1 crash\n")
    result = simulate("--seeds", tmp_path / "list")
    assert result.returncode == 1 and "seed 1: crash: it passes" in result.stdout


def test_it_tries_seeds_for_the_given_time():
    last = simulate("--seconds", 1, "--first", 1).stdout.splitlines()[-1]
    assert re.match(r"[1-9]\d* seeds, [\d.]+ simulated hours, \d+ failures", last)


def test_sifted_seeds_have_what_was_asked_for():
    """The mutant fails on every seed with a fleet, and so shows which were chosen."""
    mutant = mutants.read_mutant("eager-rounds")
    mutants.build(mutant.program)
    seeds = mutants.simulate(mutant.program, "--first", 1, "--count", 3, "--with",
                             "fleet,zones,reload", "--without", "permanent,churn,resize")
    plans = [set(plan_of(seed).split()) for seed in seeds]
    assert len(plans) == 3
    assert all({"fleet", "zones", "reload"} <= plan and "resize" not in plan for plan in plans)


def test_a_large_run_reports_messages_and_bytes():
    output = simulate("--proxies", 20, "--servers", 12).stdout
    rows = {name: [float(cell) for cell in cells.split()]
            for name, cells in re.findall(r"(?m)^([a-z ]+?) +([\d. ]+)$", output)}
    assert list(rows) == ["starting", "idle", "under load", "a third away", "returning"]
    seconds, messages, own_messages, *_ = rows["idle"]
    assert seconds == 10 and 20 < messages == own_messages <= 20 * 20
    assert rows["under load"][1] > rows["under load"][2] and rows["a third away"][3] > 0


@pytest.mark.parametrize("arguments, message", [
    (["--seed", "x"], '"x" is no number'),
    (["--seconds", "0"], '"0" is no number from 1'),
    (["--with", "fleet,flet"], '"flet" is not among'),
    (["--with", "fleet,hand-back", "--count", "1"], "no seed fits"),
    (["--seeds", "/nowhere"], "No such file"),
    (["--seeds", __file__], ":1: expected a seed"),
    (["--scenario", "waiting"], '"waiting" is no scenario; choose from: waiting-copy'),
    (["7"], 'unknown argument "7"'),
])
def test_a_mistake_in_its_options_is_named(arguments, message):
    result = simulate(*arguments)
    assert result.returncode == 2 and message in result.stderr


@pytest.mark.parametrize("name", FEW_MUTANTS)
def test_a_mutant_is_caught(name):
    mutant = mutants.read_mutant(name)
    mutants.build(mutant.program)
    assert mutants.find_catch(mutant)


@pytest.mark.parametrize("name", mutants.all_names())
def test_a_mutant_still_fits_the_source_and_has_a_seed_or_a_scenario(name):
    subprocess.run(["patch", "--dry-run", "--fuzz=0", "-p1", "-i",
                    mutants.PATCHES / f"{name}.patch"], cwd=ROOT, check=True)
    is_listed = f"# catches {name}\n" in mutants.SEED_LIST.read_text()
    assert is_listed != bool(mutants.read_mutant(name).scenario)


def test_each_broken_model_has_a_mutant():
    covered = {model for name in mutants.all_names() for model in mutants.read_mutant(name).models}
    assert covered == {f"{model} {macros.split()[0]}" for model, macros in SAFEGUARDS}
