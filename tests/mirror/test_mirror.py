"""A pool that sends copies of its commands to another."""

import base64
import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import binary
from fleets import await_ring
from harness import (HAS_LIFETIMES, MIB, PLAIN_BINARY, Client, direct, known, mcring,
                     needs_lifetimes, needs_meta, pool_text, storage, ttl)
from pools import held_by, settle
from processes import free_port, wait_for

KEYS = [f"key{number}" for number in range(1000)]


def mirrored(lab, commands, servers=None, others=None, other_settings=None, **options):
    """A proxy whose pool `main` mirrors to the pool `other`, which has the servers `others`."""
    others = others or lab.servers(1)
    settings = {"timeout": "10s", "probe_interval": "20ms", **(other_settings or {})}
    proxy = lab.proxy(servers or lab.servers(2), admin=True, mirror=f"other commands={commands}",
                      more=pool_text(others, "other", **settings), **options)
    proxy.others = others
    return proxy


def figures(proxy):
    return json.loads(proxy.http("/status")[1])["mirrors"][0]


def catch_up(*proxies):
    wait_for(lambda: all(figures(proxy)["pending"] == 0 for proxy in proxies),
             "the mirror to catch up", 60)


def contents(servers, keys=KEYS):
    found = {}
    for server in servers:
        with direct(getattr(server, "server", server)) as backend:
            for start in range(0, len(keys), 500):
                found.update(backend.get_many(keys[start:start + 500]))
    return found


def fill(server, keys, value):
    with direct(getattr(server, "server", server)) as backend:
        backend.set_many(keys, value)


def server_stats(server):
    with direct(server) as backend:
        return backend.stats()


def lifetimes(value):
    """Only a server that shows lifetimes lets the result of such a command be copied."""
    return value if HAS_LIFETIMES else None


# Each key starts as 5 in the pool and as "theirs" in the mirror. A row has the command, and what
# the mirror then holds under `writes` and under `invalidations`.
EFFECTS = [
    (storage("set", "K", "new"), b"new", None),
    (storage("set", "K", "new", tail=b" noreply"), b"new", None),
    (storage("set", "K", "new", -1), None, None),
    (storage("set", "K", "x" * 2 * MIB), None, None),
    (storage("add", "K", "new"), b"theirs", b"theirs"),
    (storage("replace", "K", "new"), b"new", None),
    (storage("append", "K", "0"), lifetimes(b"50"), None),
    (storage("prepend", "K", "1"), lifetimes(b"15"), None),
    (storage("cas", "K", "new", tail=b" 1"), b"theirs", b"theirs"),
    (b"incr K 2\r\n", lifetimes(b"7"), None),
    (b"decr K 2 noreply\r\n", lifetimes(b"3"), None),
    (b"delete K\r\n", None, None),
    (b"touch K 100\r\n", b"theirs", None),
    (b"touch K -1\r\n", None, None),
    (b"gat 100 K\r\n", b"theirs", b"theirs"),
    (b"gat -1 K\r\n", None, None),
    (b"get K\r\n", b"theirs", b"theirs"),
    (b"ms K 3 q\r\nnew\r\n", b"new", None),
    (b"ms K 3 ME\r\nnew\r\n", b"theirs", b"theirs"),
    (b"ms K 1 MA\r\n0\r\n", b"50", None),
    (b"ma K q\r\n", b"6", None),
    (b"md K q\r\n", None, None),
    (b"md K I\r\n", None, None),
    (b"md K C1\r\n", b"theirs", b"theirs"),
    (b"mg K v N30\r\n", b"theirs", b"theirs"),
    (b"mg K v T30\r\n", b"theirs", b"theirs"),
]


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("commands", ["writes", "invalidations"])
def test_what_each_command_becomes(lab, commands, replicas):
    proxy = mirrored(lab, commands, replicas=replicas)
    client = proxy.client()
    rows = [row for row in EFFECTS if known([row[0]])]
    keys = KEYS[:len(rows)]
    client.set_many(keys, 5)
    catch_up(proxy)
    fill(proxy.others[0], keys, "theirs")
    for key, (command, *_) in zip(keys, rows):
        client.exchange(command.replace(b" K", b" " + key.encode(), 1))
    catch_up(proxy)
    found = contents(proxy.others)
    assert [(row[0][:30], found.get(key)) for key, row in zip(keys, rows)] == [
        (row[0][:30], row[1 if commands == "writes" else 2]) for row in rows]


