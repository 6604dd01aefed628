"""Carries out a query of the policy language."""

from __future__ import annotations

import json
from collections.abc import AsyncIterator
from operator import itemgetter
from typing import Any

from gdpruler import limits
from gdpruler.audit.entries import Search
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.monitor.execution.bulk import Bulk
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.monitor.reporting.log_search import Trail
from gdpruler.monitor.requests import Request
from gdpruler.policy import rules
from gdpruler.policy.facts import PROCESSOR
from gdpruler.policy.filters import EXPIRY, OWNER, TIME, Filter
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.query import Query

SINGLE = {"get": COMMANDS[b"get"], "put": COMMANDS[b"set"], "delete": COMMANDS[b"del"]}


def session_for(session: Session, query: Query) -> Session:
    """With the query's `sessionKey`, and its `objPurIs` as the declared purposes where it is that."""
    session = session.as_named(query.session_key)
    only_filters = query.operation in ("putm", "deletem", "getlogs") or (
        query.metadata and session.role != PROCESSOR
    )
    if query.purposes is not None and not only_filters:
        session = session.fork()
        session.declared, session.cached = query.purposes, None
    return session


def run_single(transaction: Transaction, session: Session, query: Query) -> Reply:
    caller, key = session_for(session, query).caller, query.key or b""
    conditions = [f for f in query.filters if not (f.field == "purposes" and f.is_plain)]
    if conditions and not _holds(transaction, session_for(session, query), query, conditions):
        return 0 if query.operation == "delete" else None
    is_put = query.operation == "put"
    return transaction.run(
        caller,
        session.db,
        SINGLE[query.operation],
        [b"set", key, query.value] if is_put else [query.operation.encode(), key],
        operation=query.operation,
        pinning=Pinning.of(query, transaction.now) if is_put else None,
    )


def _holds(transaction: Transaction, session: Session, query: Query, conditions: list[Filter]) -> bool:
    """Conditions tell something of the metadata, so where that is not allowed they are not looked at."""
    caller, now = session.caller, transaction.now
    core, operation = transaction.core, query.operation
    core.permit(caller, rules.READ if operation == "get" else rules.UPDATE, operation)
    draft = transaction.draft(caller, session.db, query.key or b"")
    deadline = draft.deadline(now)
    decision = core.decide(caller, rules.READ_METADATA, draft.subject.id, draft.terms, now, deadline)
    if not decision.allowed:
        if query.operation == "get":
            return True  # the read itself is then denied, or misses
        raise core.refuse(caller, operation, decision.reason, decision.denial().message)

    def holds(wanted: Filter) -> bool:
        if wanted.field == OWNER:
            return wanted.accepts_owner(draft.subject.id)
        return (
            wanted.accepts_deadline(deadline, now)
            if wanted.field == EXPIRY
            else wanted.accepts_terms(draft.terms)
        )

    if all(map(holds, conditions)):
        return True
    request = Request(core, caller, "meta", now)
    request.require(draft, [rules.READ_METADATA])
    request.finish()
    return False


def pages(core: Core, session: Session, query: Query) -> AsyncIterator[list[Any]]:
    """For getm, pairs of key and value or metadata. For getLogs, entries."""
    session = session_for(session, query)
    if query.operation == "getlogs":
        return _log_pages(core, session, query)
    bulk = Bulk(core, session, query)
    return bulk.read_metadata() if query.metadata else bulk.read()


async def count(core: Core, session: Session, query: Query) -> int:
    bulk = Bulk(core, session_for(session, query), query)
    return await (bulk.pin() if query.operation == "putm" else bulk.delete())


async def collect(query: Query, source: AsyncIterator[list[Any]]) -> Reply:
    """All pages as one reply, with metadata and log entries as JSON."""
    rows: list[Any] = []
    size = 0
    async for page in source:
        if query.operation == "getlogs":
            page = [json.dumps(entry) for entry in page]
            size += sum(map(len, page))
        else:
            page = [(key, json.dumps(value)) for key, value in page] if query.metadata else page
            size += sum(
                [len(k) + (len(value) if type(value) is bytes else _size(value)) for k, value in page]
            )
        if size > limits.REPLY_BYTES:
            raise CommandError(
                f"the reply exceeds {limits.REPLY_BYTES} bytes: add filters, or page it over HTTP"
            )
        rows += page
    return rows if query.operation == "getlogs" else dict(sorted(rows, key=itemgetter(0)))


def _size(value: Any) -> int:
    if isinstance(value, bytes | str):
        return len(value)
    if isinstance(value, dict):
        return sum(map(len, value)) + sum(map(len, value.values()))
    return sum(map(_size, value)) if isinstance(value, list | tuple) else 8


async def _log_pages(core: Core, session: Session, query: Query) -> AsyncIterator[list[Any]]:
    now = core.clock.now()
    owners = {owner for wanted in query.filters if wanted.field == OWNER for owner in wanted.value}
    if len(owners) > 1:
        raise CommandError("getLogs takes one owner")
    lower, upper = [], []
    for wanted in query.filters:
        if wanted.field == TIME:
            instant = wanted.value.ago(now)
            if wanted.relation in ("ge", "gt", "eq"):
                lower.append(instant + (wanted.relation == "gt"))
            if wanted.relation in ("le", "lt", "eq"):
                upper.append(instant - (wanted.relation == "lt"))
    search = Search(since=max(lower, default=None), until=min(upper, default=None))
    purposes = query.purposes
    async for page in Trail(core).entries(session, search, key=query.key, owner=next(iter(owners), None)):
        yield [entry for entry in page if covers_all(entry["purposes"], purposes)] if purposes else page
