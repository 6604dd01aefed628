"""Turns the syntax tree of a rule's condition into a function of the facts, checking types on the way."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from lark import Token, Transformer, v_args

from gdpruler.errors import CommandError
from gdpruler.policy import purposes
from gdpruler.policy.facts import FACTS, Facts
from gdpruler.policy.times import parse_time_ahead

RELATIONS: dict[str, Callable[[Any, Any], bool]] = {
    "eq": operator.eq,
    "le": operator.le,
    "lt": operator.lt,
    "ge": operator.ge,
    "gt": operator.gt,
}
SET_TYPES = ("purposes", "names", "principal")


class Expression(NamedTuple):
    type: str  # a Fact's type, or "literal" until the other operand gives it one
    evaluate: Callable[[Facts], Any]
    volatile: bool = False
    words: tuple[str, ...] = ()
    is_count: bool = False


def compare_purposes(relation: str, left: frozenset[str], right: frozenset[str]) -> bool:
    within = purposes.covers_all(right, left)
    around = purposes.covers_all(left, right)
    outcomes = {
        "eq": within and around,
        "le": within,
        "lt": within and not around,
        "ge": around,
        "gt": around and not within,
    }
    return outcomes[relation]


def _literal(*words: str, is_count: bool = False) -> Expression:
    value = frozenset(words)
    return Expression("literal", lambda _: value, words=words, is_count=is_count)


def _as(wanted: str, expression: Expression) -> Expression:
    if expression.type != "literal" or wanted in (*SET_TYPES, "literal"):
        return expression
    word = expression.words[0] if len(expression.words) == 1 else ""
    if wanted == "flag":
        if word not in ("true", "false"):
            raise CommandError("expected true or false")
        return Expression("flag", lambda _: word == "true")
    time = parse_time_ahead(word)
    return Expression("instant", lambda facts: time.instant(facts.now), volatile=True)


def _operands(left: Expression, right: Expression) -> tuple[str, Callable[[Facts], tuple[Any, Any]]]:
    types = {left.type, right.type} - {"literal"}
    if types == {"principal", "names"}:
        types = {"principal"}
    if len(types) > 1:
        raise CommandError(f"cannot combine {left.type} with {right.type}")
    shared = types.pop() if types else "literal"
    first = _as(shared, left).evaluate
    second = _as(shared, right).evaluate
    if shared == "principal" and "literal" in (left.type, right.type):
        # A name that is written in a rule stands for a data owner's id too.
        return shared, lambda facts: (_as_text(first(facts)), _as_text(second(facts)))
    return shared, lambda facts: (first(facts), second(facts))


def _as_text(principals: frozenset[bytes | str]) -> frozenset[str]:
    return frozenset(p.decode(errors="surrogateescape") if isinstance(p, bytes) else p for p in principals)


def _combined(left: Expression, right: Expression, *, intersect: bool) -> Expression:
    shared, both = _operands(left, right)
    if shared not in (*SET_TYPES, "literal"):
        raise CommandError(f"& and || take sets, not {shared}s")
    combine: Callable[[Any, Any], Any] = operator.or_
    if intersect:
        combine = purposes.common if shared == "purposes" else operator.and_
    return Expression(shared, lambda facts: combine(*both(facts)), left.volatile or right.volatile)


@v_args(inline=True)
class Compiler(Transformer[Token, Expression]):
    def bare(self, word: Token) -> Expression:
        if word in FACTS:
            return Expression(*FACTS[word])
        return _literal(str(word), is_count=word.isdigit())

    def quoted(self, text: Token) -> Expression:
        return _literal(text[1:-1])

    def listed(self, *items: Expression | None) -> Expression:
        if any(item and item.type != "literal" for item in items):
            raise CommandError("a list holds only names; quote `time` and `K` to use them as names")
        return _literal(*(word for item in items if item for word in item.words))

    def fact(self, name: Token, subject: Token) -> Expression:
        fact = FACTS.get(f"{name}({subject})")
        if fact is None:
            raise CommandError(f"unknown predicate {name}({subject}) at column {name.column}")
        return Expression(*fact)

    def flag(self, name: Token, subject: Token) -> Expression:
        expression = self.fact(name, subject)
        if expression.type != "flag":
            raise CommandError(f"{name}({subject}) is a value: compare it with eq, le, lt, ge or gt")
        return expression

    def intersection(self, left: Expression, right: Expression) -> Expression:
        return _combined(left, right, intersect=True)

    def union(self, left: Expression, right: Expression) -> Expression:
        return _combined(left, right, intersect=False)

    def relation(self, name: Token, left: Expression, right: Expression) -> Expression:
        holds = RELATIONS[name]
        volatile = left.volatile or right.volatile
        if right.is_count and left.type in SET_TYPES:
            count = int(right.words[0])
            return Expression("flag", lambda facts: holds(len(left.evaluate(facts)), count), volatile)
        if left.is_count and right.type in SET_TYPES:
            count = int(left.words[0])
            return Expression("flag", lambda facts: holds(count, len(right.evaluate(facts))), volatile)
        shared, both = _operands(left, right)
        if shared == "literal":
            raise CommandError(f"{name}() at column {name.column} compares two constants")
        if shared == "purposes":
            return Expression("flag", lambda facts: compare_purposes(str(name), *both(facts)), volatile)
        return Expression("flag", lambda facts: holds(*both(facts)), volatile)

    def negated(self, inner: Expression) -> Expression:
        return Expression("flag", lambda facts: not inner.evaluate(facts), inner.volatile)

    def all_of(self, *parts: Expression) -> Expression:
        return _joined(all, parts)

    def any_of(self, *parts: Expression) -> Expression:
        return _joined(any, parts)


def _joined(join: Callable[[Any], bool], parts: tuple[Expression, ...]) -> Expression:
    if len(parts) == 1:
        return parts[0]
    volatile = any(part.volatile for part in parts)
    return Expression("flag", lambda facts: join(part.evaluate(facts) for part in parts), volatile)
