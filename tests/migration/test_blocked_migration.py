"""Migrations on servers that are full, slow to list their keys, or unable to."""

import json
import os
import threading
import time

import pytest

from harness import direct, storage
from pools import KEYS, held_by, settle
from processes import wait_for

FEW_KEYS = KEYS[:400]
BRIEFLY = {"migration_window": "300ms", "migration_rate": 100000}
MARK = "mcring:own:leftovers"


def fill(server):
    """Leaves no room for an item as small as a lock or a lease."""
    with direct(server) as backend:
        for size in (0, 20, 40):
            while b"ERROR" not in backend.exchange(b"".join(
                    storage("set", os.urandom(10).hex(), b"x" * size) for _ in range(500))):
                pass


def unlistable(lab, kind):
    return lab.server("-X") if kind == "-X" else lab.imitation("1.6.17", managed=True)


def test_a_full_server_is_drained(lab):
    full, new = lab.server("-M", "-m", "2", "-I", "512k"), lab.server()
    proxy = lab.proxy([full], proxy={"migration_rate": 100000})
    client = proxy.client()
    client.set_many(KEYS, "v")
    fill(full)
    proxy.reload([new])
    proxy.wait_for_log(f"server {full.address} is drained, and safe to switch off")
    assert "cannot hold a lease" in proxy.log() and proxy.stats()["ejections"] == 0
    assert not held_by(full) and len(held_by(new)) == len(KEYS)


@pytest.mark.mostly_waits
def test_keys_stay_in_use_on_their_old_server_while_the_new_one_is_full(lab):
    old, full = lab.relays(1)[0], lab.server("-M", "-m", "2", "-I", "512k")
    dumps = []
    old.tap = lambda earlier, data: b"metadump" in data and dumps.append(time.monotonic())
    proxy = lab.proxy([old], admin=True, proxy={"migration_rate": 100000})
    client = proxy.client()
    client.set_many(FEW_KEYS, 1)
    fill(full)
    proxy.reload([full])
    proxy.wait_for_log(f"the keys of {old.address} stay there after each move")
    assert client.call("incr key1 1") == b"2" and len(client.get_many(FEW_KEYS)) == len(FEW_KEYS)
    assert json.loads(proxy.http("/status")[1])["safe_to_switch_off"] == []
    assert "safe to switch off" not in proxy.log()
    wait_for(lambda: len(dumps) >= 5)
    assert dumps[3] - dumps[2] >= 1 and dumps[4] - dumps[3] >= 1


def test_replicas_on_a_server_that_grants_no_lock_are_never_left_behind(lab):
    full, other = lab.server("-M", "-m", "2", "-I", "512k"), lab.server()
    proxy = lab.proxy([full, other], replicas=2)
    client, keys = proxy.client(), proxy.keys_on(full, count=2)
    client.set_many(keys, 1)
    fill(full)
    assert client.call(f"incr {keys[0]} 1") == b"2"
    assert client.call(f"delete {keys[1]}") == b"DELETED"
    assert direct(other).get_many(keys) in ({}, {keys[0]: b"2"})
    assert client.get_many(keys) == {keys[0]: b"2"} and proxy.stats()["ejections"] == 0


def test_a_server_without_cas_is_drained(lab):
    old, new = lab.servers(2, "-C")
    proxy = lab.proxy([old], proxy={"migration_rate": 100000})
    proxy.client().set_many(KEYS, "v")
    proxy.reload([new])
    proxy.wait_for_log("is drained")
    assert len(held_by(new)) == len(KEYS)


