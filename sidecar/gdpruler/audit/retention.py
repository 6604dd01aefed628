"""Which segments of a log the retention lets go."""

from gdpruler.audit.catalog import SegmentCatalog


def first_segment_to_keep(catalog: SegmentCatalog, before_us: int, last_segment: int) -> int:
    """Return the oldest segment that may have an entry from that time on, and at most `last_segment`."""
    first = catalog.first
    for number, header in catalog.headers.items():
        previous = catalog.extent(number - 1)
        # Of a segment that is lost, only the time when the next one began is known.
        previous_newest_us = previous.newest if previous else header.opened
        if number > last_segment:
            break
        if number > catalog.first and previous_newest_us >= before_us:
            break
        first = number
    return first
