"""Reads the values of many records in one transaction, as a query or an export does."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.values import Value
from gdpruler.errors import IntegrityError
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.loads import Wanted
from gdpruler.storage.misses import ItemsNotReady
from gdpruler.storage.record import Record

Result = TypeVar("Result")


def read_each(
    transaction: Transaction, entries: list[Entry], use: Callable[[Record, Value], Result]
) -> list[Result | None]:
    """Return what `use` makes of each live record and its value, or None where an integrity check fails.

    It goes on past a miss, so that one trip to the engine loads what all the records lack.
    """
    transaction.use_index()
    results: list[Result | None] = []
    wanted: list[Wanted] = []
    for entry in entries:
        record = transaction.record_of(entry)
        value = record.value
        if value is None:
            wanted += _worth_loading(transaction, NotLoaded([(record.db, record.name, None)]))
            results.append(None)
            continue
        try:
            results.append(use(record, value))
        except NotLoaded as miss:
            wanted += _worth_loading(transaction, miss)
            results.append(None)
    if wanted:
        raise NotLoaded(wanted)
    return results


def _worth_loading(transaction: Transaction, miss: NotLoaded) -> list[Wanted]:
    """Return what the miss asks for, or nothing if that is damaged. Raise if the whole read must stop."""
    failure = transaction.failure_of(miss)
    if isinstance(failure, IntegrityError):
        return []
    if failure is not None:
        raise failure from None
    if isinstance(miss, ItemsNotReady):
        raise miss
    return miss.wanted
