"""discover_cluster, against a scripted configuration endpoint in front of real memcached."""

import ssl

import pytest

from discovering import Endpoint, Node, discovery, members, node_list, wait_for_failures
from fleets import KEYS, Witness, await_ring, fleet, read_all, status
from harness import BINARY, Client, mcring
from pools import held_by
from processes import Process, free_port, wait_for


@pytest.fixture
def endpoint(lab):
    return lab.own(Endpoint())


def line_of(server, host="127.0.0.1"):
    return f"{host}|127.0.0.1|{server.address.split(':')[1]}"


def following(lab, endpoint, **settings):
    return lab.proxy([], admin=True, discover_cluster=endpoint.address, refresh_interval="50ms",
                     **settings)


def test_nodes_come_and_go_without_a_miss(lab, endpoint):
    servers = lab.servers(3)
    endpoint.publish(map(line_of, servers[:2]))
    proxy = following(lab, endpoint)
    assert {(each["source"], each["source_name"]) for each in members(proxy).values()} == {
        ("discover_cluster", endpoint.address)}
    with Witness([proxy]) as witness:
        endpoint.publish(map(line_of, servers[1:]))
        proxy.wait_for_log("safe to switch off")
    witness.assert_flawless()
    assert set(members(proxy)) == {server.address for server in servers[1:]}
    assert not held_by(servers[0], KEYS)
    assert "2 servers" in mcring("check", "-c", proxy.path).out


def test_a_bad_answer_changes_nothing(lab, endpoint):
    servers = lab.servers(2)
    endpoint.version = 10
    endpoint.publish(map(line_of, servers))
    proxy = following(lab, endpoint)
    proxy.client().set_many(KEYS, "v")
    good, one = endpoint.reply, line_of(servers[0])
    fewer = node_list(12, [one])
    for reply, cause in [
            (node_list(10, [one]), "older than 11"), (node_list(12, []), "is empty"),
            (fewer[:-5], "cut short"), (b"END\r\n", 'with "END"'), (fewer[:-12], "cut short"),
            (b"ERROR\r\n", 'with "ERROR"'), (b"", "closed the connection"),
            (fewer.replace(b"\n\r\nEND", b" more\n\r\nEND"), "length that it says"),
            (b"CONFIG cluster 0 99999999\r\n", "larger than"),
            (node_list(12, [f"n{number}||1" for number in range(4097)]), "more than 4096"),
            (node_list(12, [one, "/run/socket||1"]), "is not HOST|IP|PORT"),
            (b"\xff" * 5000, "answered config get cluster"),
            (node_list("x", [one]), "malformed"), (node_list(12, [one + "0000"]), "is not HOST")]:
        endpoint.reply = reply
        wait_for(lambda: cause in (discovery(proxy)["last_failure"] or ""), cause)
        assert discovery(proxy)["failing"] and len(members(proxy)) == 2
    endpoint.reply = node_list(10, [one])
    assert "nothing changed" in proxy.reload()
    endpoint.reply = good
    proxy.wait_for_log("resolves again")
    assert proxy.stats()["ring_version"] == 1 and len(read_all(proxy)) == len(KEYS)


def test_a_list_that_names_the_proxy_itself_is_not_used(lab, endpoint):
    server = lab.server()
    endpoint.publish([line_of(server)])
    proxy = following(lab, endpoint)
    endpoint.publish([line_of(proxy)])
    proxy.wait_for_log("where mcring itself listens")
    assert list(members(proxy)) == [server.address]
    wait_for(lambda: "mcring itself" in (discovery(proxy)["last_failure"] or ""))
    wait_for(lambda: discovery(proxy)["failing"])


@pytest.mark.parametrize("fault", ["refuses", "is silent"])
def test_a_known_node_answers_in_place_of_the_endpoint(lab, endpoint, fault):
    cluster = lab.own(Endpoint())
    nodes = [lab.own(Node(server, cluster)) for server in lab.servers(3)]
    for each in (cluster, endpoint):
        each.publish(nodes[:2])
    proxy = following(lab, endpoint, timeout="500ms")
    endpoint.reply, endpoint.keeps_open = b"", True
    if fault == "refuses":
        endpoint.kill()
    nodes[0].kill()
    cluster.publish(nodes)
    wait_for(lambda: len(members(proxy)) == 3)
    assert not discovery(proxy)["failing"] and endpoint.address in discovery(proxy)["last_failure"]
    assert "a known node has answered instead" in proxy.log()


