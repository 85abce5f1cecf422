import re
import signal
from contextlib import suppress

from harness import direct, storage
from processes import wait_for


def terminate(proxy):
    proxy.child.terminate()
    proxy.wait_for_log("stopping on SIGTERM")


def test_clients_are_served_until_the_last_one_leaves(lab):
    proxy = lab.proxy(lab.servers(1), admin=True, proxy={"stop_grace": "1h"})
    client = proxy.client()
    client.set("a", "v")
    terminate(proxy)
    assert (proxy.http("/readyz")[0], proxy.http("/healthz")[0]) == (503, 200)
    assert client.get("a") == b"v"
    client.close()
    assert proxy.child.wait(30) == 0


def test_requests_in_flight_are_answered_after_the_grace_period(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], proxy={"stop_grace": "50ms", "threads": 2})
    idle, busy, leaver = proxy.client(), proxy.client(), proxy.client()
    relay.stall()
    busy.send(storage("set", "a", "v") + b"get a\r\n")
    leaver.send(storage("set", "b", "v", tail=b" noreply"))
    leaver.close()
    wait_for(lambda: proxy.stats()["cmd_set"] == 2)
    terminate(proxy)
    assert idle.rest() == b""
    relay.restore()
    assert busy.rest() == b"STORED\r\nVALUE a 0 1\r\nv\r\nEND\r\n"
    assert proxy.child.wait(30) == 0
    with direct(relay.server) as backend:
        assert backend.get("b") == b"v"


def test_a_second_signal_stops_it_at_once(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"stop_grace": "1h"})
    proxy.client().set("a", "v")
    terminate(proxy)
    proxy.child.send_signal(signal.SIGTERM)
    assert proxy.child.wait(30) == 0


def test_only_the_control_thread_takes_signals(lab):
    """Any other would be killed by a second signal that came while the process cleans up."""
    kept, removed = lab.relays(2)
    proxy = lab.proxy([kept, removed], proxy={"migration_rate": 1})
    proxy.client().set_many([f"k{number}" for number in range(400)], "v")
    proxy.reload([kept])
    proxy.wait_for_log("remain on")
    masks = {}
    for task in proxy.tasks():
        with suppress(FileNotFoundError, ProcessLookupError):
            masks[int(task.name)] = int(
                re.search(r"SigBlk:\s+(\w+)", (task / "status").read_text())[1], 16)
    takers = [task for task, mask in masks.items() if not mask >> signal.SIGTERM - 1 & 1]
    assert len(masks) >= 3 and takers == [proxy.pid]


def test_hints_are_repaired_as_far_as_possible(lab):
    back, gone, stand_in = relays = lab.relays(3)
    proxy = lab.proxy(relays, probe_interval="1h")
    keys = [proxy.key_on(back, stand_in), proxy.key_on(gone, stand_in)]
    with proxy.client() as client:
        client.set_many(keys, "old")
        back.cut()
        gone.cut()
        client.set_many(keys, "new")
    back.restore()
    terminate(proxy)
    assert proxy.child.wait(30) == 0
    for relay in (back, stand_in):
        with direct(relay.server) as backend:
            assert backend.get_many(keys) == {}
    assert f"server {gone.address} is still down, with 1 hints" in proxy.log()
