"""A whole import."""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from redis import exceptions

from gdpruler.client.connection import translating_errors
from gdpruler.errors import CommandError
from gdpruler.policy.keymap import KeyMap
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer.copying import Copier, OwnerRule, Tally
from gdpruler.transfer.endpoints import Endpoint, RedisNode
from gdpruler.transfer.progress import DONE, ImportProgress, default_path
from gdpruler.transfer.values import scan

Observer = Callable[[Tally], None]


@dataclass
class StoreSummary:
    name: str
    purposes: list[str]  # the controller's
    patterns: list[KeyPattern]
    rules: KeyMap[OwnerRule]
    records: int
    largest_value: int
    refuses_erased: bool


def _announce_to(node: RedisNode, step: str, options: tuple[str, ...]) -> dict[str, Any]:
    try:
        return dict(json.loads(node.greet("GDPR.TRANSFER", step, *options)))
    except exceptions.ResponseError as error:
        if str(error).startswith("unknown command"):
            raise CommandError(f"{node.address} is not a gdpruler enforcer") from None
        if options and str(error).startswith("wrong number of arguments"):
            return _announce_to(node, step, ())  # An older enforcer includes erased people anyway.
        raise


def announce(enforcer: Endpoint, step: str, *options: str) -> StoreSummary:
    """Only a controller gets an answer, and every shard logs an import or export."""
    shards = [_announce_to(node, step, options) for node in enforcer.nodes]
    first = shards[0]
    described = first.get("keyPatterns") or [{"pattern": text} for text in first["patterns"]]
    patterns = [KeyPattern(each["pattern"], each.get("format")) for each in described]
    rules = KeyMap(
        (
            pattern.qualified,
            OwnerRule(pattern.has_owner, each.get("ownerField"), each.get("itemOwners", False)),
        )
        for pattern, each in zip(patterns, described, strict=True)
    )
    return StoreSummary(
        first["store"],
        first["purposes"],
        patterns,
        rules,
        sum(shard["records"] for shard in shards),
        first["maxValueBytes"],
        refuses_erased=all("keyPatterns" in shard for shard in shards),
    )


def announce_import(enforcer: Endpoint, include_erased: bool) -> StoreSummary:
    """Make the connections an import's, on which the store refuses the data of erased people."""
    if include_erased:
        return announce(enforcer, "IMPORT", "INCLUDE-ERASED")
    store = announce(enforcer, "IMPORT")
    if not store.refuses_erased:
        raise CommandError(
            "an enforcer of this store is too old to keep erased people out of an import: "
            "upgrade it, or give --include-erased"
        )
    return store


def _check_apart(source: Endpoint, target: Endpoint) -> str:
    """Returns the source's run ids, with a random one for a node that will not tell."""
    runs = [
        [node.info("server").get("run_id") or secrets.token_hex() for node in side.nodes]
        for side in (source, target)
    ]
    if set(runs[0]) & set(runs[1]) or source.first.address == target.first.address:
        raise CommandError("the source and the target are the same server")
    return " ".join(runs[0])


def _copy(
    source: Endpoint,
    target: Endpoint,
    largest_value: int,
    rules: KeyMap[OwnerRule],
    progress: ImportProgress,
    observe: Observer,
) -> None:
    sizes = {node: source.sizes(node) for node in source.nodes}
    if target.only_db is not None and len({db for each in sizes.values() for db in each}) > 1:
        raise CommandError("the source has several databases: name one in its URL, or none in the target's")
    progress.tally.total = sum(sum(each.values()) for each in sizes.values())
    observe(progress.tally)
    for node, databases in sizes.items():
        for db in databases:
            place = f"{node.address}/{db}"
            if progress.cursors.get(place) == DONE:
                continue
            node.select(db)
            target_db = db if target.only_db is None else target.only_db
            copier = Copier(node, target, target_db, largest_value, rules, progress.tally)
            for cursor, keys in scan(node, progress.cursors.get(place, 0)):
                copier.copy(keys)
                progress.cursors[place] = cursor or DONE
                observe(progress.tally)


def import_all(
    source: Endpoint,
    enforcer: Endpoint,
    state: Path | None = None,
    *,
    restart: bool = False,
    include_erased: bool = False,
    observe: Observer = lambda tally: None,
) -> Tally:
    with source, enforcer, translating_errors():
        runs = _check_apart(source, enforcer)
        options = ["INCLUDE-ERASED"] if include_erased else []
        store = announce_import(enforcer, include_erased)
        sides = [f"{side.first.address}/{side.only_db}" for side in (source, enforcer)]
        path = state or default_path(*sides)
        route = " ".join([*sides, runs, *sorted(pattern.qualified for pattern in store.patterns), *options])
        progress = ImportProgress.read(path, route)
        # A store that holds clearly less than was copied has been emptied or replaced since.
        if restart or store.records < (progress.tally.copied - progress.tally.expiring) * 0.99:
            progress = ImportProgress(route)
        progress.tally.resumed = progress.tally.copied

        def checkpoint(tally: Tally) -> None:
            progress.write(path)
            observe(tally)

        _copy(source, enforcer, store.largest_value, store.rules, progress, checkpoint)
        path.unlink()
        return progress.tally
