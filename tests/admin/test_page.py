"""The status page in a real browser. With SCREENSHOTS=DIR, a picture of each state is kept."""

import json
import os
import shutil
import socket

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from discovering import Endpoint
from fleets import KEYS, await_outage, fleet
from processes import free_port, wait_for
from traffic import Traffic

HOSTILE = '<img/src=x/onerror=document.title=1>"\\é'
RED = "rgb(198, 40, 40)"


class Page:
    def __init__(self, driver):
        self.driver = driver
        self.run = driver.execute_script

    def open(self, proxy, width=1200, height=800):
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600})
        self.driver.get(f"http://{proxy.proxy['admin_listen']}/")
        wait_for(lambda: self.text("#verdict") != "loading")

    def text(self, selector="body"):
        return self.run("return document.querySelector(arguments[0]).innerText", selector)

    def rows(self):
        return self.run("return [...document.querySelectorAll('.pool tbody tr')]"
                        ".map(row => [...row.cells].map(cell => cell.textContent))")

    def red_servers(self):
        return self.run("return [...document.querySelectorAll('td i')]"
                        ".map(mark => getComputedStyle(mark).backgroundColor)").count(RED)

    def shows(self, state, *texts):
        wait_for(lambda: all(text in self.text() for text in texts), str(texts))
        if "SCREENSHOTS" in os.environ:
            self.driver.save_screenshot(f"{os.environ['SCREENSHOTS']}/{state}.png")


@pytest.fixture
def page(lab):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync",
                 "disable-background-networking", "disable-component-update",
                 "host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1",
                 f"user-data-dir={lab.directory}/browser"] + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options) as driver:
        yield Page(driver)
        assert [entry for entry in driver.get_log("browser") if entry["source"] != "network"] == []


def test_it_leads_with_the_verdict_and_keeps_names_and_keys_as_text(lab, page):
    servers = lab.servers(3)
    proxy = lab.proxy([f"{servers[0].address} name={HOSTILE}", *servers[1:]], admin=True,
                      timeout="1s", refresh_interval="100ms")
    page.open(proxy)
    with Traffic(proxy, allow_misses=True):
        wait_for(lambda: all(row[5].endswith(" ms") for row in page.rows()))
        wait_for(lambda: page.run("return document.querySelectorAll('polyline').length") == 3)
        page.shows("healthy", "healthy: all 3 servers are up", "traffic:")
        assert [row[1] for row in page.rows()] == ["up"] * 3 and HOSTILE in page.rows()[0][0]
        assert all(int(row[4].replace(",", "")) > 0 for row in page.rows())
        assert page.red_servers() == 0
    key = proxy.keys_on(servers[2], prefix="<img/src=x>")[0]
    servers[2].freeze()
    assert proxy.client().get(key) is None
    page.shows("degraded", "degraded: 1 of 3 servers is down", f"{servers[2].address} is down")
    assert page.rows()[2][1] == "down" and page.rows()[2][0].endswith("timed out")
    assert page.rows()[2][-1].endswith(" s") and page.red_servers() == 1
    slow = page.text("#slow")
    # The page has the proxy check its servers, and such a check may be the first to time out.
    assert f"get {key} from" in slow and any(
        f"{cause} {servers[2].address}" in slow for cause in ("a timeout on", "a failure of"))
    for server in servers:
        server.kill()
    page.shows("failing", "failing: 3 of 3 servers are down", "connection refused")
    assert page.run("return getComputedStyle(verdict).backgroundColor") == RED
    assert page.run("return document.images.length") == 0
    assert page.driver.title.startswith(f"failing · {socket.gethostname()}:")
    proxy.stop()
    page.shows("gone", "no answer", " s old")
    assert page.driver.title.startswith("no answer · ")


@pytest.mark.mostly_waits
def test_a_fleet_s_change_from_the_vote_to_the_end(lab, page):
    servers = lab.servers(3)
    early, late = fleet(lab, servers, 2, timeout="1s", proxy={"migration_rate": 150})
    early.client().set_many(KEYS, "v")
    page.open(early)
    early.reload(servers[:2])
    page.shows("held-up", "held up by", f"(pid {late.pid})", f"removes {servers[2].address}")
    page.run("ask.click()")
    page.shows("all-proxies", "held up by 1 of 2 proxies", "holds the change up")
    assert page.text("#proxies tbody tr").split("\n")[0].endswith(f"pid {late.pid}")
    assert f"pid {early.pid} · this proxy" in page.text("#proxies")
    page.open(late)
    page.shows("holding-up", "It is held up by this proxy")
    page.open(early)
    late.reload(servers[:2])
    page.shows("migrating", "keys are being moved", "% done", "Remaining on", "draining")
    assert page.rows()[2][0].startswith(servers[2].address)
    page.shows("finishing", "Finishing: all keys are moved")
    assert page.run("return document.querySelector('progress').value") == 1
    page.shows("drained", "Done, ", f"Safe to switch off: {servers[2].address}")
    absent = f"127.0.0.1:{free_port()}"
    for proxy in (early, late):
        proxy.reload([*servers[:2], absent])
    page.shows("waiting", f"the migration waits for server {absent}", f"It waits for {absent}")
    assert not any(text in page.text() for text in (" left.", "being moved", "Safe to switch off"))


