"""Pools that have listeners of their own."""

import json
import os
import stat

import pytest

from binary import GET, BinaryClient, packet
from fleets import await_ring
from harness import Client, direct, mcring, pool_text
from pools import KEYS, await_copies, held_by, restart, settle
from processes import free_port, wait_for

SOME = KEYS[:300]


def address():
    return f"127.0.0.1:{free_port()}"


def two_pools(lab, ours, theirs, proxy=None, **options):
    """Returns the proxy, a client of its main pool, and one of a pool with its own listener."""
    listen = address()
    running = lab.proxy(ours, admin=True, proxy=proxy or {}, **options,
                        more=pool_text(theirs, "own", listen=listen, timeout="2s",
                                       probe_interval="20ms", **options))
    running.own_address = listen
    return running, running.client(), lab.stack.enter_context(Client(listen))


@pytest.mark.parametrize("options", [{}, {"replicas": 2}, {"hot_cache_ttl": "1h"}], ids=str)
def test_one_key_is_two_items_behind_two_listeners(lab, options):
    servers = lab.servers(4)
    proxy, main, own = two_pools(lab, servers[:2], servers[2:], **options)
    main.set_many(SOME, "main")
    own.set_many(SOME, "own")
    for _ in range(100):
        assert (main.get("key1"), own.get("key1")) == (b"main", b"own")
    assert set(direct(servers[2]).get_many(SOME).values()) == {b"own"}
    with BinaryClient(proxy.own_address) as binary:
        assert binary.call(packet(GET, "key2")).value == b"own"


def test_flush_stats_and_listings_cover_only_the_pool(lab):
    servers = lab.servers(3)
    proxy, main, own = two_pools(lab, servers[:2], servers[2:])
    main.set_many(SOME, "v")
    own.set_many(KEYS[-7:], "v")
    names = ("curr_items", "cmd_set", "servers", "curr_connections")
    assert [own.stats()[name] for name in names] == [7, 7, 1, 1]
    assert [main.stats()[name] for name in names[:3]] == [300, 300, 2]
    assert json.loads(proxy.http("/status")[1])["cmd_set"] == 307
    assert {name.rpartition(":")[0] for name in own.stats("servers")} == {servers[2].address}
    assert set(own.dump()) == set(KEYS[-7:]) and set(main.dump()) == set(SOME)
    assert own.call("flush_all") == b"OK"
    assert not own.get(KEYS[-1]) and len(main.get_many(SOME)) == len(SOME)
    own.set("k", "v")
    assert main.call("flush_all") == b"OK" and own.get("k")


def test_failover_and_hints_follow_the_pool(lab):
    relays = lab.relays(2)
    proxy, _, own = two_pools(lab, lab.servers(1), relays)
    own.set_many(SOME, "old")
    keys = held_by(relays[0], SOME)
    relays[0].cut()
    own.set_many(SOME, "new")
    relays[0].restore()
    wait_for(lambda: own.stats("servers")[f"{relays[0].address}:state"] == "up")
    assert not own.get_many(keys) and not held_by(relays[1], keys)


@pytest.mark.parametrize("replicas", [1, 2])
def test_the_pool_migrates_and_is_refilled(lab, replicas):
    servers = lab.servers(5)
    proxy, main, own = two_pools(lab, servers[:2], servers[2:4], replicas=replicas)
    main.set_many(SOME, "main")
    own.set_many(SOME, "own")
    proxy.more = proxy.more.replace(servers[2].address, servers[4].address)
    proxy.reload()
    settle(proxy)
    servers[2].kill()
    if replicas > 1:
        await_copies(proxy)
        restart(servers[4], proxy)
        await_copies(proxy)
        servers[3].kill()
    assert own.get_many(SOME) == dict.fromkeys(SOME, b"own")
    assert main.get_many(SOME) == dict.fromkeys(SOME, b"main")


@pytest.mark.mostly_waits
def test_a_fleet_resizes_such_a_pool(lab):
    servers, listen = lab.servers(3), address()
    proxy = lab.proxy(servers[:2], admin=True, fleet="shop", timeout="2s", listen=listen)
    client = lab.stack.enter_context(Client(listen))
    client.set_many(SOME, "v")
    proxy.reload(servers[1:])
    await_ring([proxy], servers[1:])
    servers[0].kill()
    assert len(client.get_many(SOME)) == len(proxy.client().get_many(SOME)) == len(SOME)


def test_a_reload_cannot_take_the_pool_from_under_its_listener(lab):
    proxy, _, own = two_pools(lab, lab.servers(1), lab.servers(1))
    proxy.more = ""
    proxy.write()
    assert "the listener of pool own can be removed only by a restart" in proxy.hang_up()
    assert own.set("k", "v") == b"STORED"


def test_a_unix_socket_gets_its_mode(lab):
    path = lab.directory / "socket"
    lab.proxy(lab.servers(1), listen=f"unix:{path} mode=0660")
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o660


PAIR = pool_text(["a"], "one", listen="127.0.0.1:1") + pool_text(["b"], "two", listen="127.0.0.1:2")


@pytest.mark.parametrize("text, complaint", [
    (PAIR.replace(":2", ":1"), "pool one listens on 127.0.0.1:1 already"),
    ("[proxy]\nlisten = 127.0.0.1:2\n" + PAIR, "[proxy] listens on 127.0.0.1:2 too"),
    ("[proxy]\nlisten = 127.0.0.1:3\n" + PAIR, "add a pool without listen and prefix"),
    (PAIR.replace("server = a", "server = 127.0.0.1:2"), "where mcring itself listens"),
    (PAIR.replace(":2", ":2 mode=0666"), "only a Unix socket has a mode"),
    (PAIR.replace("127.0.0.1:2", "/s mode=888"), "octal number"),
    (PAIR.replace("127.0.0.1:2", "/s mode=1777"), "octal number")], ids=range(7))
def test_listeners_that_cannot_work_are_refused(lab, text, complaint):
    result = mcring("check", "-c", lab.file(text))
    assert result.returncode == 1 and complaint in result.err


def test_the_tools_know_such_pools(lab):
    path = lab.file(PAIR)
    assert "--pool NAME" in mcring("locate", "-c", path, "k").err
    assert mcring("locate", "-c", path, "--pool", "two", "k").out == "k\tb:11211\n"
    changed = lab.file(PAIR.replace("server = b", "server = a"), "new.ini")
    assert "share its items" in mcring("check", "-c", changed).err
    report = json.loads(mcring("plan", path, changed, "--json").out)
    assert [(space["new_pool"], space["moved"]) for space in report["prefixes"]] == [
        ("one", 0), ("two", 1)]
