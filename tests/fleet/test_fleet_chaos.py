import os
import re

import pytest

from fleet_chaos import FleetChaos
from harness import BINARY
from processes import ROOT
from zone_chaos import ZoneChaos

SECONDS = float(os.environ.get("CHAOS_SECONDS", 12))
SEEDS = [int(seed) for seed in os.environ.get("CHAOS_SEEDS", "1").split()]
KINDS = {
    "only-proxies": {"breaks_servers": False},
    "fixed": {"resizes": False},
    "resizing": {},
    "replicated": {"replicas": 2},
    "mixed": {"versions": ["1.6.45", "1.6.9", "1.5.22", "1.6.12", "1.6.45"]},
}
RUNS = [(build, kind) for build in ("asan", "tsan") for kind in KINDS]
# The short test has each kind once, under one of the sanitizers.
if "CHAOS_SECONDS" not in os.environ:
    RUNS = RUNS[::2]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("build, kind", RUNS)
def test_a_fleet_keeps_its_promise_under_chaos(lab, build, kind, seed):
    print(f"to repeat: scripts/chaos {SECONDS:g} {seed}")
    binary = BINARY if build == "asan" else str(ROOT / "build/tsan/mcring")
    chaos = FleetChaos(lab, seed, binary, fleet="shop", **KINDS[kind])
    violations = chaos.run(SECONDS, clients=10)
    rings = set(re.findall(r"ring (\d+) is in force", chaos.logs()))
    hits = sum(bool(operation.versions) for operation in chaos.history)
    print(f"{len(chaos.history)} operations, {hits} hits, {len(chaos.all_proxies)} proxies, "
          f"{len(rings)} rings, {len(chaos.lags)} lags of up to {max(chaos.lags, default=0):.2f} s")
    assert not violations, f"seed {seed}: {len(violations)} violations, first {violations[0]}"
    assert hits and len(chaos.all_proxies) > len(chaos.proxies)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("build", ["asan", "tsan"] if "CHAOS_SECONDS" in os.environ else ["tsan"])
def test_full_servers_in_zones_keep_their_hits_under_chaos(lab, build, seed):
    binary = BINARY if build == "asan" else str(ROOT / "build/tsan/mcring")
    chaos = ZoneChaos(lab, seed, binary, fleet="shop")
    violations = chaos.run(SECONDS, clients=5)
    print(f"{len(chaos.history)} operations, {chaos.faults} faults, {chaos.kept} keys kept, "
          f"{len(chaos.all_proxies)} proxies, lags of up to {max(chaos.lags, default=0):.2f} s")
    assert not violations, f"seed {seed}: {len(violations)} violations, first {violations[0]}"
    assert chaos.evictions and "has all its copies again" in chaos.logs()


@pytest.mark.parametrize("kind", ["only-proxies", "fixed"])
def test_chaos_catches_proxies_that_are_no_fleet(lab, kind):
    runs = (FleetChaos(lab, seed, BINARY, **KINDS[kind]).run(6, clients=10) for seed in range(1, 6))
    assert any(violation.startswith("stale read") for found in runs for violation in found)
