"""Recognises what format a value is in, and reads it. The formats are tried in a fixed order:

1. gzip, zstd, LZ4 and zlib. What they hold is read in turn, and counts whatever it is.
2. Java's serialization, Ruby's Marshal and the entries of Rails' cache, by their first bytes.
3. A pickle.
4. JSON that is an object, an array or a string.
5. PHP's `serialize`, and its session formats.
6. MessagePack that is a map or a list.
7. base64 of something that gives a map or a list.

A format counts only if it accounts for every byte. So plain text stays text, and so does a number.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.java_format import JAVA, read_java
from gdpruler.documents.json_format import read_json
from gdpruler.documents.marshal_format import MARSHAL, read_marshal
from gdpruler.documents.model import Malformed, bytes_of, text_or_bytes
from gdpruler.documents.msgpack_format import begins_map_or_list, read_msgpack
from gdpruler.documents.php_format import may_be_php, read_php
from gdpruler.documents.pickle_format import PROTO, STOP, read_pickle
from gdpruler.documents.rails_cache import may_be_rails_entry, read_rails_entry
from gdpruler.documents.wrappers import decompressed, from_base64, may_be_compressed

# What `read` returns for bytes that are in none of the formats. None would be JSON's null.
NO_DOCUMENT: Final = object()

# Protocols 0 and 1 have no header. These are the ways in which Python begins them.
_begins_old_pickle: Final = re.compile(
    rb"\([^ ]|[}\]]q|c[\w.]+\n\w|X...[\0\1]|[VS][^\n]*+\np[01]\n\.\Z|[IL]-?[0-9]+L?\n\.\Z", re.DOTALL
).match
_begins_json: Final = re.compile(rb'(?:\xef\xbb\xbf)?[ \t\r\n]*+[{\["]').match
_SPACE: Final = 0x20
_BYTE_ORDER_MARK: Final = 0xEF
_SHORTEST: Final = 2
_PADDING: Final = 0x3D
_has_word: Final = re.compile(rb"[\xa2-\xbf\xd9-\xdb].{0,4}?[\w@.-]{2}", re.DOTALL).search


def read(data: bytes, budget: Budget, depth: int = 0) -> object:
    """Return the document that the bytes are, or `NO_DOCUMENT`. It raises `OutOfBounds` past the budget."""
    if len(data) < _SHORTEST:
        return NO_DOCUMENT
    if may_be_compressed(data):
        content = _attempt(decompressed, data, budget)
        if isinstance(content, bytes):
            document = read(content, budget, deeper(depth))
            return text_or_bytes(content) if document is NO_DOCUMENT else document
    document = _read_serialised(data, budget)
    if document is NO_DOCUMENT:
        return _read_base64(data, budget, depth)
    return document


def read_nested(text: str | bytes, budget: Budget, depth: int) -> object:
    """Return the document that a text or a byte string inside a document is, or `NO_DOCUMENT`."""
    budget.spend_on_text(len(text))
    return read(bytes_of(text) if isinstance(text, str) else text, budget, depth)


def _read_serialised(data: bytes, budget: Budget) -> object:
    first = data[0]
    document = NO_DOCUMENT
    if first == JAVA[0] and data.startswith(JAVA):
        document = _attempt(read_java, data, budget)
    elif first == MARSHAL[0] and data.startswith(MARSHAL):
        document = _attempt(read_marshal, data, budget)
    elif first <= 1 and may_be_rails_entry(data):
        document = _attempt(read_rails_entry, data, budget)
    elif data[-1] == STOP and (first == PROTO or _begins_old_pickle(data) is not None):
        document = _attempt(read_pickle, data, budget)
    elif _may_be_json(first, data):
        document = _attempt(read_json, data, budget)
    if document is NO_DOCUMENT and may_be_php(data):
        document = _attempt(read_php, data, budget)
    if document is NO_DOCUMENT and begins_map_or_list(first):
        document = _attempt(read_msgpack, data, budget)
    return document


def _may_be_json(first: int, data: bytes) -> bool:
    if first in (0x7B, 0x5B, 0x22):  # a brace, a bracket or a quote
        return True
    return (first <= _SPACE or first == _BYTE_ORDER_MARK) and _begins_json(data) is not None


def _read_base64(data: bytes, budget: Budget, depth: int) -> object:
    content = from_base64(data)
    if not content:
        return NO_DOCUMENT
    # Short words are base64 of MessagePack by chance, as "king" is of two numbers.
    may_be_msgpack = begins_map_or_list(content[0]) and not (content[0] == PROTO and content[-1] == STOP)
    if may_be_msgpack and data[-1] != _PADDING and (len(data) < 8 or _has_word(content) is None):
        return NO_DOCUMENT
    document = read(content, budget, deeper(depth))
    if not isinstance(document, (dict, list)):
        return NO_DOCUMENT
    budget.spend_bytes(len(content))
    return document


def _attempt(reader: Callable[[bytes, Budget], object], data: bytes, budget: Budget) -> object:
    try:
        return reader(data, budget)
    except Malformed:
        return NO_DOCUMENT
