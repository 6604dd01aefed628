"""Calls between enforcers.

A call is `[node id, service, arguments]`. Its answer is `["result", value]` or `["error", description]`. A
service that streams sends `["page", value]`, waits for "next" after each, and closes with `["end", None]`.

- A connection carries one call at a time.
- A lock that a caller takes belongs to its connection, and ends with it. So a dead caller blocks nobody.
- Work that has begun is finished, even if the caller is gone.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from typing import Any, TypeVar

from gdpruler.bugs import log_bug
from gdpruler.cluster.rpc.connection import HANDSHAKE_SECONDS, RpcConnection, RpcDisconnected
from gdpruler.cluster.topology import Member
from gdpruler.errors import (
    AuthenticationError,
    CommandError,
    Denied,
    GdprulerError,
    IntegrityError,
    StartError,
    Unavailable,
)
from gdpruler.keyring import Keyring

Result = TypeVar("Result")
# Takes the context and the call's arguments, and gives a coroutine or an asynchronous generator.
Service = Callable[..., Any]

# In place of a node's id, for a caller that knows only an address.
ANY_NODE = ""
_MAX_IDLE_CONNECTIONS = 3  # to each peer
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class PeerUnavailable(Unavailable):
    def __init__(self, member: Member, cause: str) -> None:
        super().__init__(f"{member.label} is missing: {cause}")


class CallCutShort(PeerUnavailable):
    """The connection broke after the call was sent, so the other enforcer may have run it."""


class RpcContext:
    """Stands for one inbound connection. What is pushed on `locks` is released when that closes."""

    def __init__(self) -> None:
        self.locks = contextlib.ExitStack()
        self.slot_losses = 0  # the callee's count when it last told which slots it serves

    def note_slot_losses(self, count: int) -> None:
        self.slot_losses = count


class RpcClient:
    """One outbound connection."""

    def __init__(self, member: Member, connection: RpcConnection) -> None:
        self.member = member
        self._connection = connection
        self._has_lock = False
        self._is_mid_call = False

    @property
    def is_reusable(self) -> bool:
        return not (self._has_lock or self._is_mid_call)

    def begin_lock(self) -> None:
        """Note that the next call takes a lock. Unless `end_lock` follows, the connection is then closed."""
        self._has_lock = True

    def end_lock(self) -> None:
        self._has_lock = False

    async def call(self, service: str, /, **arguments: Any) -> Any:
        _, result = await self._ask([self.member.id, service, arguments])
        return result

    async def stream(self, service: str, /, **arguments: Any) -> AsyncIterator[Any]:
        kind, page = await self._ask([self.member.id, service, arguments])
        while kind == "page":
            yield page
            kind, page = await self._ask("next")

    async def _ask(self, request: Any) -> tuple[str, Any]:
        """Send a request, and return the kind and the content of its answer."""
        self._is_mid_call = True
        self._connection.send(request)
        try:
            kind, content = await self._connection.receive()
        except RpcDisconnected as error:
            raise CallCutShort(self.member, str(error)) from None
        self._is_mid_call = kind == "page"
        if kind == "error":
            raise _unpack_error(self.member, content)
        return kind, content


class Peers:
    """The server that other enforcers call, and a pool of connections to theirs."""

    def __init__(self, keyring: Keyring, offset: int, own_id: Callable[[], str]) -> None:
        self._keyring = keyring
        self._offset = offset  # from an engine's port to its enforcer's
        self._own_id = own_id
        self._own_address = ("", 0)
        self._services: dict[str, Service] = {}
        self._idle: dict[tuple[str, int], list[RpcConnection]] = {}
        self._inbound: set[RpcConnection] = set()
        self._listener: asyncio.Server | None = None

    def offer(self, name: str, service: Service) -> None:
        """Answer calls of that name. The names of the service's parameters are part of the format."""
        self._services[name] = service

    async def listen(self, host: str, engine_port: int) -> None:
        port = engine_port + self._offset
        try:
            self._listener = await asyncio.start_server(self._serve, host, port)
        except (OSError, OverflowError) as error:
            raise StartError(f"cannot listen for other enforcers on port {port} of {host}: {error}") from None
        self._own_address = (_LOOPBACK_OF.get(host, host), port)

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in self._inbound:
            connection.close()
        for idle in self._idle.values():
            for connection in idle:
                connection.close()

    # Calling.

    async def call(self, member: Member, service: str, /, **arguments: Any) -> Any:
        async with self.connect(member) as client:
            return await client.call(service, **arguments)

    async def call_each(self, members: Iterable[Member], service: str, /, **arguments: Any) -> list[Any]:
        """Call all members at once, and return their results. If any fails, raise once all have ended."""
        return await gather_results(self.call(member, service, **arguments) for member in members)

    async def try_each(self, members: Iterable[Member], service: str, /, **arguments: Any) -> list[Any]:
        """Call all members at once, and return each one's result or GdprulerError."""
        return await gather_outcomes(self.call(member, service, **arguments) for member in members)

    @contextlib.asynccontextmanager
    async def connect(self, member: Member) -> AsyncIterator[RpcClient]:
        """Lend a connection to the member. This enforcer calls itself like any other."""
        is_self = member.id == self._own_id()
        address = self._own_address if is_self else (member.ip, member.port + self._offset)
        connection = self._take_idle(address) or await self._dial(member, address)
        client = RpcClient(member, connection)
        try:
            yield client
        finally:
            idle = self._idle.setdefault(address, [])
            if client.is_reusable and len(idle) < _MAX_IDLE_CONNECTIONS:
                idle.append(connection)
            else:
                connection.close()

    def _take_idle(self, address: tuple[str, int]) -> RpcConnection | None:
        idle = self._idle.get(address, [])
        idle[:] = [connection for connection in idle if connection.is_open]
        return idle.pop() if idle else None

    async def _dial(self, member: Member, address: tuple[str, int]) -> RpcConnection:
        host, port = address
        if not host:
            raise PeerUnavailable(member, "its address is not known")
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                reader, writer = await asyncio.open_connection(host, port)
            return await RpcConnection.handshake(reader, writer, self._keyring, calling=True)
        except RpcDisconnected as error:
            raise PeerUnavailable(member, str(error)) from None
        except (OSError, OverflowError):
            raise PeerUnavailable(member, "its enforcer cannot be reached") from None

    # Answering.

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            connection = await RpcConnection.handshake(reader, writer, self._keyring, calling=False)
            context = RpcContext()
            self._inbound.add(connection)
            try:
                while True:
                    node_id, service, arguments = await connection.receive()
                    connection.send(await self._answer(connection, context, node_id, service, arguments))
            finally:
                self._inbound.discard(connection)
                context.locks.close()
                connection.close()

    async def _answer(
        self,
        connection: RpcConnection,
        context: RpcContext,
        node_id: str,
        name: str,
        arguments: dict[str, Any],
    ) -> list[Any]:
        """Run one call, send its pages if it has any, and return its last message."""
        try:
            if node_id not in (self._own_id(), ANY_NODE):
                raise Unavailable("another node has its address")
            service = self._services.get(name)
            if service is None:
                raise Unavailable(f"its release does not know the call `{name}`")
            work = service(context, **arguments)
            if not isinstance(work, AsyncGenerator):
                return ["result", await work]
            async with contextlib.aclosing(work):
                async for page in work:
                    connection.send(["page", page])
                    await connection.receive()
            return ["end", None]
        except RpcDisconnected:
            raise
        except GdprulerError as error:
            return ["error", _pack_error(error)]
        except Exception as error:
            return ["error", _pack_error(log_bug(error))]


