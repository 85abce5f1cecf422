"""The fleet's record: who can touch it, and what a damaged or hostile one can do."""

import base64
import re

import pytest

from fleets import KEYS, RECORD, Witness, await_ring, fleet, member, read_all, record_on, status
from harness import BINARY, Client, direct, mcring, pool_text, storage
from processes import Process, free_port, wait_for

pytestmark = pytest.mark.mostly_waits


def flushes(servers):
    counts = []
    for server in servers:
        with direct(server) as backend:
            counts.append(backend.stats()["cmd_flush"])
    return counts


def store_record(servers, text):
    for server in servers:
        with direct(server) as backend:
            assert backend.set(RECORD, text) == b"STORED"


@pytest.mark.parametrize("in_fleet", [True, False])
def test_clients_can_neither_read_nor_write_it(lab, in_fleet):
    servers = lab.servers(1)
    (proxy,) = fleet(lab, servers, 1)
    client = (proxy if in_fleet else lab.proxy(servers)).client()
    before, coded = record_on(servers[0]), base64.b64encode(RECORD.encode()).decode()
    assert client.set("key", "value") == b"STORED"
    assert client.get_many([RECORD, "key", RECORD]) == {"key": b"value"}
    assert client.exchange(f"gets {RECORD}\r\ngat -1 {RECORD}\r\n".encode()) == b"END\r\n" * 2
    for command in [storage("set", RECORD, "x"), storage("append", RECORD, "x"),
                    storage("set", RECORD, "x" * 40000000), f"delete {RECORD}", f"incr {RECORD} 1",
                    f"touch {RECORD} -1", f"mg {RECORD} v", f"mg {coded} b v", f"md {coded} b",
                    f"ms {coded} 1 b\r\nx", f"me {coded} b", f"ma {RECORD} N0"]:
        assert client.call(command) == b"CLIENT_ERROR this key belongs to the proxies"
    assert record_on(servers[0]) == before


def test_missing_and_damaged_copies_are_restored(lab):
    servers = lab.servers(3)
    fleet(lab, servers, 1)
    before = record_on(servers[0])
    servers[0].kill()
    servers[0].start()
    store_record(servers[1:2], before[:40] + b"\xff")
    wait_for(lambda: all((record_on(server) or b"").startswith(before.split(b"\nproposal")[0])
                         for server in servers))


def test_a_server_that_is_no_anchor_is_checked_without_new_connections(lab):
    servers = lab.servers(5)
    backends = [direct(server) for server in servers]
    proxies = fleet(lab, servers, 4, refresh_interval="100ms")
    # Each proxy keeps a worker's connection to every server, and one more to each anchor.
    quiet = wait_for(lambda: sorted(backend.stats()["curr_connections"] for backend in backends)
                     == [5, 9, 9, 9, 9]
                     and min(backends, key=lambda backend: backend.stats()["curr_connections"]))
    before = quiet.stats()
    wait_for(lambda: quiet.stats()["get_hits"] > before["get_hits"])
    assert quiet.stats()["total_connections"] == before["total_connections"]
    assert quiet.call(f"delete {RECORD}") == b"DELETED"
    wait_for(lambda: quiet.get(RECORD))
    assert flushes(servers) == [0] * 5 and all(status(proxy)["usable"] for proxy in proxies)


def test_proxies_that_start_at_once_with_different_lists_found_one_fleet(lab):
    servers = lab.servers(4)
    lab.proxy(servers).client().set_many(KEYS, "warm")
    proxies = [member(lab, servers[:count]) for count in (4, 3, 2, 4)]
    proxies[1].client().set_many(KEYS, "value")
    for proxy in proxies:
        assert read_all(proxy) == dict.fromkeys(KEYS, b"value")
    assert not any(proxy.stats()["fleet_flushes"] for proxy in proxies)


def test_a_server_of_another_deployment_is_added_like_any_other(lab):
    servers = lab.servers(4)
    proxies = fleet(lab, servers[:3], 2)
    (stray,) = fleet(lab, servers[3:], 1)
    stray.client().set_many(KEYS, "stray")
    stray.crash()
    with Witness(proxies) as witness:
        canary = member(lab, servers)
        witness.use([*proxies, canary])
        wait_for(lambda: (status(canary)["pending"] or {}).get("held_up_by"))
        assert flushes(servers) == [0, 0, 0, 0]
        for proxy in proxies:
            proxy.reload(servers)
        await_ring([*proxies, canary], servers)
    witness.assert_flawless()
    assert flushes(servers[:3]) == [0, 0, 0] and flushes(servers[3:]) != [0]


def test_a_proxy_whose_wrong_list_is_corrected_joins_without_a_flush(lab):
    servers = lab.servers(7)
    (proxy,) = fleet(lab, servers[:3], 1)
    proxy.client().set_many(KEYS, "value")
    (canary,) = fleet(lab, servers[3:], 1)
    canary.reload(servers[:3])
    await_ring([canary, proxy], servers[:3])
    assert read_all(canary) == dict.fromkeys(KEYS, b"value") and flushes(servers[:3]) == [0, 0, 0]


def test_a_proxy_that_reaches_only_a_new_server_founds_no_rival(lab):
    servers = lab.relays(4)
    (proxy,) = fleet(lab, servers[:3], 1)
    proxy.client().set_many(KEYS, "value")
    proxy.crash()
    for server in servers[:3]:
        server.cut()
    newcomer = member(lab, servers)
    assert newcomer.client().get("key") is None and record_on(servers[3]) is None
    for server in servers[:3]:
        server.restore()
    wait_for(lambda: read_all(newcomer) == dict.fromkeys(KEYS, b"value"))


