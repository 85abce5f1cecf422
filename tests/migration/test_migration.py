import base64
import json
import select
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xxhash

from faults import is_copy
from harness import HAS_LIFETIMES, HAS_META, direct, known, needs_lifetimes, storage, ttl
from pools import KEYS, assert_only_on_owners, held_by, settle
from processes import wait_for

ON_DEMAND = {"migration": "read-through", "threads": 2}


def test_growing_and_shrinking_keeps_every_key_and_revives_none(lab):
    servers = lab.servers(5)
    proxy = lab.proxy(servers[:4], admin=True, proxy={"threads": 2})
    client = proxy.client()
    client.set_many(KEYS, "first")
    proxy.reload(servers)
    assert len(client.get_many(KEYS[::2])) == 1500
    settle(proxy)
    assert_only_on_owners(proxy, servers)
    stats = proxy.stats()
    moved = stats["migration_keys_moved_on_demand"] + stats["migration_keys_moved_in_background"]
    assert moved == len(held_by(servers[4])) == stats["migration_bytes_moved"] / 5

    client.exchange(b"".join(f"delete {key}\r\n".encode() for key in KEYS[:1000]))
    client.set_many(KEYS[1000:], "second")
    proxy.reload(servers[:4])
    proxy.wait_for_log(f"server {servers[4].address} is drained, and safe to switch off")
    assert json.loads(proxy.http("/status")[1])["safe_to_switch_off"] == [servers[4].address]
    assert held_by(servers[4]) == set()
    servers[4].kill()
    assert client.get_many(KEYS) == dict.fromkeys(KEYS[1000:], b"second")
    settle(proxy)


@pytest.mark.parametrize("change", ["placement", "weight", "prefix"])
def test_any_kind_of_change_migrates(lab, change):
    servers = lab.servers(3)
    proxy = lab.proxy(servers[:2], proxy={"migration_rate": 100000})
    proxy.client().set_many(KEYS, "v")
    if change == "prefix":
        proxy.more = f"[pool ones]\nprefix = key1\nserver = {servers[2].address}\n"
    proxy.reload([f"{servers[0].address} weight={3 if change == 'weight' else 1}", servers[1]],
                 placement="maglev" if change == "placement" else "ketama")
    settle(proxy)
    assert proxy.stats()["migration_bytes_moved"] > 500
    assert_only_on_owners(proxy, servers)


@pytest.mark.parametrize("mode", ["move", pytest.param("read-through", marks=needs_lifetimes)])
def test_copies_keep_flags_lifetimes_and_odd_keys(lab, mode):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy={"migration": mode})
    client = proxy.client()
    binary = base64.b64encode(b"a b\r\nflush_all\r\n")
    large = b"x" * 1000000
    client.exchange(b"set flags 4294967295 0 0\r\n\r\nms %s 1 b F3 T500\r\nx\r\n" % binary)
    client.set("short", "v", 100)
    client.set("long", "v", int(time.time()) + 5000000)
    client.set("large", large)
    proxy.reload([new])
    if mode == "move":
        settle(proxy)
    assert client.exchange(b"get flags\r\n") == b"VALUE flags 4294967295 0\r\n\r\nEND\r\n"
    assert not HAS_META or client.exchange(b"mg %s b f v\r\n" % binary) == b"VA 1 f3\r\nx\r\n"
    assert client.get_many(["short", "long", "large"]) == {"short": b"v", "long": b"v",
                                                           "large": large}
    wait_for(lambda: not held_by(old, ["flags", "short", "long", "large"]))
    assert ttl("flags", new) == -1
    assert 80 < ttl("short", new) <= 101 and 4999900 < ttl("long", new) < 5000005


