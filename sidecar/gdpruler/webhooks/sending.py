"""Sends a notice to a webhook, signed as Standard Webhooks 1.0.0 says."""

import base64
import binascii
import hmac
import ipaddress
import json
import ssl
import time
from pathlib import Path
from typing import NamedTuple

import aiohttp
from yarl import URL

from gdpruler import __version__
from gdpruler.client import Notice
from gdpruler.errors import CommandError

_SECRET_PREFIX = "whsec_"
_SECRET_BYTES = range(24, 65)
_ANSWER_SECONDS = 30
_LONGEST_RETRY_AFTER_SECONDS = 3600
_GONE = 410
# These say that the endpoint is overloaded or away, whichever notice it was sent.
_BUSY = (429, 502, 503, 504)


class Failure(NamedTuple):
    cause: str
    concerns_all: bool
    retry_after_seconds: int = 0


def parse_secrets(text: str) -> list[bytes]:
    """Return the keys in a text. There are several while one replaces another."""
    advice = f"a webhook's secret is {_SECRET_PREFIX} and 24 to 64 random bytes in base64"
    try:
        keys = [base64.b64decode(each.removeprefix(_SECRET_PREFIX), validate=True) for each in text.split()]
    except (binascii.Error, ValueError):
        raise CommandError(advice) from None
    if not keys or any(len(key) not in _SECRET_BYTES for key in keys):
        raise CommandError(advice)
    return keys


def parse_url(text: str, *, allow_http: bool) -> URL:
    """Return the webhook's URL. Errors never repeat it, since it may have a token."""
    try:
        url = URL(text.strip())
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise CommandError("the webhook's URL must begin with https:// and a host")
    if url.scheme == "http" and not (allow_http or _is_loopback(url.host)):
        raise CommandError("a notice has a person's id: use https://, or give --allow-http")
    return url


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def trusting(ca_file: Path | None) -> ssl.SSLContext:
    """Return the settings for TLS, which trust that file's certificates or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise CommandError(f"{ca_file} is not a readable file of certificates") from None


class Webhook:
    def __init__(self, url: URL, keys: list[bytes], tls: ssl.SSLContext) -> None:
        self._url = url
        self._keys = keys
        self._tls = tls

    async def send(self, http: aiohttp.ClientSession, notice: Notice) -> Failure | None:
        """Post the notice once. Return why it was not taken, unless the answer is a 2xx."""
        event = {"type": f"notice.{notice['kind']}", "timestamp": notice["time"], "data": notice}
        body = json.dumps(event).encode()
        try:
            async with http.post(
                self._url,
                data=body,
                headers=self._headers(notice["id"], body),
                allow_redirects=False,
                ssl=self._tls,
                timeout=aiohttp.ClientTimeout(total=_ANSWER_SECONDS),
            ) as response:
                return _failure_in(response)
        except TimeoutError:
            return Failure(f"no answer within {_ANSWER_SECONDS} s", concerns_all=False)
        except aiohttp.ClientConnectorError as error:
            return Failure(str(error), concerns_all=True)
        except aiohttp.ClientError as error:  # its text may have the URL
            return Failure(f"no proper answer ({type(error).__name__})", concerns_all=False)

    def _headers(self, message_id: str, body: bytes) -> dict[str, str]:
        timestamp = str(int(time.time()))
        signed = f"{message_id}.{timestamp}.".encode() + body
        signatures = [base64.b64encode(hmac.digest(key, signed, "sha256")).decode() for key in self._keys]
        return {
            "Content-Type": "application/json",
            "User-Agent": f"gdpruler/{__version__}",
            "webhook-id": message_id,
            "webhook-timestamp": timestamp,
            "webhook-signature": " ".join(f"v1,{signature}" for signature in signatures),
        }


def _failure_in(response: aiohttp.ClientResponse) -> Failure | None:
    status = response.status
    if 200 <= status < 300:
        return None
    if status == _GONE:
        raise CommandError("the webhook answers 410 Gone, which asks for no more. The notices stay open")
    if 300 <= status < 400:
        return Failure(f"a redirect ({status}), which is not followed: give the new URL", concerns_all=True)
    asked = response.headers.get("Retry-After", "")[:9]
    seconds = min(int(asked), _LONGEST_RETRY_AFTER_SECONDS) if asked.isascii() and asked.isdigit() else 0
    return Failure(f"the answer was {status}", status in _BUSY, seconds)
