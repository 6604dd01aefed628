"""One side of a transfer: a server, or the primaries of a cluster.

These links are redis-py's and not the engine's, since a transfer is a client: it blocks, and it reaches an
enforcer with the client's settings for TLS and attestation.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, Self

from redis import ConnectionPool, exceptions
from redis.crc import key_slot

from gdpruler.client.connection import CONNECT_SECONDS, File, settings, translating_errors
from gdpruler.errors import CommandError
from gdpruler.redis_info import parse_info

Request = Sequence[bytes | str | int]

_REPLY_SECONDS = 120
_SlotRange = tuple[int, int, bytes, int]  # the first and the last slot, and their primary's host and port


class RedisNode:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._db = connection.db
        self._greeting: Request = ()
        self.address: str = getattr(connection, "path", None) or f"{connection.host}:{connection.port}"
        self.connects = 0  # redis-py connects anew by itself, and the server then has forgotten us
        connection.register_connect_callback(self._count_connect)

    def _count_connect(self, connection: Any) -> None:
        self.connects += 1

    def pipeline(self, requests: Sequence[Request]) -> Iterator[Any]:
        """Yield the replies, with a refusal in place of its reply. Read them all before sending again."""
        if requests:
            self._connection.send_packed_command(self._connection.pack_commands(requests))
        for _ in requests:
            try:
                yield self._connection.read_response()
            except exceptions.ResponseError as error:
                yield error

    def ask(self, *request: bytes | str | int) -> Any:
        (reply,) = self.pipeline([request])
        if isinstance(reply, Exception):
            raise reply
        return reply

    def messages(self) -> list[list[Any]]:
        """On a subscribed connection, return every message that the server has sent up to now."""
        self._connection.send_command("PING")
        messages = []
        while (reply := self._connection.read_response())[0] != b"pong":
            messages.append(reply)
        return messages

    def greet(self, *request: str) -> Any:
        """Ask now, and again whenever the connection is made anew."""
        reply = self.ask(*request)
        self._greeting = request
        self._connection.register_connect_callback(self._greet_again)
        return reply

    def _greet_again(self, connection: Any) -> None:
        connection.send_command(*self._greeting, check_health=False)
        try:
            connection.read_response()
        except exceptions.ResponseError as error:
            connection.disconnect()
            raise exceptions.ConnectionError(str(error)) from None

    def info(self, section: str) -> dict[str, str]:
        """Return a section of INFO. It is empty where INFO is forbidden, as at some hosted services."""
        (reply,) = self.pipeline([("INFO", section)])
        return parse_info(reply) if isinstance(reply, bytes) else {}

    def select(self, db: int) -> None:
        if db != self._db:
            self.ask("SELECT", db)
            self._db = db
            self._connection.db = db  # which redis-py selects when it connects anew

    def close(self) -> None:
        self._connection.disconnect()


def _is_clustered(node: RedisNode) -> bool:
    if info := node.info("cluster"):
        return info.get("cluster_enabled") == "1"
    # Where INFO is forbidden: only a cluster minds that these two names are in different slots.
    (reply,) = node.pipeline([("EXISTS", "a", "b")])
    return isinstance(reply, exceptions.ClusterCrossSlotError)


def _slot_ranges(node: RedisNode) -> list[_SlotRange]:
    ranges = node.ask("CLUSTER", "SLOTS")
    return sorted((first, last, primary[0], primary[1]) for first, last, primary, *_replicas in ranges)


class Endpoint:
    def __init__(self, url: str, options: dict[str, Any]) -> None:
        options = options | {"protocol": 2, "socket_timeout": _REPLY_SECONDS}
        try:
            pool = ConnectionPool.from_url(url, **options)
            self.first = RedisNode(pool.connection_class(**pool.connection_kwargs))
        except (ValueError, TypeError):
            raise CommandError(
                "a Redis URL is redis://[name:password@]host:port[/db], rediss://… or unix://…"
            ) from None
        self._pool = pool
        self.only_db: int | None = pool.connection_kwargs.get("db")
        self.nodes = [self.first]
        self._by_slot: dict[int, RedisNode] = {}
        self._slots: list[_SlotRange] = []

    def __enter__(self) -> Self:
        with translating_errors():
            if _is_clustered(self.first):
                self._find_primaries(self.first)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        for node in (self.first, *self.nodes):
            node.close()

    @property
    def is_cluster(self) -> bool:
        return bool(self._slots)

    def reconnect(self) -> None:
        """Drop every connection. In a cluster, ask the first node that answers for today's primaries."""
        self.close()
        if not self.is_cluster:
            return
        for node in self.nodes:
            with suppress(exceptions.ConnectionError, exceptions.TimeoutError), closing(node):
                self._find_primaries(node)
                return
        self._find_primaries(self.first)

    def have_slots_moved(self) -> bool:
        return self.is_cluster and any(_slot_ranges(node) != self._slots for node in self.nodes)

    def second_connection(self, node: RedisNode) -> RedisNode:
        """Return another connection to one of the nodes."""
        if node is self.first:
            return RedisNode(self._pool.connection_class(**self._pool.connection_kwargs))
        host, _, port = node.address.rpartition(":")
        return self._node_at(host.encode(), int(port))

    def _find_primaries(self, informant: RedisNode) -> None:
        primaries: dict[tuple[bytes, int], RedisNode] = {}
        self._slots = _slot_ranges(informant)
        self._by_slot = {}
        for first, last, host, port in self._slots:
            if (host, port) not in primaries:
                primaries[host, port] = self._node_at(host, port)
            self._by_slot.update(dict.fromkeys(range(first, last + 1), primaries[host, port]))
        self.nodes = list(primaries.values()) or self.nodes

    def _node_at(self, host: bytes, port: int) -> RedisNode:
        """Return another node of the cluster. One with no host is on the same host as the first."""
        options = self._pool.connection_kwargs | {"port": port}
        if host:
            options["host"] = host.decode()
        return RedisNode(self._pool.connection_class(**options))

    def node_for(self, key: bytes) -> RedisNode:
        return self._by_slot.get(key_slot(key), self.nodes[0]) if self._by_slot else self.first

    def sizes(self, node: RedisNode) -> dict[int, int]:
        """Return the number of keys in each database that has any."""
        if self.only_db is not None:
            node.select(self.only_db)
            return {self.only_db: node.ask("DBSIZE")}
        sizes = {}
        for db in range(1 << 16):
            try:
                node.select(db)
            except exceptions.NoPermissionError:
                raise CommandError(
                    "SELECT is not permitted: name one database in the URL, as in /0"
                ) from None
            except exceptions.ResponseError:
                break
            sizes[db] = node.ask("DBSIZE")
        return {db: size for db, size in sizes.items() if size}


def redis_at(url: str) -> Endpoint:
    return Endpoint(url, {"socket_connect_timeout": CONNECT_SECONDS})


def enforcer_at(
    url: str | None, ca_file: File = None, cert_file: File = None, key_file: File = None
) -> Endpoint:
    return Endpoint(*settings(url, ca_file, cert_file, key_file, None))
