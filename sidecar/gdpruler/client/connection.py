"""From a URL to redis-py's settings, and from redis-py's errors to ours."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from redis import exceptions
from redis.connection import parse_url

from gdpruler.errors import AuthenticationError, CommandError, Denied, IntegrityError, Unavailable

URL_VARIABLE = "GDPRULER_URL"
PORT = 6380
CONNECT_SECONDS = 10

File = str | os.PathLike[str] | None


def settings(
    url: str | None, ca_file: File, cert_file: File, key_file: File, timeout: float | None
) -> tuple[str, dict[str, Any]]:
    """The arguments of `Redis.from_url`. Errors never repeat the URL, which holds a token."""
    url = (url or os.environ.get(URL_VARIABLE) or "").strip()
    if not url:
        raise CommandError(f"no URL: give redis://name:token@host:port, or set {URL_VARIABLE}")
    try:
        parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        raise CommandError(
            "the URL must be redis://name:token@host:port, or rediss:// for TLS; "
            "percent-encode / ? # in a token"
        ) from None
    files = {"ssl_ca_certs": ca_file, "ssl_certfile": cert_file, "ssl_keyfile": key_file}
    options: dict[str, Any] = {name: os.fspath(file) for name, file in files.items() if file}
    if options and not url.startswith("rediss://"):
        raise CommandError("certificate files need a rediss:// URL")
    for file in options.values():
        if not os.access(file, os.R_OK):
            raise CommandError(f"cannot read {file}")
    if url.startswith("rediss://"):
        options["ssl_check_hostname"] = True
    if not url.startswith("unix://"):
        options["port"] = PORT
    return url, options | {
        "protocol": 3,
        "socket_timeout": timeout,
        "socket_connect_timeout": CONNECT_SECONDS,
    }


@contextmanager
def translating_errors() -> Iterator[None]:
    try:
        yield
    except exceptions.AuthenticationError as error:
        raise AuthenticationError(str(error)) from None
    except exceptions.NoPermissionError as error:
        reason, _, message = str(error).partition(": ")
        raise Denied(reason, message) from None
    except (exceptions.TryAgainError, exceptions.ConnectionError, exceptions.TimeoutError) as error:
        raise Unavailable(str(error)) from error
    except exceptions.OutOfMemoryError as error:  # redis-py has taken the code off the message
        raise CommandError(str(error), "OOM") from None
    except exceptions.ResponseError as error:
        code, _, message = str(error).partition(" ")
        if code == IntegrityError.code:
            raise IntegrityError(message) from None
        if code == "WRONGTYPE":
            raise CommandError(message, code) from None
        raise CommandError(str(error)) from None
    except exceptions.InvalidResponse:
        raise CommandError("the server does not speak RESP: is this the HTTP port?") from None
