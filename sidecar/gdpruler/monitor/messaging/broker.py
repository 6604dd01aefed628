"""Publishes and delivers messages.

A channel is decided as a key of that name would be, and a message as that key's value. The record that the
message would then be is its *topic*. The rules:

- Each delivery is decided when it is made, and logged. Subscribing needs only a role that may read.
- A message leaves only when the engine has every write that came before it. Otherwise a subscriber could
  hear of a write that is then lost.
- A message has a version, as a write has. It is not delivered once its owner has been erased.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Final, NamedTuple

from gdpruler import limits
from gdpruler.commands.spec import READ, WRITE
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.authorizer import CREATED, Authorizer
from gdpruler.monitor.callers import CACHED, Caller
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.notices import Notice
from gdpruler.monitor.messaging.subscriptions import Audience, Scope, Subscriptions
from gdpruler.policy import rules
from gdpruler.policy.co_owners import after_write
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import terms_of
from gdpruler.storage.ownership import co_owners_in_value, owner_in_value
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# How the log calls the delivery of a message.
DELIVERY: Final = "message"
# Only the store publishes on channels that begin so.
_RESERVED: Final = (b"__keyspace@", b"__keyevent@", b"__redis__:invalidate")
_RESERVED_WITHOUT_KEY: Final = (b"__keyevent@", b"__redis__:invalidate")
_ABOUT_A_KEY: Final = re.compile(rb"__keyspace@(\d|1[0-5])__:(.*)", re.DOTALL)


class Publication(NamedTuple):
    """A message as it crosses to the other enforcers."""

    channel: bytes
    message: bytes
    owner: Principal
    version: int


class MessageNotice(Notice):
    """A message that its publisher was allowed to send."""

    def __init__(
        self,
        broker: MessageBroker,
        topic: Record,
        body: bytes,
        version: int,
        is_sharded: bool,
        audience: Audience,
    ) -> None:
        self.channel: bytes = topic.name
        self.owner: Principal = topic.subject.id
        self.body = body
        self.version = version
        self.is_sharded = is_sharded
        self._broker = broker
        self._audience = audience

    def send(self) -> None:
        self._broker.send(self, self._audience)

    def send_late(self, failure: GdprulerError | None) -> None:
        """Send it after it has waited for the engine. Its audience may have changed meanwhile."""
        if failure is None:
            self._broker.distribute(self, [])


class MessageBroker:
    def __init__(self, store: Store, health: Health, authorizer: Authorizer) -> None:
        self.subscriptions = Subscriptions()
        self._relay: Callable[[Publication], None] | None = None
        self._store = store
        self._health = health
        self._authorizer = authorizer
        # By channel, and then by writer. They are valid while the store has this epoch of terms.
        self._topics: dict[bytes, dict[Principal, Record]] = {}
        self._topic_count = 0
        self._epoch = 0

    def relay_through(self, relay: Callable[[Publication], None]) -> None:
        """With shards, pass each message that is not sharded on to the other enforcers."""
        self._relay = relay

    def permit_subscriber(self, caller: Caller, operation: str) -> None:
        """Decide what follows from the caller alone. The rest is decided for each message."""
        self._authorizer.permit(caller, rules.READ, operation)

    def publish(
        self, caller: Caller, channel: bytes, message: bytes, is_sharded: bool, now: int
    ) -> tuple[int, Notice]:
        """Decide on a message. Return how many subscribers may have it, and the notice that sends it."""
        self._health.require_serving()
        if len(channel) > limits.KEY_BYTES:
            raise CommandError(f"a channel's name has at most {limits.KEY_BYTES} bytes")
        operation = "spublish" if is_sharded else "publish"
        topic = self._topic(channel, caller.principal)
        if channel.startswith(_RESERVED):
            refusal = "only the store publishes on this channel"
            denial = Decision(False, "role")
            raise self._authorizer.deny(caller, operation, denial, topic, topic.digest, refusal)
        named_owner = owner_in_value(message, topic.terms.policy)
        if named_owner:
            topic = self._topic(channel, named_owner)
        topic = self._with_co_owners(topic, message)
        self._authorizer.require(caller, operation, WRITE | CREATED, topic, topic.digest, now)

        audience = self.subscriptions.audience(channel, is_sharded)
        receivers = 0
        for group in audience:
            if self._authorizer.allows(group.caller, DELIVERY, READ, topic, now):
                receivers += len(group.listeners)
        version = self._store.clock.next_version(now)
        return receivers, MessageNotice(self, topic, message, version, is_sharded, audience)

    def send(self, message: MessageNotice, audience: Audience) -> None:
        """Distribute a message as soon as the engine has every write so far."""
        if self._store.has_pending_writes:
            self._store.when_stored(message.send_late)
        else:
            self.distribute(message, audience)

    def distribute(self, message: MessageNotice, audience: Audience) -> None:
        """Deliver a message here, and relay it. With an empty `audience`, the listeners are looked up."""
        if not audience:
            audience = self.subscriptions.audience(message.channel, message.is_sharded)
        self._deliver_message(audience, message.channel, message.body, message.owner, message.version)
        if self._relay is not None and not message.is_sharded:
            self._relay(Publication(message.channel, message.body, message.owner, message.version))

    def receive(self, publication: Publication) -> None:
        """Deliver a message that was published at another enforcer."""
        channel, body, owner, version = publication
        self._deliver_message(self.subscriptions.audience(channel), channel, body, owner, version)

    def deliver(
        self, audience: Audience, operation: str, record: Record, channel: bytes, message: bytes
    ) -> None:
        """Deliver to those who may read `record` just now, and log each delivery."""
        if not self._health.is_serving:
            return
        now = self._store.clock.now()
        for group in audience:
            if self._authorizer.require_each(
                group.caller, operation, READ, record, now, len(group.listeners)
            ):
                group.deliver(channel, message)

    def channels(self, caller: Caller, scope: Scope, among: list[bytes] | None, now: int) -> dict[bytes, int]:
        """Count the subscribers of the channels that the caller may read, whoever publishes there."""
        self.permit_subscriber(caller, "pubsub")
        self._health.require_serving()
        subscribed = self.subscriptions.by_scope[scope]
        candidates = list(subscribed) if among is None else among
        return {
            channel: len(subscribed[channel])
            for channel in candidates
            if channel in subscribed and self._is_visible(caller, channel, now)
        }

    def forget_outdated(self) -> None:
        """Drop the cached topics if terms have changed. Their names and ids must not outlast an erasure."""
        epoch = self._store.terms_epoch
        if self._epoch != epoch or self._topic_count > CACHED:
            self._epoch = epoch
            self._topics = {}
            self._topic_count = 0

    def _deliver_message(
        self, audience: Audience, channel: bytes, body: bytes, owner: Principal, version: int
    ) -> None:
        if not audience:
            return
        try:
            topic = self._with_co_owners(self._topic(channel, owner), body)
        except CommandError:  # under a DataPolicy that has changed since, it cannot be told whom it is about
            return
        if version > topic.subject.erased:
            self.deliver(audience, DELIVERY, topic, channel, body)

    def _with_co_owners(self, topic: Record, body: bytes) -> Record:
        """Return the topic of a message with the further people whom it names."""
        policy = topic.terms.policy
        if policy is None or policy.co_owners is None:
            return topic
        named = co_owners_in_value(body, policy, topic.subject.id)
        subject = self._store.catalog.with_co_owners(topic.subject, after_write((), named))
        return Record(0, topic.name, topic.address, subject, terms_of(policy, subject.consent))

    def _is_visible(self, caller: Caller, channel: bytes, now: int) -> bool:
        if channel.startswith(_RESERVED_WITHOUT_KEY):
            return True
        about = _ABOUT_A_KEY.fullmatch(channel)
        if about is None:
            return self._authorizer.decide(caller, READ, self._topic(channel, NOBODY), now).allowed
        key = about[2]
        entry = self._store.catalog.entry(int(about[1]), key)
        return self._authorizer.decide(caller, READ, entry or self._topic(key, NOBODY), now).allowed

    def _topic(self, channel: bytes, writer: Principal) -> Record:
        """Return the record that a message would be if it were stored. The log knows it as that key."""
        by_writer = self._topics.get(channel)
        if by_writer is not None and self._epoch == self._store.terms_epoch:
            topic = by_writer.get(writer)
            if topic is not None:
                return topic
        return self._new_topic(channel, writer)

    def _new_topic(self, channel: bytes, writer: Principal) -> Record:
        self.forget_outdated()
        catalog = self._store.catalog
        policy, owner = catalog.policies.first_owner(channel, writer)
        subject = catalog.subject(owner)
        address = self._store.addresses.of(0, channel)
        topic = Record(0, channel, address, subject, terms_of(policy, subject.consent))
        self._topics.setdefault(channel, {})[writer] = topic
        self._topic_count += 1
        return topic
