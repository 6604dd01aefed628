"""Redis commands that the enforcer knows and refuses, by the reason that it gives."""

from __future__ import annotations

REFUSED = {
    "streams are not implemented": (
        "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange "
        "xsetid xtrim"
    ),
    "pub/sub is not implemented": (
        "psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe"
    ),
    "geospatial indexes are not implemented": (
        "geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro "
        "geosearch geosearchstore"
    ),
    "HyperLogLog is not implemented": "pfadd pfcount pfdebug pfmerge pfselftest",
    "functions and modules cannot be loaded; EVAL runs scripts": "fcall fcall_ro function module",
    "it would move data past the policies": (
        "dump migrate monitor psync replconf restore restore-asking swapdb sync"
    ),
    "the engine is not administered through the enforcer": (
        "acl bgrewriteaof bgsave debug failover lastsave latency lolwut memory object replicaof role save "
        "shutdown slaveof slowlog"
    ),
}

REASONS = {name.encode(): reason for reason, names in REFUSED.items() for name in names.split()}
