"""A `Keyspace` in a dict, for testing handlers apart from the monitor. It holds them to their table row."""

import io
import itertools
import random
import time
from dataclasses import dataclass, replace

from gdpruler import limits
from gdpruler.commands.spec import Right
from gdpruler.commands.table import lookup
from gdpruler.datatypes.keyspace import Kind, WouldBlock
from gdpruler.errors import GdprulerError
from gdpruler.resources.patterns import compile_glob
from gdpruler.resp.encoding import encode
from tests.support.wire import as_bytes, parse


@dataclass(frozen=True)
class MemoryRecord:
    keyspace: "MemoryKeyspace"
    kind: Kind
    content: bytes
    expires_at: int
    part_ids: frozenset

    def body(self):
        return self.content

    def part(self, part_id):
        assert part_id in self.part_ids
        self.keyspace.bytes_moved += len(self.keyspace.parts[part_id])
        return self.keyspace.parts[part_id]

    def parts(self, part_ids):
        self.keyspace.trips += 1
        return [self.part(part_id) for part_id in part_ids]


class MemoryKeyspace:
    db = 0
    value_limit = limits.VALUE_BYTES

    def __init__(self, protocol=2):
        self.protocol = protocol
        self.records, self.parts = {}, {}
        self.trips = self.bytes_moved = 0
        self._ids = itertools.count(1)
        self._rights, self._added, self._dropped = {}, {}, {}

    def __call__(self, *arguments):
        self.now = int(time.time() * 1000)
        try:
            reply = self.call(as_bytes(arguments))
        except GdprulerError as error:
            reply = error
        except WouldBlock as blocked:
            reply = blocked.on_timeout
        return parse(io.BytesIO(encode(reply, self.protocol)))

    def call(self, arguments, *, read_only=False):
        command = lookup(arguments)
        outer, self._rights = self._rights, {}
        try:
            for key, rights, db in command.accesses(arguments):
                self._rights[db or 0, key] = self._rights.get((db or 0, key), Right(0)) | rights
            reply = command.handler(self, arguments)
            assert not self._added and not self._dropped, "parts changed and their record did not"
            return reply
        finally:
            self._rights = outer

    def _changing(self, key, db=None):
        assert self._rights[db or 0, key] & (Right.WRITE | Right.DELETE)
        return db or 0, key

    def get(self, key, db=None):
        assert (db or 0, key) in self._rights
        return self.records.get((db or 0, key))

    def replace(self, key, kind, body, expires_at=0):
        self.bytes_moved += len(body)
        part_ids = frozenset(self._added.pop(key, ()))
        self.records[self._changing(key)] = MemoryRecord(self, kind, body, expires_at, part_ids)

    def update(self, key, kind, body):
        old = self.get(key) or MemoryRecord(self, kind, b"", 0, frozenset())
        dropped = self._dropped.pop(key, [])
        assert old.kind == kind and len(old.part_ids.intersection(dropped)) == len(dropped)
        self._added.setdefault(key, set()).update(old.part_ids.difference(dropped))
        self.replace(key, kind, body, old.expires_at)

    def add_part(self, key, content):
        part_id = next(self._ids)
        self.parts[part_id] = content
        self.bytes_moved += len(content)
        self._added.setdefault(key, set()).add(part_id)
        return part_id

    def drop_part(self, key, part_id):
        self._dropped.setdefault(key, []).append(part_id)

    def delete(self, key):
        return self.records.pop(self._changing(key), None) is not None

    def expire(self, key, expires_at):
        self.records[self._changing(key)] = replace(self.get(key), expires_at=expires_at)

    def copy(self, source, target, db=None):
        self.records[self._changing(target, db)] = self.get(source)

    def keys(self, pattern=None):
        return (
            key
            for db, key in self.records
            if db == 0 and compile_glob(b"*" if pattern is None else pattern).fullmatch(key)
        )

    def count(self):
        return len(list(self.keys()))

    def scan(self, cursor, pattern, count):
        return 0, [(key, self.records[0, key].kind) for key in self.keys(pattern)]

    def random_key(self):
        return random.choice(list(self.keys()) or [None])
