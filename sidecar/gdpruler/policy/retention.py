"""Retention arithmetic. Retentions are milliseconds with 0 for none; instants are Unix microseconds."""

from gdpruler.policy.keymap import KeyMap

NEVER = 1 << 62

# (instant, retention): what was written up to that instant had that retention, before it was lengthened.
Caps = tuple[tuple[int, int], ...]


def is_shorter(retention: int, than: int) -> bool:
    return retention != 0 and (than == 0 or retention < than)


def shortest(*retentions: int) -> int:
    return min(filter(None, retentions), default=0)


def lifetime(retention: int) -> int:
    return retention * 1000 or NEVER


def capped(caps: Caps, old: int, new: int, at: int) -> Caps:
    """Remember a retention that is being lengthened, so that the change extends nothing."""
    if not is_shorter(old, new):
        return caps
    return (*(cap for cap in caps if cap[1] < old), (at, old))


def cap_for(caps: Caps, written: int) -> int:
    return shortest(*(retention for at, retention in caps if written <= at))


class History:
    """The retentions that key patterns had before, so that a later, longer one extends nothing."""

    def __init__(self) -> None:
        self.current: dict[str, int] = {}
        self.last_lengthened = 0
        self._past: list[tuple[int, KeyMap[int]]] = []

    def change(self, retentions: dict[str, int], at: int) -> None:
        old, self.current = self.current, retentions
        is_no_longer = old.keys() == retentions.keys() and not any(
            is_shorter(old[p], retentions[p]) for p in old
        )
        if any(old.values()) and not is_no_longer:
            self._past.append((at, KeyMap(old.items())))
            self.last_lengthened = max(self.last_lengthened, at)

    def shortest_since(self, key: bytes, written: int) -> int:
        return shortest(*(keys.match(key)[0] or 0 for until, keys in self._past if written <= until))
