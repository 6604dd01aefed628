"""Runs the examples on the pages about policy, and compares their lists with those of the code."""

import base64
import json
import re
import shlex

import hiredis
import pytest
import yaml

from gdpruler.cli.cases import Case
from gdpruler.documents.vocabulary import PERSON
from gdpruler.errors import CommandError
from gdpruler.policy import rules
from gdpruler.policy.facts import FACTS
from gdpruler.policy.field_names import USUAL_SECRETS
from gdpruler.policy.policies import Policies
from gdpruler.policy.times import parse_time
from gdpruler.resources.loading import load
from gdpruler.resources.models import API_VERSION
from gdpruler.resources.traps import traps
from gdpruler.resources.validation import validate
from tests.support.guides import follow, page_text, rows_in, section
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.servers import ROOT

OWNERSHIP = "explanation/ownership.md"
DECISIONS = "reference/decisions.md"
MANIFESTS = "reference/manifests.md"
RULES = "reference/rules.md"
VALUES = "reference/values.md"
TIMES = "reference/times.md"
QUERIES = "reference/queries.md"

# The callers that ownership.md introduces.
CALLERS = {
    ("DataController", "web"): {"purposes": ["service"]},
    ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
    ("DataProcessor", "books"): {"purposes": ["accounting"]},
    ("PrivacyOfficer", "officer"): {},
    ("DataOwner", "ann"): {},
    ("DataOwner", "bob"): {},
}
DAY_SECONDS = 86_400


def text_of(page, heading=None):
    text = page_text(page)
    return section(text, heading) if heading else text


def blocks(page, kind):
    fenced = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text_of(page))
    return [text for language, text in fenced if language == kind]


def rows(page, heading):
    """Return the cells of the section's tables, without the tables' heads."""
    return rows_in(text_of(page, heading))


def code_in(text):
    return re.findall(r"`([^`]+)`", text)


def first_column(page, heading):
    return [code for row in rows(page, heading) for code in code_in(row[0])]


def shop():
    resources = {}
    for name in ("policy", "owners", "entities"):
        for manifest in yaml.safe_load_all((ROOT / "policies" / "shop" / f"{name}.yaml").read_text()):
            spec = manifest["spec"]
            del spec["store"]
            spec.pop("credential", None)
            resources[manifest["kind"], manifest["metadata"]["name"]] = spec
    return resources


def store_of(page):
    """Return the resources that the page's examples assume."""
    if page == DECISIONS:
        return shop()
    specs = map(yaml.safe_load, blocks(page, "yaml"))
    return CALLERS | {("DataPolicy", f"example-{number}"): spec for number, spec in enumerate(specs)}


def with_policy(**spec):
    return CALLERS | {("DataPolicy", "example"): {"purposes": ["service"], **spec}}


# The examples.


async def full_reply(link, arguments):
    """Send a command and return its reply. Unlike a call of the link, this keeps an error's sentence."""
    link.writer.write(hiredis.pack_command(tuple(arguments)))
    while (reply := link.parser.gets()) is False:
        data = await link.reader.read(1 << 16)
        assert data, "the enforcer closed the connection"
        link.parser.feed(data)
    return reply


def as_redis_cli_prints(reply):
    if isinstance(reply, hiredis.ReplyError):
        return f"(error) {reply}"
    if isinstance(reply, int):
        return f"(integer) {reply}"
    if isinstance(reply, list):
        lines = [f"{number}) {as_redis_cli_prints(item)}" for number, item in enumerate(reply, 1)]
        return "\n".join(lines) or "(empty array)"
    return "OK" if reply == b"OK" else f'"{reply.decode()}"'


def shortened_like(shown, actual):
    """Return the actual JSON without the fields for which the shown JSON has an ellipsis."""
    if isinstance(shown, list) and len(shown) == len(actual):
        return [shortened_like(*pair) for pair in zip(shown, actual, strict=True)]
    if isinstance(shown, dict) and "…" in shown:
        return {name: None if name == "…" else shortened_like(shown[name], actual[name]) for name in shown}
    return actual


@pytest.mark.parametrize(
    ("page", "session"),
    [
        pytest.param(page, session, id=f"{page}-{number}")
        for page in (OWNERSHIP, DECISIONS, VALUES)
        for number, session in enumerate(blocks(page, "console"))
    ],
)
async def test_a_session_gets_the_replies_that_are_printed(tmp_path, page, session):
    steps = re.findall(r"(?m)^([\w-]+)> (.*)\n((?:(?![\w-]+> ).*\n)+)", session)
    assert "".join(f"{caller}> {command}\n{shown}" for caller, command, shown in steps) == session
    async with running(tmp_path, "rocksdb", store_of(page)) as store:
        for caller, command, shown in steps:
            reply = await full_reply(await store.connect(caller), shlex.split(command))
            if shown.startswith("{"):
                expected = json.loads(shown.replace("…", '"…": null'))
                assert shortened_like(expected, json.loads(reply)) == expected, command
            else:
                assert as_redis_cli_prints(reply) == shown.strip(), command


