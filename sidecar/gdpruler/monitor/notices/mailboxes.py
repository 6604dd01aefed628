"""Keeps each processor's open notices, and answers GDPR.NOTICES."""

from __future__ import annotations

import asyncio
import contextlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from gdpruler import limits
from gdpruler.audit.entries import CONFIRM_NOTICE, NOTICE_CAUSE, referring_to
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_json
from gdpruler.policy.times import format_time
from gdpruler.polling import Deadline
from gdpruler.storage.clock import SECOND
from gdpruler.storage.notice_file import NoticeFile, SealedRow

LIFETIME_US = limits.NOTICE_DAYS * 86_400 * SECOND
# A processor that waits has its rights checked this often.
_CHECK_SECONDS = 1
_is_notice_id = re.compile(rb"[0-9a-f]{24}").fullmatch


class ProcessorNotice(NamedTuple):
    """It is stored as a list, so the order of the fields is fixed."""

    id: bytes
    processor: str
    kind: str
    owner: bytes  # the id that this processor read
    purposes: list[str]
    held: list[str]
    time: int
    reference: str | None
    cause: str
    about: list[bytes]  # the pseudonyms under which the log has the cause

    def describe(self) -> dict[str, Any]:
        return {
            "id": self.id.hex(),
            "kind": self.kind,
            **as_json("owner", self.owner),
            "purposes": self.purposes,
            "held": self.held,
            "time": format_time(self.time),
            "reference": self.reference,
        }


class NoticeCopies(Protocol):
    """How a sharded store keeps its notices at several enforcers."""

    async def spread(self, rows: list[SealedRow]) -> None:
        """Return once so many enforcers have these rows that no failover loses them."""

    async def gather(self) -> None:
        """Return once this enforcer has every row that was spread before the call."""


class Mailboxes:
    def __init__(
        self,
        file: NoticeFile,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        copies: NoticeCopies | None,
    ) -> None:
        self._file = file
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._copies = copies

    async def post(self, notices: list[ProcessorNotice]) -> None:
        """Make notices durable. One that was posted before stays as it is, also if it is confirmed."""
        file = self._file
        await self._store([file.seal(each.id, file.tag(each.processor), each.time, each) for each in notices])

    async def _store(self, rows: list[SealedRow]) -> None:
        await self._file.merge(rows)
        if rows and self._copies:
            await self._copies.spread(rows)

    async def read(
        self, session: Session, wait_seconds: float, is_connected: Callable[[], bool]
    ) -> dict[str, Any]:
        """Return the processor's oldest open notices. If it has none, wait so long for one."""
        deadline = Deadline(wait_seconds)
        name = await self._permit(session)
        while True:
            news = self._file.news
            since = self._recorder.clock.trusted - LIFETIME_US
            rows = await self._file.open_notices(self._file.tag(name), since, limits.NOTICES + 1)
            notices = await self._notices_in(rows[: limits.NOTICES])
            self._decide(session)
            if notices:
                return {"notices": [each.describe() for each in notices], "more": len(rows) > limits.NOTICES}
            if name not in self._configuration.notified:
                raise self._recorder.refuse(
                    session.caller, "notices", "role", "a DataProcessor gets notices only with notify: true"
                )
            if deadline.has_passed or not is_connected():
                return {"notices": [], "more": False}
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(deadline.seconds_left, _CHECK_SECONDS)):
                    await news.wait()

    async def confirm(self, session: Session, ids: list[bytes]) -> int:
        """Close the processor's notices with these ids, and return how many of them were open."""
        name = await self._permit(session)
        if len(ids) > limits.NOTICES:
            raise CommandError(f"confirm at most {limits.NOTICES} notices at a time")
        if not all(map(_is_notice_id, ids)):
            raise CommandError("that is not the id of a notice")
        rows = await self._file.find(self._file.tag(name), [bytes.fromhex(each.decode()) for each in ids])
        notices = await self._notices_in([row for row in rows if row.is_open])
        self._recorder.require_writable()
        for notice in notices:
            details = {NOTICE_CAUSE: notice.cause, "notice": notice.id.hex(), "kind": notice.kind}
            details |= referring_to(notice.reference)
            for pseudonym in notice.about:
                self._recorder.note(session.caller, CONFIRM_NOTICE, pseudonym=pseudonym, details=details)
        # First, or a crash could leave a notice closed that the log shows as unconfirmed for ever.
        await self._recorder.log.flush()
        await self._store(list(map(self._closed, rows)))
        return len(notices)

    async def delete_lapsed(self) -> None:
        await self._file.delete_before(self._recorder.clock.trusted - LIFETIME_US)
        if self._file.has_met_damage:
            self._health.warn(
                "NoticesDamaged",
                "stored notices were damaged: the list of requests shows who has not confirmed theirs",
            )

    async def _notices_in(self, rows: list[SealedRow]) -> list[ProcessorNotice]:
        opened = self._file.contents(rows)
        await self._file.discard(set(rows).difference(row for row, _ in opened))
        return [ProcessorNotice(*content) for _, content in opened]

    def _closed(self, row: SealedRow) -> SealedRow:
        return self._file.seal(row.id, row.processor, row.time, None)

    async def _permit(self, session: Session) -> str:
        """Return the processor's name, once this enforcer has all of the store's notices."""
        self._decide(session)
        self._health.require_upgraded("GDPR.NOTICES", DOCUMENTS_FORMAT)
        if self._copies:
            await self._copies.gather()
        return session.caller.identity.name

    def _decide(self, session: Session) -> None:
        self._health.require_serving()
        self._authorizer.permit(session.current_caller(), rules.READ_NOTICES, "notices")
