import re
import time

import pytest

from faults import Relay
from harness import RELEASE, Client, mcring
from processes import wait_for
from traffic import Traffic


def test_multi_key_get_survives_a_frozen_server(lab):
    proxy = lab.proxy(lab.servers(3), timeout="500ms")
    client, frozen = proxy.client(), proxy.servers[0]
    keys = [f"key{number}" for number in range(1000)]
    client.set_many(keys, "v")
    frozen.freeze()
    assert set(client.get_many(keys)) == {
        key for key, places in proxy.lists(keys).items() if places[0] != frozen.address}
    proxy.wait_for_log(f"server {frozen.address} is down: timed out")
    frozen.thaw()
    proxy.wait_until(frozen, "up")
    assert len(client.get_many(keys)) == 1000


def test_a_server_that_speaks_only_the_binary_protocol_is_named(lab):
    server = lab.server("-B", "binary")
    proxy = lab.proxy([server, lab.server()])
    wait_for(lambda: "only the binary protocol" in mcring("status", proxy.address).out)
    assert re.search("only the binary protocol.* -Y works",
                     mcring("check", "-c", proxy.path, "--connect").out)
    assert "only the binary protocol" in proxy.log()


@pytest.mark.parametrize("logs_in", [False, True])
def test_a_server_that_answers_its_greeting_late_is_used(lab, logs_in):
    users = lab.file("app:s3cret\n", "users")
    relay = Relay(lab.server(*(["-Y", str(users)] if logs_in else [])))
    lab.stack.callback(relay.cut)
    arrived = []
    relay.server.freeze()
    relay.tap = lambda earlier, data: arrived.append(data)
    proxy = lab.proxy([relay], timeout="5s", **({"auth_file": users} if logs_in else {}))
    client = proxy.client()
    client.send(b"set a 0 0 1\r\nv\r\n")
    wait_for(lambda: len(b"".join(set(arrived))) >= 24, "the rest of a header's length")
    relay.server.thaw()
    assert client.line() == b"STORED" and client.get("a") == b"v"
    assert proxy.stats()["ejections"] == 0


def test_service_resumes_after_all_servers_stall(lab):
    proxy = lab.proxy(lab.servers(4), timeout="300ms")
    client = proxy.client()
    keys = [f"key{number}" for number in range(100)]
    client.set_many(keys, "v")
    for _ in range(3):
        for server in proxy.servers:
            server.freeze()
        assert client.set("other", "v").startswith(b"SERVER_ERROR")
        assert client.get_many(keys) == {}
        for server in proxy.servers:
            server.thaw()
        wait_for(lambda: len(client.get_many(keys)) == 100)


def test_pausing_the_proxy_ejects_nobody(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], timeout="1s")
    client = proxy.client()
    client.set("a", 1)
    arrived = []
    relay.stall()
    relay.tap = lambda earlier, data: arrived.append(data)
    client.send(b"incr a 1\r\n")
    wait_for(lambda: arrived)
    proxy.freeze()
    time.sleep(2)  # the length of the pause is the input here
    proxy.thaw()
    proxy.stats()
    relay.restore()
    assert client.line() == b"2"
    assert proxy.stats()["ejections"] == 0


def trickle(key, connection):
    for byte in b"VALUE %s 0 1000\r\n" % key + b"x" * 1000 + b"\r\nEND\r\n":
        connection.sendall(bytes([byte]))
        time.sleep(0.02)


def answering(reply, then=None):
    return lambda key, connection: connection.sendall(reply.replace(b"$", key)) or then


SICKNESSES = {
    "trickles": (trickle, "timed out"),
    "stops mid-value": (answering(b"VALUE $ 0 100\r\nbad"), "timed out"),
    "closes mid-value": (answering(b"VALUE $ 0 100\r\nbad", "close"), "closed the connection"),
    "overruns its length": (answering(b"VALUE $ 0 2\r\nbad\r\nEND\r\n"), "invalid reply"),
    "sends garbage": (answering(b"\x1b[31m\xff\x00\r\n"), r'invalid reply: "\x1b[31m\xff\x00"'),
    "never ends a line": (answering(b"x" * 100000), "invalid reply"),
    "sends another key": (answering(b"VALUE other 0 3\r\nbad\r\nEND\r\n"), "unexpected reply"),
    "sends another kind": (answering(b"STORED\r\n"), "unexpected reply"),
}


