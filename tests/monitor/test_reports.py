"""What the breach report counts, when an export says that logging was off, and how searches are logged."""

import random

import pytest

from gdpruler.audit.entries import Context, LogEntry, Search
from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.commands.table import COMMANDS
from gdpruler.monitor.reporting.impact import acts_of
from gdpruler.policy.times import format_time
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.requests import generate
from tests.support.wire import as_bytes

POLICY = {"purposes": ["p"], "share": ["worker"], "writers": ["worker"]}
RESOURCES = {
    ("DataPolicy", "all"): POLICY | {"keys": ["{owner}:*"], "owner": {"from": "key"}},
    ("DataPolicy", "sessions"): POLICY
    | {"keys": ["sess:*"], "owner": {"from": "json", "path": "/user"}, "secretKeys": True},
    ("DataController", "app"): {"purposes": ["p"]},
    ("DataController", "thief"): {"purposes": ["p"]},
    ("DataProcessor", "worker"): {"purposes": ["p"]},
    ("Regulator", "dpa"): {},
    ("DataOwner", "ann"): {},
    ("DataOwner", "ben"): {},
}
BOARD = POLICY | {"keys": ["board"], "owner": {"from": "none"}, "items": {"owner": {"from": "name"}}}


def counts(report):
    return {
        row["owner"]: {name: n for name, n in row.items() if isinstance(n, int) and n}
        for row in report["affected"]
    }


READ_ONE = {"reads": 1, "recordsRead": 1}
WROTE_ONE = {"writes": 1, "recordsWritten": 1}
DELETED_ONE = {"deletes": 1, "recordsDeleted": 1}
# Each is made on an owner of its own, who has the string `s`, the list `l` and the set `t`.
DEEDS = [
    ("GET @:s", READ_ONE),
    ("SET @:s x", WROTE_ONE),
    ("SET @:s x GET", READ_ONE | WROTE_ONE),
    ("RPUSH @:new x", WROTE_ONE),
    ("EXPIRE @:s 100", WROTE_ONE),
    ("DEL @:s @:missing", DELETED_ONE),
    ("LTRIM @:l 0 0", DELETED_ONE),
    ("LPOP @:l", READ_ONE | DELETED_ONE),
    ("RENAME @:s @:new", READ_ONE | DELETED_ONE | WROTE_ONE),
    ("COPY @:s @:new", READ_ONE | WROTE_ONE),
    ("SUNIONSTORE @:s @:t", READ_ONE | WROTE_ONE),
    ("SORT @:l ALPHA", READ_ONE),
    ("EVAL redis.call('del',KEYS[1]) 1 @:s", DELETED_ONE),
    ("GDPR.QUERY query(put(@:s,x))&objObj(q)", WROTE_ONE | {"metadataChanges": 1}),
    ("GDPR.QUERY query(delete(@:s))", DELETED_ONE),
    ("GDPR.QUERY query(deletem(@:s))", DELETED_ONE),
    ("GDPR.QUERY query(getm(@:s))", READ_ONE),
    ("GDPR.QUERY query(getm(@:,metadata))", {"metadataReads": 3}),
    ("GDPR.QUERY query(putm(@:s))&objObj(q)", {"metadataChanges": 1}),
    ("GDPR.QUERY query(getLogs(@:s))", {"logReads": 1}),
    ("GDPR.META @:s", {"metadataReads": 1}),
    ("GDPR.EXPLAIN @:s worker", {"metadataReads": 1}),
    ("GDPR.CONSENT @", {"consentReads": 1}),
    ("GDPR.CONSENT @ RESTRICT", {"consentChanges": 1}),
    ("GDPR.AUDIT OWNER @", {"logReads": 1}),
    ("GDPR.EXPORT @", {"reads": 3, "recordsRead": 3, "consentReads": 1, "logReads": 1}),
    ("GDPR.ERASE @", {"deletes": 3, "recordsDeleted": 3, "erasures": 1}),
]


