"""Makes a hash fit for fields with lifetimes, and stores what becomes of those.

A lifetime lies in its field's tag, so a plain hash is tagged before it gets its first. From then on the index
of items knows when each field is due, and the sweeper deletes it. The rules:

- Tagging changes nothing that a client can see. Under a DataPolicy with no `items`, the fields get no age of
  their own, and go on ageing with their key.
- Setting or ending a lifetime is no write for retention, as with a key's TTL.
- A field that expires takes no co-owner with it.
"""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.hashes import Hash, PlainHash
from gdpruler.datatypes.tagged import AGELESS, new_tagged
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.health import DOCUMENTS_FORMAT
from gdpruler.storage.items import OLDEST, pack_tag
from gdpruler.storage.misses import ItemsNotReady, NoRoom
from gdpruler.storage.ownership import after_expiry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store


def prepare_for_lifetimes(transaction: Transaction, store: Store, record: Record) -> bool:
    """Let a hash, which is loaded or missing, take lifetimes. Return whether it must be opened anew."""
    transaction.require_upgraded("a lifetime for a hash's field", DOCUMENTS_FORMAT)
    if record.itemized:
        return False
    capacity = store.capacity
    if capacity.is_full:  # a tagged hash takes room in the index
        raise NoRoom() if capacity.request_room(0) else capacity.refusal()
    if record.exists:
        _tag_fields(transaction, store, record)
    transaction.itemize(record)
    return True


def _tag_fields(transaction: Transaction, store: Store, record: Record) -> None:
    plain = record.value
    assert isinstance(plain, PlainHash)
    if plain.is_stored() and plain.has_parts():  # it may be of any size, so the sweeper takes it in steps
        raise ItemsNotReady(store.items.request_tags(record))
    tagged = new_tagged(Kind.HASH, store.items.basis(record))
    tagged.use_undo_log(transaction.undo)
    tag = pack_tag(OLDEST, record.written or transaction.now, AGELESS, None)
    for name, value in plain.entries().items():
        row = tagged.add(name, value, tag)
        tagged.note(row, None, store.items.entry(record, row, False))
    transaction.change(record)
    transaction.overwrite(record, tagged, record.written)


def store_retimed(
    transaction: Transaction,
    store: Store,
    record: Record,
    fields: Hash,
    event: str,
    ended: dict[bytes, bytes],
) -> None:
    """Do what `Keyspace.retime` says."""
    transaction.overwrite(record, fields.storable(), record.written)
    keep_co_owners(transaction, store, record, ended)
    transaction.announce(record, event)
    if not fields.is_kept():
        transaction.delete(record)
        transaction.announce(record, "del")


def keep_co_owners(transaction: Transaction, store: Store, record: Record, ended: dict[bytes, bytes]) -> None:
    """Note in a hash's metadata whom these fields named until they expired, so that later writes agree."""
    subject = record.subject
    co_owners = after_expiry(subject.co_owners, record.terms.policy, subject.id, ended)
    if co_owners != subject.co_owners:
        transaction.change(record)
        record.give_to(store.catalog.with_co_owners(subject.sole, co_owners))
