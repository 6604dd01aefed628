"""One commit: the changes that go to the engine in one write."""

from __future__ import annotations

from typing import Final

from mypy_extensions import mypyc_attr

from gdpruler.storage.record import Record

# What it costs to send one key, counted in bytes of values.
_KEY_COST: Final = 512


@mypyc_attr(acyclic=True)
class Replacement:
    """A record that a commit writes or deletes. If the commit fails, the engine has one of two versions."""

    __slots__ = ("address", "db", "name", "version_before")

    def __init__(self, db: int, name: bytes, address: bytes, version_before: int) -> None:
        self.db = db
        self.name = name
        self.address = address
        self.version_before = version_before  # 0 if there was no record


class Commit:
    """While it is open, it collects changed records. Closing it turns them into puts and deletes."""

    __slots__ = (
        "deletes",
        "follows",
        "is_doubtful_if_failed",
        "number",
        "puts",
        "records",
        "removes_records",
        "replacements",
        "size",
    )

    def __init__(self, number: int) -> None:
        self.number = number
        self.follows = 0  # the newest earlier commit that it builds on
        self.records: dict[Record, None] = {}  # a set that keeps its order
        # Keys of the engine. The deletes come first, so a key that is in both ends up stored.
        self.deletes: list[bytes] = []
        self.puts: dict[bytes, bytes] = {}
        self.replacements: list[Replacement] = []
        self.removes_records = False
        self.is_doubtful_if_failed = False  # it is set before the index changes, or a key is written directly
        self.size = 0  # what it would cost to send again, in bytes

    def is_empty(self) -> bool:
        return not self.records and not self.is_doubtful_if_failed

    def measure(self) -> None:
        size = _KEY_COST * (len(self.puts) + len(self.deletes))
        for blob in self.puts.values():
            size += len(blob)
        self.size = size
