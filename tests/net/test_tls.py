import os
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pymemcache
import pytest

from certificates import Authority
from faults import Relay
from harness import Client, direct, mcring, pool_text, settings_text, storage
from pools import KEYS, assert_only_on_owners, settle
from processes import connect, free_port, wait_for
from random_commands import Commands, converse
from traffic import Traffic


def secure_proxy(lab, authority, servers=None, proxy=(), **pool):
    """Also has a plain listener, for the harness."""
    address = f"127.0.0.1:{free_port()}"
    started = lab.proxy(servers or lab.servers(1), **pool, proxy={
        "listen_tls": address, "listen_tls_cert": authority.issue("localhost"), **dict(proxy)})
    started.secure = address
    return started


def test_a_real_client_and_real_servers_with_tls_on_both_sides(lab, authority):
    servers = [lab.secure_server(authority) for _ in range(2)]
    proxy = secure_proxy(lab, authority, servers, tls="on", tls_ca=authority.path)
    client = pymemcache.Client(("localhost", int(proxy.secure.split(":")[1])),
                               tls_context=authority.client_context(), default_noreply=False)
    values = {f"key{size}": os.urandom(size) for size in [0, 1, 16383, 16385, 200000, 1000000]}
    assert client.set_many(values) == [] and client.get_many(values) == values
    client.close()
    assert_only_on_owners(proxy, servers, list(values))


@pytest.mark.parametrize("seed", [1, 2])
def test_same_bytes_as_one_memcached_over_tls(lab, authority, seed):
    generator = Commands(seed)
    commands = [generator.command() for _ in range(2000)]
    inner = [secure_proxy(lab, authority, [lab.secure_server(authority)], tls="on",
                          tls_ca=authority.path) for _ in range(2)]
    outer = lab.proxy([proxy.secure for proxy in inner], tls="on", tls_ca=authority.path,
                      tls_name="localhost")
    assert converse(outer.address, commands, seed) == converse(lab.server().address, commands, seed)
    assert outer.stats()["ejections"] == 0


def test_commands_behind_a_value_that_spans_records_are_not_left_waiting(lab, authority):
    proxy = lab.proxy([lab.secure_server(authority)], tls="on", tls_ca=authority.path, timeout="5s")
    client = proxy.client()
    for size in [*range(16300, 16420), 40000, *range(131000, 131100, 7), 1000000, 2000000]:
        assert client.exchange(storage("set", "k", "x" * size)).startswith((b"STORED", b"SERVER"))
    for count in range(300, 1000, 37):
        client.set_many(KEYS[:count], "x" * 20)
    assert proxy.stats()["server_timeouts"] == 0


def test_probes_repairs_replicas_and_migration_use_tls_and_the_login(lab, authority):
    users = lab.file("app:s3cret\n", "users")
    servers = [lab.secure_server(authority, "-Y", str(users)) for _ in range(3)]
    for server in servers:
        server.login = "app s3cret"
    relays = [Relay(server) for server in servers]
    seen = []
    for relay in relays:
        lab.stack.callback(relay.cut)
        relay.tap = lambda earlier, data: seen.append(data)
    proxy = lab.proxy(relays[:2], admin=True, tls="on", tls_ca=authority.path, auth_file=users,
                      replicas=2, proxy={"migration_rate": 100000})
    client = proxy.client()
    client.set_many(KEYS, "old")
    relays[0].cut()
    client.set_many(KEYS[:100], "new")
    relays[0].restore()
    proxy.wait_until(relays[0], "up")
    proxy.reload(relays[::2])
    settle(proxy)
    assert_only_on_owners(proxy, relays, KEYS[100:])
    assert client.get_many(KEYS[:100]) == dict.fromkeys(KEYS[:100], b"new")
    assert not any(word in b"".join(seen) for word in [b"key10", b"s3cret", b"version", b"mcring"])


@pytest.mark.parametrize("fault, cause", [
    ("expired", "certificate has expired"), ("untrusted", "unable to get local issuer"),
    ("not in the system's store", "unable to get local issuer"), ("name", "hostname mismatch"),
    ("address", "IP address mismatch"), ("plain", "in the TLS handshake")])
