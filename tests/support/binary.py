"""A client of the binary protocol that shows whole packets, and a source of random requests."""

import random
import struct
from collections import namedtuple

from harness import Client, as_bytes

(GET, SET, ADD, REPLACE, DELETE, INCR, DECR, QUIT, FLUSH, GETQ, NOOP, VERSION, GETK, GETKQ, APPEND,
 PREPEND, STAT, SETQ, ADDQ, REPLACEQ, DELETEQ, INCRQ, DECRQ, QUITQ, FLUSHQ, APPENDQ,
 PREPENDQ) = range(27)
TOUCH, GAT, GATQ, SASL_LIST, SASL_AUTH, GATK, GATKQ = 0x1c, 0x1d, 0x1e, 0x20, 0x21, 0x23, 0x24
NOT_FOUND, EXISTS, TOO_LARGE, INVALID, NOT_ALLOWED = 1, 2, 3, 4, 0x20
UNKNOWN_COMMAND, NOT_SUPPORTED, INTERNAL_ERROR, TEMPORARY_FAILURE = 0x81, 0x83, 0x84, 0x86
HEADER = struct.Struct("!BBHBxHIIQ")
Response = namedtuple("Response", "opcode status opaque cas extras key value")


def packet(opcode, key=b"", value=b"", extras=b"", cas=0, opaque=0):
    key, value = as_bytes(key), as_bytes(value)
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, len(extras + key + value), opaque,
                       cas) + extras + key + value


def store(opcode, key, value, flags=0, exptime=0, **fields):
    return packet(opcode, key, value, struct.pack("!II", flags, exptime), **fields)


def count(opcode, key, delta=1, initial=0, exptime=0, **fields):
    return packet(opcode, key, extras=struct.pack("!QQI", delta, initial, exptime), **fields)


class BinaryClient(Client):
    def response(self):
        magic, opcode, key, extras, status, length, opaque, cas = HEADER.unpack(
            self.file.read(HEADER.size))
        body = self.file.read(length)
        assert magic == 0x81 and len(body) == length
        return Response(opcode, status, opaque, cas, body[:extras], body[extras:extras + key],
                        body[extras + key:])

    def call(self, request):
        self.send(request)
        return self.response()

    def exchange(self, requests):
        """Returns every response that the requests cause."""
        self.send(requests + packet(NOOP, opaque=0xffffffff))
        responses = []
        while (response := self.response())[:3] != (NOOP, 0, 0xffffffff):
            responses.append(response)
        return responses


class Conversation:
    """Sends the requests of one seed. CAS tokens differ between servers, so they are numbered."""

    def __init__(self, address, seed, has_meta):
        self.client = BinaryClient(address)
        self.chooser = random.Random(seed)
        self.has_meta = has_meta
        self.keys = [b"k%d" % number for number in range(12)] + [
            b"noreply", b"\xff\x01\t", b"cr\r", b"x" * 250] + has_meta * [
            b"a b", b"nul\0", b"line\r\nEND\r\n", b" " * 186]
        self.tokens = {key: [] for key in self.keys}

    def token(self, key):
        """Mostly none; otherwise the key's latest, an earlier one or a made-up one."""
        known = self.tokens[key]
        return self.chooser.choice([0] * 8 + [(known or [1 << 60])[-1]] * 3
                                   + [(known or [1 << 60])[0], 1 << 60])

    def request(self, key, opaque):
        choose = self.chooser.choice
        # No counter reaches 2 ** 63. From there on, memcached 1.6.18 takes one for negative if the
        # memory behind it happens to have a minus sign.
        value = choose([b"", b"7", b"100", b"4611686018427387904", b"text\r\nEND\r\n",
                        bytes(range(256)), b"v" * choose([900, 900, 900, 70000])])
        # Without meta commands, there is no token to be had for an item that expires at once.
        exptime = choose([0, 0, 1000, 2592000, 4000000000] + self.has_meta * [2592001])
        token = self.token(key)
        strict = {"cas": token * self.has_meta, "opaque": opaque}
        # No value is all blanks, since memcached would count on from the memory behind it.
        return choose([
            *[packet(choose([GET, GETQ, GETK, GETKQ]), key, opaque=opaque)] * 5,
            *[store(choose([SET, SET, SETQ, ADD, ADDQ, REPLACE, REPLACEQ]), key, value,
                    choose([0, 5, 0xffffffff]), exptime, cas=token, opaque=opaque)] * 4,
            packet(choose([APPEND, APPENDQ, PREPEND, PREPENDQ]), key,
                   b" " + (value[:300] or b"x"), **strict),
            packet(choose([DELETE, DELETEQ]), key, cas=token, opaque=opaque),
            *[count(choose([INCR, INCRQ, DECR, DECRQ]), key, choose([1, 93, 2 ** 40]),
                    choose([0, 10]), choose([0, 1000, 0xffffffff]), **strict)] * 2,
            packet(choose([TOUCH, GAT, GATQ, GATK, GATKQ]), key,
                   extras=struct.pack("!I", exptime), opaque=opaque),
            packet(choose([NOOP] * 6 + [0x1b, 0x77, SASL_LIST, FLUSH, FLUSHQ]), opaque=opaque)])

    def run(self, batches):
        """Yields each request's key and opcode with its response."""
        for _ in range(batches):
            keys = self.chooser.choices(self.keys, k=self.chooser.choice([1, 1, 5, 30]))
            requests = [self.request(key, opaque) for opaque, key in enumerate(keys)]
            for response in self.client.exchange(b"".join(requests)):
                tokens = self.tokens[keys[response.opaque]]
                if response.cas and response.cas not in tokens:
                    tokens.append(response.cas)
                # Whether memcached pads a shrunken counter with spaces depends on timing.
                yield (requests[response.opaque][:60], response._replace(
                    cas=response.cas and 1 + tokens.index(response.cas),
                    value=response.value.replace(b" ", b"") if response.extras else response.value))
