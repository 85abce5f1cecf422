"""What does, and what does not, take a server out of service."""

import threading
import time

import pytest

from harness import RELEASE, UNKNOWN, direct, storage
from imitation import NO_MEMORY
from processes import connect, wait_for

KEYS = [f"key{number}" for number in range(200)]


def test_a_real_get_that_runs_out_of_memory_costs_no_hit(lab):
    server = lab.server("-o", "read_buf_mem_limit=1", binary="memcached")
    greedy = b"get" + b" k" * 870 + b"\r\n"
    with direct(server) as backend:
        backend.set("k", "v")
        assert backend.exchange(storage("set", "a", 1) + greedy) == NO_MEMORY
    proxy = lab.proxy([server])
    assert proxy.client().exchange(storage("set", "a", 2) + greedy + b"get a\r\n") == (
        b"STORED\r\n" + b"VALUE k 0 1\r\nv\r\n" * 870 + b"END\r\nVALUE a 0 1\r\n2\r\nEND\r\n")
    assert proxy.stats()["ejections"] == proxy.stats()["server_bad_replies"] == 0


def test_only_the_get_at_fault_fails(lab):
    server = lab.imitation("1.6.18")
    server.poison = b"poison"
    proxy = lab.proxy([server], proxy={"threads": 1})
    victim, culprit = proxy.client(), proxy.client()
    victim.set_many(KEYS, "v")
    for _ in range(20):
        proxy.freeze()
        victim.send(f"get {' '.join(KEYS)}\r\n".encode())
        culprit.send(b"get poison\r\nget key1 poison key2\r\n")
        proxy.thaw()
        assert victim.values() == ([(key, b"v") for key in KEYS], b"END")
        assert culprit.line() == NO_MEMORY.strip()
        assert culprit.values() == ([("key1", b"v"), ("key2", b"v")], NO_MEMORY.strip())
    assert proxy.stats()["ejections"] == proxy.stats()["server_bad_replies"] == 0


def test_replies_that_such_a_get_takes_along_go_to_nobody_else(lab):
    server = lab.imitation("1.6.18")
    server.poison = b"poison"
    proxy = lab.proxy([server])
    client = proxy.client()
    client.set_many(["n", "a", "b"], 1)
    assert client.exchange(
        b"incr n 1\r\n" + storage("set", "a", 2) + b"gets poison\r\ntouch poison 0\r\n"
        + b"mg n v\r\nma n q\r\nget b\r\nincr b 1\r\n").split(b"\r\n") == [
        UNKNOWN, b"STORED", NO_MEMORY.strip(), b"NOT_FOUND", b"VA 1", b"2", b"VALUE b 0 1", b"1",
        b"END", b"2", b""]
    assert client.get_many(["n", "a"]) == {"n": b"3", "a": b"2"}
    assert proxy.stats()["ejections"] == 0


def test_a_get_is_not_asked_again_behind_a_later_write(lab):
    server = lab.imitation("1.6.18")
    server.poison = b"poison"
    client = lab.proxy([server]).client()
    client.set("a", "old")
    assert client.exchange(b"get a\r\nget poison\r\n" + storage("set", "a", "new")) == (
        b"END\r\n" + NO_MEMORY + b"STORED\r\n")


def test_any_other_error_for_a_get_fails_only_that_get(lab):
    sick = lab.fake(lambda line, connection: connection.sendall(
        b"SERVER_ERROR no disk\r\n" if b"bad" in line else b"END\r\n"))
    proxy = lab.proxy([sick])
    assert proxy.client().exchange(b"get a\r\nget bad\r\nget b\r\n") == (
        b"END\r\nSERVER_ERROR no disk\r\nEND\r\n")
    assert proxy.stats()["ejections"] == 0


def test_a_server_that_nothing_can_stand_in_for_is_back_as_soon_as_it_answers(lab):
    paused, other = lab.servers(2)
    proxy = lab.proxy([paused, other], failover="off", timeout="100ms", probe_interval="1h")
    client, key = proxy.client(), proxy.key_on(paused)
    wait_for(lambda: client.set(key, "v") == b"STORED")
    for _ in range(6):
        paused.freeze()
        assert client.get(key) is None
        paused.thaw()
        wait_for(lambda: client.get(key))


@pytest.mark.parametrize("request_, reply", [(b"get k", b"VALUE k 0 1"), (b"incr k 1", b"2")])
def test_timeouts_below_the_failure_limit_cost_nothing(lab, request_, reply):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], timeout="200ms", failure_limit=100)
    client = proxy.client()
    client.set("k", 1)
    relay.stall()
    threading.Timer(0.7, relay.restore).start()  # the length of the stall is the input here
    assert client.call(request_) == reply and proxy.stats()["ejections"] == 0


