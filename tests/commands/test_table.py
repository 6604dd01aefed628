from gdpruler.commands.table import COMMANDS
from gdpruler.commands.unsupported import REASONS, refusal
from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.references import reference_for
from tests.support.requests import TEMPLATES
from tests.support.wire import plain


def test_every_handler_has_random_requests():
    handled = {
        command.name for command in COMMANDS.values() if command.handler and command.group != "scripting"
    }
    assert handled - {"command", "memory", "object", "publish", "pubsub", "spublish"} == set(TEMPLATES)


def test_every_redis_command_is_supported_or_refused_with_a_reason(redis_wire):
    names = {row[0].lower() for row in plain(redis_wire("command"))}
    lacking = {name for name in names if name not in COMMANDS and not refusal(name)}
    assert lacking <= set(reference_for(redis_wire).NEWER_COMMANDS)
    assert not COMMANDS.keys() & REASONS.keys()


def test_arities_and_key_positions_are_those_of_redis(redis_wire):
    ours = {row[0]: row for row in plain(MemoryKeyspace()("command"))}
    for name, arity, flags, *positions in (row[:6] for row in plain(redis_wire("command"))):
        if name in ours:
            if name in (b"zrank", b"zrevrank") and arity == b"3":  # Redis 7.0 has no WITHSCORE
                continue
            if name in (b"memory", b"object", b"xgroup", b"xinfo"):  # Redis describes each subcommand
                assert ours[name][1] == arity and ours[name][3:6] == [b"2", b"2", b"1"]
                continue
            assert (ours[name][1], ours[name][3:6]) == (arity, positions), name
            assert (b"movablekeys" in ours[name][2]) == (b"movablekeys" in flags) or name == b"sort_ro", name
            assert (b"write" in ours[name][2]) == (b"write" in flags) or name.startswith(b"eval"), name


def test_getkeys_agrees_with_redis(redis_wire):
    for request in [
        "eval script 2 a b c",
        "eval script 0",
        "zunionstore target 2 a b weights 1 2",
        "blmpop 0 2 a b left",
        "mset a 1 b 2",
        "msetex 2 a 1 b 2 nx",
        "delex a ifeq b",
        "sort a store b",
        "bitop and target a b",
        "xread count 1 streams a b 0 0",
        "xreadgroup group streams c streams a >",
        "georadius a 1 1 1 km store b",
        "xinfo stream a",
        "ping",
        "get",
        "nosuch a",
    ]:
        words = ["command", "getkeys", *request.split(), *(["a", "b"] if request in ("ping", "get") else [])]
        if reference_for(redis_wire).understands(request.split()):
            assert MemoryKeyspace()(*words) == redis_wire(*words), request
