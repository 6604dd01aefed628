"""Where a Redis is, and how to sign in to it."""

from __future__ import annotations

import ssl
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from gdpruler.errors import StartError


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
