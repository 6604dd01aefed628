"""Works out which processors must be told of an occasion, and posts their notices (Art. 19).

Readers are looked up after a change is in force, so none can slip in between. A request waits for its
notices, but never fails for want of them: it says that they are pending, and they are tried again here.
A notice's id follows from its occasion, so another try makes no second notice.
"""

from __future__ import annotations

import asyncio
from itertools import groupby, islice
from typing import Any, NamedTuple

from gdpruler.audit.entries import NOTICE_CAUSE, NOTIFY, referring_to, system_context
from gdpruler.errors import GdprulerError
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.notices import occasions as kinds
from gdpruler.monitor.notices.mailboxes import LIFETIME_US, Mailboxes, ProcessorNotice
from gdpruler.monitor.notices.occasions import Cause, Occasion, Occasions
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.audiences import Audiences
from gdpruler.monitor.rights.person import pseudonym_of
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy.purposes import common
from gdpruler.policy.times import format_time
from gdpruler.storage.clock import SECOND
from gdpruler.storage.notice_file import NoticeFile
from gdpruler.storage.store import Store

# The caveats of a receipt, and what a change of consent says in their place.
PENDING = "notices_pending"
UNNAMED = "notices_unnamed"
WARNINGS = {
    PENDING: "the change is in force, but its notices to processors are not stored yet. They will follow",
    UNNAMED: "a processor read data under a linked id that the store no longer has, so it gets no notice. "
    "The list of requests names it: tell it yourself",
}
_OCCASIONS_IN_ONE_TURN = 100
# For so long, a request is left to post its own notices, so that it learns what became of them.
_REQUESTS_TURN_US = 2 * SECOND


class Told(NamedTuple):
    recipients: list[str]
    caveats: list[str]


