"""
The same commands go to a real memcached and to the simulated one of its release, and the bytes must
be the same. CONVERSATION_SEEDS sets the number of random conversations with each release.

A conversation is a list of parts, and each part is a list of commands that run within one second.
The simulated server is told which second that was, so lifetimes are compared exactly.
"""

import os
import re
import subprocess
from collections import namedtuple

import pytest

from conversations import DUMPS, KEYS, LAST_CAS, MIB, PROBES, Commands, line, storage
from processes import MEMCACHED, ROOT, connect, release_of, stats_of, wait_for

CONVERSE = str(ROOT / "build/asan/converse")
SEEDS = int(os.environ.get("CONVERSATION_SEEDS", 6))
PROGRAMS = [MEMCACHED, *filter(None, os.environ.get("MEMCACHED_RELEASES", "").split(":"))]
# That thread takes hold of items at moments of its own choosing, which decides whether a counter is
# rewritten in place, whether a flush misses an item, and which item is evicted.
NO_BACKGROUND = ("-o", "no_lru_maintainer")
# No other command gets this reply, so it shows where the reply before it ends.
FENCE, FENCE_REPLY = b"touch fence x\r\n", b"CLIENT_ERROR invalid exptime argument\r\n"
UPTIME_AT_START = 2

STATS = (b"maxbytes evictions cas_enabled item_size_max lru_crawler flush_enabled dump_enabled "
         b"client_flags_size time uptime version limit_maxbytes total_items").split()
# These depend on when dead items are reclaimed, so they are compared only if no item dies.
OCCUPANCY_STATS = b"curr_items bytes number evicted".split()

Exchange = namedtuple("Exchange", "time command reply")
Transcript = namedtuple("Transcript", "options exchanges")


def receive(connection, is_whole):
    reply = b""
    while not is_whole(reply):
        more = connection.recv(MIB)
        assert more, f"the connection ended after {reply[-200:]!r}"
        reply += more
    return reply


def try_dump(connection, command):
    """Nothing may follow a dump until it has ended. The crawler may still be busy with the last."""
    connection.sendall(command)
    reply = receive(connection, lambda text: text.endswith(b"\r\n") and text != b"OK\r\n")
    return not reply.startswith((b"BUSY", b"ERROR locked")) and reply


def ask(connection, command):
    """Commands go one at a time, since an unsent reply also holds its item."""
    if command in DUMPS:
        return wait_for(lambda: try_dump(connection, command), "a dump")
    connection.sendall(command + FENCE)
    return receive(connection, lambda text: text.endswith(FENCE_REPLY)).removesuffix(FENCE_REPLY)


def try_conversation(server, parts):
    """Returns None unless each part has run within one second, and in the one after the last."""
    def clock():
        return stats_of(server.address)["time"]

    exchanges, reply = [], b""
    with connect(server.address) as connection:
        for time, part in enumerate(parts, clock()):
            wait_for(lambda: clock() >= time, "the next second")
            for command in part:
                cas = re.match(rb"VALUE [^ ]+ \d+ \d+ (\d+)", reply)
                command = command.replace(LAST_CAS, cas[1] if cas else b"5")
                reply = ask(connection, command)
                exchanges.append(Exchange(time, command, reply))
            if clock() != time:
                return None
    return exchanges


def record(lab, program, parts, *options):
    """Holds the conversation with a new server. Returns it, with the options for its like."""
    def attempt():
        server = lab.server(*NO_BACKGROUND, *options, binary=program)
        stats = stats_of(server.address)
        with connect(server.address) as connection:
            is_wide = b"client_flags_size 8" in ask(connection, b"stats settings\r\n")
        exchanges = try_conversation(server, parts)
        server.kill()
        return exchanges and Transcript([
            "-r", ".".join(map(str, release_of(program))), *["-W"] * is_wide,
            "-t", str(stats["time"] - stats["uptime"] + UPTIME_AT_START), *options], exchanges)

    return wait_for(attempt, "a conversation between the ticks of the clock", 120)


def simulate(options, script):
    return subprocess.run([CONVERSE, *options], input=script, stdout=subprocess.PIPE, check=True,
                          timeout=60).stdout


def normalised(command, reply, stats):
    if command.startswith(b"stats"):
        return sorted(text for text in reply.split(b"\r\n") if not text.startswith(b"STAT ")
                      or text.split()[1].split(b":")[-1] in stats)
    # When memcached notes the time of a read depends on the LRU list that the item is in.
    if command in DUMPS or command.startswith(b"me "):
        reply = re.sub(rb" la=\d+", b" la=", reply)
    if command in DUMPS:
        lines = reply.splitlines(keepends=True)
        items = iter(sorted(text for text in lines if text.startswith(b"key=")))
        return [next(items) if text.startswith(b"key=") else text for text in lines]
    return reply