@pytest.mark.mostly_waits
def test_a_fleet_that_has_lost_most_servers_on_a_phone(lab, page):
    absent = [f"127.0.1.{host}:1" for host in range(1, 41)]
    servers = lab.servers(3)
    proxy, = fleet(lab, [*servers, *absent], 1, vnodes=20)
    key = "größe:" + "k" * 120
    proxy.client().get(key)
    page.open(proxy, 390, 700)
    page.shows("phone-fleet", "40 to be cleaned", " and 36 more", "Show all 40 servers")
    wait_for(lambda: proxy.client().get(key) or key in page.text("#hot"))
    assert "%" in page.text(".pool tbody tr") and page.text("#hot tbody td:last-child") != "0"
    assert page.run("return document.documentElement.scrollWidth") <= 390
    assert page.run("const range = new Range(); range.selectNodeContents(document.querySelector("
                    "'#hot tbody td:nth-child(2)')); return range.getClientRects().length") == 1
    toggle = ("const button = document.querySelector('.pool button'); button.scrollIntoView("
              "{block: 'center'}); button.click(); return button.getBoundingClientRect().top")
    page.run(toggle)
    assert 0 < page.run(toggle) < 700 and len(page.rows()) == 16


@pytest.mark.mostly_waits
def test_figures_are_those_of_the_period_that_is_named(lab, page):
    servers = lab.servers(2)
    proxy, = fleet(lab, servers, 1, timeout="300ms")
    client = proxy.client()
    client.set("here", "v")
    client.get_many(["here", "gone1", "gone2", "gone3"])
    page.open(proxy)
    wait_for(lambda: json.loads(proxy.http("/status")[1])["traffic"]["hit_rate"] is None)
    shown = page.text("#about")
    wait_for(lambda: page.text("#about") != shown)
    assert page.text("figure:nth-child(2) b") == "25.0%"
    servers[1].freeze()
    await_outage(proxy, servers[1])
    wait_for(lambda: page.rows()[1][8] == "–")
    assert not any(name.startswith("server_hints_pending") and servers[1].address in name
                   for name in proxy.metrics())


def test_the_discovery_section(lab, page):
    nodes = lab.own(Endpoint())
    nodes.publish([f"127.0.0.1|127.0.0.1|{lab.server().address.partition(':')[2]}"])
    page.open(lab.proxy([], admin=True, discover_cluster=nodes.address, refresh_interval="100ms"))
    page.shows("discovery", f"discover_cluster {nodes.address}: 1 servers", "from discover_cluster")
    nodes.kill()
    page.shows("discovery-failing", "is failing", "1 servers; last failed")
    assert page.run("return document.querySelector('#discovery p').className") == "bad"


def test_two_hundred_servers_on_a_phone(lab, page):
    port = free_port()
    names = [f"127.0.1.{host}:{port}" for host in range(1, 200)]
    lab.server(*(f"--listen={name}" for name in names), address=f"127.0.0.1:{port}")
    proxy = lab.proxy([*names, "127.0.0.1:1"], admin=True, vnodes=20)
    page.open(proxy, 375, 700)
    page.shows("phone", "degraded: 1 of 200 servers is down", "Show all 200 servers")
    assert len(page.rows()) == 16 and page.rows()[0][0].startswith("127.0.0.1:1 ")
    page.run("document.querySelector('.pool button').click()")
    assert len(page.rows()) == 200 and page.red_servers() == 1
    assert page.run("return document.documentElement.scrollWidth") <= 375
    page.run("scrollTo(0, 3000); window.kept = document.querySelector('.pool tr:nth-child(90)')")
    shown = page.text("#about")
    wait_for(lambda: page.text("#about") != shown)
    assert page.run("return [scrollY, kept.isConnected]") == [3000, True]
    page.open(proxy)
    page.shows("many", "199 of 200 up")
