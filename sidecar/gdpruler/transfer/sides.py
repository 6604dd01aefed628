"""The two sides that a follower keeps equal: reading their keys, and hearing of their changes."""

import re
from collections import defaultdict
from collections.abc import Iterator

from redis import exceptions

from gdpruler.errors import CommandError
from gdpruler.transfer.copying import Copier, Omissions, Tally, is_passing
from gdpruler.transfer.endpoints import Endpoint, RedisNode
from gdpruler.transfer.feeds import ChangeFeed, CommandCounts, EventSettings, FeedBroken, sends_all_events
from gdpruler.transfer.migration import announce_import
from gdpruler.transfer.streams import StreamDetails, read_states
from gdpruler.transfer.values import Value, ValueReader, scan

# Redis before 7 tells only the time that is left, so the deadline of one key differs from read to read.
_INEXACT_DEADLINE_MS = 1000
_NO_SUCH_DATABASE = re.compile("out of range|not allowed in cluster mode")


class FollowedSide:
    name: str

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._feeds: list[ChangeFeed] = []
        self._readers: dict[RedisNode, ValueReader] = {}
        self.is_open = False

    def open(self) -> None:
        """Connect anew, and begin to listen. Whatever changed before has to be found by comparing."""
        self.close()
        self._endpoint.reconnect()
        self._readers = {node: ValueReader(node) for node in self._endpoint.nodes}
        self._listen()
        self.is_open = True

    def _listen(self) -> None:
        raise NotImplementedError

    def _new_feed(self, node: RedisNode) -> ChangeFeed:
        feed = ChangeFeed(node, self._endpoint.second_connection(node))
        self._feeds.append(feed)
        return feed

    def close(self) -> None:
        self.is_open = False
        for feed in self._feeds:
            feed.close()
        self._feeds = []
        self._endpoint.close()

    def changes(self) -> list[bytes] | None:
        """Return the names that changed since the last call, or None for all. After an error, open again."""
        if not self.is_open:
            raise FeedBroken("it is not connected")
        heard = [feed.read() for feed in self._feeds]
        if self._endpoint.have_slots_moved():
            raise FeedBroken("its slots have moved")
        return None if None in heard else [name for names in heard for name in names or ()]

    def sizes(self) -> dict[int, int]:
        """Return the number of keys in each database that has any."""
        sizes: dict[int, int] = defaultdict(int)
        for node in self._endpoint.nodes:
            for db, size in self._endpoint.sizes(node).items():
                sizes[db] += size
        return dict(sizes)

    def scan(self, db: int) -> Iterator[list[bytes]]:
        """Yield all names in batches. The connections may be used between two batches."""
        for node in self._endpoint.nodes:
            if _select(node, db):
                for _, keys in scan(node):
                    yield keys
                    node.select(db)

    def read(self, db: int, keys: list[bytes]) -> dict[bytes, Value | Exception]:
        """Return each key's whole value, or why it cannot be had. A missing key is left out."""
        found: dict[bytes, Value | Exception] = {}
        for node, own in self.by_node(db, keys):
            found |= self._readers[node].whole_values(own)
        for value in found.values():
            if isinstance(value, Exception) and is_passing(value):
                raise value
        return found

    def by_node(self, db: int, keys: list[bytes]) -> Iterator[tuple[RedisNode, list[bytes]]]:
        """Yield each node that has the database, with that selected, and the keys that belong there."""
        grouped = defaultdict(list)
        for key in keys:
            grouped[self._endpoint.node_for(key)].append(key)
        for node, own in grouped.items():
            if _select(node, db):
                yield node, own


def _select(node: RedisNode, db: int) -> bool:
    """Select a database, and return whether the node has it."""
    try:
        node.select(db)
    except exceptions.ResponseError as error:
        if _NO_SUCH_DATABASE.search(str(error)):
            return False
        raise
    return True


