"""What the model test leaves out: narrowing, names, moves, the log's content, and ErasureRequests."""

import json

import pytest

from tests.support.inprocess import bundle_of, running

POLICY = {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a", "b"], "share": ["p"]}
RESOURCES = {
    ("DataPolicy", "all"): POLICY,
    ("DataPolicy", "scratch"): POLICY | {"keys": ["tmp-*"], "owner": {"from": "writer"}, "secretKeys": True},
    ("DataController", "c"): {"purposes": ["a"], "actForOwners": True},
    ("DataProcessor", "p"): {"purposes": ["a"]},
    ("DataOwner", "al"): {"retention": "100s"},
    ("Regulator", "r"): {},
}


async def log(link, text="query(getLogs())"):
    return [json.loads(entry) for entry in await link("GDPR.QUERY", text)]


@pytest.mark.parametrize(
    ("predicate", "narrows"),
    [
        ("objPur(a.x)", True),
        ("objPur(a, b)", False),
        ("objShare()", True),
        ("objShare(p, q)", False),
        ("objObj(x, y)", True),
        ("objObj(y)", False),
        ("objExp(10s)", True),
        ("objExp(60s)", False),
        ("objExp(0)", False),
        ("objOrig(elsewhere)", False),
        ("monitor(false)", False),
        ("encryption(false)", False),
    ],
)
async def test_a_controller_may_only_narrow(tmp_path, predicate, narrows):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, controller = await enforcer.connect("al"), await enforcer.connect("c")
        await owner("GDPR.QUERY", "query(put(al:1, v)) & objPur(a) & objObj(x) & objExp(50s)")
        before = await owner("GDPR.META", "al:1")
        replies = [
            await controller("GDPR.QUERY", f"query({op}) & {predicate}")
            for op in ("putm(al:)", "put(al:1, w)")
        ]
        assert replies == ([1, b"OK"] if narrows else ["NOPERM role"] * 2)
        assert (await owner("GDPR.META", "al:1") != before) == narrows
        assert await owner("GDPR.QUERY", f"query(putm(al:)) & {predicate}") == 1


async def test_an_entity_is_not_the_owner_of_the_same_name(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("MSET", "tmp-1", "the controller's", "p:1", "a person's", "c:1", "a person's")
        assert await (await enforcer.connect("p"))("SET", "p:1", 1) == "NOPERM not_shared"
        assert json.loads(await link("GDPR.ERASE", "c"))["erased"] == 1
        assert await link("GET", "tmp-1") == b"the controller's"
        await link("GDPR.AS", "c")
        assert await link("GET", "tmp-1") == "NOPERM not_owner"


async def test_session_key_is_one_s_own_unless_acting(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        put = "query(put(bo:1, v)) & sessionKey(bo)"
        for name in ("al", "p", "r"):
            assert await (await enforcer.connect(name))("GDPR.QUERY", put) == "NOPERM role"
        link = await enforcer.connect("c")
        assert await link("GDPR.QUERY", put) == b"OK"
        assert await link("GDPR.QUERY", "query(get(bo:1)) & sessionKey(al)") == "NOPERM not_owner"
        await link("GDPR.AS", "bo:1")
        assert await link("SET", "bo:1:x", 1) == "NOPERM not_owner"
        written = (await log(await enforcer.connect("r"), "query(getLogs(bo:1))"))[0]
        assert (written["entity"], written["actingFor"], written["owner"]) == ("c", "bo", "bo")


async def test_the_log_has_every_denial_and_change_but_not_unmonitored_use(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, processor, regulator = [await enforcer.connect(name) for name in ("al", "p", "r")]
        await owner("GDPR.QUERY", "query(put(al:1, v)) & monitor(false)")
        assert await processor("GET", "al:1") == b"v"
        await owner("GDPR.CONSENT", "al", "OBJECT", "a")
        enforcer.clock.advance(10)
        await processor("GET", "al:1")
        await (await enforcer.connect("c"))("SET", "bo:1", 1)
        entries = [e for e in await log(owner) if e["role"] != "system"]
        assert [(e["entity"], e["operation"], e["reason"]) for e in entries] == [
            ("al", "put", None),
            ("al", "consent", None),
            ("p", "get", "objection"),
        ]
        assert (entries[0]["details"], entries[1]["details"]["objections"]) == ({"monitor": False}, ["a"])
        *recent, search = await log(regulator, "query(getLogs()) & objOwnIs(al) & ge(time, 5s)")
        assert (recent, search["entity"], search["operation"]) == (entries[2:], "al", "getlogs")
        assert await owner("GDPR.QUERY", "query(getLogs()) & objOwnIs(bo)") == "NOPERM not_owner"
        assert await log(owner, "query(getLogs(bo:1))") == []
        assert await processor("GDPR.QUERY", "query(getLogs())") == "NOPERM role"


async def test_names_leave_the_log_with_an_erasure_and_secret_ones_never_show(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, regulator = await enforcer.connect("al"), await enforcer.connect("r")
        await owner("MSET", "al:diary", 1, "tmp-session", 1)
        shown = [
            await regulator("GDPR.QUERY", f"query({op})")
            for op in ("getLogs()", "getLogs(tmp-session)", "getm('', metadata)")
        ]
        shown.append(await owner("GDPR.EXPORT", "al"))
        assert all(shown) and "tmp-session" not in str(shown) and "al:diary" in str(shown[0])
        await owner("GDPR.ERASE", "al")
        assert not {"al", "al:diary"} & {
            str(value) for entry in await log(regulator) for value in entry.values()
        }
        found = await log(regulator, "query(getLogs(al:diary))")
        assert [entry["operation"] for entry in found] == ["mset", "getm", "export", "erase"]
        assert {entry["key"] for entry in found} == {"al:diary"}


async def test_a_move_carries_the_pins_and_cannot_shed_them(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, controller, processor = [await enforcer.connect(name) for name in ("al", "c", "p")]
        await owner("RPUSH", "al:private", 1, 2)
        await owner("RPUSH", "al:shared", 0)
        await owner("GDPR.QUERY", "query(putm(al:private)) & objShare()")
        assert await controller("COPY", "al:private", "al:copy") == 1
        assert await processor("LLEN", "al:copy") == "NOPERM not_shared"
        assert (
            await controller("LMOVE", "al:private", "al:shared", "LEFT", "LEFT")
            == "NOPERM purpose_not_allowed"
        )
        assert await controller("RENAME", "al:private", "bo:1") == "NOPERM not_owner"
        assert [await owner("LLEN", "al:private"), await processor("LLEN", "al:shared")] == [2, 1]


async def test_an_erasure_request_runs_once(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        await (await enforcer.connect("c"))("MSET", "al:1", 1, "al:2", 2)
        requested = bundle_of(RESOURCES | {("ErasureRequest", "ticket"): {"owner": "al"}})
        await enforcer.apply(requested)
        receipt = enforcer.monitor.rights.receipts["ticket"]
        assert receipt["erased"] == 2
        await (await enforcer.connect("c"))("SET", "al:1", "back again")
        await enforcer.apply(bundle_of(RESOURCES))
        await enforcer.restart()
        await enforcer.apply(requested)
        assert enforcer.monitor.rights.receipts == {"ticket": receipt}
        assert await (await enforcer.connect("c"))("MGET", "al:1", "al:2") == [b"back again", None]


async def test_flushing_needs_the_store_s_leave(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, controller = await enforcer.connect("al"), await enforcer.connect("c")
        await owner("MSET", "al:1", 1, "under no policy", 1)
        assert await controller("FLUSHALL") == "NOPERM role"
        await enforcer.apply(bundle_of(RESOURCES, allowFlush=True))
        assert [await owner("FLUSHDB"), await controller("FLUSHDB")] == ["NOPERM role", b"OK"]
        assert await owner("KEYS", "*") == [b"under no policy"]


async def test_a_refused_owner_adds_objections_and_lifts_no_limit(tmp_path):
    owner = {("DataOwner", "al"): {"share": [], "retention": "100s"}}
    async with running(tmp_path, "rocksdb", RESOURCES | owner) as enforcer:
        refused = bundle_of({("DataOwner", "al"): {"objections": ["b"]}}).owners
        rest = bundle_of({key: spec for key, spec in RESOURCES.items() if key not in owner})
        await enforcer.apply(rest.model_copy(update={"objectors": refused}))
        consent = json.loads(await (await enforcer.connect("c"))("GDPR.CONSENT", "al"))
        assert (consent["objections"], consent["share"], bool(consent["retention"])) == (["b"], [], True)


async def test_a_reply_waits_until_the_log_on_disk_covers_the_ledger(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        ledger, log = enforcer.enforcer.parts.ledger, enforcer.enforcer.log
        ledger.enter("erase", owner=bytes(12), request=None, held=0)
        await log.flush()  # so that no entry is left to carry the ledger's head
        await ledger.until_durable()
        assert f"\nledger {ledger.file.head[0]} ".encode() in log.checkpoint()
