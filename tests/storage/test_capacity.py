"""A store at either of its memory limits."""

import json
import math

import pytest

from gdpruler import limits
from gdpruler.storage import capacity
from gdpruler.storage.upkeep import memory
from tests.support.inprocess import ask, running, until
from tests.support.servers import RedisServer

MIB = 1 << 20
BY_KEY = {"owner": {"from": "key"}, "purposes": ["orders"]}
RESOURCES = {
    ("DataController", "app"): {"purposes": ["orders"]},
    ("DataPolicy", "kept"): {"keys": ["kept:{owner}:*"], **BY_KEY},
    ("DataPolicy", "cache"): {"keys": ["cache:{owner}:*"], "evictable": True, **BY_KEY},
    ("DataPolicy", "board"): {
        "keys": ["board"],
        "owner": {"from": "none"},
        "purposes": ["orders"],
        "items": {"owner": {"from": "name"}},
    },
}


@pytest.mark.parametrize(
    ("stated", "limit"), [("max\n", 0), (f"{256 * MIB}\n", 256 * MIB), (f"{1 << 62}\n", 0)]
)
def test_the_limit_is_the_containers(tmp_path, monkeypatch, stated, limit):
    (tmp_path / "limit").write_text(stated)
    monkeypatch.setattr(memory, "MEMORY_LIMIT_FILES", (tmp_path / "absent", tmp_path / "limit"))
    assert memory.container_limit() == limit


@pytest.mark.parametrize("wanted", [None, 0, 64 * MIB, 1 << 40])
@pytest.mark.parametrize("limit", [160 * MIB, 256 * MIB, 1 << 30, 64 << 30])
def test_the_working_set_and_the_index_fit_any_limit_together(limit, wanted):
    shares = memory.divide(limit, wanted)
    assert shares.index_bytes > 0
    for index in (0, int(shares.index_bytes * 0.8), int(shares.index_bytes)):
        assert memory.BASE_BYTES + 1.5 * shares.cache_beside(index) + index < limit
    unlimited = memory.divide(0, None)
    assert (unlimited.cache_beside(1 << 40), unlimited.index_bytes) == (limits.CACHE_BYTES, math.inf)


def test_the_working_set_gives_way_to_the_index_unless_its_size_is_given():
    shares = memory.divide(1 << 30, None)
    assert shares.cache_beside(0) > 200 * MIB and shares.cache_beside(800 * MIB) == 16 * MIB
    assert memory.divide(1 << 30, 200 * MIB).cache_beside(800 * MIB) == 200 * MIB


@pytest.fixture(params=["enforcer", "engine"])
def small(request, tmp_path, monkeypatch):
    """A backend with room for about two thousand keys of the test's size."""
    if request.param == "enforcer":
        monkeypatch.setattr(memory, "divide", lambda limit, cache: memory.MemoryShares(100_000, 700_000))
        yield "rocksdb"
    else:
        with RedisServer(tmp_path, "--maxmemory", "4mb", "--appendonly", "yes") as server:
            yield server.url


async def write(app, prefix, start, count=20):
    return await app(
        "MSET", *(word for n in range(start, start + count) for word in (f"{prefix}:{n}", "x" * 1000))
    )


async def fill(store, app, prefix):
    warnings = []
    for start in range(0, 20_000, 20):
        if await write(app, prefix, start) == "OOM":
            await store.store.engine.measure()  # until then, every write has counted as new
            if store.store.capacity.share >= 1:
                return start, warnings
            store.store.capacity.check()
            await write(app, prefix, start)
        warnings += [each for each in (await ask(app, "GDPR.STATUS"))["warnings"] if each not in warnings]
    raise AssertionError("it never filled")


async def test_a_full_store_has_warned_and_reads_deletes_erases_and_restarts(tmp_path, small):
    async with running(tmp_path, small, RESOURCES) as store:
        app = await store.connect("app")
        await app("ZADD", "board", 1, "alice", 2, "bob")
        await app("RPUSH", "kept:bob:queue", *"abcd")
        await app("HSET", "kept:bob:hash", "a", 1, "b", 2)
        count, warnings = await fill(store, app, "kept:alice")
        assert warnings[0] == "MemoryFilling" and count > 1000
        if small != "rocksdb":  # past Redis's own limit, where it refuses every MSET
            await store.store.engine.admin(("CONFIG", "SET", "maxmemory", "2mb"))

        await store.restart()
        await store.store.catalog.indexed()
        app = await store.connect("app")
        await until(lambda: store.store.capacity.is_full)
        for growing in (
            ("SET", "kept:bob:new", 1),
            ("RPUSH", "kept:bob:queue", "e"),
            ("ZADD", "board", 3, "eve"),
        ):
            assert await app(*growing) == "OOM"
        assert await app("GET", "kept:alice:0") == b"x" * 1000
        assert await app("LPOP", "kept:bob:queue") == b"a"
        for shrinking in (
            ("HDEL", "kept:bob:hash", "a"),
            ("EXPIRE", "kept:bob:hash", 99),
            ("DEL", "kept:alice:0"),
        ):
            assert await app(*shrinking) == 1
        receipt = await ask(app, "GDPR.ERASE", "alice")
        assert (receipt["erased"], receipt["erasedItems"]) == (count - 1, 1)
        await until(lambda: not store.store.capacity.is_full)
        assert await app("SET", "kept:bob:new", 1) == b"OK"
        await store.restart()
        assert await (await store.connect("app"))("ZRANGE", "board", 0, -1) == [b"bob"]
        assert not store.store.commit_failures


