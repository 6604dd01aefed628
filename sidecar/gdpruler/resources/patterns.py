"""Redis globs and DataPolicy key patterns, as regular expressions that cannot backtrack badly."""

import re
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple, Self

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.resources.formats import SHAPES

OWNER = b"{owner}"
_ANY = (1 << 256) - 1
_BRACES = 1 << ord("{") | 1 << ord("}")


class PatternError(CommandError, ValueError):
    """Also a ValueError, which is what a pydantic validator raises."""


class _GlobStep(NamedTuple):
    """`kind` is literal, one, star or owner. `accepts` has a bit for each byte that the step takes."""

    kind: str
    accepts: int


_STAR = _GlobStep("star", _ANY)


def _byte_range(first: int, last: int) -> int:
    # Redis compares signed chars, so a range from ASCII to a high byte wraps around zero.
    low, high = sorted((first ^ 0x80, last ^ 0x80))
    shifted = (1 << high + 1) - (1 << low)
    return (shifted >> 128 | shifted << 128) & _ANY


def _parse_class(pattern: bytes, at: int) -> tuple[int, int]:
    """Return the bytes of the class that starts after `[`, and its end. An open class runs to the end."""
    negated = pattern[at : at + 1] == b"^"
    if negated:
        at += 1
    accepts = 0
    while at < len(pattern) and pattern[at] != ord("]"):
        left = len(pattern) - at
        if pattern[at] == ord("\\") and left >= 2:
            accepts |= 1 << pattern[at + 1]
            at += 2
        elif left >= 3 and pattern[at + 1] == ord("-"):
            accepts |= _byte_range(pattern[at], pattern[at + 2])
            at += 3
        else:
            accepts |= 1 << pattern[at]
            at += 1
    return (_ANY ^ accepts if negated else accepts), at + 1


def _parse(pattern: bytes, *, with_owner: bool) -> list[_GlobStep]:
    steps: list[_GlobStep] = []
    at = 0
    while at < len(pattern):
        if with_owner and pattern.startswith(OWNER, at):
            steps.append(_GlobStep("owner", _ANY ^ _BRACES))
            at += len(OWNER)
            continue
        byte = pattern[at]
        at += 1
        if byte == ord("*"):
            if steps[-1:] != [_STAR]:
                steps.append(_STAR)
        elif byte == ord("?"):
            steps.append(_GlobStep("one", _ANY))
        elif byte == ord("["):
            accepts, at = _parse_class(pattern, at)
            steps.append(_GlobStep("one", accepts))
        else:
            if byte == ord("\\") and at < len(pattern):
                byte = pattern[at]
                at += 1
            steps.append(_GlobStep("literal", 1 << byte))
    return steps


@lru_cache(maxsize=1024)
def _byte_class(accepts: int) -> bytes:
    if accepts == _ANY:
        return b"."
    if not accepts:
        return b"(?!)"
    if accepts.bit_count() == 1:
        return re.escape(bytes([accepts.bit_length() - 1]))
    runs = re.finditer("1+", f"{accepts:0256b}"[::-1])
    return b"[%s]" % b"".join(b"\\x%02x-\\x%02x" % (run.start(), run.end() - 1) for run in runs)


def _regex(steps: list[_GlobStep], shape: bytes = b"") -> bytes:
    """Return the steps as a regular expression, in which `shape` is what an owner must look like.

    The earliest match of the text between two stars is always right, so it is never tried again.
    """
    runs: list[list[bytes]] = [[]]
    for step in steps:
        if step.kind == "star":
            runs.append([])
        elif step.kind == "owner":
            runs[-1].append(b"(%s)" % (shape or _byte_class(step.accepts) + b"++"))
        else:
            runs[-1].append(_byte_class(step.accepts))
    first, *rest = (b"".join(run) for run in runs)
    if not rest:
        return first
    middle = b"".join(b"(?>.*?%s)" % run for run in rest[:-1])
    return first + middle + (b".*?" + rest[-1] if rest[-1] else b".*")


def compile_glob(pattern: bytes) -> re.Pattern[bytes]:
    """Compile a pattern of KEYS or SCAN. Use the result with `fullmatch`."""
    if len(pattern) > limits.PATTERN_BYTES:
        raise CommandError(f"a pattern has at most {limits.PATTERN_BYTES} bytes")
    source = _regex(_parse(pattern, with_owner=False))
    if source == b".*" and pattern != b"*":
        source = b".+"  # In Redis only the single star matches the empty name.
    return re.compile(source, re.DOTALL)


