"""Notes the newest release that has run on a store's files, so that an older one can name it.

The note is a file of its own beside the ledger. As a field of an existing file, it would itself be something
that the releases before it cannot read.
"""

import contextlib
import re
from pathlib import Path

from gdpruler import __version__
from gdpruler.files import write_atomically

FILE_NAME = "release"
_VERSION = re.compile(r"(\d+)\.(\d+)\.(\d+)[\w.+-]*")


def note_release(folder: Path) -> None:
    """Note this release unless a later one is noted. Call it before anything is written in a new format."""
    noted = _noted(folder)
    if noted != __version__ and not later_release(folder):
        with contextlib.suppress(OSError):  # a full volume must not prevent a start
            write_atomically(folder / FILE_NAME, __version__.encode() + b"\n")


def later_release(folder: Path) -> str | None:
    """Return the release that has run on the folder, if it is later than this one."""
    noted = _noted(folder)
    return noted if version_numbers(noted) > version_numbers(__version__) else None


def blame_on_release(cause: str, release: str) -> str:
    """Add to the cause of a failed start that a later release has written the store's files."""
    return (
        f"{cause}. Release {release} has written this store's files, and this is {__version__}: "
        f"run {release} or later, and delete nothing"
    )


def version_numbers(version: str) -> tuple[int, ...]:
    """Return the three numbers of a release, or none for a text that names no release."""
    match = _VERSION.fullmatch(version)
    return tuple(map(int, match.groups())) if match else ()


def _noted(folder: Path) -> str:
    try:
        return (folder / FILE_NAME).read_text(errors="replace").strip()
    except OSError:
        return ""