@pytest.mark.parametrize("commands", ["all", "writes", "invalidations"])
def test_a_cas_is_mirrored_by_its_result(lab, commands):
    proxy = mirrored(lab, commands)
    client = proxy.client()
    client.set("key0", "old")
    token = client.exchange(b"gets key0\r\n").split()[4]
    catch_up(proxy)
    fill(proxy.others[0], ["key0"], "old")
    assert client.call(storage("cas", "key0", "new", tail=b" " + token)) == b"STORED"
    catch_up(proxy)
    assert contents(proxy.others) == ({} if commands == "invalidations" else {"key0": b"new"})


def test_a_change_of_an_item_that_only_the_mirror_has_deletes_it(lab):
    proxy = mirrored(lab, "invalidations")
    fill(proxy.others[0], KEYS[:4], 1)
    proxy.client().exchange(b"incr key0 1\r\ndelete key1\r\n" + storage("append", "key2", "x"))
    catch_up(proxy)
    assert contents(proxy.others) == {"key3": b"1"}


def test_copies_keep_flags_and_lifetimes_and_the_mirror_gets_no_reads(lab):
    proxy = mirrored(lab, "writes")
    client, (other,) = proxy.client(), proxy.others
    client.exchange(b"set a 77 500 1\r\n1\r\nset b 0 0 1\r\n1\r\nget a b\r\ngat 900 b\r\n")
    with binary.BinaryClient(proxy.address) as old_client:
        old_client.call(binary.store(binary.SET, b"c", b"v", flags=9, exptime=300))
    catch_up(proxy)
    assert server_stats(other)["cmd_get"] == 0
    assert [round(ttl(key, other), -2) for key in "abc"] == [500, 900, 300]
    with direct(other) as backend:
        assert backend.exchange(b"get a c\r\n") == (b"VALUE a 77 1\r\n1\r\n"
                                                    b"VALUE c 9 1\r\nv\r\nEND\r\n")


@needs_meta
def test_a_key_that_only_base64_can_express(lab):
    proxy = mirrored(lab, "writes")
    key = base64.b64encode(b"a b\n")
    proxy.client().exchange(b"ms %s 1 b F3\r\n1\r\nma %s b\r\nmg %s b T100\r\n" % (key, key, key))
    catch_up(proxy)
    with direct(proxy.others[0]) as backend:
        size, flags, left, value = backend.exchange(b"mg %s b v f t\r\n" % key).split()[1:]
    assert (size, flags, value) == (b"1", b"f3", b"2") and 90 < int(left[1:]) <= 100


@needs_meta
def test_the_check_of_a_copy_leaves_no_trace_on_the_item(lab):
    proxy = mirrored(lab, "writes")
    client = proxy.client()
    client.exchange(storage("set", "a", 1) + storage("set", "b", 1) + b"md b I\r\n")
    catch_up(proxy)
    assert client.call("mg a h") == b"HD h0"
    assert b"W" in client.call("mg b s").split()


@pytest.mark.parametrize("source, other", [("1.5.22", "1.6.18"), ("1.6.18", "1.5.22")])
def test_the_two_pools_may_run_different_releases(lab, source, other):
    proxy = mirrored(lab, "writes", [lab.release(source)], [lab.release(other)])
    is_new = source != "1.5.22"
    proxy.client().exchange(storage("set", "key0", 1) + storage("set", "key1", 1)
                            + b"incr key1 1\r\n" + (b"ms key2 1\r\n3\r\n" if is_new else b""))
    catch_up(proxy)
    assert contents(proxy.others) == (
        {"key0": b"1", "key1": b"2", "key2": b"3"} if is_new else {"key0": b"1"})


