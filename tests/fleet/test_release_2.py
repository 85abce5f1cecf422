"""Proxies of this release and of release 2 serve together, in an upgrade and in a rollback."""

import fcntl
import subprocess
from pathlib import Path

import pytest

from fleets import (KEYS, RECORD, Witness, await_outage, await_repair, await_ring, delete_all,
                    fleet, owned_by, read_all, roll_call, status)
from harness import direct
from processes import ROOT, wait_for

pytestmark = pytest.mark.mostly_waits

COMMIT = "b29d828"
DIRECTORY = ROOT / "build" / COMMIT


@pytest.fixture
def release_2():
    if subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT, capture_output=True).returncode:
        pytest.skip("the project's history is not here")
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    with open(DIRECTORY / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (DIRECTORY / "build/mcring").exists():
            source = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", DIRECTORY], input=source, check=True)
            subprocess.run(["make", "-s", "-j2", "CFLAGS=-O0", "build/mcring"], cwd=DIRECTORY,
                           check=True)
    return {"binary": str(DIRECTORY / "build/mcring")}


def test_an_upgrade_and_a_rollback_cost_no_hit_also_in_a_resize(lab, release_2):
    servers = lab.servers(4)
    proxies = fleet(lab, servers[:3], 2, **release_2)

    def replace(index, listed, **options):
        leaving, (proxies[index],) = proxies[index], fleet(lab, listed, 1, **options)
        witness.use(proxies)
        leaving.crash()
        witness.advance(500)

    with Witness(proxies) as witness:
        replace(0, servers[:3])
        for proxy in proxies:
            proxy.reload(servers[1:])
        await_ring(proxies, servers[1:], "switched")
        replace(1, servers[1:])
        await_ring(proxies, servers[1:])
        for proxy in proxies:
            proxy.reload(servers)
        await_ring(proxies, servers, "switched")
        replace(0, servers, **release_2)
        replace(1, servers, **release_2)
        await_ring(proxies, servers)
    witness.assert_flawless()


def test_a_roll_call_says_that_proxies_of_release_2_are_missing(lab, release_2):
    servers = lab.servers(2)
    (old,), (new,) = fleet(lab, servers, 1, **release_2), fleet(lab, servers, 1)
    with Witness([old, new]) as witness:
        for _ in range(2):
            view = roll_call(new.address)
            assert [proxy["pid"] for proxy in view["proxies"]] == [new.pid]
            assert "an earlier release" in view["may_be_missing"][0]
    witness.assert_flawless()
    old.crash()
    assert roll_call(new.address)["may_be_missing"] == []


@pytest.mark.parametrize("writer_is_old", [False, True])
@pytest.mark.parametrize("loses_hints", [False, True])
def test_neither_release_reads_what_the_other_has_overwritten_in_an_outage(
        lab, release_2, writer_is_old, loses_hints):
    absent, stand_in, _ = servers = lab.relays(3)
    (old,), (new,) = fleet(lab, servers, 1, **release_2), fleet(lab, servers, 1)
    writer, reader = (old, new) if writer_is_old else (new, old)
    theirs = owned_by(writer, absent)
    writer.client().set_many(theirs, "old")
    absent.cut()
    await_outage(writer, absent)
    writer.client().set_many(theirs, "new")
    assert set(read_all(reader, theirs).values()) == {b"new"}
    if loses_hints:
        with direct(stand_in.server) as backend:
            delete_all(backend, [key for key in wait_for(backend.dump) if ":index:" in key])
    absent.restore()
    wait_for(lambda: all(b"old" not in read_all(proxy, theirs).values()
                         or pytest.fail("a stale read") for proxy in (old, new))
             and not status(old)["owed"], seconds=60)
    await_repair([old, new])
    delete_all(writer.client(), theirs)
    absent.cut()
    assert not read_all(old, theirs) and not read_all(new, theirs)


def test_the_record_and_journals_that_release_2_has_stored_open(lab):
    """Release 2 wrote key0 to key199 past the first of these servers, and was killed."""
    servers = [lab.server(address=f"127.0.2.{number}:11297") for number in (1, 2, 3)]
    for number, server in enumerate(servers, 1):
        with direct(server) as backend:
            backend.set_many(KEYS[:400], "old")
            commands = (Path(__file__).parent / f"release_2/server{number}").read_bytes()
            assert set(backend.exchange(commands).split()) == {b"STORED"}
            assert backend.get(RECORD).startswith(b"mcring-fleet 1\n")
    (proxy,) = fleet(lab, servers, 1)
    await_repair([proxy])
    assert read_all(proxy, owned_by(proxy, servers[0], KEYS[:400])) == dict.fromkeys(
        owned_by(proxy, servers[0], KEYS[200:400]), b"old")
    assert "is founded" not in proxy.log()