def first_difference(transcript, *more_options, stats=STATS):
    """Describes the first reply on which the simulated server differs, or returns None."""
    options, exchanges = transcript
    script = b"".join(line(b"clock", time) + command + FENCE for time, command, _ in exchanges)
    *replies, rest = simulate([*options, *more_options], script).split(FENCE_REPLY)
    for index, ((_, command, real), simulated) in enumerate(zip(exchanges, replies)):
        real, simulated = (normalised(command, reply, stats) for reply in (real, simulated))
        if real != simulated:
            history = [f"{earlier.command[:320]} -> {earlier.reply[:320]}"
                       for earlier in exchanges[:index][-12:]]
            return "\n".join([*history, f"command {index}: {command[:320]}",
                              f"real:      {real!r:.2000}", f"simulated: {simulated!r:.2000}"])
    return None if (len(replies), rest) == (len(exchanges), b"") else "the replies are out of step"


def assert_same(transcript, *more_options, stats=STATS):
    if difference := first_difference(transcript, *more_options, stats=stats):
        pytest.fail(difference, pytrace=False)


def replies_in(transcript):
    return b"".join(exchange.reply for exchange in transcript.exchanges)


@pytest.fixture(params=PROGRAMS)
def program(request):
    return request.param


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_commands(lab, program, seed):
    options = [[], [], ["-F"], [], [], ["-X"]][seed % 6]
    commands = PROBES + Commands(seed, release_of(program)).several(600) + DUMPS
    transcript = record(lab, program, [commands], *options)
    # The simulated server gets its input in pieces, so that it also meets unfinished commands.
    assert_same(transcript, "-b", str([MIB, 997, 61][seed % 3]))
    assert replies_in(transcript).count(b"VALUE ") > 20


@pytest.mark.mostly_waits
def test_expiry_and_delayed_flush(lab, program):
    commands = Commands(0, release_of(program), is_timed=True)
    reading = line(b"gets", b"1s", b"2s", b"forever", b"late", *KEYS)
    first = [storage(b"set", b"1s", b"v", 1), storage(b"set", b"2s", b"v", 2),
             storage(b"set", b"forever", b"v"), b"flush_all 3\r\n"]
    # The flush strikes a second early, and takes what is written during that second too.
    last = [storage(b"set", b"late", b"v"), reading]
    transcript = record(lab, program, [first + commands.several(200) + [reading],
                                       [reading] + commands.several(200), last])
    assert_same(transcript)
    readings = [reply for _, command, reply in transcript.exchanges if command == reading]
    assert b"VALUE 1s" in readings[0] and b"VALUE 1s" not in readings[1]
    assert b"VALUE forever" in readings[1] and readings[2] == b"END\r\n"


def overfilling():
    """Two small items take a page each, which leaves two for the large ones."""
    large = [b"large:%d" % number for number in range(60)]
    return [storage(b"set", b"small", b"9"), storage(b"set", b"medium", b"v" * 1000),
            *(storage(b"set", key, b"v" * 50000) for key in large),
            *(storage(verb, key, b"w" * 50000) for key in (large[30], large[-1])
              for verb in (b"add", b"append", b"replace", b"set")),
            storage(b"set", b"first-of-its-class", b"v" * 9000),
            b"incr small 1\r\n", b"stats\r\n", b"stats items\r\n", b"stats settings\r\n",
            DUMPS[0], line(b"gets", b"small", b"medium", large[0], large[-2])]


def test_a_full_class_evicts_its_own_oldest_items(lab, program):
    transcript = record(lab, program, [overfilling()], "-m", "4")
    assert_same(transcript, stats=STATS + OCCUPANCY_STATS)
    assert re.findall(rb"VALUE (\S+)", transcript.exchanges[-1].reply) == [
        b"small", b"medium", b"large:58"]
    assert first_difference(transcript, "-m", "5")


def test_a_full_server_that_may_not_evict(lab, program):
    transcript = record(lab, program, [overfilling()], "-m", "4", "-M")
    assert_same(transcript, stats=STATS + OCCUPANCY_STATS)
    assert b"SERVER_ERROR out of memory storing object" in replies_in(transcript)
    assert b"VALUE large:0 " in transcript.exchanges[-1].reply


def test_the_wrong_release_or_option_is_told_apart(lab, program):
    """The commands that would simply name the release or the option are left out."""
    release = release_of(program)
    commands = [command for command in Commands(0, release).several(300) + PROBES + DUMPS
                if not command.startswith((b"version", b"stats"))] + [b"flush_all\r\n"]
    transcript = record(lab, program, [commands])
    assert_same(transcript)
    for wrong in (["-F"], ["-X"], ["-r", "1.6.18" if release < (1, 6, 13) else "1.6.12"]):
        assert first_difference(transcript, *wrong), wrong
