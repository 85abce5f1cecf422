"""The binary protocol, where it is not simply the same as one memcached's."""

import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

import binary as b
from binary import BinaryClient, count, packet, store
from fleets import fleet
from harness import Client, direct, needs_meta, ttl
from pools import KEYS
from processes import free_port, wait_for


def connect(lab, proxy, **options):
    return lab.stack.enter_context(BinaryClient(proxy.address, **options))


def test_text_and_binary_clients_share_items_and_tokens(lab, proxy, client):
    binary = connect(lab, proxy)
    token = binary.call(store(b.SET, "k", "v", flags=7)).cas
    assert client.exchange(b"gets k\r\n") == b"VALUE k 7 1 %d\r\nv\r\nEND\r\n" % token
    assert client.call(b"cas k 0 0 1 %d\r\nw\r\n" % token) == b"STORED"
    assert binary.call(store(b.SET, "k", "x", cas=token)).status == b.EXISTS
    assert binary.call(packet(b.GET, "k")).value == b"w"


@needs_meta
def test_a_key_of_any_bytes_is_the_one_that_base64_spells(lab, proxy, client):
    binary = connect(lab, proxy)
    assert binary.call(store(b.SET, b"a b\r\n\0", "v")).status == 0
    assert client.exchange(b"mg YSBiDQoA b v\r\n").split(b"\r\n")[1] == b"v"
    assert binary.call(store(b.SET, b" " * 187, "v")).status == b.NOT_SUPPORTED


@pytest.mark.parametrize("version", ["1.5.22", "1.6.9"])
def test_an_old_server_refuses_only_what_it_cannot_do(lab, version):
    server = lab.release(version)
    binary = connect(lab, lab.proxy([server]))
    created = binary.call(count(b.INCR, "n", initial=5, exptime=1000))
    assert created.value == struct.pack("!Q", 5)
    assert created.cas == binary.call(packet(b.GET, "n")).cas != 0
    assert version < "1.6" or 0 < ttl("n", server) <= 1000
    for request in (store(b.SET, "a b", "v"), packet(b.GET, "a b"),
                    packet(b.APPEND, "n", "0", cas=created.cas),
                    count(b.INCR, "n", cas=created.cas)):
        assert binary.call(request).status == b.NOT_SUPPORTED
    assert binary.call(packet(b.DELETE, "n", cas=created.cas + 1)).status == b.EXISTS
    assert binary.call(packet(b.DELETE, "n", cas=created.cas)).status == 0
    assert binary.call(packet(b.GET, "n")).status == b.NOT_FOUND


def test_a_write_on_an_old_server_never_gets_the_token_of_another(lab):
    server = lab.release("1.5.22")
    relay = lab.relay(server)
    binary = connect(lab, lab.proxy([relay]))
    # The relay's tap cannot get between two commands of one chunk, so the item expires instead.
    token = binary.call(store(b.SET, "k", "mine", exptime=2592001)).cas
    assert direct(server).set("k", "theirs") == b"STORED"
    assert token and binary.call(store(b.SET, "k", "mine", cas=token)).status == b.EXISTS


@pytest.mark.parametrize("version", ["1.5.22", None])
def test_clients_that_race_to_create_a_counter_all_count(lab, version):
    servers = [lab.release(version) if version else lab.server() for _ in range(2)]
    proxy = lab.proxy(servers, proxy={"threads": 2})

    def run(binary):
        responses = binary.exchange(b"".join(count(b.INCR, key, initial=1) for key in KEYS[:200]))
        return [struct.unpack("!Q", response.value)[0] for response in responses]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(run, [connect(lab, proxy) for _ in range(4)]))
    assert {tuple(sorted(counts)) for counts in zip(*results)} == {(1, 2, 3, 4)}


def test_a_counter_has_64_bits_and_wraps_around(lab):
    binary = connect(lab, lab.proxy(lab.servers(1)))
    requests = [count(b.INCR, "k", initial=2 ** 64 - 2), count(b.INCR, "k"), count(b.INCR, "k", 8),
                count(b.INCR, "k", 2 ** 64 - 1), count(b.DECR, "k", 2 ** 64 - 1)]
    counts = [struct.unpack("!Q", binary.call(request).value)[0] for request in requests]
    assert counts == [2 ** 64 - 2, 2 ** 64 - 1, 7, 6, 0]


def test_failover_and_freshness_apply(lab):
    relays = lab.relays(2)
    one, other = fleet(lab, relays, 2)
    writer, reader, key = connect(lab, one), connect(lab, other), one.key_on(relays[0])
    writer.call(store(b.SET, key, "old"))
    relays[0].cut()
    assert writer.call(store(b.SET, key, "new")).status == 0
    relays[0].restore()
    for proxy in (one, other):
        proxy.wait_until(relays[0], "up")
    wait_for(lambda: reader.call(packet(b.GET, key)).status == b.NOT_FOUND)
    assert reader.call(packet(b.GET, "mcring:own:fleet:record:shop")).status == b.INVALID


