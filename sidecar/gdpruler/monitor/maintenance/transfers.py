"""Answers `GDPR.TRANSFER`: the steps of an import, an export and a move. All are a controller's.

An import from a Redis only announces itself here, and then writes by ordinary commands. A move goes:

    new store                          old store
    MOVE            ── public key ──►  HANDOVER key
    SUCCEED part…   ◄─ handover ─────
    ADMIT part…     ◄─ people ───────  PEOPLE cursor
    WRITE db part…  ◄─ pieces ───────  READ db cursor [EVERYTHING]

A message may be cut into any number of parts, since one argument is no longer than the largest value.
"""

from typing import Any

from gdpruler.commands.arguments import database, integer
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.arriving import RecordWriter
from gdpruler.monitor.maintenance.leaving import RecordReader
from gdpruler.monitor.maintenance.succession import Predecessor, Successor
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.policies import Policies
from gdpruler.storage.store import Store
from gdpruler.transfer_pages import FORMAT, Handover, RecordPiece, decode, encode

# The steps that are only logged, with the operation and the details of their entries.
_ANNOUNCEMENTS: dict[bytes, tuple[str, dict[str, Any] | None]] = {
    b"plan": ("plan_import", None),
    b"import": ("import", None),
    b"import include-erased": ("import", {"includeErased": True}),
    b"export": ("export_all", None),
    b"export everything": ("export_all", {"everything": True}),
    b"move": ("move_in", None),
    b"end": ("end_transfer", None),
}
_EVERYTHING = "a full export needs `allowFullExport: true` in the CompliantStore"


class Transfers:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        reader: RecordReader,
        writer: RecordWriter,
        successor: Successor,
    ) -> None:
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._reader = reader
        self._writer = writer
        self._predecessor = Predecessor(store)
        self._successor = successor

    async def step(self, session: Session, words: list[bytes]) -> object:
        """Take one step. The result is plain data, or the bytes of one of `transfer_pages`."""
        match [words[0].lower(), *words[1:]]:
            case [b"read", db, cursor]:
                return await self._read(session, database(db), cursor, is_everything=False)
            case [b"read", db, cursor, option] if option.lower() == b"everything":
                return await self._read(session, database(db), cursor, is_everything=True)
            case [b"handover", public_key]:
                return await self._hand_over(session, public_key)
            case [b"people", cursor]:
                self._permit(session, "hand_over")
                await self._log(session, "hand_over")
                return encode(self._predecessor.people(max(integer(cursor), 0)))
            case [b"succeed", *parts]:
                self._permit(session, "move_in")
                handover = decode(b"".join(parts), Handover)
                await self._successor.begin(session, handover)
                await self._log(session, "move_in", {"from": handover.source})
                return {}
            case [b"admit", *parts]:
                self._permit(session, "move_in")
                await self._successor.admit(session, b"".join(parts))
                return {}
            case [b"write", db, *parts]:
                self._permit(session, "move_in")
                self._successor.require_open()
                pieces = decode(b"".join(parts), list[RecordPiece])
                return await self._writer.write(session, database(db), pieces)
        return await self._announce(session, b" ".join(words).lower())

    async def _announce(self, session: Session, step: bytes) -> dict[str, Any]:
        """Log a step, and return what the tool needs to know of the store."""
        if step not in _ANNOUNCEMENTS:
            raise CommandError(
                "expected PLAN, IMPORT [INCLUDE-ERASED], EXPORT [EVERYTHING] or a step of a move"
            )
        operation, details = _ANNOUNCEMENTS[step]
        self._permit(session, operation)
        if step == b"export everything":
            self._require_full_export(session, operation)
        session.honour_erasures(step == b"import")
        await self._log(session, operation, details)
        store = self._store
        await store.catalog.indexed()
        patterns = _key_patterns(store.catalog.policies)
        return {
            "store": store.keyring.store,
            "purposes": sorted(session.caller.requester.declared),
            "patterns": sorted({each["pattern"] for each in patterns}),
            "keyPatterns": patterns,
            "records": store.catalog.record_count,
            "maxValueBytes": self._configuration.value_limit,
            "format": FORMAT,
            "keyCounts": store.catalog.key_counts(),
            "damaged": store.catalog.damaged_count,
            "changes": self._recorder.changes,
            "lastChoice": self._predecessor.last_choice,
            "lastRemoval": self._predecessor.last_removal,
            "moveKey": self._successor.public_key.hex(),
        }

    async def _read(self, session: Session, db: int, cursor: bytes, *, is_everything: bool) -> bytes:
        operation = "full_export" if is_everything else "copy_out"
        self._permit(session, operation)
        self._authorizer.permit(session.caller, rules.READ, operation)
        if is_everything:
            self._require_full_export(session, operation)
        if not cursor:  # so that there is an entry even if no record is monitored
            await self._log(session, operation, {"database": db})
        return encode(await self._reader.page(session, db, cursor, is_everything=is_everything))

    async def _hand_over(self, session: Session, public_key: bytes) -> bytes:
        self._permit(session, "hand_over")
        handover = self._predecessor.handover(public_key)
        await self._log(
            session, "hand_over", {"sealedFor": public_key.hex()} if handover.sealed_key else None
        )
        return encode(handover)

    def _permit(self, session: Session, operation: str) -> None:
        self._authorizer.permit(session.caller, rules.ADMINISTER, operation)
        self._health.require_serving()
        self._recorder.require_room()

    def _require_full_export(self, session: Session, operation: str) -> None:
        if not self._configuration.spec.allow_full_export:
            raise self._recorder.refuse(session.caller, operation, "role", _EVERYTHING)

    async def _log(self, session: Session, operation: str, details: dict[str, Any] | None = None) -> None:
        """Log a step, and wait until the entry is on disk."""
        self._recorder.note(session.caller, operation, details=details)
        await self._recorder.log.flush()


def _key_patterns(policies: Policies) -> list[dict[str, Any]]:
    return [
        {
            "pattern": pattern.text,
            "format": pattern.format,
            "ownerField": policy.owner.field or None,
            "itemOwners": policy.item_owner is not None,
        }
        for policy in policies.by_name.values()
        for pattern in policy.patterns
    ]
