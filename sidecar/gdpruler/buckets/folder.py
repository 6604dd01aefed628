"""A folder on another volume as a bucket."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gdpruler.buckets.interface import Missing
from gdpruler.errors import Unavailable
from gdpruler.files import sync_folder, write_atomically


class FolderBucket:
    def __init__(self, root: Path) -> None:
        self.url = str(root)
        self._root = root

    def put(self, name: str, content: bytes) -> None:
        with self._mounted():
            folder = self._root
            for part in name.split("/")[:-1]:
                if not (folder := folder / part).is_dir():
                    folder.mkdir(exist_ok=True)
                    sync_folder(folder.parent)
            write_atomically(self._root / name, content, 0o640)

    def get(self, name: str, start: int, length: int) -> bytes:
        with self._mounted():
            try:
                with open(self._root / name, "rb") as file:
                    length = min(length, max(0, file.seek(0, os.SEEK_END) - start))
                    file.seek(start)
                    return file.read(length)
            except FileNotFoundError:
                raise Missing(f"{self.url} has no {name}") from None

    def folders(self, folder: str) -> list[str]:
        with self._mounted(), suppress(FileNotFoundError), os.scandir(self._root / folder) as entries:
            return sorted(entry.name for entry in entries if entry.is_dir(follow_symlinks=False))
        return []

    def surroundings(self) -> FolderBucket | None:
        parent = self._root.parent
        return None if parent == parent.parent else FolderBucket(parent)

    def list(self, folder: str) -> dict[str, int]:
        def unless_gone(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        sizes = {}
        with self._mounted():
            for parent, _, names in os.walk(self._root / folder, onerror=unless_gone):
                for path in (Path(parent, name) for name in names if not name.startswith(".")):
                    with suppress(FileNotFoundError):
                        sizes[path.relative_to(self._root).as_posix()] = path.stat().st_size
        return sizes

    def delete(self, name: str) -> None:
        with self._mounted():
            (self._root / name).unlink(missing_ok=True)
        with suppress(OSError):
            for folder in Path(name).parents[:-2]:
                (self._root / folder).rmdir()

    @contextmanager
    def _mounted(self) -> Iterator[None]:
        """The root is never made: if it is missing, its volume is, and the copies would land on ours."""
        try:
            if not self._root.is_dir():
                raise Unavailable(f"the folder {self.url} does not exist")
            yield
        except OSError as error:
            raise Unavailable(f"{self.url}: {error.strerror}") from None
