"""Pools of other memcached releases than the one under test, and of managed services."""

import base64
import json
import shutil

import pytest

from conftest import REAL_RELEASES
from harness import Client, direct, storage, ttl
from pools import KEYS, assert_only_on_owners, copies, held_by, settle, token_of
from processes import Process, free_port, wait_for

VERSIONS = ["1.5.16", "1.5.22", "1.6.9", "1.6.12", "1.6.45"]
FEW_KEYS = KEYS[:600]
QUICKLY = {"migration_rate": 100000}
DIFFERENCES = [
    b"mn", b"md p", b"ms p 2 MX\r\nmn", b"me p", b"md p E1", b"gat 0 p", b"set k 0 0 1\r\n1",
    b"ms k 9\r\nverbosity", b"lru_crawler metadump hash", b"set noreply 0 0 1\r\n1",
    b"delete noreply", b"delete noreply 0", b"set w 4294967297 0 1\r\n1", b"get w", b"md YQ== b",
    b"md k"]
META_DIFFERENCES = [b"set k 0 0 1\r\n1", b"mg k s", b"mg p v k Ox", b"md k CTOKEN", b"get k",
                    b"mg k"]
RECENT_DIFFERENCES = [b"ms e 1 E7\r\n1", b"mg e c", b"gets e", b"ms e 1 I C9\r\n3",
                      b"cas e 0 0 1 7\r\n4", b"ms e 1 E7\r\n1", b"ms e 1 I C5\r\n2", b"mg e v",
                      b"me ZQ== b"]


def lacks(proxy, server):
    name = f"{server.address}:lacks"
    wait_for(lambda: proxy.stats("servers")[name] != "unknown")
    return set(proxy.stats("servers")[name].split(","))


@pytest.mark.parametrize("version", VERSIONS)
def test_the_imitation_answers_as_the_real_release_does(lab, version):
    if version not in REAL_RELEASES:
        pytest.skip(f"MEMCACHED_RELEASES lacks {version}")

    def answers(server):
        client = direct(server)
        for command in (DIFFERENCES + META_DIFFERENCES * version.startswith("1.6")
                        + RECENT_DIFFERENCES * (version == "1.6.45")):
            if command.startswith(b"lru_crawler"):
                yield first_word_of_dump(server)
            else:
                if b"TOKEN" in command:
                    command = command.replace(b"TOKEN", token_of(client, "k"))
                yield client.exchange(command + b"\r\n")

    assert list(answers(lab.imitation(version))) == list(answers(lab.release(version)))


@pytest.mark.parametrize("version", ["1.6.9", "1.6.12"])
def test_early_meta_replies_pass_unchanged(lab, version):
    def answers(client):
        return [client.exchange(command + b"\r\n") for command in [
            b"set k 0 0 1\r\n1", b"mg k s", b"mg k s Ox", b"mg k v", b"mg k t k", b"ma k",
            b"ma k v", b"ma k q", b"md k I", b"md k Oy", b"md k", b"set k 0 0 1\r\n1", b"md k q"]]

    proxy = lab.proxy([lab.release(version)])
    with direct(lab.release(version)) as backend:
        assert answers(proxy.client()) == answers(backend)
    assert proxy.stats()["ejections"] == 0


def first_word_of_dump(server):
    with direct(server) as client:
        client.send(b"lru_crawler metadump hash\r\n")
        return client.file.readline().split()[0]


def test_each_servers_release_and_gaps_are_shown(lab):
    servers = [lab.release(version) for version in VERSIONS]
    proxy = lab.proxy(servers, admin=True)
    shown = {"meta", "meta_set", "cas_delete", "explicit_cas", "wide_flags", "hash_dump"}
    assert [lacks(proxy, server) & shown for server in servers] == [
        shown, shown, shown - {"meta", "hash_dump"}, {"cas_delete", "explicit_cas", "wide_flags"},
        set()]
    status = json.loads(proxy.http("/status")[1])["pools"][0]["servers"]
    for server, version, entry in zip(servers, VERSIONS, status):
        assert proxy.stats("servers")[f"{server.address}:version"] == entry["version"] == version
        assert set(entry["lacks"]) == lacks(proxy, server)
        assert f"server {server.address} runs memcached {version} and lacks: " in proxy.log()
    assert proxy.log().count(" lacks meta, so ") == 1
    assert all(direct(server).stats()["total_items"] == 0 for server in servers)


