import itertools
import random
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from faults import is_copy
from harness import (HAS_LIFETIMES, HAS_META, PLAIN_BINARY, direct, known, mcring, needs_lifetimes,
                     needs_meta, pool_text, storage, ttl)
from pools import KEYS, assert_only_on_owners, copies, held_by, settle, token_of
from processes import wait_for

NO_QUORUM = b"SERVER_ERROR too few live replicas for the write quorum"


def wait_for_unlocking(primary, keys):
    """After an early reply, the key's next write would wait for the slowest replica."""
    wait_for(lambda: direct(primary.server).stats()["curr_items"] == len(keys))


@pytest.mark.parametrize("placement", ["ketama", "rendezvous", "maglev", "jump", "modulo",
                                       "twemproxy", "libmemcached", "pymemcache", "dalli"])
def test_keys_are_on_the_first_servers_of_their_lists(lab, placement):
    servers = lab.servers(4)
    proxy = lab.proxy(servers, replicas=3 if placement == "ketama" else 2, placement=placement)
    proxy.client().set_many(KEYS[:500], "v")
    assert_only_on_owners(proxy, servers, KEYS[:500])


@pytest.mark.parametrize("failover", ["on", "off"])
def test_killing_any_one_server_loses_no_hit(lab, failover):
    servers = lab.servers(3)
    proxy = lab.proxy(servers, replicas=2, failover=failover, proxy={"threads": 2})
    client = proxy.client()
    client.set_many(KEYS[:1000], 5)
    client.exchange(b"".join(storage("add", key, 5) for key in KEYS[1000:1500]))
    expected = dict.fromkeys(KEYS[:1500], b"5")
    for server in servers:
        client.exchange(b"".join(f"incr {key} 1\r\n".encode() for key in KEYS[500:1200]))
        expected.update({key: b"%d" % (int(expected[key]) + 1) for key in KEYS[500:1200]})
        server.kill()
        assert client.get_many(KEYS) == expected
        server.start()
        proxy.wait_until(server, "up")
        assert client.get_many(KEYS) == expected
        if not HAS_LIFETIMES:
            client.exchange(b"".join(f"touch {key} 0\r\n".encode() for key in expected))
        lists = proxy.lists(expected)
        wait_for(lambda: held_by(server) == {
            key for key in expected if server.address in lists[key][:2]}, "the refill")


@needs_lifetimes
def test_a_restart_that_fails_no_request_is_refilled_too(lab):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, replicas=2)
    client, keys = proxy.client(), proxy.keys_on(servers[0], count=20)
    client.set_many(keys, "v")
    servers[1].kill()
    servers[1].start()
    wait_for(lambda: client.get_many(keys) and held_by(servers[1], keys) == set(keys))
    assert proxy.stats()["replica_repairs"] == 20


def test_every_command_leaves_the_replicas_alike(lab):
    servers = lab.servers(3)
    client = lab.proxy(servers, replicas=3).client()
    for command, value in [
            (b"add k 7 500 1\r\n1", b"1"), (b"add k 0 0 1\r\n2", b"1"), (b"incr k 4", b"5"),
            (b"append k 0 0 1\r\n0", b"50"), (b"prepend k 0 0 1\r\n1", b"150"),
            (b"ma k MD q", b"149"), (b"replace k 7 900 1\r\nx", b"x"), (b"touch k 2000", b"x"),
            (b"gat 3000 k", b"x"), (b"ms k 1 MA\r\ny", b"xy"), (b"md k", None),
            (b"ms k 1 F9 T100\r\nz", b"z"), (b"touch k -1", None), (b"set k 0 0 1\r\n1", b"1"),
            (storage("set", "k", b"x" * 1100000)[:-2], None)]:
        if not known([command]):
            continue
        client.exchange(command + b"\r\n")
        assert copies(servers, "k") == [value] * 3, command[:40]
        if value:
            assert len({direct(server).call("get k") for server in servers}) == 1
            lifetimes = [ttl("k", server) for server in servers]
            assert max(lifetimes) - min(lifetimes) < 5


