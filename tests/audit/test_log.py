import asyncio
import dataclasses
import random
import tracemalloc

import pytest

from gdpruler.audit import encoding, sealing
from gdpruler.audit.batches import MOST_ENTRIES
from gdpruler.audit.closed import ClosedLog
from gdpruler.audit.entries import NO_KEY, NO_OWNER, Context, Search
from gdpruler.audit.pseudonyms import KeyPseudonyms
from gdpruler.audit.verification import verify_log
from gdpruler.errors import IntegrityError, Unavailable
from tests.support import logs
from tests.support.logs import KEY, KEYRING, READ, digest, found, owner, running, write


def random_context(rng):
    allowed = rng.random() < 0.7
    return Context(
        rng.choice(["shop-api", "recommender", ""]),
        "controller",
        rng.choice(["get", "set", "consent"]),
        tuple(rng.sample(["orders", "marketing.émail"], rng.randrange(3))),
        allowed,
        rng.choice(["", "not_shared"]) if allowed else "objection",
        db=rng.randrange(16),
        actor=rng.choice([b"", owner(1)]),
        reads=rng.random() < 0.5,
        details=rng.choice([None, {}, {"purposes": ["a\udcff"], "count": 1 << 70}]),
    )


def plain(entry):
    return entry.time, dataclasses.astuple(entry.context), entry.key, entry.owner


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_searches_agree_with_a_plain_list(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(encoding, "MOST_CONTEXTS", 20)
    monkeypatch.setattr(sealing, "FILTER_FROM_BATCHES", 4)
    rng, written = random.Random(seed), []
    contexts = [random_context(rng) for _ in range(60)]

    async def scenario():
        for _ in range(3):
            async with running(tmp_path, segment_bytes=6000) as log:
                for _ in range(40):
                    for _ in range(rng.choice([1, 1, 3, 40])):
                        time = rng.choice([10**15, 10**12]) + rng.randrange(10**9)
                        name = rng.choice([NO_KEY, digest(rng.randrange(300))])
                        who = rng.choice([NO_OWNER, owner(rng.randrange(100))])
                        context = rng.choice(contexts)
                        log.pending.add(time, context, name, who)
                        key = b"" if name == NO_KEY else log.pseudonyms([name])[0]
                        written.append((time, dataclasses.astuple(context), key, who if any(who) else b""))
                    await log.flush()
        async with running(tmp_path) as log:
            everything = await found(log)
            assert [plain(entry) for entry in everything if entry.context.role != "system"] == written
            assert [entry.position for entry in everything] == list(range(len(everything)))
            for _ in range(80):
                await compare(log, everything)

    async def compare(log, everything):
        keys = frozenset(log.pseudonyms([digest(rng.randrange(300)) for _ in range(rng.choice([0, 1, 30]))]))
        who, time, after = (
            owner(rng.randrange(100)),
            rng.choice(everything).time,
            rng.choice(everything).position,
        )
        backwards = rng.random() < 0.5
        choices = [
            ("keys", keys, lambda e: e.key in keys),
            ("owner", who, lambda e: e.owner == who),
            ("entity", "shop-api", lambda e: e.context.entity == "shop-api"),
            ("allowed", False, lambda e: not e.context.allowed),
            ("would_deny", True, lambda e: e.context.allowed and e.context.reason),
            ("reads", True, lambda e: e.context.reads),
            ("since", time, lambda e: e.time >= time),
            ("until", time, lambda e: e.time <= time),
            ("after", after, lambda e: e.position < after if backwards else e.position > after),
        ]
        chosen = rng.sample(choices, rng.choice([1, 1, 2]))
        expected = [e.position for e in everything if all(holds(e) for _, _, holds in chosen)]
        actual = await found(log, newest_first=backwards, **{name: value for name, value, _ in chosen})
        assert [entry.position for entry in actual] == (expected[::-1] if backwards else expected)

    asyncio.run(scenario())
    assert verify_log(tmp_path, KEY).segments > 4


def test_an_entry_takes_at_most_30_bytes_even_if_no_key_or_owner_repeats(tmp_path):
    rng = random.Random(1)

    async def scenario():
        async with running(tmp_path) as log:
            time = logs.now()
            for _ in range(40):
                for _ in range(500):
                    time += rng.randrange(200)
                    log.pending.add(time, READ, rng.randbytes(16), rng.randbytes(12))
                await log.flush()

    asyncio.run(scenario())
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) / 20_000 <= 30


