import contextlib
import csv
import json
import shutil

import pytest
from redis.exceptions import NoPermissionError, ResponseError

from tests.cli.in_process import gdpruler
from tests.support import logs
from tests.support.evidence import ask, log_of, manifests
from tests.support.servers import Up

HOSTILE = "=cmd|' /C calc'!A0;@x:\x1b[2J\u202e\n\"-1"


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("audit"), "rocksdb", manifests()) as up:
        shop = up.client("shop-api")
        shop.mset({f"bulk:{number}": "v" for number in range(6000)})
        shop.mset({"alice:cart": "v", HOSTILE: "v"})
        up.client("alice").get("alice:cart")
        up.client("recommender").get("alice:cart")
        with contextlib.suppress(NoPermissionError):
            up.client("analytics").get("alice:cart")
        yield up


def show(up, *options, entity="dpa", code=0):
    return gdpruler("audit", "show", "--url", up.url(entity), *options, code=code)


def shown(up, *options, **who):
    return [json.loads(line) for line in show(up, "--json", *options, **who).stdout.splitlines()]


@pytest.mark.slow
def test_show_pages_through_the_whole_log(up):
    entries = shown(up)
    assert [entry["position"] for entry in entries] == list(range(len(entries)))
    assert len(entries) > 6005


@pytest.mark.parametrize(
    ("options", "entities"),
    [
        (["--key", "alice:cart", "--since", "1h"], ["shop-api", "alice", "recommender", "analytics"]),
        (["--owner", "alice", "--outcome", "denied", "--last", "1"], ["analytics"]),
        (["--outcome", "denied", "--entity", "analytics"], ["analytics"]),
        (["--entity", "alice", "--key", "alice:cart"], ["alice"]),
        (["--outcome", "would-deny"], []),
        (["--until", "2001-01-01T00:00:00Z"], []),
    ],
)
def test_show_filters(up, options, entities):
    assert [entry["entity"] for entry in shown(up, *options) if entry["operation"] != "getlogs"] == entities


def test_show_gives_each_role_only_its_part(up):
    assert {entry["owner"] for entry in shown(up, entity="alice")} == {"alice"}
    assert "NOPERM not_owner" in show(up, "--owner", "bulk", entity="alice", code=1).stderr
    refusal = show(up, "--format", "csv", entity="recommender", code=1)
    assert (refusal.stdout, "NOPERM role" in refusal.stderr) == ("", True)


def test_stored_text_stays_text(up):
    assert shown(up, "--key", HOSTILE)[0]["key"] == HOSTILE
    table, sheet = (show(up, "--key", HOSTILE, "--format", form).stdout for form in ("table", "csv"))
    for output in (table, sheet):
        assert all(line.isprintable() for line in output.splitlines())
    assert [len(output.splitlines()) for output in (table, sheet)] == [3, 4], "each search adds an entry"
    row, *_ = csv.DictReader(sheet.splitlines())
    assert (row["key"][:5], row["owner"][:5], row["allowed"], row["db"]) == ("'=cmd", "'=cmd", "true", "0")


@pytest.mark.parametrize(
    "options",
    [["KEY"], ["COLOUR", "red"], ["COUNT", "0"], ["AFTER", "-1"], ["OUTCOME", "x"], ["SINCE", "noon"]],
)
def test_bad_options_are_named(up, options):
    with pytest.raises(ResponseError, match=r"expected| is "):
        up.client("dpa").execute_command("GDPR.AUDIT", *options)


def test_a_receipt_verifies_offline(up, tmp_path):
    up.client("shop-api").set("erika:name", "v")
    receipt, file = ask(up.client("shop-api"), "GDPR.ERASE", "erika"), tmp_path / "receipt.json"
    command = ["audit", "verify-receipt", file, "--key", up.data / "keys" / "audit.pub"]
    file.write_text(json.dumps(receipt, indent=2), encoding="utf-8-sig", newline="\r\n")
    assert "The receipt verifies" in gdpruler(*command, "--owner", "erika").stdout
    assert "another owner" in gdpruler(*command, "--owner", "erik", code=1).stderr
    for forged in (json.dumps(receipt | {"erased": 9}), '{"erased": 9, ' + json.dumps(receipt)[1:]):
        file.write_text(forged)
        assert "INTEGRITY receipt" in gdpruler(*command, code=1).stderr


@pytest.mark.slow
def test_verify_and_show_after_tampering(tmp_path):
    with Up(tmp_path, "rocksdb", manifests()) as up:
        up.client("shop-api").set("alice:cart", "v")
        log_of(up)
        older = shutil.copytree(
            up.restart().data / "audit", tmp_path / "older", ignore=shutil.ignore_patterns(".*")
        )
        up.restart().stop()
        audit, key = up.data / "audit", up.data / "keys" / "audit.pub"
        assert json.loads(gdpruler("audit", "verify", audit, "--json").stdout)["segments"] == 3
        assert "--key" in gdpruler("audit", "verify", older, code=1).stderr
        assert "verifies" in gdpruler("audit", "verify", older, "--key", key).stdout
        refusal = gdpruler(
            "audit", "verify", older, "--key", key, "--checkpoint", audit / "checkpoint", code=1
        )
        assert "0000000003.seg, batch 0: the segment is missing" in refusal.stderr

        path = logs.segments(audit)[0]
        frames = logs.frames(path)
        path.write_bytes(b"".join([*frames[:2], logs.flipped(frames[2], 20), *frames[3:]]))
        place = "0000000001.seg, batch 2"
        assert place in gdpruler("audit", "verify", audit, code=1).stderr
        assert place in show(up.start(), code=1).stderr
        rest = show(up, "--skip-damaged", code=1)
        assert place in rest.stderr and "tampering" in rest.stdout