def test_the_first_replica_alone_decides(lab):
    first, second = lab.relays(2)
    proxy = lab.proxy([first, second], replicas=2, refill="off")
    client, key = proxy.client(), proxy.key_on(first)
    client.set(key, 1)
    seen = []
    second.tap = lambda earlier, data: seen.append(data)
    direct(second.server).set(key, 100)
    assert client.call(f"incr {key} 1") == b"2"
    assert client.call(storage("cas", key, 9, tail=b" " + token_of(client, key))) == b"STORED"
    assert copies([first, second], key) == [b"9", b"9"]
    verbs = re.findall(rb"(?m)^(?!mg )(\w+) %s\b" % key.encode(), b"".join(seen))
    assert b"cas" not in verbs
    if HAS_LIFETIMES:
        assert [verb in (b"set", b"ms") for verb in verbs] == [True] * 2


def test_a_command_finds_an_item_that_only_a_later_replica_has(lab):
    first, second = lab.servers(2)
    proxy = lab.proxy([first, second], replicas=2)
    client, keys = proxy.client(), proxy.keys_on(first, count=5)
    client.set_many(keys, 1)
    direct(first).call("flush_all")
    assert client.call(storage("add", keys[0], 2)) == b"NOT_STORED"
    assert client.call(f"incr {keys[1]} 1") == b"2"
    assert client.call(f"delete {keys[2]}") == b"DELETED" and client.get(keys[2]) is None
    assert client.exchange(f"{'mg %s v c' if HAS_META else 'gat 0 %s'}\r\n".encode()
                           % keys[3].encode()).split(b"\r\n")[1] == b"1"
    token = token_of(client, keys[4])
    assert client.call(storage("cas", keys[4], 3, tail=b" " + token)) == b"STORED"
    assert held_by(first, keys) == set(keys[3:] + keys[:2] * HAS_LIFETIMES)


def test_concurrent_writers_on_several_proxies_leave_the_replicas_alike(lab):
    servers = lab.servers(3)
    proxies = [lab.proxy(servers, replicas=3, proxy={"threads": 2}) for _ in range(2)]
    clients = [proxy.client() for proxy in proxies * 3]
    keys = KEYS[:30]
    clients[0].set("counter", 0)

    def write(number):
        chooser = random.Random(number)
        clients[number % 6].exchange(b"incr counter 1\r\n" * 5 + b"".join(chooser.choice([
            storage("set", key, number), storage("set", key, number), storage("add", key, number),
            storage("append", key, number), f"delete {key}\r\n".encode(),
            f"get {key}\r\n".encode()]) for key in keys))

    with ThreadPoolExecutor(6) as pool:
        for start in range(0, 240, 6):
            list(pool.map(write, range(start, start + 6)))
            values = [direct(server).get_many(keys) for server in servers]
            assert values[0] == values[1] == values[2]
    assert copies(servers, "counter") == [b"1200"] * 3
    assert sum(proxy.stats()["lock_waits"] for proxy in proxies)


@needs_lifetimes
def test_a_delayed_repair_does_not_revive_a_key_that_another_proxy_deletes(lab):
    first, second = lab.relays(2)
    reading, deleting = (lab.proxy([first, second], replicas=2, read_from="primary", refill="off")
                         for _ in range(2))
    reader, deleter, key = reading.client(), deleting.client(), reading.key_on(first)
    direct(second.server).set(key, "old")
    first.tap = lambda earlier, data: is_copy(data) and first.hold_existing()
    assert reader.get(key) == b"old"
    wait_for(lambda: first.held)
    deleter.send(f"delete {key}\r\n".encode())
    wait_for(lambda: deleting.stats()["lock_waits"] > 5)
    first.release()
    assert deleter.line() == b"DELETED"
    assert reader.get(key) is None and copies([first, second], key) == [None, None]


