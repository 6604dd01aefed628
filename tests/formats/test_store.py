"""The records, ledger events, log entries and summaries that were added after 0.2.0, in frozen stores.

`making.py` says what was done to each. The sample `store` has its records from before `late` was erased, so
that the ledger's events have something to act on. It was stopped in the middle of erasing `cut`.
"""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.receipts import verify_receipt
from gdpruler.audit.verification import verify_log
from gdpruler.policy.times import format_time
from gdpruler.runtime.summaries import verify_summaries
from tests.cli.in_process import gdpruler
from tests.formats.frozen import (
    LATER_SECONDS,
    keyring_of,
    on_each_sample,
    records_of,
    serving,
    thaw,
)
from tests.support.inprocess import ask, until

# The clock of a sample went on by so much between its writes and its erasures.
SECONDS_SINCE_WRITES = 60


@pytest.fixture(params=["summarised", "replayed"])
def start(request, tmp_path):
    """Give a function that thaws a sample, once with its summaries and once with only its ledger and log."""

    async def thawed(sample):
        enforcer = await thaw(sample, tmp_path)
        if request.param == "replayed":
            shutil.rmtree(tmp_path / "summaries")
        return serving(enforcer)

    return thawed


def after_writes(sample, seconds):
    """Return that time as far as its second."""
    return format_time(sample["time"] + (seconds - SECONDS_SINCE_WRITES) * 1_000_000)[:19]


async def keys_of(app, owner):
    export = await ask(app, "GDPR.EXPORT", owner)
    return sorted(row["key"] for row in export["records"] + export["items"])


async def log_of(enforcer, *options):
    return (await ask(await enforcer.connect("dpa"), "GDPR.AUDIT", *options))["entries"]


async def run(enforcer, entity, *arguments):
    url = f"redis://{entity}:token-of-{entity}@127.0.0.1:{enforcer.enforcer.server.port}"
    return (await asyncio.to_thread(gdpruler, *arguments, "--url", url)).stdout


async def check_records(enforcer, sample):
    app = await enforcer.connect("app")
    await enforcer.store.catalog.items_indexed()
    shared = [await ask(app, "GDPR.META", key) for key in ("kept:1", "kept:2", "call:1")]
    assert [(each["owner"], each["coOwners"]) for each in shared] == [
        ("ann", ["ben"]),
        ("ann", []),  # an erasure has taken `early` out
        ("ann", ["ivy"]),  # whose field has expired
    ]
    assert json.loads(await app("GET", "kept:2")) == {"from": "ann", "to": "early"}
    assert await keys_of(app, "ben") == ["fans", "inbox:ann", "kept:1", "own:ben", "seen"]
    assert await (await enforcer.connect("ann"))("SMEMBERS", "inbox:ann") == [b"ben"]  # joint

    # Under `maxAge` a record ages from its first write, although it was written again later.
    assert await app("GET", "cart:ann") == b"coffee"
    assert (await ask(app, "GDPR.META", "cart:ann"))["expires"][:19] == after_writes(sample, 3600)
    (seen,) = [row for row in (await ask(app, "GDPR.EXPORT", "ben"))["items"] if row["key"] == "seen"]
    assert seen["metadata"]["expires"][:19] == after_writes(sample, 7200)

    remaining = 300 - SECONDS_SINCE_WRITES - LATER_SECONDS
    assert await app("HTTL", "own:hal", "FIELDS", 2, "code", "device") == [remaining, -1]
    assert await app("HMGET", "own:hal", "code", "device") == [b"4821", b"phone"]
    assert await app("HGETALL", "call:1") == [b"from", b"ann"]
    assert await app("XPENDING", "own:jo", "workers") == [
        2,
        b"1-0",
        b"2-0",
        [[b"first", b"1"], [b"second", b"1"]],
    ]


