"""Looks up an id on this enforcer: whether it is known, which ids are like it, and what its aliases are."""

from __future__ import annotations

from typing import NamedTuple

from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.rights.person import needs_format, pseudonym_of
from gdpruler.policy.spelling import folded, likely_spellings
from gdpruler.storage.store import Store


class IdLookup(NamedTuple):
    """What is known about an id. Enforcers send it to each other as a list, so the fields' order is fixed."""

    is_known: bool
    similar: list[bytes]  # known ids that differ from it only in spelling
    ids: list[bytes | None]  # for each ledger owner that was asked about, the id if data still has it
    unattributed: int  # how many records and items have no known owner, and so could be this person's

    def caveats(self) -> list[str]:
        """Return why an export or an erasure of the id may miss some of the person's data."""
        applying = {"similar_id": bool(self.similar), "unattributed": self.unattributed > 0}
        return [caveat for caveat, applies in applying.items() if applies]

    @classmethod
    def of_all(cls, lookups: list[IdLookup]) -> IdLookup:
        """Combine the answers of several enforcers."""
        answers_by_owner = zip(*[lookup.ids for lookup in lookups], strict=True)
        return cls(
            is_known=any(lookup.is_known for lookup in lookups),
            similar=sorted({owner for lookup in lookups for owner in lookup.similar}),
            ids=[next(filter(None, answers), None) for answers in answers_by_owner],
            unattributed=sum(lookup.unattributed for lookup in lookups),
        )


class KnownIds:
    """The ids that this enforcer's data, its ledger and the manifests know."""

    def __init__(self, store: Store, configuration: Configuration) -> None:
        self._store = store
        self._catalog = store.catalog
        self._configuration = configuration

    async def look_up(self, owner: bytes, owners: list[bytes], own: int, waits: bool) -> IdLookup:
        """Look up the id `owner`, which reaches the ledger owners `owners`.

        The id is known if one of the first `own` of those is. With `waits`, the answer comes from a complete
        index. These are also the names of the arguments in the call between enforcers.
        """
        if waits:
            await self._catalog.items_indexed()
        # This comes first because it brings the index up to date.
        unattributed = self._catalog.unattributed_count()
        unattributed += self._catalog.unattributed_item_count(self._store.clock.now())
        return IdLookup(
            is_known=any(self._knows(each) for each in owners[:own]),
            similar=self._similar(owner, owners),
            ids=[self._id_behind(pseudonym_of(each)) for each in owners],
            unattributed=unattributed,
        )

    def has_damage(self) -> bool:
        """Return whether something fails its check, and so could be under any id."""
        return self._catalog.has_damage

    def _similar(self, owner: bytes, reached: list[bytes]) -> list[bytes]:
        form = folded(owner)
        candidates = likely_spellings(owner)
        candidates.update(self._configuration.spellings.get(form, ()))
        candidates.update(each for each in self._catalog.ids_spelt_like(owner) if isinstance(each, bytes))
        similar = []
        for candidate in sorted(candidates):
            pseudonym = self._store.addresses.pseudonym(candidate)
            is_other = pseudonym not in reached and not self._is_mere_spelling(candidate, reached)
            if folded(candidate) == form and is_other and self._knows(pseudonym):
                similar.append(candidate)
        return similar

    def _is_mere_spelling(self, candidate: bytes, reached: list[bytes]) -> bool:
        """Return whether an id has no data of its own, and its canonical form is reached."""
        pseudonym = self._store.addresses.pseudonym
        canonical = self._catalog.policies.other_spelling(candidate)
        if canonical is None or self._catalog.owner_id(pseudonym(candidate)) is not None:
            return False
        return pseudonym(canonical) in map(pseudonym_of, reached)

    def _knows(self, ledger_owner: bytes) -> bool:
        if self._store.ledger.knows(ledger_owner):
            return True
        if needs_format(ledger_owner):
            return self._has_formatted_data(pseudonym_of(ledger_owner))
        return self._catalog.owner_id(ledger_owner) is not None

    def _has_formatted_data(self, pseudonym: bytes) -> bool:
        """Return whether the owner has data under a DataPolicy that gives ids a format."""
        subjects = self._catalog.subjects_of(pseudonym)
        if subjects and not self._catalog.lists_by_owner:
            return True  # only a look at every record could tell
        for collection in self._catalog.item_locations(pseudonym):
            policy = collection.group.policy
            if policy is not None and policy.for_items.has_id_format:
                return True
        for subject in subjects:
            for entry in subject.members():
                policy = entry.group.policy
                if policy is not None and policy.has_id_format:
                    return True
        return False

    def _id_behind(self, pseudonym: bytes) -> bytes | None:
        stored = self._catalog.owner_id(pseudonym)
        if isinstance(stored, bytes):
            return stored
        return self._configuration.declared_owners.get(pseudonym)
