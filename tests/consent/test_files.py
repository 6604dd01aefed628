"""`gdpruler consent import` and `consent export`."""

import csv
import io
import json

import pytest

from gdpruler.cli.consent_rows import ConsentFile
from gdpruler.cli.consent_tables import ConsentTable
from gdpruler.cli.consent_words import with_command_joined
from gdpruler.policy.times import format_time
from gdpruler.policy.typed_dates import DateHabits
from tests.cli.in_process import gdpruler
from tests.support.cluster import Cluster
from tests.support.consent import POLICY, RESOURCES, manifests
from tests.support.servers import Up

HEADER = "owner,change,purpose,time,reference\n"


@pytest.fixture
def up(tmp_path):
    mail = POLICY | {"keys": ["mail/{owner}"], "owner": {"from": "key", "format": "email"}}
    resources = RESOURCES | {
        ("DataPolicy", "mail"): mail,
        ("DataOwner", "ann"): {"objections": ["analytics"]},
    }
    with Up(tmp_path / "store", "rocksdb", manifests(resources)) as up:
        yield up
    assert "Traceback" not in up.output, up.output


def take_in(up, text, *options, entity="app", code=0):
    file = up.folder / "choices.txt"
    file.write_text(text)
    result = gdpruler("consent", "import", file, "--url", up.url(entity), "--json", *options, code=code)
    return result.stderr if code else {name: n for name, n in json.loads(result.stdout).items() if n}


def export(up, *options):
    return gdpruler("consent", "export", "--url", up.url("officer"), *options)


def ledger_entries(up):
    return json.loads(up.client("app").execute_command("GDPR.STATUS"))["ledger"]["entries"]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "zoë,withdraw,marketing,2024-03-14T09:30:00Z,T-1\n",
        "\ufeffOpt-outs;;\r\n\r\nUser ID;Action;Purposes;Date;Ticket\r\n"
        "zoë; Opt-Out ;marketing;14.03.2024 09:30;T-1\r\n;;;;",
        "TIME\tREFERENCE\tOWNER\tCHANGE\tPURPOSE\n3/14/2024 9:30 AM\tT-1\tzoë\tWITHDRAWN\tmarketing",
        HEADER + '"zoë",grant,marketing,2024-03-13,\nzoë,withdraw,marketing,"Mar 14, 2024 10:30 +01:00",T-1',
        '{"Owner": "zoë", "change": "withdraw", "items": ["marketing"], "at": 1710408600, "ref": "T-1"}\n\n',
    ],
)
def test_files_as_people_save_them(text):
    read = ConsentFile(ConsentTable(text.encode(), {}), {}, DateHabits())
    (choice,) = read.choices
    assert (read.faults, choice[:4], choice.reference) == ([], ("zoë", "", "WITHDRAW", "marketing"), "T-1")
    assert format_time(choice.at) == "2024-03-14T09:30:00.000000Z"


def test_a_faulty_row_is_named_before_anything_is_applied(up):
    good = "cy,withdraw,marketing,2024-03-14,\n"
    before = ledger_entries(up)
    for row, cause in {
        "di,withdraw,marketing,01/02/2024,": "--dates day-first",
        "di,withdraw,marketing,2024-02-30,": "the calendar has no",
        "di,withdraw,marketing,45365,": "is no time",
        "di,withdraw,marketing,2999-01-01,": "not between 1970 and now",
        "di,yes,marketing,2024-03-14,": "'yes' is no change",
        "di,withdraw,,2024-03-14,": "no purpose",
        "di,withdraw,news letter,2024-03-14,": "expected a purpose",
        "di,withdraw,marketing,2024-03-14,T-1,more": "more cells",
        "1.23457E+11,withdraw,marketing,2024-03-14,": "rounded",
        ",withdraw,marketing,2024-03-14,": "no owner",
        "d\u200bi,withdraw,marketing,2024-03-14,": "invisible",
        'di,withdraw,marketing,2024-03-14,"T\n' + good: "a quote",
        "di,grant,marketing,2024-03-14,": "only the owner",
    }.items():
        message = take_in(up, f"Opt-outs\n{HEADER}{good}{row}\n", entity="officer", code=1)
        assert "line 4: " in message and cause in message, message
    assert "line 1: it is above the header" in take_in(up, good + HEADER + good, code=1)
    assert "--column owner=" in take_in(up, "id,email,change\n", code=1)
    assert take_in(up, HEADER + good, "--dry-run") == {"dryRun": True, "choices": 1, "entered": 1}
    assert ledger_entries(up) == before