def test_the_folder_shows_nothing_of_an_entry(tmp_path):
    log = logs.run_once(tmp_path, 3)
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    for secret in [b"recommend", owner(0), digest("0/0"), *log.pseudonyms([digest("0/0")])]:
        assert secret not in stored


def test_two_runs_on_copies_of_one_volume_share_no_keystream(tmp_path):
    for copy in "ab":
        logs.run_once(tmp_path / copy, now=lambda: 10**15)
    first, second = (logs.frames(logs.segments(tmp_path / copy)[0])[1] for copy in "ab")
    assert len(first) == len(second)
    assert first[9:25] != second[9:25]


def test_entries_reach_the_disk_with_no_flush(tmp_path):
    async def scenario():
        async with running(tmp_path) as log:
            for row in range(10_000):
                log.pending.add(logs.now(), READ, digest(row), owner(1))
            while len(await found(ClosedLog(tmp_path, KEYRING), owner=owner(1))) < 10_000:
                await asyncio.sleep(0.05)

    asyncio.run(asyncio.wait_for(scenario(), 30))


def test_a_search_lets_others_run(tmp_path, monkeypatch):
    monkeypatch.setattr("gdpruler.audit.reader.SLICE_SECONDS", 0)

    async def scenario():
        async with running(tmp_path) as log:
            await write(log, 200, size=1)
            search, turns = asyncio.ensure_future(found(log)), 0
            while not search.done():
                turns += 1
                await asyncio.sleep(0)
            assert len(search.result()) == 201
            assert turns > 400

    asyncio.run(scenario())


@pytest.mark.parametrize("contexts_are_new", [False, True])
async def test_a_flood_of_entries_is_sealed_a_little_in_each_turn(tmp_path, contexts_are_new):
    async with running(tmp_path) as log:
        for row in range(20_000):
            context = dataclasses.replace(READ, details={"row": row}) if contexts_are_new else READ
            log.pending.add(logs.now(), context, digest(row), owner(1))
        flushing = asyncio.ensure_future(log.flush())
        sealed_in_turns = []
        while not flushing.done():
            waiting = len(log.pending)
            await asyncio.sleep(0)
            sealed_in_turns.append(waiting - len(log.pending))
        assert max(sealed_in_turns) == (sealing.MOST_SLOW_ENTRIES if contexts_are_new else MOST_ENTRIES)
        entries = await found(log, owner=owner(1))
        assert [entry.key for entry in entries] == log.pseudonyms([digest(row) for row in range(20_000)])


def test_a_closed_log_is_read_without_a_write(tmp_path):
    logs.run_once(tmp_path, 4)
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in tmp_path.iterdir()}
    closed = ClosedLog(tmp_path, KEYRING)
    assert len(asyncio.run(found(closed, keys=frozenset(KeyPseudonyms(KEYRING).of([digest("2/1")]))))) == 1
    assert {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in tmp_path.iterdir()} == before
    with pytest.raises(IntegrityError, match="no audit log"):
        ClosedLog(tmp_path / "elsewhere", KEYRING)


def test_the_covered_ledger_head_never_goes_back(tmp_path):
    head = (7, bytes(range(32)))
    logs.run_once(tmp_path, 1, ledger_head=lambda: head)
    for _ in range(2):
        assert logs.run_once(tmp_path, 1, ledger_head=lambda: (3, bytes(32))).covered_ledger == head
    assert verify_log(tmp_path, KEY).checkpoint.ledger == head


def test_a_writer_that_fails_refuses_instead_of_losing_entries(tmp_path):
    async def scenario():
        async with running(tmp_path) as log:
            log.pending.add(logs.now(), READ, b"short", NO_OWNER)
            with pytest.raises(Unavailable):
                await log.flush()
            assert not log.state.writable

    asyncio.run(scenario())
    assert "gap" in [entry.context.operation for entry in logs.entries_of(tmp_path)]


async def test_a_search_keeps_few_contexts_in_memory_however_many_a_segment_has(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "MOST_CONTEXTS", 100)
    padding = "x" * 2000
    async with running(tmp_path) as log:
        for batch in range(50):
            for number in range(100):
                context = Context(
                    "app", "controller", "consent", details={"n": [batch, number], "p": padding}
                )
                log.pending.add(logs.now(), context, NO_KEY, owner(number))
            await log.flush()
        tracemalloc.start()
        try:
            count = sum([len(page) async for page in log.search(Search(entity="app"))])
            _, peak_bytes = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert count == 5000 and peak_bytes < count * len(padding) / 3
