"""The log's summaries give the answers that the log itself gives, without reading it."""

import random
import shutil

import pytest

from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.entries import Search
from gdpruler.audit.summaries import condensing, tables
from gdpruler.errors import IntegrityError
from gdpruler.runtime.summaries import verify_summaries
from tests.support.inprocess import ask, running, until
from tests.support.stores import connections, resources

STORE = resources(own={"keys": ["own:{owner}:*"], "owner": {"from": "key"}})
PEOPLE = ["ann", "ben", "cy", "di"]


async def summarised(enforcer):
    log = enforcer.enforcer.log
    await log.flush(checkpoint=True)
    while await log._summarise_once():
        pass


@pytest.fixture(autouse=True)
def small_pages_and_no_background(monkeypatch):
    async def nothing(self):
        pass

    monkeypatch.setattr("gdpruler.audit.log.AuditLog._summarise", nothing)
    monkeypatch.setattr(tables, "ROWS_IN_PAGE", 5)
    monkeypatch.setattr(condensing, "MOST_ROWS", 7)


async def live_a_while(enforcer, chance, restarts):
    for _ in range(restarts):
        app, worker, mailer, ann = await connections(enforcer, "app worker mailer ann")
        for _ in range(40):
            enforcer.clock.advance(1)
            person = chance.choice(PEOPLE)
            key = f"own:{person}:{chance.randrange(3)}"
            pin = f'query(put("own:ann:0", 1)) & monitor({chance.choice(["true", "false"])})'
            usual = [(app, "SET", key, 1), (worker, "GET", key), (mailer, "GET", key)]
            rare = [
                (app, "GDPR.CONSENT", person, "OBJECT", "ads"),
                (app, "GDPR.ERASE", person),
                (ann, "GDPR.QUERY", pin),
            ]
            link, *request = chance.choice(usual * 4 + rare)
            await link(*request)
        await enforcer.restart()


async def answers(enforcer):
    """Return what exports, people's pages and the list of requests take from the log."""
    session = enforcer.monitor.sign_in.with_token("dpa", "token-of-dpa")
    audit = enforcer.monitor.audit
    found = [await audit.person_history(session, person.encode(), 5) for person in PEOPLE]
    search = Search()
    while True:
        page, after = await audit.handled_requests(session, search, 4)
        found.append(page)
        if after is None:
            return found
        search = Search(after=after)


@pytest.mark.parametrize("seed", range(2))
async def test_the_answers_are_those_of_the_log_and_no_closed_segment_is_read(tmp_path, seed, monkeypatch):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await live_a_while(enforcer, random.Random(seed), 9)
        expected = await answers(enforcer)
        assert all(history.recipients and history.handled for history in expected[:4]) and len(expected) > 8
        await summarised(enforcer)
        assert enforcer.enforcer.log.status()["summaries"]["files"] == 3
        await enforcer.restart()
        await summarised(enforcer)

        read = set()
        original = SegmentCatalog.read
        monkeypatch.setattr(SegmentCatalog, "read", lambda *given: read.add(given[1]) or original(*given))
        assert await answers(enforcer) == expected
        assert read == {11}

        for file in (tmp_path / "summaries").glob("log-*"):
            file.write_bytes(file.read_bytes()[:50] + bytes(300) + file.read_bytes()[350:])
        with pytest.raises(IntegrityError, match="damaged"):
            verify_summaries(tmp_path / "audit", tmp_path / "ledger", enforcer.keyring, None)
        assert await answers(enforcer) == expected
        shutil.rmtree(tmp_path / "summaries")
        await enforcer.restart()
        await summarised(enforcer)
    assert verify_summaries(tmp_path / "audit", tmp_path / "ledger", enforcer.keyring, None).segments == 11


async def test_damage_to_a_summarised_segment_is_found_after_a_start(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await live_a_while(enforcer, random.Random(0), 4)
        await summarised(enforcer)
        segment = tmp_path / "audit" / "0000000002.seg"
        content = bytearray(segment.read_bytes())
        content[-60] ^= 1
        segment.write_bytes(content)
        await enforcer.restart()
        await summarised(enforcer)
        (fault,) = enforcer.enforcer.log.faults
        export = await ask(await enforcer.connect("app"), "GDPR.EXPORT", "ann")
        assert export["logFaults"] == [fault] and segment.name in fault


async def test_a_summary_of_a_fork_is_not_believed(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await (await enforcer.connect("app"))("SET", "own:ann:0", 1)
        await enforcer.stop()
        shutil.copytree(tmp_path / "audit", tmp_path / "fork")
        for reader in ("mailer", "worker"):
            shutil.rmtree(tmp_path / "audit")
            shutil.copytree(tmp_path / "fork", tmp_path / "audit")
            await enforcer.start()
            await (await enforcer.connect(reader))("GET", "own:ann:0")
            await enforcer.restart()
            export = await ask(await enforcer.connect("app"), "GDPR.EXPORT", "ann")
            assert [each["entity"] for each in export["recipients"]] == [reader]
            await summarised(enforcer)
            await enforcer.stop()


async def test_what_the_log_retires_leaves_its_summaries(tmp_path):
    async with running(tmp_path, "rocksdb", STORE, audit={"retention": "1000s"}) as enforcer:
        await (await enforcer.connect("app"))("SET", "own:ann:0", 1)
        for reader in ("mailer", "worker", "worker", "worker"):
            await (await enforcer.connect(reader))("GET", "own:ann:0")
            await enforcer.restart()
            enforcer.clock.advance(20)
        await summarised(enforcer)
        assert enforcer.enforcer.log.status()["summaries"]["files"] == 1
        for seconds, readers in ((930, ["worker"]), (100, ["app"])):
            enforcer.clock.advance(seconds)
            await summarised(enforcer)
            export = await ask(await enforcer.connect("app"), "GDPR.EXPORT", "ann")
            assert [each["entity"] for each in export["recipients"]] == readers
        await until(lambda: not list((tmp_path / "summaries").glob("log-0000000001*")))


async def test_a_closed_log_gets_summaries_too(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await live_a_while(enforcer, random.Random(0), 3)
        await enforcer.stop()
        (tmp_path / "removed").mkdir()
        (tmp_path / "audit").rename(tmp_path / "removed" / "former")
        await enforcer.start()
        expected = await answers(enforcer)
        await summarised(enforcer)
        assert len(list((tmp_path / "summaries" / "removed" / "former").iterdir())) == 3
        assert await answers(enforcer) == expected and expected[0].recipients
        shutil.rmtree(tmp_path / "removed" / "former")
        await summarised(enforcer)
        assert not list((tmp_path / "summaries" / "removed").iterdir())