class _PatternState(NamedTuple):
    """A state of the automaton that stands for a pattern when it is compared with another."""

    accepts: int  # a bit for each byte that it takes
    repeats: bool  # it takes any number of them, even none, and not exactly one


def _class_of(members: bytes) -> int:
    accepts, _ = _parse_class(members, 0)
    return accepts


def _one_or_more(accepts: int) -> list[_PatternState]:
    return [_PatternState(accepts, False), _PatternState(accepts, True)]


_HEX_DIGIT = _PatternState(_class_of(b"0-9A-Fa-f"), False)
_HYPHEN = _PatternState(1 << ord("-"), False)
_AT_SIGN = _PatternState(1 << ord("@"), False)
_HALF_ADDRESS = _one_or_more(_ANY & ~(_BRACES | _class_of(b"@: ,;()<>")))
# Each takes at least what its format does, which is enough to find every tie.
_SHAPE_STATES = {
    "int": _one_or_more(_class_of(b"0-9")),
    "uuid": [_HYPHEN if at in (8, 13, 18, 23) else _HEX_DIGIT for at in range(36)],
    "email": [*_HALF_ADDRESS, _AT_SIGN, *_HALF_ADDRESS],
}
_END = _PatternState(0, False)


class KeyPattern:
    """A Redis glob with at most one `{owner}`. After a star, the owner is the leftmost that fits.

    Its `regex` has one group if the pattern has an owner, and otherwise none.
    """

    def __init__(self, text: str, format_: str | None = None) -> None:
        if not text:
            raise PatternError("a key pattern cannot be empty")
        steps = _parse(text.encode(), with_owner=True)
        owners = [at for at, step in enumerate(steps) if step.kind == "owner"]
        if len(owners) > 1:
            raise PatternError("a key pattern has at most one {owner}")
        if owners and owners[0] + 1 < len(steps):
            steps[owners[0]] = _owner_before(steps[owners[0] + 1])
        self.text = text
        self.has_owner = bool(owners)
        self.format = format_ if owners else None
        self.regex = _regex(steps, SHAPES[self.format] if self.format else b"")
        self.literals = sum(step.kind == "literal" for step in steps)
        leading_literals = takewhile(lambda step: step.kind == "literal", steps)
        self.prefix = bytes(step.accepts.bit_length() - 1 for step in leading_literals)
        self._steps = steps

    def __repr__(self) -> str:
        return f"KeyPattern({self.text!r})"

    @property
    def qualified(self) -> str:
        """Text and format in one string. To a release that knows no formats, it matches no real key."""
        return f"\0{self.format}\0{self.text}" if self.format else self.text

    @classmethod
    def from_qualified(cls, qualified: str) -> Self:
        for format_ in SHAPES:
            mark = f"\0{format_}\0"
            if qualified.startswith(mark):
                return cls(qualified.removeprefix(mark), format_)
        return cls(qualified)

    def automaton(self) -> list[_PatternState]:
        states = []
        for step in self._steps:
            if step.kind != "owner":
                states.append(_PatternState(step.accepts, step.kind == "star"))
            elif self.format:
                states += _SHAPE_STATES[self.format]
            else:
                states += _one_or_more(step.accepts)
        return [*states, _END]


def _owner_before(follower: _GlobStep) -> _GlobStep:
    """Return the step for an {owner} that ends where the next character of the pattern first occurs."""
    if follower.kind != "literal":
        raise PatternError("{owner} must end the pattern or be followed by a plain character, such as :")
    return _GlobStep("owner", _ANY & ~(_BRACES | follower.accepts))


def overlap(a: KeyPattern, b: KeyPattern) -> bool:
    """Return whether some key matches both patterns, by running their automata side by side."""
    if not (a.prefix.startswith(b.prefix) or b.prefix.startswith(a.prefix)):
        return False
    left = a.automaton()
    right = b.automaton()
    seen = {(0, 0)}
    waiting = [(0, 0)]
    while waiting:
        i, j = waiting.pop()
        moves = set()
        # Either may leave a state that repeats, and both may take a byte that both accept.
        if left[i].repeats:
            moves.add((i + 1, j))
        if right[j].repeats:
            moves.add((i, j + 1))
        if left[i].accepts & right[j].accepts:
            moves.add((i if left[i].repeats else i + 1, j if right[j].repeats else j + 1))
        waiting += moves - seen
        seen |= moves
    return (len(left) - 1, len(right) - 1) in seen
