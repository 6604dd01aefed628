"""Prints docs/reference/commands.md from the command table: `python -m gdpruler.commands.reference`."""

from __future__ import annotations

from collections.abc import Iterable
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
}

_INTRODUCTION = """\
# Redis commands

<!-- Generated: make reference -->

This page lists the Redis commands that work through gdpruler, the rights that each needs, and the commands
that are [refused](#not-supported). gdpruler's own commands are in [GDPR commands](gdpr-commands.md).

The commands behave as in Redis 8.4, with the same replies and error texts in RESP2 and RESP3, apart from
[some differences](#differences-from-redis). `INFO` and `HELLO` report that version. The
[enforcer](glossary.md) runs each command itself, so the same commands work on a store that keeps its data
in RocksDB.

## How to read the tables

There are three rights on a key: read, write and delete. [Decisions](decisions.md#rights) says who has them.
A command needs the listed rights on every key that it names. For example, `MSET a 1 b 2` writes nothing
unless the caller may write both keys.

A command needs the read right if its reply reveals anything of a value, even a length or a count. For
example, `HSET` replies with the number of new fields. A client that may only write uses `HMSET` instead.

A command that *moves data* is also refused if the target has another owner than the source, or a DataPolicy
that allows more. For example, `RENAME alice:cart bob:cart` is refused where the key names the owner.

"None" means that the command needs no right on any key. The client must still have signed in, except for
`AUTH`, `HELLO`, `QUIT` and `RESET`.
"""

# The command table's notes on rights that are more than a list of them, as the manual words them.
_RIGHTS_IN_WORDS = {
    "": "None",
    "a controller, and `allowFlush`": (
        "The caller must be a controller, and the CompliantStore must set `allowFlush`. "
        "Only the keys that the controller may delete are deleted"
    ),
    "delete; with a comparison, read": "Delete. With a comparison such as `IFEQ`, also read",
    "read, also on what patterns name; STORE target: write": (
        "Read, also on the keys that a `BY` or `GET` pattern names. With `STORE`, also write on the target"
    ),
    "read, for each message": "Read on the channel, which is checked for [each message](messages.md#pubsub)",
    "read, write; to trim, as XTRIM": "Read, write. With `MAXLEN` or `MINID`, also delete",
    "read, write; with a time, delete": "Read, write. If it gives the fields a lifetime, also delete",
    "read; STORE target: write": "Read. With `STORE` or `STOREDIST`, also write on the target",
    "read; with an option, write": "Read. With an option that changes the TTL, also write",
    "read; with an option, write; with a time, delete": (
        "Read. With `PERSIST`, also write. If it gives the fields a lifetime, also write and delete"
    ),
    "shows only readable channels": "The reply has only the channels that the caller may read",
    "shows only readable keys": "The reply covers only the keys that the caller may read",
    "source: read, delete; target: write": "Read and delete on the source, and write on the target",
    "source: read; target: read, write": "Read on the source, and read and write on the target",
    "source: read; target: write": "Read on the source, and write on the target",
    "what each command that it calls needs": "The rights of each command that [the script](#scripts) calls",
    "write, on the channel": "Write on the channel",
    "write; with GET or a comparison, read": "Write. With `GET` or a comparison such as `IFEQ`, also read",
}

# For each command with subcommands: those that work, and those of Redis that are refused.
_SUBCOMMANDS = {
    "client": (
        "caching getname getredir id info list no-evict no-touch setinfo setname tracking trackinginfo",
        "kill pause reply unblock unpause",
    ),
    "cluster": ("info keyslot myid myshardid nodes shards slots", None),
    "command": ("count docs getkeys info list", "getkeysandflags"),
    "config": ("get set", "resetstat rewrite"),
    "latency": ("doctor histogram history latest reset", "graph"),
    "memory": ("doctor purge usage", "malloc-stats stats"),
    "object": ("encoding freq idletime refcount", ""),
    "pubsub": ("channels numpat numsub shardchannels shardnumsub", ""),
    "script": ("exists flush kill load", "debug"),
    "slowlog": ("get len reset", ""),
    "xgroup": ("create createconsumer delconsumer destroy setid", ""),
    "xinfo": ("consumers groups stream", ""),
}

_ABOUT_SUBCOMMANDS = """\
## Subcommands

Each of these commands also has `HELP`. A refused subcommand gets an error such as
`ERR gdpruler does not support 'client kill'`. Several of those that work do less than in Redis, as the
[next section](#differences-from-redis) says.
"""

