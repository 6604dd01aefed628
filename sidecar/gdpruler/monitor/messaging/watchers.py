"""The clients that watch a key, or are blocked on it.

As in Redis, the clients that are blocked on a key are served in their order of arrival, and before any
later command may use the key. A write only marks the key as `ready`, since its transaction is still under
way, and `serve` follows when that has finished. If a blocked client must first load something, the key
stays ready meanwhile, and other commands on it wait.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

# A database and a key's name.
Place = tuple[int, bytes]


class Wakeup(Enum):
    """What came of a blocked client's new attempt."""

    NEXT = auto()  # It is served, or cannot use the key. The next client may try.
    EMPTY = auto()  # The key has nothing left for anyone.
    LOADING = auto()  # It waits for a load, after which it calls `Watchers.resume`.


class BlockedClient:
    def attempt(self) -> Wakeup:
        """Run the blocked command again. A client that is served unblocks itself."""
        raise NotImplementedError


class Watch:
    """The keys that one connection has named in WATCH."""

    def __init__(self) -> None:
        # Whether each key existed when it was first watched.
        self.existed: dict[Place, bool] = {}
        self.is_broken = False

    def add(self, place: Place, exists: bool) -> None:
        self.existed.setdefault(place, exists)

    def note_write(self) -> None:
        self.is_broken = True

    def clear(self) -> None:
        self.existed.clear()
        self.is_broken = False


class Watchers:
    def __init__(self) -> None:
        self.watching: dict[Place, set[Watch]] = {}
        # The inner dicts are sets that keep the order of arrival.
        self.blocked: dict[Place, dict[BlockedClient, None]] = {}
        # Keys that were written, and whose blocked clients are yet to be served.
        self.ready: dict[Place, None] = {}
        # Whoever wants to hear of changes. While there is nobody, a write makes no notice.
        self.interests: set[object] = set()
        self.is_serving = False
        self._is_loading = False

    def add_interest(self, interested: object) -> None:
        self.interests.add(interested)

    def drop_interest(self, interested: object) -> None:
        self.interests.discard(interested)

    def watch(self, watch: Watch, place: Place, exists: bool) -> None:
        watch.add(place, exists)
        self.watching.setdefault(place, set()).add(watch)
        self.add_interest(self)

    def unwatch(self, watch: Watch) -> None:
        """End the watch on all its keys. It can then be used again."""
        for place in watch.existed:
            watches = self.watching[place]
            watches.remove(watch)
            if not watches:
                del self.watching[place]
        watch.clear()
        self._drop_interest_if_idle()

    def block(self, place: Place, client: BlockedClient) -> None:
        clients = self.blocked.setdefault(place, {})
        clients[client] = None
        self.add_interest(self)

    def unblock(self, place: Place, client: BlockedClient) -> None:
        clients = self.blocked.get(place)
        if clients is not None:
            clients.pop(client, None)
            if not clients:
                del self.blocked[place]
        self._drop_interest_if_idle()

    def written(self, db: int, name: bytes, *, breaks_watch: bool = True) -> None:
        """Take note that a key has changed. `serve` must follow."""
        place = (db, name)
        if breaks_watch and place in self.watching:
            for watch in self.watching[place]:
                watch.note_write()
        if place in self.blocked:
            self.ready[place] = None

    def wake(self, is_affected: Callable[[bytes], bool]) -> None:
        """Treat keys as written that may have changed in any way, as when their slot moves."""
        for db, name in [*self.watching, *self.blocked]:
            if is_affected(name):
                self.written(db, name)
        self.serve()

    def retry(self, may_succeed: Callable[[int, bytes], bool]) -> None:
        """Let blocked clients try again on keys that are unchanged, but of which they may now read more."""
        for db, name in self.blocked:
            if may_succeed(db, name):
                self.ready[db, name] = None
        self.serve()

    def serve(self) -> None:
        """Serve the clients that are blocked on the keys that are ready."""
        if self.is_serving or self._is_loading:
            return
        self.is_serving = True
        try:
            while self.ready:
                place = next(iter(self.ready))
                self._is_loading = self._serve_key(place) is Wakeup.LOADING
                if self._is_loading:
                    return
                del self.ready[place]
        finally:
            self.is_serving = False

    def resume(self, _: None) -> None:
        """Go on serving, now that a blocked client's load has ended."""
        self._is_loading = False
        self.serve()

    def _serve_key(self, place: Place) -> Wakeup:
        """Give a key's blocked clients an attempt in turn, and return what the last of them said."""
        for client in list(self.blocked.get(place, {})):
            wakeup = client.attempt()
            if wakeup is not Wakeup.NEXT:
                return wakeup
        return Wakeup.NEXT

    def _drop_interest_if_idle(self) -> None:
        if not (self.watching or self.blocked):
            self.drop_interest(self)