def test_commands_act_as_if_the_key_had_always_been_there(lab):
    commands = [b"%s K 0 0 1\r\n2" % verb for verb in b"set add replace append prepend".split()] + [
        b"incr K 1", b"decr K 1", b"touch K 100", b"gat 100 K", b"delete K", b"get K", b"mg K v",
        b"mg K v N30", b"ms K 1 ME\r\n2", b"ms K 1 MA\r\n2", b"md K", b"md K I", b"ma K v",
        b"cas K 0 0 1 0\r\n2", b"md K C0",
        b"incr K 1\r\nget K\r\nset K 0 0 1\r\n7\r\nget K K\r\nincr K 1\r\ndelete K\r\nget K",
        b"get K\r\nset K 0 0 1\r\n7"]
    commands = known(commands)
    keys = KEYS[:len(commands)]
    script = b"".join((command + b"\r\nget K\r\n").replace(b"K", key.encode())
                      for key, command in zip(keys, commands))
    old, new, alone = lab.servers(3)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    client = proxy.client()
    client.set_many(keys + ["token"], 5)
    proxy.reload([new])
    with direct(alone) as reference:
        reference.set_many(keys, 5)
        assert client.exchange(script) == reference.exchange(script)
    token = client.exchange(b"gets token\r\n").split()[4]
    assert client.call(storage("cas", "token", 6, tail=b" " + token)) == b"STORED"
    # Without meta commands, only a command that sets an item's lifetime moves it.
    wait_for(lambda: not held_by(old, KEYS if HAS_LIFETIMES else keys[:1] + keys[7:10]))


def test_a_copy_never_replaces_a_newer_value(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    proxy.client().set("a", "older")
    proxy.reload([new])
    proxy.client().set("first", "write")  # That leaves the new ring's mark.
    with direct(new) as backend:
        backend.set("a", "newer")
    proxy.proxy["migration"] = "move"
    proxy.reload()
    settle(proxy)
    assert proxy.client().get("a") == b"newer" and not held_by(old, ["a"])


def test_counters_keep_counting_across_workers_and_proxies(lab):
    servers = lab.servers(3)
    proxies = [lab.proxy(servers[:1], proxy={"threads": 2}) for _ in range(2)]
    keys = KEYS[:300]
    proxies[0].client().set_many(keys, 100)
    for proxy in proxies:
        proxy.proxy["migration_rate"] = 500
        proxy.reload(servers[1:])
    script = b"".join(f"incr {key} 1\r\n".encode() for key in keys)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda client: client.exchange(script),
                      [proxy.client() for proxy in proxies * 3]))
    assert proxies[0].client().get_many(keys) == dict.fromkeys(keys, b"106")


@pytest.mark.parametrize("write", [b"delete a", b"set a 0 0 3\r\nnew", b"flush_all"])
@needs_lifetimes
def test_a_delayed_copy_cannot_undo_a_write_on_another_worker(lab, write):
    old, new = lab.relays(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    reader, writer = proxy.client(), proxy.client()
    reader.set("a", "old")
    proxy.reload([new])
    new.tap = lambda earlier, data: is_copy(data) and new.hold_existing()
    reader.send(b"get a\r\n")
    wait_for(lambda: new.held)
    writer.send(write + b"\r\n")
    if write != b"flush_all":
        wait_for(lambda: proxy.stats()["lock_waits"] >= 4)
    new.release()
    assert writer.line() in (b"DELETED", b"STORED", b"OK")
    reader.values()
    assert writer.get("a") == (b"new" if write.startswith(b"set") else None)


def test_further_changes_and_a_rollback_in_mid_migration(lab):
    servers = lab.servers(4)
    proxy = lab.proxy(servers[:2], proxy={"migration_rate": 50, "threads": 2})
    client = proxy.client()
    expected = dict.fromkeys(KEYS, b"0")
    client.set_many(KEYS, 0)
    for step, members in enumerate([servers[:3], servers[1:], servers[:2]], 1):
        proxy.reload(members)
        client.set_many(KEYS[step::7], step)
        client.exchange(b"".join(f"delete {key}\r\n".encode() for key in KEYS[step::11]))
        expected.update(dict.fromkeys(KEYS[step::7], b"%d" % step))
        expected = {key: value for key, value in expected.items() if key not in KEYS[step::11]}
        sample = KEYS[step::5]
        assert client.get_many(sample) == {key: expected[key] for key in sample if key in expected}
    assert proxy.stats()["migration_active"]
    proxy.proxy["migration_rate"] = 100000
    proxy.reload()
    settle(proxy)
    assert_only_on_owners(proxy, servers, list(expected))
    assert client.get_many(KEYS) == expected


@pytest.mark.mostly_waits
def test_the_throttle_and_the_progress_figures(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], admin=True, proxy={"migration_rate": 1})
    proxy.client().set_many(KEYS, "v")
    proxy.reload([new])
    proxy.wait_for_log("3000 keys (")
    metrics = proxy.metrics()
    assert 2900 < metrics["migration_keys_remaining"] < metrics["migration_bytes_remaining"]
    assert json.loads(proxy.http("/status")[1])["migration_sources"] == [
        {"address": old.address, "state": "moving", "removed": True}]
    # A stop lifts the throttle.
    proxy.child.terminate()
    assert proxy.child.wait(30) == 0
    assert len(held_by(new)) == 3000 or "state=joined" in proxy.log()
    assert len(held_by(new)) > 100