@pytest.mark.mostly_waits
def test_copies_do_not_keep_each_other_alive(lab):
    client = lab.proxy(lab.servers(2), replicas=2).client()
    client.set("counter", 0, 3)
    wait_for(lambda: client.call("incr counter 1") == b"NOT_FOUND", "it to expire", 8)


@pytest.mark.parametrize("place", [0, 1])
def test_a_replica_that_missed_writes_never_serves_old_values(lab, place):
    relays = lab.relays(3)
    proxy = lab.proxy(relays, replicas=2, failover_ttl="100s")
    client, keys = proxy.client(), proxy.keys_on(*relays, count=3)
    client.set_many(keys, 1)
    relays[place].cut()
    client.set(keys[0], 2)
    assert client.call(f"incr {keys[1]} 1") == b"2"
    assert client.call(f"delete {keys[2]}") == b"DELETED"
    copied = keys[:1 + HAS_LIFETIMES]
    assert held_by(relays[2], keys) == set(copied)
    assert all(0 < ttl(key, relays[2]) <= 101 for key in copied)
    relays[place].restore()
    proxy.wait_until(relays[place], "up")
    assert not held_by(relays[2], keys)
    assert client.get_many(keys) == dict.fromkeys(keys[:2], b"2")
    repaired = keys[:2] * HAS_LIFETIMES
    wait_for(lambda: held_by(relays[place], keys) == set(repaired))
    relays[1 - place].cut()
    assert client.get_many(keys) == dict.fromkeys(repaired, b"2")


def test_a_replica_that_fails_under_a_write_costs_no_error(lab):
    first, second, third = relays = lab.relays(3)
    proxy = lab.proxy(relays, replicas=2, timeout="1s")
    client, key = proxy.client(), proxy.key_on(*relays)
    client.set(key, 1)
    second.stall()
    assert client.call(f"incr {key} 1") == b"2"
    assert copies([first, third], key) == [b"2", b"2" if HAS_LIFETIMES else None]


def cut_off_with_a_lock(lab):
    """Cuts a key's primary off before the removal of a write's lock has reached it."""
    first, second = lab.relays(2)
    proxy = lab.proxy([first, second], replicas=2, timeout="1h", refill="off")
    client, key = proxy.client(), proxy.key_on(first)
    first.tap = lambda earlier, data: (data.startswith((b"md mcring:own:", b"cas mcring:own:"))
                                       and first.hold_existing())
    client.set(key, 1)
    wait_for(lambda: first.held)
    first.tap = lambda earlier, data: None
    first.cut()
    return first, proxy, client, key


def test_a_lock_is_not_left_behind_when_its_removal_is_lost(lab):
    first, proxy, client, key = cut_off_with_a_lock(lab)
    first.restore()
    wait_for(lambda: direct(first.server).stats()["curr_items"] == 1)
    proxy.wait_until(first, "up")
    assert client.set(key, 2) == b"STORED"


def test_a_repair_leaves_a_lock_that_another_proxy_has_taken_since(lab):
    first, proxy, _, _ = cut_off_with_a_lock(lab)
    proxy.wait_until(first, "down")
    backend = direct(first.server)
    lock, = [name for name in wait_for(backend.dump) if name.startswith("mcring:own:")]
    backend.set(lock, "theirs")
    first.restore()
    proxy.wait_until(first, "up")
    assert backend.get(lock) == b"theirs"


def test_a_quorum_is_enough_and_too_few_is_an_error(lab):
    first, second, third = relays = lab.relays(3)
    proxy = lab.proxy(relays, replicas=3, write_quorum=2, refill="off")
    client, keys = proxy.client(), proxy.keys_on(*relays, count=2)
    client.set_many(keys, 1)
    wait_for_unlocking(first, keys)
    third.stall()
    assert client.call(f"incr {keys[0]} 1") == b"2" and client.set(keys[1], 2) == b"STORED"
    assert copies(relays, keys[0]) == copies(relays, keys[1]) == [b"2", b"2", b"1"]
    assert proxy.state(third) == "up"
    second.cut()
    third.cut()
    proxy.wait_until(third, "down")
    assert client.set(keys[0], 3) == NO_QUORUM
    before = client.get(keys[0])
    assert client.call(f"delete {keys[0]}") == client.call(f"incr {keys[0]} 1") == NO_QUORUM
    assert client.get(keys[0]) == before and proxy.stats()["errors_no_quorum"] == 3


