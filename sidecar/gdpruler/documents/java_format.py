"""Reads a stream of Java's object serialization, by the grammar in chapter 6 of its specification.

`java_objects` says what the collections and values of the standard library stand for.
"""

from __future__ import annotations

import struct
from typing import Final, final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.cursor import ByteCursor
from gdpruler.documents.java_objects import JavaObject
from gdpruler.documents.model import CYCLE, Malformed

JAVA: Final = b"\xac\xed\x00\x05"

TC_NULL: Final = 0x70
TC_REFERENCE: Final = 0x71
TC_CLASSDESC: Final = 0x72
TC_OBJECT: Final = 0x73
TC_STRING: Final = 0x74
TC_ARRAY: Final = 0x75
TC_CLASS: Final = 0x76
TC_BLOCKDATA: Final = 0x77
TC_ENDBLOCKDATA: Final = 0x78
TC_RESET: Final = 0x79
TC_BLOCKDATALONG: Final = 0x7A
TC_LONGSTRING: Final = 0x7C
TC_PROXYCLASSDESC: Final = 0x7D
TC_ENUM: Final = 0x7E

SC_WRITE_METHOD: Final = 0x01
SC_EXTERNALIZABLE: Final = 0x04
SC_BLOCK_DATA: Final = 0x08

_FIRST_HANDLE: Final = 0x7E0000
_SERIAL_VERSION_BYTES: Final = 8
_INTEGER_BYTES: Final = {"B": 1, "S": 2, "I": 4, "J": 8}
_unpack_float: Final = struct.Struct(">f").unpack


def read_java(data: bytes, budget: Budget) -> object:
    """Return the stream's object, or a list if it has several."""
    return _JavaReader(data, budget).stream()


@final
class _JavaField:
    def __init__(self, name: str, type_code: str) -> None:
        self.name = name
        self.type_code = type_code


@final
class _ClassDescription:
    def __init__(self, name: str) -> None:
        self.name = name
        self.flags = 0
        self.fields: list[_JavaField] = []
        self.lineage: list[_ClassDescription] = []  # the topmost superclass first; empty until it is read


