"""Makes this release's frozen samples: `python -m tests.formats.making [NAME...]`.

It writes `tests/formats/VERSION/NAME.json`, and never replaces a file. A new release needs only the samples
whose formats it has extended.
"""

import asyncio
import base64
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import uvloop
import yaml
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler import __version__
from gdpruler.attestation.custody.controller_key import public_pem, seal_root
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.audit.notes import verifier_key
from gdpruler.buckets.folder import FolderBucket
from gdpruler.cli.follow_output import FollowOutput
from gdpruler.files import write_atomically
from gdpruler.keyring import Keyring
from gdpruler.resources.credentials import hash_token
from gdpruler.resources.faults import parse_resource
from gdpruler.transfer.copying import Tally
from gdpruler.transfer.progress import ImportProgress
from gdpruler_operator.keys.custody import Custody
from gdpruler_operator.keys.witness import Witness
from gdpruler_operator.kube.kinds import StoreId
from gdpruler_operator.workload.connections import Connections, Tokens
from tests.formats.frozen import CONTROLLER_KEY, FOLDER, ROOT_KEY, StoredObjects, pack, serving
from tests.support.cluster import Cluster
from tests.support.dropin import manifest
from tests.support.inprocess import Running, ask, bundle_of, until
from tests.support.provider import ProviderProxy
from tests.support.servers import GDPRULER, RedisServer

BY_KEY = {"owner": {"from": "key"}}
BY_NAME = {"owner": {"from": "name"}}
HELD = {"retention": "30d", "hold": {"purposes": ["service"], "reason": "tax law"}}
ENTITIES = {
    ("DataController", "app"): {"purposes": ["service"], "actForOwners": True},
    ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
    ("Regulator", "dpa"): {},
}


def policy(name, **spec):
    usual = {"keys": [f"{name}:{{owner}}"], **BY_KEY, "purposes": ["service", "marketing"]}
    return {("DataPolicy", name): usual | {"share": ["mailer"]} | spec}


def message(name, on_erasure):
    recipient = {"from": "value", "path": "/to", "onErasure": on_erasure}
    return policy(name, keys=[f"{name}:*"], owner={"from": "value", "path": "/from"}, coOwners=[recipient])


def text(raw):
    return base64.b64encode(raw).decode()


def files_in(folder, *names):
    paths = [path for name in names for path in sorted((folder / name).rglob("*")) if path.is_file()]
    return {str(path.relative_to(folder)): pack(path.read_bytes()) for path in paths if path.name != "lock"}


def new_enforcer(folder, resources, backend="rocksdb", **store):
    enforcer = Running(folder, backend, bundle_of(resources, **store))
    enforcer.keyring = Keyring.create("test", ROOT_KEY)
    return enforcer


def frozen(enforcer, resources, files, records=None):
    return {
        "time": enforcer.clock.now(),
        "resources": {"/".join(name): spec for name, spec in resources.items()},
        "keyring": enforcer.keyring.wrap().decode(),
        "publicKey": str(verifier_key(enforcer.keyring)),
        "files": files,
        "records": {text(key): text(blob) for key, blob in (records or {}).items()},
    }


async def send(link, *requests):
    for request in requests:
        reply = await link(*(request.split() if isinstance(request, str) else request))
        assert not isinstance(reply, str), (request, reply)


def url_of(enforcer, entity):
    return f"redis://{entity}:token-of-{entity}@127.0.0.1:{enforcer.enforcer.server.port}"


async def run(enforcer, entity, *arguments):
    command = [*GDPRULER, *map(str, arguments), "--url", url_of(enforcer, entity)]
    await asyncio.to_thread(subprocess.run, command, check=True)


# A backup, an archive and a receipt.