class Informant:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        recorder: Recorder,
        ledger: LedgerWriter,
        audiences: Audiences,
        whole_store: WholeStore,
        file: NoticeFile,
        occasions: Occasions,
        mailboxes: Mailboxes,
    ) -> None:
        self.occasions = occasions
        self._store = store
        self._health = health
        self._configuration = configuration
        self._recorder = recorder
        self._ledger = ledger
        self._audiences = audiences
        self._whole_store = whole_store
        self._file = file
        self._mailboxes = mailboxes
        self._posting = asyncio.Lock()

    # Changes of consent.

    async def tell(self, causes: list[Cause]) -> list[str]:
        """Post the notices that some requests call for, and return warnings about any that are missing."""
        occasions = [occasion for cause in causes for occasion in cause.occasions]
        if not occasions:
            return []
        told = await self._try_to_post(occasions)
        # A collector must not learn that the person has other ids, or that anyone read their data.
        hidden = {UNNAMED} if any(cause.is_collectors for cause in causes) else set()
        return [WARNINGS[caveat] for caveat in told.caveats if caveat not in hidden]

    async def run_once(self) -> None:
        """Post what no request waits for: the notices for manifests and links, and those that have failed."""
        lapsed_before = self._store.clock.trusted - LIFETIME_US
        self.occasions.drop([each for each in self.occasions.waiting if each.time < lapsed_before])
        left_before = self._store.clock.now() - _REQUESTS_TURN_US
        due = (each for each in self.occasions.waiting if each.is_due)
        due = (each for each in due if not each.by_request or each.time < left_before)
        if some := list(islice(due, _OCCASIONS_IN_ONE_TURN)):
            self._health.require_serving()
            await self._try_to_post(some)
        await self.occasions.save()

    # Erasures.

    async def foresee_erasure(self, cause: Cause) -> None:
        """Find what will be gone after the erasure: the person's ids, and with whom their data is shared."""
        if not self._configuration.notified:
            return
        self._health.require_upgraded("an erasure with notices", DOCUMENTS_FORMAT)
        owners = _one_for_each_id(cause.person.reach)
        audiences = await self._audiences.of(owners, with_deleted=True)
        for owner in owners:
            name = self.occasions.name_of(pseudonym_of(owner), cause.person) or await self._stored_id(owner)
            audience = sorted(audiences[owner])
            cause.occasions.append(self._erasure_of(owner, cause)._replace(name=name, audience=audience))

    def expect_erasure(self, cause: Cause, person: ResolvedId, version: int) -> None:
        """Keep what was foreseen through a crash. `person` is whom the erasure reaches by now."""
        if not cause.occasions:
            return
        foreseen = {occasion.owner: occasion for occasion in cause.occasions}
        for owner in _one_for_each_id(person.reach):
            occasion = foreseen.get(owner) or self._erasure_of(owner, cause)
            if not self.occasions.is_waiting(occasion):  # an earlier attempt saw more
                self.occasions.put(occasion._replace(version=version, about=person.pseudonyms))

    async def tell_of_erasure(self, cause: str) -> Told | None:
        """Post the notices of an erasure that is done. Return None if the store tells nobody."""
        occasions = self.occasions.of_cause(cause)
        return await self._try_to_post(occasions) if occasions else None

    def end_erasure(self, cause: str, *, are_notices_pending: bool) -> None:
        """Forget the occasions of an erasure that is over, or have them tried again."""
        occasions = self.occasions.of_cause(cause)
        if are_notices_pending:
            for occasion in occasions:
                self.occasions.put(occasion._replace(is_due=True))
        else:
            self.occasions.drop(occasions)

    def _erasure_of(self, owner: bytes, cause: Cause) -> Occasion:
        return Occasion(
            id=self._file.tag(cause.id, owner),
            kind=kinds.ERASURE,
            items=[],
            owner=owner,
            name=None,
            time=self._store.clock.now(),
            version=0,
            cause=cause.id,
            about=cause.person.pseudonyms,
            by_request=True,
            reference=cause.reference,
            audience=[],
            is_due=False,
        )

    # Posting.

    async def _try_to_post(self, occasions: list[Occasion]) -> Told:
        try:
            async with self._posting:
                told = await self._post(list(filter(self.occasions.is_waiting, occasions)))
        except GdprulerError as error:
            self._health.warn("NoticesPending", f"notices to processors cannot be made yet: {error}")
            return Told(sorted({name for each in occasions for name in each.audience}), [PENDING])
        self._health.warn("NoticesPending", None)
        return told

    async def _post(self, occasions: list[Occasion]) -> Told:
        self._health.require_upgraded("a notice", DOCUMENTS_FORMAT)
        await self._ledger.until_durable()
        relevant = list(filter(self._concerned, occasions))
        audiences = await self._audiences.of(each.owner for each in relevant)
        notices = [
            notice for each in relevant for notice in await self._notices_for(each, audiences[each.owner])
        ]
        self._recorder.require_writable()
        await self._mailboxes.post([notice for notice in notices if notice.owner])
        by_cause = {occasion.cause: occasion for occasion in occasions}
        for cause, of_cause in groupby(notices, key=lambda notice: notice.cause):
            self._note(by_cause[cause], list(of_cause))
        await self._recorder.log.flush()
        self.occasions.drop(each for each in occasions if each.is_due)
        caveats = [] if all(notice.owner for notice in notices) else [UNNAMED]
        return Told(sorted({notice.processor for notice in notices}), caveats)

    def _note(self, occasion: Occasion, notices: list[ProcessorNotice]) -> None:
        details: dict[str, Any] = {
            NOTICE_CAUSE: occasion.cause,
            "byRequest": occasion.by_request,
            "lapses": format_time(occasion.time + LIFETIME_US),
            "notices": [
                {
                    "id": each.id.hex(),
                    "processor": each.processor,
                    "kind": each.kind,
                    "sent": bool(each.owner),
                }
                for each in notices
            ],
        }
        context = system_context(NOTIFY, **details, **referring_to(occasion.reference))
        for pseudonym in occasion.about:
            self._recorder.add(context, pseudonym=pseudonym)

    async def _notices_for(self, occasion: Occasion, readers: set[str]) -> list[ProcessorNotice]:
        """Return a notice for each processor that must be told. Without the id, their `owner` is empty."""
        concerned = self._concerned(occasion)
        audience = readers.union(occasion.audience)
        if audience.isdisjoint(concerned):
            return []
        name = occasion.name or await self._stored_id(occasion.owner)
        held = await self._held_purposes(occasion)
        return [
            ProcessorNotice(
                id=self._file.tag(occasion.id, processor),
                processor=processor,
                kind=occasion.kind,
                owner=name or b"",
                purposes=sorted(purposes),
                held=sorted(common(held.get(processor, ()), self._configuration.notified.get(processor, ()))),
                time=occasion.time,
                reference=occasion.reference,
                cause=occasion.cause,
                about=occasion.about,
            )
            for processor, purposes in sorted(concerned.items())
            if processor in audience
        ]

    def _concerned(self, occasion: Occasion) -> dict[str, frozenset[str]]:
        """Return the processors that the change concerns, each with the purposes that it is about."""
        notified = self._configuration.notified
        if occasion.kind in (kinds.OBJECTION, kinds.WITHDRAWAL):
            refused = {name: common(purposes, occasion.items) for name, purposes in notified.items()}
            return {name: purposes for name, purposes in refused.items() if purposes}
        if occasion.kind == kinds.UNSHARED:
            return {name: purposes for name, purposes in notified.items() if name in occasion.items}
        consent = self._store.ledger.consent(pseudonym_of(occasion.owner))
        if occasion.kind == kinds.RESTRICTION_LIFTED and (consent.formatted or consent).restricted:
            return {}  # it is late, and must not arrive after the notice of the next restriction
        return notified

    async def _held_purposes(self, occasion: Occasion) -> dict[str, set[str]]:
        """Return what holds still allow each processor with which the held data is shared."""
        consent = self._store.ledger.consent(pseudonym_of(occasion.owner))
        if (consent.formatted or consent).restricted or not self._store.catalog.policies.holds:
            return {}
        held: dict[str, set[str]] = {}
        for policy in await self._audiences.policies_of(occasion.owner):
            if policy.hold:
                for processor in policy.share:
                    held.setdefault(processor, set()).update(policy.hold.purposes)
        return held

    async def _stored_id(self, owner: bytes) -> bytes | None:
        """Return the id as data or a manifest spells it, if any does."""
        (stored,) = (await self._whole_store.look_up(b"", [owner], 0, True)).ids
        declared = (each for spellings in self._configuration.spellings.values() for each in spellings)
        pseudonym = self._store.addresses.pseudonym
        return stored or next((each for each in declared if pseudonym(each) == pseudonym_of(owner)), None)


def _one_for_each_id(owners: list[bytes]) -> list[bytes]:
    """Leave out an id's formatted data where all of its data is there too."""
    return [each for each in owners if each == pseudonym_of(each) or pseudonym_of(each) not in owners]