def test_by_default_a_write_waits_for_every_live_replica(lab):
    first, second = lab.relays(2)
    proxy = lab.proxy([first, second], replicas=2, read_from="primary")
    client, key = proxy.client(), proxy.key_on(first)
    second.stall()
    client.send(storage("set", key, "v"))
    wait_for(lambda: held_by(first, [key]) and proxy.client().get(key))
    client.socket.setblocking(False)
    assert not client.file.peek()
    client.socket.settimeout(30)
    second.cut()
    assert client.line() == b"STORED"


def test_a_deleted_key_stays_deleted_while_a_replica_lags(lab):
    first, second = lab.relays(2)
    proxy = lab.proxy([first, second], replicas=2, write_quorum=1, refill="off",
                      proxy={"threads": 2})
    writer, reader, key = proxy.client(), proxy.client(), proxy.key_on(first)
    writer.set(key, "old")
    wait_for_unlocking(first, [key])
    second.hold_existing()
    assert writer.call(f"delete {key}") == b"DELETED"
    reader.send(f"get {key}\r\n".encode())
    wait_for(lambda: proxy.stats()["lock_waits"])
    second.release()
    assert reader.values() == ([], b"END")


@pytest.mark.parametrize("event", ["failover", "replica", "migration"])
def test_a_token_from_one_server_never_fits_another(lab, event):
    first, second = lab.servers(2)
    proxy = lab.proxy([first] if event == "migration" else [first, second],
                      replicas=2 if event == "replica" else 1)
    client, key = proxy.client(), proxy.key_on(first)
    tokens = []
    for number in range(20):
        client.set(key, number)
        tokens += [token_of(client, key), client.call(f"mg {key} c")[4:]
                   if HAS_META else token_of(client, key)]
    assert tokens[::2] == tokens[1::2] and all(0 < int(token) < 2 ** 53 for token in tokens)
    if event == "migration":
        proxy.reload([second])
    else:
        first.kill()
    for number in range(40):
        client.set(key, number)
        for token in tokens[::2]:
            assert client.call(storage("cas", key, "x", tail=b" " + token)) == b"EXISTS"
            assert not HAS_META or client.call(b"md %s C%s" % (key.encode(), token)) in (
                    b"EX", b"EX ")


@needs_meta
def test_a_token_works_through_any_proxy(lab):
    servers = lab.servers(3)
    one, other = lab.proxy(servers).client(), lab.proxy(servers[::-1]).client()
    token = one.call(b"ms k 1 c\r\n1\r\n")[4:]
    token = other.call(b"ma k c C%s" % token)[4:]
    assert token == token_of(one, "k")
    assert one.call(storage("cas", "k", 5, tail=b" " + token)) == b"STORED"


def test_ring_changes_keep_the_number_of_copies(lab):
    servers = lab.servers(5)
    proxy = lab.proxy(servers[:3], proxy={"migration_rate": 100000, "threads": 2})
    client = proxy.client()
    client.set_many(KEYS, "v")
    for members, replicas in [(servers[:3], 2), (servers, 2), (servers[2:], 3), (servers[1:], 1)]:
        proxy.reload(members, replicas=replicas)
        assert len(client.get_many(KEYS[::9])) == len(KEYS[::9])
        settle(proxy)
        assert_only_on_owners(proxy, servers)


def test_replacing_a_dead_server_restores_its_copies(lab):
    dead, *servers = lab.servers(4)
    proxy = lab.proxy([dead, *servers[:2]], replicas=2,
                      proxy={"migration_rate": 100000, "migration_window": "300ms"})
    proxy.client().set_many(KEYS, "v")
    dead.kill()
    proxy.reload(servers)
    settle(proxy)
    assert_only_on_owners(proxy, servers)


