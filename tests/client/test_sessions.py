"""Real session handlers and caches lose no update, from many workers through several proxies."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from fleets import fleet
from programs import run

WORKERS = 4
UPDATES = 25
SESSIONS = 6


@pytest.fixture(params=["plain", "replicas", "distant", "distant-replicas"])
def proxies(lab, request):
    servers = lab.relays(1) + lab.servers(2)
    servers[0].delay = 0.0015 * ("distant" in request.param)
    return fleet(lab, servers, 2, replicas=1 + ("replicas" in request.param), timeout="10s")


def run_workers(proxies, command):
    """Runs `command(address, updates)` in each worker, and returns what a last one prints."""
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(lambda index: run(*command(proxies[index % 2].address, UPDATES)),
                      range(WORKERS)))
    return int(run(*command(proxies[0].address, 0)))


@pytest.mark.parametrize("handler", ["memcache", "memcached"])
def test_php_sessions(proxies, handler):
    """A handler gives up on a lock after some seconds, which a busy machine must not reach."""
    script = """
        ob_start();
        for ($total = $n = 0; $n < max($argv[1], %d); $n++) {
            session_id('id' . $n %% %d);
            session_start() or exit(1);
            $total += $_SESSION['n'] = ($_SESSION['n'] ?? 0) + ($argv[1] > 0);
            session_write_close();
        }
        echo $total;""" % (SESSIONS, SESSIONS)
    assert run_workers(proxies, lambda address, updates: [
        "php", "-d", f"session.save_handler={handler}", "-d",
        f'session.save_path="{f"tcp://{address}?timeout=30" if handler == "memcache" else address}'
        '"',
        "-d", "memcache.lock_timeout=60", "-d", "memcached.sess_lock_wait_min=5", "-d",
        "memcached.sess_lock_wait_max=20", "-d", "memcached.sess_lock_retries=3000", "-r", script,
        str(updates)]) == WORKERS * UPDATES


DJANGO = """
import sys, time
from django.conf import settings
settings.configure(SECRET_KEY="test", CACHES={"default": {
    "BACKEND": "django.core.cache.backends.memcached." + sys.argv[1], "LOCATION": sys.argv[2]}})
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

first = SessionStore()
first.create()
cache.add("session", first.session_key)
cache.add("count", 0)
for _ in range(int(sys.argv[3])):
    cache.incr("count")
    while not cache.add("guard", 1, 60):
        time.sleep(0.002)
    session = SessionStore(cache.get("session"))
    session["n"] = session.get("n", 0) + 1
    session.save()
    cache.delete("guard")
print(SessionStore(cache.get("session")).get("n", 0) + cache.get("count"))
"""


@pytest.mark.parametrize("backend", ["PyMemcacheCache", "PyLibMCCache"])
def test_djangos_cache_and_sessions(proxies, backend):
    assert run_workers(proxies, lambda address, updates: [
        "/usr/bin/python3", "-c", DJANGO, backend, address, str(updates)]) == 2 * WORKERS * UPDATES


def test_dallis_cas(proxies):
    script = """
        Dalli.logger.level = Logger::WARN
        c = Dalli::Client.new(ARGV[0], socket_timeout: 30)
        c.add("n", 0)
        ARGV[1].to_i.times { nil until c.cas("n") { |n| n + 1 } }
        puts c.get("n")"""
    assert run_workers(proxies, lambda address, updates: [
        "ruby", "-rdalli", "-e", script, address, str(updates)]) == WORKERS * UPDATES
