"""Notes the changes of which processors have yet to be told.

An occasion is on disk before the ledger's event that it stems from. So no crash leaves a change in force and
its notices forgotten. An occasion whose event a crash has lost is dropped at the next start.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gdpruler.audit.entries import NOTICE_CAUSE
from gdpruler.errors import Unavailable
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.ledger import LedgerWriter, new_event_id
from gdpruler.policy.consent import Consent
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.notice_file import NoticeFile
from gdpruler.storage.store import Store

# The kinds of notice.
ERASURE = "erasure"
RESTRICTION = "restriction"
RESTRICTION_LIFTED = "restriction_lifted"
OBJECTION = "objection"
WITHDRAWAL = "withdrawal"
UNSHARED = "unshared"


class Occasion(NamedTuple):
    """One kind of change to one id. It is stored as a list, so the order of the fields is fixed."""

    id: bytes
    kind: str
    items: list[str]  # the purposes or the processors that are newly refused
    owner: bytes  # as the ledger names them
    name: bytes | None  # their id, if that is known without a look at their data
    time: int
    version: int  # of an event that the ledger must have
    cause: str
    about: list[bytes]  # the pseudonyms under which the log has the cause
    by_request: bool
    reference: str | None
    audience: list[str]  # the processors that were found to be concerned before an erasure
    is_due: bool  # an erasure's is not, until the erasure is done


@dataclass
class Cause:
    """A request, with the occasions that it has given."""

    person: ResolvedId
    reference: str | None
    id: str
    occasions: list[Occasion] = field(default_factory=list)
    is_collectors: bool = False

    def add(self, occasion: Occasion, event: Event) -> None:
        self.occasions.append(occasion)
        self.is_collectors |= bool(event.get(events.BY_COLLECTOR))

    def details(self) -> dict[str, str]:
        """Return what leads from the request's entries in the log to those of its notices."""
        return {NOTICE_CAUSE: self.id} if self.occasions else {}


class Occasions:
    def __init__(
        self, store: Store, configuration: Configuration, ledger: LedgerWriter, file: NoticeFile
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._ledger = ledger
        self._file = file
        self._waiting: dict[bytes, Occasion] = {}
        self._unsaved: dict[bytes, Occasion | None] = {}
        self._cause: Cause | None = None
        ledger.on_entry(self._note_entry)
        ledger.file.before_each_write(self.save)

    async def load(self) -> None:
        """Read what the last run has left. The ledger must be replayed, and have no new event yet."""
        with contextlib.suppress(Unavailable):  # the store must start, and status soon names the fault
            for occasion in map(Occasion._make, await self._file.occasions()):
                if occasion.version <= self._store.ledger.newest_version:
                    self._waiting[occasion.id] = occasion
                else:
                    self._unsaved[occasion.id] = None

    async def save(self) -> None:
        """Bring the file up to date. If it fails, the occasions stay in memory, since no refusal may wait."""
        unsaved = dict(self._unsaved)
        if not unsaved:
            return
        with contextlib.suppress(Unavailable):
            await self._file.save_occasions(unsaved)
            for id_, saved in unsaved.items():
                if self._unsaved.get(id_, False) is saved:
                    del self._unsaved[id_]

    @property
    def waiting(self) -> Iterable[Occasion]:
        """The oldest first."""
        return self._waiting.values()

    def is_waiting(self, occasion: Occasion) -> bool:
        return occasion.id in self._waiting

    def of_cause(self, cause: str) -> list[Occasion]:
        return [each for each in self._waiting.values() if each.cause == cause]

    def put(self, occasion: Occasion) -> None:
        self._waiting[occasion.id] = occasion
        self._unsaved[occasion.id] = occasion

    def drop(self, occasions: Iterable[Occasion]) -> None:
        for occasion in occasions:
            self._waiting.pop(occasion.id, None)
            self._unsaved[occasion.id] = None

    @contextlib.contextmanager
    def caused_by(self, person: ResolvedId, reference: str | None) -> Iterator[Cause]:
        """Ascribe to one request the events that the block enters. The block must not wait."""
        self._cause = Cause(person, reference, new_event_id().hex())
        try:
            yield self._cause
        finally:
            self._cause = None

    def name_of(self, pseudonym: bytes, person: ResolvedId) -> bytes | None:
        """Return the id that a request gave, or its canonical form, if either has that pseudonym."""
        spellings = (person.given, self._store.catalog.policies.other_spelling(person.given))
        addresses = self._store.addresses
        return next((each for each in spellings if each and addresses.pseudonym(each) == pseudonym), None)

    def _note_entry(self, event: Event, pseudonym: bytes, before: Consent) -> None:
        # An erasure has its own notices. The restriction that ends with it frees nothing for use.
        if not self._configuration.notified or event["kind"] == events.ERASE or event.get(events.BY_ERASURE):
            return
        if event["kind"] == events.MOVED_OWNER:  # those choices were told by the store that they were made in
            return
        after = self._store.ledger.consent(pseudonym)
        owner = pseudonym
        changes = list(_changes(before, after))
        if not changes:
            owner += events.IF_FORMATTED
            changes = list(_changes(before.formatted or before, after.formatted or after))
        for kind, items in changes:
            self._add(event, pseudonym, owner, kind, sorted(items))

    def _add(self, event: Event, pseudonym: bytes, owner: bytes, kind: str, items: list[str]) -> None:
        request = self._cause
        cause = request.id if request else self._cause_of(event, pseudonym)
        occasion = Occasion(
            id=self._file.tag(cause, owner, kind, items),
            kind=kind,
            items=items,
            owner=owner,
            name=self.name_of(pseudonym, request.person) if request else None,
            time=event["time"],
            version=event["version"],
            cause=cause,
            about=request.person.pseudonyms if request else [pseudonym],
            by_request=request is not None,
            reference=request.reference if request else None,
            audience=[],
            is_due=True,
        )
        self.put(occasion)
        if request:
            request.add(occasion, event)

    def _cause_of(self, event: Event, pseudonym: bytes) -> str:
        """Return a cause for each id that the event concerns, since the log has a cause under one id."""
        # Several enforcers may enter one change of the manifests. They must arrive at the same notices.
        if self._ledger.replication and event.get("serial"):
            return self._file.tag(event["owner"], event["serial"], pseudonym).hex()
        return self._file.tag(event["id"], pseudonym).hex()


def _changes(before: Consent, after: Consent) -> Iterator[tuple[str, frozenset[str]]]:
    """Yield each kind of notice that the change of consent calls for, with what it newly refuses."""
    old = before.refusals
    new = after.refusals
    if new.restricted != old.restricted:
        yield RESTRICTION if new.restricted else RESTRICTION_LIFTED, frozenset()
    added = {
        OBJECTION: new.objections - old.objections,
        WITHDRAWAL: new.withdrawn - old.withdrawn,
        UNSHARED: new.unshared - old.unshared,
    }
    yield from [(kind, items) for kind, items in added.items() if items]
