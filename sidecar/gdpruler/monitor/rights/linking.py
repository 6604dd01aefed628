"""Handles requests to link a person's ids, to part them, and to list them."""

from __future__ import annotations

from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification, refuse_if_mistyped, shown_aliases
from gdpruler.monitor.rights.person import pseudonym_of
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.names import check_owner


class AliasHandler:
    def __init__(
        self,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        aliases: Aliases,
        identification: Identification,
    ) -> None:
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases
        self._identification = identification

    async def link(self, session: Session, owner: bytes, ids: list[bytes], exact: bool) -> dict[str, Any]:
        """Link the ids to the owner, and return all the owner's aliases. With no ids, it only lists."""
        if ids:
            self._permit(session, "alias", owner, ids)
            self._health.require_upgraded("an alias")
            if not exact:
                await self._refuse_typos(session, [owner, *ids])
                self._permit(session, "alias", owner, ids)  # the look-ups may have taken long
            aliases = [self._aliases.owners(each) for each in ids]
            self._aliases.link(self._aliases.owners(owner), aliases, [owner, *ids])
            self._recorder.count_change()
            await self._log(session, "alias", owner, ids)
        else:
            await self.permit_listing(session, owner)
        return await self._answer(session, owner, ids)

    async def part(self, session: Session, owner: bytes, ids: list[bytes]) -> dict[str, Any]:
        """Part the ids from the owner, and return the aliases that are left. With no ids, it parts all."""
        self._permit(session, "unalias", owner, ids)
        person = self._aliases.person(self._aliases.owners(owner))
        leaving = set() if ids else set(person)
        for each in ids:
            alias = self._aliases.resolve(each, with_aliases=False)
            if alias.pseudonym not in person:
                raise CommandError(_why_no_alias(alias, person))
            leaving.update(alias.own)
        self._aliases.part(person, leaving)
        self._recorder.count_change()
        await self._log(session, "unalias", owner, ids)
        return await self._answer(session, owner, ids)

    def permit(self, session: Session, owner: bytes) -> None:
        self._permit(session, "alias", owner, [])

    async def permit_listing(self, session: Session, owner: bytes) -> None:
        """Decide and log that the session is shown the owner's aliases."""
        self._permit(session, "alias", owner, [])
        await self._log(session, "read_aliases", owner, [])

    async def _refuse_typos(self, session: Session, ids: list[bytes]) -> None:
        """Refuse an unknown id that is like a known one, unless the request also names that one."""
        for each in ids:
            lookup = await self._identification.look_up(self._aliases.resolve(each, with_aliases=False))
            others = [similar for similar in lookup.similar if similar not in ids]
            refuse_if_mistyped(lookup._replace(similar=others))

    def _permit(self, session: Session, operation: str, owner: bytes, ids: list[bytes]) -> None:
        self._health.require_serving()
        self._authorizer.permit(session.caller, rules.LINK_ALIASES, operation, check_owner(owner))
        if len(ids) >= limits.ALIASES:
            raise CommandError(f"one person has at most {limits.ALIASES} ids")
        if owner in ids:
            raise CommandError("an id is no alias of itself")
        self._recorder.require_writable()
        self._ledger.require_writable()
        for each in ids:
            check_owner(each)

    async def _log(self, session: Session, operation: str, owner: bytes, ids: list[bytes]) -> None:
        """Log the request for each id that it names, and wait until log and ledger are durable."""
        named = [self._aliases.resolve(each, with_aliases=False) for each in (owner, *ids)]
        details = {pseudonym: {"ids": len(ids)} for each in named for pseudonym in each.pseudonyms}
        self._recorder.note_for_each(session.caller, operation, details)
        await self._ledger.until_durable()

    async def _answer(self, session: Session, owner: bytes, ids: list[bytes]) -> dict[str, Any]:
        resolved = self._identification.resolve(session, owner)
        lookup = await self._identification.look_up_others(resolved)
        # An id that the request gave can be shown even if no data has it.
        given = self._by_pseudonym(ids)
        known = [given.get(each) or stored for each, stored in zip(resolved.reach, lookup.ids, strict=True)]
        return {"owner": as_text(owner), "aliases": shown_aliases(resolved, known)}

    def _by_pseudonym(self, ids: list[bytes]) -> dict[bytes, bytes]:
        return {self._aliases.resolve(each, with_aliases=False).pseudonym: each for each in ids}


def _why_no_alias(alias: ResolvedId, person: list[bytes]) -> str:
    # Parting only the canonical form would leave the spelling that was linked, and it reaches the same data.
    if set(alias.pseudonyms).isdisjoint(map(pseudonym_of, person)):
        return "one of the ids is no alias of that owner"
    return "one of the ids was linked in another spelling: give that one, or part all of the owner's ids"
