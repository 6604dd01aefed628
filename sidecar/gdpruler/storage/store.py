"""Reads and writes sealed records, and keeps the table in step with the engine."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler.policy.policies import Policy
from gdpruler.storage.clock import VERSION_LEAD, Clock
from gdpruler.storage.engines.interface import Callback, Engine
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.primary import Table
from gdpruler.storage.ledger.state import Standing
from gdpruler.storage.records.addresses import Addresses, part_address
from gdpruler.storage.records.metadata import Shape, pack_metadata, value_of
from gdpruler.storage.records.sealing import Sealer

# Larger values are read one at a time, which bounds what a client that does not read can make us hold.
SMALL_VALUE_BYTES = 1 << 15


class Content(NamedTuple):
    subject: Subject
    policy: Policy | None
    shape: Shape
    written: int  # 0: now
    pinned: int
    ttl: int
    body: bytes
    clear: bool


class Write(NamedTuple):
    db: int
    name: bytes
    address: bytes
    content: Content | None = None  # None deletes
    new_parts: Mapping[int, bytes] = {}
    dropped_parts: Collection[int] | None = None  # None drops all


class Doubt(NamedTuple):
    """A write whose outcome is not known. The engine may hold either version; 0 is none."""

    db: int
    name: bytes
    address: bytes
    versions: tuple[int, int]
    parts: Collection[int]


class Store:
    def __init__(
        self,
        engine: Engine,
        keyring: Keyring,
        clock: Clock,
        indexes: Collection[str],
        standing: Standing | None = None,
        table_type: type[Table] = Table,
    ) -> None:
        self.engine = engine
        self.clock = clock
        self.addresses = Addresses(keyring)
        self.sealer = Sealer(keyring)
        self.standing = standing or Standing()
        self.table = table_type(self.addresses, self.standing, indexes)
        self.doubts: list[Doubt] = []

    def opened(self, address: bytes, version: int, blob: bytes | None) -> bytes:
        """The value, if the blob is the very version that the table expects."""
        return value_of(self.sealer.open_version(address, version, blob))

    def body(self, entry: Entry) -> bytes:
        return self.opened(entry.address, entry.version, self.engine.read([entry.address])[0])

    def bodies(self, entries: Sequence[Entry]) -> list[bytes | None]:
        """None for a record that fails its check."""
        bodies: list[bytes | None] = []
        open_version = self.sealer.open_version
        for entry, blob in zip(entries, self.engine.read([entry.address for entry in entries]), strict=True):
            try:
                bodies.append(value_of(open_version(entry.address, entry.version, blob)))
            except IntegrityError:
                bodies.append(None)
        return bodies

    def parts(self, address: bytes, part_ids: Sequence[int]) -> list[bytes]:
        keys = [part_address(address, part_id) for part_id in part_ids]
        return [
            self.sealer.open(key, blob or b"") for key, blob in zip(keys, self.engine.read(keys), strict=True)
        ]

    def commit(self, writes: Sequence[Write], callback: Callback, context: Any) -> None:
        """Later requests see the writes at once. Their replies queue behind the engine's answer."""
        puts: dict[bytes, bytes] = {}
        deletes: list[bytes] = []
        now = self.clock.now()
        doubts = [self._apply(write, now, puts, deletes) for write in writes]
        self.engine.write(puts, deletes, self._written, (doubts, callback, context))

    def remove(self, entries: Sequence[Entry], callback: Callback, context: Any) -> None:
        table, deletes, now = self.table, list[bytes](), self.clock.now()
        doubts: list[tuple[Any, ...]] = []  # plain tuples, which are several times quicker to make
        for entry in entries:
            db, name, address = entry.group.db, entry.name, entry.address
            if not entry.version or address in table.parts or address in table.damaged:
                doubts.append(self._apply(Write(db, name, address), now, {}, deletes))
            else:
                doubts.append((db, name, address, (entry.version, 0), ()))
                deletes.append(address)
                table.remove(entry)
        self.engine.write({}, deletes, self._written, (doubts, callback, context))

    def _written(self, request: tuple[list[tuple[Any, ...]], Callback, Any], result: Any) -> None:
        doubts, callback, context = request
        failed = isinstance(result, Exception)
        if failed:
            self.doubts += map(Doubt._make, doubts)
        callback(context, result if failed else None)

    def _apply(self, write: Write, now: int, puts: dict[bytes, bytes], deletes: list[bytes]) -> Doubt:
        table, (db, name, address, content, new_parts, _) = self.table, write
        entry = table.names[db].get(name)
        if entry is not None and entry.address != address:  # a damaged record, whose name is not known
            entry = None
        before = entry.version if entry else 0
        table.damaged.pop(address, None)
        touched = self._apply_parts(write, now, puts, deletes) if new_parts or address in table.parts else ()
        if entry is not None and (content is None or content.subject.id != entry.subject.id):
            table.remove(entry)
            entry = None
        if content is None:
            deletes.append(address)
            return Doubt(db, name, address, (before, 0), touched)

        subject, policy, shape, written, pinned, ttl, body, clear = content
        version = self.clock.next_version(now)
        if not written and version - now >= VERSION_LEAD:
            written = now
        group = table.group(db, policy, shape, clear, len(body) > SMALL_VALUE_BYTES)
        metadata = pack_metadata(db, name, subject.id, group.packed, written, pinned, ttl)
        if clear:
            puts[address] = self.sealer.seal_with_clear_value(address, version, metadata, body)
        else:
            puts[address] = self.sealer.seal(address, version, metadata + body)
        if entry is None:
            entry = Entry(name, address, subject, group, version, written or version, pinned, ttl)
            table.add(entry)
        else:
            entry.version, entry.written, entry.pinned, entry.ttl = version, written or version, pinned, ttl
            table.move(entry, group)
        table.schedule(entry, now)
        return Doubt(db, name, address, (before, version), touched)

    def _apply_parts(
        self, write: Write, now: int, puts: dict[bytes, bytes], deletes: list[bytes]
    ) -> list[int]:
        held = self.table.parts.setdefault(write.address, set())
        unwanted = held if write.dropped_parts is None else write.dropped_parts
        dropped = [part_id for part_id in unwanted if part_id not in write.new_parts]
        deletes += [part_address(write.address, part_id) for part_id in dropped]
        for part_id, content in write.new_parts.items():
            key = part_address(write.address, part_id)
            puts[key] = self.sealer.seal(key, self.clock.next_version(now), content)
        held.difference_update(dropped)
        held.update(write.new_parts)
        if not held:
            del self.table.parts[write.address]
        return [*dropped, *write.new_parts]
