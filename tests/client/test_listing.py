"""Listings of keys, and what `stats` and `version` say of the servers."""

import re
import subprocess

import pytest

from fleets import fleet
from harness import MIB, PLAIN_BINARY, RELEASE, direct, mcring, needs_meta, storage
from pools import KEYS, await_copies, token_of
from processes import wait_for


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def cachedump(client, arguments="1 0"):
    client.send(f"stats cachedump {arguments}\r\n".encode())
    keys = []
    while (line := client.line()).startswith(b"ITEM "):
        keys.append(re.fullmatch(rb"ITEM (\S+) \[\d+ b; \d+ s\]", line)[1].decode())
    return sorted(keys), line


@pytest.mark.parametrize("options", [{}, {"replicas": 2, "fleet": "shop"}], ids=str)
def test_real_tools_list_each_key_once(lab, options):
    proxy = lab.proxy(lab.servers(3), **options)
    proxy.client().set_many(KEYS[:500], "v")
    proxy.client().set("key0", "v" * 5000)
    expected = sorted(KEYS[:500])
    assert sorted(run("memcdump", f"--servers={proxy.address}").stdout.split()) == expected
    script = """$m = new Memcached(); $m->addServer(...explode(':', $argv[1]));
                echo implode(' ', $m->getAllKeys());"""
    assert sorted(run("php", "-r", script, proxy.address).stdout.split()) == expected
    dump = run("/usr/share/memcached/scripts/memcached-tool", proxy.address, "dump").stdout
    assert sorted(re.findall(r"(?m)^add (\S+) ", dump)) == expected


def test_a_listing_comes_in_its_place_among_the_replies(client):
    assert re.fullmatch(rb"STORED\r\nITEM a \[\d+ b; \d{10} s\]\r\nEND\r\n"
                        rb"END\r\nDELETED\r\nEND\r\n",
                        client.exchange(storage("set", "a", "v", 1000) + b"stats cachedump 1 0\r\n"
                                        b"stats cachedump 2 0\r\ndelete a\r\n"
                                        b"lru_crawler metadump all\r\n"))
    client.set_many(KEYS[:20], "v")
    assert len(cachedump(client, "1 7")[0]) == 7
    assert client.stats("items")["items:1:number"] == 20
    assert b" cas=%s " % token_of(client, "key3") in client.dump()["key3"]


def test_a_key_that_only_a_later_replica_has_is_listed_also_with_a_server_down(lab):
    servers = lab.servers(3)
    proxy = lab.proxy(servers, replicas=2)
    client, key = proxy.client(), proxy.key_on(servers[0], servers[1])
    await_copies(proxy)
    client.set_many({key, *KEYS[:300]}, "v")
    direct(servers[0]).call(f"delete {key}")
    servers[2].kill()
    proxy.wait_until(servers[2], "down")
    assert cachedump(client) == (sorted({key, *KEYS[:300]}), b"END")


def test_items_that_no_read_would_find_are_left_out(lab):
    first, second = lab.servers(2)
    proxy = lab.proxy([first, second])
    direct(second).set(proxy.key_on(first), "misplaced")
    assert cachedump(proxy.client()) == ([], b"END")


@needs_meta
def test_a_key_cannot_break_its_line(client):
    assert client.call(b"ms YQ0KRU5EDQo= 1 b\r\nv\r\n").startswith(b"HD")
    assert cachedump(client) == (["a%0D%0AEND%0D%0A"], b"END")


def test_a_mixed_pool_is_listed(lab):
    client = lab.proxy([lab.release(version) for version in ("1.5.22", "1.6.9", "1.6.45")]).client()
    client.set_many(KEYS[:500], "v")
    assert cachedump(client) == (sorted(KEYS[:500]), b"END")


def test_a_server_that_unexpectedly_cannot_walk_its_hash_table_is_listed_three_times(lab):
    server = lab.imitation("1.6.18")
    server.walks_hash = False
    client = lab.proxy([server]).client()
    client.set_many(KEYS[:50], "v")
    assert cachedump(client) == (sorted(KEYS[:50]), b"END")
    assert server.dumps == 3


@pytest.mark.parametrize("cause", ["down", "forbidden", "migration"])
def test_a_listing_that_cannot_be_complete_is_an_error(lab, cause):
    first, second = lab.server(), lab.server(*["-X"] * (cause == "forbidden"))
    proxy = lab.proxy([first, second], proxy={"migration_rate": 1})
    proxy.client().set_many(KEYS[:100], "v")
    if cause == "down":
        second.kill()
    elif cause == "migration":
        proxy.reload([first])
    assert cachedump(proxy.client())[1].startswith(b"SERVER_ERROR cannot list every key: ")
    assert run("memcdump", f"--servers={proxy.address}").returncode != 0
    client = proxy.client()
    client.send(b"lru_crawler metadump all\r\n")
    assert client.rest().splitlines()[-1].startswith(b"SERVER_ERROR ")