@pytest.mark.mostly_waits
def test_a_dump_may_take_longer_than_a_lease_lasts(lab):
    old, new = lab.imitation("1.6.18"), lab.server()
    old.dump_delay = float(os.environ.get("DUMP_SECONDS", 12))
    proxies = [lab.proxy([old], timeout="1s") for _ in range(2)]
    began = time.monotonic()
    for proxy in proxies:
        proxy.reload([new])
    wait_for(lambda: old.dumps)
    seconds, old.dump_delay = old.dump_delay, 0
    wait_for(lambda: any("is drained" in proxy.log() or old.dumps > 1 for proxy in proxies),
             seconds=seconds + 20)
    # The second proxy may dump again once the first has finished, but no sooner.
    assert time.monotonic() - began >= seconds
    wait_for(lambda: (direct(old).get("mcring:own:lease") or b"").startswith(b"n"))
    assert old.dumps <= 2


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("kind", ["-X", "managed"])
def test_keys_left_on_a_server_that_cannot_list_them_are_never_served(lab, kind, replicas):
    old = [unlistable(lab, kind) for _ in range(replicas)]
    new = lab.servers(replicas)
    proxy = lab.proxy(old, admin=True, proxy=BRIEFLY, refresh_interval="50ms", timeout="1s",
                      replicas=replicas)
    client = proxy.client()
    client.set_many(FEW_KEYS, 1)
    proxy.reload(old + new)
    settle(proxy)
    assert proxy.metrics()["migration_servers_remaining"] == 0
    lists = proxy.lists(FEW_KEYS)
    moved = [key for key in FEW_KEYS
             if set(lists[key][:replicas]) == {server.address for server in new}]
    assert set(client.get_many(FEW_KEYS)) == set(FEW_KEYS) - set(moved)
    client.set_many(moved, 2)
    # A sidecar that starts later knows as much.
    late = lab.proxy(old + new, replicas=replicas)
    wait_for(lambda: "unknown" not in late.stats("servers").values())
    for server in new:
        server.kill()
    for reader, keys in [(client, moved[::2]), (late.client(), moved[1::2])]:
        assert reader.get_many(keys[3:]) == {}
        assert reader.call(f"incr {keys[0]} 1") == b"NOT_FOUND"
        assert reader.call(storage("add", keys[1], 3)) == reader.set(keys[2], 3) == b"STORED"
        assert reader.get_many(keys) == dict.fromkeys(keys[1:3], b"3")


@pytest.mark.mostly_waits
def test_a_change_that_would_give_leftovers_back_flushes_their_server_once(lab):
    old, new, third = lab.server("-X"), lab.server(), lab.server()
    proxies = [lab.proxy([old], proxy=BRIEFLY, refresh_interval="1s", timeout="1s")
               for _ in range(2)]
    client = proxies[0].client()
    client.set_many(FEW_KEYS, "old")
    for members in [old, new], [old, new, third]:
        for proxy in proxies:
            proxy.reload(members)
        for proxy in proxies:
            settle(proxy)
    assert direct(old).get(MARK) and direct(old).stats()["cmd_flush"] == 0
    # Each proxy stores the mark once more. That is done when both have read it for a refresh.
    backend = direct(old)
    reads = backend.stats()["get_hits"]
    wait_for(lambda: backend.stats()["get_hits"] >= reads + 4)
    client.set_many(FEW_KEYS, "new")
    proxies[0].reload([old])
    assert set(client.get_many(FEW_KEYS).values()) == {b"new"}
    flushes = direct(old).stats()["cmd_flush"]
    wait_for(lambda: direct(old).get(MARK) == b"0")
    proxies[1].reload([old])
    settle(proxies[1])
    assert direct(old).stats()["cmd_flush"] == flushes > 0


def test_removing_a_server_leaves_no_mark_on_those_that_stay(lab):
    kept, removed = lab.server("-X"), lab.server()
    proxy = lab.proxy([kept, removed], proxy=BRIEFLY)
    proxy.client().set_many(FEW_KEYS, "v")
    proxy.reload([kept])
    settle(proxy)
    assert held_by(kept) == set(FEW_KEYS) and not direct(kept).get(MARK)


