"""No reply leaves before the engine and the log have what it rests on."""

import asyncio

import hiredis

from gdpruler.errors import Unavailable
from tests.support.inprocess import running, until

RESOURCES = {
    ("DataPolicy", "all"): {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"]},
    ("DataController", "c"): {"purposes": ["a"]},
}


def send(link, *requests):
    link.writer.write(b"".join(map(hiredis.pack_command, requests)))


async def is_silent(link):
    """Return whether no reply comes for a while."""
    try:
        await asyncio.wait_for(link.reader.read(1), 0.1)
    except TimeoutError:
        return True
    return False


async def test_a_write_its_readers_and_the_replies_behind_them_wait_for_the_engine(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        writer, reader, other = [await enforcer.connect("c") for _ in range(3)]
        await other("SET", "bob:1", "stored")
        engine, kept_back = enforcer.store.engine, []
        write, engine.write = engine.write, lambda *call: kept_back.append(call)
        send(writer, ("SET", "ann:1", "v"))
        await until(lambda: kept_back)
        send(writer, ("PING",))
        send(reader, ("GET", "ann:1"))
        assert await other("GET", "bob:1") == b"stored"
        assert await is_silent(writer) and await is_silent(reader)
        engine.write = write
        for call in kept_back:
            write(*call)
        assert [await writer.reply(), await writer.reply(), await reader.reply()] == [b"OK", b"PONG", b"v"]


async def test_with_strict_durability_a_reply_waits_for_the_log_and_shares_its_failure(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, audit={"durability": "Strict"}) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "ann:1", "v")
        log, callbacks = enforcer.enforcer.log, []
        when_durable, log.when_durable = log.when_durable, callbacks.append
        try:
            for failure, reply in [(None, b"v"), (Unavailable("the disk is gone"), "TRYAGAIN")]:
                send(link, ("GET", "ann:1"))
                await until(lambda: callbacks)
                assert await is_silent(link)
                while callbacks:
                    callbacks.pop(0)(failure)
                assert await link.reply() == reply
        finally:
            log.when_durable = when_durable


async def test_a_stored_write_is_not_answered_with_tryagain_when_the_log_fails(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, audit={"durability": "Strict"}) as enforcer:
        link = await enforcer.connect("c")
        log, callbacks = enforcer.enforcer.log, []
        when_durable, log.when_durable = log.when_durable, callbacks.append
        try:
            send(link, ("INCR", "ann:1"))
            await until(lambda: callbacks)
        finally:
            log.when_durable = when_durable
        while callbacks:
            callbacks.pop(0)(Unavailable("the disk is gone"))
        assert await link.reader.read(100) == b""
        assert await (await enforcer.connect("c"))("GET", "ann:1") == b"1"