def test_options_fill_in_what_a_list_of_opt_outs_lacks(up):
    up.client("app").set("cy:a", 1)
    text = "Nr;Kunde;Datum\n1;cy;01/02/2024 10:00\n2;CY;\n"
    options = [
        "--column",
        "owner=Kunde",
        "--column",
        "time=Datum",
        "--change",
        "object",
        "--time",
        "2020-01-01",
    ]
    options += ["--purpose", "marketing,marketting", "--dates", "day-first", "--zone", "Europe/Berlin"]
    assert take_in(up, text, *options) == {"choices": 4, "entered": 4}
    assert '"cy","object","marketing","2024-02-01T09:00:00.000000Z"' in export(up).stdout
    file = up.folder / "more.csv"
    file.write_text(HEADER + "Cy,object,marketting,2024-01-01,")
    warned = gdpruler("consent", "import", file, "--url", up.url("app")).stderr
    assert "line 2: the store knows no purpose marketting" in warned and "it knows 'CY' and 'cy'" in warned


@pytest.mark.parametrize("form", ["csv", "jsonl"])
@pytest.mark.slow
def test_an_export_says_what_it_cannot_name_and_goes_back_in(up, tmp_path, form):
    named = ["007", "=1+1", "'=x", " padded", "#abc"]
    app = up.client("app")
    app.mset({f"{owner}:a": 1 for owner in named} | {"mail/di@example.org": 1})
    for owner in [*named, "Di@Example.org", "no-data"]:
        app.execute_command("GDPR.CONSENT", owner, "OBJECT", "marketing", "REFERENCE", "=T")
    take_in(
        up,
        HEADER
        + "007,grant,marketing,2024-01-01,form\n007,restrict,,2024-01-01,\n007,retain,9000d,2024-01-01,",
    )

    exported = export(up, "--format", form)
    if form == "csv":
        rows = list(csv.DictReader(io.StringIO(exported.stdout)))
        assert {row["owner"] for row in rows} == {"'007", "'=1+1", "#abc", "di@example.org", "ann", ""}
        assert {row["reference"] for row in rows} == {"'=T", "form", ""}
    else:
        rows = [json.loads(line) for line in exported.stdout.splitlines()]
        assert {row["owner"] for row in rows} == {*named, "di@example.org", "ann", None}
    assert f"warning: {sum(not row['owner'] for row in rows)} of them lack the id" in exported.stderr
    before = ledger_entries(up)
    assert take_in(up, exported.stdout, entity="officer") == {"choices": 12, "unchanged": 12}
    assert ledger_entries(up) == before

    ids = tmp_path / "ids.txt"
    ids.write_text("no-data\nDi@Example.org\n")
    with Up(tmp_path / "other", "rocksdb", manifests()) as other:
        assert "does not know that pseudonym" in take_in(other, exported.stdout, code=1)
        if form == "jsonl":
            whole = export(up, "--format", form, "--ids", ids)
            assert "warning" not in whole.stderr
            assert take_in(other, whole.stdout) == {"choices": 12, "entered": 12}
            assert json.loads(other.client("app").execute_command("GDPR.CONSENT", "007"))["restricted"]


@pytest.mark.parametrize(
    ("line", "command"),
    [
        ("import file.csv --dry-run", "consent import"),
        ("--url U import -", "consent import"),
        ("import file.csv --change withdraw", "consent import"),
        ("export", "consent export"),
        ("export -o grant --url U", "consent export"),
        ("import", "consent"),
        ("import --url U --json", "consent"),
        ("import WITHDRAW marketing", "consent"),
        ("export --url U restrict", "consent"),
        ("export --json", "consent"),
        ("--url U -- export", "consent"),
        ("ann withdraw import", "consent"),
    ],
)
def test_an_owner_may_be_called_import_or_export(line, command):
    assert with_command_joined(["consent", *line.split()])[0] == command


@pytest.mark.slow
def test_on_shards(tmp_path):
    resources = RESOURCES | {("DataPolicy", "people"): POLICY | {"consentLifetime": "9000d"}}
    owners = [f"user{number}" for number in range(600)]
    rows = [f"{owner},grant,marketing,{1990 if n % 2 else 2025}-01-01,\n" for n, owner in enumerate(owners)]
    file = tmp_path / "choices.csv"
    file.write_text(HEADER + "".join(rows))
    with Cluster(tmp_path, manifests(resources)) as cluster:
        cluster.add(2).reshard(2)
        keys = [f"{owner}:a" for owner in owners]
        cluster.client("app").mset_nonatomic(dict.fromkeys(keys, 1))
        first, second = [pod.up.url("app") for pod in cluster.pods]
        assert (
            json.loads(gdpruler("consent", "import", file, "--url", first, "--json").stdout)["entered"] == 600
        )
        assert cluster.client("mailer").mget_nonatomic(keys) == [b"1", None] * 300
        assert (
            json.loads(gdpruler("consent", "import", file, "--url", second, "--json").stdout)["entered"] == 0
        )
        exported = gdpruler("consent", "export", "--url", second).stdout
        assert sorted(row["owner"] for row in csv.DictReader(io.StringIO(exported))) == sorted(owners)
