"""What a connection remembers between requests, and what all connections share."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from gdpruler import limits
from gdpruler.cluster.node import ClusterNode
from gdpruler.commands.spec import Command
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError
from gdpruler.monitor.monitor import Caller, Listener, Monitor, Scope, Session, Tracker, Watch
from gdpruler.resp.batch import Served, TurnBatch
from gdpruler.resp.encoding import encode_words


class Later:
    """The answer to a request whose work yields to other clients. The connection waits for its result."""

    def __init__(self, work: Coroutine[Any, Any, Reply]) -> None:
        self.work = work


class ServerState:
    """What all connections share: the monitor's interfaces, and each other."""

    def __init__(self, monitor: Monitor, node: ClusterNode | None, loop: asyncio.AbstractEventLoop) -> None:
        self.sign_in = monitor.sign_in
        self.commands = monitor.commands
        self.subscriptions = monitor.subscriptions
        self.rights = monitor.rights
        self.mailboxes = monitor.mailboxes
        self.audit = monitor.audit
        self.status = monitor.status
        self.admin = monitor.admin
        self.acknowledgements = monitor.acknowledgements
        self.log_durability = monitor.log_durability
        self.node = node
        self.loop = loop
        self.batch = TurnBatch(loop)
        self.clients: set[Client] = set()
        self.started_at = time.monotonic()
        self.port = 0
        self._last_client_id = 0

    @property
    def mode(self) -> str:
        return "standalone" if self.node is None else "cluster"

    @property
    def role(self) -> str:
        return "replica" if self.node and self.node.state.topology.me.follows else "master"

    @property
    def replicas(self) -> int:
        return int(self.node.state.snapshot.info.get("connected_slaves", 0)) if self.node else 0

    def listen_on(self, port: int) -> None:
        self.port = port

    def next_client_id(self) -> int:
        self._last_client_id += 1
        return self._last_client_id

    def admit(self, client: Client) -> bool:
        """Count a client as connected. Return False if there are too many."""
        if len(self.clients) >= self.status.max_connections():
            return False
        self.clients.add(client)
        return True

    def forget(self, client: Client) -> None:
        self.clients.discard(client)


class Request:
    """A command with its arguments, of which the first is its name."""

    def __init__(self, command: Command, arguments: list[bytes]) -> None:
        self.command = command
        self.arguments = arguments


class MultiQueue:
    """The requests between MULTI and EXEC."""

    def __init__(self) -> None:
        self.requests: list[Request] = []
        # A request was refused, so EXEC runs none.
        self.is_spoilt = False
        self._bytes = 0

    def reserve(self, size: int, most_bytes: int) -> None:
        """Count a request's bytes. Over the limit, it frees the queue and raises."""
        self._bytes += size
        if self._bytes > most_bytes:
            self.requests.clear()
            raise CommandError(f"a transaction queues at most {most_bytes} bytes")

    def add(self, request: Request) -> None:
        self.requests.append(request)

    def spoil(self) -> None:
        self.is_spoilt = True


class Tracking:
    """The options of CLIENT TRACKING."""

    def __init__(self, tracker: Tracker, mode: bytes, target: Client | None) -> None:
        self.tracker = tracker
        self.mode = mode  # optin, optout or empty
        self.target = target  # of REDIRECT
        self.is_chosen = False
        self.choose(False)

    def choose(self, is_chosen: bool) -> None:
        """Note whether CLIENT CACHING has singled out the next command or transaction."""
        self.is_chosen = is_chosen
        self.tracker.remember_reads(is_chosen == (self.mode == b"optin"))


class RoutingState:
    """What a connection to a sharded store remembers of where its requests went."""

    def __init__(self, history: int) -> None:
        # ASKING has come, and counts for the next request or transaction.
        self.is_asking = False
        # When its requests began to wait for a slot, on the monotonic clock. It is 0 while they do not.
        self.waiting_since = 0.0
        self._history = history
        self._wrote_elsewhere = False

    def set_asking(self, is_asking: bool) -> None:
        self.is_asking = is_asking

    def begin_waiting(self, now: float) -> None:
        self.waiting_since = now

    def end_waiting(self) -> None:
        self.waiting_since = 0.0

    def note_write_elsewhere(self) -> None:
        self._wrote_elsewhere = True

    def take_write_elsewhere(self) -> bool:
        """Return whether another node has carried out a write of this connection since the last call."""
        wrote_elsewhere = self._wrote_elsewhere
        self._wrote_elsewhere = False
        return wrote_elsewhere

    def follow_history(self, history: int) -> bool:
        """Return whether the connection's writes so far are in this history of the engine. Later ones are."""
        is_same = history == self._history
        self._history = history
        return is_same


