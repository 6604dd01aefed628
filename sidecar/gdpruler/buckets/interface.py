"""What the archive and backups need of a bucket."""

from __future__ import annotations

from typing import Protocol

from gdpruler.errors import IntegrityError


class Missing(IntegrityError):
    """The bucket answers, and has no such object."""


class Bucket(Protocol):
    """Names have parts joined by `/`. Every call blocks, and raises `Unavailable` if the bucket fails."""

    url: str

    def put(self, name: str, content: bytes) -> None:
        """Whole or not at all, and durable on return."""

    def get(self, name: str, start: int, length: int) -> bytes:
        """At most `length` bytes. The caller always names a bound, since the bucket could send any amount."""

    def folders(self, folder: str) -> list[str]:
        """The last parts of the names of the folders directly in a folder, sorted. The top one is ""."""

    def surroundings(self) -> Bucket | None:
        """The place that has this one as a folder, if any: where to look when this one was misnamed."""

    def list(self, folder: str) -> dict[str, int]:
        """The size of every object below a folder, by its full name."""

    def delete(self, name: str) -> None:
        """It is no fault if the object is gone already."""
