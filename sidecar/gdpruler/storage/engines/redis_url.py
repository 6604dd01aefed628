"""Where a Redis is, and how to sign in to it."""

from __future__ import annotations

import ssl
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from gdpruler.errors import StartError

_DEFAULT_PORT = 6379


class Target(NamedTuple):
    host: str
    port: int
    path: str  # of a Unix socket, which is then used in place of host and port
    credentials: tuple[str, ...]  # the arguments of AUTH
    db: int
    tls: ssl.SSLContext | None

    @classmethod
    def parse(cls, url: str) -> Target:
        try:
            return cls._parse(url)
        except ValueError:
            raise StartError(
                "the backend is rocksdb, redis://host:port, rediss://… or unix:///path"
            ) from None

    @classmethod
    def _parse(cls, url: str) -> Target:
        parts = urlsplit(url)
        options = {name: values[-1] for name, values in parse_qs(parts.query).items()}
        if parts.scheme == "unix" and parts.path:
            socket_path = unquote(parts.path)
            db_in_path = ""
        elif parts.scheme in ("redis", "rediss") and parts.hostname:
            socket_path = ""
            db_in_path = parts.path.strip("/")
        else:
            raise ValueError
        return cls(
            host=parts.hostname or "",
            port=parts.port or _DEFAULT_PORT,
            path=socket_path,
            credentials=tuple(unquote(part) for part in (parts.username, parts.password) if part),
            db=int(options.get("db") or db_in_path or 0),
            tls=_tls_context(options.get("ssl_ca_certs")) if parts.scheme == "rediss" else None,
        )

    def __repr__(self) -> str:
        """Return the address alone, so that no message shows the credentials."""
        return self.path or f"{self.host}:{self.port}"


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StartError(f"cannot read the backend's CA file: {error}") from None
