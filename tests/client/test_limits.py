"""Promises 2 and 5: no client can use up the proxy."""

import os
import resource
import socket
import threading
from contextlib import suppress

import pytest

from harness import BINARY, HAS_META, MIB, PLAIN_BINARY, direct, needs_lifetimes, storage
from processes import wait_for
from traffic import Traffic

TOO_LARGE = b"SERVER_ERROR object too large for cache"


def send_in_background(client, *parts):
    def send():
        with suppress(OSError):
            for part in parts:
                client.send(part)

    threading.Thread(target=send, daemon=True).start()


def wait_until_stuck(proxy, name):
    """Waits until a counter has stood still for fifty looks."""
    seen = []
    wait_for(lambda: seen.append(proxy.stats()[name]) or len(seen) > 50 and seen[-50] == seen[-1])


def hang_up(client):
    client.socket.shutdown(socket.SHUT_RDWR)
    client.close()


def large_keys(client, count=40):
    keys = [f"large{number}" for number in range(count)]
    for key in keys:
        assert client.set(key, key.encode().ljust(1000000)) == b"STORED"
    return keys


@pytest.mark.parametrize("binary", [PLAIN_BINARY, BINARY], ids=["plain", "sanitized"])
@pytest.mark.parametrize("shape", ["gets", "one get", "meta", "meta with cas", "gat",
                                   "gets and sets"])
def test_a_client_that_never_reads(lab, shape, binary):
    proxy = lab.proxy(lab.servers(3, "-m", "128"), binary=binary)
    hog = proxy.client()
    hog.set("value", b"x" * 100000)
    keys = " ".join(large_keys(hog) * 100).encode()
    hog.get_many([f"small{number}" for number in range(1000)])
    send_in_background(hog, {
        "gets": b"get value\r\n" * 40000,
        "one get": b"get %s\r\n" % keys,
        "gat": b"gat 0 %s\r\n" % keys,
        "meta": b"".join(b"mg %s v\r\n" % key for key in keys.split()),
        "meta with cas": b"".join(b"mg %s v c\r\n" % key for key in keys.split()),
        "gets and sets": b"".join(b"get %s\r\ndelete x\r\n" % key for key in keys.split()),
    }[shape])
    wait_until_stuck(proxy, "cmd_get")
    with Traffic(proxy):
        pass
    hang_up(hog)
    wait_for(lambda: proxy.stats()["buffer_bytes"] < MIB)
    if binary == PLAIN_BINARY:
        assert proxy.memory("VmHWM") < 64 * MIB
        wait_for(lambda: proxy.memory() < 8 * MIB)


def test_a_slow_reader_gets_everything_in_the_end(lab):
    proxy = lab.proxy(lab.servers(3, "-m", "128"))
    client = proxy.client()
    keys = large_keys(client) * 8
    client.send(f"get {' '.join(keys)}\r\n".encode() + storage("set", keys[-1], "later"))
    wait_until_stuck(proxy, "cmd_get")
    assert client.values() == ([(key, key.encode().ljust(1000000)) for key in keys], b"END")
    assert client.line() == b"STORED"


@pytest.mark.skipif(not HAS_META, reason="needs meta commands")
def test_a_slow_reader_of_mg_gets_everything_and_keeps_its_right_to_recache(lab):
    proxy = lab.proxy(lab.servers(3, "-m", "128"))
    writer, client = proxy.client(), proxy.client()
    keys = large_keys(writer)
    for key in keys[::2]:
        assert writer.call(f"md {key} I") == b"HD"
    client.send(b"".join(b"mg %s v k q\r\n" % key.encode() for key in keys * 2) + b"mn\r\n")
    wait_until_stuck(proxy, "cmd_get")
    for number, key in enumerate(keys * 2):
        words = client.line().split()
        stale = [] if number % 2 else [b"X", b"W"] if number < len(keys) else [b"Z", b"X"]
        assert words[2:] == [b"k" + key.encode(), *stale]
        assert client.line() == key.encode().ljust(1000000)
    assert client.line() == b"MN"


def test_large_sets_aimed_at_a_frozen_server(lab):
    frozen, healthy = lab.servers(2)
    proxy = lab.proxy([frozen, healthy], binary=PLAIN_BINARY, timeout="1h")
    frozen.freeze()
    large_set = storage("set", proxy.key_on(frozen), b"x" * 1000000)
    send_in_background(proxy.client(), *[large_set] * 500)
    wait_until_stuck(proxy, "cmd_set")
    assert proxy.client().set(proxy.key_on(healthy), "v") == b"STORED"
    assert proxy.memory("VmHWM") < 64 * MIB


def test_values_above_a_megabyte_pass_by_default(lab):
    client = lab.proxy([lab.server("-I", "32m", "-m", "256")]).client()
    value = os.urandom(20 * MIB)
    assert client.set("a", value) == b"STORED"
    assert client.get("a") == value


def test_an_oversized_set_is_refused_at_once_and_removes_the_old_value(lab):
    proxy = lab.proxy(lab.servers(2), proxy={"max_value_size": "1KiB"})
    client = proxy.client()
    client.set_many(["a", "b", "c", "d"], b"x" * 1024)
    assert client.call(b"set a 0 0 5000\r\n") == TOO_LARGE
    client.send(b"flush_all\n" * 500 + b"\r\n")
    assert client.call(storage("append", "b", b"x" * 1025)) == TOO_LARGE
    assert client.call(b"ms Yw== 1025 b q\r\n%s\r\n" % (b"x" * 1025)) == TOO_LARGE
    client.send(storage("set", "d", b"x" * 1025, tail=b" noreply"))
    assert list(client.get_many(["a", "b", "c", "d"])) == ["b"]


