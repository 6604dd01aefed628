"""What a PrivacyOfficer may do through the API and RESP, and what the log and the downloads say of it."""

import csv
import io
import json
import re
import time
from base64 import b64encode
from datetime import UTC, datetime, timedelta

import pytest
import redis

from gdpruler.commands.table import COMMANDS
from tests.support.front import call, command, larger_shop, resource, shared_data
from tests.support.servers import Up, eventually
from tests.support.wire import Wire

SECRET = "73219846"
DECLARED = {
    "dataSubjects": ["=patients"],
    "dataCategories": ["health"],
    "transfers": [{"country": "India", "recipient": "Lab Ltd", "safeguards": "standard clauses"}],
}


@pytest.fixture(scope="module")
def up(tmp_path_factory, idp):
    oidc = {"issuer": idp.url, "audience": "shop"}
    manifests = larger_shop(
        *shared_data(),
        resource("PrivacyOfficer", "officer", credential={"secretRef": {"name": "officer"}}),
        resource(
            "PrivacyOfficer", "team", credential={"oidc": oidc | {"claim": "groups", "value": "privacy"}}
        ),
        resource(
            "DataPolicy", "labs", keys=["lab:{owner}"], owner={"from": "key"}, purposes=["orders"], **DECLARED
        ),
        oidc=oidc,
        contacts={"controller": "Shop Ltd"},
    )
    with Up(tmp_path_factory.mktemp("up"), manifests=manifests) as running:
        yield running
    assert "Traceback" not in running.output, running.output


def console(up, entity):
    cookie = call(up, None, "POST", "/console/sign-in", f"token={up.token(entity)}").headers["Set-Cookie"]
    return lambda path, form=None: call(
        up, None, "POST" if form else "GET", f"/console/{path}", form, {"Cookie": cookie.partition(";")[0]}
    )


