"""Reads a pickle of any protocol as data.

A pickle is a program for a stack machine, and Python's own unpickler imports and calls what it names. Even
with that turned off, it allocates by the lengths that a pickle claims, and hashes tuples of any depth. So
this is a machine of its own, which only notes down what would have been called, as a `PickledObject`.
`pickle_objects` then says what those notes stand for.

The opcodes have the names that `pickletools` gives them.
"""

from __future__ import annotations

import codecs
from typing import Final, final

from gdpruler.documents.budget import Budget, too_many_steps
from gdpruler.documents.cursor import ByteCursor
from gdpruler.documents.model import MOST_NUMBER_BYTES, Malformed, text_or_bytes
from gdpruler.documents.pickle_objects import Global, PickledObject, Resolver

MARK: Final = 0x28
EMPTY_TUPLE: Final = 0x29
STOP: Final = 0x2E
POP: Final = 0x30
POP_MARK: Final = 0x31
DUP: Final = 0x32
BINBYTES: Final = 0x42
SHORT_BINBYTES: Final = 0x43
FLOAT: Final = 0x46
BINFLOAT: Final = 0x47
INT: Final = 0x49
BININT: Final = 0x4A
BININT1: Final = 0x4B
LONG: Final = 0x4C
BININT2: Final = 0x4D
NONE: Final = 0x4E
PERSID: Final = 0x50
BINPERSID: Final = 0x51
REDUCE: Final = 0x52
STRING: Final = 0x53
BINSTRING: Final = 0x54
SHORT_BINSTRING: Final = 0x55
UNICODE: Final = 0x56
BINUNICODE: Final = 0x58
EMPTY_LIST: Final = 0x5D
APPEND: Final = 0x61
BUILD: Final = 0x62
GLOBAL: Final = 0x63
DICT: Final = 0x64
APPENDS: Final = 0x65
GET: Final = 0x67
BINGET: Final = 0x68
INST: Final = 0x69
LONG_BINGET: Final = 0x6A
LIST: Final = 0x6C
OBJ: Final = 0x6F
PUT: Final = 0x70
BINPUT: Final = 0x71
LONG_BINPUT: Final = 0x72
SETITEM: Final = 0x73
TUPLE: Final = 0x74
SETITEMS: Final = 0x75
EMPTY_DICT: Final = 0x7D
PROTO: Final = 0x80
NEWOBJ: Final = 0x81
EXT1: Final = 0x82
EXT4: Final = 0x84
TUPLE1: Final = 0x85
TUPLE3: Final = 0x87
NEWTRUE: Final = 0x88
NEWFALSE: Final = 0x89
LONG1: Final = 0x8A
LONG4: Final = 0x8B
SHORT_BINUNICODE: Final = 0x8C
BINUNICODE8: Final = 0x8D
BINBYTES8: Final = 0x8E
EMPTY_SET: Final = 0x8F
ADDITEMS: Final = 0x90
FROZENSET: Final = 0x91
NEWOBJ_EX: Final = 0x92
STACK_GLOBAL: Final = 0x93
MEMOIZE: Final = 0x94
FRAME: Final = 0x95
BYTEARRAY8: Final = 0x96

_FRAME_LENGTH_BYTES: Final = 8
# Larger numbers could be chosen so that their hashes collide.
_MEMO_SLOTS: Final = 1 << 32


def read_pickle(data: bytes, budget: Budget) -> object:
    try:
        return _PickleMachine(data, budget).run()
    except (IndexError, KeyError, ValueError):  # an empty stack, an unknown memo, or text that is no number
        raise Malformed from None


