"""One client's socket: reads requests, keeps its memory bounded, and sends GET and SET down the hot path."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING, cast

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gdpruler import limits
from gdpruler.bugs import log_bug
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.auth.callers import Caller
from gdpruler.resp.client import Client
from gdpruler.resp.dispatch import Dispatcher
from gdpruler.resp.outbox import Outbox
from gdpruler.resp.parser import Parser, ProtocolError

if TYPE_CHECKING:
    from gdpruler.resp.server import Server

# The most requests of one connection that are under way at once, and that are taken in one turn.
WINDOW = 128
TURN_MICROSECONDS = 5000
MOST_HELD = 4
READ_AHEAD_BYTES = 1 << 20
_TTL_UNITS = {b"EX": 1000, b"ex": 1000, b"PX": 1, b"px": 1}


class Connection(asyncio.Protocol):
    def __init__(self, server: Server) -> None:
        self._server = server
        self._core = server.monitor.core
        self._hot = server.monitor.hot
        self._parser = Parser()
        self._loop = asyncio.get_running_loop()
        self._is_reading = True
        self._reader_is_behind = self._at_end = self._is_scheduled = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._outbox = Outbox(self._core, self._transport, self._resume)
        peer = transport.get_extra_info("peername") or ("", 0)
        self.client = Client(self._server, f"{peer[0]}:{peer[1]}")
        self._dispatcher = Dispatcher(self.client, self._outbox, self._resume)
        self._patience = self._loop.call_later(limits.SECONDS_BEFORE_AUTH, self._drop_if_anonymous)
        if len(self._server.connections) >= self._core.spec.limits.max_connections:
            self._transport.write(b"-ERR max number of clients reached\r\n")
            self.client.quits = True
            self._transport.close()
            return
        self._server.connections.add(self)
        self._sign_in_by_certificate()

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self)
        self._patience.cancel()
        self.client.quits = True
        self._dispatcher.abandon()

    def data_received(self, data: bytes) -> None:
        if not self.client.quits:
            self._parser.feed(data)
            self._serve()

    def eof_received(self) -> bool:
        """What was sent before a half close is still answered."""
        self._at_end = True
        self._serve()
        return self._transport.get_extra_info("ssl_object") is None

    def pause_writing(self) -> None:
        self._reader_is_behind = True

    def resume_writing(self) -> None:
        self._reader_is_behind = False
        self._resume()

    def finish(self) -> None:
        """Take no more requests, and close once those under way are answered."""
        self.client.quits = True
        self._resume()

    def abort(self) -> None:
        self._transport.abort()

    def _serve(self) -> None:
        client, outbox, parser, core = self.client, self._outbox, self._parser, self._core
        is_logging = core.log.writable
        outbox.may_be_logged = is_logging or (outbox.may_be_logged and outbox.owed > 0)
        outbox.corked, outbox.awaited = True, False
        now, is_drained = core.clock.now(), False
        caller, turn_ends = self._hot_caller(), now + TURN_MICROSECONDS
        for _ in range(WINDOW - outbox.owed if outbox.held < MOST_HELD else 0):
            if client.is_busy or client.quits or self._reader_is_behind:
                break
            try:
                arguments = parser.next()
            except CommandError as error:
                outbox.owed += 1
                client.quits = isinstance(error, ProtocolError)
                self._dispatcher.refuse(error)
                continue
            if arguments is None:
                is_drained = True
                break
            outbox.owed += 1
            if caller is None or core.outages or not self._try_hot(caller, arguments, now):
                self._dispatcher.handle(arguments)
                now, caller = core.clock.now(), self._hot_caller()
                if outbox.held >= MOST_HELD or (now > turn_ends and parser.buffered):
                    break
        outbox.corked = False
        if not outbox.owed or client.is_busy:
            outbox.flush()
        if not is_drained or self._at_end or not self._is_reading:
            self._pace(is_drained)

    def _hot_caller(self) -> Caller | None:
        client, session = self.client, self.client.session
        self._parser.value_limit = None if session is None else self._core.value_limit
        caller = None if session is None else session.cached
        if caller is None or caller.directory is not self._core.directory or client.queue is not None:
            return None
        return caller if self._core.log.writable else None

    def _try_hot(self, caller: Caller, arguments: list[bytes], now: int) -> bool:
        name, count, db = arguments[0], len(arguments), self.client.db
        try:
            if name == b"GET" or name == b"get":
                return count == 2 and self._hot.get(caller, db, arguments[1], now, self._outbox)
            if name != b"SET" and name != b"set":
                return False
            ttl = 0
            if count != 3:
                unit, amount = (_TTL_UNITS.get(arguments[3]), arguments[4]) if count == 5 else (None, b"")
                if unit is None or not amount.isdigit() or amount[0] == 48 or len(amount) > 12:
                    return False
                ttl = now // 1000 + unit * int(amount)
            return self._hot.set(caller, db, arguments[1], arguments[2], ttl, now, self._outbox)
        except Exception as error:
            log_bug(error)
            self.client.quits = True  # whether a reply is still to come is not known
            self._transport.abort()
            return True

    def _pace(self, is_drained: bool) -> None:
        """Decide how to go on, after a turn that left something undone."""
        client, outbox, buffered = self.client, self._outbox, self._parser.buffered
        if self._transport.is_closing():
            return
        ends = client.quits or (self._at_end and (is_drained or client.blocked is not None))
        if ends and client.blocked is not None:
            self._transport.close()
        elif outbox.owed or outbox.held:
            outbox.awaited = True
        elif ends:
            self._transport.close()
        elif not is_drained and not self._reader_is_behind:
            self._resume()
        if self._reader_is_behind:
            # Many clients send a whole pipeline before they read, so reading must go on, up to a limit.
            if buffered > self._core.value_limit + limits.REQUEST_SLACK_BYTES or (
                buffered and not client.session
            ):
                self._transport.abort()
                return
            wants_more = True
        else:
            wants_more = is_drained or buffered < (
                READ_AHEAD_BYTES if client.session else limits.BYTES_BEFORE_AUTH
            )
        if wants_more != self._is_reading and not self._at_end and not self._transport.is_closing():
            self._is_reading = wants_more
            (self._transport.resume_reading if wants_more else self._transport.pause_reading)()

    def _resume(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._loop.call_soon(self._serve_again)

    def _serve_again(self) -> None:
        self._is_scheduled = False
        if not self._transport.is_closing():
            self._serve()

    def _drop_if_anonymous(self) -> None:
        if self.client.session is None:
            self._transport.abort()

    def _sign_in_by_certificate(self) -> None:
        tls = self._transport.get_extra_info("ssl_object")
        if tls is not None and (certificate := tls.getpeercert(binary_form=True)):
            key = x509.load_der_x509_certificate(certificate).public_key()
            try:
                session = self._server.monitor.login_with_key(
                    key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
                )
            except GdprulerError:
                return  # it can still sign in with a token
            self.client.sign_in(session)