_DIFFERENCES = f"""\
## Differences from Redis

### Commands on data

[Messages and streams](messages.md) have further rules of their own.

- `TTL` shows only the TTL that a client has set, and not the retention of a policy. An `EXPIRE` that is
  longer than the retention is accepted, but the key still ends with its retention.
- `SORT` refuses `STORE` together with a `BY` or `GET` pattern. `ALPHA` compares bytes, whatever the locale.
- `LCS` takes strings of up to {STRING_BYTES >> 10} KiB.
- With a negative count, `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER` draw at most {limits.ARGUMENTS:,}
  members.
- Where Redis promises no order, as in `SMEMBERS` or in `HGETALL` of a large hash, the order can differ from
  Redis's.
- A floating-point number is written with the fewest digits that read back as the same number. For a few
  numbers, Redis writes more digits.
- Some arguments are accepted as they are in Redis 7.0. A scan's cursor may be empty or negative. The bound of
  a score, or a weight in `SORT`, may be hexadecimal or begin with a space.
- `AUTH`, `HELLO` and the commands that subscribe or unsubscribe cannot be queued in `MULTI`.
- `FLUSHDB` and `FLUSHALL` are not atomic, so they cannot
  [share a transaction](gdpr-commands.md#in-a-transaction) with commands on keys.

### Commands about the server

These commands describe the enforcer, and not the Redis or RocksDB behind it.

| Command | Difference |
|---|---|
| `CLIENT LIST` | It shows the connections that have signed in as the same entity as the caller. \
A controller also sees those of processors and other controllers, so that a job queue can count its workers. |
| `CLIENT NO-EVICT`, `CLIENT NO-TOUCH`, `MEMORY PURGE` | They reply `OK` and do nothing. |
| `CLUSTER`, `ASKING`, `READONLY`, `READWRITE` | They work only on a \
[sharded store](../explanation/sharding.md). A replica serves no reads, even after `READONLY`. |
| `CLUSTER MYSHARDID` | The id is made from the shard's lowest slot. It stays the same after a failover, \
and changes when that slot moves to another shard. |
| `COMMAND` | It reports the positions of keys, but no key specifications or subcommands. \
`COMMAND LIST` takes no `FILTERBY`. |
| `CONFIG GET` | It knows only `appendonly`, `databases`, `maxclients`, `maxmemory`, `maxmemory-policy`, \
`notify-keyspace-events`, `proto-max-bulk-len`, `save` and `timeout`. The settings for memory and \
persistence are fixed values, which say nothing about the engine. |
| `CONFIG SET` | It takes only [`notify-keyspace-events`](messages.md#keyspace-events), and only from a \
controller. |
| `INFO` | Only controllers, privacy officers and regulators get the counts of keys. |
| `MEMORY USAGE`, `OBJECT ENCODING` | They estimate what Redis would reply, from a few items that the \
caller may read. |
| `MEMORY DOCTOR` | It only refers you to [`GDPR.STATUS`](status.md). |
| `OBJECT IDLETIME`, `OBJECT FREQ` | The idle time is always 0. `FREQ` gives the error of a Redis \
that has no LFU policy. |
| `SCRIPT KILL` | It always replies `NOTBUSY`. The enforcer itself stops a script at the time limit. |
| `SLOWLOG`, `LATENCY` | They are always empty. A slow log would hold keys and values. |
| `WAIT` | On a store that is not sharded, it replies 0 at once. |
| `WAITAOF` | It confirms nothing, since the enforcer does not know when the engine has synced a write. \
It is an error if `numlocal` is 1, and otherwise replies with two zeros at once. |

## Scripts

A Lua 5.1 script runs atomically, with its caller's rights and with [limits](limits.md) on time and memory.
Each `redis.call` is decided and logged like a command. As in Redis, an error or a denial in a script does not
undo the script's earlier writes. A script that is stopped at a limit keeps none of its writes.

- A script can call the commands on keys, and also `COMMAND`, `ECHO`, `INFO`, `PING`, `PUBLISH`, `PUBSUB`,
  `SELECT`, `SPUBLISH`, `TIME`, `WAIT` and `WAITAOF`. It can call no others, such as `MULTI` or `GDPR.ERASE`.
- A blocking command in a script does not wait, and a script cannot set global variables.
- `cjson`, `cmsgpack`, `struct`, `bit` and `os.clock` are available.
- `coroutine`, `loadstring`, `collectgarbage`, `string.dump`, `cjson.decode_array_with_array_mt` and
  `redis.acl_check_cmd` are not available.
- `redis.log`, `redis.debug` and `redis.breakpoint` do nothing.

All clients share one cache of scripts, which any of them can empty with `SCRIPT FLUSH`. No policy covers that
cache, so pass personal data in `ARGV` and keep it out of a script's text.
"""

_ABOUT_REFUSALS = """\
## Not supported

These commands get an error that gives the reason. The connection stays usable.
"""


def _as_code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name.upper()}`" for name in names)


def _rights(command: Command) -> str:
    if command.name == "memory":
        return "Read for `MEMORY USAGE`, and otherwise none"
    needs = command.rule.needs
    is_plain_list = set(needs.split(", ")) <= {"read", "write", "delete"}
    sentences = [needs.capitalize() if is_plain_list else _RIGHTS_IN_WORDS[needs]]
    if command.moves:
        sentences.append("It moves data")
    if command.hides_denied:
        sentences.append("A key that the caller may not read counts as missing")
    return ". ".join(sentences)


def _rights_tables() -> list[str]:
    lines = []
    for group, commands in groupby(COMMANDS.values(), lambda command: command.group):
        if group == "gdpr":  # these have a page of their own
            continue
        lines += [f"## {_TITLES.get(group, group.title())}", "", "| Commands | Rights |", "|---|---|"]
        for rights, alike in groupby(sorted(commands, key=_rights), _rights):
            lines.append(f"| {_as_code(command.name for command in alike)} | {rights} |")
        lines.append("")
    return lines


def _subcommands_table() -> list[str]:
    lines = ["| Command | These work | These are refused |", "|---|---|---|"]
    for name, (working, refused) in _SUBCOMMANDS.items():
        shown = "All others" if refused is None else _as_code(refused.split()) or "None"
        lines.append(f"| {_as_code([name])} | {_as_code(working.split())} | {shown} |")
    return [*lines, ""]


def _refusals_table() -> list[str]:
    lines = ["| Commands | Reason |", "|---|---|"]
    for reason, names in REFUSED.items():
        lines.append(f"| {_as_code(names.split())} | {reason[0].upper()}{reason[1:]} |")
    for module, names in MODULES.items():
        shown = _as_code(names.replace(".", ".*").split())
        lines.append(f"| {shown} | They belong to Redis's {module} module |")
    return lines


def render() -> str:
    lines = [
        _INTRODUCTION,
        *_rights_tables(),
        _ABOUT_SUBCOMMANDS,
        *_subcommands_table(),
        _DIFFERENCES,
        _ABOUT_REFUSALS,
        *_refusals_table(),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(render(), end="")