def test_a_previous_owner_that_is_down_is_repaired_and_then_emptied(lab):
    old, kept, new = lab.relays(3)
    proxy = lab.proxy([old, kept])
    client = proxy.client()
    client.set_many(KEYS, "old")
    old.cut()
    proxy.reload([old, kept, new])
    client.exchange(b"".join(f"delete {key}\r\n".encode() for key in KEYS[:1500]))
    assert proxy.stats()["migration_active"]
    old.restore()
    settle(proxy)
    assert set(client.get_many(KEYS)) == set(KEYS[1500:])
    assert_only_on_owners(proxy, [old, kept, new], KEYS[1500:])


@pytest.mark.parametrize("trouble", ["dead", "forbids dumps", "read-through"])
def test_a_removed_server_that_was_not_drained_is_flushed_if_put_back(lab, trouble):
    old, = lab.relays(1, *["-X"] * (trouble == "forbids dumps"))
    mode = "read-through" if trouble == "read-through" else "move"
    kept = lab.server()
    proxy = lab.proxy([old, kept], proxy={"migration": mode, "migration_window": "300ms"})
    client = proxy.client()
    client.set_many(KEYS, "old")
    if trouble == "dead":
        old.cut()
    proxy.reload([kept])
    settle(proxy)
    assert {"dead": f"gave up draining {old.address}, because its keys are out of reach",
            "forbids dumps": f"gave up draining {old.address}, because its keys cannot be listed",
            "read-through": "keys that were not used stay behind"}[trouble] in proxy.log()
    assert "is drained" not in proxy.log()
    client.set_many(KEYS, "new")
    old.restore()
    proxy.reload([old, kept])
    assert set(client.get_many(KEYS).values()) == {b"new"}


def test_a_server_that_forbids_dumps_is_read_through_for_the_window(lab):
    old, new = lab.server("-X"), lab.server()
    proxy = lab.proxy([old])
    client = proxy.client()
    client.set_many(KEYS, "old")
    proxy.reload([old, new])
    proxy.wait_for_log("cannot be listed")
    assert len(client.get_many(KEYS[:1500])) == 1500
    client.set_many(KEYS[1500:], "new")
    assert proxy.stats()["migration_servers_remaining"] == 1
    new.kill()
    assert set(client.get_many(KEYS[1500:]).values()) == {b"new"}


def test_migration_can_be_off(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy={"migration": "off"})
    proxy.client().set("a", "v")
    proxy.reload([new])
    assert proxy.client().get("a") is None and not proxy.stats()["migration_active"]


def test_handing_back(lab):
    owner, other = lab.relays(2)
    proxy = lab.proxy([owner, other], proxy={"hand_back": "on", "threads": 2})
    client = proxy.client()
    client.set_many(KEYS, "old")
    owner.cut()
    client.set_many(KEYS[:2000], "new")
    client.exchange(b"".join(f"delete {key}\r\n".encode() for key in KEYS[:500]))
    owner.restore()
    proxy.wait_until(owner, "up")
    assert client.get_many(KEYS[:1000]) == dict.fromkeys(KEYS[500:1000], b"new")
    settle(proxy)
    assert_only_on_owners(proxy, [owner, other], KEYS[500:])
    assert set(client.get_many(KEYS[:2000]).values()) == {b"new"}


