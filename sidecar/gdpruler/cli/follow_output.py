"""Where a follower of the log writes its lines, and keeps its cursor.

Standard output cannot be read back. Its lines are written before the cursor is saved, so a kill between the
two repeats them. A file is exact: the cursor is saved first, together with the lines and their place in the
file, and the next start appends what is missing. The file is never cut, since a program that tails it would
then send it all again.
"""

import fcntl
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec
import typer

from gdpruler.cli.output import require_writable
from gdpruler.errors import CommandError
from gdpruler.files import sync_folder, write_atomically

FORMAT = 1


class _CursorFileContent(msgspec.Struct, omit_defaults=True):
    format: int
    cursor: str | None
    # Lines before the cursor that may not be in the output file yet, and where in it they begin.
    pending: str = ""
    offset: int = 0


class FollowOutput:
    def __init__(self, cursor_file: Path | None, output_file: Path | None) -> None:
        self._cursor_file = cursor_file
        self._output_file = output_file
        saved = self._load()
        self.cursor = saved.cursor
        if saved.pending:
            self._finish(saved)

    def write(self, lines: str, cursor: str) -> None:
        """Write the lines, and remember the cursor that follows them."""
        if not lines and cursor == self.cursor:
            return
        if lines and self._output_file:
            with _appending(self._output_file) as file:
                self._save(_CursorFileContent(FORMAT, cursor, lines, file.tell()))
                file.write(lines.encode())
        elif lines:
            _print_at_once(lines)
        self._save(_CursorFileContent(FORMAT, cursor))
        self.cursor = cursor

    def _finish(self, saved: _CursorFileContent) -> None:
        """Append what the last run had left to write."""
        if self._output_file is None:
            raise CommandError(f"{self._cursor_file} has lines for a file: give the same --output as before")
        pending = saved.pending.encode()
        with _appending(self._output_file) as file:
            length = file.tell()
            written = os.pread(file.fileno(), len(pending), saved.offset)
            if length < saved.offset or not pending.startswith(written):
                message = "has changed since the last run was cut short, so its last lines may come again"
                typer.echo(f"warning: {self._output_file} {message}", err=True)
                written = b""
                if length and os.pread(file.fileno(), 1, length - 1) != b"\n":
                    file.write(b"\n")
                    file.flush()
                self._save(_CursorFileContent(FORMAT, saved.cursor, saved.pending, file.tell()))
            file.write(pending[len(written) :])
        self._save(_CursorFileContent(FORMAT, saved.cursor))

    def _load(self) -> _CursorFileContent:
        file = self._cursor_file
        if file is None or not file.exists():
            return _CursorFileContent(FORMAT, None)
        try:
            saved = msgspec.json.decode(file.read_bytes(), type=_CursorFileContent)
        except OSError as error:
            raise CommandError(f"cannot read {file}: {error.strerror}") from None
        except (msgspec.DecodeError, ValueError):
            saved = None
        if saved is None or saved.format != FORMAT:
            raise CommandError(
                f"{file} is not a cursor file, or is in a format that this release does not read"
            )
        return saved

    def _save(self, content: _CursorFileContent) -> None:
        if self._cursor_file is None:
            return
        try:
            write_atomically(self._cursor_file, msgspec.json.encode(content) + b"\n")
        except OSError as error:
            raise CommandError(f"cannot write {self._cursor_file}: {error.strerror}") from None


@contextmanager
def follow_output(cursor_file: Path | None, output_file: Path | None) -> Iterator[FollowOutput]:
    """Give the output, and meanwhile keep other followers away from the cursor file."""
    require_writable(cursor_file)
    require_writable(output_file)
    if output_file and output_file.exists() and not output_file.is_file():
        raise CommandError(f"{output_file} is not a regular file: leave --output out, and redirect")
    if output_file and cursor_file and output_file.resolve() == cursor_file.resolve():
        raise CommandError("--output and --cursor must be two files")
    with ExitStack() as stack:
        if cursor_file:
            try:
                lock = stack.enter_context(open(cursor_file.with_name(f".{cursor_file.name}.lock"), "ab"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CommandError(f"another follower is using {cursor_file}") from None
            except OSError as error:
                raise CommandError(f"cannot lock {cursor_file}: {error.strerror}") from None
        yield FollowOutput(cursor_file, output_file)


@contextmanager
def _appending(path: Path) -> Iterator[BinaryIO]:
    """Open the file anew, as it may have been rotated. All that was written is on disk after the block."""
    try:
        with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            is_new = file.tell() == 0
            yield file
            file.flush()
            os.fsync(file.fileno())
        if is_new:
            sync_folder(path.parent)
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None


def _print_at_once(lines: str) -> None:
    try:
        sys.stdout.write(lines)
        sys.stdout.flush()
    except OSError as error:
        # Without this, the flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise CommandError(f"cannot write to standard output: {error.strerror}") from None