async def make_backup(folder):
    resources = ENTITIES | policy("own") | policy("bill", **HELD)
    places = {"backup": {"to": {"path": "/backups"}}, "audit": {"archive": {"path": "/archive"}}}
    for name in ("backups", "archive"):
        (folder / name).mkdir()
    open_folder = FolderBucket.__init__

    def open_below_folder(bucket, root):
        """The ledger names the place for its backups, and a sample must have no real path."""
        open_folder(bucket, root)
        bucket._root = folder / root.name

    with mock.patch.object(FolderBucket, "__init__", open_below_folder):
        async with serving(new_enforcer(folder, resources, **places)) as enforcer:
            app = await enforcer.connect("app")
            await send(app, "MSET own:ann Ann own:ben Ben own:cy Cy bill:cy 9", "RPUSH own:di a b c")
            await send(await enforcer.connect("mailer"), "GET own:ann")
            await enforcer.restart()
            await until(lambda: enforcer.enforcer.log.status()["archivedSegments"])
            app = await enforcer.connect("app")
            await send(app, "GDPR.BACKUP CREATE first", "GDPR.CONSENT ben OBJECT marketing")
            receipt = await ask(app, "GDPR.ERASE", "cy", "BLOCK", "1h")
    files = files_in(folder, "backups", "archive", "audit")
    return frozen(enforcer, resources, files) | {"receipt": receipt}


# A store with everything that 0.3.0 has added, and the store that it has moved to.

BEFORE_ITEMS = (
    ENTITIES
    | {
        ("DataProcessor", "mailer"): {"purposes": ["marketing"], "notify": True},
        ("DataProcessor", "banner"): {"collectsConsent": ["marketing"]},
        ("DataOwner", "ann"): {},
    }
    | policy("own")
    | policy("bill", **HELD)
    | policy("cart", maxAge="1h")
    | policy("letter", consentRequired=["marketing"], consentLifetime="30d")
    | policy("inbox", items=BY_NAME | {"joint": True})
    | policy("seen", keys=["seen"], owner={"from": "none"}, items=BY_NAME, maxAge="2h")
    | policy("fans", keys=["fans"], owner={"from": "none"})
    | policy(
        "call",
        keys=["call:*"],
        owner={"from": "value", "field": "from"},
        coOwners=[{"from": "value", "field": "to"}],
    )
    | message("kept", "Keep")
    | message("gone", "Delete")
)
RESOURCES = BEFORE_ITEMS | policy("fans", keys=["fans"], owner={"from": "none"}, items=BY_NAME)
MESSAGES = {"kept:1": "ben", "kept:2": "early", "kept:3": "late", "gone:1": "late"}
WRITES = [
    *[("SET", key, json.dumps({"from": "ann", "to": to})) for key, to in MESSAGES.items()],
    ("SET", "gone:2", json.dumps({"from": "rita", "to": "late"})),
    "MSET own:ann Ann own:ben Ben own:late 1 own:cut 1 own:Di 1 bill:late 9 cart:ann tea letter:fay 1",
    "SADD inbox:ann ben late",
    "SADD seen ben",
    "SADD fans ben late",
    "HSET own:hal code 4821 device phone",
    "HEXPIRE own:hal 300 FIELDS 1 code",
    "HSET call:1 from ann to ivy",
    "HEXPIRE call:1 1 FIELDS 1 to",
    *[f"XADD own:jo {number}-0 job {number}" for number in (1, 2, 3)],
    "XGROUP CREATE own:jo workers 0",
    "XREADGROUP GROUP workers first COUNT 2 STREAMS own:jo >",
    "XREADGROUP GROUP workers second CLAIM 0 COUNT 1 STREAMS own:jo >",
]
CHOICES = "owner,change,purpose,time,reference\nben,withdraw,marketing,2025-03-14 09:30,DSR-17\n"


