"""OBJECT and MEMORY. They give what Redis would plausibly say, from what the caller may read of a value."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import integer, syntax_error
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.numbers import parse_integer
from gdpruler.datatypes.replies import OK, Reply, Verbatim
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import SortedSet
from gdpruler.datatypes.streams import Stream
from gdpruler.errors import CommandError

_SAMPLED: Final = 5
# About what Redis needs for a key and for an item, beyond their own bytes.
_KEY_BYTES: Final = 48
_ITEM_BYTES: Final = 8
# Redis keeps strings of up to these lengths in its compact encodings.
_EMBEDDED_BYTES: Final = 44
_LISTPACK_BYTES: Final = 64
_INTSET_MEMBERS: Final = 512
# For each type: its compact encoding, up to how many items, and its other encoding.
_ENCODINGS: Final = {
    Kind.HASH: ("listpack", 512, "hashtable"),
    Kind.SET: ("listpack", 128, "hashtable"),
    Kind.LIST: ("listpack", 128, "quicklist"),
    Kind.ZSET: ("listpack", 128, "skiplist"),
    Kind.STREAM: ("stream", 0, "stream"),
}
OBJECT = Subcommands("", **dict.fromkeys(("encoding", "freq", "idletime", "refcount"), (1, 1, "<key>")))
MEMORY = Subcommands(
    "malloc-stats stats", doctor=(0, 0, ""), purge=(0, 0, ""), usage=(1, None, "<key> [SAMPLES <count>]")
)


def _sample(keyspace: Keyspace, key: bytes, kind: Kind) -> tuple[int, list[list[bytes]]]:
    """Return how many items a value has, and the strings of a few."""
    if kind is Kind.STRING:
        return 1, [[keyspace.string(key) or b""]]
    if kind is Kind.LIST:
        elements = keyspace.collection(key, List)
        return len(elements), [[each] for each in elements.slice(0, min(len(elements), _SAMPLED))]
    if kind is Kind.ZSET:
        members = keyspace.collection(key, SortedSet)
        return len(members), [[member] for member, _ in members.slice(0, min(len(members), _SAMPLED))]
    if kind is Kind.STREAM:
        stream = keyspace.collection(key, Stream)
        return len(stream), [fields for _, fields in stream.read(0, len(stream), _SAMPLED)]
    if kind is Kind.SET:
        unordered = keyspace.collection(key, Set)
        _, names = unordered.scan(0, _SAMPLED)
        return len(unordered), [[name] if name else [] for name in names]
    table = keyspace.collection(key, Hash)
    _, entries = table.scan(0, _SAMPLED)
    return len(table), [[field, value] for field, value in entries.items()]


def object_(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    name, rest = OBJECT.parse(arguments)
    if name == "help":
        return OBJECT.help(arguments)
    record = keyspace.get(rest[0])
    if record is None:
        return None
    if name == "freq":
        raise CommandError("An LFU maxmemory policy is not selected, access frequency not tracked.")
    if name != "encoding":
        return int(name == "refcount")  # the time of the last read is not kept
    count, items = _sample(keyspace, rest[0], record.kind)
    texts = [text for item in items for text in item]
    are_integers = all(parse_integer(text) is not None for text in texts)
    if record.kind is Kind.STRING:
        if are_integers:
            return "int"
        return "embstr" if len(texts[0]) <= _EMBEDDED_BYTES else "raw"
    if record.kind is Kind.SET and are_integers and count <= _INTSET_MEMBERS:
        return "intset"
    compact, most, other = _ENCODINGS[record.kind]
    fits = all(len(text) <= _LISTPACK_BYTES for text in texts)
    return compact if fits and count <= most else other


def memory(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    name, rest = MEMORY.parse(arguments)
    if name == "help":
        return MEMORY.help(arguments)
    if name == "purge":
        return OK
    if name == "doctor":
        return Verbatim("The enforcer's memory is in GDPR.STATUS and its metrics.\n")
    for at in range(1, len(rest), 2):
        if rest[at].lower() != b"samples" or at + 1 == len(rest) or integer(rest[at + 1]) < 0:
            raise syntax_error()
    record = keyspace.get(rest[0])
    if record is None:
        return None
    count, items = _sample(keyspace, rest[0], record.kind)
    sampled = sum(len(text) for item in items for text in item)
    return _KEY_BYTES + len(rest[0]) + count * _ITEM_BYTES + count * sampled // max(len(items), 1)
