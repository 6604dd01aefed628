"""What the three kinds of bucket do alike, through obstore.

obstore first reads its settings from the process's variables, and some of those win over a key that it is
given. So each kind keeps two rules:

1. It passes on every setting that the manifest makes, under the name that wins.
2. It hands a Secret's key over as a credential provider, which obstore puts before all other credentials.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, Generic, Self, TypeVar

from obstore.exceptions import BaseError
from obstore.store import ObjectStore

from gdpruler.buckets.interface import Missing
from gdpruler.errors import Unavailable
from gdpruler.resources.buckets import BucketCredentials, BucketSpec

# Callers try again by themselves, and meanwhile say what is wrong.
RETRIES: dict[str, Any] = {"max_retries": 2, "retry_timeout": timedelta(seconds=20)}
_LONGEST_CAUSE = 200
# These come with the same status as an object that is missing.
_NO_BUCKET = ("NoSuchBucket", "ContainerNotFound")

SpecT = TypeVar("SpecT", bound=BucketSpec)


class CloudBucket(Generic[SpecT]):
    """A subclass connects to its kind of service. Without credentials, the process's own identity applies."""

    def __init__(self, spec: SpecT, credentials: BucketCredentials | None) -> None:
        self.url = spec.url
        self._spec = spec
        self._credentials = credentials
        with self._answering():
            self._store = self._connect()
            self._deleting_store = self._connect_for_deletes()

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
                return b""  # a range that begins past the end is refused

    def folders(self, folder: str) -> list[str]:
        with self._answering():
            found = self._store.list_with_delimiter(folder or None)["common_prefixes"]
        return sorted(path.rstrip("/").rpartition("/")[2] for path in found)

    def surroundings(self) -> Self | None:
        if not self._spec.prefix.strip("/"):
            return None
        return type(self)(self._spec.model_copy(update={"prefix": ""}), self._credentials)

    def list(self, folder: str) -> dict[str, int]:
        with self._answering():
            return {each["path"]: each["size"] for page in self._store.list(folder or None) for each in page}

    def delete(self, name: str) -> None:
        with suppress(Missing), self._answering(name):
            self._deleting_store.delete(name)

    def _connect(self) -> ObjectStore:
        raise NotImplementedError

    def _connect_for_deletes(self) -> ObjectStore:
        return self._store

    def _options(self, endpoint: str) -> dict[str, Any]:
        """Return the arguments that every kind of obstore's stores takes."""
        client = {"allow_http": endpoint.startswith("http:"), "connect_timeout": "5s", "timeout": "120s"}
        roots = [self._spec.ca_bundle, self._credentials.ca if self._credentials else None]
        if any(roots):
            client["root_certificate"] = "\n".join(filter(None, roots))
        prefix = self._spec.prefix.strip("/") or None
        return {"prefix": prefix, "client_options": client, "retry_config": RETRIES}

    def _unusable_secret(self, key: str, wanted: str) -> Unavailable:
        assert self._spec.secret_ref is not None
        return Unavailable(f"{key} in the Secret {self._spec.secret_ref.name} is not {wanted}")

    @contextmanager
    def _answering(self, name: str | None = None) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            cause = self._cause(str(error))
            if name and isinstance(error, FileNotFoundError) and cause not in _NO_BUCKET:
                raise Missing(f"{self.url} has no {name}") from None
            raise Unavailable(f"{self.url}: {cause}") from None

    def _cause(self, text: str) -> str:
        """Return the server's own error code if there is one. Its full answer may quote a credential."""
        if code := re.search(r"<Code>(\w{1,80})</Code>", text) or re.search(r"\b(AADSTS\d{1,9})\b", text):
            return code[1]
        if status := re.search(r"\bstatus code: (\d{3})", text):
            return f"it answered HTTP {status[1]}"
        if "error sending request" in text or "timed out" in text:
            return "its certificate is not trusted" if "ertificate" in text else "it cannot be reached"
        # A URL's query may be a shared access signature.
        return re.sub(r"\?\S+", "", text.partition("\n")[0])[:_LONGEST_CAUSE]