def test_failures_have_their_own_statuses(lab):
    relay, = lab.relays(1)
    binary = connect(lab, lab.proxy([relay]))
    binary.call(store(b.SET, "k", "1"))
    sent = relay.record()
    relay.stall()
    binary.send(count(b.INCRQ, "k", exptime=0xffffffff, opaque=9))
    wait_for(lambda: sent)
    relay.cut()
    assert binary.response()[:3] == (b.INCRQ, b.INTERNAL_ERROR, 9)
    assert binary.call(store(b.SETQ, "k", "2")).status == b.TEMPORARY_FAILURE
    assert binary.exchange(packet(b.GETQ, "k")) == []


def test_limits_apply(lab):
    proxy = lab.proxy(lab.servers(2), proxy={"max_value_size": "1KiB", "flush_all": "off"})
    binary = connect(lab, proxy)
    binary.call(store(b.SET, "k", "old"))
    evil = packet(b.DELETE, "k") * 5000
    assert [response.status for response in binary.exchange(
        store(b.ADD, "k", evil) + packet(b.GET, "k") + store(b.SETQ, "k", evil) + packet(b.GET, "k")
        + packet(b.FLUSH))] == [b.TOO_LARGE, 0, b.TOO_LARGE, b.NOT_FOUND, b.NOT_ALLOWED]


def test_a_client_that_does_not_read_its_large_values_still_gets_them_all(lab):
    proxy = lab.proxy(lab.servers(3), proxy={"max_buffer_memory": "32MiB"})
    proxy.client().set_many(KEYS[:20], b"v" * 500000)
    requests = b"".join(packet(b.GETKQ, key) for key in KEYS[:20] * 8)
    responses = connect(lab, proxy).exchange(requests)
    assert [(response.key.decode(), len(response.value)) for response in responses] == [
        (key, 500000) for key in KEYS[:20] * 8]


@pytest.mark.parametrize("request_bytes", [
    packet(b.GET), packet(b.GET, "k", "v"), packet(b.SET, "k", "v"), packet(b.GET, "k" * 251),
    packet(b.NOOP, "k"), packet(b.GET, "key")[:8] + bytes(16) + b"key", b"\x81" + bytes(23),
    packet(b.QUIT), packet(b.QUITQ)], ids=range(9))
def test_a_connection_ends_where_that_of_memcached_does(lab, proxy, request_bytes):
    def rest(address):
        with BinaryClient(address) as binary:
            assert binary.call(packet(b.NOOP)).status == 0
            binary.send(request_bytes)
            return binary.rest()

    assert rest(proxy.address) == rest(lab.server().address)


def test_a_request_may_arrive_byte_by_byte(lab, proxy):
    binary = connect(lab, proxy)
    for byte in store(b.SET, "k", "value"):
        binary.send(bytes([byte]))
        proxy.stats()
    assert binary.response().status == 0 and binary.call(packet(b.GET, "k")).value == b"value"


def test_stat_and_version(lab, proxy, client):
    binary = connect(lab, proxy)
    client.set("k", "v")
    *stats, end = binary.exchange(packet(b.STAT, opaque=3))
    assert end == (b.STAT, 0, 3, 0, b"", b"", b"")
    assert {stat.key.decode() for stat in stats} == set(client.stats())
    assert {stat.key: stat.value for stat in stats}[b"curr_items"] == b"1"
    assert b"VERSION " + binary.call(packet(b.VERSION)).value == client.call("version")
    assert binary.call(packet(b.STAT, "nonsense")).status == b.NOT_FOUND


def test_sasl_plain_over_tls(lab, authority):
    address = "127.0.0.1:%d" % free_port()
    proxy = lab.proxy(lab.servers(1), proxy={
        "listen_auth_file": lab.file("app:open-sesame\n", "users"),
        "listen_tls": address, "listen_tls_cert": authority.issue("localhost")})
    with BinaryClient(address, tls=authority.client_context()) as binary:
        assert binary.call(packet(b.VERSION)).status == 0
        assert binary.call(packet(b.SASL_LIST)).value == b"PLAIN"
        assert binary.call(packet(b.SASL_AUTH, "PLAIN", b"\0app\0wrong")).status == b.NOT_ALLOWED
        responses = binary.exchange(packet(b.SASL_AUTH, "PLAIN", b"app\0app\0open-sesame")
                                    + store(b.SET, "k", "v") + packet(b.SASL_LIST))
        assert [response.status for response in responses] == [0, 0, 0]
    with BinaryClient(proxy.address) as binary:
        assert binary.call(packet(b.GET, "k")).status == b.NOT_ALLOWED and binary.rest() == b""
    with BinaryClient(proxy.address) as binary:
        for mechanism, message in [("PLAIN", b"app"), ("PLAIN", b"\0\0"),
                                   ("CRAM-MD5", b"\0app\0open-sesame")]:
            assert binary.call(packet(b.SASL_AUTH, mechanism, message)).status == b.NOT_ALLOWED
        assert binary.rest() == b""
    with Client(proxy.address) as client:
        assert client.set("auth", "app open-sesame") == b"STORED"
        assert client.stats()["auth_errors"] == 4
