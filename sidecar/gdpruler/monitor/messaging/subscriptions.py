"""Who listens to which channel."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Final

from gdpruler.commands.sampling import matcher
from gdpruler.errors import GdprulerError
from gdpruler.monitor.callers import Caller

_MESSAGE: Final = [b"message"]
_SHARDED_MESSAGE: Final = [b"smessage"]


class Listener:
    """A connection that is sent messages or invalidations, which answer no request."""

    def caller(self) -> Caller:
        """Return who is listening. It raises if the credential has ended."""
        raise NotImplementedError

    def pack(self, words: list[bytes]) -> bytes:
        """Return a message in a form that any listener can deliver, so that it is packed only once."""
        raise NotImplementedError

    def deliver(self, packed: bytes) -> None:
        raise NotImplementedError

    def disconnect(self) -> None:
        raise NotImplementedError


class Scope(Enum):
    """The kinds of subscription. The value begins the names of its commands."""

    CHANNEL = b""
    PATTERN = b"p"
    SHARD = b"s"


class ListenerGroup:
    """Listeners with the same caller and subscription, for all of whom one decision will do."""

    def __init__(self, head: list[bytes], caller: Caller, first: Listener) -> None:
        # The words of a message that come before the channel.
        self.head = head
        self.caller = caller
        self.listeners: list[Listener] = [first]

    def add(self, listener: Listener) -> None:
        self.listeners.append(listener)

    def deliver(self, channel: bytes, message: bytes) -> None:
        packed = self.listeners[0].pack([*self.head, channel, message])
        for listener in self.listeners:
            listener.deliver(packed)


Audience = list[ListenerGroup]
# A set that keeps the order of subscription.
Listeners = dict[Listener, None]


class Subscriptions:
    def __init__(self) -> None:
        self._channels: dict[bytes, Listeners] = {}
        self._patterns: dict[bytes, Listeners] = {}
        self._sharded: dict[bytes, Listeners] = {}
        self._matchers: dict[bytes, Callable[[bytes], object]] = {}
        self.by_scope: dict[Scope, dict[bytes, Listeners]] = {
            Scope.CHANNEL: self._channels,
            Scope.PATTERN: self._patterns,
            Scope.SHARD: self._sharded,
        }

    def count(self, scope: Scope) -> int:
        """Return how many channels or patterns have a subscriber."""
        return len(self.by_scope[scope])

    def add(self, scope: Scope, name: bytes, listener: Listener) -> None:
        if scope is Scope.PATTERN and name not in self._matchers:
            self._matchers[name] = matcher(name)
        listeners = self.by_scope[scope].setdefault(name, {})
        listeners[listener] = None

    def remove(self, scope: Scope, name: bytes, listener: Listener) -> None:
        listeners = self.by_scope[scope][name]
        del listeners[listener]
        if not listeners:
            del self.by_scope[scope][name]
            if scope is Scope.PATTERN:
                del self._matchers[name]

    def audience(self, channel: bytes, is_sharded: bool = False) -> Audience:
        """Return a channel's listeners, without those whose credential has ended.

        The result is right only until anything else runs.
        """
        audience: Audience = []
        if is_sharded:
            _add_groups(audience, _SHARDED_MESSAGE, self._sharded.get(channel))
            return audience
        _add_groups(audience, _MESSAGE, self._channels.get(channel))
        if self._matchers:
            for pattern, matches in self._matchers.items():
                if matches(channel):
                    _add_groups(audience, [b"pmessage", pattern], self._patterns[pattern])
        return audience


def _add_groups(audience: Audience, head: list[bytes], listeners: Listeners | None) -> None:
    if listeners is None:
        return
    group: ListenerGroup | None = None
    for listener in listeners:
        try:
            caller = listener.caller()
        except GdprulerError:
            continue
        if group is not None and group.caller is caller:
            group.add(listener)
        else:
            group = ListenerGroup(head, caller, listener)
            audience.append(group)
