"""Reads the arguments of the commands that name a hash's fields after FIELDS, with Redis's errors."""

from __future__ import annotations

from typing import Final

from gdpruler import limits
from gdpruler.commands.arguments import arity_error, integer, integer_between, name_of, quoted
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.errors import CommandError

_MOST_FIELDS: Final = 2**31 - 1
_WHOLE_ARGUMENT: Final = limits.INLINE_BYTES
# For each option that gives a time: its milliseconds, and whether it counts from now.
_TIMES: Final = {b"ex": (1000, True), b"px": (1, True), b"exat": (1000, False), b"pxat": (1, False)}


class FieldOptions:
    def __init__(self) -> None:
        self.words: list[bytes] = []  # the fields, and for HSETEX each one's value after it
        self.expires_at: int | None = None  # Unix milliseconds
        self.lifetime = b""  # the option that says what becomes of the lifetimes, in lower case
        self.condition = b""  # likewise


def end_of_lifetime(arguments: list[bytes], text: bytes, unit_ms: int, since_ms: int) -> int:
    """Return the instant in Unix milliseconds that lies so many units after `since_ms`."""
    amount = integer(text)
    if amount < 0:
        raise CommandError("invalid expire time, must be >= 0")
    expires_at = since_ms + amount * unit_ms
    if expires_at > limits.LAST_FIELD_EXPIRY_MS:
        raise CommandError(f"invalid expire time in '{name_of(arguments)}' command")
    return expires_at


def only_fields(arguments: list[bytes]) -> list[bytes]:
    """Return the fields of a command that has no options."""
    if arguments[2].lower() != b"fields":
        raise CommandError("Mandatory argument FIELDS is missing or not at the right position")
    count = integer_between(arguments[3], 1, INT64_MAX, "Number of fields must be a positive integer")
    if count != len(arguments) - 4:
        raise CommandError("The `numfields` parameter must match the number of arguments")
    return arguments[4:]


def expire_options(arguments: list[bytes]) -> FieldOptions:
    """Read what follows the time in HEXPIRE and its like."""
    options = FieldOptions()
    conditions: set[bytes] = set()
    at = 3
    while at < len(arguments):
        word = arguments[at].lower()
        if word == b"fields":
            _require_first_list(options)
            if at + 2 >= len(arguments):
                raise CommandError("FIELDS requires at least numfields and one field argument")
            options.words = _counted(arguments, at, 1, "Parameter `numFields` should be greater than 0")
            at += 2 + len(options.words)
        elif word in (b"nx", b"xx", b"gt", b"lt"):
            conditions.add(word)
            options.condition = word
            at += 1
        else:
            raise _unknown(arguments[at])
    _require_list(options)
    if len(conditions) > 1:
        raise CommandError("Multiple condition flags specified")
    return options


def access_options(arguments: list[bytes], now_ms: int, *, sets: bool) -> FieldOptions:
    """Read what follows the key in HGETEX, or with `sets` in HSETEX."""
    options = FieldOptions()
    # As in Redis, the other command's options are read too, and are refused only at the end.
    given: set[bytes] = set()
    at = 2
    while at < len(arguments):
        word = arguments[at].lower()
        if word == b"fields":
            _require_first_list(options)
            if at + 1 == len(arguments):
                raise arity_error(name_of(arguments))
            options.words = _counted(arguments, at, 2 if sets else 1, "invalid number of fields")
            at += 2 + len(options.words)
        elif word in _TIMES or word in (b"keepttl", b"persist"):
            if word in given or options.expires_at is not None or (options.lifetime and word in _TIMES):
                last = "KEEPTTL" if sets else "PERSIST"
                raise CommandError(f"Only one of EX, PX, EXAT, PXAT or {last} arguments can be specified")
            options.lifetime = word
            if word in _TIMES:
                at += 1
                options.expires_at = _time_at(arguments, at, word, now_ms)
            at += 1
        elif word in (b"fnx", b"fxx"):
            if options.condition:
                raise CommandError("Only one of FXX or FNX arguments can be specified")
            options.condition = word
            at += 1
        else:
            raise _unknown(arguments[at])
        given.add(word)
    _require_list(options)
    if given & ({b"persist"} if sets else {b"keepttl", b"fnx", b"fxx"}):
        raise CommandError("unknown argument")
    return options


def _time_at(arguments: list[bytes], at: int, option: bytes, now_ms: int) -> int:
    if at == len(arguments):
        raise CommandError("missing expire time")
    unit_ms, is_relative = _TIMES[option]
    return end_of_lifetime(arguments, arguments[at], unit_ms, now_ms if is_relative else 0)


def _counted(arguments: list[bytes], at: int, width: int, complaint: str) -> list[bytes]:
    """Return the words that the FIELDS at that position announces, `width` for each field."""
    start = at + 2
    stop = start + width * integer_between(arguments[at + 1], 1, _MOST_FIELDS, complaint)
    if stop > len(arguments):
        raise CommandError("wrong number of arguments")
    return arguments[start:stop]


def _require_first_list(options: FieldOptions) -> None:
    if options.words:
        raise CommandError("FIELDS keyword specified multiple times")


def _require_list(options: FieldOptions) -> None:
    if not options.words:
        raise CommandError("missing FIELDS argument")


def _unknown(argument: bytes) -> CommandError:
    return CommandError(f"unknown argument: {quoted(argument, _WHOLE_ARGUMENT)}")
