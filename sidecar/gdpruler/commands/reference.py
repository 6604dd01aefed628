"""Prints docs/reference/commands.md from the command table: `python -m gdpruler.commands.reference`."""

from __future__ import annotations

from itertools import groupby

from gdpruler import limits
from gdpruler.commands.spec import Command
from gdpruler.commands.subsequence import STRING_BYTES
from gdpruler.commands.table import COMMANDS
from gdpruler.commands.unsupported import MODULES, REFUSED

_TITLES = {
    "string": "Strings",
    "bitmap": "Bits",
    "hash": "Hashes",
    "set": "Sets",
    "list": "Lists",
    "sorted-set": "Sorted sets",
    "stream": "Streams",
    "geo": "Positions",
    "hyperloglog": "HyperLogLog",
    "pubsub": "Pub/sub",
    "generic": "Keys",
    "gdpr": "GDPR",
}

_INTRODUCTION = """\
# Redis commands

<!-- Generated: make reference -->

These commands behave as in Redis 8.4, in RESP2 and RESP3, replies and error texts included, and `INFO` and
`HELLO` report that version. The enforcer runs each one itself and passes none to the engine, so they work on
every engine. The tests compare them with Redis 8.6, apart from what that version has added, and with 7.0.

*Rights* are needed on every key that the command names.
A reply that reveals anything of a value, even a length or a count, needs the read right: a
client that may only write uses `HMSET`, not `HSET`. A comparison, as in `SET … IFEQ`, needs that right too.
A command that *moves data* is refused where the target would have a wider policy or another owner than
the source.
"""

_DIFFERENCES = f"""\
## Differences from Redis

- `TTL` shows only the Redis TTL. A longer `EXPIRE` is accepted, and extends no retention period.
- `SORT` refuses `STORE` together with a `BY` or `GET` pattern, and `ALPHA` compares bytes in every locale.
- `LCS` takes strings of up to {STRING_BYTES >> 10} KiB.
- `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER` draw at most {limits.ARGUMENTS:,} members with repeats.
- `COMMAND` reports key positions, and no key specifications or subcommands.
- [Messages and streams](messages.md) have rules of their own.
- `SUBSCRIBE` cannot be queued in `MULTI`.
- `MEMORY USAGE` and `OBJECT ENCODING` are estimates from a few readable items. Idle times are 0.
- `SLOWLOG` and `LATENCY` are always empty.
- `CLIENT LIST` has the connections of the caller's own entity. A controller also sees those of processors and
  other controllers, so that a job queue can count its workers.
- `INFO` counts keys only for controllers, officers and regulators.
- `CONFIG SET` takes only `notify-keyspace-events`.
- `WAITAOF` confirms nothing, since the enforcer does not know when an engine has synced a write. It is an
  error if `numlocal` is 1, and otherwise replies with two zeros at once.
- `CLUSTER MYSHARDID` is made from the shard's lowest slot. It outlasts a failover, but not that slot's move.
- A double has the fewest digits that read back as it. For a few doubles, Redis writes more.
- A scan's cursor may be empty or negative, and a score's bound or a weight of `SORT` may be hexadecimal or
  begin with a space, as in Redis 7.0.
- Where Redis defines no order, as in `SMEMBERS` or in `HGETALL` of a large hash, the order differs.

## Scripts

Lua 5.1 runs atomically, with its caller's rights and [limits](limits.md) on time and memory. Each
`redis.call` is decided and logged like a command. `cjson`, `cmsgpack`, `struct`, `bit` and `os.clock` are
there. `coroutine`, `loadstring`, `collectgarbage`, `string.dump`, `cjson.decode_array_with_array_mt` and
`redis.acl_check_cmd` are not. `redis.log`, `redis.debug` and `redis.breakpoint` do nothing.

A script cannot set globals, or call transaction or `GDPR.*` commands, or any connection command but `SELECT`,
`PING` and `ECHO`. A blocking command in a script does not wait. All clients share the script cache, so pass
personal data in `ARGV`.
"""


def _rights(command: Command) -> str:
    notes = {"moves data": command.moves, "a denied key counts as missing": command.hides_denied}
    return "; ".join(
        filter(None, [command.rule.needs, *(note for note, applies in notes.items() if applies)])
    )


def render() -> str:
    lines = [_INTRODUCTION]
    for group, commands in groupby(COMMANDS.values(), lambda command: command.group):
        lines += [f"## {_TITLES.get(group, group.title())}", "", "|Commands|Rights|", "|---|---|"]
        for rights, alike in groupby(sorted(commands, key=_rights), _rights):
            lines.append(f"|{', '.join(f'`{command.name.upper()}`' for command in alike)}|{rights}|")
        lines.append("")
    lines += [_DIFFERENCES, "## Not supported", ""]
    lines += ["These get an error that gives the reason, and the connection stays usable.", ""]
    lines += ["| Reason | Commands |", "|---|---|"]
    for reason, names in REFUSED.items():
        lines.append(f"| {reason} | {', '.join(f'`{name.upper()}`' for name in names.split())} |")
    for module, names in MODULES.items():
        shown = (name.upper().replace(".", ".*") for name in names.split())
        lines.append(
            f"| they belong to Redis's {module} module | {', '.join(f'`{name}`' for name in shown)} |"
        )
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(render(), end="")
