"""Frozen samples of what only some set-ups store: managed Redis, shards, custody, Kubernetes and commands."""

import base64

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.custody.controller_key import open_root
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.cli.follow_output import FollowOutput
from gdpruler.cluster.settings import Membership
from gdpruler.resources.faults import parse_resource
from gdpruler.runtime.local.folder import DataFolder
from gdpruler.runtime.release import later_release
from gdpruler.runtime.summaries import verify_summaries
from gdpruler.storage.engines.redis_claim import EngineLease
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.summary import LedgerSummary
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.transfer.copying import Tally
from gdpruler.transfer.progress import ImportProgress
from gdpruler_operator.keys.custody import Custody
from gdpruler_operator.keys.witness import Witness
from gdpruler_operator.kube.kinds import StoreId
from gdpruler_operator.workload.connections import Tokens
from tests.formats.frozen import (
    CONTROLLER_KEY,
    ROOT_KEY,
    StoredObjects,
    enforcer_for,
    on_each_sample,
    records_of,
    serving,
    write_files,
)
from tests.support.dropin import manifest


@on_each_sample("one_slot")
async def test_keys_in_one_slot_are_found_and_a_dead_enforcer_s_lease_is_taken(
    tmp_path, redis_server, sample
):
    """This Redis allows a transaction across slots, so only the stored note says where the keys are."""
    records = records_of(sample)
    lease = EngineLease.unpack(records[b"{gdpruler}lease"])
    assert lease.is_named and lease.is_checked and lease.step > 1
    engine = redis_server.client()
    engine.mset(records)
    write_files(tmp_path, sample["files"])
    async with serving(enforcer_for(sample, tmp_path, redis_server.url)) as enforcer:
        app = await enforcer.connect("app")
        assert [await app("GET", "own:ann"), await app("LRANGE", "own:ben", 0, -1)] == [
            b"Ann",
            [b"a", b"b", b"c"],
        ]
        assert await app("SET", "own:cy", 1) == b"OK"
        assert EngineLease.unpack(engine.get("{gdpruler}lease")).run != lease.run
        assert len(engine.keys("{gdpruler}*")) == engine.dbsize() == len(records) + 1


@on_each_sample("shard")
def test_a_shard_s_ledger_has_a_summary_that_a_start_can_use(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    folder = DataFolder(tmp_path)
    keyring = folder.stored_keyring()
    compared = verify_summaries(folder.audit, folder.ledger, keyring, None)
    ledger = Ledger(folder.ledger, keyring)
    kinds = [event["kind"] for event in Ledger(folder.ledger, keyring).replay()]
    snapshot, _ = LedgerSummary(tmp_path / "summaries", keyring, ledger).resume([], is_replicated=True)
    assert {"consent", "erase"} <= set(kinds) and snapshot.entry_count == compared.ledger_entries == len(
        kinds
    )


@on_each_sample("shard")
def test_the_notes_beside_a_ledger_are_read(tmp_path, sample, monkeypatch):
    write_files(tmp_path, sample["files"])
    membership = Membership.load(tmp_path / "ledger")
    assert membership.has_joined and membership.store_format >= 3
    progress = Progress.load(tmp_path / "ledger")
    assert progress.time > 0 and progress.clock["version"] > 0 and progress.clock["leaps"]
    monkeypatch.setattr("gdpruler.runtime.release.__version__", "0.2.9")
    assert later_release(tmp_path / "ledger")


@on_each_sample("custody")
def test_a_signed_list_still_matches_its_manifests_and_the_sealed_root_opens(sample):
    """It fails if a changed default or a renamed field alters a digest, which would keep a store sealed."""
    key = Ed25519PrivateKey.from_private_bytes(CONTROLLER_KEY)
    resources = [parse_resource(each) for each in sample["manifests"]]
    signed = SignedList.open(sample["signedList"], key.public_key(), "default/store")
    assert (signed.serial, signed.select(resources)) == (7, resources)
    assert open_root(sample["sealedRoot"], key, "default/store") == ROOT_KEY


@on_each_sample("operator")
async def test_the_operator_reads_its_secrets_and_its_witness(sample):
    api = StoredObjects(sample["objects"])
    store = StoreId("default", "store")
    parent = manifest("CompliantStore", "store")
    keys = await Custody(store, api).keys(parent, parse_resource(parent).spec, frozenset())
    assert keys.keyring.root == base64.b64decode(sample["objects"]["store-keys"]["data"]["root"])
    assert keys.witness_is_signed and keys.has_default_limits

    witness = Witness(store, keys.keyring, api, api.cache, was_signed=True, has_served=True)
    assert witness.is_signed and witness.faults() == {} and witness.size("store-0") > 0
    assert witness.data_losses({"store-0": "first-claim"}) == {}
    assert list(witness.data_losses({"store-0": "second-claim"})) == ["store-0"]

    tokens = Tokens.of(api.objects["app"])
    assert tokens.generation == 2 and tokens.rotated_at and "" != tokens.second != tokens.current


@on_each_sample("killed_follower")
def test_a_follower_finishes_the_lines_that_its_cursor_file_has(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    lines = tmp_path / "state" / "lines"
    assert lines.read_text() == "first\nsec"
    assert FollowOutput(tmp_path / "state" / "cursor", lines).cursor == "after the third"
    assert lines.read_text() == "first\nsecond\nthird\n"


@on_each_sample("import_state")
def test_an_import_goes_on_from_its_state_file(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    progress = ImportProgress.read(tmp_path / "state" / "import.json", "route")
    assert progress.cursors == {"node/0": 17}
    assert progress.tally == Tally(total=9, seen=5, copied=4, refused={"too_large": 1})
