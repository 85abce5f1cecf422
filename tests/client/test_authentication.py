import pytest

from harness import (MIB, PLAIN_BINARY, RELEASE, Client, direct, mcring, pool_text, settings_text,
                     storage)
from processes import wait_for

PASSWORD = "c0rrect-h0rse"
REFUSED = b"CLIENT_ERROR unauthenticated"
WRONG = b"CLIENT_ERROR authentication failure"


@pytest.fixture
def users(lab):
    return lab.file(f"app:{PASSWORD}\nother:with:colons\n", "users")


def guarded_server(lab, users):
    server = lab.server("-Y", str(users))
    server.login = f"app {PASSWORD}"
    return server


def log_in(proxy, credentials=f"app {PASSWORD}"):
    client = proxy.client()
    assert client.set("auth", credentials) == b"STORED"
    return client


def test_the_proxy_logs_in_on_every_connection(lab, users):
    server = guarded_server(lab, users)
    proxy = lab.proxy([server], auth_file=users, proxy={"threads": 2})
    keys = [f"key{number}" for number in range(100)]
    for _ in range(2):
        for client in (proxy.client(), proxy.client()):
            client.set_many(keys, "v")
        assert len(direct(server).get_many(keys)) == 100
        server.kill()
        assert proxy.client().get("key1") is None
        server.start()
        proxy.wait_until(server, "up")


def test_a_server_that_asks_for_no_password_never_sees_it(lab, users):
    relay, = lab.relays(1)
    seen = []
    relay.tap = lambda earlier, data: seen.append(data)
    proxy = lab.proxy([relay], auth_file=users)
    assert proxy.client().set("k", "v") == b"STORED"
    assert PASSWORD.encode() not in b"".join(seen)
    assert direct(relay.server).stats()["total_items"] == 1
    assert proxy.log().count("asks for no password") == 1


def test_a_wrong_or_missing_password_is_named_and_a_reload_mends_it(lab, users):
    server = guarded_server(lab, users)
    for command in [b"get k", b"delete k", storage("set", "k", "v"), storage("set", "k", "a b")]:
        proxy = lab.proxy([server])
        assert proxy.client().call(command) in (b"END", b"SERVER_ERROR no server available")
        proxy.wait_for_log("is down: it needs a password from auth_file")
    own = lab.file("app:outdated", "own")
    proxy.reload(auth_file=own)
    proxy.wait_for_log("refused the user and password")
    own.write_bytes(f"\ufeffapp:{PASSWORD} \r\n".encode())
    proxy.hang_up()
    wait_for(lambda: proxy.client().set("k", "v") == b"STORED")


@pytest.mark.mostly_waits
def test_a_server_that_is_being_drained_gets_a_changed_password_too(lab, users):
    old, new = guarded_server(lab, users), guarded_server(lab, users)
    own = lab.file("app:outdated", "own")
    proxy = lab.proxy([old], auth_file=own)
    direct(old).set("k", "v")
    own.write_text(f"app:{PASSWORD}")
    proxy.reload([new])
    proxy.wait_for_log("is drained")
    assert direct(new).get("k") == b"v"


def test_a_client_can_do_nothing_until_it_logs_in(lab, users):
    server = lab.server()
    proxy = lab.proxy([server], proxy={"listen_auth_file": users})
    log_in(proxy, "other with:colons").set("k", "v")
    client, reference = proxy.client(), Client(guarded_server(lab, users).address)
    for command in [b"get k", b"delete k", b"mg k v", b"flush_all", b"stats", b"version", b"mn",
                    b"nonsense", storage("set", "k", "app wrong"),
                    storage("set", "k", f"other {PASSWORD}")]:
        assert (reply := client.call(command)) in (REFUSED, WRONG)
        # Later releases close the connection on some of these.
        assert RELEASE >= (1, 6, 40) or reply == reference.call(command)
    for command in [storage("add", "a", f"app {PASSWORD}"), storage("set", "k", "x" * 40000000),
                    b"get " + b"k " * 100000]:
        assert client.call(command) == REFUSED
    assert direct(server).stats()["get_hits"] == 0
    client.send(storage("set", "auth", f"app {PASSWORD}") + b"get k auth\r\n")
    assert client.line() == b"STORED" and client.values()[0] == [("k", b"v")]
    assert client.set("auth", f"app {PASSWORD}") == b"STORED" and client.get("auth") is None
    assert "asks for credentials" in mcring("ping", proxy.address).out


