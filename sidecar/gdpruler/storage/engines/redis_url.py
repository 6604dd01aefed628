"""Connects to Redis, and makes sure that no other enforcer is using it."""

from __future__ import annotations

import socket
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple, cast
from urllib.parse import parse_qs, unquote, urlsplit

import hiredis

from gdpruler.errors import StartError, Unavailable

TIMEOUT_SECONDS = 3.0
# A live enforcer pings every second. One silent for this long has lost its machine or its network.
ABANDONED_SECONDS = 15

# Its published type takes only one argument.
pack_command = cast(Callable[[tuple[bytes | str, ...]], bytes], hiredis.pack_command)


class InUse(StartError):
    pass


class Target(NamedTuple):
    host: str
    port: int
    path: str
    credentials: tuple[str, ...]
    db: int
    tls: ssl.SSLContext | None

    @classmethod
    def parse(cls, url: str) -> Target:
        try:
            parts = urlsplit(url)
            options = {name: values[-1] for name, values in parse_qs(parts.query).items()}
            is_unix = parts.scheme == "unix"
            if not (parts.path if is_unix else parts.scheme in ("redis", "rediss") and parts.hostname):
                raise ValueError
            db = int(options.get("db") or ("" if is_unix else parts.path.strip("/")) or 0)
            port = parts.port or 6379
        except ValueError:
            raise StartError(
                "the backend is rocksdb, redis://host:port, rediss://… or unix:///path"
            ) from None
        tls = None
        if parts.scheme == "rediss":
            try:
                tls = ssl.create_default_context(cafile=options.get("ssl_ca_certs"))
            except OSError as error:
                raise StartError(f"cannot read the backend's CA file: {error}") from None
        credentials = tuple(unquote(part) for part in (parts.username, parts.password) if part)
        return cls(parts.hostname or "", port, unquote(parts.path) if is_unix else "", credentials, db, tls)

    def __repr__(self) -> str:
        return self.path or f"{self.host}:{self.port}"


def ask_aside(target: Target, *arguments: str) -> Any:
    """Blocks. On a connection of its own, so that a refusal does not disturb the clients' requests."""
    with connect(target) as link:
        try:
            return _ask(link, *arguments)
        except (OSError, hiredis.ProtocolError, StartError) as error:
            raise Unavailable(str(error)) from None


def is_clustered(url: str) -> bool:
    """Blocks. One that does not answer yet counts as plain, which is checked again once it does."""
    try:
        return b"cluster_enabled:1" in ask_aside(Target.parse(url), "INFO", "cluster")
    except Unavailable:
        return False


def connect(target: Target, run: str | None = None) -> socket.socket:
    """Blocks. With `run`, the connection's name claims the data, so the claim ends with the process."""
    link = socket.socket(socket.AF_UNIX) if target.path else None
    try:
        if link:
            link.settimeout(TIMEOUT_SECONDS)
            link.connect(target.path)
        else:
            link = socket.create_connection((target.host, target.port), TIMEOUT_SECONDS)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if target.tls:
            link = target.tls.wrap_socket(link, server_hostname=target.host)
        if target.credentials:
            _ask(link, "AUTH", *target.credentials)
        if target.db:
            _ask(link, "SELECT", str(target.db))
        _ask(link, "PING")
        if run:
            _claim(link, f"gdpruler-{target.db}-", run)
    except BaseException as error:
        if link:
            link.close()
        if isinstance(error, OSError | hiredis.ProtocolError):
            raise Unavailable(f"cannot reach Redis at {target!r}: {error}") from None
        raise
    return link


def _claim(link: socket.socket, family: str, run: str) -> None:
    _ask(link, "CLIENT", "SETNAME", family + run)
    own_id = str(_ask(link, "CLIENT", "ID"))
    for line in _ask(link, "CLIENT", "LIST").decode(errors="replace").splitlines():
        client = dict(field.partition("=")[::2] for field in line.split())
        if client.get("name", "").startswith(family) and client["id"] != own_id:
            if client["name"] != family + run and int(client["idle"]) < ABANDONED_SECONDS:
                raise InUse("another enforcer is using this Redis")
            # Also an earlier connection of our own: what is still in its buffers must not land later.
            _ask(link, "CLIENT", "KILL", "ID", client["id"])


def _ask(link: socket.socket, *arguments: str) -> Any:
    link.sendall(pack_command(arguments))
    reader = hiredis.Reader()
    while (reply := reader.gets()) is False:
        received = link.recv(1 << 16)
        if not received:
            raise ConnectionError("it closed the connection")
        reader.feed(received)
    if isinstance(reply, hiredis.ReplyError):
        refusal = Unavailable if str(reply).startswith(("LOADING", "BUSY")) else StartError
        raise refusal(f"Redis refused {arguments[0]}: {reply}")
    return reply
