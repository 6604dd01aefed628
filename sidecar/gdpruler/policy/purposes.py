"""Compares dotted purposes, where `marketing` covers `marketing.email`."""

from collections.abc import Collection, Iterable, Iterator


def parent(purpose: str) -> str:
    """Return the next broader purpose, or nothing."""
    broader, _, _ = purpose.rpartition(".")
    return broader


def lineage(purpose: str) -> Iterator[str]:
    """Yield the purpose and every broader one."""
    while purpose:
        yield purpose
        purpose = parent(purpose)


def covers(purposes: Collection[str], purpose: str) -> bool:
    while purpose and purpose not in purposes:
        purpose = parent(purpose)
    return bool(purpose)


def covers_all(purposes: Collection[str], wanted: Iterable[str]) -> bool:
    return all(covers(purposes, purpose) for purpose in wanted)


def broadest(purposes: Collection[str]) -> frozenset[str]:
    """Return the same purposes, without those that another of them covers."""
    return frozenset([each for each in purposes if "." not in each or not covers(purposes, parent(each))])


def common(left: Collection[str], right: Collection[str]) -> frozenset[str]:
    """Return what both sides cover. Of two purposes that overlap, that is the narrower."""
    from_left = {purpose for purpose in left if covers(right, purpose)}
    from_right = {purpose for purpose in right if covers(left, purpose)}
    return broadest(from_left | from_right)