def test_a_key_is_never_missing_while_it_is_being_set(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    setter, adder = proxy.client(), proxy.client()
    setter.set_many(KEYS[:500], "old")
    proxy.reload([new])
    for key in KEYS[:500]:
        setter.send(storage("set", key, "new"))
        assert adder.call(storage("add", key, "stolen")) == b"NOT_STORED"
        assert setter.line() == b"STORED"
    assert adder.get_many(KEYS[:500]) == dict.fromkeys(KEYS[:500], b"new") and not held_by(old)


@pytest.mark.mostly_waits
def test_a_write_outwaits_the_lock_of_a_proxy_that_died(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND, timeout="500ms")
    proxy.client().set("a", 1)
    with direct(new) as backend:
        backend.set(f"mcring:own:{xxhash.xxh3_64_hexdigest('a')}", "", 4)
    proxy.reload([new])
    assert proxy.client().call("incr a 1") == b"2"
    assert proxy.stats()["lock_waits"]


@pytest.mark.mostly_waits
def test_a_long_drain_survives_a_short_outage(lab):
    old, new = lab.relays(2)
    proxy = lab.proxy([old], proxy={"migration_rate": 200, "migration_window": "3s"})
    proxy.client().set_many(KEYS, "v")
    proxy.reload([new])
    wait_for(lambda: proxy.stats()["migration_bytes_moved"] > 700, seconds=60)
    old.cut()
    # The mover may be between two dumps, and then only a read shows the proxy the outage.
    assert proxy.client().get("absent") is None
    proxy.wait_until(old, "down")
    old.restore()
    proxy.proxy["migration_rate"] = 100000
    proxy.reload()
    settle(proxy)
    assert "gave up" not in proxy.log() and len(held_by(new)) > 2990


@pytest.mark.mostly_waits
def test_a_delayed_flush_reaches_a_server_that_joins_before_it(lab):
    servers = lab.servers(2)
    proxy = lab.proxy(servers[:1])
    client = proxy.client()
    client.set_many(KEYS, "v")
    client.call("flush_all 5")
    proxy.reload(servers)
    assert client.get_many(KEYS)
    wait_for(lambda: not client.get_many(KEYS))


def test_repair_spares_a_stand_in_that_has_become_the_owner(lab):
    failed, other = lab.relays(2)
    proxy = lab.proxy([failed, other], proxy=ON_DEMAND)
    client, key = proxy.client(), proxy.key_on(failed)
    failed.cut()
    client.set(key, "before")
    proxy.reload([other])
    client.set(key, "during")
    failed.restore()
    proxy.wait_until(failed, "up")
    assert client.get(key) == b"during"


def test_another_name_for_the_same_server_loses_nothing(lab):
    server = lab.server()
    proxy = lab.proxy([server])
    client = proxy.client()
    client.set_many(KEYS, "v")
    proxy.reload([server.address.replace("127.0.0.1", "localhost")])
    client.set_many(KEYS[:100], "new")
    settle(proxy)
    assert len(client.get_many(KEYS)) == len(KEYS)


@needs_lifetimes
def test_an_item_whose_refresh_a_client_wins_is_moved(lab):
    old, new = lab.servers(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    proxy.client().set("a", "v", 100)
    proxy.reload([new])
    assert proxy.client().exchange(b"mg a v R200\r\n").split() == b"VA 1 W v".split()


@needs_lifetimes
def test_a_copy_that_outlasts_its_migration_cannot_undo_a_delete(lab):
    old, new = lab.relays(2)
    proxy = lab.proxy([old], proxy=ON_DEMAND)
    reader, deleter = proxy.client(), proxy.client()
    reader.set("a", "old")
    proxy.reload([new])
    new.tap = lambda earlier, data: is_copy(data) and new.hold_existing()
    assert reader.get("a") == b"old"
    wait_for(lambda: new.held)
    proxy.proxy["migration"] = "off"
    proxy.reload()
    deleter.send(b"delete a\r\n")
    assert not select.select([deleter.socket], [], [], 0.2)[0]
    new.release()
    assert deleter.line() == b"DELETED" and deleter.get("a") is None


def test_hand_backs_do_not_crowd_out_a_ring_change(lab):
    stuck, other = lab.server("-X"), lab.server()
    proxy = lab.proxy([stuck, other], proxy={"hand_back": "on"})
    client = proxy.client()
    for number in range(2, 16):
        # A new server each time, because one that keeps failing is made to wait.
        flaky, = lab.relays(1)
        proxy.reload([stuck, flaky, other])
        flaky.cut()
        client.set_many(KEYS[:300], number)
        flaky.restore()
        proxy.wait_until(flaky, "up")
        assert set(client.get_many(KEYS[:300]).values()) == {b"%d" % number}
    assert "is forgotten" not in proxy.log()