async def _fill(enforcer, folder):
    """Store and choose. Return the records as they were before `late` was erased, and that receipt."""
    app = await enforcer.connect("app")
    mailer = await enforcer.connect("mailer")
    await send(app, *WRITES)
    await send(mailer, "GET own:ann", "GET own:ann", "MGET own:ben own:late own:cut")
    enforcer.clock.advance(60)
    await send(app, "SET cart:ann coffee", "GDPR.ERASE early", "GDPR.CONSENT rita RESTRICT")
    await send(app, "GDPR.ALIAS late late-too", "GDPR.ALIAS Di Di-Too", "GDPR.ALIAS ex ex-too")
    await send(app, "GDPR.ERASE ex")
    await send(await enforcer.connect("banner"), "GDPR.CONSENT fay GRANT marketing REFERENCE banner-v3")
    (folder / "choices.csv").write_text(CHOICES)
    await run(enforcer, "app", "consent", "import", folder / "choices.csv")
    (notice,) = (await ask(mailer, "GDPR.NOTICES"))["notices"]
    await send(mailer, ("GDPR.NOTICES", "DONE", notice["id"]))
    records = await enforcer.stored()

    await enforcer.apply(bundle_of(RESOURCES, allowFullExport=True))
    erasure = ("GDPR.ERASE", "late", "BLOCK", "1h", "SEARCH", "REFERENCE", "DSR-18")
    receipt = await ask(app, *erasure)
    await send(app, erasure)
    return records, receipt


async def _begin_an_erasure(enforcer):
    """Leave the erasure of `cut` as a crash would: in the ledger, with no receipt and no notices."""
    has_begun = asyncio.Event()

    async def hang(*_):
        await enforcer.enforcer.parts.ledger.until_durable()
        has_begun.set()
        await asyncio.Future()

    with mock.patch("gdpruler.monitor.rights.eraser.Eraser.delete_erased", hang):
        app = await enforcer.connect("app")
        app.writer.write(b"GDPR.ERASE cut\r\n")
        await has_begun.wait()


async def make_store(folder):
    kept = folder / "kept"
    kept.mkdir()
    async with serving(new_enforcer(folder, BEFORE_ITEMS)) as enforcer:
        records, receipt = await _fill(enforcer, folder)
        for name in ("choices.csv", "choices.jsonl"):
            await run(enforcer, "app", "consent", "export", "-o", kept / name)
        await enforcer.restart()
        await until(lambda: enforcer.enforcer.log.status()["summaries"]["files"])
        await run(enforcer, "dpa", "audit", "show", "--cursor", kept / "cursor", "--output", folder / "log")
        await _begin_an_erasure(enforcer)
    (kept / ".cursor.lock").unlink()
    files = files_in(folder, "ledger", "audit", "summaries", "kept")
    return frozen(enforcer, RESOURCES, files, records) | {"receipt": receipt}


async def make_move(folder):
    old = Running(folder / "old", "rocksdb", bundle_of(RESOURCES, allowFullExport=True))
    async with serving(old):
        await _fill(old, folder)
        new = new_enforcer(folder, RESOURCES)
        new.clock = old.clock
        async with serving(new):
            await run(old, "app", "export", "--to", url_of(new, "app"), "--everything")
            records = await new.stored()
    return frozen(new, RESOURCES, files_in(folder, "ledger", "audit", "summaries"), records)


# What only some set-ups store.


async def make_one_slot(folder):
    resources = ENTITIES | policy("own")
    with RedisServer(folder) as server, ProviderProxy(server, is_sharded=True) as proxy:
        async with serving(new_enforcer(folder, resources, proxy.url)) as enforcer:
            await send(await enforcer.connect("app"), "SET own:ann Ann", "RPUSH own:ben a b c")
            client = server.client()
            # A clean stop gives the lease up, so it is read before that.
            records = {key: client.get(key) for key in client.keys()}  # noqa: SIM118
            files = files_in(folder, "ledger", "audit")
    return frozen(enforcer, resources, files, records)


async def make_shard(folder):
    declared = [
        manifest("CompliantStore", "store"),
        manifest("DataController", "app", purposes=["service"]),
        manifest("DataPolicy", "own", keys=["own:{owner}"], purposes=["service"], **BY_KEY),
    ]
    with Cluster(folder, yaml.safe_dump_all(declared)) as cluster:
        cluster.add(2).reshard(2)
        first, second = cluster.pods
        first.ask("GDPR.CONSENT", "ann", "OBJECT", "marketing", entity="app")
        second.ask("GDPR.ERASE", "ben", entity="app")
        first.up.stop()
    files = files_in(first.up.data, "keys", "ledger", "audit", "summaries")
    return {"files": {name: content for name, content in files.items() if "/tokens/" not in name}}