def test_a_quiet_mg_without_other_flags_works_where_a_bare_one_is_refused(lab):
    client = lab.proxy([lab.release("1.6.12")]).client()
    client.set("k", "v")
    assert client.exchange(b"mg k q\r\nmg missing q\r\nmg k\r\n") == (
        b"HD\r\nCLIENT_ERROR bad command line format\r\n")


def test_settings_of_a_server_show_as_gaps(lab):
    servers = [lab.server(option) for option in ("-C", "-M", "-X")]
    proxy = lab.proxy(servers)
    assert [lacks(proxy, server) & {"cas", "evictions", "key_dump"} for server in servers] == [
        {"cas"}, {"evictions"}, {"key_dump"}]


def test_a_server_that_comes_back_as_another_release_is_asked_again(lab):
    relay, = lab.relays(1)
    releases = [lab.release(version) for version in ("1.6.45", "1.5.22", "1.6.12")]
    proxy = lab.proxy([relay])
    client = proxy.client()
    for server, reply in zip(releases, [b"HD", b"ERROR", b"HD"]):
        relay.server = server
        relay.cut()
        relay.restore()
        wait_for(lambda: client.set("kept", "v") == b"STORED")
        assert client.call(b"ms k 9\r\nflush_all\r\n") == reply
        assert client.get("kept") == b"v"
    assert proxy.stats("servers")[f"{relay.address}:version"] == "1.6.12"


def test_the_key_noreply_is_deleted_like_any_other(lab):
    proxy = lab.proxy([lab.release("1.6.45") for _ in range(3)], timeout="1s")
    client = proxy.client()
    client.set("noreply", "v")
    assert client.exchange(b"delete noreply noreply\r\nget noreply\r\n") == b"END\r\n"
    assert client.call("delete noreply") == b"NOT_FOUND"
    assert proxy.stats()["ejections"] == proxy.stats()["retries"] == 0


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("version", ["1.5.16", "1.5.22", "1.6.9"])
def test_a_value_never_reaches_a_server_that_would_run_it(lab, version, replicas):
    servers = [lab.release(version) for _ in range(replicas)]
    proxy = lab.proxy(servers, proxy={"flush_all": "off"}, replicas=replicas)
    client = proxy.client()
    client.set("kept", "v")
    assert client.exchange(b"ms k 9\r\nflush_all\r\nms k 9 q\r\nflush_all\r\n") == b"ERROR\r\n" * 2
    assert copies(servers, "kept") == [b"v"] * replicas and proxy.stats()["ejections"] == 0


def test_a_secondary_that_lacks_a_command_gets_its_result(lab):
    recent, old = lab.release("1.6.45"), lab.release("1.5.22")
    proxy = lab.proxy([recent, old], replicas=2)
    client, key, other = proxy.client(), proxy.key_on(recent), proxy.key_on(old)
    client.set(other, "kept")
    assert client.call(f"ms {key} 9 T100\r\nflush_all\r\n") == b"HD"
    assert copies([recent, old], key) == [b"flush_all"] * 2 and copies([old], other) == [b"kept"]
    assert client.call(f"md {key}") == b"HD" and copies([recent, old], key) == [None] * 2
    assert client.call(f"mg {key} v") == b"EN" and client.call(f"mg {other} v") == b"ERROR"


@pytest.mark.mostly_waits
@pytest.mark.parametrize("versions", [VERSIONS[:4], VERSIONS[:0:-1]]
                         + [[version] * 4 for version in VERSIONS if version in REAL_RELEASES],
                         ids="+".join)
