"""The shape of one row of the command table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, NamedTuple

from gdpruler import limits
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply

# Rights, as bits. They are plain numbers, since every request combines some.
READ: Final = 1
WRITE: Final = 2
DELETE: Final = 4

# A key, the rights needed on it, and its database, with None for the connection's.
Access = tuple[bytes, int, int | None]
Handler = Callable[[Keyspace, list[bytes]], Reply]


class KeyRule(NamedTuple):
    """Where a command's keys are and what it needs on them."""

    accesses: Callable[[list[bytes]], list[Access]]
    needs: str = ""  # for the command reference
    writes: bool = False
    positions: tuple[int, int, int] = (0, 0, 0)  # first, last and step, as COMMAND reports them
    movable: bool = False  # the positions do not tell all the keys
    declared: Callable[[list[bytes]], list[bytes]] | None = None  # keys named but not yet touched
    # A request with up to `simple_arguments` needs no call of `accesses`. Its keys are at `simple_keys`, and
    # each needs `simple_rights`.
    simple_arguments: int = 0
    simple_rights: int = 0
    simple_keys: slice = slice(0)

    def simple_up_to(self, arguments: int, rights: int) -> KeyRule:
        """Return the rule for a command that needs just those rights on one key, unless it has options."""
        return self._replace(simple_arguments=arguments, simple_rights=rights, simple_keys=slice(1, 2))


NO_KEYS: Final = KeyRule(lambda arguments: [], simple_arguments=limits.ARGUMENTS)


@dataclass(frozen=True, eq=False)
class Command:
    name: str  # in lower case
    group: str
    arity: int  # as in Redis: the name counts, and -n means at least n
    rule: KeyRule
    # It gets all the arguments, the name first. With None, the connection answers (HELLO, MULTI, GDPR.*).
    handler: Handler | None
    # Data flows from the keys with READ into the keys with WRITE. A source that also changes (RENAME,
    # LMOVE) has READ | DELETE, since DELETE lets a handler remove elements too.
    moves: bool
    # A key that the caller may not read counts as missing (MGET, EXISTS).
    hides_denied: bool
    # It lists keys (KEYS, SCAN, DBSIZE, RANDOMKEY).
    lists_keys: bool
    # It may raise WouldBlock.
    blocks: bool
    # It runs other commands through `Keyspace.call`.
    calls: bool
    # Its handler reads or changes the stored value of each of its `simple_keys`, so they can be loaded first.
    needs_value: bool
    # For a command such as XINFO. As in Redis, a wrong subcommand spoils a transaction when it is queued.
    subcommands: Subcommands | None

    # The rest follows from the rule. It is kept here because requests read it, and this is quickest.
    # It returns every key that the arguments touch, and may raise CommandError.
    accesses: Callable[[list[bytes]], list[Access]]
    # A handler runs it, on keys that it names.
    on_keys: bool
    simple_arguments: int
    simple_rights: int
    simple_keys: slice

    @property
    def has_single_key(self) -> bool:
        """Its first argument is a key, and no later one has a fixed place as a key."""
        _, last, _ = self.rule.positions
        return last == 1

    @property
    def has_keys(self) -> bool:
        first, _, _ = self.rule.positions
        return self.rule.movable or first > 0

    @property
    def writes(self) -> bool:
        return self.rule.writes

    @property
    def publishes(self) -> bool:
        return self.name in ("publish", "spublish")

    @property
    def scriptable(self) -> bool:
        if self.handler is None:
            return self.name in ("info", "select", "wait", "waitaof")
        return self.group != "scripting"

    @property
    def is_cacheable(self) -> bool:
        """A client may keep its reply until one of its keys changes."""
        return not self.writes and self.group != "transactions"

    def takes(self, count: int) -> bool:
        """Return whether a request may have so many arguments."""
        return count == self.arity or 0 < -self.arity <= count

    def keys(self, arguments: list[bytes]) -> list[bytes]:
        """Return the keys that route a request to a shard. A script declares keys, but accesses none."""
        declared = self.rule.declared
        if declared is not None:
            return declared(arguments)
        return [key for key, _, _ in self.accesses(arguments)]