@pytest.mark.parametrize("page", [OWNERSHIP, VALUES])
def test_the_example_policies_are_valid_and_get_no_warning(page):
    bundle = bundle_of(store_of(page))
    assert bundle.policies
    assert validate([*bundle.policies, *bundle.entities], check_rule=rules.check_rule) == []
    warned_of = [fault.name for policy in bundle.policies for fault in traps(policy)]
    assert warned_of == []


def test_the_sources_in_the_tables_are_valid_and_name_every_kind():
    owners = [yaml.safe_load(code) for code in first_column(OWNERSHIP, "Records")]
    items = [yaml.safe_load(code) for code in first_column(OWNERSHIP, "Whose an item is")]
    for owner in owners:
        (policy,) = bundle_of(with_policy(keys=["k"], owner=owner)).policies
    assert {each["from"] for each in owners} == kinds_of(policy.spec.owner)
    for item in items:
        (policy,) = bundle_of(with_policy(keys=["k"], owner={"from": "none"}, items={"owner": item})).policies
    assert {each["from"] for each in items} == kinds_of(policy.spec.items.owner)


def kinds_of(source):
    return set(type(source).model_fields["from_"].annotation.__args__)


def owner_of(key, pattern, **source):
    policies = bundle_of(with_policy(keys=[pattern], owner={"from": "key", **source})).policies
    _, owner = Policies(policies).match(key.encode())
    return owner and owner.decode()


def test_key_patterns_find_the_owners_that_the_tables_give():
    examples = [code_in(" ".join(row[:3])) for row in rows(MANIFESTS, "Key patterns")]
    assert examples
    for pattern, key, owner in examples:
        assert owner_of(key, pattern) == owner

    by_format = {code_in(row[0])[0]: code_in(row[3]) for row in rows(OWNERSHIP, "Formats")}
    pattern, key, owner, other_key = by_format["int"]
    assert owner_of(key, pattern, format="int") == owner
    assert owner_of(other_key, pattern, format="int") is None
    pattern, key, owner = by_format["email"]
    assert owner_of(key, pattern, format="email") == owner


def test_the_example_manifest_fits_the_shop(tmp_path):
    manifest = blocks(MANIFESTS, "yaml")[0]
    assert yaml.safe_load(manifest)["apiVersion"] == API_VERSION
    (tmp_path / "carts.yaml").write_text(manifest)
    bundle = load([ROOT / "policies" / "shop", tmp_path], check_rule=rules.check_rule).bundle
    policy, owner = Policies(bundle.policies).match(b"cart:alice:7")
    assert (policy.name, owner) == ("carts", b"alice")


@pytest.mark.slow
def test_the_commands_on_manifests_run(tmp_path):
    cases = tmp_path / "cases.yaml"
    cases.write_text(blocks(MANIFESTS, "yaml")[1])
    printed = follow(MANIFESTS, tmp_path / "run", after=f"gdpruler test -f policies/shop {cases}")
    assert "ok: a withdrawal stops the recommender\n1 passed, 0 failed" in printed


@pytest.mark.slow
def test_explain_gives_the_reason(tmp_path):
    assert "objection" in follow(DECISIONS, tmp_path)


async def test_the_example_rules_deny_what_their_comments_say(tmp_path):
    (example,) = blocks(RULES, "yaml")
    resources = with_policy(
        keys=["{owner}:*"],
        owner={"from": "key"},
        purposes=["service", "marketing"],
        share=["mailer"],
        retention="30d",
        **yaml.safe_load(example),
    )
    async with running(tmp_path, "rocksdb", resources) as store:
        web = await store.connect("web")
        mailer = await store.connect("mailer")
        await web("SET", "ann:own", "v")
        await web("GDPR.QUERY", 'query(put("ann:bought", v)) & objOrig("partner.example/import")')
        assert await mailer("GET", "ann:own") == b"v"
        assert await mailer("GET", "ann:bought") == "NOPERM rule"
        assert await web("GET", "ann:bought") == b"v"

        store.clock.advance(24 * DAY_SECONDS)
        assert await mailer("GET", "ann:own") == "NOPERM rule"
        assert await web("GET", "ann:own") == b"v"


async def test_the_celery_example_finds_each_jobs_owner(tmp_path):
    def job(task, arguments, keywords):
        body = base64.b64encode(json.dumps([arguments, keywords, {}]).encode()).decode()
        return json.dumps({"headers": {"task": task}, "body": body})

    by_keyword = job("shop.tasks.send_invoice", ["bob"], {"user_id": "ann"})
    by_position = job("shop.tasks.send_invoice", ["ann"], {})
    nobodys = job("shop.tasks.restock", ["ann"], {})
    async with running(tmp_path, "rocksdb", store_of(VALUES)) as store:
        web = await store.connect("web")
        await web("RPUSH", "celery", by_keyword, by_position, nobodys)
        receipt = await ask(web, "GDPR.ERASE", "ann")
        assert (receipt["erasedItems"], receipt["caveats"]) == (2, ["unattributed"])
        assert await web("LRANGE", "celery", 0, -1) == [nobodys.encode()]


