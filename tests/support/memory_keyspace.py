"""A `Keyspace` in a dict, for testing handlers apart from the monitor.

It holds them to their table row. It keeps only the stored form between commands, so every part that a
handler needs is first missed, and the handler undone.
"""

import io
import random
import time
from dataclasses import dataclass, field

from gdpruler import limits
from gdpruler.commands.spec import DELETE, WRITE
from gdpruler.commands.table import lookup
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock, wrong_type
from gdpruler.datatypes.parts import NotLoaded, pack
from gdpruler.datatypes.undo import UndoLog
from gdpruler.datatypes.values import decode, empty
from gdpruler.errors import GdprulerError
from gdpruler.resources.patterns import compile_glob
from gdpruler.resp.encoding import encode
from tests.support.wire import as_bytes, parse


@dataclass(frozen=True)
class MemoryRecord:
    kind: Kind
    body: bytes
    expires_at: int
    parts: dict = field(default_factory=dict)


class MemoryKeyspace(Keyspace):
    def __init__(self, protocol=2):
        super().__init__()
        self.protocol = protocol
        self.records = {}
        self.trips = 0
        self.bytes_moved = 0
        self._rights = {}

    @property
    def now(self):
        return self._now

    @property
    def value_limit(self):
        return limits.VALUE_BYTES

    @property
    def random(self):
        return self._random

    def __call__(self, *arguments):
        self._now = int(time.time() * 1000)
        self._opened = {}
        seed = random.random()
        while True:
            self._undo = UndoLog()
            self._written = {}
            self._random = random.Random(seed)
            try:
                reply = self.call(as_bytes(arguments))
            except NotLoaded as miss:
                self._load(miss)
                continue
            except GdprulerError as error:
                reply = error
            except WouldBlock as blocked:
                reply = blocked.on_timeout
            else:
                self._commit()
            return parse(io.BytesIO(encode(reply, self.protocol)))

    def _load(self, miss):
        self._undo.roll_back()
        self.trips += 1
        for db, key, part in set(miss.wanted):
            stored = self.records[db, key].parts.get(part)
            if stored:
                self.bytes_moved += len(stored)
                self._opened[db, key].parts.load(part, stored)

    def _commit(self):
        for place, value in self._opened.items():
            if place not in self._written and isinstance(value, Collection):
                assert pack(value.header()) == self.records[place].body, "a change was not handed to `update`"
        for place, (value, expires_at) in self._written.items():
            if isinstance(value, Collection):
                parts = self.records[place].parts if value.is_stored() else {}
                new, dropped = value.parts.take_changes()
                for part in dropped:
                    del parts[part]
                parts.update(new)
                self.records[place] = MemoryRecord(value.kind, pack(value.header()), expires_at, parts)
                self.bytes_moved += sum(map(len, new.values())) + len(self.records[place].body)
            elif value is None:
                self.records.pop(place, None)
            else:
                self.records[place] = MemoryRecord(Kind.STRING, value, expires_at)

    def call(self, arguments, *, read_only=False):
        command = lookup(arguments)
        outer, self._rights = self._rights, {}
        try:
            for key, rights, db in command.accesses(arguments):
                self._rights[db or 0, key] = self._rights.get((db or 0, key), 0) | rights
            if len(arguments) <= command.simple_arguments:
                assert self._rights == {
                    (0, key): command.simple_rights for key in arguments[command.simple_keys]
                }
            return command.handler(self, arguments)
        finally:
            self._rights = outer

    def _value(self, key, db=None):
        place = db or 0, key
        assert place in self._rights
        if place in self._written:
            return self._written[place][0]
        if place in self.records and place not in self._opened:
            self._opened[place] = value = decode(self.records[place].kind, self.records[place].body)
            if isinstance(value, Collection):
                value.mark_stored(db or 0, key)
        return self._opened.get(place)

    def _write(self, key, value, expires_at, db=None):
        assert self._rights[db or 0, key] & (WRITE | DELETE)
        is_empty = isinstance(value, Collection) and not value.is_kept()
        self._written[db or 0, key] = None if is_empty else value, expires_at

    def get(self, key, db=None):
        value, place = self._value(key, db), (db or 0, key)
        if value is None or place not in self._written:
            return value if value is None else self.records[place]
        return MemoryRecord(getattr(value, "kind", Kind.STRING), b"", self._written[place][1])

    def string(self, key):
        if isinstance(value := self._value(key), Collection):
            raise wrong_type()
        return value

    def collection(self, key, kind):
        value = self._value(key)
        if value is not None and not isinstance(value, kind):
            raise wrong_type()
        value = empty(kind) if value is None else value
        value.use_undo_log(self._undo)
        return value

    def replace(self, key, value, event, expires_at=0):
        self._write(key, value, expires_at)

    def notify(self, key, event):
        assert self._rights[0, key] & (WRITE | DELETE)

    def amend(self, key, value):
        self.update(key, value, "")

    def update(self, key, value, event):
        self._write(key, value, getattr(self.get(key), "expires_at", 0))

    def delete(self, key):
        existed = self._value(key) is not None
        self._write(key, None, 0)
        return existed

    def expire(self, key, expires_at):
        self._write(key, self._value(key), expires_at)

    def copy(self, source, target, db=None, *, moves=False):
        value = self._value(source)
        copied = value.clone() if isinstance(value, Collection) else value
        self._write(target, copied, self.get(source).expires_at, db)
        if moves:
            self.delete(source)

    def keys(self, pattern=None):
        matches = compile_glob(b"*" if pattern is None else pattern).fullmatch
        return (key for db, key in self.records if db == 0 and matches(key))

    def scan(self, cursor, pattern, count):
        return 0, [(key, self.records[0, key].kind) for key in self.keys(pattern)]

    def random_key(self):
        return self.random.choice(list(self.keys()) or [None])
