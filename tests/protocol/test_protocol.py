import base64
import socket
import threading

import pytest

from harness import direct, needs_meta, storage, ttl
from processes import wait_for
from traffic import Traffic

LONG = b"k" * 251
FORMAT = b"CLIENT_ERROR bad command line format"


def test_keys_are_stored_where_locate_says(proxy, client):
    keys = [f"key{number}" for number in range(200)]
    client.set_many(keys, "value")
    lists = proxy.lists(keys)
    for server in proxy.servers:
        owned = {key for key in keys if lists[key][0] == server.address}
        with direct(server) as backend:
            assert owned and set(backend.get_many(keys)) == owned


def test_multi_key_get_answers_in_request_order(client):
    client.set_many((f"key{number}" for number in range(0, 20000, 2)), "v")
    keys = [f"key{number * 7919 % 20000}" for number in range(20001)]
    client.send(f"get {' '.join(keys)}\r\n".encode())
    assert client.values() == ([(key, b"v") for key in keys if int(key[3:]) % 2 == 0], b"END")


def test_long_gat_is_split_into_lines_that_memcached_accepts(lab):
    relay, = lab.relays(1)
    sent = []
    relay.tap = lambda earlier, data: sent.append(data)
    client = lab.proxy([relay]).client()
    keys = [f"{number:0100}" for number in range(300)]
    client.set_many(keys, "v")
    client.send(f"gat 100 {' '.join(keys)}\r\n".encode())
    assert len(client.values()[0]) == 300
    assert max(map(len, b"".join(sent).split(b"\n"))) < 1024
    assert 90 < ttl(keys[-1], relay) <= 100


def test_deep_pipeline(client):
    count = 30000
    client.set("counter", 0)
    sender = threading.Thread(target=client.send, args=[b"incr counter 1\r\nget x\r\n" * count])
    sender.start()
    for number in range(1, count + 1):
        assert (client.line(), client.line()) == (b"%d" % number, b"END")
    sender.join()


def test_half_closed_client_gets_its_replies(client):
    value = b"x" * 500000
    client.send(storage("set", "a", value) + b"get a\r\n" * 20 + b"get unfinished")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.rest() == b"STORED\r\n" + b"VALUE a 0 500000\r\n%s\r\nEND\r\n" % value * 20


def test_writes_of_a_client_that_left_still_happen(proxy, client):
    keys = [f"key{number}" for number in range(5000)]
    leaver = proxy.client()
    leaver.send(b"".join(storage("set", key, "v", tail=b" noreply") for key in keys))
    leaver.close()
    wait_for(lambda: len(client.get_many(keys)) == len(keys))


def test_quit_closes_after_earlier_replies(proxy, client):
    client.send(storage("set", "a", 1) + b"quit now\r\n" + storage("set", "b", 1))
    assert client.rest() == b"STORED\r\n"
    assert proxy.client().get("b") is None


def test_http_request_cannot_smuggle_commands(proxy, client):
    client.send(b"POST / HTTP/1.1\r\nHost: x\r\n\r\n" + storage("set", "a", 1))
    assert client.rest() == b"ERROR\r\n"
    assert proxy.client().get("a") is None


MALFORMED = [
    (b"get a " + LONG + b"\r\n", FORMAT),
    (b"gat 1 " + LONG + b"\r\n", FORMAT),
    (b"get a\0b\r\n", FORMAT),
    (b"get\r\n", b"ERROR"),
    (b"\r\n", b"ERROR"),
    (b"GET a\r\n", b"ERROR"),
    (b"watch\r\n", b"ERROR"),
    (b"shutdown\r\n", b"ERROR"),
    (b"lru_crawler crawl all\r\n", b"ERROR"),
    (b"set " + LONG + b" 0 0 9\r\nflush_all\r\n", FORMAT),
    (b"set a\0b 0 0 9\r\nflush_all\r\n", FORMAT),
    (b"set a -1 0 9\r\nflush_all\r\n", FORMAT),
    (b"set a 0 1.5 9\r\nflush_all\r\n", FORMAT),
    (b"cas a 0 0 9 x\r\nflush_all\r\n", FORMAT),
    (b"cas a 0 0 9\r\nflush_all\r\n", b"ERROR"),
    (b"set a 0 0 9 x y\r\nflush_all\r\n", b"ERROR"),
    (b"set a 0 0 -1\r\n", FORMAT),
    (b"set a 0 0 4294967297\r\n", FORMAT),
    (b"set a 0 0 1\r\nabcdef\r\n", b"CLIENT_ERROR bad data chunk"),
    (b"set a 0 0 1\r\nab\n", b"CLIENT_ERROR bad data chunk"),
    (b"ms a 1 q\r\nabc\r\n", b"CLIENT_ERROR bad data chunk"),
    (b"ms " + LONG + b" 9\r\nflush_all\r\n", FORMAT),
    (b"ms a 9 " + b"P " * 17 + b"\r\nflush_all\r\n", b"CLIENT_ERROR options flags too long"),
    (b"ms a 9 P" + b"x" * 3000 + b"\r\nflush_all\r\n", b"CLIENT_ERROR options flags too long"),
    (b"ms a 9 Tx\r\nflush_all\r\n", b"CLIENT_ERROR bad token in command line format"),
    (b"ms a\r\n", FORMAT),
    (b"mg a O" + b"x" * 32 + b"\r\n", b"CLIENT_ERROR opaque token too long"),
    (b"mg a q q\r\n", b"CLIENT_ERROR duplicate flag"),
    (b"mg Y!Q= b\r\n", b"CLIENT_ERROR error decoding key"),
    (b"md a q q\r\n", b"CLIENT_ERROR invalid or duplicate flag"),
    (b"incr a x\r\n", b"CLIENT_ERROR invalid numeric delta argument"),
    (b"touch a x\r\n", b"CLIENT_ERROR invalid exptime argument"),
    (b"flush_all x\r\n", b"CLIENT_ERROR invalid exptime argument"),
    (b"delete a 5\r\n", FORMAT + b".  Usage: delete <key> [noreply]"),
    (b"set a x 0 9 noreply\r\nflush_all\r\n", None),
    (b"incr a noreply\r\n", None),
]