@final
class _PickleMachine:
    def __init__(self, data: bytes, budget: Budget) -> None:
        self._cursor = ByteCursor(data)
        self._budget = budget
        self._stack: list[object] = []
        self._marks: list[int] = []
        self._memo: dict[int, object] = {}
        self._resolver = Resolver(budget)
        # Most pickles have only maps, lists and scalars, and are documents as they are.
        self._is_plain = True

    def run(self) -> object:
        cursor = self._cursor
        stack = self._stack
        memo = self._memo
        most_steps = self._budget.steps_left
        steps = 0
        while True:
            opcode = cursor.byte()
            # These two make up most of a pickle.
            if opcode == MEMOIZE:
                memo[len(memo)] = stack[-1]
            elif opcode == SHORT_BINUNICODE:
                stack.append(_unicode(cursor.take(cursor.byte())))
            elif opcode == STOP:
                break
            elif not (self._push_scalar(opcode) or self._build_container(opcode) or self._use_memo(opcode)):
                self._note_object(opcode)
            steps += 1
            if steps > most_steps:
                raise too_many_steps()
        cursor.require_end()
        if len(stack) != 1:
            raise Malformed
        self._budget.spend(steps)
        return stack[0] if self._is_plain else self._resolver.resolve(stack[0], 0)

    # Each of the next three returns whether the opcode was one of its own.

    def _push_scalar(self, opcode: int) -> bool:
        cursor = self._cursor
        scalar: object
        if opcode == BININT1:
            scalar = cursor.byte()
        elif opcode == BININT2:
            scalar = cursor.little_endian(2)
        elif opcode == BININT:
            scalar = _signed(cursor.take(4))
        elif opcode == NONE:
            scalar = None
        elif opcode in (NEWTRUE, NEWFALSE):
            scalar = opcode == NEWTRUE
        elif opcode == BINFLOAT:
            scalar = cursor.double()
        elif opcode in (BINUNICODE, BINUNICODE8):
            scalar = _unicode(self._counted(4 if opcode == BINUNICODE else 8))
        elif opcode in (SHORT_BINBYTES, BINBYTES):
            scalar = self._counted(1 if opcode == SHORT_BINBYTES else 4)
        elif opcode in (BINBYTES8, BYTEARRAY8):
            scalar = self._counted(8)
        elif opcode in (SHORT_BINSTRING, BINSTRING):
            scalar = text_or_bytes(self._counted(1 if opcode == SHORT_BINSTRING else 4))
        elif opcode in (LONG1, LONG4):
            scalar = _signed(self._counted(1 if opcode == LONG1 else 4))
        elif opcode in (INT, LONG, FLOAT, STRING, UNICODE, PERSID):
            scalar = _scalar_in_line(opcode, cursor.until(b"\n"))
        else:
            return False
        self._stack.append(scalar)
        return True

    def _build_container(self, opcode: int) -> bool:
        stack = self._stack
        if opcode == MARK:
            self._marks.append(len(stack))
        elif opcode == EMPTY_DICT:
            stack.append({})
        elif opcode in (EMPTY_LIST, EMPTY_TUPLE, EMPTY_SET):
            stack.append([])
        elif opcode in (SETITEMS, SETITEM):
            self._set_items(self._pop_to_mark() if opcode == SETITEMS else self._pop(2))
        elif opcode in (APPENDS, ADDITEMS, APPEND):
            self._append(self._pop(1) if opcode == APPEND else self._pop_to_mark())
        elif TUPLE1 <= opcode <= TUPLE3:
            stack.append(self._pop(opcode - TUPLE1 + 1))
        elif opcode in (TUPLE, LIST, FROZENSET):
            stack.append(self._pop_to_mark())
        elif opcode == DICT:
            keys_and_values = self._pop_to_mark()
            stack.append({})
            self._set_items(keys_and_values)
        elif opcode == PROTO:
            self._cursor.byte()
        elif opcode == FRAME:
            self._cursor.take(_FRAME_LENGTH_BYTES)
        else:
            return False
        return True

    def _use_memo(self, opcode: int) -> bool:
        stack = self._stack
        if opcode in (BINPUT, LONG_BINPUT, PUT):
            self._memo[self._memo_slot(opcode)] = stack[-1]
        elif opcode in (BINGET, LONG_BINGET, GET):
            self._push_again(self._memo[self._memo_slot(opcode)])
        elif opcode == DUP:
            self._push_again(stack[-1])
        elif opcode == POP_MARK or (opcode == POP and self._marks and self._marks[-1] == len(stack)):
            self._pop_to_mark()
        elif opcode == POP:
            stack.pop()
        else:
            return False
        return True

    def _note_object(self, opcode: int) -> None:
        stack = self._stack
        self._is_plain = False
        if opcode == STACK_GLOBAL:
            module, name = self._pop(2)
            if not (isinstance(module, str) and isinstance(name, str)):
                raise Malformed
            stack.append(Global(module, name))
        elif opcode == GLOBAL:
            stack.append(self._global_in_lines())
        elif opcode in (REDUCE, NEWOBJ):
            maker, arguments = self._pop(2)
            stack.append(PickledObject(maker, arguments))
        elif opcode == NEWOBJ_EX:
            maker, arguments, keywords = self._pop(3)
            stack.append(PickledObject(maker, arguments))
            self._build(keywords)
        elif opcode == BUILD:
            self._build(stack.pop())
        elif opcode == INST:
            stack.append(PickledObject(self._global_in_lines(), self._pop_to_mark()))
        elif opcode == OBJ:
            marked = self._pop_to_mark()
            stack.append(PickledObject(marked[0], marked[1:]))
        elif EXT1 <= opcode <= EXT4:
            stack.append(Global("extension", str(self._cursor.little_endian(1 << (opcode - EXT1)))))
        elif opcode != BINPERSID:  # a persistent id stands for itself
            raise Malformed

    def _counted(self, length_bytes: int) -> bytes:
        return self._cursor.take(self._cursor.little_endian(length_bytes))

    def _global_in_lines(self) -> Global:
        module = _unicode(self._cursor.until(b"\n"))
        return Global(module, _unicode(self._cursor.until(b"\n")))

    def _memo_slot(self, opcode: int) -> int:
        if opcode in (BINPUT, BINGET):
            return self._cursor.byte()
        if opcode in (LONG_BINPUT, LONG_BINGET):
            return self._cursor.little_endian(4)
        slot = int(self._cursor.until(b"\n"))
        if not 0 <= slot < _MEMO_SLOTS:
            raise Malformed
        return slot

    def _push_again(self, node: object) -> None:
        if isinstance(node, (dict, list)):  # it may come to contain itself
            self._is_plain = False
        self._stack.append(node)

    def _pop(self, count: int) -> list[object]:
        return self._pop_from(len(self._stack) - count)

    def _pop_to_mark(self) -> list[object]:
        return self._pop_from(self._marks.pop())

    def _pop_from(self, start: int) -> list[object]:
        if start < 0:
            raise Malformed
        popped = self._stack[start:]
        del self._stack[start:]
        return popped

    def _set_items(self, keys_and_values: list[object]) -> None:
        target = self._stack[-1]
        fields = target.fields if isinstance(target, PickledObject) else target
        if not isinstance(fields, dict) or len(keys_and_values) % 2:
            raise Malformed
        for at in range(0, len(keys_and_values), 2):
            self._resolver.set_item(fields, keys_and_values[at], keys_and_values[at + 1])

    def _append(self, appended: list[object]) -> None:
        target = self._stack[-1]
        elements = target.elements if isinstance(target, PickledObject) else target
        if not isinstance(elements, list):
            raise Malformed
        elements.extend(appended)

    def _build(self, state: object) -> None:
        target = self._stack[-1]
        if not isinstance(target, PickledObject):
            raise Malformed
        target.states.append(state)


def _unicode(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("utf-8", "surrogatepass")


def _signed(data: bytes) -> object:
    return data if len(data) > MOST_NUMBER_BYTES else int.from_bytes(data, "little", signed=True)


def _scalar_in_line(opcode: int, line: bytes) -> object:
    """Return the argument of an opcode of protocol 0, which writes them as text."""
    if opcode == UNICODE:
        return codecs.raw_unicode_escape_decode(line)[0]
    if opcode == FLOAT:
        return float(line)
    if opcode == PERSID or (opcode != STRING and len(line) > MOST_NUMBER_BYTES):
        return text_or_bytes(line)
    if opcode == STRING:
        if len(line) < 2 or line[0] != line[-1] or line[0] not in b"'\"":
            raise Malformed
        return text_or_bytes(line[1:-1].decode("unicode_escape").encode("latin-1"))
    if opcode == INT and line in (b"00", b"01"):
        return line == b"01"
    return int(line.removesuffix(b"L"))
