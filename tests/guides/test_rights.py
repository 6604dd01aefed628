"""The guides for privacy officers run as printed, and their reference pages list what the code has."""

import ast
import csv
import importlib
import json
import re
import typing

import pytest

from gdpruler.client import results
from gdpruler.commands.table import COMMANDS
from gdpruler.http.pages import words
from gdpruler.monitor.maintenance.transfers import _ANNOUNCEMENTS
from tests.support.guides import MAKE_RUN, follow, section
from tests.support.notices import SECRET, Receiver
from tests.support.servers import ROOT

AS = """
url() { echo "redis://$1:$(cat .data/keys/tokens/$1)@127.0.0.1:6380"; }
as() { redis-cli --no-auth-warning -u "$(url $1)" "${@:2}"; }
"""


def listed(page, heading, table=0):
    """Return the names in the first column of a table under the heading of a reference page."""
    text = section((ROOT / "docs" / "reference" / page).read_text(), heading)
    rows = re.findall(r"(?m)^\|[-|]+\|\n((?:\|.*\n)+)", text)[table].splitlines()
    return {name for row in rows for name in re.findall(r"`(.+?)`", row.split("|")[1])}


def fields(*kinds):
    return {name for kind in kinds for name in kind.__annotations__}


def lines_of(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


@pytest.mark.parametrize(
    ("heading", "table", "names"),
    [
        ("Exports", 0, fields(results.Export)),
        ("Records and items", 0, fields(results.RecordResult, results.ItemResult)),
        ("Records and items", 1, words._WITHHELD.keys() - {"too_long"}),
        ("Recipients", 0, fields(results.Recipient)),
        ("Periods without a log", 0, words._UNLOGGED.keys()),
        ("Receipts", 0, fields(results.Receipt)),
        ("The counts of a search", 0, fields(results.SearchCounts)),
        ("Caveats", 0, set(typing.get_args(results.Caveat))),
        ("Metadata", 0, fields(results.MetadataResult)),
        ("Consent", 0, fields(results.ConsentResult)),
        ("The list of requests", 1, words._NOTICE_STATES.keys() | {"confirmed"}),
        ("Notices", 0, words._NOTICES.keys()),
        ("Notices", 1, fields(results.NoticeResult)),
    ],
)
def test_the_page_on_rights_lists_every_field_and_code(heading, table, names):
    assert listed("rights.md", heading, table) == names


def test_the_page_on_log_entries_lists_every_field():
    assert listed("log-entries.md", "Fields") == fields(results.LogEntryResult)


# The functions that are told an entry's operation, and which argument that is.
OPERATION_ARGUMENT = {
    **dict.fromkeys(("record", "system_context", "context"), 0),
    **dict.fromkeys(("note", "note_for_each", "note_record", "refuse", "permit_overseer"), 1),
    **dict.fromkeys(("_log", "_permit"), 1),
    **dict.fromkeys(("permit", "Context"), 2),
    "_log_removals": 3,
}


def enforcer_modules():
    for package in ("audit", "cluster", "http", "monitor", "runtime"):
        for path in (ROOT / "sidecar" / "gdpruler" / package).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT / "sidecar").with_suffix("").parts)
            yield name, ast.parse(path.read_bytes())


def operation_in(call, module):
    """Return the operation that a call logs, if it is a literal or a constant."""
    function = getattr(call.func, "attr", None) or getattr(call.func, "id", None)
    place = OPERATION_ARGUMENT.get(function, len(call.args))
    match call.args[place:]:
        case [ast.Constant(str(operation)), *_]:
            return operation
        case [ast.Name(name), *_] if name.isupper():
            return getattr(importlib.import_module(module), name)
    return None


def test_the_page_on_log_entries_lists_every_operation():
    logged = {operation for operation, _ in _ANNOUNCEMENTS.values()}
    literals = set()
    for module, tree in enforcer_modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant):
                literals.add(node.value)
            elif isinstance(node, ast.Call) and isinstance(operation := operation_in(node, module), str):
                logged.add(operation)
    page = (ROOT / "docs" / "reference" / "log-entries.md").read_text()
    headings = re.findall(r"(?m)^## (Operations .*|The enforcer's own .*|Rows .*)", page)
    documented = set().union(*(listed("log-entries.md", heading) for heading in headings))

    assert {"start", "gap", "repeat_erasure", "auth"} <= logged
    # Only a summary, which nobody is shown, has entries without an operation.
    assert logged - {name.decode() for name in COMMANDS} - documented == {""}
    assert documented - literals == set()


