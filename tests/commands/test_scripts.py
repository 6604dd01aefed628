import pytest

from gdpruler import limits
from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.wire import plain


def run(script):
    return MemoryKeyspace()("eval", script, 0)


@pytest.mark.parametrize(
    "script",
    [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(error, function() while true do end end)",
        "return string.find(string.rep('a', 5000), '.-.-.-.-.-b')",
        "while true do redis.pcall('ping') end",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
    ],
)
def test_a_script_is_stopped_at_the_time_limit(script, monkeypatch):
    monkeypatch.setattr(limits, "SCRIPT_SECONDS", 0.3)
    assert b"script ran for more than 0.3 seconds" in run(script)[1]
    monkeypatch.undo()
    assert run("return 1") == (b":", b"1")


@pytest.mark.parametrize(
    "script",
    [
        "local s = 'x' while true do s = s .. s end",
        "local s, t = string.rep('x', 2^20), {} for i = 1, 2^20 do t[i] = s .. i end",
        "local s, t = string.rep('x', 2^20), {} for i = 1, 5000 do t[i] = s end return t",
        "return string.find(string.rep('a', 400000), string.rep('a?', 400000))",
    ],
)
def test_a_script_is_stopped_at_the_memory_limit(script, monkeypatch):
    monkeypatch.setattr(limits, "SCRIPT_SECONDS", 60)
    assert b"script ran out of memory" in run(script)[1]
    assert run("return 1") == (b":", b"1")


@pytest.mark.parametrize(
    "name",
    [
        "python",
        "io",
        "debug",
        "package",
        "require",
        "dofile",
        "loadfile",
        "load",
        "loadstring",
        "getfenv",
        "setfenv",
        "newproxy",
        "print",
    ],
)
def test_the_host_is_out_of_reach(name):
    assert f"nonexistent global variable '{name}'".encode() in run(f"return {name}")[1]


def test_no_python_object_reaches_a_script():
    script = """
    local kinds = {type(redis.pcall), type(cjson.decode), type(string.dump), type(('').dump)}
    for _, call in ipairs({cjson.decode, cjson.encode, cmsgpack.unpack, bit.band, redis.sha1hex}) do
      kinds[#kinds + 1] = type(select(2, pcall(call, type)))
    end
    return kinds
    """
    assert plain(run(script)) == [b"function"] * 2 + [b"nil"] * 2 + [b"string"] * 5


def test_bytecode_is_refused():
    assert b"Error compiling script" in run(b"\x1bLuaQ\0\1\4\b\4\b\0")[1]


@pytest.mark.parametrize("table", ["_G", "string", "redis", "cjson", "math", "KEYS"])
def test_a_script_leaves_nothing_for_the_next(table):
    assert run(f"rawset({table}, 'left', 'secret') return {table}.left") == (b"$", b"secret")
    assert (
        plain(run(f"return {{rawget({table}, 'left') or 'nothing', ('').left or 'nothing'}}"))
        == [b"nothing"] * 2
    )


@pytest.mark.parametrize("value", ["''", "_G", "redis", "string"])
def test_shared_metatables_are_hidden(value):
    assert run(f"return getmetatable({value}) == false") == (b":", b"1")


def test_a_table_that_holds_itself_ends_in_an_error():
    assert b"reached lua stack limit" in str(run("local t = {} t[1] = t return t")).encode()
    assert b"excessive nesting" in run("local t = {} t[1] = t return cjson.encode(t)")[1]


def test_the_cache_drops_the_least_recently_used_script(monkeypatch):
    monkeypatch.setattr(limits, "SCRIPTS", 2)
    keyspace = MemoryKeyspace()
    keyspace("script", "flush")
    digests = [keyspace("script", "load", f"return {number}")[1] for number in (1, 2, 1, 3)]
    assert plain(keyspace("script", "exists", *digests)) == [b"1", b"0", b"1", b"1"]


@pytest.mark.parametrize("name", ["execute", "exit", "getenv", "remove", "rename", "setlocale", "tmpname"])
def test_of_os_there_is_only_the_clock(name):
    assert run(f"return type(os.{name}) .. type(os.clock())") == (b"$", b"nilnumber")
