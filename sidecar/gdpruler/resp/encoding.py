"""Turns replies into RESP2 or RESP3 bytes."""

from __future__ import annotations

from itertools import chain
from operator import itemgetter
from typing import Any, Final

from gdpruler import limits
from gdpruler.datatypes.replies import (
    OK,
    BigNumber,
    Boolean,
    Keyed,
    MapItems,
    Members,
    NullArray,
    Pairs,
    Push,
    Several,
    Status,
    Verbatim,
    double_text,
    to_bytes,
)
from gdpruler.errors import GdprulerError

_ONE_LINE: Final = bytes.maketrans(b"\r\n", b"  ")
# Longer strings are not copied until the size of the whole reply is known.
_COPIED_BYTES: Final = 256
# Formatting a number costs more than the rest of a short reply, so numbers below this one are listed.
_LISTED: Final = 2048
_INTEGERS: Final[list[bytes]] = [b":%d\r\n" % number for number in range(_LISTED)]
_STRING_HEADS: Final[list[bytes]] = [b"$%d\r\n" % length for length in range(_LISTED)]
# The same, each with the line break that ends whatever comes before it.
_LATER_STRING_HEADS: Final[list[bytes]] = [b"\r\n" + head for head in _STRING_HEADS]
# Up to this many strings, a plain loop is quicker than the calls that spare it.
_FEW_STRINGS: Final = 4


def encode(reply: object, protocol: int) -> bytes:
    """Return a reply's bytes in RESP2 or RESP3. A reply that is too large becomes an error."""
    if type(reply) is bytes:
        return _string(reply)
    if reply is OK:
        return b"+OK\r\n"
    if type(reply) is int:
        return _INTEGERS[reply] if 0 <= reply < _LISTED else b":%d\r\n" % reply
    is_resp3 = protocol == 3
    if reply is None:
        return b"_\r\n" if is_resp3 else b"$-1\r\n"
    packed = _many_strings(reply, is_resp3)
    if packed is not None:
        return packed
    chunks: list[bytes] = []
    _write(chunks, reply, is_resp3)
    if sum(map(len, chunks)) > limits.REPLY_BYTES:
        return b"-ERR the reply exceeds the limit of %d bytes\r\n" % limits.REPLY_BYTES
    return b"".join(chunks)


def encode_words(words: list[bytes]) -> bytes:
    """Return an array of strings in RESP2."""
    chunks = [b"*%d\r\n" % len(words)]
    for word in words:
        chunks.append(_string(word))
    return b"".join(chunks)


def _string(raw: bytes) -> bytes:
    length = len(raw)
    head = _STRING_HEADS[length] if length < _LISTED else b"$%d\r\n" % length
    return b"%b%b\r\n" % (head, raw)


def _many_strings(reply: Any, is_resp3: bool) -> bytes | None:
    """Encode an array, set or map of short strings with no loop in Python. Return None for anything else."""
    kind: object = type(reply)
    if kind is dict:
        items = list(chain.from_iterable(reply.items()))
    elif kind is list or kind is Members:
        items = reply
    else:
        return None
    # So many short strings cannot exceed the limit on a reply.
    if not _FEW_STRINGS < len(items) <= limits.REPLY_BYTES // _LISTED // 2:
        return None
    chunks: Any = [b"\r\n"] * (2 * len(items) + 2)
    chunks[0] = _collection_head(reply, is_resp3).removesuffix(b"\r\n")
    try:
        chunks[1:-1:2] = itemgetter(*map(len, items))(_LATER_STRING_HEADS)
        chunks[2::2] = items
        return b"".join(chunks)
    except (TypeError, IndexError):  # an item is no string, or a long one
        return None


def _write(chunks: list[bytes], reply: object, is_resp3: bool) -> None:
    if type(reply) is bytes:
        _write_string(chunks, reply)
    elif isinstance(reply, dict):
        chunks.append(_collection_head(reply, is_resp3))
        _write_each(chunks, list(chain.from_iterable(reply.items())), is_resp3)
    elif isinstance(reply, list):
        chunks.append(_collection_head(reply, is_resp3))
        items = list(chain.from_iterable(reply)) if _is_flattened(reply, is_resp3) else reply
        _write_each(chunks, items, is_resp3)
    elif isinstance(reply, tuple):
        chunks.append(b"*%d\r\n" % len(reply))
        _write_each(chunks, list(reply), is_resp3)
    else:
        chunks.append(_scalar(reply, is_resp3))


def _write_each(chunks: list[bytes], items: list[Any], is_resp3: bool) -> None:
    for item in items:
        if type(item) is bytes and len(item) <= _COPIED_BYTES:
            chunks.append(b"%b%b\r\n" % (_STRING_HEADS[len(item)], item))
        else:
            _write(chunks, item, is_resp3)


def _write_string(chunks: list[bytes], raw: bytes) -> None:
    chunks.append(b"$%d\r\n" % len(raw))
    chunks.append(raw)
    chunks.append(b"\r\n")


def _is_flattened(reply: object, is_resp3: bool) -> bool:
    """Return whether a list has pairs that are written with no array around each."""
    kind: object = type(reply)
    return kind is MapItems or kind is (Keyed if is_resp3 else Pairs)


def _collection_head(reply: Any, is_resp3: bool) -> bytes:
    kind: object = type(reply)
    count = len(reply)
    if kind is list:
        return b"*%d\r\n" % count
    if kind is Several:
        return b""
    if isinstance(reply, dict) or _is_flattened(reply, is_resp3):
        return b"%%%d\r\n" % count if is_resp3 else b"*%d\r\n" % (2 * count)
    if is_resp3 and kind is Members:
        return b"~%d\r\n" % count
    if is_resp3 and kind is Push:
        return b">%d\r\n" % count
    return b"*%d\r\n" % count


def _scalar(reply: Any, is_resp3: bool) -> bytes:
    # Compiled code unboxes a number that `isinstance` has narrowed, and so forgets its subclass.
    kind: type = type(reply)
    if reply is None:
        return b"_\r\n" if is_resp3 else b"$-1\r\n"
    if is_resp3 and kind is Boolean:
        return b"#t\r\n" if reply else b"#f\r\n"
    if issubclass(kind, int):
        return b":%d\r\n" % reply
    if issubclass(kind, float):
        text = double_text(reply)
        return b",%b\r\n" % text if is_resp3 else _string(text)
    if isinstance(reply, str):
        return _text(reply, is_resp3)
    if isinstance(reply, NullArray):
        return b"_\r\n" if is_resp3 else b"*-1\r\n"
    if isinstance(reply, GdprulerError):
        line = f"{reply.code} {reply}" if reply.code else str(reply)
        return b"-%b\r\n" % to_bytes(line).translate(_ONE_LINE)
    if issubclass(kind, (bytes, bytearray, memoryview)):
        return _string(bytes(reply))
    raise TypeError(f"{kind.__name__} is not a reply")


def _text(reply: str, is_resp3: bool) -> bytes:
    raw = to_bytes(reply)
    if isinstance(reply, Status):
        return b"+%b\r\n" % raw.translate(_ONE_LINE)
    if is_resp3 and isinstance(reply, Verbatim):
        return b"=%d\r\ntxt:%b\r\n" % (len(raw) + 4, raw)
    if is_resp3 and isinstance(reply, BigNumber):
        return b"(%b\r\n" % raw.translate(_ONE_LINE)
    return _string(raw)