class SourceSide(FollowedSide):
    name = "the source"

    def __init__(self, endpoint: Endpoint, settings: EventSettings | None) -> None:
        """With `settings`, keyspace events are turned on where tracking is not allowed."""
        super().__init__(endpoint)
        self._settings = settings
        self._counts: dict[RedisNode, CommandCounts] = {}
        self._connects: list[int] = []
        self.gap = ""  # why the feeds may leave out a change at any time, if they may
        self.databases: set[int] = set()  # those that had keys at the last call of `changes`
        # Differs from its earlier self after a write to any database. It is None if writes are not counted.
        self.write_mark: tuple[str, ...] | None = None

    @property
    def tolerance_ms(self) -> int:
        """How far two readings of one deadline may differ."""
        is_exact = all(reader.has_exact_deadlines for reader in self._readers.values())
        return 0 if is_exact else _INEXACT_DEADLINE_MS

    def _listen(self) -> None:
        self._counts = {}
        self.gap = ""
        for node in self._endpoint.nodes:
            feed = self._new_feed(node)
            is_tracked = feed.track()
            hears_all = is_tracked or self._subscribe(node, feed)
            node.info("server")  # so that INFO has been counted
            counts = CommandCounts(node.info("all"), is_tracked)
            self._counts[node] = counts
            if not hears_all:
                self.gap = "allows no CLIENT TRACKING, and is not known to send all keyspace events"
            elif not counts.are_known and not (is_tracked and self._endpoint.is_cluster):
                self.gap = "allows no INFO commandstats, by which SWAPDB would be noticed"
        self._connects = [node.connects for node in self._endpoint.nodes]
        self._look()

    def _subscribe(self, node: RedisNode, feed: ChangeFeed) -> bool:
        """Listen for keyspace events, which help even if some are missing. Return whether none is."""
        if not feed.subscribe():
            return False
        if self._settings is not None:
            self._settings.turn_on(node)
        return sends_all_events(node)

    def changes(self) -> list[bytes] | None:
        names = super().changes()
        self._look()
        return names

    def _look(self) -> None:
        """Check the nodes for what no feed tells, and note their databases and their counts of writes."""
        databases = set()
        marks = []
        for node, counts in self._counts.items():
            info = node.info("all")
            counts.check(info)
            if info.get("role") == "slave":
                raise FeedBroken(f"{node.address} is a replica, which may be behind its primary")
            if self._endpoint.is_cluster and _is_moving_slots(node):
                raise FeedBroken("it is being resharded")
            if counts.are_known and self._endpoint.only_db is None:
                databases |= {int(name[2:]) for name in info if re.fullmatch(r"db\d+", name)}
            else:
                databases |= set(self._endpoint.sizes(node))
            marks.append((info.get("rdb_changes_since_last_save", "0"), info.get("rdb_last_save_time", "")))
        # A cursor of SCAN means nothing to another process.
        if self._connects != [node.connects for node in self._endpoint.nodes]:
            raise FeedBroken("a connection was lost")
        self.databases = databases
        # A service that does not keep the count may report 0.
        is_counted = all(writes != "0" for writes, _ in marks)
        self.write_mark = tuple(map(" ".join, marks)) if is_counted else None

    def stream_states(self, db: int, keys: list[bytes]) -> dict[bytes, StreamDetails | Exception]:
        states: dict[bytes, StreamDetails | Exception] = {}
        for node, own in self.by_node(db, keys):
            states |= read_states(node, own)
        return states


def _is_moving_slots(node: RedisNode) -> bool:
    (reply,) = node.pipeline([("CLUSTER", "NODES")])
    return isinstance(reply, bytes) and b"->-" in reply


class StoreSide(FollowedSide):
    name = "the store"

    def __init__(self, endpoint: Endpoint, include_erased: bool) -> None:
        super().__init__(endpoint)
        self._include_erased = include_erased

    def _listen(self) -> None:
        for node in self._endpoint.nodes:
            if not self._new_feed(node).track():
                raise FeedBroken("it does not allow CLIENT TRACKING")
        self.announce()

    def announce(self) -> None:
        """Log the import, and learn the DataPolicies in force."""
        try:
            self._summary = announce_import(self._endpoint, self._include_erased)
        except exceptions.NoPermissionError as error:
            raise CommandError(str(error), "NOPERM") from None

    def write(self, db: int, values: list[Value], source: RedisNode) -> Omissions:
        summary = self._summary
        return Copier(source, self._endpoint, db, summary.largest_value, summary.rules, Tally()).write(values)

    def delete(self, db: int, keys: list[bytes]) -> dict[bytes, Exception]:
        """Delete keys, and return the refusals."""
        refusals = {}
        for node, own in self.by_node(db, keys):
            for key, reply in zip(own, list(node.pipeline([("DEL", key) for key in own])), strict=True):
                if isinstance(reply, Exception):
                    if is_passing(reply):
                        raise reply
                    refusals[key] = reply
        return refusals
