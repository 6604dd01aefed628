"""Keyspace events, as `notify-keyspace-events` selects them."""

from __future__ import annotations

from functools import partial

from gdpruler.commands.spec import READ
from gdpruler.datatypes.collection import Kind
from gdpruler.errors import CommandError
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.messaging.broker import MessageBroker
from gdpruler.storage.clock import Clock
from gdpruler.storage.record import Record

# How the log calls the delivery of an event.
EVENT = "event"
_ALL = "g$lshzxetd"
_GENERIC = ("del", "expire", "persist", "copy_to", "move_from", "move_to", "rename_from", "rename_to")
_CLASS_OF_EVENT = dict.fromkeys(_GENERIC, "g") | {"expired": "x", "evicted": "e", "new": "n"}
_CLASS_OF_KIND = dict(zip(Kind, "$hslzt", strict=True))


def parse_flags(text: str) -> str:
    """With `A` spelt out, and in Redis's order."""
    failed = "CONFIG SET failed (possibly related to argument 'notify-keyspace-events')"
    if "m" in text:
        raise CommandError(f"{failed} - gdpruler raises no key-miss events")
    flags, known = text.replace("A", _ALL), _ALL + "nKE"
    if not set(flags) <= set(known):
        raise CommandError(f"{failed} - Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    return "".join(flag for flag in known if flag in flags)


class KeyspaceEvents:
    def __init__(self, broker: MessageBroker, authorizer: Authorizer, clock: Clock) -> None:
        self.flags = ""
        self._broker = broker
        self._authorizer = authorizer
        self._clock = clock

    @property
    def setting(self) -> str:
        return self.flags.replace(_ALL, "A")

    def raise_event(self, record: Record, event: str) -> None:
        """`record` stays as it was at the event, so those who could read it until then hear of its end."""
        flags, name = self.flags, event.encode()
        if (_CLASS_OF_EVENT.get(event) or _CLASS_OF_KIND[record.kind]) not in flags:
            return
        for flag, channel, message in (
            ("K", b"__keyspace@%d__:%b" % (record.db, record.name), name),
            ("E", b"__keyevent@%d__:%b" % (record.db, name), record.name),
        ):
            if flag in flags:
                self._broker.after_commits(partial(self._deliver, record, channel, message))

    def _deliver(self, record: Record, channel: bytes, message: bytes) -> None:
        """As with KEYS, a key that is left out is no denial: nobody has asked for it."""
        allows, now, audience = (
            self._authorizer.allows,
            self._clock.now(),
            self._broker.subscriptions.audience,
        )
        if readers := [each for each in audience(channel) if allows(each[1], EVENT, READ, record, now)]:
            self._broker.deliver(readers, EVENT, record, channel, message)