def test_commands_after_a_flush_do_not_wait_for_it_in_vain(lab):
    client = lab.proxy(lab.servers(2), replicas=2).client()
    script = b"".join(itertools.repeat(b"flush_all\r\n" + storage("add", "k", 1), 20))
    assert client.exchange(script) == b"OK\r\nSTORED\r\n" * 20


@pytest.mark.parametrize("settings, complaint", [
    ({"replicas": 0}, "replicas"), ({"replicas": 9}, "replicas"),
    ({"replicas": 2, "write_quorum": 3}, "more than replicas"),
    ({"replicas": 3, "write_quorum": 3}, "every write would fail"),
    ({"hot_spread": "on"}, "needs replicas"),
    ({"replicas": 2, "write_quorum": 1, "hot_spread": "on"}, "needs write_quorum = all")])
def test_settings_that_cannot_work_are_refused(lab, settings, complaint):
    result = mcring("check", "-c", lab.file(pool_text(["a", "b"], **settings)))
    assert result.returncode == 1 and complaint in result.err


def test_a_replica_that_refuses_a_write_does_not_keep_the_old_value(lab):
    first, second = lab.server(), lab.server("-m", "4", "-M")
    proxy = lab.proxy([first, second], replicas=2)
    client, backend, key = proxy.client(), direct(second), proxy.key_on(first)
    client.set(key, "old")
    assert {backend.set(f"big{number}", b"x" * 900000) for number in range(8)} > {b"STORED"}
    assert client.set(key, b"n" * 900000) == b"STORED"
    assert backend.get(key) != b"old"


def test_replicas_are_made_alike_after_a_restart_has_taken_a_lock(lab):
    first, (second,) = lab.server(), lab.relays(1)
    proxy = lab.proxy([first, second], replicas=2, proxy={"threads": 2})
    slow, quick, key = proxy.client(), proxy.client(), proxy.key_on(first)
    slow.set(key, 0)
    released = threading.Event()
    # Only the slow write's connection is held. The other worker may have one already.
    second.tap = lambda earlier, data: storage("set", key, 1) in data and released.wait(30)
    slow.send(storage("set", key, 1))
    wait_for(lambda: copies([first], key) == [b"1"])
    first.kill()
    first.start()
    assert quick.set(key, 2) == b"STORED"
    assert copies([second], key) == [b"2"]
    released.set()
    assert slow.line() == b"STORED"
    wait_for(lambda: len(set(copies([first, second], key)) - {None}) == 1)


def test_a_reload_that_moves_no_key_waits_for_nobody(lab):
    frozen, = lab.relays(1)
    proxy = lab.proxy(lab.servers(2), replicas=2,
                      more=pool_text([frozen], name="other", prefix="other:", timeout="1h"))
    frozen.stall()
    proxy.client().send(b"get other:k\r\n")
    wait_for(lambda: frozen.connections)
    proxy.reload()
    assert proxy.client().set("k", 1) == b"STORED"
    frozen.restore()


def test_a_replica_that_a_reload_drops_does_not_spoil_the_quorum(lab):
    first, second, third = relays = lab.relays(3)
    proxy = lab.proxy(relays, replicas=2, write_quorum=2, proxy={"migration": "off"})
    client, key = proxy.client(), proxy.key_on(first, second)
    client.set(key, 1)
    first.tap = lambda earlier, data: b"incr" in data and first.stall()
    client.send(f"incr {key} 1\r\n".encode())
    wait_for(lambda: not first.flowing.is_set())
    proxy.reload([first, third])
    proxy.stats()
    first.restore()
    assert client.line() == b"2"


