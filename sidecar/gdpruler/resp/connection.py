"""One client's socket: reads its requests, answers them in turns, and keeps its memory bounded.

All clients share one loop, so a connection answers only for a short turn, and then lets the others go. It
takes no further request while one is waiting for something, while several turns' replies are pending, or
while the client does not read. Input then piles up, until the connection stops reading too.
"""

from __future__ import annotations

import asyncio
import logging
from time import monotonic
from typing import Final

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.resp.batch import Served
from gdpruler.resp.client import Client, ServerState
from gdpruler.resp.dispatch import Dispatcher
from gdpruler.resp.outbox import Outbox
from gdpruler.resp.parser import Parser, ProtocolError

logger: Final = logging.getLogger(__name__)

# A connection's turn ends after so much time, or so many bytes of replies.
TURN_SECONDS: Final = 0.003
TURN_BYTES: Final = 1 << 18
# The most turns whose replies wait for the engine or the log.
MOST_PENDING_TURNS: Final = 4
READ_AHEAD_BYTES: Final = 1 << 20


class Connection(Served):
    """One client's socket. It acts as an `asyncio.Protocol`, from which a compiled class cannot inherit."""

    def __init__(self, server: ServerState, connections: set[Connection]) -> None:
        """Prepare a connection, which is among `connections` for as long as it is open."""
        self._server = server
        self._connections = connections
        self._commands = server.commands
        self._batch = server.batch
        self._parser = Parser()
        self._is_reading = True
        self._reader_is_behind = False
        self._input_has_ended = False
        self._is_scheduled = False

    # What the loop calls.

    def connection_made(self, transport: asyncio.Transport) -> None:
        server = self._server
        peer = transport.get_extra_info("peername") or ("", 0)
        self._transport = transport
        self._client = Client(server, self, f"{peer[0]}:{peer[1]}")
        self._outbox = Outbox(server.acknowledgements, server.log_durability, self._batch, self, transport)
        self._dispatcher = Dispatcher(self._client, self, self._parser, self._outbox)
        self._sign_in_timer = server.loop.call_later(limits.SECONDS_BEFORE_AUTH, self._drop_if_anonymous)
        if not server.admit(self._client):
            transport.write(b"-ERR max number of clients reached\r\n")
            self._client.quit()
            transport.close()
            return
        self._connections.add(self)
        self._sign_in_by_certificate()

    def connection_lost(self, error: BaseException | None) -> None:
        self._connections.discard(self)
        self._server.forget(self._client)
        self._sign_in_timer.cancel()
        self._client.quit()
        self._client.stop_listening()
        self._dispatcher.abandon()

    def data_received(self, data: bytes) -> None:
        if self._client.quits:
            return
        is_one_request = self._parser.feed(data, self._value_limit())
        if is_one_request:
            self._batch.add(self)
        else:
            self.serve()

    def eof_received(self) -> bool:
        """Answer what was sent before a half close. Return whether the transport can stay open for that."""
        self._input_has_ended = True
        self.serve()
        return self._transport.get_extra_info("ssl_object") is None

    def pause_writing(self) -> None:
        self._reader_is_behind = True

    def resume_writing(self) -> None:
        self._reader_is_behind = False
        self.serve_soon()

    # What the server and the connection's parts call.

    def finish(self) -> None:
        """Take no more requests, and close once those under way are answered."""
        self._client.quit()
        self.serve_soon()

    def abort(self) -> None:
        self._transport.abort()

    def serve(self) -> None:
        if self._client.pushes:
            self._add_pushes()
        is_drained = self._answer_requests()
        self._outbox.end_turn()
        if not is_drained or self._input_has_ended or not self._is_reading:
            self._plan_next_turn(is_drained)

    def serve_soon(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._server.loop.call_soon(self._serve_as_scheduled)

    def send_pushes(self) -> None:
        if self._client.pushes and not self._transport.is_closing():
            self._add_pushes()
            self._outbox.end_turn()

    # One turn.

    def _answer_requests(self) -> bool:
        """Answer requests until the turn is used up. Return True if no input is left to answer."""
        client = self._client
        parser = self._parser
        dispatcher = self._dispatcher
        may_take_requests = not (
            dispatcher.is_busy
            or dispatcher.is_resting
            or self._reader_is_behind
            or self._outbox.pending_turns >= MOST_PENDING_TURNS
        )
        arguments = dispatcher.begin_turn()
        turn_ends_at = 0.0
        while True:
            if arguments is None:
                if client.quits or not may_take_requests:
                    return False
                arguments = parser.take_ready() or self._parse()
                if arguments is None:
                    return True
            # A request that the parser has refused has no arguments, and has had its reply.
            if arguments and not dispatcher.answer(arguments):
                return parser.is_empty and not (self._input_has_ended or client.quits)
            if client.pushes:
                self._add_pushes()
            if parser.is_empty:
                return not client.quits
            # The clock is read only in a pipeline, since most turns have a single request.
            now = monotonic()
            if turn_ends_at == 0.0:
                turn_ends_at = now + TURN_SECONDS
            if now > turn_ends_at or self._outbox.turn_bytes > TURN_BYTES or dispatcher.is_resting:
                return False
            arguments = None

    def _parse(self) -> list[bytes] | None:
        try:
            return self._parser.next(self._value_limit())
        except CommandError as error:
            if isinstance(error, ProtocolError):
                self._client.quit()
            self._dispatcher.refuse(error)
            return []

    def _value_limit(self) -> int | None:
        return None if self._client.session is None else self._commands.value_limit()

    def _add_pushes(self) -> None:
        self._outbox.add_pushes(self._client.take_pushes())
        transport = self._transport
        if not transport.is_closing() and transport.get_write_buffer_size() > limits.UNREAD_BYTES:
            logger.warning("a client has left %d bytes unread, and is cut off", limits.UNREAD_BYTES)
            self._client.stop_listening()
            transport.abort()

    # Between turns.

    def _plan_next_turn(self, is_drained: bool) -> None:
        """Decide how to go on, after a turn that has left something undone."""
        self._batch.flush()
        if self._transport.is_closing():
            return
        client = self._client
        is_over = client.quits or (self._input_has_ended and (is_drained or client.is_blocked))
        if is_over and client.is_blocked:
            self._transport.close()
        elif self._dispatcher.is_busy or self._dispatcher.is_resting:
            pass  # the dispatcher gives the next turn
        elif self._outbox.pending_turns:
            self._outbox.resume_after_next_write()
        elif is_over:
            self._transport.close()
        elif not is_drained and not self._reader_is_behind:
            self.serve_soon()
        self._limit_input(is_drained)

    def _limit_input(self, is_drained: bool) -> None:
        buffered = self._parser.buffered
        is_signed_in = self._client.session is not None
        if not self._reader_is_behind:
            most_bytes = READ_AHEAD_BYTES if is_signed_in else limits.BYTES_BEFORE_AUTH
            self._set_reading(is_drained or buffered < most_bytes)
            return
        # Many clients send a whole pipeline before they read, so reading must go on, up to a limit.
        most_bytes = self._commands.value_limit() + limits.REQUEST_SLACK_BYTES if is_signed_in else 0
        if buffered > most_bytes:
            self._transport.abort()
        else:
            self._set_reading(True)

    def _set_reading(self, is_reading: bool) -> None:
        if is_reading == self._is_reading or self._input_has_ended or self._transport.is_closing():
            return
        self._is_reading = is_reading
        if is_reading:
            self._transport.resume_reading()
        else:
            self._transport.pause_reading()

    def _serve_as_scheduled(self) -> None:
        self._is_scheduled = False
        if not self._transport.is_closing():
            self.serve()

    # Signing in.

    def _drop_if_anonymous(self) -> None:
        if self._client.session is None:
            self._transport.abort()

    def _sign_in_by_certificate(self) -> None:
        tls = self._transport.get_extra_info("ssl_object")
        certificate = None if tls is None else tls.getpeercert(binary_form=True)
        if not certificate:
            return
        key = x509.load_der_x509_certificate(certificate).public_key()
        der = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        try:
            session = self._server.sign_in.with_key(der)
        except GdprulerError:
            return  # it can still sign in with a token
        self._client.sign_in(session)