def test_a_value_that_the_mirror_refuses_leaves_no_old_one(lab):
    proxy = mirrored(lab, "writes", lab.servers(1, "-I", "4m"))
    client = proxy.client()
    client.set("key0", "old")
    catch_up(proxy)
    assert client.set("key0", "x" * 2 * MIB) == b"STORED"
    catch_up(proxy)
    assert contents(proxy.others) == {} and figures(proxy)["mirror"]["errors"] == 1


def test_all_repeats_reads_and_writes_and_compares_the_pools(lab):
    proxy = mirrored(lab, "all", lab.servers(1), lab.servers(2))
    client = proxy.client()
    fill(proxy.servers[0], KEYS[:100], "before")
    client.set_many(KEYS[100:400], "v")
    assert len(client.get_many(KEYS[:500])) == 400
    assert client.call("incr key100 1").startswith(b"CLIENT_ERROR")
    catch_up(proxy)
    assert sum(server_stats(server)["cmd_get"] for server in proxy.others) == 500
    now = figures(proxy)
    assert [[now[side][name] for name in ("pool", "requests", "hits", "misses", "errors")]
            for side in ("source", "mirror")] == [["main", 801, 400, 100, 1],
                                                  ["other", 801, 300, 200, 1]]
    labels, metrics = 'pool="main",mirror="other"', proxy.metrics()
    assert metrics[f'mirror_hits_total{{{labels},side="mirror"}}'] == 300
    assert metrics[f'mirror_duration_seconds_count{{{labels},side="source"}}'] == 801
    assert metrics[f"mirror_dropped_total{{{labels}}}"] == 0
    assert (metrics["hits_total"], metrics["misses_total"]) == (400, 100)
    shown = mcring("status", proxy.address).out.partition("Mirror of main to other")[2]
    assert "0 dropped" in shown and " 80.0% " in shown and " 60.0% " in shown


def test_a_share_is_the_same_keys_on_every_proxy_and_grows_by_adding_keys(lab):
    servers, chosen = lab.servers(2), []
    for share in (10, 10, 30):
        proxy = mirrored(lab, f"all share={share}%", servers, lab.servers(2))
        proxy.client().set_many(KEYS, "v")
        catch_up(proxy)
        chosen.append(set(contents(proxy.others)))
        assert all(held_by(server, KEYS) for server in proxy.others)
    assert chosen[0] == chosen[1] < chosen[2]
    assert 70 < len(chosen[0]) < 130 and 250 < len(chosen[2]) < 350


def test_copies_are_never_mirrored_again(lab):
    first, second, third = lab.servers(3)
    address = f"127.0.0.1:{free_port()}"
    proxy = lab.proxy([first], admin=True, mirror="b commands=writes", more=(
        pool_text([second], "b", listen=address, mirror="c commands=writes, main commands=writes")
        + pool_text([third], "c")))
    proxy.client().set("key0", "from main")
    with Client(address) as client:
        client.set("key1", "from b")
    wait_for(lambda: len(contents([first])) == len(contents([second])) == 2
             and contents([third]), "the copies")
    assert contents([third]) == {"key1": b"from b"}
    assert [server_stats(server)["cmd_set"] for server in (first, second, third)] == [2, 2, 1]


def test_only_the_keys_of_the_mirrored_pool_are_copied(lab):
    main, sessions, standby = lab.servers(3)
    proxy = lab.proxy([main], admin=True, more=pool_text([standby], "standby") + pool_text(
        [sessions], "sessions", prefix="key1", mirror="Standby commands=writes"))
    proxy.client().set_many(KEYS[:20], "v")
    catch_up(proxy)
    assert set(contents([standby])) == set(contents([sessions])) == {"key1", *KEYS[10:20]}


@pytest.mark.parametrize("commands", ["all", "writes", "invalidations"])
def test_a_flush_reaches_the_mirror_between_the_writes_around_it(lab, commands):
    proxy = mirrored(lab, commands)
    fill(proxy.others[0], KEYS[:10], "theirs")
    proxy.client().exchange(storage("set", "key0", 1) + b"flush_all\r\n"
                            + storage("set", "key1", 2))
    catch_up(proxy)
    assert contents(proxy.others) == ({} if commands == "invalidations" else {"key1": b"2"})