def test_a_ring_cannot_lead_a_proxy_to_a_stranger_or_a_unix_socket(lab, tmp_path):
    own, stranger = lab.server(), lab.relay(lab.server())
    local = lab.server(address=f"unix:{tmp_path}/socket")
    (author,) = fleet(lab, [own, stranger, local], 1)
    keys = {server: author.key_on(server) for server in (own, stranger, local)}
    author.crash()
    with direct(stranger.server) as backend, direct(local) as watcher:
        backend.call(f"delete {RECORD}")
        connections = watcher.stats()["total_connections"]
        sent = stranger.record()
        proxy = member(lab, [own], failover="off")
        client = proxy.client()
        assert client.set(keys[own], "value") == b"STORED"
        for server in (stranger, local):
            assert client.set(keys[server], "secret").startswith(b"SERVER_ERROR")
        assert watcher.stats()["total_connections"] == connections
    assert "the fleet's record was not found there" in proxy.log()
    assert set(sent) == {f"gets {RECORD}\r\n".encode()}


@pytest.mark.parametrize("damage, cause", [
    (lambda text: text.replace(b"mcring-fleet 1", b"mcring-fleet 2"), "a later release's format"),
    (lambda text: text.replace(b" server=", b" auth_file=/etc/passwd server="), '"auth_file"'),
    (lambda text: re.sub(rb"current \d+", b"current 7", text), "another hash_secret_file")])
def test_a_record_that_cannot_be_followed_costs_misses(lab, damage, cause):
    servers = lab.servers(1)
    (author,) = fleet(lab, servers, 1)
    assert author.client().set("key", "value") == b"STORED"
    author.crash()
    text = damage(record_on(servers[0]))
    store_record(servers, text)
    proxy = member(lab, servers, placement="rendezvous")
    assert proxy.client().get("key") is None
    assert cause in proxy.log() and not status(proxy)["usable"]
    assert record_on(servers[0]) == text


def test_the_hash_secret_is_not_in_it_and_changes_by_reloads(lab):
    servers = lab.servers(3)
    secret = lab.file("00112233445566778899aabbccddeeff\n", "secret")
    proxies = fleet(lab, servers, 2, hash="siphash", hash_secret_file=secret)
    proxies[0].client().set_many(KEYS, "value")
    assert b"0011" not in record_on(servers[0]).split(b" placement")[1]
    secret.write_text("ffeeddccbbaa99887766554433221100\n")
    for proxy in proxies:
        proxy.reload()
    await_ring(proxies, servers)
    assert read_all(proxies[1]) == dict.fromkeys(KEYS, b"value")


def test_servers_that_store_nothing_or_have_cas_off_still_serve(lab):
    full = lab.server("-M", "-m", "2")
    with direct(full) as backend:
        assert backend.set("key", "value") == b"STORED"
        for size in (60, 90, 130, 180, 240):
            for number in range(100):
                backend.send(b"".join(storage("set", f"{size}:{number}:{index}", "x" * size)
                                      for index in range(200)))
                if {backend.line() for _ in range(200)} != {b"STORED"}:
                    break
    proxy = member(lab, [full])
    assert proxy.client().get("key") == b"value" and "cannot store the record" in proxy.log()
    servers = lab.servers(2, "-C")
    (proxy,) = fleet(lab, servers[:1], 1)
    proxy.client().set_many(KEYS, "value")
    proxy.reload(servers)
    await_ring([proxy], servers)
    assert read_all(proxy) == dict.fromkeys(KEYS, b"value")


def test_tls_and_a_login_are_used_for_a_server_that_the_list_lacks(lab, authority):
    users = lab.file("app:secret\n", "users")
    servers = [lab.secure_server(authority, "-Y", str(users)) for _ in range(2)]
    options = {"tls": "on", "tls_ca": authority.path, "auth_file": users}
    fleet(lab, servers, 1, **options)[0].client().set_many(KEYS, "value")
    newcomer = member(lab, servers[:1], **options)
    # Requests wait only briefly for such a server, which on a busy machine is too short for TLS.
    wait_for(lambda: read_all(newcomer) == dict.fromkeys(KEYS, b"value"), "every key to hit")


@pytest.mark.parametrize("flag", [True, False])
def test_the_fleet_can_be_given_without_a_file(lab, flag):
    server, address = lab.server(), f"127.0.0.1:{free_port()}"
    name = server.address.replace("127.0.0.1", "localhost")
    proxy = lab.own(Process([BINARY, "--server", name, "--listen", address]
                            + ["--fleet", "shop"] * flag,
                            environment={} if flag else {"MCRING_FLEET": "shop"}))
    proxy.wait_until_listening(address)
    with Client(address) as client:
        assert client.set("key", "value") == b"STORED"
    assert f"server={name}".encode() in record_on(server)


@pytest.mark.parametrize("text, cause", [
    (pool_text(["a"], fleet='"a b"'), ":2: a fleet's name may have"),
    (pool_text(["a"], fleet="x" * 65), ":2: a fleet's name may have up to 64"),
    (pool_text(["a", "b state=joining"], fleet="x"), ":4: a pool with fleet needs no state marks"),
    ("[proxy]\nmigration = off\n" + pool_text(["a"], fleet="x"), ":4: fleet needs migration"),
    ("[proxy]\nhand_back = on\n" + pool_text(["a"], fleet="x"), "hand_back = off"),
    (pool_text(["a"], fleet="x") + pool_text(["a"], "two", fleet="x", prefix="p"),
     ":5: pool main has the same fleet")])
def test_settings_that_cannot_work_in_a_fleet_are_refused(lab, text, cause):
    result = mcring("check", "-c", lab.file(text))
    assert result.returncode == 1 and cause in result.err
