"""Has Spin check the models of the fleet protocol, whole and with each safeguard left out."""
import re
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.model

MODELS = Path(__file__).parent
MEMORY_MB = 1400
DEPTH = 100_000
# States are stored whole, without being packed first. The same ones are visited.
FOR_SPEED = ["-DNOCOMP", "-DSFH", "-DNOFAIR"]

# A lease of one tick keeps a search small, and one of two lets the timers start out of step.
WHOLE = [
    ("ring_change", ""),
    ("ring_change", "LEASE=2 WRITES=1"),
    ("copies", "LOSSES=0"),
    ("copies", "WRITES=1"),
    ("copies", "LEASE=2 WRITES=1"),
    ("copies", "WRITES=1 RESERVED_COPIES WITH_INTERRUPTED_COPY WITH_LOST_GATE"),
]

# These bounds are no wider than those of a whole model above, so the macro is what breaks it.
SMALL = {"ring_change": "WRITES=1 FRESHNESS_ONLY", "copies": "WRITES=1"}

SAFEGUARDS = [
    ("copies", "WITHOUT_SOURCE_RULE"),
    ("copies", "WITHOUT_TARGET_RULE"),
    ("copies", "WITHOUT_CHECK_ON_TARGET"),
    ("copies", "WITHOUT_CHECK_ON_SOURCE"),
    ("copies", "WITHOUT_REWRITE"),
    ("ring_change", "WITHOUT_LEASE"),
    ("ring_change", "WITHOUT_ANNOUNCED_STEP"),
    ("ring_change", "WITHOUT_ANNOUNCED_WAIT"),
    ("ring_change", "WITHOUT_SWITCHED_WAIT"),
    ("ring_change", "WITHOUT_WAIT_AFTER_DUMP"),
    ("ring_change", "WITHOUT_FOLLOWING"),
    ("ring_change", "WITHOUT_ROUTING_ANEW"),
]

ASSUMPTIONS = [
    ("copies", "WITH_INTERRUPTED_COPY"),
    ("copies", "WITH_LOST_GATE"),
]


def run(directory, *command):
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def verify(directory, model, macros, optimization):
    """Returns the verifier's report. The models may block, so end states are not checked."""
    for source in MODELS.glob("*.pml"):
        (directory / source.name).write_text(source.read_text())
    run(directory, "spin", *(f"-D{macro}" for macro in macros.split()), "-a", f"{model}.pml")
    run(directory, "gcc", optimization, "-w", "-DSAFETY", "-DNOREDUCE", *FOR_SPEED,
        f"-DMEMLIM={MEMORY_MB}", "-o", "pan", "pan.c")
    report = run(directory, "./pan", "-E", "-n", "-w23", f"-m{DEPTH}")
    print(report)
    return report


@pytest.mark.parametrize("model, macros", WHOLE)
def test_the_protocol_keeps_the_promise(tmp_path, model, macros):
    report = verify(tmp_path, model, macros, "-O1")
    assert re.search(r"errors: 0$", report, re.MULTILINE)
    assert "Full statespace search" in report
    assert not re.search("not completed|depth too small|out of memory|MEMLIM", report)
    assert int(re.search(r"depth reached (\d+)", report)[1]) < DEPTH - 1


@pytest.mark.parametrize("model, macros", SAFEGUARDS + ASSUMPTIONS)
def test_a_weaker_protocol_has_a_stale_read(tmp_path, model, macros):
    report = verify(tmp_path, model, f"{SMALL[model]} {macros}", "-O0")
    assert "assertion violated fresh_read " in report
