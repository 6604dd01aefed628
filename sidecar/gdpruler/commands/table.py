"""Every supported command, with its arity, its keys and the rights that it needs on them.

A command whose reply reveals anything of a value, if only a length or a count, needs READ.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Final

from gdpruler.commands import (
    bits,
    comparisons,
    expiry,
    field_lifetimes,
    generic,
    geo,
    geo_search,
    hashes,
    hyperloglog,
    introspection,
    lists,
    messages,
    objects,
    server,
    sets,
    sorted_algebra,
    sorted_ranges,
    sorted_sets,
    sorting,
    stream_deletion,
    stream_groups,
    stream_info,
    stream_reading,
    streams,
    strings,
    subsequence,
)
from gdpruler.commands.arguments import QUOTED_BYTES, arity_error, quoted
from gdpruler.commands.expiry import MILLISECONDS, SECONDS
from gdpruler.commands.keyrules import by_options, channel, counted, declared, flow, found_by, key, keys
from gdpruler.commands.scripting.handlers import Scripts
from gdpruler.commands.sorted_algebra import difference, intersection, union
from gdpruler.commands.sorted_ranges import by_member, by_rank, by_score
from gdpruler.commands.spec import DELETE, NO_KEYS, READ, WRITE, Command, Handler, KeyRule
from gdpruler.commands.subcommands import Subcommands
from gdpruler.commands.unsupported import refusal
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

R: Final = READ
W: Final = WRITE
D: Final = DELETE
_LISTING = KeyRule(NO_KEYS.accesses, "shows only readable keys")


def _row(
    name: str,
    arity: int,
    rule: KeyRule = NO_KEYS,
    handler: Handler | None = None,
    *,
    moves: bool = False,
    hides: bool = False,
    blocks: bool = False,
    calls: bool = False,
    needs_value: bool | None = None,
    subcommands: Subcommands | None = None,
) -> Command:
    if needs_value is None:
        needs_value = handler is not None and rule.simple_rights & READ != 0
    return Command(
        name=name,
        group="",
        arity=arity,
        rule=rule,
        handler=handler,
        moves=moves,
        hides_denied=hides,
        lists_keys=rule is _LISTING,
        blocks=blocks,
        calls=calls,
        needs_value=needs_value,
        subcommands=subcommands,
        accesses=rule.accesses,
        on_keys=handler is not None and rule is not _LISTING,
        simple_arguments=rule.simple_arguments,
        simple_rights=rule.simple_rights,
        simple_keys=rule.simple_keys,
    )


def _command(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return introspection.describe(COMMANDS, arguments)


_SCRIPTS = Scripts(lambda name: COMMANDS.get(name))
_HGETEX = by_options(field_lifetimes.hgetex_accesses, "read; with an option, write; with a time, delete")
_HSETEX = by_options(field_lifetimes.hsetex_accesses, "read, write; with a time, delete")
_SET = by_options(strings.set_accesses, "write; with GET or a comparison, read").simple_up_to(3, W)
_DELEX = by_options(comparisons.delex_accesses, "delete; with a comparison, read")
_COPY = by_options(generic.copy_accesses, "source: read; target: write", last=2)
_MOVE = by_options(generic.move_accesses, "source: read, delete; target: write")
_SORT = by_options(sorting.accesses, "read, also on what patterns name; STORE target: write", movable=True)
_FIRST_TO_SECOND = flow(key(R | D), key(W, 2))
_INTO_FIRST = flow(keys(R, 2), key(W))
_COUNTED_INTO_FIRST = flow(counted(R, 2), key(W))
_XADD = by_options(streams.xadd_accesses, "read, write; to trim, as XTRIM").simple_up_to(5, R | W)
_RADIUS = by_options(geo_search.radius_accesses, "read; STORE target: write", movable=True)
_PUBLISHING = "write, on the channel"
_SUBSCRIBING = "read, for each message"

_GROUPS = {
    "string": [
        _row("append", 3, key(R | W), strings.append),
        _row("decr", 2, key(R | W), strings.decr),
        _row("decrby", 3, key(R | W), strings.decr),
        _row("delex", -2, _DELEX, comparisons.delex),
        _row("digest", 2, key(R), comparisons.digest),
        _row("get", 2, key(R), strings.get),
        _row("getdel", 2, key(R | D), strings.getdel),
        _row("getex", -2, by_options(strings.getex_accesses, "read; with an option, write"), strings.getex),
        _row("getrange", 4, key(R), strings.getrange),
        _row("getset", 3, key(R | W), strings.getset),
        _row("incr", 2, key(R | W), strings.incr),
        _row("incrby", 3, key(R | W), strings.incr),
        _row("incrbyfloat", 3, key(R | W), strings.incrbyfloat),
        _row("lcs", -3, keys(R, 1, 2), subsequence.lcs),
        _row("mget", -2, keys(R), strings.mget, hides=True),
        _row("mset", -3, keys(W, step=2), strings.mset),
        _row("msetex", -4, counted(W, 1, step=2), strings.msetex),
        _row("msetnx", -3, keys(W, step=2), strings.setnx),
        _row("psetex", 4, key(W), strings.setex),
        _row("set", -3, _SET, strings.set_),
        _row("setex", 4, key(W), strings.setex),
        _row("setnx", 3, key(W), strings.setnx),
        _row("setrange", 4, key(R | W), strings.setrange),
        _row("strlen", 2, key(R), strings.strlen),
        _row("substr", 4, key(R), strings.getrange),
    ],
    "bitmap": [
        _row("bitcount", -2, key(R), bits.bitcount),
        _row("bitfield", -2, key(R | W), bits.bitfield),
        _row("bitfield_ro", -2, key(R), bits.bitfield),
        _row("bitop", -4, flow(keys(R, 3), key(W, 2)), bits.bitop, moves=True),
        _row("bitpos", -3, key(R), bits.bitpos),
        _row("getbit", 3, key(R), bits.getbit),
        _row("setbit", 4, key(R | W), bits.setbit),
    ],
    "hash": [
        _row("hdel", -3, key(R | D), hashes.hdel),
        _row("hexists", 3, key(R), hashes.hexists),
        _row("hexpire", -6, key(R | W | D), field_lifetimes.hexpire(SECONDS)),
        _row("hexpireat", -6, key(R | W | D), field_lifetimes.hexpire(SECONDS, absolute=True)),
        _row("hexpiretime", -5, key(R), field_lifetimes.httl(SECONDS, absolute=True)),
        _row("hget", 3, key(R), hashes.hget),
        _row("hgetall", 2, key(R), hashes.hgetall),
        _row("hgetdel", -5, key(R | D), hashes.hgetdel),
        _row("hgetex", -5, _HGETEX, field_lifetimes.hgetex),
        _row("hincrby", 4, key(R | W), hashes.hincrby),
        _row("hincrbyfloat", 4, key(R | W), hashes.hincrbyfloat),
        _row("hkeys", 2, key(R), hashes.hkeys),
        _row("hlen", 2, key(R), hashes.hlen),
        _row("hmget", -3, key(R), hashes.hmget),
        _row("hmset", -4, key(W), hashes.hmset, needs_value=True),
        _row("hpersist", -5, key(R | W), field_lifetimes.hpersist),
        _row("hpexpire", -6, key(R | W | D), field_lifetimes.hexpire(MILLISECONDS)),
        _row("hpexpireat", -6, key(R | W | D), field_lifetimes.hexpire(MILLISECONDS, absolute=True)),
        _row("hpexpiretime", -5, key(R), field_lifetimes.httl(MILLISECONDS, absolute=True)),
        _row("hpttl", -5, key(R), field_lifetimes.httl(MILLISECONDS)),
        _row("hrandfield", -2, key(R), hashes.hrandfield),
        _row("hscan", -3, key(R), hashes.hscan),
        _row("hset", -4, key(R | W), hashes.hset),
        _row("hsetex", -6, _HSETEX, field_lifetimes.hsetex),
        _row("hsetnx", 4, key(R | W), hashes.hsetnx),
        _row("hstrlen", 3, key(R), hashes.hstrlen),
        _row("httl", -5, key(R), field_lifetimes.httl(SECONDS)),
        _row("hvals", 2, key(R), hashes.hvals),
    ],
    "set": [
        _row("sadd", -3, key(R | W), sets.sadd),
        _row("scard", 2, key(R), sets.scard),
        _row("sdiff", -2, keys(R), sets.combine(sets.difference)),
        _row("sdiffstore", -3, _INTO_FIRST, sets.store(sets.difference), moves=True),
        _row("sinter", -2, keys(R), sets.combine(sets.intersection)),
        _row("sintercard", -3, counted(R, 1), sets.sintercard),
        _row("sinterstore", -3, _INTO_FIRST, sets.store(sets.intersection), moves=True),
        _row("sismember", 3, key(R), sets.sismember),
        _row("smembers", 2, key(R), sets.smembers),
        _row("smismember", -3, key(R), sets.smismember),
        _row("smove", 4, _FIRST_TO_SECOND, sets.smove, moves=True),
        _row("spop", -2, key(R | D), sets.spop),
        _row("srandmember", -2, key(R), sets.srandmember),
        _row("srem", -3, key(R | D), sets.srem),
        _row("sscan", -3, key(R), sets.sscan),
        _row("sunion", -2, keys(R), sets.combine(sets.union)),
        _row("sunionstore", -3, _INTO_FIRST, sets.store(sets.union), moves=True),
    ],
    "list": [
        _row("blmove", 6, _FIRST_TO_SECOND, lists.blmove, moves=True, blocks=True),
        _row("blmpop", -5, counted(R | D, 2), lists.multi_pop(blocks=True), blocks=True),
        _row("blpop", -3, keys(R | D, last=-2), lists.blocking_pop(right=False), blocks=True),
        _row("brpop", -3, keys(R | D, last=-2), lists.blocking_pop(right=True), blocks=True),
        _row("brpoplpush", 4, _FIRST_TO_SECOND, lists.blmove, moves=True, blocks=True),
        _row("lindex", 3, key(R), lists.lindex),
        _row("linsert", 5, key(R | W), lists.linsert),
        _row("llen", 2, key(R), lists.llen),
        _row("lmove", 5, _FIRST_TO_SECOND, lists.lmove, moves=True),
        _row("lmpop", -4, counted(R | D, 1), lists.multi_pop(blocks=False)),
        _row("lpop", -2, key(R | D), lists.pop(right=False)),
        _row("lpos", -3, key(R), lists.lpos),
        _row("lpush", -3, key(R | W), lists.push(right=False)),
        _row("lpushx", -3, key(R | W), lists.push(right=False, existing=True)),
        _row("lrange", 4, key(R), lists.lrange),
        _row("lrem", 4, key(R | D), lists.lrem),
        _row("lset", 4, key(R | W), lists.lset),
        _row("ltrim", 4, key(D), lists.ltrim, needs_value=True),
        _row("rpop", -2, key(R | D), lists.pop(right=True)),
        _row("rpoplpush", 3, _FIRST_TO_SECOND, lists.lmove, moves=True),
        _row("rpush", -3, key(R | W), lists.push(right=True)),
        _row("rpushx", -3, key(R | W), lists.push(right=True, existing=True)),
    ],
    "sorted-set": [
        _row("bzmpop", -5, counted(R | D, 2), sorted_sets.multi_pop(blocks=True), blocks=True),
        _row("bzpopmax", -3, keys(R | D, last=-2), sorted_sets.blocking_pop(highest=True), blocks=True),
        _row("bzpopmin", -3, keys(R | D, last=-2), sorted_sets.blocking_pop(highest=False), blocks=True),
        _row("zadd", -4, key(R | W), sorted_sets.zadd),
        _row("zcard", 2, key(R), sorted_sets.zcard),
        _row("zcount", 4, key(R), sorted_ranges.count(by_score)),
        _row("zdiff", -3, counted(R, 1), sorted_algebra.combine(difference)),
        _row("zdiffstore", -4, _COUNTED_INTO_FIRST, sorted_algebra.store(difference), moves=True),
        _row("zincrby", 4, key(R | W), sorted_sets.zincrby),
        _row("zinter", -3, counted(R, 1), sorted_algebra.combine(intersection)),
        _row("zintercard", -3, counted(R, 1), sorted_algebra.zintercard),
        _row("zinterstore", -4, _COUNTED_INTO_FIRST, sorted_algebra.store(intersection), moves=True),
        _row("zlexcount", 4, key(R), sorted_ranges.count(by_member)),
        _row("zmpop", -4, counted(R | D, 1), sorted_sets.multi_pop(blocks=False)),
        _row("zmscore", -3, key(R), sorted_sets.zmscore),
        _row("zpopmax", -2, key(R | D), sorted_sets.pop(highest=True)),
        _row("zpopmin", -2, key(R | D), sorted_sets.pop(highest=False)),
        _row("zrandmember", -2, key(R), sorted_sets.zrandmember),
        _row("zrange", -4, key(R), sorted_ranges.read()),
        _row("zrangebylex", -4, key(R), sorted_ranges.read(by_member, reverse=False)),
        _row("zrangebyscore", -4, key(R), sorted_ranges.read(by_score, reverse=False)),
        _row("zrangestore", -5, flow(key(R, 2), key(W)), sorted_ranges.zrangestore, moves=True),
        _row("zrank", -3, key(R), sorted_sets.rank(reverse=False)),
        _row("zrem", -3, key(R | D), sorted_sets.zrem),
        _row("zremrangebylex", 4, key(R | D), sorted_ranges.remove(by_member)),
        _row("zremrangebyrank", 4, key(R | D), sorted_ranges.remove(by_rank)),
        _row("zremrangebyscore", 4, key(R | D), sorted_ranges.remove(by_score)),
        _row("zrevrange", -4, key(R), sorted_ranges.read(by_rank, reverse=True)),
        _row("zrevrangebylex", -4, key(R), sorted_ranges.read(by_member, reverse=True)),
        _row("zrevrangebyscore", -4, key(R), sorted_ranges.read(by_score, reverse=True)),
        _row("zrevrank", -3, key(R), sorted_sets.rank(reverse=True)),
        _row("zscan", -3, key(R), sorted_sets.zscan),
        _row("zscore", 3, key(R), sorted_sets.zscore),
        _row("zunion", -3, counted(R, 1), sorted_algebra.combine(union)),
        _row("zunionstore", -4, _COUNTED_INTO_FIRST, sorted_algebra.store(union), moves=True),
    ],
    "stream": [
        _row("xack", -4, key(R | W), stream_groups.xack),
        _row("xackdel", -6, key(R | D), stream_deletion.xackdel),
        _row("xadd", -5, _XADD, streams.xadd),
        _row("xautoclaim", -6, key(R | W), stream_groups.xautoclaim),
        _row("xclaim", -6, key(R | W), stream_groups.xclaim),
        _row("xdel", -3, key(R | D), stream_deletion.xdel),
        _row("xdelex", -5, key(R | D), stream_deletion.xdelex),
        _row("xgroup", -2, key(R | W, 2), stream_groups.xgroup, subcommands=stream_groups.XGROUP),
        _row("xinfo", -2, key(R, 2), stream_info.xinfo, subcommands=stream_info.XINFO),
        _row("xlen", 2, key(R), streams.xlen),
        _row("xpending", -3, key(R), stream_groups.xpending),
        _row("xrange", -4, key(R), streams.xrange(reverse=False)),
        _row("xread", -4, found_by(stream_reading.accesses, R), stream_reading.xread, blocks=True),
        _row(
            "xreadgroup", -7, found_by(stream_reading.accesses, R | W), stream_reading.xreadgroup, blocks=True
        ),
        _row("xrevrange", -4, key(R), streams.xrange(reverse=True)),
        _row("xsetid", -3, key(R | W), streams.xsetid),
        _row("xtrim", -4, key(R | D), streams.xtrim),
    ],
    "geo": [
        _row("geoadd", -5, key(R | W), geo.geoadd),
        _row("geodist", -4, key(R), geo.geodist),
        _row("geohash", -2, key(R), geo.geohash),
        _row("geopos", -2, key(R), geo.geopos),
        _row("georadius", -6, _RADIUS, geo_search.search, moves=True),
        _row("georadius_ro", -6, key(R), geo_search.search),
        _row("georadiusbymember", -5, _RADIUS, geo_search.search, moves=True),
        _row("georadiusbymember_ro", -5, key(R), geo_search.search),
        _row("geosearch", -7, key(R), geo_search.search),
        _row("geosearchstore", -8, flow(key(R, 2), key(W)), geo_search.search, moves=True),
    ],
    "hyperloglog": [
        _row("pfadd", -2, key(R | W), hyperloglog.pfadd),
        _row("pfcount", -2, keys(R), hyperloglog.pfcount),
        _row("pfmerge", -2, flow(keys(R, 2), key(R | W)), hyperloglog.pfmerge, moves=True),
    ],
    "pubsub": [
        _row("psubscribe", -2, channel(_SUBSCRIBING)),
        _row("publish", 3, channel(_PUBLISHING), messages.publish(sharded=False)),
        _row(
            "pubsub",
            -2,
            channel("shows only readable channels"),
            messages.pubsub,
            subcommands=messages.PUBSUB,
        ),
        _row("punsubscribe", -1),
        _row("spublish", 3, channel(_PUBLISHING, last=1), messages.publish(sharded=True)),
        _row("ssubscribe", -2, channel(_SUBSCRIBING, last=-1)),
        _row("subscribe", -2, channel(_SUBSCRIBING)),
        _row("sunsubscribe", -1, channel("", last=-1)),
        _row("unsubscribe", -1),
    ],
    "generic": [
        _row("copy", -3, _COPY, generic.copy, moves=True),
        _row("del", -2, keys(D), generic.delete),
        _row("exists", -2, keys(R), generic.exists, hides=True, needs_value=False),
        _row("expire", -3, key(W), expiry.expire(SECONDS), needs_value=True),
        _row("expireat", -3, key(W), expiry.expire(SECONDS, absolute=True), needs_value=True),
        _row("expiretime", 2, key(R), expiry.ttl(SECONDS, absolute=True), needs_value=False),
        _row("keys", 2, _LISTING, generic.keys),
        _row("move", 3, _MOVE, generic.move, moves=True),
        _row("object", -2, key(R, 2), objects.object_, subcommands=objects.OBJECT, needs_value=False),
        _row("persist", 2, key(W), expiry.persist),
        _row("pexpire", -3, key(W), expiry.expire(MILLISECONDS), needs_value=True),
        _row("pexpireat", -3, key(W), expiry.expire(MILLISECONDS, absolute=True), needs_value=True),
        _row("pexpiretime", 2, key(R), expiry.ttl(MILLISECONDS, absolute=True), needs_value=False),
        _row("pttl", 2, key(R), expiry.ttl(MILLISECONDS), needs_value=False),
        _row("randomkey", 1, _LISTING, generic.randomkey),
        _row("rename", 3, _FIRST_TO_SECOND, generic.rename, moves=True),
        _row("renamenx", 3, _FIRST_TO_SECOND, generic.renamenx, moves=True),
        _row("scan", -2, _LISTING, generic.scan),
        _row("sort", -2, _SORT, sorting.sort, moves=True, calls=True),
        _row("sort_ro", -2, key(R), sorting.sort, calls=True),
        _row("touch", -2, keys(R), generic.exists, hides=True, needs_value=False),
        _row("ttl", 2, key(R), expiry.ttl(SECONDS), needs_value=False),
        _row("type", 2, key(R), generic.type_, needs_value=False),
        _row("unlink", -2, keys(D), generic.delete),
        _row("wait", 3),
        _row("waitaof", 4),
    ],
    "scripting": [
        _row("eval", -3, declared(writes=True), _SCRIPTS.evaluate, calls=True),
        _row("eval_ro", -3, declared(writes=False), _SCRIPTS.evaluate, calls=True),
        _row("evalsha", -3, declared(writes=True), _SCRIPTS.evaluate, calls=True),
        _row("evalsha_ro", -3, declared(writes=False), _SCRIPTS.evaluate, calls=True),
        _row("script", -2, NO_KEYS, _SCRIPTS.manage),
    ],
    "transactions": [
        _row("discard", 1),
        _row("exec", 1),
        _row("multi", 1),
        _row("unwatch", 1),
        _row("watch", -2, keys(R)),
    ],
    "connection": [
        _row("auth", -2),
        _row("client", -2),
        _row("echo", 2, NO_KEYS, server.echo),
        _row("hello", -1),
        _row("ping", -1, NO_KEYS, server.ping),
        _row("quit", -1),
        _row("reset", 1),
        _row("select", 2),
    ],
    "server": [
        _row("command", -1, NO_KEYS, _command),
        _row("config", -2),
        _row("dbsize", 1, _LISTING, generic.dbsize),
        _row("flushall", -1, NO_KEYS._replace(needs="a controller, and `allowFlush`", writes=True)),
        _row("flushdb", -1, NO_KEYS._replace(needs="a controller, and `allowFlush`", writes=True)),
        _row("info", -1),
        _row("latency", -2),
        _row("memory", -2, key(R, 2), objects.memory, subcommands=objects.MEMORY, needs_value=False),
        _row("role", 1),
        _row("slowlog", -2),
        _row("time", 1, NO_KEYS, server.time),
    ],
    "cluster": [
        _row("asking", 1),
        _row("cluster", -2),
        _row("readonly", 1),
        _row("readwrite", 1),
    ],
    "gdpr": [
        _row("gdpr.alias", -2),
        _row("gdpr.as", -1),
        _row("gdpr.audit", -1),
        _row("gdpr.backup", -2),
        _row("gdpr.choices", -2),
        _row("gdpr.consent", -2),
        _row("gdpr.erase", -2),
        _row("gdpr.explain", -3, key(R)._replace(needs="read metadata")),
        _row("gdpr.export", -2),
        _row("gdpr.keys", -1),
        _row("gdpr.meta", 2, key(R)._replace(needs="read metadata")),
        _row("gdpr.notices", -1),
        _row("gdpr.purpose", -1),
        _row("gdpr.query", 2),
        _row("gdpr.report", -2),
        _row("gdpr.search", -2),
        _row("gdpr.status", -1),
        _row("gdpr.transfer", -2),
        _row("gdpr.unalias", -2),
    ],
}

COMMANDS: Final[dict[bytes, Command]] = {
    row.name.encode(): replace(row, group=group) for group, rows in _GROUPS.items() for row in rows
}
# Clients send names in one case or the other, so most need not be lowered.
_BY_SPELLING: Final = COMMANDS | {name.upper(): command for name, command in COMMANDS.items()}


def lookup(arguments: list[bytes]) -> Command:
    """Return the request's command. It raises `CommandError` for an unknown name or a wrong arity."""
    command = _BY_SPELLING.get(arguments[0])
    if command is None:
        name = arguments[0].lower()
        command = COMMANDS.get(name)
        if command is None:
            raise refusal(name) or _unknown(arguments)
    if len(arguments) != command.arity and not 0 < -command.arity <= len(arguments):  # `takes`, with no call
        raise arity_error(command.name)
    return command


def _unknown(arguments: list[bytes]) -> CommandError:
    shown = ""
    for argument in arguments[1:]:
        if len(shown) >= QUOTED_BYTES:
            break
        shown += f"'{quoted(argument, QUOTED_BYTES - len(shown))}' "
    return CommandError(f"unknown command '{quoted(arguments[0])}', with args beginning with: {shown}")
