"""The commands on the lifetimes of a hash's fields. They see only those, never a retention period.

A lifetime deletes its field later, so a command that gives one needs the right to delete as well.
"""

from __future__ import annotations

from typing import Final

from gdpruler.commands.field_options import access_options, end_of_lifetime, expire_options, only_fields
from gdpruler.commands.spec import DELETE, READ, WRITE, Access, Handler
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

# What a reply says of one field.
_MISSING: Final = -2
_WITHOUT_LIFETIME: Final = -1
_UNCHANGED: Final = 0
_CHANGED: Final = 1
_DELETED: Final = 2


def hexpire(unit_ms: int, *, absolute: bool = False) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        fields = keyspace.collection(arguments[1], Hash)
        expires_at = end_of_lifetime(arguments, arguments[2], unit_ms, 0 if absolute else keyspace.now)
        options = expire_options(arguments)
        return _expire(keyspace, arguments[1], fields, options.words, expires_at, options.condition)

    return handler


def httl(unit_ms: int, *, absolute: bool = False) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        fields = keyspace.collection(arguments[1], Hash)
        since_ms = 0 if absolute else keyspace.now
        expiries = gathered(map(fields.expiry, only_fields(arguments)))
        return [_time_left(expires_at, since_ms, unit_ms) for expires_at in expiries]

    return handler


def hpersist(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = keyspace.collection(arguments[1], Hash)
    return _persist(keyspace, arguments[1], fields, only_fields(arguments))


def hgetex_accesses(arguments: list[bytes]) -> list[Access]:
    return [(arguments[1], READ | _rights_for_lifetime(arguments, sets=False), None)]


def hgetex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    fields = keyspace.collection(key, Hash)
    options = access_options(arguments, keyspace.now, sets=False)
    names = options.words
    values = gathered(map(fields.get, names))
    if options.expires_at is not None:
        outcomes = _expire(keyspace, key, fields, names, options.expires_at, b"")
        # A field that is named twice may have gone at its first mention.
        return [None if outcome == _MISSING else values[at] for at, outcome in enumerate(outcomes)]
    if options.lifetime:
        _persist(keyspace, key, fields, names)
    return values


def hsetex_accesses(arguments: list[bytes]) -> list[Access]:
    return [(arguments[1], READ | WRITE | _rights_for_lifetime(arguments, sets=True), None)]


def hsetex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    options = access_options(arguments, keyspace.now, sets=True)
    fields = keyspace.collection(key, Hash)
    names = options.words[::2]
    if options.condition:
        missing = gathered(map(fields.get, names)).count(None)
        if missing != (len(names) if options.condition == b"fnx" else 0):
            return 0

    expires_at = options.expires_at
    lasts = expires_at is not None and expires_at > keyspace.now
    lifetime: int | None = None if options.lifetime == b"keepttl" else 0
    if lasts:
        fields = keyspace.with_lifetimes(key, fields)
        lifetime = expires_at
    gathered(map(fields.put_until, names, options.words[1::2], [lifetime] * len(names)))
    keyspace.update(key, fields, "hset")
    if lasts:
        keyspace.notify(key, "hexpire")
    elif expires_at is not None:
        _expire(keyspace, key, fields, names, expires_at, b"")
    return 1


def _rights_for_lifetime(arguments: list[bytes], *, sets: bool) -> int:
    try:
        options = access_options(arguments, 0, sets=sets)
    except CommandError:  # the handler reports it, in the order in which Redis checks
        return 0
    if options.expires_at is not None:
        return WRITE | DELETE
    return WRITE if options.lifetime else 0


def _time_left(expires_at: int | None, since_ms: int, unit_ms: int) -> int:
    if expires_at is None:
        return _MISSING
    if not expires_at:
        return _WITHOUT_LIFETIME
    # A restriction or a hold can keep a field past its time.
    return max(expires_at - since_ms + unit_ms - 1, 0) // unit_ms


def _is_met(condition: bytes, current: int, expires_at: int) -> bool:
    if condition == b"nx":
        return not current
    if condition == b"xx":
        return current != 0
    if condition == b"gt":
        return 0 < current < expires_at
    return condition != b"lt" or not current or expires_at < current


def _expire(
    keyspace: Keyspace, key: bytes, fields: Hash, names: list[bytes], expires_at: int, condition: bytes
) -> list[int]:
    """Give the fields a lifetime, or delete them if it is over already. Return what became of each."""
    gathered(map(fields.expiry, names))  # so that one trip loads them all
    outcomes = []
    ended: dict[bytes, bytes] = {}
    for name in names:
        current = fields.expiry(name)
        if current is None:
            outcomes.append(_MISSING)
        elif not _is_met(condition, current, expires_at):
            outcomes.append(_UNCHANGED)
        elif expires_at <= keyspace.now:
            ended[name] = fields.pop(name) or b""
            outcomes.append(_DELETED)
        else:
            fields = keyspace.with_lifetimes(key, fields)
            fields.set_expiry(name, expires_at)
            outcomes.append(_CHANGED)
    if ended or _CHANGED in outcomes:
        keyspace.retime(key, fields, "hdel" if ended else "hexpire", ended)
    return outcomes


def _persist(keyspace: Keyspace, key: bytes, fields: Hash, names: list[bytes]) -> list[int]:
    """Take the fields' lifetimes away. Return what became of each."""
    gathered(map(fields.expiry, names))  # so that one trip loads them all
    outcomes = []
    for name in names:
        current = fields.expiry(name)
        if current is None:
            outcomes.append(_MISSING)
        elif not current:
            outcomes.append(_WITHOUT_LIFETIME)
        else:
            fields.set_expiry(name, 0)
            outcomes.append(_CHANGED)
    if _CHANGED in outcomes:
        keyspace.retime(key, fields, "hpersist", {})
    return outcomes
