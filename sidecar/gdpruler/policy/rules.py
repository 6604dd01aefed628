"""The rule language: `permission :- condition`."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.resources import files
from typing import Final, NamedTuple

from lark import Lark, Tree, UnexpectedInput
from lark.exceptions import VisitError

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.policy.expressions import Compiler
from gdpruler.policy.facts import Facts

READ: Final = "read"
UPDATE: Final = "update"
DELETE: Final = "delete"
READ_METADATA: Final = "read_metadata"
UPDATE_METADATA: Final = "update_metadata"
WIDEN_METADATA: Final = "widen_metadata"
EXPORT: Final = "export"
ERASE: Final = "erase"
READ_LOG: Final = "read_log"
ADMINISTER: Final = "administer"
LINK_ALIASES: Final = "link_aliases"
SEARCH: Final = "search"
COLLECT_CONSENT: Final = "collect_consent"
LIFT_OBJECTION: Final = "lift_objection"  # a collector's UNOBJECT needs this too
OVERWRITE: Final = "overwrite"  # a write of a record that exists needs this too
READ_OWN_ITEMS: Final = "read_own_items"  # an owner's look into a collection that is nobody's
# Those for which a DataPolicy may have rules of its own.
RECORD_PERMISSIONS = (READ, UPDATE, DELETE, READ_METADATA, UPDATE_METADATA, WIDEN_METADATA)
PERMISSIONS = (
    *RECORD_PERMISSIONS,
    OVERWRITE,
    READ_OWN_ITEMS,
    EXPORT,
    ERASE,
    READ_LOG,
    ADMINISTER,
    LINK_ALIASES,
    SEARCH,
    COLLECT_CONSENT,
    LIFT_OBJECTION,
)

# In the order in which they are reported.
REASONS = {
    "role": "this role may not do that",
    "purpose_not_registered": "declare at least one purpose, and only registered ones",
    "no_policy": "no DataPolicy covers this key",
    "not_owner": "the data belongs to another owner",
    "erased": "the owner was erased, and new data of theirs is refused",
    "held": "the data is under a legal hold",
    "restricted": "the owner has restricted processing",
    "objection": "the owner objects to a declared purpose",
    "not_shared": "the data is not shared with this processor for that",
    "consent_missing": "a declared purpose needs the owner's consent",
    "purpose_not_allowed": "the data is not held for a declared purpose",
    "rule": "a rule forbids it",
}
RULE_BYTES = 4096
_TOKEN_NAMES = {"_OR": "or", "_AND": "and", "_NOT": "not", "$END": "the end", "NAME": "a name"}


class Rule(NamedTuple):
    permission: str
    reason: str
    text: str
    holds: Callable[[Facts], bool]
    volatile: bool


@cache
def _parser() -> Lark:
    return Lark((files(__package__) / "rules.lark").read_text("utf-8"), start="rule", parser="lalr")


def _expected(error: UnexpectedInput) -> str:
    def name(terminal: str) -> str:
        if terminal in _TOKEN_NAMES:
            return _TOKEN_NAMES[terminal]
        pattern = _parser().get_terminal(terminal).pattern
        return f"`{pattern.value}`" if pattern.type == "str" else f"a {terminal.lower()}"

    terminals = getattr(error, "accepts", None) or getattr(error, "allowed", None) or ()
    return " or ".join(sorted(map(name, terminals))) or "something else"


def _depth(tree: Tree[object]) -> int:
    """Return how deep a rule nests. Levels that only the grammar adds do not count."""
    depth = 0
    level = [tree]
    while level:
        if any(len(node.children) > 1 or node.data == "negated" for node in level):
            depth += 1
        level = [child for node in level for child in node.children if isinstance(child, Tree)]
    return depth


def _compile(text: str, *, in_profile: bool) -> tuple[Rule, ...]:
    if len(text) > RULE_BYTES:
        raise CommandError(f"a rule has at most {RULE_BYTES} characters")
    text = " ".join(text.split())
    too_deep = CommandError(f"a rule nests at most {limits.RULE_NESTING} deep")
    try:
        tree: Tree = _parser().parse(text)  # type: ignore[type-arg]
    except UnexpectedInput as error:
        at_end = getattr(getattr(error, "token", None), "type", "") == "$END"
        column = len(text) + 1 if at_end else error.column
        raise CommandError(f"syntax error at column {column}: expected {_expected(error)}") from None
    if _depth(tree) > limits.RULE_NESTING:
        raise too_deep
    heads, body, reason = tree.children
    try:
        condition = Compiler().transform(body)
    except RecursionError:
        raise too_deep from None
    except VisitError as error:
        raise too_deep if isinstance(error.orig_exc, RecursionError) else error.orig_exc from None
    if reason is not None and not (in_profile and reason in REASONS):
        raise CommandError("only a profile names a reason with `else`, and only a known one")
    permissions: list[str] = []
    for head in heads.children:
        plain, both, _ = str(head).partition("(")
        permissions += [plain, f"{plain}_metadata"] if both else [plain]
    known = PERMISSIONS if in_profile else RECORD_PERMISSIONS
    for permission in permissions:
        if permission not in known:
            raise CommandError(f"unknown permission `{permission}`: expected one of {', '.join(known)}")
    return tuple(
        Rule(p, str(reason or "rule"), text, condition.evaluate, condition.volatile) for p in permissions
    )


@lru_cache(maxsize=4096)
def compile_policy_rule(text: str) -> tuple[Rule, ...]:
    return _compile(text, in_profile=False)


def check_rule(text: str) -> None:
    """Raise if `text` is not a valid rule for a DataPolicy."""
    compile_policy_rule(text)


@cache
def profile(name: str) -> tuple[Rule, ...]:
    """Return a profile's rules. A rule starts in the first column and goes on over indented lines."""
    source = (files(__package__) / "profiles" / f"{name}.rules").read_text("utf-8")
    rules: list[Rule] = []
    for text in re.split(r"\n(?=\S)", re.sub(r"(?m)^#.*\n", "", source).strip()):
        included = re.fullmatch(r"include (\w+)\s*", text)
        rules += profile(included[1]) if included else _compile(text, in_profile=True)
    return tuple(rules)