async def test_a_breach_report_counts_each_kind_of_deed(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, thief = await enforcer.connect("app"), await enforcer.connect("thief")
        for number, (request, _) in enumerate(DEEDS):
            owner = f"o{number}"
            await app("SET", f"{owner}:s", "v")
            await app("RPUSH", f"{owner}:l", "a", "b")
            await app("SADD", f"{owner}:t", "a")
            assert not isinstance(await thief(*request.replace("@", owner).split()), str), request
            await app("SET", f"{owner}:name", "so that the report can name the owner")
        report = await ask(app, "GDPR.REPORT", "BREACH", "thief")
    found = counts(report)
    assert [(request, found.get(f"o{n}")) for n, (request, _) in enumerate(DEEDS)] == DEEDS
    readers = {owner: row["reads"] for owner, row in found.items() if "reads" in row}
    assert {row["owner"]: row["reads"] for row in report["owners"]} == readers
    assert (report["reads"], report["totals"]["owners"]) == (sum(readers.values()), len(DEEDS))
    assert report["totals"]["deletes"] == sum(row.get("deletes", 0) for row in found.values())
    assert "COPY, SORT, SUNIONSTORE counts only as read" in report["caveats"][-1]


async def test_a_breach_report_has_flushes_listings_and_searches_of_everyone(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, allowFlush=True) as enforcer:
        thief = await enforcer.connect("thief")
        await (await enforcer.connect("app"))("SET", "ann:a", 1)
        for request in (
            "KEYS *",
            "GDPR.AUDIT",
            "GDPR.REPORT PROCESSING",
            "GDPR.REPORT BREACH app",
            "FLUSHALL",
        ):
            await thief(*request.split())
        report = await ask(await enforcer.connect("dpa"), "GDPR.REPORT", "BREACH", "thief")
    assert counts(report) == {None: {"logReads": 2}, "ann": DELETED_ONE}
    assert (report["owners"], report["totals"]["owners"], report["totals"]["listings"]) == ([], 1, 1)
    assert ["anyone's entries" in report["caveats"][-2], "listed" in report["caveats"][-1]] == [True, True]


async def test_a_breach_report_names_the_owners_of_items(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES | {("DataPolicy", "board"): BOARD}) as enforcer:
        app, worker = await enforcer.connect("app"), await enforcer.connect("worker")
        await app("ZADD", "board", 1, "ann", 2, "ben", 3, "cy")
        await worker("ZREM", "board", "ann")
        await worker("ZSCORE", "board", "ben")
        report = await ask(app, "GDPR.REPORT", "BREACH", "worker")
    found = counts(report)
    assert (found["ann"]["deletes"], found["ben"], report["totals"]["owners"]) == (1, READ_ONE, 2)


@pytest.mark.parametrize("command", [c for c in COMMANDS.values() if c.on_keys], ids=lambda c: c.name)
def test_every_right_that_a_command_needs_is_counted(command):
    words = {READ: "reads", WRITE: "writes", DELETE: "deletes"}
    arguments = [command.name.encode(), *[b"1"] * (max(abs(command.arity), 2) - 1)]
    if command.name.startswith(("xread", "georadius")):
        arguments = as_bytes(generate(random.Random(1), command.name))[: 6 if "geo" in command.name else None]
    for _, rights, _ in command.accesses(arguments):
        entry = LogEntry(0, 0, Context("e", "processor", command.name, reads=bool(rights & READ)), b"k", b"o")
        expected = {word for right, word in words.items() if rights & right}
        if command.name in ("getex", "hgetex"):  # whether it had an option is not in the log
            expected.add("writes")
        if command.name in ("hexpire", "hexpireat", "hpexpire", "hpexpireat"):
            expected.remove("deletes")
        assert set(acts_of(entry)) == expected


async def test_an_export_says_when_logging_was_off(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:

        def later():
            enforcer.clock.advance(10)
            return format_time(enforcer.clock.now())

        async def periods(owner):
            export = await ask(await enforcer.connect("app"), "GDPR.EXPORT", owner)
            return [(period["from"], period["until"], period["reason"]) for period in export["loggingOff"]]

        assert await periods("ann") == []
        off = later()
        await enforcer.apply(bundle_of(RESOURCES | {("DataOwner", "ann"): {"monitor": False}}))
        assert await periods("ann") == [(off, None, "owner_setting")]
        on = later()
        await enforcer.apply(bundle_of(RESOURCES))
        ann, pinned = await enforcer.connect("ann"), later()
        await ann("GDPR.QUERY", "query(put(ann:a, 1)) & monitor(false)")
        await ann("GDPR.QUERY", "query(put(ann:b, 1)) & monitor(false)")
        await ann("GDPR.QUERY", "query(putm(ann:a)) & monitor(true)")
        assert await periods("ann") == [(off, on, "owner_setting"), (pinned, None, "record_setting")]
        unpinned = later()
        await ann("GDPR.QUERY", "query(putm(ann:b)) & monitor(true)")
        past = [(off, on, "owner_setting"), (pinned, unpinned, "record_setting")]
        await enforcer.restart()
        assert (await periods("ann"), await periods("ben")) == (past, [])


async def test_logging_stays_off_for_a_record_that_an_erasure_spares(tmp_path):
    policy = {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"], "retention": "1y"}
    held = policy | {"hold": {"purposes": ["a"], "reason": "tax law"}}
    entities = {("DataController", "app"): {"purposes": ["a"]}, ("DataOwner", "ann"): {}}
    async with running(tmp_path, "rocksdb", entities | {("DataPolicy", "all"): policy}) as enforcer:
        app, ann = await enforcer.connect("app"), await enforcer.connect("ann")
        pinned = format_time(enforcer.clock.now())
        assert await ann("GDPR.QUERY", "query(put(ann:a, 1)) & monitor(false)") == b"OK"
        await enforcer.apply(bundle_of(entities | {("DataPolicy", "all"): held}))
        enforcer.clock.advance(10)
        assert (await ask(app, "GDPR.ERASE", "ann"))["held"]
        periods = (await ask(app, "GDPR.EXPORT", "ann"))["loggingOff"]
    assert periods == [{"from": pinned, "until": None, "reason": "record_setting"}]


async def test_an_export_says_what_the_log_has_retired(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, audit={"retention": "1h"}) as enforcer:
        app, start = await enforcer.connect("app"), enforcer.clock.now()
        await app("SET", "ann:a", 1)
        assert (await ask(app, "GDPR.EXPORT", "ann"))["loggingOff"] == []
        enforcer.clock.advance(7200)
        await until(lambda: enforcer.enforcer.log.losses)
        (period,) = (await ask(app, "GDPR.EXPORT", "ann"))["loggingOff"]
        assert period == {"from": None, "until": format_time(start + 3600 * 10**6), "reason": "retired"}
        assert "are gone" in (await ask(app, "GDPR.REPORT", "BREACH", "worker"))["caveats"][-1]


async def searches(link, *options):
    entries = (await ask(link, "GDPR.AUDIT", *options))["entries"]
    return [(e["entity"], e["key"], e["details"]) for e in entries if e["operation"] == "getlogs"]


async def test_an_owner_sees_who_searched_for_them_and_for_what(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, dpa, ann = [await enforcer.connect(name) for name in ("app", "dpa", "ann")]
        await app("MSET", "ann:a", 1, "sess:hush", '{"user": "ann"}', "ben:a", 1)
        await dpa("GDPR.AUDIT", "OWNER", "ann", "ENTITY", "worker", "OUTCOME", "denied", "SINCE", "1h")
        await app("GDPR.QUERY", "query(getLogs(ann:a)) & objPurIs(p)")
        await dpa("GDPR.AUDIT", "KEY", "sess:hush")
        await dpa("GDPR.AUDIT", "OWNER", "ben")
        await dpa("GDPR.AUDIT", "ENTITY", "ben")
        await dpa("GDPR.AUDIT", "ENTITY", "ann@example.org")
        since = format_time(enforcer.clock.now() - 3600 * 10**6)
        by_owner, by_key, by_secret = await searches(ann)
        assert by_owner == ("dpa", None, {"entity": "worker", "outcome": "denied", "since": since})
        assert by_key == ("app", "ann:a", {"purposes": ["p"]})
        assert (by_secret[0], by_secret[1][0]) == ("dpa", "#")
        assert len(await searches(await enforcer.connect("ben"))) == 2
        stored = [repr(entry) async for page in enforcer.enforcer.log.search(Search()) for entry in page]
        assert not [entry for entry in stored if any(word in entry for word in ("'ann", "'ben", "hush"))]


async def test_an_owner_cannot_search_for_another_owner_who_tried_their_data(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        ann, ben, dpa = [await enforcer.connect(name) for name in ("ann", "ben", "dpa")]
        await ann("SET", "ann:a", 1)
        assert await ben("GET", "ann:a") == "NOPERM not_owner"
        assert (await ask(ann, "GDPR.AUDIT", "ENTITY", "ben"))["entries"] == []
        assert len((await ask(dpa, "GDPR.AUDIT", "ENTITY", "ben"))["entries"]) == 1


async def test_paging_ends_although_each_page_is_logged(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, operations, after = await enforcer.connect("app"), [], []
        await app("MSET", "ann:a", 1, "ann:b", 1, "ann:c", 1)
        while len(operations) < 10:
            page = await ask(app, "GDPR.AUDIT", "OWNER", "ann", "COUNT", 1, *after)
            operations += [entry["operation"] for entry in page["entries"]]
            if page["next"] is None:
                break
            after = ["AFTER", page["next"]]
        assert operations == ["consent", "mset", "mset", "mset", "getlogs"]


@pytest.mark.parametrize("limit", [2, 50])
async def test_a_persons_history_is_what_an_export_and_the_list_of_requests_say(tmp_path, limit):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, worker = [await enforcer.connect(name) for name in ("app", "worker")]
        await app("MSET", "ann:a", 1, "ann:b", 2, "ben:a", 3)
        await worker("MGET", "ann:a", "ann:b", "ben:a")
        for owner in ("ann", "ben", "ann"):
            await app("GDPR.CONSENT", owner, "OBJECT", "q")
        await ask(app, "GDPR.EXPORT", "ann")
        session = enforcer.monitor.sign_in.with_token("dpa", "token-of-dpa")
        audit = enforcer.monitor.audit

        history = await audit.person_history(session, b"ann", limit)
        views = [details["view"] for _, _, details in await searches(await enforcer.connect("ann"))]
        assert views == ["recipients", "requests"]
        assert (history.handled, history.older) == await audit.handled_requests(
            session, Search(), limit, b"ann"
        )
        assert [row["operation"] for row in history.handled] == ["export", "consent", "consent"][:limit]
        assert (history.older is None) == (limit == 50)
        by_worker = [row for row in history.recipients if row["entity"] == "worker"]
        assert [(row["reads"], row["keys"]) for row in by_worker] == [(2, ["ann:a", "ann:b"])]
        assert history.recipients == (await ask(app, "GDPR.EXPORT", "ann"))["recipients"]
