"""Calls between enforcers. A connection carries one call at a time, and what a caller holds ends with it."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from typing import Any, TypeVar

from gdpruler.bugs import log_bug
from gdpruler.cluster.rpc.connection import GREETING_SECONDS, Broken, Wire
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
_IDLE_WIRES = 3


class Missing(Unavailable):
    def __init__(self, member: Member, cause: str) -> None:
        super().__init__(f"{member.label} is missing: {cause}")


class Guest:
    """The other end of a connection that came in."""

    def __init__(self) -> None:
        self.holds = contextlib.ExitStack()
        self.turnover = 0


# Takes the guest and the call's arguments, and gives a coroutine or an asynchronous generator.
Service = Callable[..., Any]


class Visit:
    def __init__(self, member: Member, wire: Wire) -> None:
        self.member = member
        self.is_holding = self.is_mid_call = False
        self._wire = wire

    async def call(self, service: str, /, **arguments: Any) -> Any:
        return (await self._ask([self.member.id, service, arguments]))[1]

    async def stream(self, service: str, /, **arguments: Any) -> AsyncIterator[Any]:
        kind, page = await self._ask([self.member.id, service, arguments])
        while kind == "page":
            yield page
            kind, page = await self._ask("next")

    async def _ask(self, request: Any) -> tuple[str, Any]:
        self.is_mid_call = True
        self._wire.send(request)
        try:
            kind, content = await self._wire.receive()
        except Broken as error:
            raise Missing(self.member, str(error)) from None
        self.is_mid_call = kind == "page"
        if kind == "error":
            raise _raised(self.member, *content)
        return kind, content


class Peers:
    def __init__(self, keyring: Keyring, offset: int, own_id: Callable[[], str]) -> None:
        self.services: dict[str, Service] = {}
        self._keyring = keyring
        self._offset = offset
        self._own_id = own_id
        self._own_address = ("", 0)
        self._idle: dict[tuple[str, int], list[Wire]] = {}
        self._guests: set[Wire] = set()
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
        for wire in (*self._guests, *(wire for wires in self._idle.values() for wire in wires)):
            wire.close()

    async def call(self, member: Member, service: str, /, **arguments: Any) -> Any:
        async with self.visit(member) as visit:
            return await visit.call(service, **arguments)

    @contextlib.asynccontextmanager
    async def visit(self, member: Member) -> AsyncIterator[Visit]:
        """This enforcer calls itself like any other."""
        address = (
            self._own_address if member.id == self._own_id() else (member.ip, member.port + self._offset)
        )
        idle = self._idle.get(address, [])
        idle[:] = [wire for wire in idle if wire.is_open]
        wire = idle.pop() if idle else await self._dial(member, address)
        visit = Visit(member, wire)
        try:
            yield visit
        finally:
            idle = self._idle.setdefault(address, [])
            if visit.is_holding or visit.is_mid_call or len(idle) >= _IDLE_WIRES:
                wire.close()
            else:
                idle.append(wire)

    async def _dial(self, member: Member, address: tuple[str, int]) -> Wire:
        if not address[0]:
            raise Missing(member, "its address is not known")
        try:
            async with asyncio.timeout(GREETING_SECONDS):
                reader, writer = await asyncio.open_connection(*address)
            return await Wire.greet(reader, writer, self._keyring, calling=True)
        except Broken as error:
            raise Missing(member, str(error)) from None
        except (OSError, OverflowError):
            raise Missing(member, "its enforcer cannot be reached") from None

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            wire, guest = await Wire.greet(reader, writer, self._keyring, calling=False), Guest()
            self._guests.add(wire)
            try:
                while True:
                    request = await wire.receive()
                    wire.send(await self._answer(wire, guest, *request))
            finally:
                self._guests.discard(wire)
                guest.holds.close()
                wire.close()

    async def _answer(
        self, wire: Wire, guest: Guest, node: str, service: str, arguments: dict[str, Any]
    ) -> list[Any]:
        """Work that has begun is finished, even if the caller is gone."""
        try:
            if node not in (self._own_id(), ANY_NODE):
                raise Unavailable("another node has its address")
            if service not in self.services:
                raise Unavailable(f"its release does not know the call `{service}`")
            work = self.services[service](guest, **arguments)
            if not isinstance(work, AsyncGenerator):
                return ["result", await work]
            async with contextlib.aclosing(work):
                async for page in work:
                    wire.send(["page", page])
                    await wire.receive()
            return ["end", None]
        except Broken:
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


async def outcomes(calls: Iterable[Awaitable[Result]]) -> list[Result | GdprulerError]:
    """Every call runs to its end, whatever becomes of the others."""
    ended: list[Any] = await asyncio.gather(*calls, return_exceptions=True)
    for outcome in ended:
        if isinstance(outcome, BaseException) and not isinstance(outcome, GdprulerError):
            raise outcome
    return ended


async def results(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    found = []
    for outcome in await outcomes(calls):
        if isinstance(outcome, GdprulerError):
            raise outcome
        found.append(outcome)
    return found
