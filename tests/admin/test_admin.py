import json
import os
import re
import socket
import subprocess
from contextlib import suppress

import pytest
import yaml

from harness import Client, direct, mcring, storage
from processes import ROOT, wait_for

HOSTILE = '<img/src=x/onerror=document.title=1>"\\é'


@pytest.fixture
def proxy(lab):
    servers = lab.servers(3)
    proxy = lab.proxy([f"{servers[0].address} name={HOSTILE}", *servers[1:]], admin=True,
                      proxy={"threads": 2}, refresh_interval="50ms")
    proxy.backends = servers
    return proxy


def promtool(*arguments, stdin=""):
    result = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_routes_are_read_only(proxy):
    assert proxy.http("/healthz") == (200, "ok\n")
    assert proxy.http("/readyz?verbose") == (200, "ready\n")
    assert proxy.http("/metrics", "HEAD") == (200, "")
    assert proxy.http("/nothing")[0] == 404
    assert proxy.http("/status", "POST")[0] == 405


def test_large_idle_and_slow_requests_lock_nobody_out(proxy):
    address = proxy.proxy["admin_listen"]
    with Client(address) as large:
        with suppress(OSError):
            large.send(b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 100000)
        assert b"200 OK" not in large.rest()
    idlers = [Client(address) for _ in range(200)]
    assert proxy.http("/healthz")[0] == 200
    wait_for(lambda: len(os.listdir(f"/proc/{proxy.pid}/fd")) < 60)

    def is_closed(client):
        try:
            client.send(b"G")
        except OSError:
            return True

    # Bytes keep coming, so only a deadline can end it.
    idlers[-1].socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    wait_for(lambda: is_closed(idlers[-1]))
    for idler in idlers:
        idler.close()


def test_metrics_count_what_happened(proxy, client):
    dead = proxy.backends[1]
    lost = proxy.key_on(dead)
    keys = [f"other{number}" for number in range(30)]
    client.set_many(keys, "v")
    client.get_many(keys + ["missing"])
    client.exchange(b"nonsense\r\n" + storage("set", "large", b"x" * 2000000))

    def total(prefix):
        return sum(value for name, value in proxy.metrics().items() if name.startswith(prefix))

    wait_for(lambda: total("server_items{") == 30)
    assert total("server_requests_total") == total("server_latency_seconds_count") == 62
    # With no retry, a request takes as long as its server does.
    assert 0 < total("server_latency_seconds_sum") == pytest.approx(
        total("request_duration_seconds_sum"))
    assert total("server_ring_share_ratio") == pytest.approx(1)
    dead.kill()
    proxy.wait_until(dead, "down")
    client.set(lost, "v")
    labels = f'{{pool="main",server="{dead.address}"}}'
    assert proxy.metrics().items() >= {
        'requests_total{command="set"}': 32, 'requests_total{command="get"}': 1,
        "hits_total": 30, "misses_total": 1, 'errors_total{cause="bad_request"}': 1,
        'errors_total{cause="too_large"}': 1, "failovers_total": 1, f"server_up{labels}": 0,
        f"server_hints_pending{labels}": 1, f"server_ejections_total{labels}": 1,
        'request_duration_seconds_count{kind="read"}': 31}.items()
    promtool("check", "metrics", stdin=proxy.http("/metrics")[1])
    servers = json.loads(proxy.http("/status")[1])["pools"][0]["servers"]
    assert [(server["name"], server["state"]) for server in servers] == [
        (HOSTILE, "up"), (None, "down"), (None, "up")]


def test_ring_version_fingerprint_and_reload_results(lab):
    servers = lab.servers(3)
    one, other = (lab.proxy(order, admin=True) for order in (servers, servers[::-1]))

    def ring(proxy):
        metrics = proxy.metrics()
        return metrics["ring_version"], metrics['ring_fingerprint{pool="main"}']

    one.reload(timeout="9s")
    assert ring(one) == ring(other)
    one.reload(servers[:2])
    assert ring(one)[0] == 2 and ring(one)[1] != ring(other)[1]
    one.path.write_text("broken")
    one.hang_up()
    assert one.metrics().items() >= {'reloads_total{result="success"}': 2,
                                     'reloads_total{result="failure"}': 1,
                                     "last_reload_successful": 0}.items()
    one.reload(servers)
    assert ring(one) == (3, ring(other)[1]) and one.metrics()["last_reload_successful"] == 1


def test_rules_dashboard_and_manual_agree_with_what_is_exported(lab, proxy):
    text = proxy.http("/metrics")[1]
    families = set(re.findall(r"# TYPE (\w+)", text))
    for name in ["alerts.yaml", "dashboard.json"]:
        used = re.findall(r"(?<!:)\bmcring_\w+", (ROOT / "conf" / name).read_text())
        assert used and {metric.removesuffix("_bucket") for metric in used} <= families
    manual = (ROOT / "docs/operations.md").read_text()
    assert set(re.findall(r"(?m)^\| `(mcring_\w+)` \|", manual)) == families
    protocol = (ROOT / "docs/protocol.md").read_text()
    assert [name for name in proxy.stats() if f"`{name}`" not in protocol] == []

    panels = json.loads((ROOT / "conf/dashboard.json").read_text())["panels"]
    rules = [{"record": f"query{index}", "expr": query.replace("$__rate_interval", "5m")}
             for index, query in enumerate(target["expr"] for panel in panels
                                           for target in panel["targets"])]
    promtool("check", "rules", lab.file(json.dumps({"groups": [{"name": "a", "rules": rules}]})))


