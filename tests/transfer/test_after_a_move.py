"""A store that another has moved into: it allows no more than any other, and can do all that they can."""

import json
import shutil

import pytest
import redis
import yaml

from gdpruler.errors import GdprulerError
from gdpruler.transfer.departure import export_all
from gdpruler.transfer.endpoints import redis_at
from gdpruler.transfer_pages import PeoplePage, RecordPage, decode, encode
from tests.support.cluster import Cluster
from tests.support.dropin import Store, manifest
from tests.support.front import command
from tests.support.moves import ask, choose, declared, export, fill, left, log, outcome, refusal, view
from tests.support.servers import eventually

DEE = manifest("DataOwner", "dee", purposes=["service", "marketing"], aliases=["dee@example.org"])
IDS = ("nodata", "dee@example.org")


def with_history(store):
    reads = fill(store)
    choose(store, "nodata", "OBJECT", "marketing")
    choose(store, "ann", "RESTRICT")
    choose(store, "ben", "GRANT", "marketing", "REFERENCE", "form 7")
    ask(store, "GDPR.ERASE", "cy", "BLOCK", "1d")
    return reads


def all_choices(store):
    people = []
    cursor = 0
    while cursor is not None:
        page = json.loads(ask(store, "GDPR.CHOICES", "EXPORT", cursor))
        people += page["people"]
        cursor = page["next"]
    return sorted(people, key=lambda person: person["pseudonym"])


def steps_of_a_move(old):
    """Return the steps that would write the old store's people and records once more."""
    people = decode(ask(old, "GDPR.TRANSFER", "PEOPLE", 0), PeoplePage).people
    pieces = decode(ask(old, "GDPR.TRANSFER", "READ", 0, "", "EVERYTHING"), RecordPage).pieces
    return [("GDPR.TRANSFER", "ADMIT", people), ("GDPR.TRANSFER", "WRITE", 0, encode(pieces))]


def ledger_entries(store):
    return json.loads(ask(store, "GDPR.STATUS"))["ledger"]["entries"]


def assert_over(store, steps):
    for step in steps:
        with pytest.raises(redis.ResponseError, match="the move is over"):
            ask(store, *step)


def test_choices_arrive_with_their_times_references_and_collectors(start):
    banner = manifest("DataProcessor", "banner", purposes=["service"], collectsConsent=["marketing"])
    old, new = (start(name, declared(DEE, banner, allows=False)) for name in ("old", "new"))
    fill(old)
    ask(old, "GDPR.CONSENT", "ann", "OBJECT", "marketing", "REFERENCE", "banner 3", entity="banner")
    choose(old, "ben", "OBJECT", "marketing", "REFERENCE", "letter 4")
    ask(old, "GDPR.CONSENT", "eve", "GRANT", "marketing", "REFERENCE", "banner 5", entity="banner")

    assert export(old, new.url("app"))["complete"]
    assert all_choices(new) == all_choices(old) and "banner 3" in json.dumps(all_choices(new))
    for name in ("ann", "ben"):
        with new.client("banner") as client:
            outcome(client, ("GDPR.CONSENT", name, "UNOBJECT", "marketing"))
    mailer = new.client("mailer")
    assert [outcome(mailer, ("GET", f"user:{name}:name")) for name in ("ann", "ben")] == [b"ann", "objection"]


@pytest.mark.parametrize(
    ("use", "own_entries"), [(("SET", "user:ben:name", "newer"), 0), (("GDPR.ALIAS", "ben", "benny"), 2)]
)
@pytest.mark.slow
def test_a_move_is_over_once_the_new_store_is_used(start, use, own_entries):
    old, new = start("old"), start("new")
    with_history(old)
    steps = steps_of_a_move(old)
    assert not export(old, new.url("app"))["complete"]
    entries = ledger_entries(new)
    ask(new, *use)
    assert_over(new, steps)
    eventually(lambda: ledger_entries(new) > entries + own_entries)
    # The end is no erasure, which would fail a move out of the new store.
    assert len({json.loads(ask(each, "GDPR.TRANSFER", "END"))["lastRemoval"] for each in (old, new)}) == 1
    assert "the move is over" in refusal(old, new.restart().url("app"), "--everything")