@pytest.mark.parametrize("replicas", [1, 2])
def test_resizing_keeps_every_key(lab, versions, replicas):
    servers = [lab.release(version) for version in versions]
    proxy = lab.proxy(servers[:3], proxy=QUICKLY, replicas=replicas)
    client = proxy.client()
    client.set_many(FEW_KEYS, 1)
    proxy.reload(servers)
    client.set_many(FEW_KEYS[:200], 5)
    assert client.exchange(b"".join(f"incr {key} 1\r\n".encode() for key in FEW_KEYS[100:300])) == (
        b"6\r\n" * 100 + b"2\r\n" * 100)
    expected = dict(zip(FEW_KEYS, [b"5"] * 100 + [b"6"] * 100 + [b"2"] * 100 + [b"1"] * 300))
    assert client.get_many(FEW_KEYS) == expected
    settle(proxy)
    assert client.get_many(FEW_KEYS) == expected and proxy.stats()["ejections"] == 0
    assert_only_on_owners(proxy, servers, FEW_KEYS)


@pytest.mark.parametrize("version", VERSIONS)
def test_replicated_counters_wait_for_no_lock_and_outlive_a_server(lab, version):
    servers = [lab.release(version) for _ in range(3)]
    proxy = lab.proxy(servers, replicas=2)
    client, key = proxy.client(), proxy.key_on(*servers)
    client.set(key, 0, 1000)
    assert [client.call(f"incr {key} 1") for _ in range(2)] == [b"1", b"2"]
    assert client.call(storage("append", key, 0)) == b"STORED"
    assert proxy.stats()["lock_waits"] == 0 and copies(servers, key) == [b"20", b"20", None]
    servers[0].kill()
    proxy.client().get(key)
    assert client.call(f"incr {key} 1") == b"21"


def test_a_replica_that_differs_is_emptied_where_it_cannot_get_a_copy(lab):
    first, second = (lab.release("1.5.16") for _ in range(2))
    proxy = lab.proxy([first, second], replicas=2)
    client, key = proxy.client(), proxy.key_on(first)
    client.set(key, 1)
    direct(second).set(key, 100)
    assert client.call(f"incr {key} 1") == b"2" and copies([first, second], key) == [b"2", None]


def test_a_lifetime_from_a_key_dump_is_kept(lab):
    old, new = lab.release("1.5.16"), lab.server()
    proxy = lab.proxy([old])
    proxy.client().exchange(storage("set", "short", "v", 100) + storage("set", "endless", "v"))
    proxy.reload([new])
    settle(proxy)
    assert 80 < ttl("short", new) <= 101 and ttl("endless", new) == -1


@pytest.mark.parametrize("version", ["1.5.22", "1.6.9"])
def test_a_base64_key_does_not_keep_an_old_server_down(lab, version):
    relay, recent = lab.relay(lab.release(version)), lab.release("1.6.45")
    proxy = lab.proxy([relay, recent])
    client = proxy.client()
    relay.cut()
    client.get(proxy.key_on(relay))
    keys = [base64.b64encode(b"a %d" % number) for number in range(20)]
    assert client.exchange(b"".join(b"ms %s 1 b\r\nv\r\n" % key for key in keys)) == b"HD\r\n" * 20
    assert proxy.stats()["hints_pending"]
    relay.restore()
    proxy.wait_until(relay, "up")


@pytest.mark.parametrize("event", ["migration", "replica"])
def test_copies_are_faithful(lab, event):
    first, second = (lab.release("1.6.45") for _ in range(2))
    proxy = lab.proxy([first] if event == "migration" else [first, second],
                      replicas=1 + (event == "replica"))
    client = proxy.client()
    keys = [base64.b64encode(b"a %d" % number) for number in range(8)] + [b"cGxhaW4="]
    for key in keys:
        assert client.call(b"ms %s 1 b E7 F4294967297 ME\r\nv\r\n" % key) == b"HD"
    if event == "migration":
        proxy.reload([second])
        settle(proxy)
    first.kill()
    for key in keys:
        assert client.exchange(b"mg %s b c f k v\r\n" % key) == (
            b"VA 1 c7 f4294967297 k%s b\r\nv\r\n" % key)
        assert client.call(b"ms %s 1 b C7 E8\r\nw\r\n" % key) == b"HD"


