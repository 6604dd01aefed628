"""Finds the owner that a value names. Values are only ever read as JSON or as hashes, never unpickled."""

import json

from gdpruler.datatypes.hashes import Hash
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_owner
from gdpruler.storage.working_set import Record


def named_owner(record: Record) -> bytes | None:
    policy, value, owner = record.terms.policy, record.value, None
    if policy and policy.owner_from == "json" and isinstance(value, bytes):
        owner = _at_pointer(value, policy.owner_at)
    elif policy and policy.owner_from == "hashField" and type(value) is Hash:
        owner = value.get(policy.owner_at.encode())
    return check_owner(owner) if owner else None


def _at_pointer(value: bytes, pointer: str) -> bytes | None:
    try:
        # Numbers keep their digits, so that 42 and "42" are one owner.
        node = json.loads(value.decode(errors="surrogateescape"), parse_int=str, parse_float=_whole)
    except ValueError:
        return None
    except RecursionError:
        raise CommandError("the value nests too deeply to find its owner") from None
    for token in pointer.split("/")[1:]:
        step = token.replace("~1", "/").replace("~0", "~")
        if isinstance(node, dict):
            node = node.get(step)
        elif isinstance(node, list) and step.isdecimal() and int(step) < len(node):
            node = node[int(step)]
        else:
            return None
    if not isinstance(node, str):
        return None
    try:
        return node.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise CommandError("the owner's id in the value is not valid Unicode") from None


def _whole(number: str) -> str:
    digits, _, fraction = number.partition(".")
    return digits if fraction and not fraction.strip("0") else number