def test_the_fleet_that_tells_applications_apart_is_exported(lab, proxy):
    assert 'mcring_fleet_info{fleet=""} 1\n' in proxy.http("/metrics")[1]
    member = lab.proxy(lab.servers(1), fleet="shop", admin=True)
    assert 'mcring_fleet_info{fleet="shop"} 1\n' in member.http("/metrics")[1]


def test_alert_rules():
    promtool("test", "rules", ROOT / "tests/admin/alerts_test.yaml")


@pytest.mark.parametrize("name", ["kubernetes.yaml", "kubernetes-zones.yaml"])
def test_the_kubernetes_examples_have_valid_configurations(lab, name):
    documents = list(yaml.safe_load_all((ROOT / "conf" / name).read_text()))
    text, = (each["data"]["mcring.ini"] for each in documents if each["kind"] == "ConfigMap")
    services = [f'_{each["spec"]["ports"][0]["name"]}._tcp.{each["metadata"]["name"]}'
                for each in documents if each["kind"] == "Service"]
    for port, service in enumerate(services, 1):
        text = text.replace(f"discover_srv = {service}", f"discover = localhost:{port}")
    assert text.count("discover = localhost") == text.count("discover") == len(services)
    result = mcring("check", "-c", lab.file(text))
    assert (result.returncode, result.err) == (0, "")


def test_the_zones_example_has_one_budget_and_no_rolling_update():
    documents = list(yaml.safe_load_all((ROOT / "conf/kubernetes-zones.yaml").read_text()))
    sets = [each["spec"] for each in documents if each["kind"] == "StatefulSet"]
    budget, = (each["spec"] for each in documents if each["kind"] == "PodDisruptionBudget")
    assert {each["updateStrategy"]["type"] for each in sets} == {"OnDelete"}
    assert budget["maxUnavailable"] == 1 and budget["selector"]["matchExpressions"][0][
        "values"] == [each["template"]["metadata"]["labels"]["app"] for each in sets]


def test_logs_have_levels_and_a_json_form(lab):
    server = lab.server()
    proxy = lab.proxy([server], proxy={"log_format": "json", "log_level": "warning"})
    server.kill()
    proxy.client().get("a")
    proxy.wait_for_log("is down")
    proxy.path.write_text('[pool a]\n"\\ = 1')
    proxy.hang_up()
    lines = [json.loads(line) for line in proxy.log().splitlines() if " lacks " not in line]
    assert [line["level"] for line in lines] == ["warning", "error"]
    assert r'unknown setting "\x22\x5c"' in lines[1]["message"]
    proxy.proxy.update(log_format="text", log_level="debug")
    proxy.reload()
    proxy.wait_for_log(f"debug: server {server.address} stays down")


def test_the_servers_histograms_can_be_left_out(lab):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, admin=True)
    before = proxy.metrics()
    proxy.proxy["server_histograms"] = "off"
    proxy.reload(servers)
    lost = set(before) - set(proxy.metrics())
    assert len(lost) == 2 * 17 and all(name.startswith("server_latency_seconds") for name in lost)


@pytest.mark.parametrize("options", [(), ("-X",)], ids=["plain", "no-key-dumps"])
def test_an_idle_proxy_keeps_one_connection_and_opens_none(lab, options):
    server = lab.server(*options)
    backend = direct(server)
    proxy = lab.proxy([server], admin=True, refresh_interval="50ms")
    assert proxy.client().set("first", "x") == b"STORED"

    def await_items(count):
        assert backend.set(f"key{count}", "x") == b"STORED"
        wait_for(lambda: count == sum(value for name, value in proxy.metrics().items()
                                      if name.startswith("server_items")))

    await_items(2)
    await_items(3)
    opened = backend.stats()["total_connections"]
    for count in range(4, 10):
        await_items(count)
    assert backend.stats()["total_connections"] == opened
    wait_for(lambda: backend.stats()["curr_connections"] == 2)
    assert [value for name, value in proxy.metrics().items()
            if name.startswith("server_requests_total")] == [1]
    server.kill()
    wait_for(lambda: proxy.state(server) == "down")


def test_a_leftover_mark_of_another_proxy_is_noticed(lab):
    server = lab.server()
    proxy = lab.proxy([server], admin=True, refresh_interval="50ms")
    backend = direct(server)
    wait_for(lambda: backend.stats()["curr_connections"] == 2 and backend.set("a", "x")
             and any(value == 1 for name, value in proxy.metrics().items()
                     if name.startswith("server_items")))
    assert backend.set("mcring:own:leftovers", "7") == b"STORED"
    wait_for(lambda: re.search(r'"has_leftovers": ?true', proxy.http("/status")[1]))
