"""Reads what PHP's `serialize` writes, and its session formats `php` and `php_binary`.

The third session format, `php_serialize`, is a serialised array.
"""

from __future__ import annotations

import re
from typing import Final, final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.cursor import ByteCursor
from gdpruler.documents.model import CONTENTS, CYCLE, Malformed, add_field, text_or_bytes

_BEGINNING: Final = rb"(?:[aOCEs]:[0-9]+:|[idb]:[^;]{1,400};|N;)"
_begins_value: Final = re.compile(_BEGINNING).match
_begins_session: Final = re.compile(rb"[^|]{1,255}+\|" + _BEGINNING).match
_LONGEST_BINARY_NAME: Final = 127
_COLON: Final = 0x3A
_SEMICOLON: Final = 0x3B
_BAR: Final = 0x7C


def may_be_php(data: bytes) -> bool:
    return _may_be_value(data, 0) or _may_be_session(data) or _may_be_binary_session(data)


def read_php(data: bytes, budget: Budget) -> object:
    try:
        if _may_be_value(data, 0):
            return _PhpReader(data, budget).only_value()
        return _PhpReader(data, budget).session(is_binary=_may_be_binary_session(data))
    except ValueError:  # text that is no number
        raise Malformed from None


def _may_be_value(data: bytes, at: int) -> bool:
    if at + 1 >= len(data) or data[at + 1] not in (_COLON, _SEMICOLON):
        return False
    return _begins_value(data, at) is not None


def _may_be_session(data: bytes) -> bool:
    return data[-1] in (_SEMICOLON, 0x7D) and _BAR in data and _begins_session(data) is not None


def _may_be_binary_session(data: bytes) -> bool:
    """Return whether the bytes begin with a name's length, that name and a value."""
    length = data[0]
    return (
        0 < length <= _LONGEST_BINARY_NAME
        and _may_be_value(data, 1 + length)
        and _BAR not in data[: 1 + length]
    )


@final
class _PhpReader:
    def __init__(self, data: bytes, budget: Budget) -> None:
        self._cursor = ByteCursor(data)
        self._budget = budget
        self._values: list[object] = []  # references count them from 1

    def only_value(self) -> object:
        value = self._value(0)
        self._cursor.require_end()
        return value

    def session(self, *, is_binary: bool) -> dict[str, object]:
        cursor = self._cursor
        fields: dict[str, object] = {}
        while not cursor.is_at_end():
            name = cursor.take(cursor.byte()) if is_binary else cursor.until(b"|")
            add_field(fields, text_or_bytes(name), self._value(1), self._budget)
        return fields

    def _value(self, depth: int) -> object:
        self._budget.spend(1)
        tag = self._cursor.take(2)
        if tag == b"R:":  # it is the same variable, and so gets no number of its own
            return self._referred_to()
        slot = len(self._values)
        self._values.append(CYCLE)
        value = self._referred_to() if tag == b"r:" else self._tagged(tag, depth)
        self._values[slot] = value
        return value

    def _referred_to(self) -> object:
        number = int(self._cursor.until(b";"))
        # A class that serialises itself may have used up numbers that were not seen here.
        return self._values[number - 1] if 0 < number <= len(self._values) else None

    def _tagged(self, tag: bytes, depth: int) -> object:
        cursor = self._cursor
        if tag in (b"s:", b"i:"):
            return self._key(tag)
        if tag == b"a:":
            return _list_if_numbered(self._fields(deeper(depth), of_object=False))
        if tag == b"N;":
            return None
        if tag == b"b:":
            return int(cursor.until(b";")) != 0
        if tag == b"d:":
            return float(cursor.until(b";"))
        if tag == b"O:":
            self._quoted(b":")
            return self._fields(deeper(depth), of_object=True)
        if tag == b"E:":
            _, _, case = self._quoted(b";").partition(b":")
            return text_or_bytes(case)
        if tag == b"C:":
            return self._custom_object()
        raise Malformed

    def _key(self, tag: bytes) -> object:
        if tag == b"s:":
            return text_or_bytes(self._quoted(b";"))
        if tag == b"i:":
            return int(self._cursor.until(b";"))
        raise Malformed

    def _quoted(self, terminator: bytes) -> bytes:
        cursor = self._cursor
        length = int(cursor.until(b':"'))
        text = cursor.take(length)
        cursor.expect(b'"' + terminator)
        return text

    def _fields(self, depth: int, *, of_object: bool) -> dict[str, object]:
        cursor = self._cursor
        count = int(cursor.until(b":{"))
        fields: dict[str, object] = {}
        while count > 0:
            key = self._key(cursor.take(2))
            if of_object and isinstance(key, str) and key.startswith("\0"):
                _, _, key = key.rpartition("\0")  # a private or protected field has its scope in front
            add_field(fields, key, self._value(depth), self._budget)
            count -= 1
        cursor.expect(b"}")
        return fields

    def _custom_object(self) -> object:
        """Read an object that has serialised itself. What it wrote is mostly a document too."""
        cursor = self._cursor
        self._quoted(b":")
        payload = cursor.take(int(cursor.until(b":{")))
        cursor.expect(b"}")
        return {CONTENTS: text_or_bytes(payload)}


def _list_if_numbered(fields: dict[str, object]) -> object:
    """Return an array whose keys count from 0 as a list."""
    for position, name in enumerate(fields):
        if name != str(position):
            return fields
    return list(fields.values())
