"""Entries that wait for a batch can be repeated and taken back, and their counts with them."""

import pytest

from gdpruler.audit.entries import Context
from gdpruler.audit.log import AuditLog
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.clock import Clock
from gdpruler.storage.records.addresses import Addresses
from tests.support import logs
from tests.support.inprocess import bundle_of
from tests.support.logs import READ, digest, owner

DENIED = Context("analytics", "processor", "get", allowed=False, reason="not_shared")
WAIVED = Context("analytics", "processor", "get", reason="objection")


@pytest.fixture
def recorder(tmp_path):
    log = AuditLog(
        tmp_path, logs.KEYRING, origin=logs.ORIGIN, settings=logs.SETTINGS, now=logs.now, ledger_head=tuple
    )
    return Recorder(log, Clock(), Configuration(bundle_of({}), Addresses(logs.KEYRING)))


def add(recorder, context, name):
    recorder.add(context, digest(name), owner(name))


def assert_pending(recorder, expected):
    pending = recorder.log.pending
    rows = list(zip(pending.times, pending.contexts, pending.digests, pending.owners, strict=True))
    assert [row[1:] for row in rows] == [(context, digest(name), owner(name)) for context, name in expected]


@pytest.mark.parametrize("keep_denials", [False, True])
def test_a_retraction_takes_back_only_what_came_after_its_mark(recorder, keep_denials):
    add(recorder, WAIVED, "before")
    mark = recorder.mark()
    for name, context in enumerate([READ, DENIED, WAIVED, DENIED, READ]):
        add(recorder, context, name)
    recorder.retract(mark, keep_denials=keep_denials)
    kept = [(DENIED, 1), (DENIED, 3)] if keep_denials else []
    assert_pending(recorder, [(WAIVED, "before"), *kept])
    assert dict(recorder.denied) == ({"not_shared": 2} if keep_denials else {})
    assert dict(recorder.would_deny) == {"objection": 1}


def test_only_an_entry_since_the_mark_is_repeated(recorder):
    add(recorder, READ, "before")
    mark = recorder.mark()
    recorder.repeat(mark, 5)
    add(recorder, DENIED, "denied")
    recorder.repeat(mark, 2)
    assert_pending(recorder, [(READ, "before")] + [(DENIED, "denied")] * 3)
    assert dict(recorder.denied) == {"not_shared": 3}
