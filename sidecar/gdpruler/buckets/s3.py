"""A bucket of S3, through obstore."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from gdpruler.buckets.interface import Missing
from gdpruler.errors import Unavailable
from gdpruler.resources.locations import S3, S3Credentials

# Callers try again by themselves, and meanwhile say what is wrong.
_RETRIES: Any = {"max_retries": 2, "retry_timeout": timedelta(seconds=20)}
_LONGEST_CAUSE = 200


class S3Bucket:
    def __init__(self, spec: S3, credentials: S3Credentials | None, url: str) -> None:
        self.url = url
        self._spec = spec
        self._credentials = credentials
        endpoint = spec.endpoint or os.environ.get("AWS_ENDPOINT_URL", "")
        settings = {"endpoint": endpoint.rstrip("/"), "region": spec.region}
        client: Any = {"allow_http": endpoint.startswith("http:"), "connect_timeout": "5s", "timeout": "120s"}
        if credentials:
            settings |= credentials.model_dump(by_alias=False, exclude={"ca"})
            client |= {"root_certificate": credentials.ca} if credentials.ca else {}
        config: Any = {name: value for name, value in settings.items() if value}
        with self._answering():
            self._store = S3Store(
                spec.bucket,
                prefix=spec.prefix.strip("/") or None,
                config=config,
                client_options=client,
                retry_config=_RETRIES,
            )

    def put(self, name: str, content: bytes) -> None:
        with self._answering():
            self._store.put(name, content, use_multipart=False)

    def get(self, name: str, start: int, length: int) -> bytes:
        with self._answering(name):
            try:
                return bytes(self._store.get_range(name, start=start, length=length)) if length else b""
            except BaseError:
                if start < self._store.head(name)["size"]:
                    raise
                return b""  # S3 refuses a range that begins past the end

    def folders(self, folder: str) -> list[str]:
        with self._answering():
            found = self._store.list_with_delimiter(folder or None)["common_prefixes"]
        return sorted(path.rstrip("/").rpartition("/")[2] for path in found)

    def surroundings(self) -> S3Bucket | None:
        prefix = self._spec.prefix.strip("/")
        if not prefix:
            return None
        whole = self._spec.model_copy(update={"prefix": ""})
        return S3Bucket(whole, self._credentials, self.url.removesuffix(f"/{prefix}"))

    def list(self, folder: str) -> dict[str, int]:
        with self._answering():
            return {each["path"]: each["size"] for page in self._store.list(folder or None) for each in page}

    def delete(self, name: str) -> None:
        with suppress(Missing), self._answering(name):
            self._store.delete(name)

    @contextmanager
    def _answering(self, name: str | None = None) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            cause = _cause(str(error))
            if name and isinstance(error, FileNotFoundError) and cause != "NoSuchBucket":
                raise Missing(f"{self.url} has no {name}") from None
            raise Unavailable(f"{self.url}: {cause}") from None


def _cause(text: str) -> str:
    """The server's own error code if there is one. Its full answer may quote the access key's id."""
    if code := re.search(r"<Code>(\w{1,80})</Code>", text):
        return code[1]
    if status := re.search(r"status code: (\d{3})", text):
        return f"it answered HTTP {status[1]}"
    if "error sending request" in text or "timed out" in text:
        return "its certificate is not trusted" if "ertificate" in text else "it cannot be reached"
    return text.partition("\n")[0][:_LONGEST_CAUSE]