@final
class _JavaReader:
    def __init__(self, data: bytes, budget: Budget) -> None:
        self._cursor = ByteCursor(data, len(JAVA))
        self._budget = budget
        self._handles: list[object] = []

    def stream(self) -> object:
        contents: list[object] = []
        while not self._cursor.is_at_end():
            tag = self._cursor.byte()
            if tag == TC_RESET:
                self._budget.spend(1)
                self._handles.clear()
            elif tag in (TC_BLOCKDATA, TC_BLOCKDATALONG):
                contents.append(self._block(tag))
            else:
                contents.append(self._value(tag, 0))
        if not contents:
            raise Malformed
        return contents[0] if len(contents) == 1 else contents

    def _next_value(self, depth: int) -> object:
        return self._value(self._cursor.byte(), depth)

    def _value(self, tag: int, depth: int) -> object:
        self._budget.spend(1)
        if tag == TC_NULL:
            return None
        if tag == TC_REFERENCE:
            known = self._referred_to()
            return known.name if isinstance(known, _ClassDescription) else known
        if tag in (TC_STRING, TC_LONGSTRING):
            text = self._utf(2 if tag == TC_STRING else 8)
            self._handles.append(text)
            return text
        inner = deeper(depth)
        if tag in (TC_CLASSDESC, TC_PROXYCLASSDESC):
            return self._new_class(tag, inner).name
        if tag not in (TC_OBJECT, TC_ARRAY, TC_ENUM, TC_CLASS):
            raise Malformed
        described = self._class(inner)
        if described is None:
            raise Malformed
        handle = len(self._handles)
        self._handles.append(CYCLE)
        value = self._instance(tag, described, inner)
        self._handles[handle] = value
        return value

    def _instance(self, tag: int, described: _ClassDescription, depth: int) -> object:
        if tag == TC_OBJECT:
            return self._object(described, depth)
        if tag == TC_ARRAY:
            return self._array(described.name[1:2], depth)
        if tag == TC_ENUM:
            return self._next_value(depth)  # the constant's name
        return described.name

    def _referred_to(self) -> object:
        handle = self._cursor.big_endian(4) - _FIRST_HANDLE
        if not 0 <= handle < len(self._handles):
            raise Malformed
        return self._handles[handle]

    def _utf(self, length_bytes: int) -> str:
        """Read Java's modified UTF-8, which writes NUL as two bytes and a rare character as two halves."""
        data = self._cursor.take(self._cursor.big_endian(length_bytes))
        try:
            return data.decode()
        except UnicodeDecodeError:
            pass
        try:
            halves = data.replace(b"\xc0\x80", b"\0").decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise Malformed from None
        return halves.encode("utf-16-be", "surrogatepass").decode("utf-16-be", "replace")

    def _block(self, tag: int) -> bytes:
        self._budget.spend(1)
        return self._cursor.take(self._cursor.big_endian(1 if tag == TC_BLOCKDATA else 4))

    # Classes.

    def _class(self, depth: int) -> _ClassDescription | None:
        tag = self._cursor.byte()
        if tag == TC_NULL:
            return None
        if tag in (TC_CLASSDESC, TC_PROXYCLASSDESC):
            return self._new_class(tag, depth)
        known = self._referred_to() if tag == TC_REFERENCE else None
        if not isinstance(known, _ClassDescription) or not known.lineage:
            raise Malformed
        return known

    def _new_class(self, tag: int, depth: int) -> _ClassDescription:
        cursor = self._cursor
        described = _ClassDescription(self._utf(2) if tag == TC_CLASSDESC else "")
        self._handles.append(described)
        if tag == TC_CLASSDESC:
            cursor.take(_SERIAL_VERSION_BYTES)
            described.flags = cursor.byte()
            described.fields = [self._field(depth) for _ in range(cursor.big_endian(2))]
        else:
            for _ in range(cursor.big_endian(4)):  # the names of the proxy's interfaces
                self._budget.spend(1)
                self._utf(2)
        self._annotation(JavaObject(self._budget), depth)
        superclass = self._class(deeper(depth))
        described.lineage = [described] if superclass is None else [*superclass.lineage, described]
        self._budget.spend(len(described.lineage))
        return described

    def _field(self, depth: int) -> _JavaField:
        self._budget.spend(1)
        type_code = chr(self._cursor.byte())
        name = self._utf(2)
        if type_code in ("L", "["):
            self._next_value(depth)  # the name of its type
        return _JavaField(name, type_code)

    # Objects.

    def _object(self, described: _ClassDescription, depth: int) -> object:
        java_object = JavaObject(self._budget)
        if described.flags & SC_EXTERNALIZABLE:
            # Protocol 1 does not mark where such an object ends, so only its own class can read on.
            if not described.flags & SC_BLOCK_DATA:
                raise Malformed
            java_object.add_class(described.name)
            self._annotation(java_object, depth)
            return java_object.as_document()
        for each in described.lineage:
            self._budget.spend(1)
            java_object.add_class(each.name)
            for field in each.fields:
                java_object.add_field(field.name, self._typed(field.type_code, depth))
            if each.flags & SC_WRITE_METHOD:
                self._annotation(java_object, depth)
        return java_object.as_document()

    def _annotation(self, java_object: JavaObject, depth: int) -> None:
        """Read what a class has written by its own code."""
        while (tag := self._cursor.byte()) != TC_ENDBLOCKDATA:
            if tag in (TC_BLOCKDATA, TC_BLOCKDATALONG):
                java_object.add_block(self._block(tag))
            else:
                java_object.add_content(self._value(tag, depth))

    def _array(self, type_code: str, depth: int) -> object:
        length = self._cursor.big_endian(4)
        if type_code == "B":
            return self._cursor.take(length)
        if type_code == "C":
            return self._cursor.take(2 * length).decode("utf-16-be", "replace")
        return [self._typed(type_code, depth) for _ in range(length)]

    def _typed(self, type_code: str, depth: int) -> object:
        if type_code in ("L", "["):
            return self._next_value(depth)
        cursor = self._cursor
        self._budget.spend(1)
        if type_code in _INTEGER_BYTES:
            return cursor.signed_big_endian(_INTEGER_BYTES[type_code])
        if type_code == "Z":
            return cursor.byte() != 0
        if type_code == "D":
            return cursor.double()
        if type_code == "F":
            return _unpack_float(cursor.take(4))[0]
        if type_code == "C":
            return cursor.take(2).decode("utf-16-be", "replace")
        raise Malformed