def test_guessing_and_dawdling_end_the_connection(lab, users):
    proxy = lab.proxy(lab.servers(1), proxy={"listen_auth_file": users, "handshake_timeout": "1s"})
    good, guesser, dawdler = log_in(proxy), proxy.client(), proxy.client()
    guesser.send(b"".join(storage("set", "a", guess) for guess in [
        "", f"app {PASSWORD}x", f"app {PASSWORD[:-1]}", f"app {PASSWORD}"]) + b"get k\r\n")
    assert guesser.rest() == (WRONG + b"\r\n") * 3 and dawdler.rest() == b""
    stats = good.stats()
    assert (stats["auth_errors"], stats["handshake_timeouts"]) == (3, 1)


def test_clients_that_have_not_logged_in_hold_little_memory(lab, users):
    proxy = lab.proxy(lab.servers(1), binary=PLAIN_BINARY,
                      proxy={"listen_auth_file": users, "handshake_timeout": "1h"})
    before = proxy.memory("VmHWM")
    for number in range(150):
        client = proxy.client()
        client.send([b"set k 0 0 2000000\r\n" + b"x" * 500000, b"get " + b"k" * 500000,
                     b"\n" * 20000][number % 3])
    assert log_in(proxy).stats()["curr_connections"] == 151
    assert proxy.memory("VmHWM") - before < 3 * MIB


def test_a_reload_changes_the_users_and_drops_nobody(lab, users):
    proxy = lab.proxy(lab.servers(1), proxy={"listen_auth_file": users})
    client = log_in(proxy)
    users.write_text(f"#app:{PASSWORD}\napp:new\n")
    proxy.hang_up()
    for user in ("app", "#app"):
        assert proxy.client().set("auth", f"{user} {PASSWORD}") == WRONG
    assert client.set("k", "v") == b"STORED" and log_in(proxy, "app new").get("k") == b"v"


def test_secrets_show_nowhere(lab, users):
    liar = lab.fake(lambda line, connection: connection.sendall(b"CLIENT_ERROR " + line))
    liar.version = REFUSED
    proxy = lab.proxy([guarded_server(lab, users), liar], admin=True, auth_file=users,
                      proxy={"listen_auth_file": users, "log_level": "debug"})
    client = log_in(proxy)
    client.set_many(map(str, range(50)), "v")
    assert proxy.client().set("auth", f"{PASSWORD} app") == WRONG
    for text in [f"app {PASSWORD}\n", f"app:{PASSWORD} x\n", f":{PASSWORD}"]:
        users.write_text(text)
        assert "listen_auth_file: its line 1" in proxy.hang_up()
    proxy.proxy["listen_auth_file"] = f"app:{PASSWORD}"
    proxy.write()
    assert "cannot read the file" in proxy.hang_up()
    for line in [f"app:{PASSWORD}", f"server = app:{PASSWORD}@host",
                 f"tls_key = -----BEGIN PRIVATE KEY-----\n{PASSWORD}"]:
        proxy.more = line
        proxy.write()
        assert "reload failed" in proxy.hang_up()
    shown = [proxy.log(), *(proxy.http(path)[1] for path in ("/", "/status", "/metrics")),
             *(client.stats(group) for group in ("", "settings", "servers", "hotkeys"))]
    assert PASSWORD not in str(shown) and any(PASSWORD.encode() in line for line in liar.lines)


@pytest.mark.parametrize("settings, warns", [
    ({"listen": "0.0.0.0:1"}, True), ({"listen": "[::]:1"}, True), ({"listen": "host:1"}, True),
    ({"listen": "127.0.0.2:1, [::1]:1, localhost:2, /run/a"}, False),
    ({"listen": "0.0.0.0:1", "listen_auth_file": "users"}, False),
    ({"listen_tls": "0.0.0.0:1", "listen_tls_cert": "own"}, True),
    ({"listen_tls": "0.0.0.0:1", "listen_tls_cert": "own", "listen_tls_client_ca": "own"}, False),
    ({"listen_tls": "0.0.0.0:1", "listen_tls_cert": "own", "listen_tls_client_ca": "own",
      "listen": "0.0.0.0:2"}, True)])
def test_an_open_listener_beyond_loopback_gets_a_warning(lab, users, authority, settings, warns):
    lab.file(authority.issue("a").read_bytes(), "own")
    path = lab.file(f"[proxy]\n{settings_text(settings)}" + pool_text(["a"]))
    result = mcring("check", "-c", path)
    assert result.returncode == 0 and ("beyond loopback" in result.err) == warns
