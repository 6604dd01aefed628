"""The part of a log that is on disk, whether the log is live or closed."""

from typing import NamedTuple

from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.headers import Extent, Header
from gdpruler.audit.reader import LogReader


class WrittenLog(NamedTuple):
    """No crash takes back an entry up to `tail`, so its position is never given to another."""

    catalog: SegmentCatalog
    reader: LogReader
    tail: Extent | None
    is_closed: bool = False
    # For a closed log: whether its writer ended it, and the damage that no header records.
    stopped_cleanly: bool = False
    faults: tuple[str, ...] = ()

    def header(self, segment: int) -> Header | None:
        if self.tail is None or segment > self.tail.segment:
            return None
        return self.catalog.headers.get(segment)

    def end_of(self, header: Header) -> int | None:
        """Return the position after the segment's last entry, unless damage hides it."""
        is_tail = self.tail is not None and header.segment == self.tail.segment
        extent = self.tail if is_tail else self.catalog.extent(header.segment)
        return None if extent is None else header.position + extent.entries