def test_a_setting_turns_listings_off(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"key_listing": "off"})
    assert proxy.client().call("stats cachedump 1 0") == b"CLIENT_ERROR stats cachedump not allowed"
    assert proxy.client().call("lru_crawler metadump all") == b"ERROR metadump not allowed"


def test_a_slow_reader_of_many_keys_stalls_no_server_and_takes_bounded_memory(lab):
    server = lab.server("-m", "512")
    proxy = lab.proxy([server], binary=PLAIN_BINARY)
    keys = [f"{number:0240}" for number in range(150000)]
    proxy.client().set_many(keys, "v")
    before, lister = proxy.memory("VmHWM"), proxy.client()
    lister.send(b"stats cachedump 1 0\r\n")
    assert lister.file.peek(1)
    assert all(len(proxy.client().get_many(keys[start:start + 50])) == 50
               for start in range(0, 5000, 50))
    assert direct(server).stats()["lru_crawler_running"] in (0, 1) and direct(server).get(keys[0])
    listed = sorted(line.split()[1].decode() for line in iter(lister.line, b"END"))
    assert listed == keys and proxy.memory("VmHWM") - before < 40 * MIB


def test_listings_are_few_and_end_with_their_clients(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay])
    proxy.client().set("k", "v")
    sent = relay.record()
    relay.stall()
    listers = [proxy.client() for _ in range(4)]
    for lister in listers:
        lister.send(b"stats cachedump 1 0\r\n")
    wait_for(lambda: len(sent) == 4)
    assert cachedump(proxy.client())[1].endswith(b"4 other listings are under way")
    for lister in listers[1:]:
        lister.close()
    relay.restore()
    assert listers[0].line().startswith(b"ITEM k ")
    wait_for(lambda: cachedump(proxy.client()) == (["k"], b"END"))
    relay.stall()
    proxy.client().send(b"stats cachedump 1 0\r\n")


def test_stats_count_as_memcached_does(lab):
    names = ["cmd_set", "cmd_touch", "touch_hits", "touch_misses", "delete_hits", "delete_misses",
             "incr_hits", "incr_misses", "decr_hits", "decr_misses", "cas_hits", "cas_misses",
             "cas_badval", "get_hits", "get_misses", "curr_items", "total_items", "bytes"]

    def figures(client):
        client.set_many(KEYS[:50], 5)
        token = token_of(client, "key1")
        client.exchange(b"".join(storage("cas", key, 6, tail=b" " + token)
                                 for key in ("key1", "key1", "key1", "none"))
                        + b"".join(f"{verb} {key} 1\r\n".encode() * times
                                   for key in ("key2", "none")
                                   for times, verb in enumerate(["incr", "decr"], 1))
                        + b"touch key3 0\r\ntouch none 0\r\n"
                        + b"delete key4\r\ndelete key4\r\nget none\r\n")
        stats = client.stats()
        return {name: stats[name] for name in names}, stats

    ours, stats = figures(lab.proxy(lab.servers(3, "-m", "8")).client())
    assert ours == figures(direct(lab.server()))[0]
    assert (stats["limit_maxbytes"], stats["evictions"]) == (24 * MIB, 0)
    assert stats["bytes_read"] > 1000 and stats["bytes_written"] > 400


def test_stats_do_not_wait_for_a_silent_server_nor_mark_it_down(lab):
    relays = lab.relays(2)
    proxy = lab.proxy(relays, timeout="1h")
    client = proxy.client()
    client.set_many(KEYS[:100], "v")
    assert client.stats()["curr_items"] == 100
    relays[0].stall()
    client.set(proxy.keys_on(relays[1], prefix="new")[0], "v")
    stats = client.stats()
    assert (stats["curr_items"], stats["servers_up"]) == (101, 2)


@pytest.mark.parametrize("versions, expected", [
    (["1.6.45"], "1.6.18"), (["1.6.45", "1.5.22"], "1.5.22"), (["1.6.12", "1.6.9"], "1.6.9")])
def test_the_version_promises_no_more_than_the_oldest_server(lab, versions, expected):
    client = fleet(lab, [lab.release(version) for version in versions], 1)[0].client()
    wait_for(lambda: client.call("version") == b"VERSION " + expected.encode())
    assert client.stats()["version"] == expected


def test_the_first_reply_to_version_is_already_the_servers(proxy):
    assert proxy.client().call("version") == b"VERSION %d.%d.%d" % min(RELEASE, (1, 6, 18))


def test_ping_knows_a_proxy_of_the_last_release(lab):
    def answer(line, connection):
        connection.sendall(b"STAT pid 1\r\nSTAT mcring_version 0.1.0\r\nEND\r\n"
                           if line == b"stats\r\n" else b"ERROR\r\n")

    assert mcring("ping", lab.fake(answer).address).returncode == 0
    assert "another program" in mcring("ping", lab.server().address).err
