"""Retention arithmetic. Retentions are milliseconds with 0 for none; instants are Unix microseconds."""

NEVER = 1 << 62

# (instant, retention): what was written up to that instant had that retention, before it was lengthened.
Caps = tuple[tuple[int, int], ...]


def is_shorter(retention: int, than: int) -> bool:
    return retention != 0 and (than == 0 or retention < than)


def shortest(*retentions: int) -> int:
    return min((retention for retention in retentions if retention), default=0)


def lifetime(retention: int) -> int:
    return retention * 1000 or NEVER


def capped(caps: Caps, old: int, new: int, at: int) -> Caps:
    """Remember a retention that is being lengthened, so that the change extends nothing."""
    if not is_shorter(old, new):
        return caps
    return (*(cap for cap in caps if cap[1] < old), (at, old))


def cap_for(caps: Caps, written: int) -> int:
    return shortest(*(retention for at, retention in caps if written <= at))
