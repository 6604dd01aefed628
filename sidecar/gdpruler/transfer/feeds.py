"""Hearing from one node which keys have changed, with no replication command.

- `CLIENT TRACKING … BCAST` names every changed key, and needs no setting. It sends a null for a flush.
- Keyspace events do the same where `notify-keyspace-events` is set, but say nothing of a flush.
- Neither tells of SWAPDB, so the node's counts of commands are watched for what a feed leaves out.
- Neither tells of every change to a stream's groups. The follower looks at those itself.
- What is sent while a connection is down is lost. So a feed never outlives its connections.
"""

from redis import exceptions

from gdpruler.errors import CommandError
from gdpruler.redis_info import parse_pairs
from gdpruler.transfer.endpoints import RedisNode

_SETTING = "notify-keyspace-events"
_EVERY_TYPE = set("g$lshzxet")
_UNTRACKED_COMMANDS = ("swapdb",)
_EVENTLESS_COMMANDS = ("swapdb", "flushdb", "flushall", "config|set")


class FeedBroken(exceptions.ConnectionError):
    """The feed may have missed changes, and must be opened anew."""


class ChangeFeed:
    """The names of the keys that others change on one node, in any of its databases."""

    def __init__(self, node: RedisNode, listener: RedisNode) -> None:
        """`listener` is a second connection to the node, which the feed takes over."""
        self._node = node
        self._listener = listener
        self._is_listening = False
        self._connects = (0, 0)

    def close(self) -> None:
        self._listener.close()

    def track(self) -> bool:
        """Listen for invalidations. Return whether the node allows that."""
        try:
            listener_id = self._listener.ask("CLIENT", "ID")
            self._listener.ask("SUBSCRIBE", "__redis__:invalidate")
            self._node.ask("CLIENT", "TRACKING", "ON", "REDIRECT", listener_id, "BCAST", "NOLOOP")
        except exceptions.ResponseError:
            self._listener.close()
            return False
        self._note_listening()
        return True

    def subscribe(self) -> bool:
        """Listen for keyspace events of both kinds. Return whether the node allows that."""
        try:
            self._listener.ask("PSUBSCRIBE", "__key*@*__:*")
        except exceptions.ResponseError:
            self._listener.close()
            return False
        self._note_listening()
        return True

    def _note_listening(self) -> None:
        self._is_listening = True
        self._connects = (self._node.connects, self._listener.connects)

    def read(self) -> list[bytes] | None:
        """Return the names of the keys that were changed since the last call, or None for all keys."""
        if not self._is_listening:
            return []
        # Tracking ends with the connection that asked for it, and the listener would not notice.
        self._node.ask("PING")
        messages = self._listener.messages()
        if self._connects != (self._node.connects, self._listener.connects):
            raise FeedBroken("a connection was lost")
        names = []
        for *_, channel, payload in messages:
            if payload is None:
                return None
            if isinstance(payload, list):
                names += payload
            elif channel.startswith(b"__keyspace@"):
                names.append(channel.partition(b"__:")[2])
            else:
                names.append(payload)
        return names


class CommandCounts:
    """Notices the commands that change keys without a word to a feed."""

    def __init__(self, info: dict[str, str], is_tracked: bool) -> None:
        """`info` is the node's `INFO all`."""
        self._commands = _UNTRACKED_COMMANDS if is_tracked else _EVENTLESS_COMMANDS
        self._info = info
        self.are_known = any(name.startswith("cmdstat_") for name in info)

    def check(self, info: dict[str, str]) -> None:
        before = self._info
        self._info = info
        # Each look adds to the count of INFO itself, so that count stands or falls only after a reset.
        if self.are_known and _calls(info, "info") <= _calls(before, "info"):
            raise FeedBroken("its statistics were reset")
        for command in self._commands:
            if _calls(info, command) != _calls(before, command):
                raise FeedBroken(f"it was sent {command.upper().replace('|', ' ')}")


def _calls(info: dict[str, str], command: str) -> int:
    return int(parse_pairs(info.get(f"cmdstat_{command}", ""), ",").get("calls", 0))


def _events_setting(node: RedisNode) -> str | None:
    (reply,) = node.pipeline([("CONFIG", "GET", _SETTING)])
    return reply[1].decode() if isinstance(reply, list) and reply else None


def sends_all_events(node: RedisNode) -> bool:
    """Return whether the node is known to send a keyspace event for every type of change."""
    flags = set(_events_setting(node) or "")
    return bool(flags & {"K", "E"}) and ("A" in flags or flags >= _EVERY_TYPE)


class EventSettings:
    """Turns keyspace events on, and later gives each node its own setting back."""

    def __init__(self) -> None:
        self._before: dict[str, tuple[RedisNode, str]] = {}

    def turn_on(self, node: RedisNode) -> None:
        if sends_all_events(node):
            return
        flags = _events_setting(node) or ""
        try:
            node.ask("CONFIG", "SET", _SETTING, flags + "EA")
        except exceptions.ResponseError:
            raise CommandError(f"the source does not let this user set {_SETTING}") from None
        self._before.setdefault(node.address, (node, flags))

    def restore(self) -> list[str]:
        """Return a sentence for each node whose setting could not be restored."""
        failures = []
        for node, flags in self._before.values():
            try:
                node.ask("CONFIG", "SET", _SETTING, flags)
            except exceptions.RedisError:
                failures.append(f"could not set {_SETTING} of {node.address} back to '{flags}'")
            node.close()
        return failures