@pytest.mark.parametrize("sickness", SICKNESSES)
def test_a_sick_server_is_ejected_and_its_bytes_go_nowhere(lab, sickness):
    behave, cause = SICKNESSES[sickness]
    sick = lab.fake(lambda line, connection: behave(line.split()[1], connection))
    healthy = lab.server()
    proxy = lab.proxy([sick, healthy], timeout="500ms", probe_interval="1h")
    key = proxy.key_on(sick)
    client = proxy.client()
    assert client.get(key) is None
    proxy.wait_for_log(cause)
    assert client.set(key, "good") == b"STORED" and client.get(key) == b"good"


def test_a_server_that_answers_each_request_slowly_is_ejected(lab):
    def script(line, connection):
        time.sleep(0.1)
        connection.sendall(b"NOT_FOUND\r\n")

    slow = lab.fake(script)
    proxy = lab.proxy([slow, lab.server()], timeout="500ms", probe_interval="1h")
    client = proxy.client()
    client.send(f"delete {proxy.key_on(slow)}\r\n".encode() * 500)
    assert {client.line() for _ in range(500)} == {b"NOT_FOUND"}
    assert proxy.state(slow) == "down" and len(slow.lines) < 500


def test_a_killed_proxy_resets_its_connections_so_that_no_write_is_sent_later(lab):
    endings = []

    def script(line, connection):
        connection.sendall(b"END\r\n")
        try:
            endings.append(connection.recv(1))
        except ConnectionResetError:
            endings.append("reset")

    proxy = lab.proxy([lab.fake(script)], probe_interval="1h")
    assert proxy.client().get("a") is None
    proxy.crash()
    wait_for(lambda: endings, "the end of the connection")
    assert endings == ["reset"]


def test_an_unrequested_reply_ejects_the_server(lab):
    sick = lab.fake(lambda line, connection: connection.sendall(b"END\r\nSTORED\r\n"))
    proxy = lab.proxy([sick], probe_interval="1h")
    assert proxy.client().get("a") is None
    proxy.wait_for_log('unrequested reply: "STORED"')


def test_a_repeated_meta_reply_is_not_given_to_the_next_request(lab):
    def script(line, connection):
        if b"second" in line:
            opaque = re.search(rb" O\d+", sick.lines[0]).group()
            connection.sendall(b"VA 5%s\r\nfirst\r\n" % opaque * 2)

    sick = lab.fake(script)
    client = lab.proxy([sick], probe_interval="1h").client()
    client.send(b"mg first v\r\nmg second v\r\n")
    assert [client.line() for _ in range(3)] == [b"VA 5", b"first", b"EN"]


@pytest.mark.skipif(RELEASE < (1, 6), reason="this memcached lets such a connection wait")
def test_a_server_at_its_connection_limit(lab):
    full, healthy = lab.server("-c", "40"), lab.server()
    hogs = [Client(full.address)]
    # No other connection may be left, whose slot would come free for the proxy.
    wait_for(lambda: hogs[0].stats()["curr_connections"] == 1)
    hogs += [Client(full.address) for _ in range(40)]
    assert hogs[-1].line() == b"ERROR Too many open connections"
    proxy = lab.proxy([full, healthy])
    assert proxy.client().set(proxy.key_on(full), "v") == b"STORED"
    proxy.wait_until(full, "down")
    for hog in hogs:
        hog.close()
    proxy.wait_until(full, "up")


def test_a_flapping_server_waits_longer_each_time(lab):
    flapper = lab.fake(lambda line, connection: connection.sendall(b"NOT_FOUND\r\n")
                       if line.startswith(b"delete") else "close")
    proxy = lab.proxy([flapper, lab.server()])

    def outages():
        return [float(time) for time in re.findall(r"is up after ([\d.]+) s", proxy.log())]

    with Traffic(proxy, allow_misses=True):
        wait_for(lambda: len(outages()) >= 7)
    assert outages()[6] >= 0.6


@pytest.mark.mostly_waits
def test_a_large_value_may_take_longer_than_the_timeout(lab):
    relay, = lab.relays(1, "-I", "16m")
    proxy = lab.proxy([relay], timeout="3s")
    client = proxy.client()
    # The handshake is over before the link slows down, and each way then takes 5.7 s or more.
    wait_for(lambda: client.set("a", b"x") == b"STORED")
    value = b"x" * (12 << 20)
    relay.delay = 0.03
    # Else the kernel accepts megabytes at once, and the link then seems silent while they are read.
    relay.receive_buffer = 256 << 10
    assert client.set("a", value) == b"STORED"
    assert client.get("a") == value
    assert proxy.stats()["ejections"] == 0
