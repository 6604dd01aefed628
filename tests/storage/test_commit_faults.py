"""A fault of ours inside a commit fails that commit. No write is ever acknowledged and then lost."""

import asyncio
import itertools
import json
import signal
import sys
from pathlib import Path

import hiredis
import pytest

from gdpruler.build import FORM
from gdpruler.errors import Unavailable
from tests.support.inprocess import running, until

RESOURCES = {
    ("DataPolicy", "all"): {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"]},
    ("DataPolicy", "board"): {
        "keys": ["board"],
        "owner": {"from": "none"},
        "items": {"owner": {"from": "name"}},
        "purposes": ["a"],
    },
    ("DataController", "c"): {"purposes": ["a"]},
}


def send(link, *requests):
    link.writer.write(b"".join(hiredis.pack_command(tuple(request.split())) for request in requests))


async def pipelined(link, *requests):
    send(link, *requests)
    return [await link.reply() for _ in requests]


async def serving(enforcer):
    """A commit that had changed the index is in doubt, and requests are refused until that is resolved."""
    link = await enforcer.connect("c")

    async def answers():
        return await link("EXISTS", "al:none") == 0

    await until(answers)
    link.writer.close()


def break_cipher(enforcer):
    sealer = enforcer.internals.sealer
    encrypt = sealer._encrypt

    def fail_on_poison(nonce, content, address):
        if b"poison" in content:
            raise MemoryError
        return encrypt(nonce, content, address)

    sealer._encrypt = fail_on_poison


def break_follower(enforcer):
    def fail_once(puts, deletes):
        if len(puts) > 1:  # not the engine's marker
            enforcer.internals.commits.follow(None)
            raise MemoryError

    enforcer.internals.commits.follow(fail_once)


def break_engine_call(enforcer):
    engine = enforcer.store.engine
    write = engine.write

    def fail_once(puts, deletes, callback):
        if len(puts) > 1:
            engine.write = write
            raise MemoryError
        write(puts, deletes, callback)

    engine.write = fail_once


@pytest.mark.parametrize("fault", [break_cipher, break_follower, break_engine_call])
async def test_a_write_that_cannot_be_committed_is_refused(tmp_path, backend, fault):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        link, other = await enforcer.connect("c"), await enforcer.connect("c")
        await link("SET", "al:b", "old")
        fault(enforcer)
        assert await pipelined(link, "SET al:a poison", "SET al:b new") == ["TRYAGAIN"] * 2
        await serving(enforcer)
        assert await other("SET", "al:c", "later") == b"OK"
        for _ in range(2):
            link = await enforcer.connect("c")
            assert await link("MGET", "al:a", "al:b", "al:c") == [None, b"old", b"later"]
            await enforcer.restart()


async def test_a_refusal_in_the_middle_of_a_pipeline_reaches_the_earlier_replies(tmp_path):
    """INFO closes the open commit, and an engine may refuse that before the connection waits for it."""
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        engine = enforcer.store.engine
        write = engine.write

        def refuse_once(puts, deletes, callback):
            if enforcer.store.addresses.of(0, b"al:a") not in puts:
                return write(puts, deletes, callback)
            engine.write = write
            return callback(Unavailable("refused"))

        engine.write = refuse_once
        first, _, last = await pipelined(link, "SET al:a lost", "INFO", "SET al:b new")
        assert first == "TRYAGAIN"
        await serving(enforcer)
        # If the connection's turn ends after INFO, the last request runs once the outage is over.
        assert (last, await link("MGET", "al:a", "al:b")) in [
            ("TRYAGAIN", [None, None]),
            (b"OK", [None, b"new"]),
        ]


@pytest.mark.parametrize("taken", [0, 1, 2])
async def test_a_commit_with_no_answer_gets_the_reply_that_is_true(tmp_path, taken):
    """A sharded store's engine may take only some slots of a commit, which is then completed."""
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        engine = enforcer.store.engine
        write = engine.write

        def take_some(puts, deletes, callback):
            if len(puts) < 2:  # the engine's marker
                return write(puts, deletes, callback)
            engine.write = write
            some = dict(list(puts.items())[:taken])
            return write(some, [], lambda _: callback(Unavailable("the engine failed")))

        engine.write = take_some
        assert await pipelined(link, "INCR al:a", "INCR al:b") == ([1, 1] if taken else ["TRYAGAIN"] * 2)
        assert await link("MGET", "al:a", "al:b") == [b"1" if taken else None] * 2


async def test_earlier_commits_stand_and_later_ones_fail(tmp_path, redis_server):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        links = [await enforcer.connect("c") for _ in range(4)]
        idle = await enforcer.connect("c")
        break_cipher(enforcer)
        redis_server.process.send_signal(signal.SIGSTOP)
        try:
            requests = ["SET al:1 early", "SET al:2 poison", "SET al:3 late", "GET al:2"]
            for link, request in zip(links, requests, strict=True):
                send(link, request)
                for _ in range(3):
                    await idle("PING")
        finally:
            redis_server.process.send_signal(signal.SIGCONT)
        assert [await link.reply() for link in links] == [b"OK", "TRYAGAIN", "TRYAGAIN", "TRYAGAIN"]
        await serving(enforcer)
        assert await idle("MGET", "al:1", "al:2", "al:3") == [b"early", None, None]


async def test_a_direct_write_that_joins_a_half_sealed_commit_is_resolved(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "al:a", "old")
        break_cipher(enforcer)
        commits = enforcer.internals.commits
        send(link, "SET al:a poison")
        while not commits.open.records:
            await asyncio.sleep(0)
        rebuilding = enforcer.store.rebuilding
        with pytest.raises(Unavailable):
            await rebuilding.write_marker(rebuilding.current_marker("run", 0))
        assert await link.reply() == "TRYAGAIN"
        await serving(enforcer)
        assert await link("GET", "al:a") == b"old"


async def test_no_reader_sees_a_removal_that_is_bound_to_fail(tmp_path, redis_server):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        early, faulty, reader, idle = [await enforcer.connect("c") for _ in range(4)]
        await idle("SET", "al:kept", "old")
        break_cipher(enforcer)
        store = enforcer.store
        redis_server.process.send_signal(signal.SIGSTOP)
        try:
            for link, request in ((early, "SET al:1 early"), (faulty, "SET al:2 poison")):
                send(link, request)
                for _ in range(3):
                    await idle("PING")
            removed = store.remove(store.catalog.current([store.catalog.entry(0, b"al:kept")]), "del")
            send(reader, "GET al:kept")
            for _ in range(3):
                await idle("PING")
        finally:
            redis_server.process.send_signal(signal.SIGCONT)
        assert await reader.reply() == "TRYAGAIN"
        with pytest.raises(Unavailable):
            await removed
        await serving(enforcer)
        assert await reader("GET", "al:kept") == b"old"


async def test_an_erased_item_is_deleted_although_the_first_try_failed(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("SADD", "board", "al", "bo")
        failures = enforcer.store.commit_failures
        board = enforcer.store.addresses.of(0, b"board")
        before = (await enforcer.stored())[board]

        def fail_once(puts, deletes):
            if board in puts:
                enforcer.internals.commits.follow(None)
                raise MemoryError

        enforcer.internals.commits.follow(fail_once)
        await link("GDPR.ERASE", "al")
        assert enforcer.store.commit_failures > failures
        await serving(enforcer)
        assert await link("SMEMBERS", "board") == [b"bo"]
        assert await link("SCARD", "board") == 1
        assert len((await enforcer.stored())[board]) < len(before)


class FaultAtCall:
    """Raises at the n-th call that a commit makes while it closes and sends a command's writes."""

    def __init__(self, n):
        self.remaining = n
        self.raised_in = None

    def __call__(self, frame, event, argument):
        if self.raised_in or Path(frame.f_back.f_code.co_filename).name not in ("commits.py", "staging.py"):
            return
        callers = []
        caller = frame.f_back
        while caller:
            callers.append(caller.f_code.co_name)
            caller = caller.f_back
        is_step = "_end_turn" in callers and "close" in callers and "_answered" not in callers
        # The sending loop itself is plain bookkeeping. Its one step is the call of the engine.
        is_sending = frame.f_code.co_name == "_send" or "_send" in callers
        if is_step and (not is_sending or frame.f_code.co_name == "write"):
            self.remaining -= 1
            if self.remaining < 0:
                self.raised_in = frame.f_code.co_name
                raise MemoryError


async def contents(link, n):
    return [
        await link("MGET", f"al:kept{n}", f"al:new{n}", f"al:gone{n}"),
        await link("HGET", "al:large", "field0"),
        await link("SISMEMBER", "board", f"person{n}"),
    ]


@pytest.mark.skipif(FORM == "compiled", reason="compiled functions cannot be traced")
async def test_a_fault_at_each_step_of_a_commit_leaves_all_of_it_or_nothing(tmp_path, caplog):
    caplog.set_level("CRITICAL")
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("HSET", "al:large", *[word for n in range(2000) for word in (f"field{n}", "old")])
        await link("SADD", "board", "bo")
        steps = set()
        calls = 0
        misses = 0
        for n in itertools.count():
            await link("MSET", f"al:kept{n}", "old", f"al:gone{n}", "old")
            await link("HSET", "al:large", "field0", "old")
            before = await contents(link, n)
            fault = FaultAtCall(calls)
            sys.settrace(fault)
            try:
                replies = await pipelined(
                    link,
                    "MULTI",
                    f"MSET al:kept{n} new al:new{n} new",
                    f"DEL al:gone{n}",
                    "HSET al:large field0 new",
                    f"SADD board person{n}",
                    "EXEC",
                )
            finally:
                sys.settrace(None)
            if fault.raised_in is None:
                # Either the steps are at an end, or background work has closed this commit in its own turn.
                misses += 1
                if misses == 3:
                    break
                continue
            calls += 1
            misses = 0
            steps.add(fault.raised_in)
            assert replies[-1] == "TRYAGAIN", fault.raised_in
            await serving(enforcer)
            assert await contents(link, n) == before, fault.raised_in

        assert {
            "seal",
            "packed",
            "_work_out_metadata",
            "enter_into_index",
            "add",
            "remove",
            "check",
            "write",
        } <= steps
        assert replies[-1] == [b"OK", 1, 0, 1]
        await enforcer.restart()
        link = await enforcer.connect("c")
        assert await contents(link, n) == [[b"new", b"new", None], b"new", 1]
        assert await link("HLEN", "al:large") == 2000
        receipt = json.loads(await asyncio.wait_for(link("GDPR.ERASE", "al"), 30))
        assert receipt["erased"] == 2 * (n + 1) + 1
