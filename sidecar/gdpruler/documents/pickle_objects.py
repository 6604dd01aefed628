"""Says what the objects of a pickle stand for, from their classes' names alone."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta, timezone
from typing import Any, Final, final
from uuid import UUID

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.model import ARGUMENTS, CONTENTS, CYCLE, add_field

_LISTS: Final = frozenset({"builtins.set", "builtins.frozenset", "builtins.list", "collections.deque"})
_BYTES: Final = frozenset({"builtins.bytes", "builtins.bytearray", "_codecs.encode"})
_DATES: Final = frozenset({"datetime.datetime", "datetime.date", "datetime.time"})
# Below protocol 2 most objects are made by this function, from their class, its built-in base and a value.
_RECONSTRUCTOR: Final = "copyreg._reconstructor"
_NAMES_IN_PYTHON_3: Final = {"__builtin__": "builtins", "copy_reg": "copyreg"}
_LONGEST_NAME: Final = 256


@final
class Global:
    """The name of a class or a function, which is never looked up."""

    def __init__(self, module: str, name: str) -> None:
        self.name = f"{_NAMES_IN_PYTHON_3.get(module, module[:_LONGEST_NAME])}.{name[:_LONGEST_NAME]}"


@final
class PickledObject:
    """A call that a pickle asks for, and what it would then do to the result."""

    def __init__(self, maker: object, arguments: object) -> None:
        self.maker = maker.name if isinstance(maker, Global) else ""
        self.arguments = arguments
        self.states: list[object] = []
        self.fields: dict[str, object] = {}  # as it is used like a dict
        self.elements: list[object] = []  # as it is used like a list


@final
class Resolver:
    """Turns what the machine has built into a document. What is referred to twice is resolved once."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._resolved: dict[int, object] = {}  # by the identity of what the machine built

    def set_item(self, fields: dict[str, object], key: object, value: object) -> None:
        if not isinstance(key, (str, int)):
            # A resolver of its own, since the machine may still change what the key refers to.
            key = Resolver(self._budget).resolve(key, 0)
        add_field(fields, key, value, self._budget)

    def resolve(self, node: object, depth: int) -> object:
        self._budget.spend(1)
        if isinstance(node, Global):
            return node.name
        if not isinstance(node, (dict, list, PickledObject)):
            return node
        identity = id(node)
        if identity not in self._resolved:
            self._resolved[identity] = CYCLE
            self._resolved[identity] = self._resolve_container(node, deeper(depth))
        return self._resolved[identity]

    def _resolve_container(self, node: object, depth: int) -> object:
        if isinstance(node, dict):
            return self._fields(node, depth)
        if isinstance(node, list):
            return self._elements(node, depth)
        assert isinstance(node, PickledObject)
        return self._object(node, depth)

    def _fields(self, fields: dict[str, object], depth: int) -> dict[str, object]:
        return {name: self.resolve(value, depth) for name, value in fields.items()}

    def _elements(self, elements: list[object], depth: int) -> list[object]:
        return [self.resolve(element, depth) for element in elements]

    def _object(self, pickled: PickledObject, depth: int) -> object:
        maker = pickled.maker
        given = pickled.arguments if isinstance(pickled.arguments, list) else [pickled.arguments]
        arguments = self._elements(given, depth)
        if maker == _RECONSTRUCTOR and len(arguments) == 3:
            maker = arguments[0] if isinstance(arguments[0], str) else ""
            arguments = [] if arguments[2] is None else [arguments[2]]
        if maker == "collections.defaultdict":
            arguments = []  # the function that makes its missing values

        fields = self._fields(pickled.fields, depth)
        for state in self._elements(pickled.states, depth):
            self._add_state(fields, state)
        elements = self._elements(pickled.elements, depth)
        scalar = self._scalar(maker, arguments, fields)
        if scalar is not None:
            return scalar
        if maker in _LISTS and not (arguments and arguments[0]):
            return elements  # a deque's further argument is its greatest length
        if not fields and (elements or arguments) and not (elements and arguments):
            return elements or _unpacked(arguments)
        return self._with_rest(fields, arguments, elements)

    def _add_state(self, fields: dict[str, object], state: object) -> None:
        # A class with slots has a pair: its dict or None, and a dict of the slots.
        is_pair = isinstance(state, list) and len(state) == 2 and isinstance(state[1], dict)
        parts: list[object] = state if is_pair and isinstance(state, list) else [state]
        for part in parts:
            if isinstance(part, dict):
                self._budget.spend(len(part))
                for name, value in part.items():
                    add_field(fields, name, value, self._budget)
            elif part is not None:
                add_field(fields, CONTENTS, part, self._budget)

    def _with_rest(
        self, fields: dict[str, object], arguments: list[object], elements: list[object]
    ) -> object:
        if len(arguments) == 1 and isinstance(arguments[0], dict):  # it is a kind of dict
            self._add_state(fields, arguments[0])
        elif arguments:
            add_field(fields, ARGUMENTS, _unpacked(arguments), self._budget)
        if elements:
            add_field(fields, CONTENTS, elements, self._budget)
        return fields

    def _scalar(self, maker: str, arguments: list[Any], fields: dict[str, Any]) -> object:
        """Return a well-known object as a text or as bytes, or None for any other."""
        try:
            if maker in _BYTES and arguments and isinstance(arguments[0], str):
                self._budget.spend_bytes(len(arguments[0]))
                return arguments[0].encode("latin-1")
            if maker in _DATES:
                return _date_text(maker, arguments)
            if maker == "datetime.timedelta":
                return timedelta(*arguments).total_seconds()
            if maker == "datetime.timezone":
                return timezone(timedelta(seconds=arguments[0])).tzname(None)
            if maker == "uuid.UUID":
                return str(UUID(int=fields["int"]))
        except (ValueError, TypeError, LookupError, OverflowError):
            pass  # it only has the name of such a class
        return None


def _unpacked(arguments: list[object]) -> object:
    """Return an only argument by itself, as that of a Decimal, a set or an enum's member."""
    return arguments[0] if len(arguments) == 1 else arguments


def _date_text(maker: str, arguments: list[Any]) -> str | None:
    packed = arguments[0]
    if isinstance(packed, str):  # Python 2 wrote bytes as text
        packed = packed.encode()
    if not isinstance(packed, bytes):
        return None
    if maker == "datetime.date":
        return date(int.from_bytes(packed[:2], "big"), packed[2], packed[3]).isoformat()
    # The highest bit of the month, or of a time's hour, says which of two equal local times is meant.
    if maker == "datetime.time":
        text = time(packed[0] & 0x7F, packed[1], packed[2], int.from_bytes(packed[3:6], "big")).isoformat()
    else:
        day = date(int.from_bytes(packed[:2], "big"), packed[2] & 0x7F, packed[3])
        clock = time(packed[4], packed[5], packed[6], int.from_bytes(packed[7:10], "big"))
        text = datetime.combine(day, clock).isoformat()
    zone = arguments[1] if len(arguments) > 1 else None
    if isinstance(zone, list) and zone:  # ZoneInfo and pytz give the zone's name first
        zone = zone[0]
    return f"{text} {zone[:_LONGEST_NAME]}" if isinstance(zone, str) else text
