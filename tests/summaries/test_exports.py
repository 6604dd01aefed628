"""An export of any size comes whole, by every way in."""

import asyncio
import json

import pytest

from gdpruler import limits
from gdpruler.monitor.rights import export
from tests.cli import in_process
from tests.support.inprocess import ask, running
from tests.support.stores import connections, resources

STORE = resources(
    own={"keys": ["own:{owner}:*"], "owner": {"from": "key"}}, board={"items": {"owner": {"from": "name"}}}
)
KEYS = {f"own:ann:{number}" for number in range(23)}
BOARDS = {f"board:{number}" for number in range(12)}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(export, "PART_ROWS", 5)


async def fill(app):
    await app("MSET", *[word for key in KEYS for word in (key, "<value>")])
    for board in BOARDS:
        await app("SADD", board, "ann", "ben")


def keys_in(document):
    return sorted(row["key"] for row in document["records"]), sorted(row["key"] for row in document["items"])


async def exported(dpa):
    entries = (await ask(dpa, "GDPR.AUDIT", "OWNER", "ann", "OPERATION", "export"))["entries"]
    return [entry["details"] for entry in entries if not entry["key"]]


async def fetched(enforcer, path):
    reader, writer = await asyncio.open_connection("127.0.0.1", enforcer.enforcer.http_port)
    writer.write(f"GET {path} HTTP/1.0\r\nAuthorization: Bearer token-of-officer\r\n\r\n".encode())
    response = await reader.read()
    writer.close()
    return response.decode().partition("\r\n\r\n")[2]


async def test_one_reply_http_and_the_command_give_all_parts_as_one_document(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app, dpa = await connections(enforcer, "app dpa")
        await fill(app)
        url = f"redis://officer:token-of-officer@127.0.0.1:{enforcer.enforcer.server.port}"
        for name in ("ann.json", "ann.html"):
            await asyncio.to_thread(in_process.run, "export", "ann", "--url", url, "-o", tmp_path / name)
        documents = [await app("GDPR.EXPORT", "ann"), await fetched(enforcer, "/v1/owners/ann/export")]
        for document in map(json.loads, [*documents, (tmp_path / "ann.json").read_text()]):
            assert keys_in(document) == (sorted(KEYS), sorted(BOARDS))
            assert (document["owner"], document["caveats"]) == ("ann", []) and "more" not in document
        for page in (
            await fetched(enforcer, "/v1/owners/ann/export?format=html"),
            (tmp_path / "ann.html").read_text(),
        ):
            assert page.count("&lt;value&gt;") == len(KEYS) and page.count("board:") >= len(BOARDS)
            assert (
                page.rindex("&lt;value&gt;") < page.index("23 records and 12 items") < page.index("</html>")
            )
        assert await exported(dpa) == [{"records": 23, "items": 12}] * 5


async def test_a_cursor_is_its_asker_s_alone_and_an_abandoned_export_is_logged(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPORT_IDLE_SECONDS", 0)
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app, officer, dpa = await connections(enforcer, "app officer dpa")
        await fill(app)
        first = await ask(app, "GDPR.EXPORT", "ann", "PAGED")
        assert len(first["records"]) == 5 and "caveats" not in first
        assert "no export of yours" in await officer("GDPR.EXPORT", "ann", "AFTER", first["next"])
        await enforcer.monitor.rights.finish_interrupted()
        assert "no export of yours" in await app("GDPR.EXPORT", "ann", "AFTER", first["next"])
        assert await exported(dpa) == [{"records": 5, "items": 0, "incomplete": True}]


async def test_an_export_that_one_reply_cannot_hold_says_how_to_get_it(tmp_path, monkeypatch):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await fill(app)
        monkeypatch.setattr(limits, "REPLY_BYTES", 4000)
        assert "The console and `gdpruler export` save one of any size" in await app("GDPR.EXPORT", "ann")
