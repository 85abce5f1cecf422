"""Makes random commands whose replies do not depend on timing, and sends them."""

import base64
import random
import re
import socket
from concurrent.futures import ThreadPoolExecutor

from harness import HAS_EXACT_FLUSH, HAS_META, RELEASE, Client

KEYS = [b"a", b"b", b"n1", b"n2", b"noreply", b"k" * 186, b"caf\xc3\xa9", b"t\tab", b"\x01\x7f",
        b"cr\r"] + [b"key:%d" % number for number in range(14)]
# Releases disagree on malformed input, and the proxy takes it as these do.
IS_LENIENT = (1, 6, 14) <= RELEASE < (1, 6, 40)
# No lifetime is short enough to end during the test.
EXPTIMES = [b"0", b"0", b"1000", b"-1", b"2592001", b"2147483647",
            *[b"+2000", b"4294967296"] * IS_LENIENT]
FLUSH = b"flush_all\r\n" if HAS_EXACT_FLUSH else b"verbosity 0\r\n"


class Commands(random.Random):
    marks_stale = True

    def key(self):
        return self.choice(KEYS)

    def counter(self):
        # Whether memcached's incr keeps an item's stale mark depends on timing, so only the first
        # key is ever marked, and it is never counted.
        return self.choice(KEYS[1:])

    def value(self):
        size = self.choice([0, 1, 2, 10, 100, 3000] * 10 + [40000, 300000])
        # Whether memcached pads a counter that loses a digit depends on timing, so none does.
        number = b"%d" % self.randrange(5000000, 6000000)
        return self.choice([number, b"END\r\n", (b"x" + self.randbytes(size))[:size]])

    def line(self, *words, may_be_silent=False):
        if may_be_silent:
            words += self.choice([(), (), (), (b"noreply",)])
        spaces = self.choice([b" "] * 9 + [b"  "])
        return (self.choice([b""] * 9 + [b" "] * IS_LENIENT) + spaces.join(words)
                + self.choice([b"\r\n"] * 8 + [b" \r\n", b" \n"]))

    def retrieval(self):
        verb = self.choice([b"get", b"get", b"get", b"gets", b"gat", b"gats"])
        exptime = [self.choice(EXPTIMES)] if verb.startswith(b"gat") else []
        # memcached closes a long gat line that arrives in pieces.
        count = self.choice([1, 1, 1, 2, 5] + ([] if exptime else [60]))
        return self.line(verb, *exptime, *(self.key() for _ in range(count))).lstrip()

    def storage(self):
        verb = self.choice([b"set", b"set", b"add", b"replace", b"append", b"prepend", b"cas"])
        value = self.value()
        flags = self.choice([b"0", b"7", b"007", b"4294967295"] + [b"4294967297"] * IS_LENIENT)
        token = [b"0"] if verb == b"cas" else []
        return self.line(verb, self.key(), flags, self.choice(EXPTIMES), b"%d" % len(value),
                         *token, may_be_silent=True) + value + b"\r\n"

    def well_formed_classic(self):
        delta = self.choice([b"1", b"50"])
        return self.line(*self.choice([
            (b"incr", self.counter(), delta), (b"decr", self.counter(), delta),
            (b"touch", self.key(), self.choice(EXPTIMES)), (b"delete", self.key(), b"0"),
        ]), may_be_silent=True) if self.random() < 0.98 else FLUSH

    def classic(self):
        if not IS_LENIENT:
            return self.well_formed_classic()
        delta = self.choice([b"1", b"50", b"18446744073709551616", b"-1", b"x", b"1\tx"])
        return self.line(*self.choice([
            (b"incr", self.counter(), delta), (b"decr", self.counter(), delta),
            (b"touch", self.key(), self.choice(EXPTIMES + [b"x"])), (b"delete", self.key()),
            (b"delete", self.key(), self.choice([b"0", b"5"])), (b"mn",), (b"verbosity", b"0"),
            (b"nonsense",), (b"incr", self.key()), (b"gat",),
        ]), may_be_silent=True) if self.random() < 0.98 else FLUSH

    def meta(self):
        verb, flags = self.choice([
            (b"mg", b"v v v f s k q Oab T500 T-1 N900 u"),
            (b"ms", b"k q Oab F5 T500 T-1 C0 MA MP ME MR MS"),
            (b"md", b"k q Oab I T500 C0"),
            (b"ma", b"v k q Oab N900 D3 MD M+ C0"),
        ])
        chosen = list({flag[:1]: flag for flag in self.sample(flags.split(), self.randrange(6))}
                      .values())
        if IS_LENIENT:
            chosen += self.choice([[]] * 20 + [[b"Y"], [b"Tx"], [b"Pa", b"Pb"], [b"Lroute"]])
        chosen += [b"J5000000"] if verb == b"ma" else []
        chosen = [flag for flag in chosen if flag != b"I" or self.marks_stale]
        key = KEYS[0] if b"I" in chosen else self.counter() if verb == b"ma" else self.key()
        if self.random() < 0.2 and b"I" not in chosen:
            # Whether incr keeps the mark of a base64 key depends on timing, so no counter has it.
            keys = [key, b"n Ob\r\n"] if verb == b"ma" else [KEYS[0], b"a Ob\r\nEN\r\n\0"]
            key = base64.b64encode(self.choice(keys))
            chosen.append(b"b")
        if verb != b"ms":
            return self.line(verb, key, *chosen)
        value = self.value()
        return self.line(verb, key, b"%d" % len(value), *chosen) + value + b"\r\n"

    def command(self):
        return self.choice([self.retrieval, self.storage, self.classic] + [self.meta] * HAS_META)()


def converse(address, commands, seed):
    """Sends the commands in pieces of random size, and returns everything that comes back."""
    chooser = random.Random(seed)
    script = b"".join(commands)
    with Client(address) as client, ThreadPoolExecutor(1) as pool:
        replies = pool.submit(client.rest)
        position = 0
        while position < len(script):
            size = chooser.choice([1, 7, 100, 5000, 100000])
            client.send(script[position:position + size])
            position += size
        client.socket.shutdown(socket.SHUT_WR)
        return re.sub(rb"(VALUE [^ ]+ \d+ \d+) \d+\r\n", rb"\1 CAS\r\n", replies.result())