async def check_choices(enforcer, sample):
    app = await enforcer.connect("app")
    mailer = await enforcer.connect("mailer")
    assert await mailer("MGET", "own:ann", "own:ben", "letter:fay") == [b"Ann", None, b"1"]
    expires = (await ask(app, "GDPR.CONSENT", "fay"))["expires"]["marketing"]
    assert expires[:19] == after_writes(sample, SECONDS_SINCE_WRITES + 30 * 86_400)
    exported = map(
        json.loads, (await run(enforcer, "app", "consent", "export", "--format=jsonl")).splitlines()
    )
    choices = {row["owner"]: row for row in exported}
    assert [choices["ben"][field] for field in ("change", "time", "reference")] == [
        "withdraw",
        "2025-03-14T09:30:00.000000Z",
        "DSR-17",
    ]
    assert choices["fay"]["reference"] == "banner-v3"
    assert await keys_of(app, "Di-Too") == ["own:Di"]

    # Of the messages to `late`, one is kept for its sender, one goes, and a restriction keeps one.
    assert await app("EXISTS", "kept:3") == 1
    assert await app("MGET", "own:late", "gone:1", "bill:late") == [None, None, b"9"]
    assert await keys_of(app, "late") == ["bill:late"]
    assert await keys_of(app, "rita") == ["gone:2"]
    assert await app("SMEMBERS", "fans") == [b"ben"]
    assert await app("SET", "own:late-too", 1) == "NOPERM erased"
    # Staff made this restriction, so staff may lift it.
    assert (await ask(app, "GDPR.CONSENT", "rita", "UNRESTRICT"))["restricted"] is False


@on_each_sample("store")
async def test_the_records_have_their_people_ages_and_lifetimes(start, sample):
    assert {blob[0] for blob in records_of(sample).values()} >= {1, 2}
    async with await start(sample) as enforcer:
        await check_records(enforcer, sample)


@on_each_sample("store")
async def test_a_group_has_its_consumers_times_and_its_index_by_age(tmp_path, sample):
    async with serving(await thaw(sample, tmp_path)) as enforcer:
        app = await enforcer.connect("app")
        consumers = [
            dict(zip(row[::2], row[1::2], strict=True))
            for row in await app("XINFO", "CONSUMERS", "own:jo", "workers")
        ]
        idle_ms = (SECONDS_SINCE_WRITES + LATER_SECONDS) * 1000
        assert {each[b"name"]: each[b"inactive"] for each in consumers} == {
            b"first": idle_ms,
            b"second": idle_ms,
        }
        ((_, entries),) = await app(
            "XREADGROUP", "GROUP", "workers", "new", "CLAIM", 0, "STREAMS", "own:jo", ">"
        )
        assert [(entry[0], entry[3]) for entry in entries] == [(b"1-0", 2), (b"2-0", 1), (b"3-0", 0)]


@on_each_sample("store")
async def test_the_ledger_s_events_are_in_force(start, sample):
    async with await start(sample) as enforcer:
        fields = {
            (event["kind"], name) for event in enforcer.enforcer.parts.ledger.file.events() for name in event
        }
        assert fields >= {
            ("retention", "sharing"),
            *(("erase", name) for name in ("final", "deleting", "restricted")),
            *(("consent", name) for name in ("staff", "at", "reference", "collector")),
            *(("alias", name) for name in ("ends", "erased", "like")),
            *(("receipt", name) for name in ("begun", "ended")),
            *(("delete", name) for name in ("collection", "items")),
        }
        await check_choices(enforcer, sample)


@on_each_sample("move")
async def test_a_store_that_was_moved_into_has_the_old_store_s_people(start, sample):
    async with await start(sample) as enforcer:
        assert {event["kind"] for event in enforcer.enforcer.parts.ledger.file.events()} >= {"move", "moved"}
        assert await log_of(enforcer, "OPERATION", "move_in", "OWNER", "ben")
        await check_records(enforcer, sample)
        await check_choices(enforcer, sample)


