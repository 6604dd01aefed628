"""Finds the owner that a value names. Values are only ever read as JSON or as hashes, never unpickled."""

import json

from gdpruler.datatypes.hashes import field_of
from gdpruler.datatypes.keyspace import Kind
from gdpruler.errors import CommandError
from gdpruler.monitor.drafts import Draft
from gdpruler.policy.names import check_owner


def named_owner(draft: Draft) -> bytes | None:
    policy, owner = draft.policy, None
    if policy and policy.owner_from == "json" and draft.kind == Kind.STRING:
        owner = _at_pointer(draft.body(), policy.owner_at)
    elif policy and policy.owner_from == "hashField" and draft.kind == Kind.HASH:
        owner = field_of(draft, policy.owner_at.encode())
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
