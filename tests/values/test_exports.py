"""Exports that a person can read, and that have no secret."""

import base64
import json
import pickle
import zlib

import pytest

from gdpruler.http.pages import render_document
from tests.support.inprocess import running
from tests.support.stores import resources

OWN = {"keys": ["{owner}:*"], "owner": {"from": "key"}}
BY_NAME = {"items": {"owner": {"from": "name"}}}


async def export_after(folder, writes, **policies):
    """Return Ann's rows by key, the export as it was sent, and its page."""
    async with running(folder, "rocksdb", resources(**policies)) as enforcer:
        app = await enforcer.connect("app")
        for write in writes:
            assert not isinstance(await app(*write), str), write
        sent = (await app("GDPR.EXPORT", "ann")).decode()
    export = json.loads(sent)
    return (
        {row["key"]: row for row in export["records"] + export["items"]},
        sent,
        render_document("export", export),
    )


async def test_values_are_decoded_where_that_says_more(tmp_path):
    pickled = zlib.compress(pickle.dumps({"name": "Лев", "inner": json.dumps({"town": "Huế"})}))
    writes = [
        ("MSET", "ann:plain", "Лев", "ann:pickled", pickled, "ann:binary", b"\xff\0"),
        ("HSET", "ann:hash", "name", "Nguyễn", "avatar", b"\xff"),
        ("RPUSH", "ann:list", "plain", '{"a": "\\u041b"}'),
        ("XADD", "ann:stream", "1-1", "cart", "a:1:{i:0;i:2;}"),
        ("ZADD", "ann:scores", 3, "tea"),
    ]
    rows, sent, page = await export_after(tmp_path, writes, own=OWN)
    assert {key: row.get("decoded") for key, row in rows.items()} == {
        "ann:plain": None,
        "ann:pickled": {"name": "Лев", "inner": {"town": "Huế"}},
        "ann:binary": None,
        "ann:hash": {"name": "Nguyễn", "avatar": {"base64": "/w=="}},
        "ann:list": ["plain", {"a": "Л"}],
        "ann:stream": [{"id": "1-1", "fields": {"cart": [2]}}],
        "ann:scores": None,
    }
    assert base64.b64decode(rows["ann:pickled"]["value"]) == pickled and rows["ann:scores"]["value"] == [
        ["tea", 3]
    ]
    assert all(text in sent and text in page for text in ("Лев", "Huế", "Nguyễn"))
    assert "list with scores" in page and "zset" not in page


async def test_places_have_coordinates(tmp_path):
    writes = [
        ("GEOADD", "ann:trips", 6.9603, 50.9375, "Köln"),
        ("GEOADD", "map:all", 9.99, 48.4, "ann", 1, 1, "ben"),
    ]
    rows, _, page = await export_after(
        tmp_path, writes, own=OWN | {"scores": "Position"}, map=BY_NAME | {"scores": "Position"}
    )
    places = [rows["ann:trips"]["decoded"][0], rows["map:all"]["decoded"]]
    assert [(each["member"], round(each["longitude"], 4), round(each["latitude"], 4)) for each in places] == [
        ("Köln", 6.9603, 50.9375),
        ("ann", 9.99, 48.4),
    ]
    assert "places on a map" in page and str(int(rows["map:all"]["score"])) not in page


async def test_no_secret_is_shown_wherever_it_lies(tmp_path):
    nested = base64.b64encode(pickle.dumps([{"Api-Key": "SECRET-2"}])).decode()
    task = {"body": json.dumps({"password": "SECRET-3"}), "kwargsrepr": "{'password': 'SECRET-3'}"}
    writes = [
        ("HSET", "ann:hash", "town", "Ulm", "PasswordHash", "SECRET-1", "seed", "SECRET-0"),
        ("MSET", "ann:nested", json.dumps({"inner": nested}), "ann:task", json.dumps(task)),
        ("XADD", "ann:stream", "*", "access_token", "SECRET-4"),
        ("SET", "ann:deep", "[" * 200 + '{"password": "SECRET-5"}' + "]" * 200),
        ("HSET", "all:sessions", "SECRET-6", "ann"),
        ("HSET", "open:ann", "password", "shown"),
    ]
    rows, sent, page = await export_after(
        tmp_path,
        writes,
        own=OWN | {"secretFields": ["SEED"]},
        all={"items": {"owner": {"from": "value"}}, "secretFields": ["*"]},
        open={"keys": ["open:{owner}"], "owner": {"from": "key"}, "secretFields": []},
    )
    assert rows.pop("open:ann")["value"] == {"password": "shown"}
    assert rows["ann:hash"]["decoded"] == {"town": "Ulm", "PasswordHash": "(secret)", "seed": "(secret)"}
    assert rows.pop("ann:deep")["withheld"] == "too_complex"
    assert {(row["value"], row["withheld"]) for row in rows.values()} == {(None, "secret")}
    assert "SECRET" not in sent + page and nested not in sent


async def test_the_page_says_where_other_people_s_entries_are_left_out_and_text_stays_text(tmp_path):
    writes = [("SADD", "ann:friends", "ben", "cy"), ("SET", "ann:note", '{"<b>": "<script>\\u202e\\u009b"}')]
    _, sent, page = await export_after(tmp_path, writes, own=OWN | BY_NAME)
    assert "2 entries about other people are left out here" in page
    assert "<script>" not in page and "<b>" not in page
    assert "\u202e" not in sent and "\x9b" not in sent


@pytest.mark.parametrize(
    "value",
    [
        json.dumps({"kwargs": {"recovery_codes": ["LEAK1"]}, "kwargsrepr": "{'recovery_codes': ['LEAK1']}"}),
        json.dumps({"password": "LEAK" * 30, "description": f"f(7, password='{'LEAK' * 10}...)"}),
        json.dumps({"token": "LEAK12345", "seen": {"LEAK12345": 1}}),
        json.dumps({"otp": 918273, "code": 918273}),
        json.dumps({"headers": [["Authorization", "LEAK"]], "HTTP_AUTHORIZATION": "LEAK"}),
        json.dumps({"sessionAttr:otp": "LEAK"}),
        pickle.dumps({"token": "a", b"token": "LEAK"}),
        '{"a": 1}\n{"password": "LEAK"}\n{"b": 2}',
        '{"name": "Ann", "password": "LEAK',
        '{"n": ' + "9" * 5000 + ', "password": "LEAK"}',
        "https://example.org/reset?user=7&token=LEAK",
    ],
    ids=range(11),
)
async def test_no_secret_is_shown_where_a_value_repeats_it_or_only_nearly_is_a_document(tmp_path, value):
    rows, sent, page = await export_after(tmp_path, [("SET", "ann:1", value)], own=OWN)
    assert (rows["ann:1"]["value"], rows["ann:1"]["withheld"]) == (None, "secret")
    assert not any(secret in sent + page for secret in ("LEAK", "918273"))


async def test_text_that_only_speaks_of_secrets_stays_and_a_session_s_own_id_does_not(tmp_path):
    session, prose = "s3ss10n-1d-0123456789", "My password: I forgot it. a=1, {'token': None"
    writes = [("SET", "ann:note", prose), ("SET", f"s:{session}", json.dumps({"user": "ann", "id": session}))]
    sessions = {"owner": {"from": "value", "path": "/user"}, "secretKeys": True}
    rows, sent, _ = await export_after(tmp_path, writes, own=OWN | {"keys": ["{owner}:note"]}, s=sessions)
    assert rows["ann:note"]["value"] == prose and len(rows) == 2 and session not in sent
