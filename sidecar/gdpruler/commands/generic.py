"""Commands on keys of any type."""

from __future__ import annotations

from gdpruler.commands.arguments import cursor, database, scan_options, syntax_error
from gdpruler.commands.spec import DELETE, READ, WRITE, Access
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import OK, Reply, Status
from gdpruler.errors import CommandError


def store_result(keyspace: Keyspace, key: bytes, result: Collection, event: str) -> int:
    """Write the result of a command that ends in STORE, and return its size."""
    keyspace.replace(key, result, event)
    return len(result)


def delete(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return sum(keyspace.delete(key) for key in arguments[1:])


def exists(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return sum(keyspace.get(key) is not None for key in arguments[1:])


def type_(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    record = keyspace.get(arguments[1])
    return Status("none" if record is None else record.kind.name.lower())


def _rename(keyspace: Keyspace, source: bytes, target: bytes, *, overwrite: bool) -> int:
    if keyspace.get(source) is None:
        raise CommandError("no such key")
    if source == target or (not overwrite and keyspace.get(target) is not None):
        return 0
    keyspace.copy(source, target, moves=True)
    return 1


def rename(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    _rename(keyspace, arguments[1], arguments[2], overwrite=True)
    return OK


def renamenx(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _rename(keyspace, arguments[1], arguments[2], overwrite=False)


def _copy(
    keyspace: Keyspace, source: bytes, target: bytes, db: int | None, *, overwrite: bool, moves: bool = False
) -> int:
    if source == target and db in (None, keyspace.db):
        raise CommandError("source and destination objects are the same")
    if keyspace.get(source) is None or (not overwrite and keyspace.get(target, db) is not None):
        return 0
    keyspace.copy(source, target, db, moves=moves)
    return 1


def _copy_options(arguments: list[bytes]) -> tuple[int | None, bool]:
    """Return the target's database, and whether REPLACE was given."""
    db = None
    overwrite = False
    words = iter(arguments[3:])
    for word in map(bytes.lower, words):
        if word == b"replace":
            overwrite = True
        elif word == b"db" and (number := next(words, None)) is not None:
            db = database(number)
        else:
            raise syntax_error()
    return db, overwrite


def copy_accesses(arguments: list[bytes]) -> list[Access]:
    db, _ = _copy_options(arguments)
    return [(arguments[1], READ, None), (arguments[2], WRITE, db)]


def copy(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    db, overwrite = _copy_options(arguments)
    return _copy(keyspace, arguments[1], arguments[2], db, overwrite=overwrite)


def move_accesses(arguments: list[bytes]) -> list[Access]:
    key = arguments[1]
    return [(key, READ | DELETE, None), (key, WRITE, database(arguments[2]))]


def move(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    return _copy(keyspace, key, key, database(arguments[2]), overwrite=False, moves=True)


def keys(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(keyspace.keys(None if arguments[1] == b"*" else arguments[1]))


def scan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[1])
    options = scan_options(arguments[2:], with_type=True)
    position, found = keyspace.scan(position, options.pattern, options.count)
    wanted = options.type_name
    return [b"%d" % position, [key for key, kind in found if wanted in (None, kind.name.lower().encode())]]


def randomkey(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.random_key()


def dbsize(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return sum(1 for _ in keyspace.keys(None))
