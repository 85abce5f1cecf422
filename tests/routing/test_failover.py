import socket
import struct
import time

import pytest

from harness import UNKNOWN, direct, known, storage
from processes import free_port, wait_for
from traffic import Traffic

NO_SERVER = b"SERVER_ERROR no server available"


def test_only_a_dead_servers_keys_move_and_they_move_clockwise(proxy, client):
    keys = [f"key{number}" for number in range(300)]
    dead, *living = proxy.servers
    lists = proxy.lists(keys)
    client.set_many(keys, "old")
    dead.kill()
    assert set(client.get_many(keys)) == {key for key in keys if lists[key][0] != dead.address}
    client.set_many(keys, "new")
    for server in living:
        with direct(server) as backend:
            assert set(backend.get_many(keys)) == {
                key for key in keys
                if [place for place in lists[key] if place != dead.address][0] == server.address}
    proxy.wait_for_log(f"server {dead.address} is down: ")


@pytest.mark.parametrize("threads", [1, 3])
def test_killing_servers_under_load_shows_no_error(lab, threads):
    proxy = lab.proxy(lab.servers(3), proxy={"threads": threads})
    with Traffic(proxy, allow_misses=True) as traffic:
        for server in proxy.servers:
            server.kill()
            proxy.wait_until(server, "down")
            traffic.advance()
            server.start()
            proxy.wait_until(server, "up")
    assert proxy.stats()["errors_no_server"] == 0


def test_probes_bring_a_server_back_without_traffic(proxy, client):
    server = proxy.servers[0]
    key = proxy.key_on(server)
    server.kill()
    client.get(key)
    server.start()
    proxy.wait_for_log(f"server {server.address} is up")
    client.set(key, "v")
    with direct(server) as backend:
        assert backend.get(key) == b"v"


def test_starts_with_servers_down_or_unresolvable(lab):
    late = lab.server()
    late.kill()
    # A label of over 63 bytes fails in the resolver itself, so no query leaves the machine.
    proxy = lab.proxy([late, "x" * 64 + ".invalid"])
    client = proxy.client()
    assert client.set("a", "v") == NO_SERVER
    proxy.wait_for_log("cannot resolve")
    late.start()
    proxy.wait_until(late, "up")
    client.set_many("abcdefgh", "v")


def test_with_no_server_reads_miss_and_writes_fail(lab):
    client = lab.proxy([f"127.0.0.1:{free_port()}"]).client()
    for request, reply in [
        ("get a b", b"END"), ("gat 1 a", b"END"), ("mg a v", b"EN"), ("me a", b"EN"),
        ("mg YQ== b k v Ox", b"EN kYQ== b Ox"), ("mg a v q\r\nmn", b"MN"), ("mg a N1", NO_SERVER),
        ("set a 0 0 1\r\nx", NO_SERVER), ("ms a 1 q\r\nx", NO_SERVER), ("delete a", NO_SERVER),
        ("touch a 1", NO_SERVER), ("incr a 1", NO_SERVER), ("flush_all", NO_SERVER),
        ("delete a noreply\r\nmn", b"MN"),
    ]:
        assert client.call(request) == reply, request


def test_failover_off_and_failed_read_error(lab):
    dead, living = lab.servers(2)
    proxy = lab.proxy([dead, living], failover="off", failed_read="error")
    client = proxy.client()
    lost, kept = proxy.key_on(dead), proxy.key_on(living)
    dead.kill()
    assert client.set(lost, "v") == NO_SERVER
    assert client.set(kept, "v") == b"STORED"
    assert client.call(f"mg {lost} v q") == NO_SERVER
    client.send(f"get {lost} {kept} {lost}\r\n".encode())
    assert client.values() == ([(kept, b"v")], NO_SERVER)
    assert client.get(kept) == b"v"


ONCE = [b"incr K 1", b"decr K 1", b"append K 0 0 1\r\n1", b"prepend K 0 0 1\r\n1",
        b"add K 0 0 1\r\n1", b"replace K 0 0 1\r\n1", b"cas K 0 0 1 1\r\n1", b"ma K", b"ma K q",
        b"ms K 1 MA\r\n1", b"ms K 1 ME\r\n1", b"ms K 1 C1\r\n1", b"md K C1", b"mg K N30"]


def test_requests_with_an_unknown_outcome_are_not_sent_again(lab):
    owner, stand_in = lab.relays(2)
    proxy = lab.proxy([owner, stand_in], timeout="300ms")
    client = proxy.client()
    key = proxy.key_on(owner).encode()
    once = known(ONCE)
    resent = stand_in.record()
    client.get(key.decode())
    owner.stall()
    client.send(b"".join(request.replace(b"K", key) + b"\r\n" for request in once))
    assert [client.line() for _ in once] == [UNKNOWN] * len(once)
    assert resent == []


def test_requests_that_were_never_sent_fail_over_whatever_they_are(proxy, client):
    key = proxy.key_on(proxy.servers[0])
    proxy.servers[0].kill()
    client.send(storage("add", key, 1) + f"incr {key} 1\r\n".encode())
    assert [client.line(), client.line()] == [b"STORED", b"2"]


def test_a_connection_closed_while_idle_ejects_nobody(lab):
    server = lab.server("-o", "idle_timeout=1")
    proxy = lab.proxy([server])
    client = proxy.client()
    client.set("a", 1)

    def was_kicked():
        with direct(server) as backend:
            return backend.stats()["idle_kicks"]

    wait_for(was_kicked)
    assert client.call("incr a 1") == b"2"
    assert proxy.stats()["ejections"] == 0


def test_a_connection_reset_on_first_use_is_reopened(lab):
    used = set()

    def script(line, connection):
        if connection in used:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return "close"
        used.add(connection)
        connection.sendall(b"VALUE a 0 1\r\nv\r\nEND\r\n")

    proxy = lab.proxy([lab.fake(script)])
    client = proxy.client()
    assert [client.get("a") for _ in range(3)] == [b"v"] * 3
    assert (len(used), proxy.stats()["ejections"]) == (3, 0)


def test_a_connection_silently_dropped_while_idle_is_reopened(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], timeout="2s")
    client = proxy.client()
    relay.await_first_check()
    client.set("a", "v")
    relay.hold_existing()
    time.sleep(2)  # the idle time is the input here
    assert client.get("a") == b"v"
    assert proxy.stats()["ejections"] == 0
