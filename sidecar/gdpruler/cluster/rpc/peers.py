"""Calls between enforcers. A connection carries one call at a time, and what a caller holds ends with it."""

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

# In place of a node's id, for a caller that knows only an address.
ANY_NODE = ""
_IDLE_CONNECTIONS = 3


class PeerUnavailable(Unavailable):
    def __init__(self, member: Member, cause: str) -> None:
        super().__init__(f"{member.label} is missing: {cause}")


class RpcContext:
    """The state of one inbound connection. Its locks are released when it closes."""

    def __init__(self) -> None:
        self.locks = contextlib.ExitStack()
        self.slot_losses = 0  # the callee's count when it last told which slots it serves


# Takes the context and the call's arguments, and gives a coroutine or an asynchronous generator.
Service = Callable[..., Any]


class RpcClient:
    """One outbound connection, which is not reused while it holds a lock or is inside a call."""

    def __init__(self, member: Member, connection: RpcConnection) -> None:
        self.member = member
        self.holds_lock = self.is_mid_call = False
        self._connection = connection

    async def call(self, service: str, /, **arguments: Any) -> Any:
        return (await self._ask([self.member.id, service, arguments]))[1]

    async def stream(self, service: str, /, **arguments: Any) -> AsyncIterator[Any]:
        kind, page = await self._ask([self.member.id, service, arguments])
        while kind == "page":
            yield page
            kind, page = await self._ask("next")

    async def _ask(self, request: Any) -> tuple[str, Any]:
        self.is_mid_call = True
        self._connection.send(request)
        try:
            kind, content = await self._connection.receive()
        except RpcDisconnected as error:
            raise PeerUnavailable(self.member, str(error)) from None
        self.is_mid_call = kind == "page"
        if kind == "error":
            raise _raised(self.member, *content)
        return kind, content


class Peers:
    """The server that other enforcers call, and a pool of connections to theirs."""

    def __init__(self, keyring: Keyring, offset: int, own_id: Callable[[], str]) -> None:
        self.services: dict[str, Service] = {}
        self._keyring = keyring
        self._offset = offset
        self._own_id = own_id
        self._own_address = ("", 0)
        self._idle: dict[tuple[str, int], list[RpcConnection]] = {}
        self._inbound: set[RpcConnection] = set()
        self._listener: asyncio.Server | None = None

    async def listen(self, host: str, engine_port: int) -> None:
        port = engine_port + self._offset
        try:
            self._listener = await asyncio.start_server(self._receive, host, port)
        except (OSError, OverflowError) as error:
            raise StartError(f"cannot listen for other enforcers on port {port} of {host}: {error}") from None
        self._own_address = ({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in (
            *self._inbound,
            *(connection for connections in self._idle.values() for connection in connections),
        ):
            connection.close()

    async def call(self, member: Member, service: str, /, **arguments: Any) -> Any:
        async with self.connect(member) as client:
            return await client.call(service, **arguments)

    @contextlib.asynccontextmanager
    async def connect(self, member: Member) -> AsyncIterator[RpcClient]:
        """This enforcer calls itself like any other."""
        address = (
            self._own_address if member.id == self._own_id() else (member.ip, member.port + self._offset)
        )
        idle = self._idle.get(address, [])
        idle[:] = [connection for connection in idle if connection.is_open]
        connection = idle.pop() if idle else await self._dial(member, address)
        client = RpcClient(member, connection)
        try:
            yield client
        finally:
            idle = self._idle.setdefault(address, [])
            if client.holds_lock or client.is_mid_call or len(idle) >= _IDLE_CONNECTIONS:
                connection.close()
            else:
                idle.append(connection)

    async def _dial(self, member: Member, address: tuple[str, int]) -> RpcConnection:
        if not address[0]:
            raise PeerUnavailable(member, "its address is not known")
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                reader, writer = await asyncio.open_connection(*address)
            return await RpcConnection.handshake(reader, writer, self._keyring, calling=True)
        except RpcDisconnected as error:
            raise PeerUnavailable(member, str(error)) from None
        except (OSError, OverflowError):
            raise PeerUnavailable(member, "its enforcer cannot be reached") from None

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            connection, context = (
                await RpcConnection.handshake(reader, writer, self._keyring, calling=False),
                RpcContext(),
            )
            self._inbound.add(connection)
            try:
                while True:
                    request = await connection.receive()
                    connection.send(await self._answer(connection, context, *request))
            finally:
                self._inbound.discard(connection)
                context.locks.close()
                connection.close()

    async def _answer(
        self,
        connection: RpcConnection,
        context: RpcContext,
        node: str,
        service: str,
        arguments: dict[str, Any],
    ) -> list[Any]:
        """Work that has begun is finished, even if the caller is gone."""
        try:
            if node not in (self._own_id(), ANY_NODE):
                raise Unavailable("another node has its address")
            if service not in self.services:
                raise Unavailable(f"its release does not know the call `{service}`")
            work = self.services[service](context, **arguments)
            if not isinstance(work, AsyncGenerator):
                return ["result", await work]
            async with contextlib.aclosing(work):
                async for page in work:
                    connection.send(["page", page])
                    await connection.receive()
            return ["end", None]
        except RpcDisconnected:
            raise
        except Exception as error:
            known = error if isinstance(error, GdprulerError) else log_bug(error)
            return ["error", [known.code, str(known), isinstance(known, AuthenticationError)]]


def _raised(member: Member, code: str, text: str, is_about_credential: bool) -> GdprulerError:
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


async def gather_settled(calls: Iterable[Awaitable[Result]]) -> list[Result | GdprulerError]:
    """Every call runs to its end, whatever becomes of the others."""
    ended: list[Any] = await asyncio.gather(*calls, return_exceptions=True)
    for outcome in ended:
        if isinstance(outcome, BaseException) and not isinstance(outcome, GdprulerError):
            raise outcome
    return ended


async def results(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    found = []
    for outcome in await gather_settled(calls):
        if isinstance(outcome, GdprulerError):
            raise outcome
        found.append(outcome)
    return found