def test_a_server_with_a_bad_certificate_is_refused(lab, authority, fault, cause):
    issuer = Authority(lab.directory) if fault == "untrusted" else authority
    server = lab.server() if fault == "plain" else lab.secure_server(
        issuer, days=-1 if fault == "expired" else 1,
        names=["other.example"] if fault in ("name", "address") else ["127.0.0.1"])
    trust = {} if fault == "not in the system's store" else {"tls_ca": authority.path}
    address = server.address.replace("127.0.0.1", "localhost") if fault == "name" else server
    proxy = lab.proxy([address], tls="on", timeout="2s", **trust)
    assert proxy.client().call("incr k 1") == b"SERVER_ERROR no server available"
    wait_for(lambda: cause in proxy.log() or fault == "plain" and "not speak TLS" in proxy.log())
    if fault != "plain":
        del proxy.pool["tls_ca" if trust else "tls"]
        assert "anybody on the way" in proxy.reload(tls="on", tls_verify="off")
        wait_for(lambda: proxy.client().set("k", "v") == b"STORED")


def test_the_system_store_and_intermediate_authorities(lab, authority):
    intermediate = Authority(lab.directory, authority)
    server = lab.secure_server(intermediate)
    for options in [{"environment": {"SSL_CERT_FILE": str(authority.path)}},
                    {"tls_ca": intermediate.path}]:
        assert lab.proxy([server], tls="on", **options).client().set("k", "v") == b"STORED"
    with Client(secure_proxy(lab, intermediate).secure, tls=authority.client_context()) as client:
        assert client.set("k", "v") == b"STORED"


@pytest.mark.parametrize("settings, named", [
    ({"server": "localhost:{}"}, True), ({"server": "127.0.0.1:{}"}, False),
    ({"server": "127.0.0.1:{}", "tls_name": "localhost"}, True),
    ({"discover": "localhost:{}"}, True)])
def test_a_name_is_sent_and_an_address_is_not(lab, authority, settings, named):
    relay = Relay(lab.secure_server(authority, names=["localhost" if named else "127.0.0.1"]))
    lab.stack.callback(relay.cut)
    seen = []
    relay.tap = lambda earlier, data: seen.append(data)
    proxy = lab.proxy([], tls="on", tls_ca=authority.path,
                      **{name: value.format(relay.port) for name, value in settings.items()})
    assert proxy.client().set("k", "v") == b"STORED"
    assert (b"localhost" in seen[0]) == named and b"127.0.0.1" not in seen[0]


def test_a_client_certificate_toward_servers(lab, authority):
    server = lab.secure_server(authority, "-o", f"ssl_verify_mode=2,ssl_ca_cert={authority.path}")
    proxy = lab.proxy([server], tls="on", tls_ca=authority.path)
    assert proxy.client().set("k", "v").startswith(b"SERVER_ERROR")
    proxy.wait_for_log("certificate required")
    certificate, _, key = authority.issue("client").read_text().partition("-----BEGIN PRIVATE")
    proxy.reload(tls_cert=lab.file(certificate, "client.crt").name,
                 tls_key=lab.file("-----BEGIN PRIVATE" + key, "client.key").name)
    wait_for(lambda: proxy.client().set("k", "v") == b"STORED")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_listener_can_require_certificates(lab, authority, version):
    proxy = secure_proxy(lab, authority, proxy={"listen_tls_client_ca": authority.path})

    def store(certificate):
        context = authority.client_context(certificate)
        context.maximum_version = version
        with Client(proxy.secure, tls=context) as client:
            return client.set("k", "v")

    for certificate, cause in [(None, "did not return a certificate"),
                               (authority.issue("a", days=-1), "certificate has expired"),
                               (Authority(lab.directory).issue("a"), "local issuer")]:
        with pytest.raises(OSError):
            store(certificate)
        proxy.wait_for_log(cause)
    assert proxy.client().get("k") is None and proxy.stats()["tls_errors"] == 3
    assert store(authority.issue("a")) == b"STORED"
    assert mcring("ping", "--tls", proxy.secure).returncode == 0


