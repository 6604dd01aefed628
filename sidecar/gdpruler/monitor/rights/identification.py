"""Tells whom a request is about: which ids it reaches, and whether its id looks mistyped."""

from __future__ import annotations

from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.rights.lookup import IdLookup
from gdpruler.monitor.rights.person import needs_format
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy.consent import Consent
from gdpruler.policy.explaining import as_text

_MOST_SUGGESTIONS = 3


class Identification:
    def __init__(self, aliases: Aliases, whole_store: WholeStore) -> None:
        self._aliases = aliases
        self._whole_store = whole_store

    def resolve(self, session: Session | None, owner: bytes) -> ResolvedId:
        return self._aliases.resolve_for(session.caller if session else None, owner)

    async def look_up(self, resolved: ResolvedId, *, waits: bool = True) -> IdLookup:
        """Ask the whole store about the id. With `waits`, every index is complete before it answers."""
        return await self._whole_store.look_up(resolved.given, resolved.reach, len(resolved.own), waits)

    async def look_up_others(self, resolved: ResolvedId) -> IdLookup:
        """Ask about the id's aliases and about similar ids, but not whether it is known itself."""
        return await self._whole_store.look_up(resolved.given, resolved.reach, 0, False)

    async def with_similar_to_aliases(
        self, resolved: ResolvedId, lookup: IdLookup, ids: list[bytes | None]
    ) -> IdLookup:
        """Add the known ids that are like one of the aliases, since an alias may be the mistyped one.

        `ids` are the aliases as data has spelt them. Where no data has, only a pseudonym can be given.
        """
        similar = set(lookup.similar)
        for alias in set(filter(None, ids[len(resolved.own) :])):
            similar.update((await self._whole_store.look_up(alias, resolved.reach, 0, False)).similar)
        for pseudonym in self._aliases.lookalikes(resolved):
            if (await self._whole_store.look_up(resolved.given, [pseudonym], 1, False)).is_known:
                similar.add(f"#{pseudonym.hex()}".encode())
        return lookup._replace(similar=sorted(similar))

    async def consent_in_force(self, owner: bytes) -> Consent:
        """Return the choices that bind the id's data. Those of a spelling that has none would mislead."""
        consent = self._aliases.consent_in_force(owner)
        canonical = self._aliases.consent_in_force(owner, as_spelt_too=False)
        if consent.refusals == canonical.refusals:
            return consent
        lookup = await self.look_up_others(self._aliases.resolve(owner, with_aliases=False))
        return canonical if lookup.ids[0] is None else consent

    async def likely_meant(self, session: Session, owner: bytes, *, waits: bool = True) -> list[bytes]:
        """Return the known ids that staff may have meant by one with no data. An owner learns of no others.

        An entry in the ledger does not settle it, since an earlier request may have had the same typo.
        """
        if session.owner is not None:
            return []
        resolved = self._aliases.resolve(owner, with_aliases=False)
        lookup = await self.look_up(resolved, waits=waits)
        if not lookup.is_known:
            return lookup.similar
        if not lookup.similar or any(lookup.ids):
            return []
        return await self._with_data(lookup.similar, self.resolve(session, owner))

    async def _with_data(self, ids: list[bytes], person: ResolvedId) -> list[bytes]:
        """Return those of the ids that have data or a DataOwner, and are not the person's."""
        others = [self._aliases.resolve(each, with_aliases=False) for each in ids]
        others = [other for other in others if other.pseudonym not in person.reach]
        return [other.given for other in others if any((await self.look_up_others(other)).ids)]

    async def doubt_about(self, session: Session, owner: bytes, *, waits: bool = True) -> str | None:
        return _doubt(await self.likely_meant(session, owner, waits=waits))

    async def former_keys(self, person: ResolvedId) -> dict[bytes, int]:
        return await self._whole_store.former_keys(person.reach)

    async def verify(self, session: Session | None, resolved: ResolvedId, exact: bool) -> IdLookup:
        """Look up the id, and refuse one that staff seem to have mistyped, unless they mean it `exact`ly."""
        lookup = await self.look_up(resolved)
        if session is not None and session.owner is None and not exact:
            refuse_if_mistyped(lookup)
        return lookup


def refuse_if_mistyped(lookup: IdLookup) -> None:
    doubt = None if lookup.is_known else _doubt(lookup.similar)
    if doubt:
        raise CommandError(f"{doubt}; end the request with EXACT, or --exact, if you mean the id as given")


def _doubt(similar: list[bytes]) -> str | None:
    if not similar:
        return None
    known = " and ".join(f"'{as_text(each)}'" for each in similar[:_MOST_SUGGESTIONS])
    return f"the store has nothing under that id, but it knows {known}"


def shown_aliases(resolved: ResolvedId, ids: list[bytes | None]) -> list[str]:
    """Return the aliases that a request reaches, given the id of each of its ledger owners.

    The ledger has no ids, so an alias that no data spells is shown by its pseudonym.
    """
    shown = []
    for ledger_owner, alias in zip(resolved.reach, ids, strict=True):
        if ledger_owner != resolved.pseudonym and not needs_format(ledger_owner):
            shown.append(as_text(alias) if alias else f"#{ledger_owner.hex()}")
    return sorted(shown)
