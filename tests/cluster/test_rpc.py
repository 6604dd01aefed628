"""The channel between enforcers, over loopback."""

import asyncio
import contextlib

import pytest

from gdpruler.cluster.rpc.peers import Peers, PeerUnavailable
from gdpruler.cluster.topology import Member
from gdpruler.errors import Denied, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.policy.times import Time
from tests.support.servers import free_port

KEYS = Keyring.create("shop")


@contextlib.asynccontextmanager
async def connected(caller_keys=KEYS):
    async def echo(context, value):
        return value

    async def deny(context):
        raise Denied("objection", "the owner objects: see the log")

    member = Member("callee", "127.0.0.1", free_port())
    callee, caller = Peers(KEYS, 0, lambda: "callee"), Peers(caller_keys, 0, lambda: "caller")
    callee.offer("echo", echo)
    callee.offer("deny", deny)
    await callee.listen(member.ip, member.port)
    try:
        yield caller, member
    finally:
        caller.close()
        callee.close()


def test_values_and_errors_keep_their_kinds():
    value = {b"\xff": [frozenset({b"a"}), Time(5, True), "\udc80", None, 1.5, bytes(3 << 20)]}

    async def run():
        async with connected() as (caller, member):
            assert await caller.call(member, "echo", value=value) == value
            with pytest.raises(Denied, match=r"^objection: the owner objects: see the log$"):
                await caller.call(member, "deny")
            with pytest.raises(Unavailable, match="another node has its address"):
                await caller.call(Member("other", member.ip, member.port), "echo", value=1)

    asyncio.run(run())


def test_other_keys_get_no_answer():
    async def run():
        async with connected(Keyring.create("shop")) as (caller, member):
            with pytest.raises(PeerUnavailable, match="it holds other keys"):
                await caller.call(member, "echo", value=1)

    asyncio.run(run())


def test_the_network_sees_nothing_and_a_recording_is_not_answered():
    sent, answered = bytearray(), bytearray()

    async def relay(reader, writer, record):
        while data := await reader.read(1 << 16):
            record += data
            writer.write(data)
        writer.close()

    async def run():
        async with connected() as (caller, member):

            async def tap(reader, writer):
                far_reader, far_writer = await asyncio.open_connection(member.ip, member.port)
                await asyncio.gather(relay(reader, far_writer, sent), relay(far_reader, writer, answered))

            # Since Python 3.12, `async with` would wait for the caller to drop its pooled connection.
            with contextlib.closing(await asyncio.start_server(tap, member.ip, 0)) as proxy:
                tapped = Member(member.id, member.ip, proxy.sockets[0].getsockname()[1])
                assert await caller.call(tapped, "echo", value=b"alice@example") == b"alice@example"
            assert b"alice" not in sent + answered

            reader, writer = await asyncio.open_connection(member.ip, member.port)
            writer.write(bytes(sent))
            assert len(await reader.read()) < len(answered)  # only the greeting, and then it hangs up
            writer.close()

    asyncio.run(run())
