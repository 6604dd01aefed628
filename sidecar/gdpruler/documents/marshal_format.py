"""Reads Ruby's Marshal, version 4.8, which every Ruby since 1.8 writes."""

from __future__ import annotations

from datetime import datetime
from typing import Final, final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.cursor import ByteCursor
from gdpruler.documents.model import CYCLE, MOST_NUMBER_BYTES, Malformed, add_field, text_or_bytes

MARSHAL: Final = b"\x04\x08"

# Ruby's names of encodings, with Python's. A name that is not here is never looked up.
_ENCODINGS: Final = {
    "UTF-16LE": "utf-16-le",
    "UTF-16BE": "utf-16-be",
    "UTF-16": "utf-16",
    "Shift_JIS": "shift_jis",
    "Windows-31J": "cp932",
    "EUC-JP": "euc_jp",
    "EUC-KR": "euc_kr",
    "GBK": "gbk",
    "Big5": "big5",
    "KOI8-R": "koi8_r",
    **{f"ISO-8859-{number}": f"iso8859_{number}" for number in (1, 2, 5, 7, 9, 15)},
    **{f"Windows-{number}": f"cp{number}" for number in range(1250, 1259)},
}
_TIME_BYTES: Final = 8


def read_marshal(data: bytes, budget: Budget) -> object:
    reader = _MarshalReader(data, budget)
    try:
        return reader.only_value()
    except ValueError:  # text that is no number
        raise Malformed from None


@final
class _MarshalReader:
    def __init__(self, data: bytes, budget: Budget) -> None:
        self._cursor = ByteCursor(data, len(MARSHAL))
        self._budget = budget
        # A link refers to either by its position.
        self._symbols: list[object] = []
        self._objects: list[object] = []

    def only_value(self) -> object:
        value = self._value(0)
        self._cursor.require_end()
        return value

    def _value(self, depth: int) -> object:
        self._budget.spend(1)
        tag = self._cursor.take(1)
        has_variables = tag == b"I"
        if has_variables:
            tag = self._cursor.take(1)
        while tag in (b"C", b"e"):  # the name of a subclass or a module, in front of the value
            self._value(deeper(depth))
            tag = self._cursor.take(1)

        if tag == b"i":
            return self._integer()
        if tag in (b"0", b"T", b"F"):
            return None if tag == b"0" else tag == b"T"
        if tag in (b";", b"@"):
            return self._linked(self._symbols if tag == b";" else self._objects)
        if tag == b"u":
            return self._dumped_by_its_class(has_variables, deeper(depth))
        table = self._symbols if tag == b":" else self._objects
        slot = len(table)
        table.append(CYCLE)
        if tag in (b":", b'"', b"/"):
            value = self._text(tag, has_variables, depth)
        else:
            value = self._object(tag, depth)
            if has_variables:
                self._add_variables(value, deeper(depth))
        table[slot] = value
        return value

    def _integer(self) -> int:
        first = self._cursor.signed_big_endian(1)
        if first > 4:
            return first - 5
        if first < -4:
            return first + 5
        number = self._cursor.little_endian(abs(first))
        return number if first >= 0 else number - (1 << (8 * -first))

    def _bytes(self) -> bytes:
        return self._cursor.take(self._integer())

    def _linked(self, table: list[object]) -> object:
        position = self._integer()
        if not 0 <= position < len(table):
            raise Malformed
        return table[position]

    def _text(self, tag: bytes, has_variables: bool, depth: int) -> object:
        data = self._bytes()
        if tag == b"/":
            self._cursor.byte()  # a regular expression's options
        encoding = self._fields(deeper(depth)).get("encoding") if has_variables else None
        codec = _ENCODINGS.get(encoding) if isinstance(encoding, str) else None
        if codec is None:
            return text_or_bytes(data)
        try:
            return data.decode(codec)
        except UnicodeDecodeError:
            return data

    def _object(self, tag: bytes, depth: int) -> object:
        if tag == b"f":
            digits, _, _ = self._bytes().partition(b"\0")
            return float(digits)
        if tag == b"l":
            return self._large_integer()
        if tag in (b"c", b"m", b"M"):  # the name of a class or a module
            return text_or_bytes(self._bytes())
        inner = deeper(depth)
        if tag == b"[":
            return [self._value(inner) for _ in range(self._integer())]
        if tag in (b"{", b"}"):
            return self._hash(inner, has_default=tag == b"}")
        if tag in (b"o", b"S"):
            class_name = self._value(inner)
            return _plain_object(class_name, self._fields(inner))
        if tag in (b"U", b"d"):  # what the object gave in its place
            self._value(inner)
            return self._value(inner)
        raise Malformed

    def _large_integer(self) -> object:
        is_negative = self._cursor.take(1) == b"-"
        data = self._cursor.take(2 * self._integer())
        if len(data) > MOST_NUMBER_BYTES:
            return data
        number = int.from_bytes(data, "little")
        return -number if is_negative else number

    def _hash(self, depth: int, *, has_default: bool) -> dict[str, object]:
        fields: dict[str, object] = {}
        for _ in range(self._integer()):
            key = self._value(depth)
            add_field(fields, key, self._value(depth), self._budget)
        if has_default:
            default = self._value(depth)
            if default:
                add_field(fields, "(default)", default, self._budget)
        return fields

    def _fields(self, depth: int) -> dict[str, object]:
        """Read instance variables, or the members of a struct."""
        fields: dict[str, object] = {}
        for _ in range(self._integer()):
            name = self._value(depth)
            if not isinstance(name, str):
                raise Malformed
            self._budget.spend_on_text(len(name))
            add_field(fields, name.removeprefix("@"), self._value(depth), self._budget)
        return fields

    def _add_variables(self, value: object, depth: int) -> None:
        """Read the instance variables of a hash or an array, and keep them with its contents."""
        variables = self._fields(depth)
        variables.pop("K", None)  # the mark of a hash of keyword arguments
        if not variables:
            return
        if isinstance(value, dict):
            for name, variable in variables.items():
                add_field(value, name, variable, self._budget)
        elif isinstance(value, list):
            value.append(variables)

    def _dumped_by_its_class(self, has_variables: bool, depth: int) -> object:
        """Read the bytes that a class's `_dump` wrote. Their object gets its position only at the end."""
        class_name = self._value(depth)
        data = self._bytes()
        if has_variables:
            self._fields(depth)
        value = text_or_bytes(data)
        if class_name == "Time" and len(data) >= _TIME_BYTES:
            value = _time_text(data)
        elif class_name == "BigDecimal" and isinstance(value, str):
            _, _, value = value.rpartition(":")  # its precision stands in front
        self._objects.append(value)
        return value


def _plain_object(class_name: object, fields: dict[str, object]) -> object:
    members = fields.get("hash")
    if class_name in ("Set", "SortedSet") and isinstance(members, dict):
        return [member for member, is_in in members.items() if is_in is True]
    return fields


def _time_text(data: bytes) -> object:
    """Return a Time in UTC. Its fields are packed into the bits of two numbers."""
    high = int.from_bytes(data[:4], "little")
    low = int.from_bytes(data[4:_TIME_BYTES], "little")
    year = 1900 + (high >> 14 & 0xFFFF)
    month = 1 + (high >> 10 & 0xF)
    try:
        moment = datetime(
            year, month, high >> 5 & 0x1F, high & 0x1F, low >> 26, low >> 20 & 0x3F, low & 0xFFFFF
        )
    except ValueError:
        return data
    return f"{moment.isoformat()} UTC"
