import os

import pytest

from chaos import Chaos, Operation, stale_reads
from harness import BINARY
from processes import ROOT

SECONDS = float(os.environ.get("CHAOS_SECONDS", 10))
SEEDS = [int(seed) for seed in os.environ.get("CHAOS_SEEDS", "1").split()]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("binary", [BINARY, str(ROOT / "build/tsan/mcring")], ids=["asan", "tsan"])
@pytest.mark.parametrize("resizes", [False, True], ids=["fixed", "resizing"])
def test_promises_hold_under_chaos(lab, binary, seed, resizes):
    print(f"to repeat: scripts/chaos {SECONDS:g} {seed}")
    chaos = Chaos(lab, seed, binary, resizes)
    violations = chaos.run(SECONDS)
    assert not violations, f"seed {seed}: {len(violations)} violations, first {violations[0]}"
    stats = chaos.proxy.stats()
    print(f"{len(chaos.history)} operations, {stats['ejections']} ejections")
    assert stats["get_hits"] and stats["hints_repaired"] and stats["reloads"] and chaos.sent
    assert bool(stats["migration_bytes_moved"]) == resizes


def test_chaos_catches_a_build_without_hint_repair(lab):
    violations = Chaos(lab, 1, str(ROOT / "build/asan/mcring-without-hints")).run(8)
    assert any(violation.startswith("stale read") for violation in violations)


def test_the_checker_allows_what_concurrency_allows():
    def history(second_start, read_start):
        return [Operation(0, 1, "set", "key1", 0, 2, True),
                Operation(1, 2, "delete", "key1", second_start, 5, True),
                Operation(2, 3, "get", "key1", read_start, 9, versions=(1,))]

    assert len(list(stale_reads(history(3, 6)))) == 1
    assert not list(stale_reads(history(1, 6)))
    assert not list(stale_reads(history(3, 4)))
