"""However an id is typed, each way in gives the same answer, or names the similar id."""

import json
import random
import re
from urllib.parse import quote

import pytest
from redis.exceptions import ResponseError

from gdpruler.client import Client, CommandError
from tests.support.dropin import running_store
from tests.support.front import call, command
from tests.support.stores import manifests

STORE = manifests(
    inbox={"keys": ["inbox:{owner}"], "owner": {"from": "key", "format": "email"}},
    account={"keys": ["account:{owner}"], "owner": {"from": "key", "format": "int"}},
    device={"keys": ["device:{owner}"], "owner": {"from": "key"}},
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("one"), "rocksdb", STORE) as store:
        yield store


def retyped(chance, id_):
    """Return the id in another case, with leading zeros, or with space around it."""
    other_case = "".join(chance.choice([letter, letter.upper()]) for letter in id_)
    return chance.choice(
        [id_, other_case, f"00{id_}" if id_.isdigit() else id_.upper(), f"{id_} ", f" {id_}"]
    )


def summary(export):
    readers = sorted(row["entity"] for row in export["recipients"])
    return sorted(row["key"] for row in export["records"]), readers, export["consent"]["objections"]


def export_by_resp(store, id_):
    try:
        return json.loads(store.client("officer").execute_command("GDPR.EXPORT", id_))
    except ResponseError as error:
        return str(error)


def export_by_http(store, id_):
    document = call(store, "officer", "GET", f"/v1/owners/{quote(id_)}/export").json
    return document.get("message", document)


def export_by_client(store, id_):
    try:
        with Client(store.url("officer")) as client:
            return client.export(id_)
    except CommandError as error:
        return str(error)


def export_by_command(store, id_):
    result = command("export", id_, "--url", store.url("officer"))
    return str(result.exception) if result.exit_code else json.loads(result.stdout)


@pytest.mark.parametrize("seed", range(3))
def test_each_way_in_gives_the_same_answer_or_names_the_similar_id(store, seed):
    chance = random.Random(seed)
    ids = {"inbox": f"ann.lee{seed}@example.org", "account": f"7{seed}", "device": f"phone-{seed}"}
    address, *aliases = ids.values()
    app = store.client("app")
    app.mset({f"{policy}:{id_}": 1 for policy, id_ in ids.items()})
    app.execute_command("GDPR.ALIAS", address, *aliases)
    assert store.client("worker").get(f"inbox:{address}") and store.client("mailer").get(
        f"device:{ids['device']}"
    )
    app.execute_command("GDPR.CONSENT", address.upper(), "OBJECT", "marketing")
    expected = (sorted(f"{policy}:{id_}" for policy, id_ in ids.items()), ["mailer", "worker"], ["marketing"])

    outcomes = set()
    for _ in range(12):
        meant = chance.choice(list(ids.values()))
        typed = retyped(chance, meant)
        exported = chance.choice([export_by_resp, export_by_http, export_by_client, export_by_command])(
            store, typed
        )
        log = call(store, "officer", "GET", f"/v1/audit?owner={quote(typed)}&operation=get").json
        requests = call(store, "officer", "GET", f"/v1/requests?owner={quote(typed)}").json
        page = store.console(f"/console/owner?id={quote(typed)}", "officer")
        outcomes.add(type(exported))
        if isinstance(exported, str):
            assert all(
                f"'{meant}'" in str(said) for said in (exported, log["caveats"], requests["caveats"])
            ), typed
            assert re.search(f"Did you mean.*{re.escape(meant)}", page, re.DOTALL)
            continue
        keys, readers, objections = summary(exported)
        assert (keys, [each for each in readers if each != "officer"], objections) == expected, typed
        assert sorted(entry["entity"] for entry in log["entries"]) == ["mailer", "worker"], typed
        assert [each["operation"] for each in requests["entries"] if each["operation"] != "export"] == [
            "consent",
            "alias",
        ], typed
        read_by = page.partition('id="recipients"')[2].partition("</section>")[0]
        assert "objected to" in page and "mailer" in read_by and "worker" in read_by, typed
    assert outcomes == {str, dict}, "the seed must draw both"

    receipt = json.loads(app.execute_command("GDPR.ERASE", address.title()))
    assert (receipt["erased"], receipt["caveats"]) == (3, [])
    for id_ in (address, address.title(), *aliases):
        handled = call(store, "officer", "GET", f"/v1/requests?owner={quote(id_)}").json["entries"]
        assert [each["details"]["receipt"] for each in handled if each["operation"] == "erase"] == [
            receipt["id"]
        ]
    everyones = call(store, "officer", "GET", "/v1/requests").json["entries"]
    assert sum((each["details"] or {}).get("receipt") == receipt["id"] for each in everyones) == 1


def test_another_spelling_reaches_nothing_of_someone_else_where_ids_have_no_format(store):
    app = store.client("app")
    app.mset({"device:5": 1, "account:5": 1})
    assert store.client("worker").get("device:5") and store.client("mailer").get("account:5")
    entries = call(store, "dpa", "GET", "/v1/audit?owner=005&operation=get").json["entries"]
    assert [entry["entity"] for entry in entries] == ["mailer"]


def answer(store, *request):
    return json.loads(store.client("officer").execute_command(*request))


def test_a_restriction_that_was_lifted_under_another_spelling_is_not_shown(store):
    store.client("app").set("account:41", 1)
    answer(store, "GDPR.CONSENT", "0041", "RESTRICT")
    answer(store, "GDPR.CONSENT", "41", "UNRESTRICT")
    assert store.client("worker").get("account:41")
    assert not answer(store, "GDPR.CONSENT", "0041")["restricted"]
    store.client("app").set("device:0041", 1)  # someone else's, where ids have no format
    assert answer(store, "GDPR.CONSENT", "0041")["restricted"]


def test_a_typo_stays_doubtful_when_it_is_repeated_or_linked(store):
    store.client("app").mset({"device:dan": 1, "inbox:frank@example.org": 1})
    for change in (["OBJECT", "marketing"], ["RESTRICT"]):
        (warning,) = answer(store, "GDPR.CONSENT", "frank@example.org ", *change)["warnings"]
        assert "'frank@example.org'" in warning
    answer(store, "GDPR.ALIAS", "dan", "frank@example.org ", "EXACT")
    assert answer(store, "GDPR.EXPORT", "dan")["caveats"] == ["similar_id"]
    assert answer(store, "GDPR.ERASE", "dan")["caveats"] == ["similar_id"]


def test_parting_an_id_in_another_spelling_says_so(store):
    answer(store, "GDPR.ALIAS", "gus", "0042")
    with pytest.raises(ResponseError, match="linked in another spelling"):
        answer(store, "GDPR.UNALIAS", "gus", "42")
    assert answer(store, "GDPR.UNALIAS", "gus", "0042")["aliases"] == []
