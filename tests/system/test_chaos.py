import os

import pytest

from chaos import Chaos, Operation, stale_reads
from harness import BINARY, HAS_LIFETIMES
from processes import ROOT

SECONDS = float(os.environ.get("CHAOS_SECONDS", 10))
SEEDS = [int(seed) for seed in os.environ.get("CHAOS_SEEDS", "1").split()]
POOLS = {
    "plain": {},
    "replicated": {"replicas": 2, "hot_spread": "on"},
    "cached": {"hot_cache_ttl": "10s"},
    "both": {"replicas": 2, "hot_cache_ttl": "10s"},
}
RUNS = [(build, ring, pool) for build in ("asan", "tsan") for ring in ("fixed", "resizing")
        for pool in POOLS]
# The short test has each pool once under each sanitizer and with each kind of ring.
if "CHAOS_SECONDS" not in os.environ:
    RUNS = RUNS[0:4:2] + RUNS[5:8:2] + RUNS[9:12:2] + RUNS[12::2]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("build, ring, pool", RUNS)
def test_promises_hold_under_chaos(lab, build, ring, pool, seed):
    print(f"to repeat: scripts/chaos {SECONDS:g} {seed}")
    binary = BINARY if build == "asan" else str(ROOT / "build/tsan/mcring")
    chaos = Chaos(lab, seed, binary, ring == "resizing", **POOLS[pool])
    violations = chaos.run(SECONDS)
    assert not violations, f"seed {seed}: {len(violations)} violations, first {violations[0]}"
    assert "is forgotten" not in chaos.proxy.log()
    stats = chaos.proxy.stats()
    print(f"{len(chaos.history)} operations, {stats['ejections']} ejections")
    assert stats["get_hits"] and stats["hints_repaired"] and stats["reloads"] and chaos.sent
    assert bool(stats["migration_bytes_moved"]) == (ring == "resizing")
    assert bool(stats["replica_repairs"]) == ("replicas" in POOLS[pool]) or not HAS_LIFETIMES
    assert bool(stats["hot_cache_hits"]) == ("hot_cache_ttl" in POOLS[pool] and HAS_LIFETIMES)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("pool", ["plain", "both"])
def test_promises_hold_under_chaos_on_a_mixed_pool(lab, pool, seed):
    chaos = Chaos(lab, seed, BINARY, True, versions=["1.6.45", "1.6.9", "1.5.22", "1.6.12"],
                  **POOLS[pool])
    assert not chaos.run(SECONDS)
    stats = chaos.proxy.stats()
    assert stats["get_hits"] and stats["hints_repaired"] and stats["migration_bytes_moved"]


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


@pytest.mark.parametrize("seed", SEEDS)
def test_no_read_is_stale_under_chaos_with_tls_and_a_login(lab, authority, seed):
    certificate = authority.issue("127.0.0.1", "localhost")
    users = lab.file("app:secret\n", "users")
    options = ["-Y", str(users), "-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={certificate}"]
    chaos = Chaos(lab, seed, BINARY, True, options, tls="on", tls_ca=authority.path,
                  auth_file=users, replicas=2)
    for relay in chaos.relays:
        relay.server.tls, relay.server.login = authority.client_context(), "app secret"
    assert not chaos.run(SECONDS)
    assert chaos.proxy.stats()["get_hits"] and chaos.proxy.stats()["hints_repaired"]