def test_old_versions_and_plain_text_are_refused(lab, authority):
    # Not even where the system would allow them.
    lax = lab.file("openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\n"
                   "MinProtocol = TLSv1\nCipherString = DEFAULT@SECLEVEL=0\n", "openssl.cnf")
    proxy = secure_proxy(lab, authority, environment={"OPENSSL_CONF": str(lax)})
    result = subprocess.run(["openssl", "s_client", "-tls1_1", "-connect", proxy.secure],
                            stdin=subprocess.DEVNULL, capture_output=True,
                            env={**os.environ, "OPENSSL_CONF": str(lax)})
    assert result.returncode != 0
    proxy.wait_for_log("TLS: unsupported protocol")
    with Client(proxy.secure) as client:
        client.send(storage("set", "k", "v"))
        assert b"STORED" not in client.rest()
    proxy.wait_for_log("does not speak TLS")


def test_a_reload_takes_renewed_certificates_and_drops_nobody(lab, authority):
    renewed = Authority(lab.directory)
    trusted = lab.file(authority.path.read_bytes(), "trusted.pem")
    server = lab.secure_server(authority)
    proxy = secure_proxy(lab, authority, [server], tls="on", tls_ca=trusted, proxy={"threads": 2})
    own = proxy.proxy["listen_tls_cert"]
    with Client(proxy.secure, tls=authority.client_context()) as old, Traffic(proxy) as traffic:
        with direct(server) as backend:
            connections = backend.stats()["total_connections"]
            assert "nothing changed" in proxy.hang_up()
            traffic.advance()
            assert backend.stats()["total_connections"] == connections
        own.write_text("half-written")
        assert "reload failed" in proxy.hang_up()
        own.write_bytes(renewed.issue("localhost").read_bytes())
        for _ in range(5):
            trusted.write_bytes(trusted.read_bytes() + Authority(lab.directory).path.read_bytes())
            assert "certificates, keys or users changed" in proxy.hang_up()
            traffic.advance(1)
        with Client(proxy.secure, tls=renewed.client_context()) as new:
            assert old.set("k", "v") == b"STORED" and new.get("k") == b"v"
    assert proxy.stats()["ejections"] == 0
    trusted.write_bytes(renewed.path.read_bytes())
    proxy.hang_up()
    assert proxy.client().get("k") is None
    del proxy.proxy["listen_tls"], proxy.proxy["listen_tls_cert"]
    proxy.write()
    assert "only by a restart" in proxy.hang_up()


def test_stalled_handshakes_time_out_and_block_nobody(lab, authority):
    mute, server = lab.fake(lambda line, connection: None), lab.secure_server(authority)
    proxy = secure_proxy(lab, authority, [mute, server], tls="on", tls_ca=authority.path,
                         timeout="2s", proxy={"handshake_timeout": "2s"})
    stalled = [lab.stack.enter_context(connect(proxy.secure)) for _ in range(10)]
    for connection in stalled[5:]:
        connection.sendall(b"\x16\x03\x01\x02\x00\x01")
    with Client(proxy.secure, tls=authority.client_context()) as client:
        assert client.set(proxy.key_on(server), "v") == b"STORED"
        assert client.call(f"incr {proxy.key_on(mute)} 1") == b"NOT_FOUND"
        proxy.wait_for_log("is down: timed out in the TLS handshake")
        assert all(connection.recv(100) == b"" for connection in stalled)
        assert client.stats()["handshake_timeouts"] == 10


@pytest.mark.parametrize("quits", [False, True])
def test_a_goodbye_costs_a_slow_reader_no_reply(lab, authority, quits):
    """The socket stays open, and the notice comes with the requests or after their quit."""
    proxy = secure_proxy(lab, authority)
    value = os.urandom(500000)
    proxy.client().set("k", value)
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    session = authority.client_context().wrap_bio(incoming, outgoing, server_hostname="localhost")
    connection = lab.stack.enter_context(connect(proxy.secure))
    while not session.version():
        try:
            session.do_handshake()
        except ssl.SSLWantReadError:
            connection.sendall(outgoing.read())
            incoming.write(connection.recv(65536))
    session.write(b"get k\r\n" * 30 + b"quit\r\n" * quits)
    if quits:
        connection.sendall(outgoing.read())
        wait_for(lambda: proxy.stats()["get_hits"] >= 5)
    with pytest.raises(ssl.SSLWantReadError):
        session.unwrap()
    connection.sendall(outgoing.read())
    with suppress(ConnectionResetError):
        while data := connection.recv(4096):
            incoming.write(data)
    received = bytearray()
    with pytest.raises(ssl.SSLZeroReturnError):
        while True:
            received += session.read(1 << 20)
    assert received == b"VALUE k 0 500000\r\n%s\r\nEND\r\n" % value * 30


