"""The list of segments that have a copy in the archive, kept in the log's folder.

Each line is a signed note with the copy's name and length and the segment's own header. So a start needs no
archive, and nobody can pass a removed segment off as an archived one.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gdpruler.audit.frames import HEADER, build_frame, frame_at
from gdpruler.audit.notes import NoteVerifier, Signer, open_note
from gdpruler.errors import IntegrityError
from gdpruler.files import sync_folder, write_atomically

FILE = "archived"
TITLE = "gdpruler archived segment 1"
# A line is a JSON string, so the quotes of the note's own JSON are escaped.
_SEGMENT_NUMBER = re.compile(rb'segment\\": (\d+)')


class ArchivedCopy(NamedTuple):
    segment: int
    # Its name in the archive.
    name: str
    length: int

    @classmethod
    def of(cls, store: str, origin: str, segment: int, data: bytes) -> ArchivedCopy:
        """Name a segment's copy. The name has the hash, so two logs that have forked never share one."""
        enforcer = re.sub(r"[^\w.-]", "-", origin.removeprefix(f"gdpruler.io/{store}/"))
        name = f"{store}/log-{enforcer}/{segment:010}-{hashlib.sha256(data).hexdigest()}.seg"
        return cls(segment, name, len(data))

    @property
    def digest(self) -> str:
        """The segment's SHA-256, in hex."""
        _, _, digest = self.name.removesuffix(".seg").rpartition("-")
        return digest


class ListedCopy(NamedTuple):
    copy: ArchivedCopy
    header_frame: bytes


def line_for(copy: ArchivedCopy, data: bytes, signer: Signer) -> bytes:
    """Return the list's line for a copy of the segment `data`."""
    header = frame_at(memoryview(data), 0)
    assert header is not None
    fields = {**copy._asdict(), "header": bytes(header.body).decode()}
    note = signer.sign(f"{TITLE}\n{json.dumps(fields)}\n")
    return json.dumps(note.decode()).encode() + b"\n"


def read_list(folder: Path, verifier: NoteVerifier) -> Iterator[ListedCopy]:
    """Yield what the list says. A torn or changed line vouches for nothing, and is passed over."""
    for line in _lines(folder):
        try:
            text = open_note(json.loads(line).encode(), verifier)
        except (ValueError, AttributeError, RecursionError, IntegrityError):
            continue
        title, _, document = text.partition("\n")
        if title == TITLE:
            fields = json.loads(document)
            header_frame = build_frame(0, HEADER, fields.pop("header").encode())
            yield ListedCopy(ArchivedCopy(**fields), header_frame)


def append(folder: Path, line: bytes) -> None:
    descriptor = os.open(folder / FILE, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
    with open(descriptor, "a+b") as file:
        size = file.seek(0, os.SEEK_END)
        is_last_line_torn = size > 0 and os.pread(descriptor, 1, size - 1) != b"\n"
        file.write(b"\n" + line if is_last_line_torn else line)
        file.flush()
        os.fsync(descriptor)
    sync_folder(folder)


def drop_before(folder: Path, first: int) -> None:
    """Rewrite the list without the segments before `first`."""
    kept = []
    for line in _lines(folder):
        number = _SEGMENT_NUMBER.search(line)
        if number and int(number[1]) >= first:
            kept.append(line)
    write_atomically(folder / FILE, b"".join(kept))


def _lines(folder: Path) -> Iterator[bytes]:
    if (folder / FILE).exists():
        with open(folder / FILE, "rb") as file:
            yield from file
