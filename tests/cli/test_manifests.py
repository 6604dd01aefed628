import json
import re

import pytest
import yaml

from gdpruler.resources.credentials import hash_token
from tests.support.front import command, larger_shop, resource
from tests.support.servers import SHOP

# In the form of the paper's listing, which is not quite JSON.
DEFAULTS = """// an owner
{"sessionKey":Zoe_1_key, "default_policy": {
  "purpose":[ads,orders], "share":[mailer_key],
  "objection":["profiling,scoring"], "expTime":[30d],
  "origin":["https://example.org/{join}"], "monitor":["false"]}}
// a processor
{"sessionKey":mailer_key,
 "default_policy": {"purpose":[ads]}}
"""


def test_check_summarises_or_lists_every_fault(tmp_path):
    result = command("check", "-f", SHOP)
    assert (result.exit_code, "1 policy, 2 owners, 2 processors" in result.stdout) == (0, True)
    broken = tmp_path / "all.yaml"
    broken.write_text(larger_shop().replace("90d", "90").replace("legalBasis", "basis"))
    result = command("check", "-f", broken)
    assert (result.exit_code, len(re.findall(rf"(?m)^{broken}:\d+: ", result.stderr))) == (1, 2)
    assert len(json.loads(command("check", "-f", broken, "--json").stdout)["faults"]) == 2
    assert command("check", "-f", "-", input=larger_shop()).exit_code == 0


ITEMS = {"from": "name", "pattern": "user:{owner}"}
HOLD = {"hold": {"purposes": ["tax"], "reason": "tax law"}, "retention": "10y"}


@pytest.mark.parametrize(
    ("spec", "line"),
    [
        ({"keys": ["a:{owner}:*", "cart:{owner}"]}, "cart:{owner}"),
        ({"keys": ["cart:{owner}"], "owner": {"from": "key", "format": "int"}}, None),
        ({"items": {"owner": ITEMS}}, "pattern:"),
        ({"items": {"owner": ITEMS | {"format": "uuid"}}}, None),
        ({"legalBasis": "legal_obligation"}, "legalBasis:"),
        ({"legalBasis": "Art. 6(1)(c)"}, "legalBasis:"),
        ({"legalBasis": "legal_obligation", **HOLD}, None),
        ({"legalBasis": "Art. 6(1)(b) contract"}, None),
    ],
)
def test_check_warns_of_traps_and_still_passes(tmp_path, spec, line):
    spec = {"keys": ["a:{owner}:*"], "owner": {"from": "key"}, "purposes": ["tax"]} | spec
    file = tmp_path / "all.yaml"
    file.write_text(resource("CompliantStore", "shop") + resource("DataPolicy", "p", **spec))
    lines = [at for at, text in enumerate(file.read_text().splitlines(), 1) if line and line in text]
    result = command("check", "-f", file)
    assert result.exit_code == 0 and len(lines) == bool(line)
    assert re.findall(rf"(?m)^{file}:(\d+): warning: ", result.stderr) == list(map(str, lines))
    warnings = json.loads(command("check", "-f", file, "--json").stdout)["warnings"]
    assert [(each["file"], each["line"]) for each in warnings] == [(str(file), at) for at in lines]


def test_a_token_matches_its_hash():
    made = json.loads(command("token", "--json").stdout)
    assert made["tokenSha256"] == hash_token(made["token"])
    assert made["token"] not in command("token").stdout
    assert (
        command("token", "--stdin", input=made["token"] + "\n").stdout
        == f"tokenSha256: {made['tokenSha256']}\n"
    )


def test_converted_policies_are_valid_and_decide_the_same(tmp_path):
    output = tmp_path / "converted.yaml"
    assert command("convert", "-", "-o", output, input=DEFAULTS).exit_code == 0
    owner = next(
        item["spec"] for item in yaml.safe_load_all(output.read_text()) if item["kind"] == "DataOwner"
    )
    assert (owner["id"], owner["objections"], owner["retention"]) == (
        "Zoe_1",
        ["profiling", "scoring"],
        "30d",
    )
    assert (owner["origin"], owner["monitor"]) == ("https://example.org/{join}", False)
    assert command("explain", "-f", output, "Zoe_1:x", "mailer").stdout.startswith("read: allow")


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("objection", "objections", ":4: objections: unknown field"),
        ("[30d]", "[30]", "no unit"),
        ("[ads]}}", "[ads]", "syntax"),
    ],
)
def test_convert_names_what_it_cannot_read(old, new, fault):
    result = command("convert", "-", input=DEFAULTS.replace(old, new))
    assert (result.exit_code, result.stdout) == (1, "")
    assert fault in result.stderr


def test_the_shop_passes_its_cases():
    result = command("test", "-f", SHOP, SHOP / "tests" / "cases.yaml")
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (0, "8 passed, 0 failed")


@pytest.mark.parametrize(
    ("case", "status", "words"),
    [
        ("entity: analytics, key: 'review:x', expect: would-deny, reason: not_shared", 0, "ok"),
        ("entity: recommender, key: 'x:1', consent: [WITHDRAW recommendations], expect: deny", 0, "ok"),
        ("entity: recommender, key: 'x:1', pins: {share: []}, expect: deny, reason: not_shared", 0, "ok"),
        ("entity: web, actFor: bob, key: 'sess:1', owner: alice, expect: deny, reason: not_owner", 0, "ok"),
        ("entity: shop-api, actFor: bob, key: 'bob:1', expect: deny, reason: role", 0, "ok"),
        ("entity: dpa, key: 'x:1', operation: metadata, expect: allow", 0, "ok"),
        (
            "entity: analytics, key: 'alice:1', expect: allow",
            1,
            ":2: analytics read alice:1: expected allow, got deny",
        ),
        ("entity: analytics, key: 'alice:1', expect: deny, reason: role", 1, "got deny (objection)"),
        (
            "entity: analytcs, key: 'alice:1', expect: deny",
            1,
            ":2: the manifests have no entity named analytcs",
        ),
        ("entity: dpa, key: 'alice:1', expect: deny, reasons: role", 1, "did you mean reason?"),
    ],
)
def test_cases(tmp_path, case, status, words):
    (tmp_path / "all.yaml").write_text(larger_shop())
    (tmp_path / "cases.yaml").write_text(f"cases:\n  - {{{case}}}\n")
    result = command("test", "-f", tmp_path, tmp_path / "cases.yaml")
    assert result.exit_code == status
    assert words in result.output


def test_no_cases_is_not_a_pass(tmp_path):
    (tmp_path / "cases.yaml").write_text("cases: []")
    assert command("test", "-f", SHOP, tmp_path / "cases.yaml").exit_code == 1