async def test_the_example_queries_do_what_their_comments_say(tmp_path):
    put, get, metadata, logs = blocks(QUERIES, "")[0].split("\n\n")
    async with running(tmp_path, "rocksdb", shop()) as store:
        api = await store.connect("shop-api")
        await api("SET", "alice:preferences", "expires in 90 days")
        assert await api("GDPR.QUERY", put) == b"OK"
        assert await api("GDPR.QUERY", get) == b"book"
        key, described = await api("GDPR.QUERY", metadata)
        assert (key, json.loads(described)["purposes"]) == (b"alice:purchase", ["orders"])
        assert len(await api("GDPR.QUERY", logs)) >= 3


def test_the_times_are_read_or_refused_as_the_tables_say():
    table = rows(TIMES, "Dates and times")
    dates, times, zones = [code_in(row[1]) for row in table[:3]]
    assert {parse_time(date) for date in dates} == {parse_time("2026-12-25")}
    for time in times:
        assert not parse_time(f"2026-12-25{'' if time.startswith('T') else ' '}{time}").relative
    for zone in zones:
        assert not parse_time(f"2026-12-25 05:39 {zone}").relative

    refused = [text for row in table[3:] for text in code_in(row[0])]
    assert refused
    for text in refused:
        with pytest.raises(CommandError):
            parse_time(text, now=1)


# What the prose promises a privacy officer, where no example shows it.


async def test_a_restriction_stops_reads_but_no_export_overwrite_or_erasure(tmp_path):
    async with running(tmp_path, "rocksdb", store_of(OWNERSHIP)) as store:
        web, ann, bob, officer = [await store.connect(name) for name in ("web", "ann", "bob", "officer")]
        await web("HSET", "message:1", "fromuid", "ann", "touid", "bob", "text", "hello")
        await web("SADD", "bob:followers", "ann")
        await ann("GDPR.CONSENT", "ann", "RESTRICT")

        assert await web("HGET", "message:1", "text") == "NOPERM restricted"
        assert await bob("HGET", "message:1", "text") == "NOPERM restricted"
        assert await bob("SMEMBERS", "bob:followers") == []
        assert await officer("GDPR.CONSENT", "ann", "UNRESTRICT") == "NOPERM role"

        (message,) = (await ask(officer, "GDPR.EXPORT", "ann"))["records"]
        assert message["value"]["text"] == "hello"
        bobs = {row["key"]: row["value"] for row in (await ask(bob, "GDPR.EXPORT", "bob"))["records"]}
        assert bobs == {"message:1": message["value"], "bob:followers": ["ann"]}
        assert await web("SET", "cart:ann:1", "book") == b"OK"
        assert await web("DEL", "cart:ann:1") == 1
        receipt = await ask(officer, "GDPR.ERASE", "ann")
        assert (receipt["erased"], receipt["erasedItems"]) == (1, 1)


async def test_a_corrected_manifest_gives_a_record_to_its_new_owner_after_the_grace(tmp_path):
    mistaken = with_policy(keys=["{owner}:*"], owner={"from": "key"})
    carts = {"keys": ["cart:{owner}"], "owner": {"from": "key"}, "purposes": ["service"]}
    async with running(tmp_path, "rocksdb", mistaken) as store:
        web = await store.connect("web")
        ann = await store.connect("ann")

        async def ann_reads_her_cart():
            return await ann("GET", "cart:ann") == b"book"

        await web("SET", "cart:ann", "book")
        assert (await ask(web, "GDPR.META", "cart:ann"))["owner"] == "cart"

        await store.apply(bundle_of(mistaken | {("DataPolicy", "carts"): carts}))
        (row,) = (await ask(web, "GDPR.EXPORT", "ann"))["records"]
        assert (row["value"], row["withheld"]) == (None, "reattributed")
        assert await ann("GET", "cart:ann") == "NOPERM not_owner"

        store.clock.advance(7 * DAY_SECONDS + 1)
        await until(ann_reads_her_cart)


# Lists that the code has too.


def test_the_reasons_are_listed_in_the_order_in_which_they_are_given():
    assert first_column(DECISIONS, "Denials") == list(rules.REASONS)


def test_every_permission_is_listed_and_those_of_a_datapolicy_come_first():
    listed = first_column(RULES, "Permissions")
    assert sorted(listed) == sorted(rules.PERMISSIONS)
    assert tuple(listed[: len(rules.RECORD_PERMISSIONS)]) == rules.RECORD_PERMISSIONS


def test_every_fact_is_listed_and_a_flag_reads_as_one():
    listed = {name: row[1].startswith("Whether") for row in rows(RULES, "Facts") for name in code_in(row[0])}
    assert listed == {name: fact.type == "flag" for name, fact in FACTS.items() if name != "time"}


def test_every_field_of_a_case_is_listed():
    fields = [field.alias or name for name, field in Case.model_fields.items()]
    assert sorted(first_column(MANIFESTS, "Test cases")) == sorted(fields)


def test_the_secret_names_and_the_names_for_people_are_listed():
    assert [name for row in rows(VALUES, "Secrets") for name in code_in(row[1])] == list(USUAL_SECRETS)
    listed = text_of(VALUES, "Terms").rpartition("follows them:")[2]
    assert set(re.findall(r"\w+", listed)) == PERSON