class Client(Listener):
    def __init__(self, server: ServerState, connection: Served, address: str) -> None:
        self.server = server
        self.id = server.next_client_id()
        self.address = address
        self.connected_at = time.monotonic()
        self.executor = server.commands.executor()
        self.transaction = self.executor.transaction
        self.routing = RoutingState(server.node.state.data_epoch if server.node else 0)
        # It takes no more requests, and is closed once those under way are answered.
        self.quits = False
        self.is_blocked = False
        self.is_in_exec = False
        # Messages and invalidations, which go before any later reply.
        self.pushes: list[bytes] = []
        self._connection = connection

        # RESET puts all of the following back.
        self.session: Session | None = None
        self.protocol = 2
        self.db = 0
        self.name = b""
        self.library: dict[str, bytes] = {}
        self.queue: MultiQueue | None = None
        self.watch = Watch()
        self.tracking: Tracking | None = None
        # The inner dicts are sets that keep the order of subscription.
        self.subscriptions: dict[Scope, dict[bytes, None]] = {scope: {} for scope in Scope}
        self.subscription_count = 0
        self._subscribed_bytes: dict[Scope, int] = dict.fromkeys(Scope, 0)
        # Its commands need no routing, and it has never subscribed or tracked.
        self.is_plain = server.node is None

    def reset(self) -> None:
        self.session = None
        self.protocol = 2
        self.db = 0
        self.name = b""
        self.library = {}
        self.routing.set_asking(False)
        self.end_multi()
        self.stop_listening()

    def quit(self) -> None:
        self.quits = True

    def disconnect(self) -> None:
        self._connection.abort()

    def set_blocked(self, is_blocked: bool) -> None:
        self.is_blocked = is_blocked

    # Who it is, and its settings.

    @property
    def signed_in(self) -> Session:
        if self.session is None:
            raise CommandError("Authentication required.", "NOAUTH")
        return self.session

    def sign_in(self, session: Session) -> None:
        session.select(self.db)
        self.session = session

    def caller(self) -> Caller:
        session = self.session or self.signed_in
        return session.current_caller()

    def select(self, db: int) -> None:
        self.signed_in.select(db)
        self.db = db

    def use_protocol(self, protocol: int) -> None:
        self.protocol = protocol

    def rename(self, name: bytes) -> None:
        self.name = name

    def describe_library(self, attribute: str, value: bytes) -> None:
        self.library[attribute] = value

    def is_own(self, other: Client) -> bool:
        """Return whether the other client is still connected, and as the same entity."""
        if other not in self.server.clients or self.session is None or other.session is None:
            return False
        return self.session.is_same_entity(other.session)

    def own_connections(self) -> list[Client]:
        return [other for other in self.server.clients if self.is_own(other)]

    # MULTI and WATCH.

    def begin_multi(self) -> None:
        self.queue = MultiQueue()

    def spoil_multi(self) -> None:
        if self.queue is not None:
            self.queue.spoil()

    def set_in_exec(self, is_in_exec: bool) -> None:
        self.is_in_exec = is_in_exec

    def end_multi(self) -> None:
        self.queue = None
        self.unwatch()

    def unwatch(self) -> None:
        self.server.subscriptions.unwatch(self.watch)

    # Messages and invalidations.

    def pack(self, words: list[bytes]) -> bytes:
        return encode_words(words)

    def deliver(self, packed: bytes) -> None:
        self.push(packed if self.protocol == 2 else b">" + packed[1:])

    def push(self, data: bytes) -> None:
        if not self.pushes:
            self.server.batch.add_pushed(self._connection)
        self.pushes.append(data)

    def take_pushes(self) -> bytes:
        pushes = b"".join(self.pushes)
        self.pushes.clear()
        return pushes

    def bytes_with(self, scope: Scope, names: list[bytes]) -> int:
        """Return how much its subscriptions of that scope would count for, with those names added."""
        new_names = set(names) - self.subscriptions[scope].keys()
        return self._subscribed_bytes[scope] + sum([_subscription_bytes(name) for name in new_names])

    def subscribe(self, scope: Scope, name: bytes) -> None:
        if name in self.subscriptions[scope]:
            return
        self._start_listening()
        self.server.subscriptions.subscribe(scope, name, self)
        self.subscriptions[scope][name] = None
        self.subscription_count += 1
        self._subscribed_bytes[scope] += _subscription_bytes(name)

    def unsubscribe(self, scope: Scope, name: bytes) -> None:
        if name not in self.subscriptions[scope]:
            return
        self.server.subscriptions.unsubscribe(scope, name, self)
        del self.subscriptions[scope][name]
        self.subscription_count -= 1
        self._subscribed_bytes[scope] -= _subscription_bytes(name)
        self._leave_if_idle()

    def start_tracking(self, tracking: Tracking) -> None:
        self._start_listening()
        self.tracking = tracking
        self.transaction.use_tracker(tracking.tracker)
        self.server.subscriptions.track(tracking.tracker)

    def stop_tracking(self) -> None:
        if self.tracking is None:
            return
        self.server.subscriptions.untrack(self.tracking.tracker)
        self.transaction.use_tracker(None)
        self.tracking = None
        self._leave_if_idle()

    def stop_listening(self) -> None:
        for scope, names in self.subscriptions.items():
            for name in list(names):
                self.unsubscribe(scope, name)
        self.stop_tracking()
        self.is_plain = self.server.node is None

    def _start_listening(self) -> None:
        self.is_plain = False
        self.server.subscriptions.add_listener(self)

    def _leave_if_idle(self) -> None:
        if self.subscription_count == 0 and self.tracking is None:
            self.server.subscriptions.drop_listener(self)


def _subscription_bytes(name: bytes) -> int:
    return len(name) + limits.SUBSCRIPTION_BYTES


# Answers a command that has no handler in the table.
Answer = Callable[[Client, list[bytes]], Reply | Later]