@pytest.mark.slow
def test_answering_requests(tmp_path):
    sections = ("Connect to the example shop", "Make the request", "Check a receipt")
    after = "gdpruler consent alice --json > consent.json"
    follow("how-to/answer-requests.md", tmp_path, sections=sections, before=MAKE_RUN, after=after)

    assert "dark mode" in (tmp_path / "answer.html").read_text()
    receipt = json.loads((tmp_path / "receipt.json").read_text())
    assert (receipt["erased"], receipt["caveats"], receipt["reference"]) == (1, [], "DSR-125")
    consent = json.loads((tmp_path / "consent.json").read_text())
    assert "recommendations" in consent["objections"]
    assert consent["blockedUntil"]


@pytest.mark.slow
def test_an_officer_connects_over_tls(tmp_path):
    before = """
    cp -r policies/shop shop
    echo '{apiVersion: gdpruler.io/v1alpha1, kind: PrivacyOfficer, metadata: {name: privacy-team},
      spec: {store: shop, credential: {secretRef: {name: privacy-team, key: token}}}}' > shop/officer.yaml
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.crt \\
      -subj /CN=shop -addext subjectAltName=DNS:localhost
    gdpruler up -f shop --data data --port 6380 --http-port 8080 --tls-cert tls.crt --tls-key tls.key \\
      > enforcer.log 2>&1 &
    until grep -q ready: enforcer.log; do kill -0 $!; sleep 0.1; done
    TOKEN=$(cat data/keys/tokens/privacy-team)
    kubectl() { [ $1 = port-forward ] || cat tls.crt; }
    """
    sections = ["Connect to a store on Kubernetes"]
    after = "gdpruler consent bob --json > consent.json"
    follow("how-to/answer-requests.md", tmp_path, sections=sections, before=before, after=after)

    assert json.loads((tmp_path / "consent.json").read_text())["owner"] == "bob"


@pytest.mark.slow
def test_several_stores(tmp_path):
    before = f"{MAKE_RUN}{AS}as shop-api SET alice:preferences dark-mode"
    after = "gdpruler erase alice --stores stores.yaml --reference T-4711 > again.json"
    follow("how-to/several-stores.md", tmp_path, before=before, after=after)

    assert "dark-mode" in (tmp_path / "answer" / "shop.html").read_text()
    assert "dark-mode" not in (tmp_path / "answer" / "outlet.html").read_text()
    result = json.loads((tmp_path / "result.json").read_text())
    erased = {each["store"]: each["receipt"]["erased"] for each in result["stores"]}
    assert erased == {"shop": 1, "outlet": 0}
    assert len(list((tmp_path / "receipts").iterdir())) == 2
    assert json.loads((tmp_path / "again.json").read_text()) == result


@pytest.mark.slow
def test_consent(tmp_path):
    follow("how-to/consent.md", tmp_path)

    with (tmp_path / "exported.csv").open() as file:
        rows = {(row["owner"], row["change"].lower(), row["purpose"]): row for row in csv.DictReader(file)}
    assert rows["carol", "grant", "marketing"]["reference"] == "banner-v3"
    assert rows["carol", "grant", "marketing"]["expires"]
    assert rows["dave", "withdraw", "recommendations"]["reference"] == "DSR-17"
    assert {("erin", "object", "marketing"), ("erin", "object", "analytics")} <= rows.keys()
    assert rows["frank", "withdraw", "recommendations"]["time"].startswith("2025-03-14T08:30")


@pytest.mark.slow
def test_notifying_processors(tmp_path):
    with Receiver().start() as webhook:
        replacing = {
            "whsec_$(openssl rand -base64 32)": SECRET,
            "https://recommender.example/gdpr": f"'{webhook.url}' --once",
        }
        printed = follow(
            "how-to/notify-processors.md", tmp_path, replacing=replacing, after="gdpruler notices"
        )

    # The objection was confirmed by hand.
    ((_, event),) = webhook.requests
    assert event["type"] == "notice.erasure"
    assert (event["data"]["owner"], event["data"]["reference"]) == ("alice", "DSR-123")
    assert "no notice is open" in printed


@pytest.mark.slow
def test_searching_the_log_and_checking_its_summaries(tmp_path):
    before = f"""{MAKE_RUN}{AS}
    as shop-api SET alice:preferences dark-mode
    as analytics GET alice:preferences
    """
    stop = "kill %1; wait %1"
    replacing = {"gdpruler audit verify .data": f"{stop}; gdpruler audit verify .data"}
    sections = ("Search", "Check the summaries")
    follow("how-to/audit-log.md", tmp_path, sections=sections, before=before, replacing=replacing)

    with (tmp_path / "denials.csv").open() as file:
        (denial,) = csv.DictReader(file)
    assert (denial["key"], denial["reason"]) == ("alice:preferences", "objection")