async def make_custody(folder):
    key = Ed25519PrivateKey.from_private_bytes(CONTROLLER_KEY)
    keys = {"custody": "Owner", "controllerKey": public_pem(key.public_key())}
    bucket = {"s3": {"bucket": "backups", "region": "eu-west-1", "secretRef": {"name": "bucket"}}}
    policies = policy("bill", **HELD) | policy("fans", items=BY_NAME)
    policies |= policy("session", keys=["session:*"], owner={"from": "json", "path": "/user"})
    resources = ENTITIES | policies if __version__ == "0.2.0" else RESOURCES
    declared = [
        manifest(
            "CompliantStore", "store", keys=keys, confidential={"tee": "simulated"}, backup={"to": bucket}
        ),
        *(manifest(kind, name, **spec) for (kind, name), spec in resources.items()),
    ]
    return {
        "manifests": declared,
        "signedList": SignedList.of("default/store", 7, map(parse_resource, declared)).sign(key),
        "sealedRoot": seal_root(ROOT_KEY, key, "default/store"),
    }


async def make_operator(folder):
    """Make the key Secret, the witness, and a connection Secret whose token is being rotated."""
    api = StoredObjects({})
    store = StoreId("default", "store")
    parent = manifest("CompliantStore", "store")
    spec = parse_resource(parent).spec
    keys = await Custody(store, api).keys(parent, spec, frozenset(), witness_is_signed=True)

    witness = Witness(store, keys.keyring, api, api.cache)
    enforcer = new_enforcer(folder, ENTITIES)
    enforcer.keyring = keys.keyring
    enforcer.settings = replace(enforcer.settings, origin=witness.origin("store-0"))
    async with serving(enforcer):
        pass
    witness.observe("store-0", (folder / "audit" / "checkpoint").read_text(), [])
    witness.note_data_claims({"store-0": "first-claim"})
    await witness.save([])

    connections = Connections(api, store, spec, "")
    entity = manifest("DataController", "app", purposes=["service"], connectionSecret="app")
    del entity["spec"]["credential"]
    entity["metadata"]["uid"] = "uid-of-app"
    for generation in (1, 2, 2):
        entity["spec"]["tokenGeneration"] = generation
        waiting = Tokens.of(api.objects["app"]).second if "app" in api.objects else ""
        await connections.ensure(entity, parse_resource(entity).spec, [hash_token(waiting)])
    return {"objects": api.objects}


async def make_killed_follower(folder):
    """Make the files of a follower of the log that was killed in the middle of a line."""
    state = folder / "state"
    state.mkdir()
    output = FollowOutput(state / "cursor", state / "lines")
    output.write("first\n", "after the first")
    with mock.patch("gdpruler.cli.follow_output.write_atomically", wraps=write_atomically) as saving:
        output.write("second\nthird\n", "after the third")
    write_atomically(*saving.call_args_list[0].args)
    os.truncate(state / "lines", len("first\nsec"))
    return {"files": files_in(folder, "state")}


async def make_import_state(folder):
    tally = Tally(total=9, seen=5, copied=4, refused={"too_large": 1})
    ImportProgress("route", {"node/0": 17}, tally).write(folder / "state" / "import.json")
    return {"files": files_in(folder, "state")}


MAKERS = {
    name.removeprefix("make_"): each for name, each in dict(globals()).items() if name.startswith("make_")
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MAKERS:
        with tempfile.TemporaryDirectory() as scratch:
            sample = uvloop.run(MAKERS[name](Path(scratch)))
        (FOLDER / __version__).mkdir(exist_ok=True)
        with (FOLDER / __version__ / f"{name}.json").open("x") as file:
            file.write(json.dumps(sample, indent=1) + "\n")
