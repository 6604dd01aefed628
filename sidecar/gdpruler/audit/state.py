"""Whether the audit log can take entries. Every monitored request and every reply looks at this."""

from typing import Final

CLOSED: Final = "the audit log is closed"


class LogState:
    """Anyone may read the fields. Only the log's `Flusher` calls the methods."""

    def __init__(self) -> None:
        self.writable = False
        # False while the volume has only its reserve left, in which case the log may still be writable.
        self.has_room = False
        # An entry has waited for as long as a crash may lose, so replies must wait for the disk.
        self.lagging = False
        # Why the log is not writable.
        self.refusal = "the audit log is not open"

    def note_written(self, *, has_room: bool, lagging: bool) -> None:
        """Take note that a write has reached the disk, which ends a refusal."""
        self.writable = True
        self.has_room = has_room
        self.lagging = lagging
        self.refusal = CLOSED

    def note_lagging(self) -> None:
        self.lagging = True

    def refuse(self, cause: str) -> None:
        self.writable = False
        self.has_room = False
        self.refusal = cause