def test_malformed_input_gets_one_error_and_is_never_forwarded(lab):
    relay, = lab.relays(1)
    forwarded = relay.record()
    client = lab.proxy([relay]).client()
    for request, error in MALFORMED:
        client.send(request + b"mn\r\n")
        assert list(iter(client.line, b"MN")) == ([error] if error else []), request
    assert forwarded == []


@needs_meta
def test_base64_keys_are_placed_by_their_decoded_bytes(client):
    for number in range(30):
        key = f"key{number}"
        assert client.call(b"ms %s 1 b\r\nx\r\n" % base64.b64encode(key.encode())) == b"HD"
        assert client.get(key) == b"x"


@needs_meta
def test_a_key_that_memcached_echoes_raw_cannot_forge_replies(proxy, client):
    raw = b"x Oy\r\nVA 6\r\nforged"
    key = base64.b64encode(raw)
    assert client.exchange(b"mg %s b k v N30\r\n" % key) in (
        b"VA 0 k%s W\r\n\r\n" % echo for echo in (raw, key + b" b"))
    assert client.exchange(b"me %s b b\r\n" % key).startswith(b"ME ")
    assert proxy.stats()["ejections"] == 0


@needs_meta
def test_meta_debug(client):
    client.set("foo", "x")
    assert client.call("me foo").startswith(b"ME foo exp=")
    assert client.call("me Zm9v b b").startswith(b"ME foo exp=")
    assert client.call("me bar") == b"EN"


def test_cas_round_trip(client):
    client.set("a", "1")
    token = client.exchange(b"gets a\r\n").split()[4]
    assert client.call(storage("cas", "a", "2", tail=b" " + token)) == b"STORED"
    assert client.call(storage("cas", "a", "3", tail=b" " + token)) == b"EXISTS"


def test_flush_all_reaches_every_server(client):
    keys = [f"key{number}" for number in range(50)]
    client.set_many(keys, "v")
    assert client.call("flush_all ") == b"OK"
    assert client.get_many(keys) == {}


def test_flush_all_can_be_forbidden(lab):
    client = lab.proxy(lab.servers(1), proxy={"flush_all": "off"}).client()
    client.set("a", "v")
    assert client.call("flush_all") == b"CLIENT_ERROR flush_all not allowed"
    assert client.get("a") == b"v"


def test_a_server_that_forbids_flush_all_is_heard(lab):
    client = lab.proxy([lab.server(), lab.server("-F"), lab.server()]).client()
    assert client.exchange(b"flush_all\r\n") == b"CLIENT_ERROR flush_all not allowed\r\n"


def test_stats_count_and_reset(client):
    client.set("a", "v")
    client.get_many(["a", "b", "c"])
    stats = client.stats()
    assert stats["version"] == client.call("version").split()[1].decode()
    assert stats.items() >= {"cmd_set": 1, "cmd_get": 3, "get_hits": 1, "get_misses": 2}.items()
    assert client.call("stats reset") == b"RESET"
    assert client.stats()["cmd_get"] == 0
    assert client.stats("settings")["max_value_size"] == "32MiB"
    assert client.stats("sizes") == {}


def test_a_reply_is_not_held_back_by_a_later_request(lab):
    healthy, frozen = lab.servers(2)
    proxy = lab.proxy([healthy, frozen], timeout="1h")
    frozen.freeze()
    client = proxy.client()
    client.send(f"get {proxy.key_on(healthy)}\r\nget {proxy.key_on(frozen)}\r\n".encode())
    assert client.line() == b"END"


@pytest.mark.parametrize("threads", [1, 4])
def test_concurrent_clients_get_their_own_replies(lab, threads):
    proxy = lab.proxy(lab.servers(3), proxy={"threads": threads})
    with Traffic(proxy, clients=12) as traffic:
        traffic.advance(20)
    assert proxy.stats()["threads"] == threads
