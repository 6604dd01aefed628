"""Redis commands that the enforcer knows and refuses, by the reason that it gives."""

from __future__ import annotations

from gdpruler.commands.arguments import quoted
from gdpruler.errors import CommandError

REFUSED = {
    "functions and modules cannot be loaded; EVAL runs scripts": "fcall fcall_ro function module",
    "it would move data past the policies": (
        "dump migrate monitor psync replconf restore restore-asking swapdb sync"
    ),
    "the engine is not administered through the enforcer": (
        "acl bgrewriteaof bgsave debug failover lastsave lolwut pfdebug pfselftest replicaof save shutdown "
        "slaveof trimslots"
    ),
}

# The commands of Redis's modules, of which one that ends in a dot stands for all that begin so.
MODULES = {
    "JSON": "json.",
    "search": "ft. _ft.",
    "time series": "ts.",
    "Bloom filter": "bf. cf. cms. tdigest. topk.",
    "vector set": (
        "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim"
    ),
}

REASONS = {name.encode(): reason for reason, names in REFUSED.items() for name in names.split()}
_MODULE_OF = {name.encode(): module for module, names in MODULES.items() for name in names.split()}


def refusal(name: bytes) -> CommandError | None:
    reason = REASONS.get(name)
    prefix, dot, _ = name.partition(b".")
    module = _MODULE_OF.get(prefix + dot)
    if module:
        reason = f"it is a command of Redis's {module} module, and gdpruler has no modules"
    return CommandError(f"gdpruler does not support '{quoted(name)}': {reason}") if reason else None
