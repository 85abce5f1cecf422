"""One proxy on real threads and real servers. The simulator tries far more orders of events."""

import pytest

from chaos import (BUILDS, IS_LONG, KEYS, SECONDS, SEEDS, Chaos, Operation, perform, stale_reads,
                   wrong_values)
from harness import BINARY, HAS_LIFETIMES, direct

POOLS = {
    "plain": {"hand_back": "on"},
    "replicated": {"replicas": 2, "hot_spread": "on"},
    "cached": {"hot_cache_ttl": "10s", "hand_back": "on"},
    "both": {"replicas": 2, "hot_cache_ttl": "10s"},
}
RUNS = [(build, ring, pool) for build in BUILDS for ring in ("fixed", "resizing") for pool in POOLS]


def assert_no_violation(chaos, *signs):
    print(f"to repeat: scripts/chaos {SECONDS:g} {chaos.seed}")
    violations = chaos.run(SECONDS, ["get_hits", "hints_repaired", "reloads", *signs])
    print(f"{len(chaos.history)} operations, {chaos.proxy.stats()['ejections']} ejections")
    assert not violations, f"{len(violations)} violations, first {violations[0]}"
    assert "is forgotten" not in chaos.proxy.log()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("build, ring, pool", RUNS if IS_LONG else [("tsan", "resizing", "both")])
def test_promises_hold_under_chaos(lab, build, ring, pool, seed):
    settings = {**POOLS[pool], **({"hand_back": "off"} if ring == "fixed" else {})}
    chaos = Chaos(lab, seed, BUILDS[build], ring == "resizing", **settings)
    rises = {"migration_bytes_moved": ring == "resizing",
             "hot_cache_hits": "hot_cache_ttl" in settings and HAS_LIFETIMES}
    if HAS_LIFETIMES:
        rises["replica_repairs"] = "replicas" in settings
    assert_no_violation(chaos, *filter(rises.get, rises))
    stats = chaos.proxy.stats()
    assert {name: bool(stats[name]) for name in rises} == rises and chaos.sent


@pytest.mark.skipif(not IS_LONG, reason="only scripts/chaos runs this")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("pool", ["plain", "both"])
def test_promises_hold_under_chaos_on_a_mixed_pool(lab, pool, seed):
    chaos = Chaos(lab, seed, BINARY, True, versions=["1.6.45", "1.6.9", "1.5.22", "1.6.12"],
                  **POOLS[pool])
    assert_no_violation(chaos, "migration_bytes_moved")


# The simulator has no TLS, so this is also where ASan sees its connections fail.
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("build, pool", [("asan", "replicated"), ("tsan", "plain")])
def test_no_read_is_stale_under_chaos_with_tls_and_a_login(lab, authority, build, pool, seed):
    certificate = authority.issue("127.0.0.1", "localhost")
    users = lab.file("app:secret\n", "users")
    options = ["-Y", str(users), "-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={certificate}"]
    chaos = Chaos(lab, seed, BUILDS[build], True, options, tls="on", tls_ca=authority.path,
                  auth_file=users, **POOLS[pool])
    for relay in chaos.relays:
        relay.server.tls, relay.server.login = authority.client_context(), "app secret"
    assert_no_violation(chaos)


def test_the_checker_finds_each_fault_that_is_planted(lab):
    chaos = Chaos(lab, 1, BINARY, count=2)
    chaos.proxy.reload(timeout="10s")
    client, key = chaos.proxy.client(), KEYS[0]

    def violations_after(*operations):
        chaos.history += perform(client, operations)
        return {violation.split()[0] for violation in chaos.violations(chaos.history)}

    def plant(relay, value):
        with direct(relay.server) as backend:
            assert backend.set(key, value) == b"STORED"

    owner, other = sorted(chaos.relays,
                          key=lambda relay: chaos.proxy.lists([key])[key].index(relay.address))
    add = Operation(0, 3, "add", KEYS[1])
    assert not violations_after(Operation(0, 1, "set", key), Operation(0, 2, "set", key), add,
                                Operation(0, 4, "get", key))
    plant(other, "[1]")
    assert violations_after() == {"copies"}
    plant(owner, "[1]")
    assert violations_after(Operation(0, 5, "get", key)) == {"stale"}
    plant(owner, "<3>")
    assert "wrong" in violations_after(Operation(0, 6, "get", key))
    client.call(add.request())
    assert "operation" in violations_after()


def test_the_checker_allows_what_concurrency_allows():
    def history(second_start, read_start):
        return [Operation(0, 1, "set", "key1", 0, 2, True),
                Operation(1, 2, "delete", "key1", second_start, 5, True),
                Operation(2, 3, "get", "key1", read_start, 9, versions=(1,))]

    assert len(list(stale_reads(history(3, 6)))) == 1
    assert not list(stale_reads(history(1, 6)))
    assert not list(stale_reads(history(3, 4)))
    assert not list(wrong_values(history(3, 6)))
