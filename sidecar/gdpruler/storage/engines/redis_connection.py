"""One pipelined connection to Redis. Every link from an enforcer to a Redis is one of these."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, cast

import hiredis

from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.engines.interface import Callback, answer
from gdpruler.storage.engines.redis_login import AuthArguments, RedisLogin
from gdpruler.storage.engines.redis_url import Target
from gdpruler.storage.engines.redis_wire import EncodedCommands, ReplyQueue

RedisCommand = tuple[bytes | str | int, ...]

TIMEOUT_SECONDS = 3.0
# The errors of a Redis that will take the command later.
_PASSING_ERRORS = ("LOADING", "BUSY")
# Its published type takes only one argument.
_pack_command = cast(Callable[[RedisCommand], bytes], hiredis.pack_command)


class RedisRefusal(Exception):
    """Redis has answered a command with an error. The connection can still be used."""

    def __init__(self, command: RedisCommand, reason: str) -> None:
        super().__init__(reason)
        self.command = command
        self.name = str(command[0])


class RedisConnection(asyncio.Protocol):
    def __init__(self) -> None:
        self.failure: Unavailable | None = None
        self.signed_in_with: AuthArguments = ()
        self._on_failure: Callable[[str], None] | None = None
        self._replies = ReplyQueue()
        self._has_received = False  # since `has_moved` was last asked
        self._unsent_bytes = 0  # at that time

    @classmethod
    async def open(cls, target: Target) -> RedisConnection:
        """Connect and sign in. Raise Unavailable if that may work later, and StartError if it is refused."""
        loop = asyncio.get_running_loop()
        connection = cls()
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                if target.path:
                    await loop.create_unix_connection(lambda: connection, target.path)
                else:
                    await loop.create_connection(lambda: connection, target.host, target.port, ssl=target.tls)
        except (OSError, UnicodeError) as error:  # the latter is for a malformed host name
            raise Unavailable(f"cannot reach Redis at {target!r}: {str(error) or 'no answer'}") from None
        try:
            await connection._sign_in(target.login)
            if target.db:
                await connection.require("SELECT", target.db)
            await connection.require("PING")
        except BaseException:
            connection.close()
            raise
        return connection

    @classmethod
    async def open_while_serving(cls, target: Target) -> RedisConnection:
        """Connect for an enforcer that has started, to which a refusal is only an outage."""
        try:
            return await cls.open(target)
        except StartError as error:
            raise Unavailable(str(error)) from None

    async def _sign_in(self, login: RedisLogin) -> None:
        for arguments in login.candidates():
            if not arguments:
                return
            (reply,) = await self.replies_while_starting([("AUTH", *arguments)])
            if not isinstance(reply, hiredis.ReplyError):
                login.note_accepted(arguments)
                self.signed_in_with = arguments
                return
        # Redis may quote the arguments of a command that it refuses.
        cause, _, _ = str(reply).partition(", with args")
        raise StartError(f"Redis refused AUTH: {cause}")

    def sign_in_again(self, arguments: AuthArguments) -> None:
        """Send AUTH between the requests of a watched connection, which a refusal would end."""
        self.signed_in_with = arguments
        self.send([("AUTH", *arguments)], lambda replies: None)

    def watch(self, on_failure: Callable[[str], None]) -> None:
        """Tell `on_failure` why the connection ends.

        From now on an error reply ends it too, since later requests may rely on the one that was refused.
        """
        self._on_failure = on_failure

    def send_encoded(self, commands: EncodedCommands, callback: Callback, wants_list: bool) -> None:
        """Send the commands, and call back with the list of their replies, or else with the last one."""
        if self.failure:
            callback(self.failure)
            return
        data = commands.finish()
        self._replies.expect(commands.count, callback, wants_list)
        self._transport.write(data)

    def send(self, commands: Sequence[RedisCommand], callback: Callback) -> None:
        """Send at least one command, and call back with the list of their replies."""
        if self.failure:
            callback(self.failure)
            return
        data = b"".join(map(_pack_command, commands))
        self._replies.expect(len(commands), callback, True)
        self._transport.write(data)

    async def call(self, commands: Sequence[RedisCommand], seconds: float | None = None) -> list[Any]:
        """Return the commands' replies, or raise RedisRefusal for the first that is an error."""
        if not commands:
            return []
        replies = await self._replies_to(commands, seconds)
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, hiredis.ReplyError):
                raise RedisRefusal(command, str(reply))
        return replies

    async def _replies_to(self, commands: Sequence[RedisCommand], seconds: float | None) -> list[Any]:
        try:
            async with asyncio.timeout(seconds):
                replies: list[Any] = await answer(self.send, commands)
        except TimeoutError:
            self.close("it does not answer")
            raise Unavailable("the engine does not answer") from None
        return replies

    # Setting up, before the connection is watched.

    async def replies_while_starting(self, commands: Sequence[RedisCommand]) -> list[Any]:
        """Return the replies, errors included. Raise Unavailable if Redis takes no commands just now."""
        replies = await self._replies_to(commands, TIMEOUT_SECONDS)
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, hiredis.ReplyError) and str(reply).startswith(_PASSING_ERRORS):
                raise Unavailable(f"Redis refused {command[0]!s}: {reply}")
        return replies

    async def require(self, *command: bytes | str | int) -> Any:
        """Return the reply to a command, or raise StartError if Redis refuses it."""
        (reply,) = await self.replies_while_starting([command])
        if isinstance(reply, hiredis.ReplyError):
            raise StartError(f"Redis refused {command[0]!s}: {reply}")
        return reply

    async def attempt(self, *command: bytes | str | int) -> Any:
        """Return the reply to a command, or None if Redis refuses it."""
        (reply,) = await self.replies_while_starting([command])
        return None if isinstance(reply, hiredis.ReplyError) else reply

    # The transport.

    def has_moved(self) -> bool:
        """Return whether it is idle, or any byte has come or gone since this was last asked."""
        unsent_bytes = self._transport.get_write_buffer_size()
        has_moved = self._has_received or unsent_bytes < self._unsent_bytes
        self._has_received = False
        self._unsent_bytes = unsent_bytes
        return has_moved or self._replies.is_empty

    def close(self, cause: str = "it was closed") -> None:
        """End the connection, and fail every request that is not answered."""
        if self.failure:
            return
        self.failure = Unavailable(f"the engine failed ({cause}); a write may or may not have been made")
        self._transport.abort()
        if self._on_failure:
            self._on_failure(cause)
        self._replies.fail(self.failure)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the connection broke")

    def data_received(self, data: bytes) -> None:
        self._has_received = True
        cause = self._replies.feed(data, self._on_failure is not None)
        if cause is not None:
            self.close(cause)