@pytest.mark.slow
def test_a_store_that_was_used_and_is_empty_takes_only_a_move_that_leaves_its_pseudonyms(start):
    old, new = start("old"), start("new")
    choiceless = start("choiceless", [each for each in declared() if each["kind"] != "DataOwner"])
    with_history(old)
    ask(new, "SET", "user:ben:name", "Ben")
    ask(new, "DEL", "user:ben:name")
    assert "has been written to" in refusal(old, new.url("app"))
    assert "has been written to" in refusal(old, new.restart().url("app"))
    ask(new, "DEL", "user:ben:name")
    ask(choiceless, "SET", "user:ann:name", "Ann")
    assert export(choiceless, new.url("app"))["copied"] == 1


@pytest.mark.slow
def test_a_move_goes_on_after_the_new_store_was_killed(start):
    old, new = start("old", declared(DEE)), start("new", declared(DEE))
    reads = with_history(old)
    ask(old, "RPUSH", "plain:list", *[b"%050d" % number for number in range(5000)])
    reads.append(("LRANGE", "plain:list", 0, -1))

    def kill_within_the_list(departure):
        if ask(new, "LLEN", "plain:list"):
            new.kill()
            new.start()

    with pytest.raises(GdprulerError):
        export_all(
            redis_at(old.url("app")), redis_at(new.url("app")), everything=True, observe=kill_within_the_list
        )
    assert 0 < ask(new, "LLEN", "plain:list") < 5000
    assert export(old, new.url("app"), "--everything")["complete"]
    assert view(new, reads, IDS) == view(old, reads, IDS)
    assert all_choices(new) == all_choices(old)


@pytest.mark.slow
def test_a_move_goes_on_after_a_kill_before_any_choice_has_arrived(start):
    old, new = start("old", declared(DEE)), start("new", declared(DEE))
    reads = with_history(old)
    key = bytes.fromhex(json.loads(ask(new, "GDPR.TRANSFER", "MOVE"))["moveKey"])
    ask(new, "GDPR.TRANSFER", "SUCCEED", ask(old, "GDPR.TRANSFER", "HANDOVER", key))
    for store in (old, new):
        store.kill()
        ask(store.start(), "GDPR.KEYS", "ROTATE")
    assert export(old, new.url("app"), "--everything")["complete"]
    assert view(new, reads, IDS) == view(old, reads, IDS)
    assert all_choices(new) == all_choices(old)


@pytest.mark.slow
def test_its_keys_rotate_and_its_backup_is_restored(start, tmp_path):
    place = tmp_path / "backups"
    place.mkdir()
    store, *others = declared(DEE)
    store["spec"]["backup"] = {"to": {"path": str(place)}}
    old, new = start("old", declared(DEE)), start("new", [store, *others])
    reads = with_history(old)
    assert export(old, new.url("app"), "--everything")["complete"]
    ask(new, "GDPR.KEYS", "ROTATE")
    eventually(lambda: json.loads(ask(new, "GDPR.KEYS"))["generations"]["1"] == 0, 60)
    ask(new, "GDPR.KEYS", "RETIRE", 1)
    assert view(new.restart(), reads, IDS) == view(old, reads, IDS)
    for options in (["monday"], ["--verify"]):
        assert command("backup", *options, "--url", new.url("app")).exit_code == 0
    ask(new, "GDPR.ERASE", "eve")
    expected = view(new, reads, IDS)
    new.stop()

    restored = Store(tmp_path / "restored", "rocksdb", yaml.safe_dump_all(declared(DEE)))
    shutil.copytree(new.data / "keys", restored.data / "keys")
    assert command("restore", "--from", place, "--data", restored.data).exit_code == 0
    with restored:
        assert view(restored, reads, IDS) == expected
        assert_over(restored, steps_of_a_move(old))
        entries = command("audit", "show", "--owner", "ann", "--json", "--url", restored.url("app")).stdout
        assert "move_in" in entries and "user:ann:name" in entries
    for each in (new, restored):
        verified = command("audit", "verify", each.data, "--summaries")
        assert verified.exit_code == 0, (verified.output, verified.exception)