def test_a_request_to_renegotiate_ends_the_connection(lab, authority):
    proxy = secure_proxy(lab, authority)
    with subprocess.Popen(["openssl", "s_client", "-tls1_2", "-connect", proxy.secure],
                          stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0) as client:
        client.stdin.write(b"R\n")
        proxy.wait_for_log("asked to renegotiate")


def test_common_mistakes_are_pointed_out(lab, authority):
    server = lab.secure_server(authority)
    proxy = secure_proxy(lab, authority, [server],
                         proxy={"listen_tls_cert": authority.issue("localhost", days=-1)})
    assert "warning: listen_tls_cert has expired" in proxy.log()
    assert "has expired" in mcring("check", "-c", proxy.path).err
    assert proxy.client().get("k") is None
    proxy.wait_for_log("set tls = on")
    assert "drained without TLS" in proxy.reload([lab.server()], tls="on")


def test_many_tls_clients_at_once(lab, authority):
    proxy = secure_proxy(lab, authority, proxy={"threads": 2})
    context = authority.client_context()

    def visit(number):
        with Client(proxy.secure, tls=context) as client:
            return client.set(f"k{number}", number), client.get(f"k{number}")

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(visit, range(200))) == [(b"STORED", b"%d" % n) for n in range(200)]


def test_listen_tls_alone_opens_no_plain_port_and_can_be_pinged(lab, authority):
    proxy = secure_proxy(lab, authority)
    path = lab.file(f"[proxy]\nlisten_tls = {proxy.secure}\nlisten_tls_cert = unreadable\n"
                    + pool_text(["127.0.0.1:11211"]))
    assert proxy.secure in mcring("ping", "-c", path).out
    assert mcring("locate", "-c", path, "k").returncode == 0


@pytest.mark.parametrize("proxy, pool, complaint", [
    ({"listen_tls": "127.0.0.1:1"}, {}, ":2: listen_tls_cert is missing"),
    ({"listen_tls_cert": "good"}, {}, "no effect without listen_tls"),
    ({}, {"tls_ca": "good"}, "no effect without tls = on"),
    ({}, {"tls": "on", "tls_key": "good"}, "tls_cert is missing"),
    ({}, {"tls": "on", "tls_ca": "absent"}, ":4: tls_ca: cannot read the file"),
    ({}, {"tls": "on", "tls_ca": "empty"}, "the file is empty"),
    ({}, {"tls": "on", "tls_ca": "test.ini"}, "no certificate in PEM form"),
    ({}, {"tls": "on", "tls_cert": "public"}, "found no private key"),
    ({}, {"tls": "on", "tls_cert": "public", "tls_key": "good"}, "does not belong"),
    ({}, {"tls": "on", "tls_name": "a:11211"}, "without a port"),
    ({}, {"tls": "on", "tls_name": ".example"}, "must be a host name"),
    ({"listen": "a", "listen_tls": "a", "listen_tls_cert": "good"}, {}, "in both"),
    ({}, {"tls": "on", "server": "/run/a"}, "needs tls_name"),
    ({}, {"tls": "on", "server": "a\n[pool other]\nprefix = p"}, "settings differ")])
def test_unusable_settings_are_named(lab, authority, proxy, pool, complaint):
    lab.file(authority.issue("a").read_bytes(), "good")
    lab.file(authority.path.read_bytes(), "public")
    lab.file("", "empty")
    path = lab.file(f"[proxy]\n{settings_text(proxy)}" + pool_text(["a"], **pool))
    result = mcring("check", "-c", path)
    assert result.returncode == 1 and complaint in result.err