def test_a_value_too_large_for_the_server_behaves_as_in_memcached(client):
    client.set("a", "old")
    assert client.set("a", b"x" * 2 * MIB) == TOO_LARGE
    assert client.get("a") is None


@needs_lifetimes
def test_an_oversized_reply_fails_only_its_own_request(lab):
    server = lab.server()
    proxy = lab.proxy([server], proxy={"max_value_size": "1KiB"})
    with direct(server) as backend:
        backend.set("large", b"x" * 900000)
    client = proxy.client()
    client.set("small", "v")
    assert client.exchange(b"get large\r\nmg large v\r\nget small\r\n") == (
        TOO_LARGE + b"\r\n" + TOO_LARGE + b"\r\nVALUE small 0 1\r\nv\r\nEND\r\n")
    assert proxy.stats()["ejections"] == 0


def test_an_endless_line_is_refused_without_being_kept(lab):
    proxy = lab.proxy(lab.servers(1), binary=PLAIN_BINARY)
    client = proxy.client()
    client.send(b"get " + b"k " * (50 * MIB))
    assert client.line() == b"CLIENT_ERROR line too long"
    assert client.call("\r\nmn") == b"MN"
    assert proxy.memory("VmHWM") < 32 * MIB
    wait_for(lambda: proxy.memory() < 8 * MIB)


def test_max_clients(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"max_clients": 3})
    admitted = [proxy.client() for _ in range(3)]
    for _ in range(100):
        assert proxy.client().rest() == b"ERROR Too many open connections\r\n"
    assert proxy.log().count("max_clients") == 20
    admitted.pop().close()
    wait_for(lambda: admitted[0].stats()["curr_connections"] == 2)
    assert proxy.client().set("a", "v") == b"STORED"


@pytest.mark.parametrize("hoard", ["unfinished sets", "unread replies"])
def test_total_buffer_memory(lab, hoard):
    proxy = lab.proxy(lab.servers(2), binary=PLAIN_BINARY,
                      proxy={"max_buffer_memory": "16MiB", "threads": 2})
    value = b"x" * 1000000
    proxy.client().set("large", value)
    hogs = [proxy.client() for _ in range(100)]
    for hog in hogs:
        send_in_background(hog, b"get large\r\n" * 20 if hoard == "unread replies"
                           else storage("set", "unfinished", value)[:-10])
    with Traffic(proxy):
        proxy.wait_for_log("max_buffer_memory is nearly used up")
    client = proxy.client()
    wait_for(lambda: client.set("another", value) == b"STORED")
    assert proxy.memory("VmHWM") < 48 * MIB
    for hog in hogs:
        with suppress(OSError):
            hang_up(hog)
    wait_for(lambda: proxy.memory() < 8 * MIB)


def test_small_values_count_against_total_buffer_memory(lab):
    proxy = lab.proxy(lab.servers(2), binary=PLAIN_BINARY,
                      proxy={"max_buffer_memory": "8MiB", "listen": f"unix:{lab.directory}/s"})
    proxy.client().set("a", b"x" * 16000)
    for hog in [proxy.client() for _ in range(150)]:
        hog.send(b"get a\r\n" * 256)
    wait_until_stuck(proxy, "cmd_get")
    assert proxy.memory("VmHWM") < 40 * MIB


def test_one_client_cannot_take_all_buffer_memory(lab):
    proxy = lab.proxy([lab.server("-I", "16m")], binary=PLAIN_BINARY)
    hog, other = proxy.client(), proxy.client()
    hog.set("huge", b"x" * 8 * MIB)
    hog.send(b"mg huge v\r\n" * 40)
    wait_for(lambda: proxy.stats()["cmd_get"] == 40)
    assert other.set("a", b"x" * 50000) == b"STORED" and other.get("a")
    assert proxy.memory("VmHWM") < 128 * MIB


def test_a_value_that_memory_cannot_hold_is_refused(lab):
    client = lab.proxy(lab.servers(1), proxy={"max_buffer_memory": "2MiB"}).client()
    client.set("a", "old")
    assert client.set("a", b"x" * 4 * MIB) == b"SERVER_ERROR out of memory storing object"
    assert client.get("a") is None


def test_clients_cannot_take_the_descriptors_that_servers_need(lab):
    server = lab.server()
    proxy = lab.proxy([server], prefix=["prlimit", "--nofile=64:64"])
    clients = [proxy.client() for _ in range(100)]
    assert clients[-1].rest() == b"ERROR Too many open connections\r\n"
    server.kill()
    assert clients[0].set("a", "v").startswith(b"SERVER_ERROR")
    server.start()
    wait_for(lambda: clients[0].set("a", "v") == b"STORED")
    assert "ulimit -n" in proxy.log()


def test_accepting_pauses_while_no_descriptor_is_left(lab):
    proxy = lab.proxy(lab.servers(1), binary=PLAIN_BINARY)
    limits = resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    client = proxy.client()
    wait_for(lambda: proxy.log().count("cannot accept") >= 3)
    # A loop that spun would have logged these within one millisecond.
    assert len({line.split()[0] for line in proxy.log().splitlines() if "accept" in line}) >= 3
    resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE, limits)
    assert client.set("a", "v") == b"STORED"