@pytest.mark.mostly_waits
def test_the_mover_rests_while_a_new_replica_is_down(lab):
    *relays, late = lab.relays(5)
    proxy = lab.proxy(relays[:3], replicas=2, proxy={"migration_rate": 100000})
    proxy.client().set_many(KEYS[:500], "v")
    dumps = []
    relays[2].tap = lambda earlier, data: b"metadump" in data and dumps.append(data)
    late.cut()
    proxy.reload([*relays, late])
    wait_for(lambda: len(dumps) >= 6)
    assert proxy.stats()["migration_keys_moved_in_background"] < 1500
    late.restore()
    settle(proxy)
    assert_only_on_owners(proxy, [*relays, late], KEYS[:500])


def test_more_keys_than_one_listing_holds_get_their_copies(lab):
    servers = lab.servers(2, "-m", "256")
    proxy = lab.proxy(servers[:1], binary=PLAIN_BINARY, proxy={"migration_rate": 1000000})
    proxy.client().set_many((f"{number:0240}" for number in range(50000)), "v")
    proxy.reload(servers, replicas=2)
    settle(proxy)
    assert direct(servers[1]).stats()["curr_items"] >= 50000
    assert proxy.stats()["migration_keys_moved_in_background"] == 50000


def test_handing_back_to_two_replicas_leaves_no_copy_behind(lab):
    relays = lab.relays(4)
    proxy = lab.proxy(relays, replicas=2, proxy={"hand_back": "on", "migration_rate": 100000})
    client, keys = proxy.client(), KEYS[:200]
    for relay in relays[:2]:
        relay.cut()
    client.set_many(keys, "old")
    for relay in relays[:2]:
        relay.restore()
        proxy.wait_until(relay, "up")
    settle(proxy)
    client.set_many(keys, "new")
    assert_only_on_owners(proxy, relays, keys)


def test_an_item_that_is_marked_stale_keeps_the_token_that_it_was_given(lab):
    client = lab.proxy([lab.release("1.6.45") for _ in range(3)], replicas=2).client()
    assert client.call(b"ms doc 1 E1234\r\na\r\n") == client.call("md doc I E5678") == b"HD"
    assert sorted(client.call("mg doc c").split()) == [b"HD", b"W", b"X", b"c5678"]
    assert client.call(b"ms doc 1 C5678\r\nb\r\n") == b"HD" and client.get("doc") == b"b"


@needs_meta
@pytest.mark.parametrize("read_from, flags", [("primary", "v"), ("replicas", "v t")])
def test_reads_that_go_to_the_primary_show_that_a_recache_is_won(lab, read_from, flags):
    client = lab.proxy(lab.servers(3), replicas=2, read_from=read_from).client()
    client.set("doc", "a", 20)
    assert client.call("mg doc R30") == b"HD W"
    for _ in range(10):
        assert b"Z" in client.call(f"mg doc {flags}").split() and client.line() == b"a"


@pytest.mark.mostly_waits
@pytest.mark.parametrize("options", [{}, {"fleet": "shop", "timeout": "2s"}])
def test_replicas_all_follows_the_list(lab, options):
    servers, keys = lab.servers(4), [f"key{number}" for number in range(300)]
    proxy = lab.proxy(servers[:1], replicas="all", placement="mcrouter", **options)
    client = proxy.client()
    client.set_many(keys, 0)
    for step, listed in enumerate((servers[:2], servers, servers[1:]), 1):
        proxy.reload(listed)
        wait_for(lambda: proxy.stats()["ring_version"] > step, "the new ring")
        settle(proxy)
        assert len(client.get_many(keys)) == len(keys)
        client.set_many(keys[::2], step)
        kept = keys if HAS_LIFETIMES else keys[::2]
        assert all(held_by(server, kept) == set(kept) for server in listed)
        assert copies(listed, keys[0]) == [b"%d" % step] * len(listed)


def test_replicas_all_is_for_up_to_eight_servers(lab):
    def check(count):
        servers = [f"10.0.0.{number}" for number in range(1, count + 1)]
        return mcring("check", "-c", lab.file(pool_text(servers, replicas="all")))

    assert (check(8).returncode, check(8).err) == (0, "")
    assert ":2: replicas = all is for up to 8 servers, and pool main has 9" in check(9).err