async def test_a_cache_gives_up_its_least_recently_used_records_and_nothing_else(tmp_path, small):
    async with running(tmp_path, small, RESOURCES, notifyKeyspaceEvents="Ee") as store:
        app, listener = await store.connect("app"), await store.connect("app")
        await listener("SUBSCRIBE", "__keyevent@0__:evicted")
        await app("MSET", "kept:bob:a", 1, "cache:dave:a", 1, "cache:bob:hot", 1)
        await app("GDPR.CONSENT", "dave", "RESTRICT")
        for start in range(0, 6000, 20):
            store.clock.advance(1)
            assert await write(app, "cache:bob", start) == b"OK"
            if start % 600 == 0:
                assert await app("GET", "cache:bob:hot") == b"1"
        assert await app("EXISTS", "kept:bob:a", "cache:bob:hot", "cache:bob:5000") == 3
        assert await app("EXISTS", *(f"cache:bob:{number}" for number in range(2000))) == 0
        assert store.store.catalog.has_entry(0, b"cache:dave:a")
        entries = await app("GDPR.QUERY", 'query(getLogs("cache:bob:0"))')
        assert [json.loads(entry)["operation"] for entry in entries] == ["mset", "evict", "event"]
        assert (await listener.reply())[2].startswith(b"cache:bob:")
        assert (await ask(app, "GDPR.STATUS"))["warnings"] == {}

        await fill(store, app, "kept:bob")
        assert await app("KEYS", "cache:bob:*") == []


OWNED = {
    "keys": lambda ids: ("MSET", *(word for each in ids for word in (f"kept:{each}:a", 1))),
    "items": lambda ids: ("SADD", "board", *ids),
}


@pytest.mark.parametrize(
    ("owned", "spelling", "extra_bytes"),
    [
        ("keys", "00{:04}", capacity.SPELLING_BYTES),
        ("keys", "U-{:04}", capacity.SPELLING_BYTES),
        ("keys", "u-{:04}" + "x" * 300, 600),  # the id is in the key's name too
        ("items", "00{:04}", capacity.SPELLING_BYTES),
        ("items", "U-{:04}", capacity.SPELLING_BYTES),
        ("items", "u-{:04}" + "x" * 300, 300),
    ],
    ids=lambda value: str(value)[:8],
)
async def test_an_id_is_charged_by_its_length_and_spelling_while_it_has_data(
    tmp_path, owned, spelling, extra_bytes
):
    async with running(tmp_path, "rocksdb", RESOURCES) as store:
        app = await store.connect("app")
        await app("SADD", "board", "first")
        empty = store.store.capacity.record_bytes
        await app(*OWNED[owned]([f"u-{number:04}" for number in range(10)]))
        plain = store.store.capacity.record_bytes - empty
        ids = [spelling.format(number) for number in range(10, 20)]
        await app(*OWNED[owned](ids))
        both = empty + 2 * plain + 10 * extra_bytes
        assert store.store.capacity.record_bytes == both

        await store.restart()
        await store.store.catalog.indexed()
        await until(lambda: store.store.capacity.record_bytes == both)
        app = await store.connect("app")
        for each in ids:
            await ask(app, "GDPR.ERASE", each)
        await until(lambda: store.store.capacity.record_bytes == empty + plain)


async def test_a_deleted_collection_gives_back_all_that_its_items_were_charged(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as store:
        app = await store.connect("app")
        await app("SADD", "board", "Alice", "007", "bob")
        assert store.store.capacity.record_bytes > 3 * capacity.ITEM_ROW_BYTES
        await app("DEL", "board")
        await until(lambda: store.store.capacity.record_bytes == 0)


async def test_a_value_that_would_overrun_the_engine_is_refused_whole(tmp_path):
    with RedisServer(tmp_path, "--maxmemory", "4mb") as server:
        async with running(tmp_path, server.url, RESOURCES) as store:
            app = await store.connect("app")
            assert await app("SET", "kept:bob:large", bytes(3 * MIB)) == "OOM"
            assert await app("SET", "kept:bob:small", bytes(MIB // 4)) == b"OK"


async def test_near_the_limit_the_processs_real_size_stops_growth_until_there_is_room(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, limits={"memoryBytes": 1 << 40}) as store:
        app, room = await store.connect("app"), store.store.capacity
        await write(app, "kept:bob", 0)
        room.watch_process(int(room.limit_bytes * 0.95))
        assert room.is_full
        room.watch_process(room.limit_bytes // 2)
        assert not room.is_full
