"""Says what a serialised Java object stands for, from its classes' names alone."""

from __future__ import annotations

import struct
from datetime import date
from decimal import Decimal
from typing import Any, Final, final
from uuid import UUID

from gdpruler.documents.budget import Budget
from gdpruler.documents.model import CONTENTS, MOST_NUMBER_BYTES, add_field, instant_text, map_of


def _in(package: str, names: str) -> list[str]:
    return [f"{package}{name}" for name in names.split()]


# These write their keys and values in turn, or their elements, after their fields.
_MAPS: Final = frozenset(
    _in("java.util.", "HashMap Hashtable TreeMap IdentityHashMap EnumMap")
    + _in("java.util.concurrent.", "ConcurrentHashMap ConcurrentSkipListMap")
)
_LISTS: Final = frozenset(
    _in("java.util.", "ArrayList LinkedList HashSet TreeSet ArrayDeque PriorityQueue")
    + _in("java.util.concurrent.", "CopyOnWriteArrayList ConcurrentLinkedDeque")
    + _in("java.util.Collections$", "EmptyList EmptySet")
)
# These end their elements with a null.
_QUEUES: Final = frozenset(_in("java.util.concurrent.", "ConcurrentLinkedQueue LinkedBlockingQueue"))
# These stand for one of their fields.
_WRAPPERS: Final = {
    **dict.fromkeys(_in("java.lang.", "Boolean Byte Character Short Integer Long Float Double"), "value"),
    **dict.fromkeys(_in("java.util.concurrent.atomic.", "AtomicInteger AtomicLong AtomicReference"), "value"),
    **dict.fromkeys(_in("java.util.Collections$", "UnmodifiableCollection SynchronizedCollection"), "c"),
    **dict.fromkeys(_in("java.util.Collections$", "UnmodifiableMap SynchronizedMap SetFromMap"), "m"),
    "java.util.Arrays$ArrayList": "a",
    "java.util.EnumSet$SerializationProxy": "elements",
    "java.util.concurrent.CopyOnWriteArraySet": "al",
}
# What `List.of`, `Set.of` and `Map.of` write in their place. Its tag says which it is.
_IMMUTABLE: Final = "java.util.CollSer"
_IMMUTABLE_MAP_TAG: Final = 3
# The first byte of what the classes of `java.time` write.
_INSTANT: Final = 2
_LOCAL_DATE: Final = 3
_LOCAL_DATE_TIME: Final = 5
_LOW_64_BITS: Final = (1 << 64) - 1
_LARGEST_SCALE: Final = 1000


@final
class JavaObject:
    """Collects what a stream has of one object."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._classes: list[str] = []
        self._fields: dict[str, Any] = {}
        # What its classes have written by their own code: objects, and bytes that only they can take apart.
        self._contents: list[object] = []
        self._blocks: list[bytes] = []

    def add_class(self, name: str) -> None:
        self._classes.append(name)

    def add_field(self, name: str, value: object) -> None:
        add_field(self._fields, name, value, self._budget)

    def add_content(self, value: object) -> None:
        self._contents.append(value)

    def add_block(self, data: bytes) -> None:
        self._blocks.append(data)

    def as_document(self) -> object:
        for name in self._classes:
            if name.startswith("java."):
                try:
                    known = self._as_standard(name)
                except (ValueError, TypeError, LookupError, OverflowError, struct.error):
                    continue  # it only has the name of such a class
                if known is not None:
                    return self._with_own_fields(known)
        return self._as_fields()

    def _as_fields(self) -> object:
        unnamed = list(self._contents)
        if self._blocks:
            unnamed.append(b"".join(self._blocks))
        if unnamed:
            self.add_field(CONTENTS, unnamed)
        return self._fields

    def _with_own_fields(self, known: object) -> object:
        """Keep the fields of an application's class that extends a standard one, if any could hold text."""
        if self._classes[-1].startswith("java."):
            return known
        own = {name: value for name, value in self._fields.items() if isinstance(value, (str, dict, list))}
        if not own:
            return known
        if isinstance(known, dict):
            return {**own, **known}
        return {**own, CONTENTS: known}

    def _as_standard(self, name: str) -> object:
        """Return what an object of that class stands for, or None if it is a map of its fields."""
        fields = self._fields
        contents = self._contents
        if name in _WRAPPERS:
            return fields[_WRAPPERS[name]]
        if name in _MAPS or name == "java.util.Collections$EmptyMap":
            is_ended_by_nulls = name.startswith("java.util.concurrent.") and contents[-2:] == [None, None]
            return map_of(contents[:-2] if is_ended_by_nulls else contents, self._budget)
        if name == _IMMUTABLE:
            return map_of(contents, self._budget) if fields["tag"] & 0xFF == _IMMUTABLE_MAP_TAG else contents
        if name == "java.util.TreeSet":
            return contents[1:]  # its comparator comes first
        if name in _LISTS:
            return contents
        if name in _QUEUES:
            return contents[:-1]
        if name == "java.util.Vector":
            self._budget.spend(len(fields["elementData"]))
            return fields["elementData"][: fields["elementCount"]]
        if name in ("java.util.Collections$SingletonList", "java.util.Collections$SingletonSet"):
            return [fields["element"]]
        if name == "java.util.Collections$SingletonMap":
            return map_of([fields["k"], fields["v"]], self._budget)
        return self._as_scalar(name)

    def _as_scalar(self, name: str) -> object:
        fields = self._fields
        if name == "java.util.UUID":
            return str(
                UUID(int=(fields["mostSigBits"] & _LOW_64_BITS) << 64 | fields["leastSigBits"] & _LOW_64_BITS)
            )
        if name == "java.util.Date":
            (milliseconds,) = struct.unpack_from(">q", self._blocks[0])
            return instant_text(milliseconds // 1000, milliseconds % 1000 * 1000)
        if name == "java.time.Ser":
            return _time_text(self._blocks[0])
        if name == "java.math.BigInteger" and len(fields["magnitude"]) <= MOST_NUMBER_BYTES:
            magnitude = int.from_bytes(fields["magnitude"], "big")
            return -magnitude if fields["signum"] < 0 else magnitude
        if name == "java.math.BigDecimal" and abs(fields["scale"]) <= _LARGEST_SCALE:
            sign, digits, _ = Decimal(int(fields["intVal"])).as_tuple()
            return str(Decimal((sign, digits, -int(fields["scale"]))))
        if name == "java.lang.StringBuilder" and isinstance(self._contents[0], str):
            return _filled_part(self._contents[0], self._budget)
        if name == "java.lang.StringBuffer" and isinstance(fields["value"], str):
            return _filled_part(fields["value"], self._budget)
        return None


def _filled_part(buffer: str, budget: Budget) -> str:
    budget.spend_on_text(len(buffer))
    return buffer.rstrip("\0")


def _time_text(data: bytes) -> str | None:
    if data[0] == _INSTANT:
        seconds, nanoseconds = struct.unpack_from(">qi", data, 1)
        return instant_text(seconds, nanoseconds // 1000)
    if data[0] not in (_LOCAL_DATE, _LOCAL_DATE_TIME):
        return None
    day = date(*struct.unpack_from(">ibb", data, 1)).isoformat()
    if data[0] == _LOCAL_DATE:
        return day
    # The last part of a time that is not zero is written inverted, and ends it.
    parts = [0, 0, 0]
    for position, part in enumerate(data[7:10]):
        parts[position] = part ^ 0xFF if part & 0x80 else part
    return f"{day}T{parts[0]:02}:{parts[1]:02}:{parts[2]:02}"
