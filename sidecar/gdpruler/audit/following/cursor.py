"""How far a follower has read each log of a store.

Neither a position nor a name is enough for that. A volume that is put back from a copy gives positions out
again, and a log gets another name in a backup, or when its store gets shards. But every segment has a random
salt. So a bookmark lists the segments that were read, and the newest one that a log still has shows how much
of that log the follower has seen.
"""

from __future__ import annotations

import base64
from collections.abc import Sequence

import msgspec

from gdpruler.audit.headers import Header
from gdpruler.errors import CommandError

FORMAT = 1
# What a follower gives in place of its first cursor.
START = b"start"
# A bookmark lists this many of the newest segments without a gap, and ever fewer of the older ones.
RECENT_SEGMENTS = 64
_SALT_DIGITS = 16


class Landmark(msgspec.Struct, frozen=True, array_like=True):
    """One segment, with the position of its first entry."""

    segment: int
    salt: str
    position: int

    @classmethod
    def of(cls, header: Header) -> Landmark:
        return cls(header.segment, header.salt[:_SALT_DIGITS], header.position)

    def entry_id(self, position: int) -> str:
        """Return a name that this entry has in every copy of its log, and no other entry has."""
        return f"{self.salt}-{position}"


class Bookmark(msgspec.Struct, frozen=True, array_like=True):
    # Oldest first. The follower stands in the last one.
    landmarks: tuple[Landmark, ...] = ()
    # The position of the first entry that has not been read.
    position: int = 0
    # The follower has been told all that there is to say about the log's end.
    has_ended: bool = False

    def moved_to(self, landmark: Landmark, position: int) -> Bookmark:
        earlier = [each for each in self.landmarks if each.segment < landmark.segment]
        return Bookmark((*_thinned(earlier, landmark.segment), landmark), position)

    def ended(self) -> Bookmark:
        return Bookmark(self.landmarks, self.position, has_ended=True)


def _thinned(landmarks: Sequence[Landmark], newest: int) -> list[Landmark]:
    """Keep the oldest, which every copy has until it is retired. The others' spacing grows with their age."""
    kept = list(landmarks[:1])
    for landmark in landmarks[1:]:
        spacing = 1 << ((newest - landmark.segment) // RECENT_SEGMENTS).bit_length()
        if landmark.segment % spacing == 0:
            kept.append(landmark)
    return kept


class FollowCursor(msgspec.Struct, frozen=True):
    format: int
    # The id of the store's keys.
    store: str
    # The start of the first request's window. An age such as 1h must not move on while a follower is away.
    since_us: int | None
    # By each log's name.
    bookmarks: dict[str, Bookmark]

    @classmethod
    def parse(cls, text: bytes, store: str, since_us: int | None) -> FollowCursor:
        """Return the cursor that `text` stands for. `since_us` counts only for a new one."""
        if text.lower() == START:
            return cls(FORMAT, store, since_us, {})
        try:
            cursor = msgspec.msgpack.decode(base64.urlsafe_b64decode(text), type=cls)
        except (ValueError, msgspec.DecodeError):
            cursor = None
        if cursor is None or cursor.format != FORMAT:
            raise CommandError("the cursor is damaged, or in a format that this release does not read")
        if cursor.store != store:
            raise CommandError("the cursor is another store's")
        return cursor

    def text(self) -> str:
        return base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode()
