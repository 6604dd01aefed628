"""Ways to find a command's keys, and the rights that it needs on each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from gdpruler import limits
from gdpruler.commands.spec import DELETE, NO_KEYS, READ, WRITE, Access, KeyRule
from gdpruler.datatypes.numbers import parse_integer

_RIGHTS: Final = {READ: "read", WRITE: "write", DELETE: "delete"}


def _words(rights: int) -> str:
    return ", ".join([word for right, word in _RIGHTS.items() if rights & right])


def _changes(rights: int) -> bool:
    return bool(rights & (WRITE | DELETE))


def key(rights: int, at: int = 1) -> KeyRule:
    return keys(rights, at, at)


def keys(rights: int, first: int = 1, last: int = -1, step: int = 1) -> KeyRule:
    where = slice(first, last + 1 or None, step)
    return KeyRule(
        lambda arguments: [(name, rights, None) for name in arguments[where]],
        _words(rights),
        _changes(rights),
        (first, last, step),
        simple_arguments=limits.ARGUMENTS,
        simple_rights=rights,
        simple_keys=where,
    )


def _counted_keys(arguments: list[bytes], at: int, step: int = 1) -> list[bytes]:
    # A bad count names no key. The handler then reports it, in its command's own words.
    length = (parse_integer(arguments[at]) or 0) * step
    return arguments[at + 1 : at + 1 + length : step] if 0 < length < len(arguments) - at else []


def counted(rights: int, at: int, step: int = 1) -> KeyRule:
    """Return the rule for keys that follow their number, which is the argument `at`."""
    return KeyRule(
        lambda arguments: [(name, rights, None) for name in _counted_keys(arguments, at, step)],
        _words(rights),
        _changes(rights),
        movable=True,
    )


def declared(*, writes: bool) -> KeyRule:
    """Return the rule for a script's keys. Nothing is decided on them until the script runs a command."""
    return NO_KEYS._replace(
        needs="what each command that it calls needs",
        writes=writes,
        movable=True,
        declared=lambda arguments: _counted_keys(arguments, 2),
    )


def found_by(accesses: Callable[[list[bytes]], list[Access]], rights: int) -> KeyRule:
    """Return the rule for keys that follow a word, such as STREAMS."""
    return KeyRule(accesses, _words(rights), _changes(rights), movable=True)


def channel(needs: str, *, last: int = 0) -> KeyRule:
    """Return the rule for channels. They are no keys, but sharded ones, up to `last`, route as keys do."""
    if not last:
        return NO_KEYS._replace(needs=needs)
    return NO_KEYS._replace(
        needs=needs, positions=(1, last, 1), declared=lambda words: words[1 : last + 1 or None]
    )


def flow(source: KeyRule, target: KeyRule) -> KeyRule:
    """Return the rule for a command that moves data from some keys to another."""
    source_at, source_last, _ = source.positions
    target_at, target_last, _ = target.positions
    if 0 < source_at < target_at:
        in_order = [source, target]
        positions = (source_at, target_last, 1)
    else:
        in_order = [target, source]
        positions = target.positions if source.movable else (target_at, source_last, 1)

    def accesses(arguments: list[bytes]) -> list[Access]:
        return [access for rule in in_order for access in rule.accesses(arguments)]

    needs = f"source: {source.needs}; target: {target.needs}"
    return KeyRule(accesses, needs, writes=True, positions=positions, movable=source.movable)


def by_options(
    accesses: Callable[[list[bytes]], list[Access]], needs: str, *, last: int = 1, movable: bool = False
) -> KeyRule:
    """Return the rule for a writing command whose options decide its rights."""
    return KeyRule(accesses, needs, True, (1, last, 1), movable)
