"""One key as a transaction sees it. A change makes a new draft, so undoing it is putting the old one back."""

from __future__ import annotations

from dataclasses import dataclass

from gdpruler import limits
from gdpruler.datatypes.keyspace import Kind
from gdpruler.errors import Aborted, IntegrityError
from gdpruler.monitor.core import Core
from gdpruler.policy.policies import Policy
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.records.metadata import Shape
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.store import Content, Write

NO_PARTS: frozenset[int] = frozenset()


class Damaged(IntegrityError):
    def __init__(self, draft: Draft) -> None:
        super().__init__(str(damaged()))
        self.draft = draft


class Overdrawn(Aborted):
    """A transaction has taken too much memory or time, and none of it is kept."""


class Holdings:
    """What all the drafts of one transaction hold in memory."""

    __slots__ = ("_most", "_size", "parts")

    def __init__(self, value_limit: int) -> None:
        self.parts: dict[int, bytes] = {}  # the new ones, by id
        self._most = limits.REPLY_BYTES + 2 * value_limit
        self._size = 0

    def add(self, size: int) -> None:
        self._size += size
        if self._size > self._most:
            raise Overdrawn(f"one command or transaction handles at most {self._most} bytes of values")


@dataclass(slots=True, eq=False)
class Draft:
    core: Core
    held: Holdings
    db: int
    name: bytes
    address: bytes
    policy: Policy | None
    # For a key that does not exist, those that a write by the caller would give it.
    subject: Subject
    terms: Terms
    exists: bool = False
    is_damaged: bool = False
    is_changed: bool = False
    kind: Kind = Kind.STRING
    generation: int = 0
    written: int = 0  # 0: by this transaction
    pinned: int = 0
    expires_at: int = 0
    entry: Entry | None = None
    value: bytes | None = None  # None: not read from the engine yet
    added: frozenset[int] = NO_PARTS
    dropped: frozenset[int] | None = None  # of the stored parts; None is all

    @classmethod
    def of(cls, core: Core, entry: Entry, terms: Terms, held: Holdings | None = None) -> Draft:
        group, held = entry.group, held or Holdings(core.value_limit)
        kind, generation, _ = group.shape
        return cls(
            *(core, held, group.db, entry.name, entry.address, group.policy, entry.subject, terms),
            exists=True,
            kind=kind,
            generation=generation,
            written=entry.written,
            pinned=entry.pinned,
            expires_at=entry.ttl,
            entry=entry,
            dropped=NO_PARTS,
        )

    def blank(self) -> Draft:
        """The same key, deleted."""
        where = (self.core, self.held, self.db, self.name, self.address, self.policy)
        return Draft(*where, self.subject, self.terms, is_changed=True)

    def successor(self) -> Draft:
        """The same record, about to be changed."""
        draft = self.blank()
        draft.exists, draft.kind, draft.generation = True, self.kind, self.generation
        draft.written, draft.pinned, draft.expires_at = self.written, self.pinned, self.expires_at
        draft.entry, draft.value, draft.added, draft.dropped = (
            self.entry,
            self.value,
            self.added,
            self.dropped,
        )
        return draft

    def deadline(self, now: int) -> int:
        return self.terms.deadline(self.written or now, self.pinned, self.expires_at * 1000)

    def body(self) -> bytes:
        if self.value is None:
            if self.entry is None:
                raise Damaged(self)
            try:
                self.value = self.core.store.body(self.entry)
            except IntegrityError:
                raise Damaged(self) from None
            self.held.add(len(self.value))
        return self.value

    def part(self, part_id: int) -> bytes:
        return self.parts([part_id])[0]

    def parts(self, part_ids: list[int]) -> list[bytes]:
        new = self.held.parts
        try:
            stored = iter(self.core.store.parts(self.address, [i for i in part_ids if i not in new]))
        except IntegrityError:
            raise Damaged(self) from None
        return [new[part_id] if part_id in new else next(stored) for part_id in part_ids]

    def load_parts(self) -> frozenset[int]:
        """Bring every part into the transaction, to be sealed anew."""
        part_ids = set(self.added)
        if self.dropped is not None:
            part_ids |= self.core.table.parts.get(self.address, NO_PARTS) - self.dropped
        listed = list(part_ids)
        self.held.parts.update(zip(listed, self.parts(listed), strict=True))
        return frozenset(part_ids)

    def as_write(self) -> Write:
        if not self.exists:
            return Write(self.db, self.name, self.address)
        has_old_parts = self.dropped is not None and self.address in self.core.table.parts
        generation = self.generation if has_old_parts else self.core.store.sealer.generation
        shape = Shape(self.kind, generation, self.terms.stamp)
        times = (self.written, self.pinned, self.expires_at)
        content = Content(self.subject, self.policy, shape, *times, self.body(), not self.terms.encryption)
        parts = {part_id: self.held.parts[part_id] for part_id in self.added}
        return Write(self.db, self.name, self.address, content, parts, self.dropped)