# The log grows all the time, and each step of a copy lasts until another checkpoint has been signed. So steps
# in the wrong order fail every time. `kubectl` stands in for a cluster, in which the shop is the pod shop-0.
UNDER_WRITES = r"""
as shop-api -r -1 -i 0.01 SET alice:preferences dark-mode > /dev/null &
checkpoint() { command curl -fsS http://127.0.0.1:8080/v1/checkpoint; }
until_signed() { local last=$(checkpoint); while [ "$(checkpoint)" = "$last" ]; do sleep 0.1; done; }
curl() { command curl "$@"; until_signed; }
tar() { command tar "$@" || [ $? = 1 ]; until_signed; }
kubectl() {
  case "$*" in
    'get configmap shop-witness -o jsonpath={.data.audit\.pub}') cat .data/keys/audit.pub ;;
    'get configmap shop-witness -o jsonpath={.data.shop-0\.checkpoint}') checkpoint; until_signed ;;
    'exec shop-0 -- tar -C /audit/log '*) tar -C .data/audit "${@:7}" ;;
    *) return 1 ;;
  esac
}
until_signed
"""


@pytest.mark.slow
@pytest.mark.parametrize("heading", ["Without Kubernetes", "On Kubernetes"])
def test_verifying_a_log_that_is_being_written(tmp_path, heading):
    after = """
    until_signed
    checkpoint > later
    gdpruler audit verify log --key audit.pub --checkpoint later 2> too-late.txt || true
    """
    before = MAKE_RUN + AS + UNDER_WRITES
    printed = follow("how-to/audit-log.md", tmp_path, sections=[heading], before=before, after=after)

    assert re.search(r"verifies: [1-9]", printed)
    assert "written after the checkpoint" in printed
    assert not (tmp_path / "log" / "checkpoint").exists()
    assert "cut or rolled back" in (tmp_path / "too-late.txt").read_text()


@pytest.mark.slow
def test_following_the_log(tmp_path):
    after = """
    as shop-api SET alice:preferences dark-mode
    until grep -qs alice:preferences audit.jsonl; do kill -0 $!; sleep 0.1; done
    kill $!
    wait $!
    as analytics GET alice:preferences
    until grep -q '"reason": "objection"' audit.jsonl; do
      gdpruler audit show --cursor audit.cursor --output audit.jsonl
    done
    """
    replacing = {"--output audit.jsonl": "--output audit.jsonl &"}
    follow("how-to/follow-the-log.md", tmp_path, before=MAKE_RUN + AS, after=after, replacing=replacing)

    entries = lines_of(tmp_path / "audit.jsonl")
    assert [entry["position"] for entry in entries] == list(range(len(entries)))
    assert entries[0].keys() == fields(results.LogEntryResult) | {"id", "log"}


@pytest.fixture(scope="module")
def evidence(tmp_path_factory):
    """Follow the guide on breaches, and return the folder of evidence."""
    folder = tmp_path_factory.mktemp("breach")
    until_refused = 'while redis-cli -u "$LEAKED_URL" PING 2> /dev/null | grep -q PONG; do sleep 0.1; done'
    follow("how-to/handle-a-breach.md", folder, before=MAKE_RUN, replacing={"sleep 2": until_refused})
    return folder / "evidence"


@pytest.mark.slow
def test_handling_a_breach(evidence):
    report = json.loads((evidence / "breach.json").read_text())
    assert {row["owner"]: row["reads"] for row in report["affected"]} == {"alice": 1, "carol": 1}
    assert report["totals"]["owners"] == 2
    assert report["caveats"] == []
    operations = [entry["operation"] for entry in lines_of(evidence / "entries.jsonl")]
    assert operations.count("mget") == 2
    assert report["denied"] == operations.count("auth") > 0


@pytest.mark.slow
def test_the_page_on_reports_lists_every_field(evidence):
    breach = json.loads((evidence / "breach.json").read_text())
    processing = json.loads((evidence / "processing.json").read_text())
    heading = listed("reports.md", "Reports")
    counts = listed("reports.md", "The counts")

    assert processing.keys() | {"ownersEstimated"} == heading | listed(
        "reports.md", "The record of processing"
    )
    assert processing["activities"][0].keys() == listed("reports.md", "Activities")
    assert processing["security"].keys() == listed("reports.md", "Security measures")
    assert breach.keys() == heading | listed("reports.md", "The breach report")
    assert breach["affected"][0].keys() == counts | listed("reports.md", "The people affected")
    assert breach["totals"].keys() == counts | {"owners", "listings"}