@on_each_sample("store")
async def test_the_log_has_references_notices_and_the_receipt(start, sample, tmp_path):
    receipt = sample["receipt"]
    stated = verify_receipt(receipt, sample["publicKey"], b"late")
    assert [stated[name] for name in ("reference", "recipients", "keptForOthers")] == [
        "DSR-18",
        ["mailer"],
        2,
    ]
    assert stated["search"]["found"] == 0 < stated["search"]["searched"]
    opening = await start(sample)
    verify_log(tmp_path / "audit", sample["publicKey"])
    async with opening as enforcer:
        entries = await log_of(enforcer, "REFERENCE", "DSR-17")
        assert [each["operation"] for each in entries] == ["consent", "notify", "confirm_notice"]
        assert entries[0]["details"]["chosenAt"] == "2025-03-14T09:30:00.000000Z"
        entries = await log_of(enforcer, "OWNER", "late", "OPERATION", "search,repeat_erasure")
        assert [each["operation"] for each in entries] == ["search", "repeat_erasure"]
        assert entries[1]["details"] == {"receipt": receipt["id"], "reference": "DSR-18"}
        assert enforcer.enforcer.log.faults == []


@on_each_sample("store")
async def test_open_notices_are_delivered_and_the_interrupted_erasure_is_finished(start, sample, tmp_path):
    opening = await start(sample)
    with closing(sqlite3.connect(tmp_path / "ledger" / "notices.db")) as database:
        assert database.execute("SELECT count(*) FROM occasions").fetchall() == [(1,)]
        assert database.execute("SELECT is_open FROM notices ORDER BY is_open").fetchall() == [(0,), (1,)]
    async with opening as enforcer:
        mailer = await enforcer.connect("mailer")

        async def notices():
            found = (await ask(mailer, "GDPR.NOTICES"))["notices"]
            return [(each["kind"], each["owner"], each["reference"]) for each in found]

        async def is_finished():
            return len(await notices()) > 1 and await log_of(enforcer, "OWNER", "cut", "OPERATION", "erase")

        await until(is_finished)
        assert await notices() == [("erasure", "late", "DSR-18"), ("erasure", "cut", None)]
        assert await (await enforcer.connect("app"))("GET", "own:cut") is None


@on_each_sample("store")
async def test_the_stored_summaries_are_used(tmp_path, sample, monkeypatch):
    """A sample may be left out of this test only once a release has raised the format of its summaries."""

    async def summarise_nothing(log):
        pass

    enforcer = await thaw(sample, tmp_path)
    compared = verify_summaries(tmp_path / "audit", tmp_path / "ledger", keyring_of(sample), None)
    assert compared.ledger_entries > 20 and compared.segments == 1
    monkeypatch.setattr("gdpruler.audit.log.AuditLog._summarise", summarise_nothing)
    async with serving(enforcer):
        assert enforcer.enforcer.parts.ledger.summarised_at_start == compared.ledger_entries
        segments_read = set()
        read = SegmentCatalog.read
        monkeypatch.setattr(
            SegmentCatalog, "read", lambda *given: segments_read.add(given[1]) or read(*given)
        )
        export = await ask(await enforcer.connect("app"), "GDPR.EXPORT", "ann")
        (reader,) = [each for each in export["recipients"] if each["entity"] == "mailer"]
        assert (reader["reads"], reader["keys"]) == (2, ["own:ann"])
        assert 2 in segments_read and 1 not in segments_read


@on_each_sample("store")
async def test_a_follower_goes_on_from_its_cursor(tmp_path, sample):
    async with serving(await thaw(sample, tmp_path)) as enforcer:
        printed = await run(enforcer, "dpa", "audit", "show", "--cursor", tmp_path / "kept" / "cursor")
    entries = [json.loads(line) for line in printed.splitlines()]
    first = entries[0]["position"]
    # The first entry that the follower has not seen is that of its own last request.
    assert (entries[0]["entity"], entries[0]["operation"]) == ("dpa", "getlogs")
    assert [each["position"] for each in entries] == list(range(first, first + len(entries)))


@on_each_sample("store")
@pytest.mark.parametrize("name", ["choices.csv", "choices.jsonl"])
async def test_an_export_of_consent_is_read_as_the_choices_that_it_was_made_of(tmp_path, sample, name):
    async with serving(await thaw(sample, tmp_path)) as enforcer:
        counts = json.loads(
            await run(enforcer, "app", "consent", "import", tmp_path / "kept" / name, "--json")
        )
    assert counts["choices"] == counts["unchanged"] == 3