@pytest.mark.parametrize("tokens", ["unique", "server"])
def test_leftovers_that_cannot_be_marked_are_flushed(lab, tokens):
    old = lab.server("-X", "-C") if tokens == "unique" else lab.release("1.6.45", "-X")
    new = lab.server()
    proxy = lab.proxy([old], proxy=BRIEFLY, cas_tokens=tokens)
    client = proxy.client()
    client.set_many(FEW_KEYS, "old")
    proxy.reload([old, new])
    settle(proxy)
    new.kill()
    assert client.get_many(FEW_KEYS) == {} and "will be flushed" in proxy.log()


@pytest.mark.parametrize("version", ["1.5.16", "1.5.22"])
def test_a_leftover_that_is_written_after_the_mark_is_outdated_too(lab, version):
    old, new = lab.release(version, "-X"), lab.server()
    proxy = lab.proxy([old], proxy=BRIEFLY, refresh_interval="1s", timeout="1s")
    client = proxy.client()
    client.set_many(FEW_KEYS, 1)
    proxy.reload([old, new])
    key = proxy.key_on(new)
    proxy.wait_for_log("marked as outdated")
    client.call(f"incr {key} 1")
    settle(proxy)
    client.set(key, 500)
    new.kill()
    assert client.get(key) is None


def test_a_proxy_that_reloads_late_marks_what_it_wrote_until_then(lab):
    old, new = lab.server("-X"), lab.server()
    early, late = (lab.proxy([old], proxy=BRIEFLY, refresh_interval="50ms", timeout="1s")
                   for _ in range(2))
    early.reload([old, new])
    key, client = early.key_on(new), late.client()
    settle(early)
    client.set(key, "old")
    late.reload([old, new])
    settle(late)
    client.set(key, "new")
    new.kill()
    assert client.get(key) is None


def test_a_mark_that_is_evicted_is_stored_again(lab):
    old, new = lab.server("-X"), lab.server()
    proxy = lab.proxy([old], proxy=BRIEFLY, refresh_interval="50ms", timeout="1s")
    client, backend = proxy.client(), direct(old)
    client.set_many(FEW_KEYS, "old")
    proxy.reload([old, new])
    settle(proxy)
    key, mark = proxy.key_on(new), backend.get(MARK)
    client.set(key, "new")
    for _ in range(2):
        assert backend.call(f"delete {MARK}") == b"DELETED"
        wait_for(lambda: backend.get(MARK) == mark)
    new.kill()
    assert client.get(key) is None


def test_a_write_without_a_lock_is_not_undone_by_whoever_gets_the_lock_next(lab):
    full, other = lab.relay(lab.server("-M", "-m", "2", "-I", "512k")), lab.relays(1)[0]
    deleting, touching = (lab.proxy([full, other], replicas=2) for _ in range(2))
    deleter, toucher, key = deleting.client(), touching.client(), deleting.key_on(full)
    backend, gate, waiting = direct(full.server), threading.Event(), threading.Event()
    toucher.set(key, "old")
    spares = [f"spare{number:024}" for number in range(3)]
    backend.set_many(spares, "")
    deleter.get(key)
    fill(full.server)
    full.tap = lambda earlier, data: (f"delete {key}".encode() in data
                                      and (waiting.set() or gate.wait(20)))
    deleter.send(f"delete {key}\r\n".encode())
    assert waiting.wait(20)
    backend.exchange(b"".join(f"delete {spare}\r\n".encode() for spare in spares))
    copying, lands = threading.Event(), threading.Event()
    other.tap = lambda earlier, data: b"old" in data and (copying.set() or lands.wait(20))
    toucher.send(f"touch {key} 1000\r\n".encode())
    assert copying.wait(20)
    gate.set()
    wait_for(lambda: not held_by(full, [key]) and not held_by(other, [key]))
    lands.set()
    assert (toucher.line(), deleter.line()) == (b"TOUCHED", b"DELETED")
    assert deleter.get(key) is None and not held_by(other, [key])
