"""A lock keeps its one holder and a counter its count, whichever proxy or server is in trouble."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import binary
from fleets import await_outage, await_repair, fleet
from harness import Client, known, needs_meta, storage
from pools import await_copies
from processes import wait_for

pytestmark = pytest.mark.mostly_waits

CUT_OFF = b"SERVER_ERROR this proxy is cut off from the key's server"


def conditional_commands(lock, counter):
    return known([storage("add", lock, "thief"), storage("replace", lock, "thief"),
                  storage("append", lock, "x"), storage("cas", lock, "thief", tail=b" 1"),
                  f"incr {counter} 1\r\n".encode(), f"touch {counter} 1\r\n".encode(),
                  f"ma {counter}\r\n".encode(), f"md {lock} C1\r\n".encode(),
                  f"ms {lock} 1 ME\r\nx\r\n".encode(), f"mg {lock} N5\r\n".encode()])


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}], ids=["alone", "fleet"])
def test_refused_commands_leave_a_lock_and_a_counter_as_they_were(lab, options):
    paused, *_ = servers = lab.servers(3)
    proxy = lab.proxy(servers, failover="off", timeout="1s", **options)
    client = proxy.client()
    lock, counter, replaced, deleted = keys = proxy.keys_on(paused, count=4)
    client.set_many(keys, 7)
    paused.freeze()
    for command in conditional_commands(lock, counter):
        assert client.call(command).startswith(b"SERVER_ERROR")
    with binary.BinaryClient(proxy.address) as other:
        other.call(binary.store(binary.ADD, lock.encode(), b"thief"))
        other.call(binary.count(binary.INCR, counter.encode()))
    assert client.set(replaced, 8).startswith(b"SERVER_ERROR")
    assert client.call(f"delete {deleted}").startswith(b"SERVER_ERROR")
    paused.thaw()
    proxy.wait_until(paused, "up")
    assert client.get_many(keys) == {lock: b"7", counter: b"7"}


@needs_meta
def test_a_conditional_command_that_is_too_large_leaves_the_item(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"max_value_size": "1KiB"})
    client, large = proxy.client(), b"x" * 2000
    client.set("lock", "mine")
    for flags in (b"ME", b"MA", b"C1"):
        reply = client.call(b"ms lock 2000 %s\r\n%s\r\n" % (flags, large))
        assert reply.startswith(b"SERVER_ERROR")
    with binary.BinaryClient(proxy.address) as other:
        other.call(binary.store(binary.SET, b"lock", large, cas=1))
    assert client.get("lock") == b"mine"
    assert client.call(b"ms lock 2000\r\n%s\r\n" % large).startswith(b"SERVER_ERROR")
    assert client.get("lock") is None


def cut_off(relay, proxy, how):
    if how == "resets":
        relay.cut_off(proxy)
    else:
        relay.silence(proxy)


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("how", ["resets", "silence"])
def test_a_proxy_that_alone_is_cut_off_refuses_locks_and_counters(lab, how, replicas):
    primary, *_ = servers = lab.relays(3)
    sick, healthy = proxies = fleet(lab, servers, 2, replicas=replicas)
    theirs, ours = sick.client(), healthy.client()
    first, lock, counter, plain = keys = sick.keys_on(primary, count=4)
    theirs.set_many(keys, 100)
    cut_off(primary, sick, how)
    # After resets, a moment passes before the proxy knows. After a timeout it waits until then.
    wait_for(lambda: theirs.call(storage("add", first if how == "resets" else lock, 1)) == CUT_OFF)
    for count in range(101, 121):
        assert ours.call(f"incr {counter} 1") == b"%d" % count
        assert ours.call(storage("add", lock, "thief")) == b"NOT_STORED"
        for command in conditional_commands(lock, counter):
            assert theirs.call(command).startswith(b"SERVER_ERROR")
        assert theirs.set(plain, count) == b"STORED"
        wait_for(lambda: ours.get(plain) in (None, b"%d" % count))
    assert sick.stats()["errors_cut_off"] > 0
    primary.let_in(sick)
    await_repair(proxies)
    assert theirs.get_many([lock, counter]) == {lock: b"100", counter: b"120"}


def test_conditional_commands_fail_over_once_the_others_are_gone(lab):
    primary, *_ = servers = lab.relays(3)
    sick, healthy = fleet(lab, servers, 2)
    client, lock = sick.client(), sick.key_on(primary)
    primary.cut_off(sick)
    wait_for(lambda: client.call(f"touch {lock} 5") == CUT_OFF)
    healthy.crash()
    wait_for(lambda: client.call(storage("add", lock, 1)) == b"STORED")


@pytest.mark.parametrize("fate", ["dies", "freezes"])
def test_a_lock_can_be_taken_while_its_server_is_down_for_all(lab, fate):
    primary, *_ = servers = lab.servers(3)
    proxies = fleet(lab, servers, 2)
    clients, lock = [proxy.client() for proxy in proxies], proxies[0].key_on(primary)
    for client in clients:
        client.get(lock)
    primary.kill() if fate == "dies" else primary.freeze()
    for client in clients:
        assert client.get(lock) is None
        assert client.call(f"incr {lock} 1") == b"NOT_FOUND"
    await_outage(proxies[0], primary, "add")
    replies = [client.call(storage("add", lock, 1)) for client in clients]
    assert replies == [b"STORED", b"NOT_STORED"]


class Counting:
    """Raises a counter through each proxy, and tries to take a lock that is held."""

    def __init__(self, proxies, lock, counter):
        self.counts, self.unknown, self.surprises = [], [], []
        self.stop = threading.Event()
        self.pool = ThreadPoolExecutor(len(proxies))
        self.futures = [self.pool.submit(self.run, proxy, lock, counter) for proxy in proxies]

    def run(self, proxy, lock, counter):
        with Client(proxy.address) as client:
            while not self.stop.wait(0.002):
                reply = client.call(f"incr {counter} 1")
                (self.counts if reply.isdigit() else self.unknown if reply.startswith(
                    b"SERVER_ERROR") else self.surprises).append(reply)
                if client.call(storage("add", lock, "thief")) == b"STORED":
                    self.surprises.append("the lock was free")

    def advance(self):
        goal = len(self.counts) + 100
        wait_for(lambda: len(self.counts) >= goal or self.surprises, "more counts")

    def __enter__(self):
        self.advance()
        return self

    def __exit__(self, *exception):
        self.stop.set()
        self.pool.shutdown()
        for future in self.futures:
            future.result()


@pytest.mark.parametrize("place", [0, 1], ids=["primary", "secondary"])
@pytest.mark.parametrize("fault", ["restart", "pause"])
def test_with_replicas_one_fault_loses_no_lock_and_no_count(lab, fault, place):
    servers = lab.servers(3)
    proxies = fleet(lab, servers, 2, replicas=2)
    lock, counter = proxies[0].keys_on(*servers[:2], count=2)
    client, victim = proxies[0].client(), servers[place]
    client.set_many([lock, counter], 0)
    await_copies(*proxies)
    with Counting(proxies, lock, counter) as counting:
        victim.kill() if fault == "restart" else victim.freeze()
        for proxy in proxies:
            proxy.wait_until(victim, "down")
        await_outage(proxies[0], victim)
        counting.advance()
        victim.start() if fault == "restart" else victim.thaw()
        await_repair(proxies)
        counting.advance()
    counts = sorted(map(int, counting.counts))
    assert counting.surprises == [] and len(set(counts)) == len(counts)
    assert len(counts) <= int(client.get(counter)) <= len(counts) + len(counting.unknown)
