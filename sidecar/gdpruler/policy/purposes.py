"""Dotted purposes: `marketing` covers `marketing.email`."""

from collections.abc import Collection, Iterable, Iterator


def lineage(purpose: str) -> Iterator[str]:
    """The purpose and every broader one."""
    while purpose:
        yield purpose
        purpose = purpose.rpartition(".")[0]


def covers(purposes: Collection[str], purpose: str) -> bool:
    while purpose and purpose not in purposes:
        purpose = purpose.rpartition(".")[0]
    return bool(purpose)


def covers_all(purposes: Collection[str], wanted: Iterable[str]) -> bool:
    return all(covers(purposes, purpose) for purpose in wanted)


def broadest(purposes: Collection[str]) -> frozenset[str]:
    """The same purposes, without those that another of them covers."""
    return frozenset([p for p in purposes if "." not in p or not covers(purposes, p.rpartition(".")[0])])


def common(left: Collection[str], right: Collection[str]) -> frozenset[str]:
    """What both sides cover: of two purposes that overlap, the narrower."""
    return broadest({p for p in left if covers(right, p)} | {p for p in right if covers(left, p)})