def test_an_item_that_its_new_server_cannot_hold_is_not_cut_down(lab):
    wide, narrow = lab.release("1.6.45"), lab.release("1.6.12")
    proxy = lab.proxy([wide], proxy={"migration": "read-through"})
    client = proxy.client()
    client.call(b"set k 4294967297 0 1\r\n1\r\n")
    proxy.reload([narrow])
    assert client.call("incr k 1") == b"2"
    assert client.exchange(b"get k\r\n") == b"VALUE k 4294967297 1\r\n2\r\nEND\r\n"
    assert client.set("k", 3) == b"STORED" and copies([wide, narrow], "k") == [None, b"3"]


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("version", ["1.6.12", "1.6.45"])
def test_small_and_explicit_cas_values_answer_as_memcached_does(lab, version, replicas):
    script = b"set other 0 0 1\r\n0\r\nset k 0 0 1\r\n1\r\nms k 1 I C1\r\n2\r\nmg k v\r\n" \
             b"ms k 1 I C18446744073709551615\r\n3\r\nms k 1 C1\r\n4\r\ncas k 0 0 1 1\r\n5\r\n"
    if version == "1.6.45":
        script += b"ms k 1 E7\r\n1\r\nms k 1 I C9\r\n2\r\nmg k v c\r\n" \
                  b"ms k 1 I C5\r\n3\r\nmg k v\r\n" \
                  b"ms k 1 E18446744073709551000\r\n1\r\nms k 1 I C3\r\n4\r\nmg k v\r\n" \
                  b"ms k 1 E3\r\n1\r\nms k 1 I C3\r\n5\r\nmg k v\r\n"
    servers = [lab.release(version) for _ in range(replicas)]
    for server in servers:
        direct(server).set("first", 0)
    assert lab.proxy(servers, replicas=replicas).client().exchange(script) == (
        direct(lab.release(version)).exchange(script))


def test_a_pool_can_hand_out_the_servers_own_tokens(lab):
    server = lab.server()
    client = lab.proxy([server], cas_tokens="server").client()
    client.set("k", 1)
    token = token_of(client, "k")
    assert token == token_of(direct(server), "k")
    assert client.call(storage("cas", "k", 2, tail=b" " + token)) == b"STORED"
    assert client.call(storage("cas", "k", 3, tail=b" " + token)) == b"EXISTS"


@pytest.mark.mostly_waits
def test_twemproxy_can_be_a_server(lab):
    def twemproxy():
        listen = f"127.0.0.1:{free_port()}"
        path = lab.file(f"cache:\n  listen: {listen}\n  servers:\n   - {lab.server().address}:1\n",
                        f"{free_port()}.yml")
        process = lab.own(Process([shutil.which("nutcracker") or "/usr/sbin/nutcracker", "-c", path,
                                   "-a", "127.0.0.1", "-s", str(free_port())]))
        process.wait_until_listening(listen)
        process.address = listen
        return process

    servers = [twemproxy() for _ in range(3)]
    proxy = lab.proxy(servers[:2], admin=True, replicas=2, refresh_interval="50ms",
                      proxy={"migration_window": "300ms"})
    client = proxy.client()
    client.set("k", 1)
    assert client.exchange(b"incr k 1\r\nmg k v\r\ngat 0 k\r\nflush_all\r\n") == (
        b"2\r\n" + b"ERROR\r\n" * 3)
    assert copies(servers[:2], "k") == [b"2"] * 2
    assert lacks(proxy, servers[0]) >= {"meta", "gat", "flush_all", "key_dump"}
    proxy.reload(servers)
    settle(proxy)
    assert client.get("k") == b"2" and proxy.stats()["ejections"] == 0


def test_another_mcring_in_front_of_an_old_release_can_be_a_server(lab):
    inner = lab.proxy([lab.release("1.5.16")])
    outer = lab.proxy([inner])
    with Client(outer.address) as client:
        assert client.call(b"ms k 1\r\nv\r\n") == b"ERROR" and client.set("k", "v") == b"STORED"
    assert "is down" not in outer.log() and held_by(inner, ["k"])
