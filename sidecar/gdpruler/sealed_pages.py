"""The file that a summary is kept in: sealed pages that can be read one by one, and a sealed description.

The description has the place of every page, and a page's number is its nonce under a key of that one file.
So no page can be changed, dropped or brought in from elsewhere unnoticed. A summary can always be made again,
so nothing here waits for the disk: a file that a crash has torn fails its check, like any other damage.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.errors import IntegrityError
from gdpruler.files import replacing
from gdpruler.keyring import derive

TITLE = b"gdpruler summary 1\n"
_SALT_BYTES = 24
_NONCE_BYTES = 12
_OFFSET_BYTES = 8
_DESCRIPTION = -1  # in the place of a page's number


def _cipher(key: bytes, salt: bytes) -> AESGCM:
    return AESGCM(derive(key, b"summary/" + salt))


def _nonce(number: int) -> bytes:
    return number.to_bytes(_NONCE_BYTES, signed=True)


class PageWriter:
    def __init__(self, file: BinaryIO, key: bytes) -> None:
        salt = os.urandom(_SALT_BYTES)
        self._file = file
        self._cipher = _cipher(key, salt)
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._offsets = [file.write(TITLE + salt)]

    def add(self, page: object) -> int:
        """Write anything that MessagePack takes, and return the page's number."""
        number = len(self._offsets) - 1
        self._offsets.append(self._offsets[-1] + self._write(number, page))
        return number

    def describe(self, description: object) -> None:
        """End the file."""
        self._write(_DESCRIPTION, [self._offsets, description])
        self._file.write(self._offsets[-1].to_bytes(_OFFSET_BYTES))

    def _write(self, number: int, content: object) -> int:
        packed = self._compressor.compress(msgpack.packb(content, unicode_errors="surrogatepass"))
        return self._file.write(self._cipher.encrypt(_nonce(number), packed, None))


@contextmanager
def writing(path: Path, key: bytes) -> Iterator[PageWriter]:
    """Write a file, which takes the place of any earlier one only if the block ends without an error."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path, syncs=False) as file:
        yield PageWriter(file, key)


class PageFile:
    """Reads such a file. It blocks, keeps nothing open, and raises `IntegrityError` for any failure."""

    def __init__(self, path: Path, key: bytes) -> None:
        self.path = path
        with self._opened() as file:
            if file.read(len(TITLE)) != TITLE:
                raise IntegrityError(f"the summary {path.name} is not in a format that this release reads")
            self._cipher = _cipher(key, file.read(_SALT_BYTES))
            self.size = file.seek(0, os.SEEK_END)
            end = file.seek(self.size - _OFFSET_BYTES)
            start = min(int.from_bytes(file.read()), end)
            self._offsets, self.description = self._read(file, _DESCRIPTION, start, end)

    def page(self, number: int) -> Any:
        with self._opened() as file:
            return self._read(file, number, self._offsets[number], self._offsets[number + 1])

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb") as file:
                yield file
        except OSError as error:
            raise IntegrityError(f"the summary {self.path.name} cannot be read: {error.strerror}") from None

    def _read(self, file: BinaryIO, number: int, start: int, end: int) -> Any:
        file.seek(start)
        try:
            packed = self._cipher.decrypt(_nonce(number), file.read(end - start), None)
        except InvalidTag:
            raise IntegrityError(f"the summary {self.path.name} is damaged, or is another store's") from None
        return msgpack.unpackb(
            zstandard.decompress(packed), strict_map_key=False, unicode_errors="surrogatepass"
        )
