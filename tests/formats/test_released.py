"""What a release stored must open in every later one. A sample is never made again, only added to.

`python -m tests.formats.test_released FILE` writes a sample with the formats of this checkout. It has the
formats that every store uses. `making.py` writes the samples of all others.
"""

import base64
import json
import sys
import tempfile
from pathlib import Path

import pytest
import uvloop

from gdpruler.keyring import Keyring
from gdpruler.runtime.enforcer import engine_for
from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import ManualClock, Running, bundle_of

ROOT_KEY = bytes(range(32))
POLICY = {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a", "b"], "retention": "90d"}
RESOURCES = {
    ("DataPolicy", "all"): POLICY,
    ("DataController", "c"): {"purposes": ["a"]},
    ("DataOwner", "al"): {"purposes": ["a", "b"], "retention": "30d"},
}
# What format 1 has carried since 0.2.0: items, a hold, a stream, an alias and a block.
LATER_RESOURCES = RESOURCES | {
    ("DataController", "d"): {"purposes": ["a"]},
    ("DataPolicy", "board"): POLICY
    | {"keys": ["board"], "owner": {"from": "none"}, "items": {"owner": {"from": "name"}}},
    ("DataPolicy", "bills"): POLICY
    | {"keys": ["bills:{owner}"], "hold": {"purposes": ["a"], "reason": "tax law"}},
}
LATER_WRITES = [
    ["SADD", "board", "al", "gone", "gone-too"],
    ["SET", "bills:gone", "kept"],
    ["XADD", "al:stream", "1-1", "field", "value"],
    ["XGROUP", "CREATE", "al:stream", "workers", "0"],
    ["XREADGROUP", "GROUP", "workers", "first", "STREAMS", "al:stream", ">"],
    ["GDPR.ALIAS", "gone", "gone-too"],
]
MEMBERS = [b"m%d" % n for n in range(400)]
WRITES = [
    ["SET", "al:string", "text", "EX", 1000],
    ["GDPR.QUERY", "query(put(al:pinned, clear)) & objPur(a) & objExp(1d) & encryption(false)"],
    ["GDPR.QUERY", "query(putm(al:pinned)) & objObj(b)"],
    ["GDPR.CONSENT", "al", "WITHDRAW", "b"],
    ["HSET", "al:hash", "field", "value"],
    ["SADD", "al:set", *MEMBERS],
    ["RPUSH", "al:list", *MEMBERS],
    ["ZADD", "al:zset", *(item for score, member in enumerate(MEMBERS) for item in (score, member))],
]


def text(raw):
    return base64.b64encode(raw).decode()


async def write_sample(folder):
    enforcer = Running(folder, "rocksdb", bundle_of(LATER_RESOURCES))
    enforcer.keyring = Keyring.create("test", ROOT_KEY)
    await enforcer.start()
    owner, controller = await enforcer.connect("al"), await enforcer.connect("c")
    for request in WRITES:
        assert not isinstance(await owner(*request), str)
    later = await enforcer.connect("d")
    for request in LATER_WRITES:
        assert not isinstance(await later(*request), str)
    await controller("MSET", "erased:1", 1, "deleted:1", 1)
    records = {text(key): text(blob) for key, blob in (await enforcer.stored()).items()}
    await controller("GDPR.ERASE", "erased")
    await controller("GDPR.QUERY", "query(deletem(deleted:))")
    await later("GDPR.ERASE", "gone", "BLOCK", "1h")
    await enforcer.stop()
    files = [file for name in ("ledger", "audit") for file in (folder / name).iterdir()]
    return {
        "time": enforcer.clock.now(),
        "keyring": enforcer.keyring.wrap().decode(),
        "records": records,
        "files": {str(file.relative_to(folder)): text(file.read_bytes()) for file in files},
    }


@pytest.mark.parametrize("file", sorted(Path(__file__).parent.glob("*.json")), ids=lambda file: file.stem)
async def test_a_released_store_opens_whole(tmp_path, backend, file):
    sample = json.loads(file.read_text())
    for name, content in sample["files"].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(base64.b64decode(content))
    engine = engine_for(backend, tmp_path / "db")
    await engine.open()
    await answer(engine.write, dict(map(base64.b64decode, pair) for pair in sample["records"].items()), [])
    await engine.close()

    enforcer = Running(tmp_path, backend, bundle_of(RESOURCES if file.stem == "0.1.0" else LATER_RESOURCES))
    enforcer.keyring = Keyring.unwrap(ROOT_KEY, sample["keyring"].encode())
    enforcer.clock = ManualClock(sample["time"] + 10_000_000)
    await enforcer.start()
    try:
        link = await enforcer.connect("c")
        assert await link("MGET", "al:string", "al:pinned", "erased:1", "deleted:1") == [
            b"text",
            b"clear",
            None,
            None,
        ]
        assert [await link("TTL", "al:string"), await link("HGET", "al:hash", "field")] == [990, b"value"]
        assert await link("LRANGE", "al:list", 0, -1) == await link("ZRANGE", "al:zset", 0, -1) == MEMBERS
        assert sorted(await link("SMEMBERS", "al:set")) == sorted(MEMBERS)
        metadata = json.loads(await link("GDPR.META", "al:pinned"))
        assert [metadata[name] for name in ("purposes", "objections", "withdrawn")] == [["a"], ["b"], ["b"]]
        entries = map(json.loads, await link("GDPR.QUERY", "query(getLogs(erased:1))"))
        assert [entry["operation"] for entry in entries] == ["mset", "erase"]
        totals = json.loads(await link("GDPR.REPORT", "BREACH", "c", "UNTIL", "5s"))["totals"]
        assert [totals[name] for name in ("owners", "writes", "deletes", "erasures")] == [2, 2, 2, 1]
        if file.stem != "0.1.0":
            assert [await link("SMEMBERS", "board"), await link("GET", "bills:gone")] == [[b"al"], b"kept"]
            assert (await link("XPENDING", "al:stream", "workers"))[:2] == [1, b"1-1"]
            assert "erased" in await link("SET", "gone-too:1", 1)
        assert enforcer.enforcer.log.faults == []
    finally:
        await enforcer.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_text(json.dumps(uvloop.run(write_sample(Path(scratch))), indent=1) + "\n")
