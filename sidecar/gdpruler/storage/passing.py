"""Reads values in passing, for work that looks at every record. It leaves the working set as it is.

Commands go on meanwhile, and the engine is not trusted. The rules:

- What the working set has is taken from there. All else is read only once the engine has every write so far.
- A record must be the very version that the index has. If a write has come between, it is asked for again.
- A large collection is read a few parts at a time. A stored part never changes, so the pass remembers which
  parts it has seen, and after a write goes on with those that it has not. It thus meets every item that stays
  in the collection, wherever writes move it, and may meet one twice.
"""

from __future__ import annotations

from collections.abc import AsyncIterator

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.nodes import Node, node_from
from gdpruler.datatypes.parts import unpack
from gdpruler.datatypes.stored_rows import rows_in_header, rows_in_leaf, sides_of, tree_of
from gdpruler.datatypes.tagged import Row
from gdpruler.datatypes.values import Value, decode
from gdpruler.errors import IntegrityError
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.records.addresses import part_address
from gdpruler.storage.records.metadata import value_of
from gdpruler.storage.records.sealing import damaged

_LEAVES_AT_ONCE = 8


class _PartWalk:
    """Remembers how far the pass over one collection has come."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.wanted: list[int] = []
        self._seen: set[int] = set()  # leaves, and branches with all that is below them
        self._fetched: dict[int, Node] = {}
        self._leaves_left = 0

    def advance(self, value: Collection) -> bool:
        """Set `rows` to some further items and `wanted` to the next parts. Return whether it is done."""
        self.rows = []
        self.wanted = []
        self._leaves_left = _LEAVES_AT_ONCE
        is_done = True
        for side in sides_of(value):
            tree = tree_of(side)
            if tree is not None and not self._visit(side, tree.root):
                is_done = False
        return is_done

    def take(self, part: int, node: Node) -> None:
        self._fetched[part] = node

    def _visit(self, side: Collection, branch: Node) -> bool:
        is_done = True
        for part in branch.children:
            if part in self._seen:
                continue
            if not self._leaves_left or len(self.wanted) == _LEAVES_AT_ONCE:
                return False
            node = side.parts.nodes.get(part) or self._fetched.get(part)
            if node is None:
                self.wanted.append(part)
                is_done = False
            elif node.height and not self._visit(side, node):
                is_done = False
            else:
                self._finish(side, part, node)
        return is_done

    def _finish(self, side: Collection, part: int, node: Node) -> None:
        if not node.height:
            self.rows += rows_in_leaf(side, node.items)
            self._leaves_left -= 1
        self._seen.add(part)
        self._fetched.pop(part, None)


class PassingReader:
    def __init__(self, internals: Internals) -> None:
        self._engine = internals.engine
        self._index = internals.index
        self._commits = internals.commits
        self._sealer = internals.sealer
        self._records = internals.working_set.records

    async def values(self, entries: list[Entry]) -> list[Value | None]:
        """Return each record's value, or None if it is damaged or has been removed. Nobody may change one."""
        self._commits.close()
        values = [self._in_working_set(entry) for entry in entries]
        missing = [at for at, value in enumerate(values) if value is None and entries[at].version]
        if not missing:
            return values
        asked_for = [entries[at].version for at in missing]
        addresses = [self._index.address(entries[at]) for at in missing]
        await self._commits.drained()
        blobs = await answer(self._engine.read, addresses)
        self._commits.close()
        rewritten = []
        for at, version, address, blob in zip(missing, asked_for, addresses, blobs, strict=True):
            entry = entries[at]
            if entry.version == version:
                values[at] = self._opened(entry, address, blob)
            elif entry.version:
                rewritten.append(at)
        for at in rewritten:
            values[at] = await self._value(entries[at])
        return values

    async def rows(self, entry: Entry) -> AsyncIterator[list[Row]]:
        """Yield all items of a collection. It raises `IntegrityError` if any of it is damaged."""
        walk = _PartWalk()
        value: Collection | None = None
        version = 0
        while entry.version:
            self._commits.close()
            in_header: list[Row] = []
            if value is None or entry.version != version:
                current = await self._value(entry)
                if current is None and entry.version:
                    raise damaged()
                if not isinstance(current, Collection) or (
                    value is not None and value.kind is not current.kind
                ):
                    return
                value = current
                version = entry.version
                in_header = [row for side in sides_of(value) for row in rows_in_header(side)]
            is_done = walk.advance(value)
            yield in_header + walk.rows
            if is_done:
                return
            await self._fetch(entry, version, walk)

    async def _value(self, entry: Entry) -> Value | None:
        (value,) = await self.values([entry])
        return value

    def _in_working_set(self, entry: Entry) -> Value | None:
        record = self._records[entry.group.db].get(entry.name)
        return record.value if record is not None and entry.version else None

    def _opened(self, entry: Entry, address: bytes, blob: bytes | None) -> Value | None:
        try:
            content = self._sealer.open_version(address, entry.version, blob)
        except IntegrityError:
            return None
        return decode(entry.group.shape.kind, value_of(content))

    async def _fetch(self, entry: Entry, version: int, walk: _PartWalk) -> None:
        if not (walk.wanted and entry.version):
            return
        address = self._index.address(entry)
        addresses = [part_address(address, part) for part in walk.wanted]
        await self._commits.drained()
        blobs = await answer(self._engine.read, addresses)
        self._commits.close()
        for part, key, blob in zip(walk.wanted, addresses, blobs, strict=True):
            try:
                walk.take(part, node_from(unpack(self._sealer.open(key, blob or b""))))
            except IntegrityError:
                if entry.version == version or part in self._index.parts.get(address, ()):
                    raise
                # Otherwise a write has replaced the part meanwhile.
