"""Redis commands that the enforcer knows and refuses, by the reason that it gives."""

from __future__ import annotations

from gdpruler.errors import CommandError

REFUSED = {
    "functions and modules cannot be loaded; EVAL runs scripts": "fcall fcall_ro function module",
    "it would move data past the policies": (
        "dump migrate monitor psync replconf restore restore-asking swapdb sync"
    ),
    "the engine is not administered through the enforcer": (
        "acl bgrewriteaof bgsave debug failover lastsave lolwut pfdebug pfselftest replicaof save shutdown "
        "slaveof"
    ),
}

REASONS = {name.encode(): reason for reason, names in REFUSED.items() for name in names.split()}


def refusal(name: bytes) -> CommandError | None:
    if name not in REASONS:
        return None
    return CommandError(f"gdpruler does not support '{name.decode()}': {REASONS[name]}")
