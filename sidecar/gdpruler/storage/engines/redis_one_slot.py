"""Keeps all keys in one slot, on a Redis that looks like one server and refuses a transaction across slots.

Redis Enterprise does so behind its proxy. Its shards also take writes and fail over independently. In one
slot, a commit is still atomic, commits still apply in order, and a failover still loses only the newest.

A note in Redis says that the keys are laid out like this. It counts even where transactions may span slots,
so the data can be copied to any Redis. Keys that were written before are moved into the slot.
"""

from __future__ import annotations

import logging
from base64 import b64decode, b64encode
from collections.abc import Iterable

from gdpruler.errors import StartError
from gdpruler.storage.engines.interface import StepSize
from gdpruler.storage.engines.redis_claim import RedisClaim
from gdpruler.storage.engines.redis_connection import RedisCommand, RedisConnection
from gdpruler.storage.engines.redis_wire import OWN_TAG
from gdpruler.storage.records.addresses import is_ours

logger = logging.getLogger(__name__)

_PREFIX = OWN_TAG + b":"
_NOTE_KEY = OWN_TAG + b"layout"
# The note's values begin with the version of the layout.
_MOVING = b"1 moving"
_MOVED = b"1 moved"
# Of the store's keys that are not records, such as its marker.
_PLAIN_PREFIX = b"gdpruler:"
_TWO_SLOTS = (b"{a}gdpruler", b"{b}gdpruler")
_ACROSS_SLOTS: list[RedisCommand] = [
    ("MULTI",),
    *[("GET", key) for key in _TWO_SLOTS],
    ("EXEC",),
    ("EVAL", "return 1", 2, *_TWO_SLOTS),  # since a full Redis refuses any MULTI
]


def in_slot(key: bytes) -> bytes:
    """Return a key's name in the slot. It is encoded, since a further brace could count as a hash tag."""
    return _PREFIX + b64encode(key)


def out_of_slot(names: Iterable[bytes]) -> list[bytes]:
    """Return the keys for those of the names that `in_slot` has made."""
    return [b64decode(name[len(_PREFIX) :]) for name in names if name.startswith(_PREFIX)]


async def needs_one_slot(connection: RedisConnection) -> bool:
    """Return whether the keys are in one slot already, or Redis refuses a transaction across slots."""
    if await _read_note(connection):
        return True
    return any("CROSSSLOT" in str(reply) for reply in await connection.replies_while_starting(_ACROSS_SLOTS))


async def move_into_slot(connection: RedisConnection, claim: RedisClaim) -> None:
    """Move the store's keys into the slot, unless that is done. If this is cut short, it can be run again."""
    if await _read_note(connection) == _MOVED:
        return
    logger.info("this Redis refuses a transaction across slots, so all keys go into one slot")
    await claim.require_write(connection, {_NOTE_KEY: _MOVING})
    step_size = StepSize()
    cursor = b"0"
    while True:
        cursor, batch = await connection.require("SCAN", cursor, "COUNT", 1000)
        await claim.require_write(connection, {})  # which renews the lease among other people's keys too
        keys = [key for key in batch if is_ours(key) or key.startswith(_PLAIN_PREFIX)]
        for step in step_size.split(keys):
            blobs = await connection.require("MGET", *step)
            puts = {in_slot(key): blob for key, blob in zip(step, blobs, strict=True) if blob is not None}
            await claim.require_write(connection, puts)
            await connection.require("DEL", *step)
            step_size.adjust(len(step), sum(map(len, puts.values())))
        if cursor == b"0":
            break
    await claim.require_write(connection, {_NOTE_KEY: _MOVED})


async def _read_note(connection: RedisConnection) -> bytes | None:
    note: bytes | None = await connection.require("GET", _NOTE_KEY)
    if note not in (None, _MOVING, _MOVED):
        raise StartError(f"the key {_NOTE_KEY.decode()} is damaged, or is from a later release")
    return note
