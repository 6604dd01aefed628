"""Pub/sub. A channel is decided as a key of that name would be, and a message as its value."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gdpruler import limits
from gdpruler.commands.spec import READ, WRITE
from gdpruler.errors import CommandError
from gdpruler.monitor.authorizer import CREATED, Authorizer
from gdpruler.monitor.callers import CACHED, Caller
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.subscriptions import Audience, Scope, Subscriptions
from gdpruler.policy import rules
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.reattribution import named_in
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# How the log calls the delivery of a message.
DELIVERY = "message"
_RESERVED = (b"__keyspace@", b"__keyevent@", b"__redis__:invalidate")
_ABOUT_A_KEY = re.compile(rb"__keyspace@(\d|1[0-5])__:(.*)", re.DOTALL)


class Publication(NamedTuple):
    """It crosses to the other enforcers in this form."""

    channel: bytes
    message: bytes
    owner: Principal
    version: int  # an erasure with a later one covers it


class MessageBroker:
    def __init__(self, store: Store, health: Health, authorizer: Authorizer) -> None:
        self.subscriptions = Subscriptions()
        self.relay: Callable[[Publication], None] | None = None  # with shards, to the other enforcers
        self._store = store
        self._health = health
        self._authorizer = authorizer
        self._topics: dict[tuple[bytes, Principal], Record] = {}
        self._epoch = 0

    def permit_subscriber(self, caller: Caller, operation: str) -> None:
        """Only what follows from the caller alone. The rest is decided for each message."""
        self._authorizer.permit(caller, rules.READ, operation)

    def publish(
        self, caller: Caller, channel: bytes, message: bytes, is_sharded: bool, now: int
    ) -> tuple[int, Callable[[], None]]:
        """How many subscribers may have it, and what sends it."""
        self._health.require_serving()
        if len(channel) > limits.KEY_BYTES:
            raise CommandError(f"a channel's name has at most {limits.KEY_BYTES} bytes")
        operation, topic = "spublish" if is_sharded else "publish", self._topic(channel, caller.principal)
        if channel.startswith(_RESERVED):
            refusal = "only the store publishes on this channel"
            raise self._authorizer.deny(
                caller, operation, Decision(False, "role"), topic, topic.digest, refusal
            )
        if named := named_in(message, topic.terms.policy):
            topic = self._topic(channel, named)
        self._authorizer.require(caller, operation, WRITE | CREATED, topic, topic.digest, now)
        audience, count = self.subscriptions.audience(channel, is_sharded), 0
        for _, subscriber, listeners in audience:
            if self._authorizer.allows(subscriber, DELIVERY, READ, topic, now):
                count += len(listeners)
        publication = Publication(channel, message, topic.subject.id, self._store.clock.next_version(now))
        return count, partial(self._send, publication, audience, is_sharded)

    def after_commits(self, send: Callable[[], None]) -> None:
        """Nobody may hear of a write that can still be lost."""
        commits = self._store.commits
        commits.when_acknowledged(commits.newest, lambda failure: None if failure else send())

    def deliver(
        self, audience: Audience, operation: str, record: Record, channel: bytes, message: bytes
    ) -> None:
        """Each delivery is decided now, and logged."""
        now = self._store.clock.now()
        for head, caller, listeners in audience if self._health.is_serving else ():
            words, times = (*head, channel, message), len(listeners)
            if self._authorizer.require_each(caller, operation, READ, record, now, times):
                for listener in listeners:
                    listener.deliver(words)

    def receive(
        self, publication: Publication, audience: Audience | None = None, is_sharded: bool = False
    ) -> None:
        """From this enforcer or another."""
        channel, message, owner, version = publication
        if audience := audience or self.subscriptions.audience(channel, is_sharded):
            topic = self._topic(channel, owner)
            if version > topic.subject.erased:
                self.deliver(audience, DELIVERY, topic, channel, message)

    def channels(self, caller: Caller, scope: Scope, among: list[bytes] | None, now: int) -> dict[bytes, int]:
        """Those that the caller may read whoever publishes, each with its number of subscribers."""
        self.permit_subscriber(caller, "pubsub")
        self._health.require_serving()
        subscribed = self.subscriptions.by_scope[scope]
        return {
            channel: len(subscribed[channel])
            for channel in (subscribed if among is None else among)
            if channel in subscribed and self._is_visible(caller, channel, now)
        }

    def forget_outdated(self) -> None:
        """The topics have names and ids, which must not outlast an erasure."""
        if self._epoch != self._store.working_set.epoch or len(self._topics) > CACHED:
            self._epoch, self._topics = self._store.working_set.epoch, {}

    def _is_visible(self, caller: Caller, channel: bytes, now: int) -> bool:
        if about := _ABOUT_A_KEY.fullmatch(channel):
            entry = self._store.index.find(int(about[1]), about[2])
            return self._authorizer.decide(caller, READ, entry or self._topic(about[2], NOBODY), now).allowed
        return (
            channel.startswith(_RESERVED[1:])
            or self._authorizer.decide(caller, READ, self._topic(channel, NOBODY), now).allowed
        )

    def _topic(self, channel: bytes, writer: Principal) -> Record:
        """The record that a message would be, if it were stored. The log knows it as that key."""
        topic = self._topics.get((channel, writer))
        if topic is None or self._epoch != self._store.working_set.epoch:
            self.forget_outdated()
            index = self._store.index
            policy, in_key = index.policies.match(channel)
            subject = index.subject(in_key or (policy.first_owner(writer) if policy else writer))
            topic = self._topics[channel, writer] = Record(
                0, channel, self._store.addresses.of(0, channel), subject, terms_of(policy, subject.consent)
            )
        return topic

    def _send(self, publication: Publication, audience: Audience | None, is_sharded: bool) -> None:
        """It has no audience yet if it has had to wait."""
        if audience is not None and self._store.commits.newest > self._store.commits.acknowledged:
            self.after_commits(partial(self._send, publication, None, is_sharded))
            return
        self.receive(publication, audience, is_sharded)
        if self.relay and not is_sharded:
            self.relay(publication)