def table(reply):
    assert reply.headers["Content-Type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(reply.body.decode("utf-8-sig"))))


def test_no_command_query_route_or_page_gives_an_officer_a_value(up):
    shop = up.client("shop-api")
    shop.set("vic:string", SECRET)
    shop.hset("vic:hash", "0", SECRET)
    shop.rpush("vic:list", SECRET)
    shop.sadd("vic:set", SECRET)
    shop.zadd("vic:zset", {SECRET: 1})
    shop.xadd("vic:stream", {"0": SECRET})
    shop.hset("board:names", "vic", SECRET)
    keys = [*(key.decode() for key in shop.keys("vic:*")), "board:names"]
    shapes = ("K", "K 0", "K vic", "K 0 -1", "K - +", "K K", "1 K", "K 0 GET", "STREAMS K 0", "K K LEFT LEFT")
    names = COMMANDS.keys() - {
        b"quit",
        b"reset",
        b"gdpr.export",
        b"gdpr.erase",
        b"gdpr.alias",
        b"gdpr.consent",
    }
    requests = [
        [name, *shape.replace("K", key).split()] for name in names for key in keys for shape in shapes
    ]
    requests += [["eval", "return redis.call('get', KEYS[1])", 1, "vic:string"], ["gdpr.as", "vic"]]
    requests += [["gdpr.explain", key, "shop-api", "ITEM", "vic"] for key in keys] + [
        ["gdpr.meta", k] for k in keys
    ]
    queries = ['query(get("vic:string"))', 'query(getm(""))', 'query(getm("", metadata))', "query(getLogs())"]
    queries += [f"{query} & sessionKey(vic)" for query in queries]
    requests += [["gdpr.query", query] for query in queries]

    def leaks(entity, wanted):
        wire = Wire(up.port)
        wire("auth", entity, up.token(entity))
        return [request for request in wanted if SECRET in repr(wire(*request))]

    assert leaks("officer", requests) == []
    reads = [r for r in requests if r[0] in (b"get", b"hget", b"lrange", b"smembers", b"zrange", b"xrange")]
    assert {request[1] for request in leaks("shop-api", reads)} == set(keys)
    replies = [call(up, "officer", "POST", "/v1/query", query) for query in queries]
    replies += [call(up, "officer", "GET", f"/v1/keys/vic:string{as_}") for as_ in ("", "?as=vic")]
    replies += map(console(up, "officer"), ("owner?id=vic", "erase?id=vic", "log", "log?format=json"))
    assert not any(SECRET in reply.text for reply in replies)
    with pytest.raises(redis.exceptions.NoPermissionError):
        up.client("officer").execute_command("SUBSCRIBE", "vic:news")


def test_an_export_is_logged_even_where_the_owner_turned_logging_off(up, idp):
    wanda = redis.Redis(port=up.port, password=idp.token("wanda"))
    wanda.execute_command("GDPR.QUERY", 'query(put("notes-of-wanda", "text")) & monitor(false)')
    assert call(up, "officer", "GET", "/v1/owners/wanda/export").json["records"][0]["value"] == "text"
    entries = call(up, "dpa", "GET", "/v1/audit?owner=wanda&entity=officer").json["entries"]
    assert [(entry["operation"], entry["key"]) for entry in entries] == [
        ("export", "notes-of-wanda"),
        ("export", None),
    ]


def test_an_officer_narrows_but_neither_widens_nor_administers(up):
    officer = up.client("officer")
    officer.execute_command("GDPR.CONSENT", "xena", "OBJECT", "analytics")
    officer.execute_command("GDPR.ALIAS", "xena", "x2")
    for refused in (("GDPR.CONSENT", "xena", "UNOBJECT", "analytics"), ("SET", "xena:a", 1), ("FLUSHALL",)):
        with pytest.raises(redis.exceptions.NoPermissionError):
            officer.execute_command(*refused)


def test_a_token_is_the_teams_only_if_the_sign_in_names_it(up, idp):
    def export(name, token):
        basic = b64encode(f"{name}:{token}".encode()).decode()
        return call(
            up, None, "GET", "/v1/owners/yara/export", headers={"Authorization": f"Basic {basic}"}
        ).status

    member = idp.token("u1", groups=["privacy"], email="pat@shop.example", email_verified="true")
    unverified = idp.token("u2", groups="privacy", email="boss@shop.example", email_verified="false")
    assert [export("team", member), export("team", unverified)] == [200, 200]
    assert [export("", member), export("officer", member), export("team", idp.token("u3"))] == [403, 401, 401]
    handled = call(up, "dpa", "GET", "/v1/requests?owner=yara").json["entries"]
    assert [(entry["entity"], entry["person"]) for entry in handled] == [
        ("team", "u2"),
        ("team", "pat@shop.example"),
    ]
    as_owner = {"Authorization": f"Bearer {idp.token('yara')}"}
    assert "pat@" not in call(up, None, "GET", "/v1/audit", headers=as_owner).text


@pytest.mark.slow
def test_a_session_ends_with_its_token_or_its_credential(up, idp):
    def session(**claims):
        wire = Wire(up.port)
        wire("auth", "team", idp.token("u1", groups=["privacy"], **claims))
        assert "records" in repr(wire("gdpr.status"))
        return lambda: "NOAUTH" in repr(wire("gdpr.status"))

    lasting = session()
    eventually(session(exp=int(time.time()) + 3))
    assert not lasting()
    up.edit("all.yaml", lambda text: text.replace("value: privacy", "value: others"))
    assert lasting()
    up.edit("all.yaml", lambda text: text.replace("value: others", "value: privacy"))


def test_a_form_that_is_sent_twice_erases_once_and_its_receipt_outlasts_a_restart(up):
    visit, shop = console(up, "officer"), up.client("shop-api")
    shop.set("zoe:old", 1)
    hidden = re.findall(r'name="(csrf|once)" value="(.+?)"', visit("erase?id=zoe").text)
    form = "&".join(map("=".join, dict(hidden).items())) + "&confirm=zoe&block=0"
    location = visit("erase?id=zoe", form).headers["Location"]
    shop.set("zoe:new", 1)
    assert visit("erase?id=zoe", form).headers["Location"] == location and shop.exists("zoe:new")
    up.restart()
    path = f"/v1/receipts/{re.search('receipt=([0-9a-f]+)', location)[1]}"
    assert call(up, "dpa", "GET", path).json["erased"] == 1
    assert [call(up, entity, "GET", path).status for entity in ("alice", "analytics")] == [404, 403]


def test_a_retention_says_first_what_it_would_delete(up):
    visit, shop = console(up, "officer"), up.client("shop-api")
    shop.mset({"rae:a": 1, "rae:b": 1, "invoice:rae:1": 1})
    shop.sadd("board:old", "rae")
    time.sleep(0.01)
    assert "only 180 days?" in visit("consent?id=rae&change=RETAIN&item=6+months").text
    assert "Nothing is deleted at once" in visit("consent?id=rae&change=RETAIN&item=6m").text
    assert "deletes <strong>2 records and 1 item<" in visit("consent?id=rae&change=RETAIN&item=5ms").text
    assert shop.exists("rae:a", "rae:b", "invoice:rae:1") == 3
    shop.execute_command("GDPR.CONSENT", "rae", "RETAIN", "5ms")
    assert (shop.exists("rae:a", "rae:b", "invoice:rae:1"), shop.scard("board:old")) == (1, 0)


def test_a_date_alone_is_that_whole_day_in_utc(up):
    up.client("shop-api").set("day:a", 1)
    written = call(up, "dpa", "GET", "/v1/audit?key=day:a").json["entries"][0]["time"]
    day = datetime.fromisoformat(written).astimezone(UTC).date()

    def found(window):
        return len(call(up, "dpa", "GET", f"/v1/audit?key=day:a&entity=shop-api&{window}").json["entries"])

    assert found(f"since={day}&until={day}") == found(f"since={day}+00:00") == 1
    assert found(f"until={day - timedelta(1)}") == found(f"since={day + timedelta(1)}") == 0
    assert found(f"since={day:%d.%m.%Y}&until={written[:16]}") == 1
    assert "2026-12-22" in call(up, "dpa", "GET", "/v1/audit?since=soon").json["message"]
    shown = command(
        "audit", "show", "--key=day:a", f"--since={day}", f"--until={day}", "--url", up.url("dpa")
    )
    assert "shop-api" in shown.stdout


def test_downloads_are_whole_and_text_stays_text(up):
    shop = up.client("shop-api")
    shop.mset({"=cmd|x:a": 1, "007:a": 1, 'zoë\n,":a': 1} | {f"bulk:{n}": n for n in range(6000)})
    rows = table(call(up, "officer", "GET", "/v1/audit/download?format=csv&entity=shop-api"))
    rows = [row for row in rows if row["operation"] != "note"]
    assert {"'=cmd|x", "'007", 'zoë\\n,"'} <= {row["owner"] for row in rows}
    as_json = call(up, "officer", "GET", "/v1/audit/download?entity=shop-api")
    assert (
        as_json.headers["Transfer-Encoding"] == "chunked" and len(as_json.json["entries"]) == len(rows) > 6000
    )
    assert call(up, "analytics", "GET", "/v1/audit/download?format=csv").status == 403
    breach = table(call(up, "dpa", "GET", "/v1/reports/breach?entity=shop-api&format=csv"))
    assert next(row["recordsWritten"] for row in breach if row["owner"] == "bulk") == "6000"


def test_the_record_of_processing_and_an_export_repeat_what_was_declared(up, tmp_path):
    rows = table(call(up, "dpa", "GET", "/v1/reports/processing?format=csv"))
    labs = next(row for row in rows if row["Activity"] == "labs")
    assert (labs["Controller"], labs["Categories of people"], labs["Categories of data"]) == (
        "Shop Ltd",
        "'=patients",
        "health",
    )
    assert labs["Transfers to third countries"] == "India to Lab Ltd, standard clauses"
    command("report", "-o", tmp_path / "record.csv", "--url", up.url("officer"))
    assert labs in csv.DictReader((tmp_path / "record.csv").open())
    up.client("shop-api").set("lab:ann", 1)
    exports = [
        json.loads(up.client("officer").execute_command("GDPR.EXPORT", name)) for name in ("ann", "bob")
    ]
    assert [each["transfers"] for each in exports] == [DECLARED["transfers"], []]


def test_the_compression_level_applies_at_once_and_every_level_reads_back(up):
    def bytes_for(count):
        def size():
            call(up, "dpa", "GET", "/v1/audit?limit=1")  # waits for the disk
            return call(up, "dpa", "GET", "/v1/status").json["log"]["bytes"]

        before = size()
        reads = up.client("shop-api").pipeline(transaction=False)
        for _ in range(count):
            reads.get("zip:a")
        reads.execute()
        return size() - before

    up.client("shop-api").set("zip:a", 1)
    compressed = bytes_for(2000)
    up.edit(
        "all.yaml", lambda text: text.replace("  contacts:", "  audit: {compressionLevel: 0}\n  contacts:")
    )
    assert bytes_for(2000) > 2000 * 25 > 2 * compressed
    assert len(call(up, "dpa", "GET", "/v1/audit/download?key=zip:a&entity=shop-api").json["entries"]) == 4001
