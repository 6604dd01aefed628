"""Reads the URL of a backend: where its Redis is, and how to sign in to it."""

from __future__ import annotations

import ssl
from typing import NamedTuple
from urllib.parse import SplitResult, parse_qs, unquote, urlsplit

from gdpruler.errors import StartError
from gdpruler.storage.engines.redis_login import AuthArguments, RedisLogin

_DEFAULT_PORT = 6379
_SENTINEL_PORT = 26379
_SENTINEL_SCHEMES = ("redis+sentinel", "rediss+sentinel")
_FORMS = (
    "the backend is rocksdb, redis://host:port, rediss://…, unix:///path "
    "or redis+sentinel://host:port,host:port/name"
)


class Target(NamedTuple):
    """One server."""

    host: str
    port: int
    path: str  # of a Unix socket, which is then used in place of host and port
    login: RedisLogin
    db: int
    tls: ssl.SSLContext | None

    @property
    def credentials(self) -> AuthArguments:
        return self.login.accepted

    def at(self, host: str, port: int) -> Target:
        """Return another server, which is reached and signed in to as this one is."""
        return self._replace(host=host, port=port, path="")

    def __repr__(self) -> str:
        """Return the address alone, so that no message shows the credentials."""
        return self.path or f"{self.host}:{self.port}"


class RedisUrl(NamedTuple):
    target: Target  # with sentinels it has no address, since only they know the primary's
    sentinels: tuple[Target, ...] = ()
    master_name: str = ""

    @classmethod
    def parse(cls, url: str) -> RedisUrl:
        try:
            return _parse(url)
        except ValueError:
            raise StartError(_FORMS) from None


def _parse(url: str) -> RedisUrl:
    scheme, _, rest = url.partition("://")
    if scheme in _SENTINEL_SCHEMES:
        return _parse_with_sentinels(scheme, rest)
    parts = urlsplit(url)
    if parts.scheme == "unix" and parts.path:
        return RedisUrl(_target(parts, "")._replace(path=unquote(parts.path)))
    if parts.scheme in ("redis", "rediss") and parts.hostname:
        return RedisUrl(_target(parts, parts.path.strip("/")).at(parts.hostname, parts.port or _DEFAULT_PORT))
    raise ValueError


def _parse_with_sentinels(scheme: str, rest: str) -> RedisUrl:
    # The addresses are taken out first, since `urlsplit` allows only one.
    authority, _, path = rest.partition("/")
    user_info, _, addresses = authority.rpartition("@")
    parts = urlsplit(f"{scheme}://{user_info}@/{path}")
    master_name, _, db_in_path = parts.path.strip("/").partition("/")
    if not master_name:
        raise ValueError
    target = _target(parts, db_in_path)
    options = _options(parts)
    sentinels = []
    for address in dict.fromkeys(addresses.split(",")):
        place = urlsplit(f"//{address}")
        if not place.hostname:
            raise ValueError
        login = RedisLogin(
            options.get("sentinel_username", ""),
            options.get("sentinel_password", ""),
            options.get("sentinel_password_file", ""),
        )
        sentinels.append(Target(place.hostname, place.port or _SENTINEL_PORT, "", login, 0, target.tls))
    return RedisUrl(target, tuple(sentinels), unquote(master_name))


def _target(parts: SplitResult, db_in_path: str) -> Target:
    """Return a target that lacks only its address."""
    options = _options(parts)
    username = unquote(parts.username or "")
    login = RedisLogin(username, unquote(parts.password or ""), options.get("password_file", ""))
    tls = _tls_context(options.get("ssl_ca_certs")) if parts.scheme.startswith("rediss") else None
    return Target("", _DEFAULT_PORT, "", login, int(options.get("db") or db_in_path or 0), tls)


def _options(parts: SplitResult) -> dict[str, str]:
    return {name: values[-1] for name, values in parse_qs(parts.query).items()}


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StartError(f"cannot read the backend's CA file: {error}") from None