@pytest.mark.slow
def test_a_shard_and_replicas_join_it(start, tmp_path):
    request = manifest("ErasureRequest", "ticket", owner="hal")
    del request["spec"]["credential"]
    old = start("old", declared(DEE, request))
    eventually(lambda: log(old, "erase"))
    reads = with_history(old)  # with new data of hal's, which the answered request must leave alone
    with Cluster(tmp_path / "shards", yaml.safe_dump_all(declared(DEE))) as cluster:
        cluster.add(1).reshard(1)
        assert export(old, cluster.pods[0].up.url("app"), "--everything")["complete"]
        cluster.manifests = yaml.safe_dump_all(declared(DEE, request))
        cluster.pods[0].up.edit("all.yaml", lambda _: cluster.manifests)
        cluster.add(3).reshard(2)
        second = next(pod for pod in cluster.primaries if pod is not cluster.pods[0])
        replica = cluster.replica_of(second)
        second.kill()
        replica.take_over()  # one primary is no majority
        eventually(lambda: replica in cluster.primaries and ask(replica.up, "GDPR.TRANSFER", "END"), 60)

        def primaries_named():
            return {slots[2][1] for pod in cluster.running for slots in ask(pod.up, "CLUSTER", "SLOTS")}

        # An enforcer that has not heard of the takeover would send the client to the dead one.
        eventually(lambda: primaries_named() == {cluster.pods[0].up.port, replica.up.port}, 60)
        for entity in ("app", "mailer"):
            with cluster.client(entity) as client, old.client(entity) as expected:
                assert [outcome(client, each) for each in reads] == [
                    outcome(expected, each) for each in reads
                ]
        assert all_choices(replica.up) == all_choices(old)
        with cluster.client("app") as app:
            app.set(next(key for key in map("plain:{}".format, range(99)) if replica.owns(key)), 1)
        people = steps_of_a_move(old)[0]
        with cluster.pods[0].client("app") as other:
            eventually(lambda: outcome(other, people) == "the move is over")


def with_inboxes(is_joint):
    items = {"owner": {"from": "name"}, "joint": is_joint}
    return declared(inbox={"keys": ["inbox:{owner}"], "owner": {"from": "key"}, "items": items})


@pytest.mark.slow
def test_joint_items_arrive_as_joint_and_no_move_makes_others_so(start):
    old = start("old", with_inboxes(True))
    ask(old, "SADD", "inbox:ann", "ben")
    new = start("new", with_inboxes(True))
    assert export(old, new.url("app"))["complete"]
    assert new.client("ann").smembers("inbox:ann") == {b"ben"}
    assert json.loads(ask(new.restart(), "GDPR.EXPORT", "ann"))["records"][0]["value"] == ["ben"]

    # Neither store may have the setting alone.
    apart = start("apart", with_inboxes(False))
    assert left(export(old, apart.url("app"))) == {("not_owner", "inbox"): (1, 0)}
    ask(apart, "SADD", "inbox:ann", "cy")
    assert left(export(apart, start("joint", with_inboxes(True)).url("app"))) == {
        ("not_owner", "inbox"): (1, 0)
    }

    # A move must not end the grace of a setting that may be a mistake.
    apart.edit("all.yaml", lambda text: text.replace("joint: false", "joint: true"))
    assert left(export(apart, start("early", with_inboxes(True)).url("app"))) == {
        ("reattributed", "inbox"): (1, 0)
    }