def test_the_pool_s_tls_and_login_apply(lab, authority):
    users = lab.file("app:secret\n", "users")
    server = lab.secure_server(authority, "-Y", str(users), names=["localhost"])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(authority.issue("127.0.0.1"))
    endpoint = lab.own(Endpoint(server, tls))
    endpoint.publish([line_of(server, "localhost")])
    secured = {"tls": "on", "tls_ca": authority.path}
    proxy = following(lab, endpoint, auth_file=users, **secured)
    assert proxy.client().set("k", "v") == b"STORED"
    assert proxy.lists(["k"]) == {"k": [server.address.replace("127.0.0.1", "localhost")]}
    for settings, cause in [(secured, "needs a password"), ({"tls": "on"}, "TLS: "),
                            ({**secured, "auth_file": lab.file("app:wrong\n", "w")}, "refused")]:
        assert cause in discovery(following(lab, endpoint, **settings))["last_failure"]


def test_stopping_in_the_middle_of_a_lookup_is_clean(lab, authority):
    server = lab.secure_server(authority)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(authority.issue("127.0.0.1"))
    endpoint = lab.own(Endpoint(tls=tls))
    endpoint.publish([line_of(server)])
    proxy = following(lab, endpoint, tls="on", tls_ca=authority.path, timeout="5s")
    endpoint.keeps_open, endpoint.reply = True, b""
    wait_for(lambda: endpoint.withheld > 0)
    proxy.stop()


def test_starting_before_the_endpoint_and_without_a_file(lab, endpoint):
    server = lab.server()
    for arguments, environment in [(["--discover-cluster", endpoint.address], {}),
                                   ([], {"MCRING_DISCOVER_CLUSTER": endpoint.address})]:
        endpoint.reply = b"ERROR\r\n"
        address = f"127.0.0.1:{free_port()}"
        proxy = lab.own(Process([BINARY, "--listen", address, *arguments], environment=environment))
        proxy.wait_until_listening(address)
        with Client(address) as client:
            assert client.set("k", "v") == b"SERVER_ERROR no server available"
            endpoint.publish([line_of(server)])
            wait_for(lambda: client.set("k", "v") == b"STORED")


@pytest.mark.parametrize("arguments, environment", [(["--tls"], {}), ([], {"MCRING_TLS": "on"})])
def test_tls_without_a_file(lab, authority, arguments, environment):
    address = f"127.0.0.1:{free_port()}"
    lab.own(Process(
        [BINARY, "--listen", address, "--server", lab.secure_server(authority).address, *arguments],
        environment={"SSL_CERT_FILE": str(authority.path), **environment})
    ).wait_until_listening(address)
    with Client(address) as client:
        wait_for(lambda: client.set("k", "v") == b"STORED")


def test_check_warns_of_an_endpoint_that_is_listed_as_a_server(lab):
    name = "shop.abc123.cfg.use1.cache.amazonaws.com"
    result = mcring("check", "-c", lab.file(f"[pool main]\nserver = {name}\n"))
    assert result.returncode == 0 and f"write discover_cluster = {name}:11211" in result.err


@pytest.mark.mostly_waits
def test_a_fleet_changes_when_all_its_proxies_have_the_new_list(lab):
    servers = lab.servers(3)
    endpoints = [lab.own(Endpoint()) for _ in range(2)]
    for endpoint in endpoints:
        endpoint.publish(map(line_of, servers[:2]))
    proxies = [fleet(lab, [], 1, discover_cluster=endpoint.address, refresh_interval="50ms")[0]
               for endpoint in endpoints]
    with Witness(proxies) as witness:
        endpoints[0].publish(map(line_of, servers[1:]))
        wait_for(lambda: (status(proxies[0])["pending"] or {}).get("held_up_by"))
        endpoints[1].publish(map(line_of, servers[1:]))
        await_ring(proxies, servers[1:])
    witness.assert_flawless()


def test_a_name_that_has_never_answered_does_not_vote_its_servers_out(lab):
    endpoints = [lab.own(Endpoint()) for _ in range(2)]
    for endpoint in endpoints:
        endpoint.publish(map(line_of, lab.servers(2)))
    settings = {"discover_cluster": ", ".join(endpoint.address for endpoint in endpoints)}
    fleet(lab, [], 1, **settings)[0].crash()
    endpoints[1].kill()
    proxy, = fleet(lab, [], 1, **settings)
    wait_for_failures(proxy)
    assert len(status(proxy)["ring"]["servers"]) == 4 and "asks for a change" not in proxy.log()