@pytest.mark.parametrize("commands", ["writes", "invalidations"])
@pytest.mark.parametrize("settings", [{}, {"failover": "off"}, {"replicas": 2},
                                      {"replicas": 2, "write_quorum": 2}, {"fleet": "far"}],
                         ids=str)
@pytest.mark.parametrize("lost", [1, 2])
def test_a_mirror_that_was_away_drops_its_old_values_and_keeps_the_rest(lab, commands, settings,
                                                                        lost):
    proxy = mirrored(lab, commands, others=lab.relays(2), other_settings=settings)
    client = proxy.client()
    wait_for(lambda: json.loads(proxy.http("/status")[1])["settled"], "the start")
    for key, places in places_in(proxy, "other").items():
        if key in KEYS[:200]:
            fill(next(relay for relay in proxy.others if relay.address == places[0]), [key], "old")
    for relay in proxy.others[:lost]:
        relay.cut()
    client.set_many(KEYS[:100], "new")
    wait_for(lambda: figures(proxy)["mirror"]["requests"] >= 100, "the copies to be tried")
    assert json.loads(proxy.http("/status")[1])["health"] == "degraded"
    for relay in proxy.others[:lost]:
        relay.restore()
    wait_for(lambda: b"old" not in contents(proxy.others[:1], KEYS[:100]).values()
             and b"old" not in contents(proxy.others[1:], KEYS[:100]).values(), "the repair", 60)
    assert contents(proxy.others, KEYS[100:200]) == dict.fromkeys(KEYS[100:200], b"old")


def test_a_stand_in_of_the_mirror_drops_a_value_that_changed_while_it_was_away_too(lab):
    proxy = mirrored(lab, "writes", others=lab.relays(2))
    owner, stand_in = proxy.others
    key = next(key for key, places in places_in(proxy, "other").items()
               if places[0] == owner.address)
    client = proxy.client()
    owner.cut()
    wait_for(lambda: client.set(key, "old") and contents([stand_in], [key]) == {key: b"old"})
    stand_in.cut()
    wait_for(lambda: client.set("another", "v") and f"{stand_in.address} is down" in proxy.log())
    client.set(key, "new")
    wait_for(lambda: figures(proxy)["mirror"]["errors"], "the copy to be tried")
    stand_in.restore()
    wait_for(lambda: contents([stand_in], [key]).get(key) != b"old", "the repair")


def places_in(proxy, pool):
    output = mcring("locate", "-c", proxy.path, "--pool", pool, stdin="\n".join(KEYS).encode()).out
    return {key: rest for key, *rest in (line.split("\t") for line in output.splitlines())}


@pytest.mark.parametrize("commands", ["all", "writes"])
def test_a_frozen_mirror_holds_up_no_client_and_takes_bounded_memory(lab, commands):
    """Its timeout is an hour, so a client that waited for it would never be answered."""
    proxy = mirrored(lab, commands, lab.servers(2, "-m", "256"), lab.relays(1), {"timeout": "1h"},
                     proxy={"max_buffer_memory": "16MiB"}, binary=PLAIN_BINARY)
    client, (other,) = proxy.client(), proxy.others
    keys = [f"key{number}" for number in range(12000)]
    fill(other, keys, "old")
    other.stall()
    client.set_many(keys, "x" * 4000)
    assert len(client.get_many(KEYS[:400])) == 400
    assert proxy.stats()["buffer_bytes"] < 6 * MIB
    assert figures(proxy)["dropped"] > 10000
    other.restore()
    catch_up(proxy)
    assert (b"old" in contents([other], keys).values()) == (commands == "all")


def test_a_mirror_that_loses_its_hints_is_flushed_and_the_pool_keeps_its_own(lab):
    proxy = mirrored(lab, "invalidations", lab.relays(2), lab.relays(1), {"timeout": "1h"},
                     proxy={"max_buffer_memory": "1MiB", "max_hints": 600})
    client, (other,), away = proxy.client(), proxy.others, proxy.servers[0]
    kept, *changed = proxy.keys_on(away, count=401)
    client.set(kept, "kept")
    catch_up(proxy)
    fill(other, changed + ["unchanged"], "old")
    other.stall()
    away.cut()
    assert client.get(kept) is None
    client.set_many(changed + [f"{key}b" for key in changed[:100]], "new")
    client.set_many(proxy.keys_on(proxy.servers[1], count=600), "new")
    proxy.wait_for_log("so pool other will be flushed")
    other.restore()
    away.restore()
    catch_up(proxy)
    proxy.wait_until(away, "up")
    assert contents([other], changed + ["unchanged"]) == {} and client.get(kept) == b"kept"


