"""Several proxies that write one key take turns."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import PLAIN_BINARY, direct, needs_lifetimes, ttl
from pools import copies
from processes import wait_for


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}, {"write_quorum": 1}], ids=str)
def test_four_proxies_count_exactly(lab, options):
    servers = lab.servers(3)
    proxies = [lab.proxy(servers, replicas=2, **options) for _ in range(4)]
    proxies[0].client().set("counter", 0)

    def count(client):
        return [int(client.call("incr counter 1")) for _ in range(400)]

    with ThreadPoolExecutor(8) as pool:
        counts = sum(pool.map(count, [proxy.client() for proxy in proxies * 2]), [])
    assert sorted(counts) == list(range(1, 3201))
    wait_for(lambda: copies(servers, "counter").count(b"3200") == 2)
    assert sum(proxy.stats()["lock_waits"] for proxy in proxies)


@needs_lifetimes
@pytest.mark.parametrize("place", [0, 1])
def test_the_count_stays_exact_while_a_replica_keeps_evicting_it(lab, place):
    servers = lab.servers(2)
    proxies = [lab.proxy(servers, replicas=2, binary=PLAIN_BINARY) for _ in range(3)]
    key, backend, counts = proxies[0].key_on(*servers), direct(servers[place]), []
    assert proxies[0].client().call(f"set {key} 7 5000 1\r\n0\r\n") == b"STORED"

    def count(client):
        for _ in range(1500):
            counts.append(int(client.call(f"incr {key} 1")))

    with ThreadPoolExecutor(6) as pool:
        futures = [pool.submit(count, proxy.client()) for proxy in proxies * 2]
        while len(counts) < 8000 and not any(future.done() for future in futures):
            goal = len(counts) + 30
            backend.call(f"delete {key}")
            wait_for(lambda: len(counts) > goal or any(future.done() for future in futures))
        for future in futures:
            future.result()
    assert sorted(counts) == list(range(1, 9001))
    assert proxies[0].client().call(f"incr {key} 1") == b"9001"
    assert {direct(server).call(f"get {key}") for server in servers} == {
        f"VALUE {key} 7 4".encode()}
    assert all(0 < ttl(key, server) <= 5001 for server in servers)


def test_a_proxy_that_dies_in_the_line_is_passed_over(lab):
    first, second = lab.relays(2)
    holding, dying, waiting = (lab.proxy([first, second], replicas=2) for _ in range(3))
    holder, waiter, key = holding.client(), waiting.client(), holding.key_on(first)
    holder.set(key, 0)
    backend = direct(first.server)

    def tickets():
        lines = [name for name in direct(first.server).dump()
                 if name.startswith("mcring:own:turns:")]
        return lines and int(direct(first.server).get(lines[0])) >> 32

    second.stall()
    holder.send(f"incr {key} 1\r\n".encode())
    wait_for(lambda: backend.get(key) == b"1")
    dying.client().send(f"incr {key} 10\r\n".encode())
    wait_for(lambda: tickets() == 1)
    waiter.send(f"incr {key} 100\r\n".encode())
    wait_for(lambda: tickets() == 2)
    dying.crash()
    second.restore()
    assert (holder.line(), waiter.line()) == (b"1", b"101")
