"""Keyspace events, as `notify-keyspace-events` selects them."""

from __future__ import annotations

from functools import partial
from typing import Final

from gdpruler.commands.spec import READ
from gdpruler.datatypes.collection import Kind
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.messaging.broker import MessageBroker
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# How the log calls the delivery of an event.
EVENT: Final = "event"
# Redis's letters for the classes of events that `A` stands for, and for all that are known.
_ALL: Final = "g$lshzxetd"
_KNOWN: Final = _ALL + "nKE"
_GENERIC: Final = ("del", "expire", "persist", "copy_to", "move_from", "move_to", "rename_from", "rename_to")
_CLASS_OF_EVENT: Final = dict.fromkeys(_GENERIC, "g") | {"expired": "x", "evicted": "e", "new": "n"}
# Any other event has the class of its record's type.
_CLASS_OF_KIND: Final = dict(zip(Kind, "$hslzt", strict=True))


def parse_flags(text: str) -> str:
    """Check a setting of `notify-keyspace-events`. Return it with `A` spelt out, and in Redis's order."""
    failed = "CONFIG SET failed (possibly related to argument 'notify-keyspace-events')"
    if "m" in text:
        raise CommandError(f"{failed} - gdpruler raises no key-miss events")
    if "o" in text or "c" in text:
        raise CommandError(f"{failed} - gdpruler raises no overwritten or type_changed events")
    flags = text.replace("A", _ALL)
    if not set(flags) <= set(_KNOWN):
        raise CommandError(f"{failed} - Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    return "".join([flag for flag in _KNOWN if flag in flags])


class KeyspaceEvents:
    def __init__(self, store: Store, broker: MessageBroker, authorizer: Authorizer) -> None:
        self.flags = ""
        self._store = store
        self._broker = broker
        self._authorizer = authorizer

    @property
    def setting(self) -> str:
        """The flags as CONFIG GET shows them."""
        return self.flags.replace(_ALL, "A")

    def use_flags(self, flags: str) -> None:
        self.flags = flags

    def raise_event(self, record: Record, event: str) -> None:
        """Publish an event once the engine has every write so far.

        `record` must stay as it was at the event, so that those who could read it until then hear of its end.
        """
        event_class = _CLASS_OF_EVENT.get(event) or _CLASS_OF_KIND[record.kind]
        if event_class not in self.flags:
            return
        if "K" in self.flags:
            channel = b"__keyspace@%d__:%b" % (record.db, record.name)
            self._store.when_stored(partial(self._deliver, record, channel, event.encode()))
        if "E" in self.flags:
            channel = b"__keyevent@%d__:%b" % (record.db, event.encode())
            self._store.when_stored(partial(self._deliver, record, channel, record.name))

    def _deliver(self, record: Record, channel: bytes, message: bytes, failure: GdprulerError | None) -> None:
        if failure is not None:
            return
        now = self._store.clock.now()
        # As with KEYS, leaving a key out is no denial, and is not logged: nobody has asked for that key.
        readers = [
            group
            for group in self._broker.subscriptions.audience(channel)
            if self._authorizer.allows(group.caller, EVENT, READ, record, now)
        ]
        if readers:
            self._broker.deliver(readers, EVENT, record, channel, message)