@pytest.mark.mostly_waits
def test_the_fleet_of_a_frozen_mirror_holds_up_no_client(lab):
    proxy = mirrored(lab, "writes", others=lab.relays(2), fleet="shop",
                     other_settings={"fleet": "far", "timeout": "1h"})
    wait_for(lambda: json.loads(proxy.http("/status")[1])["settled"], "the start")
    client, started = proxy.client(), proxy.stats()["uptime"]
    for relay in proxy.others:
        relay.stall()
    # A fleet's servers are held a second after its record was last read.
    wait_for(lambda: client.set("a", 1) == b"STORED" and proxy.stats()["uptime"] > started + 3)
    assert client.call("flush_all") == b"OK"
    for relay in proxy.others:
        relay.restore()


@needs_lifetimes
def test_a_copy_that_is_overtaken_by_that_of_another_proxy_is_corrected(lab):
    servers, others = lab.servers(1), lab.relays(1)
    slow, fast = (mirrored(lab, "writes", servers, others) for _ in range(2))
    others[0].silence(slow)
    slow.client().set("key0", "older")
    fast.client().set("key0", "newer")
    catch_up(fast)
    others[0].let_in(slow)
    catch_up(slow)
    assert contents(others) == {"key0": b"newer"}


def test_racing_threads_and_proxies_leave_no_old_value(lab):
    servers, others = lab.servers(2), lab.servers(2)
    proxies = [mirrored(lab, "writes", servers, others, proxy={"threads": 2}) for _ in range(2)]

    def write(number):
        chooser = random.Random(number)
        with Client(proxies[number % 2].address) as client:
            for key in KEYS[:400]:
                client.exchange(chooser.choice([storage("set", key, number)] * 3 + [
                    f"delete {key}\r\n".encode(), f"incr {key} 10\r\n".encode()]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    catch_up(*proxies)
    assert contents(others).items() <= contents(servers).items() and len(contents(others)) > 100


def test_a_stop_waits_for_the_copies(lab):
    proxy = mirrored(lab, "writes", others=lab.relays(1), proxy={"stop_grace": "0s"})
    proxy.others[0].stall()
    with Client(proxy.address) as client:
        client.set_many(KEYS, "v")
    proxy.child.terminate()
    proxy.wait_for_log("stopping")
    proxy.others[0].restore()
    assert proxy.child.wait(60) == 0 and len(contents(proxy.others)) == len(KEYS)
    proxy.was_killed = True


# Reloads

def test_adding_and_removing_a_mirror_leaves_its_items_alone(lab):
    proxy, other = lab.proxy(lab.servers(2), admin=True), lab.relay(lab.server())
    client = proxy.client()
    fill(other, KEYS, "theirs")
    for key in KEYS[:2]:
        proxy.more = pool_text([other], "other", timeout="1h")
        proxy.reload(mirror="other commands=invalidations")
        settle(proxy)
        client.set(key, "v")
        catch_up(proxy)
        other.stall()
        client.set_many([f"new{number}" for number in range(10000)], "v")
        proxy.more = ""
        del proxy.pool["mirror"]
        proxy.reload()
        other.restore()
        settle(proxy)
    assert set(contents([other])) == set(KEYS[2:])


def switch_over(proxy, mirror):
    """Has `other` take the clients' keys. `main` becomes its mirror, or is removed."""
    text = f"[proxy]\nlisten = {proxy.address}\nadmin_listen = {proxy.proxy['admin_listen']}\n"
    settings = {"mirror": f"main commands={mirror}"} if mirror else {}
    proxy.path.write_text(text + pool_text(proxy.others, "other", **settings)
                          + (pool_text(proxy.servers) if mirror else ""))
    assert "reloaded" in proxy.hang_up()


@pytest.mark.parametrize("mirror", ["writes", None])
def test_a_standby_takes_over_warm_from_a_dead_pool(lab, mirror):
    proxy = mirrored(lab, "writes", others=lab.servers(2))
    client = proxy.client()
    client.set_many(KEYS, "v")
    catch_up(proxy)
    for server in proxy.servers:
        server.kill()
    switch_over(proxy, mirror)
    assert len(client.get_many(KEYS)) == len(KEYS)
    assert ("migration started" in proxy.log()) == (mirror is None)


@pytest.mark.parametrize("way", ["swap", "remove", "list"])
def test_servers_that_were_on_trial_are_not_trusted_when_they_take_over(lab, way):
    proxy = mirrored(lab, "all share=10%")
    client = proxy.client()
    fill(proxy.others[0], KEYS, "old")
    client.set_many(KEYS, "new")
    catch_up(proxy)
    if way == "list":
        proxy.more = ""
        del proxy.pool["mirror"]
        proxy.reload(proxy.others)
    else:
        switch_over(proxy, "all" if way == "swap" else None)
    assert client.get_many(KEYS[:100]) == dict.fromkeys(KEYS[:100], b"new")
    settle(proxy)
    assert client.get_many(KEYS) == dict.fromkeys(KEYS, b"new")


@pytest.mark.mostly_waits
@pytest.mark.parametrize("settings", [{}, {"fleet": "far", "timeout": "2s"}], ids=str)
def test_a_mirror_is_resized_like_any_pool(lab, settings):
    others = lab.servers(3)
    proxy = mirrored(lab, "writes", others=others[:2], other_settings=settings)
    proxy.client().set_many(KEYS, "v")
    catch_up(proxy)
    proxy.more = pool_text(others[1:], "other", **settings)
    proxy.reload()
    if settings:
        await_ring([proxy], others[1:])
    settle(proxy)
    places = places_in(proxy, "other")
    for server in others[1:]:
        assert held_by(server, KEYS) == {key for key in KEYS if places[key] == [server.address]}


# The configuration

@pytest.mark.parametrize("line, other, cause", [
    ("other", "b", "say what pool other gets"),
    ("other, commands=all", "b", "say what pool other gets"),
    ("commands=all", "b", "the name of a pool must come first"),
    ("other commands=reads", "b", '"reads" is not one of: all, writes, invalidations'),
    ("other commands=all commands=all", "b", "commands= is given twice"),
    ("other commands=all share=10", "b", "is not a percentage"),
    ("other commands=all share=0%", "b", "is not a percentage"),
    ("other commands=all share=101%", "b", "is not a percentage"),
    ("other commands=all rate=1", "b", 'unexpected "rate"'),
    ("othr commands=all", "b", "there is no pool othr; did you mean other?"),
    ("main commands=all", "b", "cannot mirror to itself"),
    ("other commands=all, other commands=writes", "b", "is a mirror on line 2 already"),
    ("other commands=all", "b, 127.0.0.1:1", "cannot mirror to its own servers"),
    ("other commands=all", "localhost:1", "cannot mirror to its own servers"),
])
def test_mistakes_are_named(lab, line, other, cause):
    result = mcring("check", "-c", lab.file(pool_text(["127.0.0.1:1"], mirror=line)
                                            + pool_text([other], "other")))
    assert result.returncode == 1 and "test.ini:2: mirror: " in result.err and cause in result.err


def test_a_pool_that_is_only_a_mirror_takes_no_keys_and_opens_no_listener(lab):
    path = lab.file(pool_text(["b"], "other") + pool_text(
        ["a"], mirror="other  Commands = Writes  share = 0.5%"))
    assert "mirror other: commands writes, share 0.5%" in mcring("check", "-c", path).out
    assert mcring("locate", "-c", path, "key").out == "key\ta:11211\n"
    path = lab.file(pool_text(["127.0.0.1:11211"], "other") + pool_text(
        ["a"], listen="127.0.0.1:1", mirror="other commands=all"))
    assert mcring("check", "-c", path).err == ""
