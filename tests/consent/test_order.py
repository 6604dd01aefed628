"""An imported choice counts by its own time, in whatever order it comes."""

import json
import random

import pytest

from gdpruler import limits
from gdpruler.policy.consent import Change
from gdpruler.storage.ledger.state import LedgerState
from tests.support.consent import POLICY, RESOURCES, send
from tests.support.inprocess import ask, running

ITEMS = {
    **dict.fromkeys(("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT"), ("marketing", "analytics")),
    **dict.fromkeys(("SHARE", "UNSHARE"), ("mailer",)),
    **dict.fromkeys(("RESTRICT", "UNRESTRICT"), ("",)),
    "RETAIN": ("300d", "400d"),
}
DAY = 86_400_000_000


async def consent_of(link, owner):
    return await ask(link, "GDPR.CONSENT", owner) | {"owner": None}


@pytest.mark.parametrize("seed", range(2))
async def test_rows_in_any_order_give_what_the_requests_did_in_theirs(tmp_path, seed):
    chance = random.Random(seed)
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, acting = [await enforcer.connect("app") for _ in range(2)]
        for number in range(20):
            await acting("GDPR.AS", f"live{number}")
            rows = []
            for at in range(1, 9):
                verb = chance.choice(list(ITEMS))
                item = chance.choice(ITEMS[verb])
                await ask(acting, "GDPR.CONSENT", f"live{number}", verb, *filter(None, [item]))
                rows.append((f"late{number}", verb, item, at * DAY))
            chance.shuffle(rows)
            assert (await send(app, *rows))["faults"] == []
            assert await consent_of(app, f"late{number}") == await consent_of(app, f"live{number}"), rows
            entries = enforcer.enforcer.parts.ledger.file.entry_count
            assert "entered" not in (await send(app, *rows))["counts"]
            assert enforcer.enforcer.parts.ledger.file.entry_count == entries


async def test_an_older_row_yields_to_a_request_an_erasure_and_a_manifests_refusal(tmp_path):
    resources = RESOURCES | {
        ("DataOwner", "ann"): {"purposes": ["marketing"], "objections": ["analytics"]},
        ("DataPolicy", "mail"): POLICY | {"keys": ["m:{owner}"], "owner": {"from": "key", "format": "email"}},
    }
    async with running(tmp_path, "rocksdb", resources) as enforcer:
        app, banner = [await enforcer.connect(name) for name in ("app", "banner")]
        await banner("GDPR.CONSENT", "granted", "GRANT", "marketing")
        await banner("GDPR.CONSENT", "withdrew", "WITHDRAW", "marketing")
        await app("GDPR.ERASE", "gone@example.org")
        await app("GDPR.ERASE", "blocked", "BLOCK", "1d")
        await enforcer.restart()
        enforcer.clock.advance(10)
        app = await enforcer.connect("app")
        now = enforcer.clock.now()
        for row, outcome in {
            ("granted", "WITHDRAW", "marketing", DAY): "outdated",
            ("withdrew", "GRANT", "marketing.email", DAY): "outdated",
            ("gone@example.org", "GRANT", "marketing", DAY): "erased",
            ("Gone@Example.org", "GRANT", "marketing", DAY): "erased",
            ("gone@example.org", "OBJECT", "marketing", DAY): "entered",
            ("gone@example.org", "GRANT", "marketing", now): "entered",
            ("blocked", "GRANT", "marketing", now): "erased",
            ("ann", "UNOBJECT", "analytics", DAY): "outdated",
            ("ann", "WITHDRAW", "marketing", DAY): "entered",
            ("tie", "GRANT", "marketing", DAY): "entered",
            ("tie", "WITHDRAW", "marketing", DAY): "entered",
            ("tie", "GRANT", "Marketing", DAY): "outdated",
        }.items():
            assert (await send(app, row))["counts"] == {outcome: 1}, row

        await send(app, ("noon", "GRANT", "marketing", DAY + DAY // 2))
        some_time_that_day = json.dumps([["noon", "", "WITHDRAW", "marketing", DAY, 2 * DAY - 1, ""]])
        for outcome in ("entered", "unchanged"):
            assert (await ask(app, "GDPR.CHOICES", "IMPORT", some_time_that_day))["counts"] == {outcome: 1}
        assert (await consent_of(app, "noon"))["withdrawn"] == ["marketing"]


async def test_only_who_may_widen_consent_imports_a_grant(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        rows = [("WITHDRAW", "analytics"), ("GRANT", "marketing"), ("GRANT", "service")]
        refused = {"app": [], "officer": [1, 2], "banner": [0, 2], "mailer": [0, 1, 2], "ann": [0, 1, 2]}
        for name, numbers in refused.items():
            link = await enforcer.connect(name)
            reply = await send(link, *[(f"by-{name}", verb, item, DAY) for verb, item in rows])
            assert [number for number, _ in reply["faults"]] == numbers, name
        app = await enforcer.connect("app")
        assert (await consent_of(app, "by-officer"))["granted"] == []
        await app("GDPR.AS", "cy")
        assert "not_owner" in (await send(app, ("di", "GRANT", "marketing", DAY)))["faults"][0][1]
        own_then_other = await send(app, ("cy", "OBJECT", "orders", DAY), ("di", "OBJECT", "orders", DAY))
        ((number, fault),) = own_then_other["faults"]
        assert number == 1 and "not_owner" in fault
        misshapen = ('[[1, "", "GRANT", "x", 1, 1, ""]]', '[["cy", "", "GRANT", "x", 1, 1, "", ""]]')
        not_text = (b'[["\xff", "", "GRANT", "x", 1, 1, ""]]', r'[["\ud800", "", "GRANT", "x", 1, 1, ""]]')
        too_many = json.dumps([["cy", "", "GRANT", "x", 1, 1, ""]] * (limits.CHOICE_ROWS + 1))
        for junk in ("", "{}", '[["cy"]]', *misshapen, *not_text, too_many):
            assert (await app("GDPR.CHOICES", "IMPORT", junk)).startswith("ERR expected JSON")


def test_the_ledger_passes_over_a_dated_event_that_another_enforcer_has_outdated():
    state = LedgerState()
    owner = bytes(16)

    def enter(version, change, **fields):
        event = {"kind": "consent", "id": bytes([version]), "version": version, "time": version * DAY}
        state.apply(
            event
            | {"owner": owner, "verb": change.verb, "items": list(change.items), "retention": 0}
            | fields
        )

    enter(5, Change("WITHDRAW", frozenset(["a"])))
    enter(6, Change("GRANT", frozenset(["a", "b"])), at=DAY)
    assert (state.consent(owner).granted, state.consent(owner).withdrawn) == ({"b"}, {"a"})
    assert state.grant_times(owner, has_format=False) == {"b": DAY}
