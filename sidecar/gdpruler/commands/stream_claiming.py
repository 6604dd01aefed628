"""The CLAIM option of XREADGROUP, with which a read first takes over the entries that have been idle."""

from __future__ import annotations

from typing import Final

from gdpruler.datatypes.consumer_groups import ConsumerGroup, Pending
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.streams import Stream, id_text

# While nothing is pending, a blocked reader looks again no sooner than this, however short its idle time.
_LEAST_PAUSE_MS: Final = 100
_FIRST_FETCH: Final = 16


class IdleEntries:
    """What one read may claim, in all of its streams."""

    def __init__(self, keyspace: Keyspace, least_idle_ms: int) -> None:
        self._keyspace = keyspace
        self._least_idle_ms = least_idle_ms
        # How long it will be until there may be more. An entry can be delivered to another consumer at once.
        self.next_due_ms = max(least_idle_ms, _LEAST_PAUSE_MS)

    def claim(
        self, key: bytes, stream: Stream, group: ConsumerGroup, consumer: bytes, count: int
    ) -> list[Reply]:
        """Hand up to `count` entries to a consumer, the longest idle first, and return them as replies.

        An entry that is hidden or deleted stays as it is, and does not count.
        """
        now = self._keyspace.now
        due = self._due(stream, group, count)
        while due is None:
            stream.groups.index_by_time(group)
            self._keyspace.amend(key, stream)
            due = self._due(stream, group, count)
        claimed: list[Reply] = []
        for before in due:
            fields = stream.fields(before.id)
            if fields is not None:
                deliveries = min(before.deliveries + 1, INT64_MAX)
                stream.groups.assign(group, Pending(before.id, consumer, now, deliveries))
                claimed.append([id_text(before.id), fields, self._idle_ms(before), before.deliveries])
        return claimed

    def _due(self, stream: Stream, group: ConsumerGroup, count: int) -> list[Pending] | None:
        """Return up to `count` readable entries that have been idle, or None if the group needs its index."""
        due: list[Pending] = []
        start = 0
        size = _FIRST_FETCH
        while len(due) < count:
            some = stream.groups.longest_pending(group, start, size)
            if some is None:
                return None
            idle = [pending for pending in some if self._idle_ms(pending) >= self._least_idle_ms]
            are_readable = gathered(map(stream.is_readable, [pending.id for pending in idle]))
            due += [pending for pending, is_readable in zip(idle, are_readable, strict=True) if is_readable]
            if len(idle) < len(some):
                due_ms = self._least_idle_ms - self._idle_ms(some[len(idle)])
                self.next_due_ms = min(self.next_due_ms, due_ms)
            if len(idle) < size:
                break
            start += size
            size *= 4  # a miss starts the walk again
        return due[:count]

    def _idle_ms(self, pending: Pending) -> int:
        return max(self._keyspace.now - pending.delivered_ms, 0)