def _pack_error(error: GdprulerError) -> list[Any]:
    return [error.code, str(error), isinstance(error, AuthenticationError)]


def _unpack_error(member: Member, packed: list[Any]) -> GdprulerError:
    """Return the error to raise here for one that the member raised."""
    code, text, is_about_credential = packed
    if code == Denied.code:
        reason, _, message = text.partition(": ")
        return Denied(reason, message)
    if code == IntegrityError.code:
        return IntegrityError(f"{text} (on node {member.id[:8]})")
    if is_about_credential:  # it was good here, so the two have different policies just now
        return Unavailable(f"{member.label} does not accept the credential: {text}")
    if code in (Unavailable.code, "CLUSTERDOWN"):
        return Unavailable(f"{member.label}: {text}")
    return CommandError(text, code)


async def gather_outcomes(calls: Iterable[Awaitable[Result]]) -> list[Result | GdprulerError]:
    """Run every call to its end, whatever becomes of the others, and return each one's result or error."""
    outcomes: list[Any] = await asyncio.gather(*calls, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException) and not isinstance(outcome, GdprulerError):
            raise outcome
    return outcomes


async def gather_results(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    """Run every call to its end, and then return their results or raise the first one's error."""
    results = []
    for outcome in await gather_outcomes(calls):
        if isinstance(outcome, GdprulerError):
            raise outcome
        results.append(outcome)
    return results
