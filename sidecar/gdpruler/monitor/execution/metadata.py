"""A record's metadata as a caller sees it. Each of several people sees only their own choices."""

from __future__ import annotations

from typing import Any

from gdpruler.monitor.callers import Caller
from gdpruler.monitor.stakes import callers_party
from gdpruler.policy.explaining import as_text, describe_terms
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store


def terms_shown_to(store: Store, caller: Caller, record: Record | Entry) -> Terms:
    party = callers_party(caller, record)
    terms = record.terms if party is None else party.terms_under(record.terms)
    subject = record.subject if party is None else party.subject
    return store.ledger.unexpired(terms, subject.pseudonym, store.clock.now())


def describe_metadata(store: Store, caller: Caller, record: Record | Entry, now: int) -> dict[str, Any]:
    subject = record.current_subject() if isinstance(record, Entry) else record.subject
    described = describe_terms(subject.id, terms_shown_to(store, caller, record), record.deadline(now))
    if subject.co_owners:
        present = [person for person in subject.co_owners if not (person.has_left or person.is_dropped)]
        described["coOwners"] = [as_text(person.id) for person in present]
        described["encryption"] = True
    return described
