"""Which of the ledger's owners a request's id stands for, and which of them are one person."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.policy.consent import NO_CONSENT, Consent, Refusals, as_stored
from gdpruler.policy.policies import Policies
from gdpruler.policy.spelling import other_form
from gdpruler.storage.ledger.state import ALIAS, IF_FORMATTED
from gdpruler.storage.store import Store


class Aliases:
    def __init__(self, store: Store, ledger: LedgerWriter) -> None:
        self._store = store
        self._state = store.ledger
        self._ledger = ledger

    def owners(self, owner: bytes, policies: Policies | None = None) -> list[bytes]:
        """The id's pseudonym, and for data whose ids have a format, that of its canonical form."""
        pseudonym, form = self._store.addresses.pseudonym, other_form(owner)
        has_format = form is not None and form[0] in (policies or self._store.index.policies).formats
        formatted = pseudonym(form[1] if form and has_format else owner) + IF_FORMATTED
        return [pseudonym(owner), *([formatted] if has_format or self._state.knows(formatted) else [])]

    def person(self, owners: list[bytes]) -> list[bytes]:
        """Those owners, and then all their aliases."""
        return [*owners, *sorted(set().union(*map(self._state.person, owners)) - set(owners))]

    def link(self, owners: list[bytes], aliases: list[list[bytes]]) -> None:
        """Each alias is what `owners` gave for one id. All are linked, or none."""
        state, members = self._state, set(self.person(owners))
        if any(not members.union(alias).issuperset(self.person(alias)) for alias in aliases):
            raise CommandError("one of the ids is already linked to someone else; GDPR.UNALIAS parts them")
        if len(members := members.union(*aliases)) > limits.ALIASES:
            raise CommandError(f"one person has at most {limits.ALIASES} ids")
        # Two enforcers that link to the same owner at once arrive at the same name for the person.
        person, since = state.links.get(owners[0], (b"", 0))
        person = person or owners[0] + since.to_bytes(8)
        for owner in sorted(members - state.owners_of(person)):
            self._ledger.enter(ALIAS, owner=owner, person=person)

    def part(self, members: list[bytes], leaving: Iterable[bytes]) -> None:
        """Each keeps the refusals of those that it is parted from."""
        state, leaving = self._state, set(leaving).intersection(members)
        consents = {owner: state.own_consent(owner) for owner in members}
        persons = {owner: state.links.get(owner, (b"",))[0] for owner in members if len(members) > 1}
        # All keep them before any leaves. Without a restriction, even for a moment, retention would delete.
        for owner in filter(persons.get, members):
            others = consents.keys() - {owner} if owner in leaving else leaving
            kept = reduce(Consent.refusing, {consents[other].refusals for other in others}, NO_CONSENT)
            if kept.refusals != Refusals():
                self._ledger.enter(ALIAS, owner=owner, person=persons[owner], keeps=as_stored(kept.refusals))
        for owner in filter(persons.get, sorted(leaving)):
            self._ledger.enter(ALIAS, owner=owner, person=b"")