def test_the_failure_limit_counts_failures_in_a_row(lab):
    failures = iter([2, 2, 3])
    left = [next(failures)]

    def script(line, connection):
        if left[0]:
            left[0] -= 1
            return "close"
        left[0] = next(failures)
        connection.sendall(b"VALUE k 0 1\r\nv\r\nEND\r\n")

    sick = lab.fake(script)
    proxy = lab.proxy([sick], failure_limit=3)
    client = proxy.client()
    # The first loss after an idle time is put down to that, and is not counted.
    assert [client.get("k") for _ in range(2)] == [b"v"] * 2 and proxy.stats()["ejections"] == 0
    left[0] = 4
    assert client.get("k") is None
    wait_for(lambda: proxy.stats()["ejections"] == 1)


@pytest.mark.parametrize("write, reply", [(storage("set", "k", 5), b"STORED"), (b"incr k 1", b"2")])
def test_a_write_finds_out_that_an_idle_connection_was_dropped(lab, write, reply):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], timeout="1s")
    client = proxy.client()
    relay.await_first_check()
    client.set("k", 1)
    relay.hold_existing()
    time.sleep(1.5)  # the length of the idle time is the input here
    assert client.call(write) == reply and proxy.stats()["ejections"] == 0


@pytest.mark.parametrize("refusal", [b"ERROR\r\n", b"nonsense\r\n", "close", None])
def test_a_refused_stats_is_no_reason_to_mark_a_server_down(lab, refusal):
    def script(line, connection):
        if isinstance(refusal, bytes):
            connection.sendall(refusal)
        return refusal

    server = lab.fake(script)
    proxy = lab.proxy([server], admin=True, refresh_interval="50ms", timeout="1s")
    wait_for(lambda: server.lines.count(b"stats\r\n") >= (2 if refusal else 21))
    probes = server.probes
    if refusal:
        wait_for(lambda: server.probes > probes + 20)
        assert server.lines.count(b"stats\r\n") == 2
    assert proxy.stats()["ejections"] == 0


def test_a_plain_restart_logs_no_advice_about_tls(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay])
    client = proxy.client()
    client.set("k", 1)
    # The relay goes on accepting connections and closes them, as a stopping server does.
    relay.server.kill()
    wait_for(lambda: client.get("k") is None and relay.accepted > 5)
    relay.server.start()
    proxy.wait_until(relay, "up")
    assert "is down" in proxy.log() and "TLS" not in proxy.log()


@pytest.mark.mostly_waits
@pytest.mark.skipif(RELEASE < (1, 6), reason="this memcached lets such a connection wait")
@pytest.mark.parametrize("is_secure", [False, True])
def test_a_server_at_its_connection_limit_goes_on_serving_those_it_has(lab, authority, is_secure):
    server = lab.secure_server(authority, "-c", "40") if is_secure else lab.server("-c", "40")
    proxy = lab.proxy([server], admin=True, refresh_interval="50ms",
                      **{"tls": "on", "tls_ca": authority.path} if is_secure else {})
    client, backend = proxy.client(), direct(server)
    client.set("k", "v")
    backend.stats()
    hogs = []

    def refusals_of_the_proxy():
        """At least this many. Each call takes any slot that the proxy's last check has freed."""
        if len(hogs) < 400:
            hogs.append(lab.stack.enter_context(connect(server.address)))
        # This has the proxy check its servers on new connections.
        client.stats("status")
        return backend.stats()["rejected_connections"] - len(hogs)

    wait_for(lambda: refusals_of_the_proxy() > 0)
    assert client.get("k") == b"v" and proxy.stats()["ejections"] == 0


@pytest.mark.parametrize("later", [None, "close"])
def test_stats_that_stop_working_fail_no_request(lab, later):
    def script(line, connection):
        if line != b"stats\r\n":
            connection.sendall(b"1\r\n" if line.startswith(b"incr") else b"END\r\n")
        elif server.lines.count(line) % 2:
            connection.sendall(b"STAT curr_items 1\r\nEND\r\n")
        else:
            return later or time.sleep(0.8)

    server = lab.fake(script)
    proxy = lab.proxy([server], admin=True, refresh_interval="50ms", timeout="500ms")
    client, sent = proxy.client(), 0
    while server.lines.count(b"stats\r\n") < 5:
        assert client.call("incr n 1") == b"1"
        sent += 1
    assert server.lines.count(b"incr n 1\r\n") == sent and proxy.stats()["ejections"] == 0


@pytest.mark.skipif(RELEASE < (1, 6), reason="this memcached lets such a connection wait")
def test_a_refused_connection_that_no_request_needs_marks_no_server_down(lab):
    server = lab.server("-c", "40")
    backend = direct(server)
    proxy = lab.proxy([server], admin=True, refresh_interval="1h")
    wait_for(lambda: any(name.startswith("server_items") for name in proxy.metrics()))
    hogs = [lab.stack.enter_context(connect(server.address)) for _ in range(60)]
    wait_for(lambda: backend.stats()["rejected_connections"] >= len(hogs) - 40)
    proxy.reload(refresh_interval="50ms")
    wait_for(lambda: backend.stats()["rejected_connections"] > len(hogs)
             or proxy.stats()["ejections"])
    assert proxy.stats()["ejections"] == 0
