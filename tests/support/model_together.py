"""The run in which the rules meet: all of the others, with expiry, `maxAge`, moves, streams and restores."""

import shutil
from copy import deepcopy
from dataclasses import replace

from gdpruler.monitor.maintenance.scanner import Scanner
from tests.support import model_items, model_shared
from tests.support.model import first
from tests.support.model_items import EVERYONE, ItemRun
from tests.support.model_shared import MESSAGES, SharedRun

STREAM = "x-1"
COLLECTIONS = [*ItemRun.keys, "o1:j", "o2:j"]
PATTERNS = model_items.PATTERNS | model_shared.PATTERNS | {"events": ("x-*", "none")}
FIXED = model_shared.FIXED | {
    "strings": {"maxAge": "400s"},
    "boards": model_items.FIXED["boards"] | {"maxAge": "450s"},
    "events": {"items": {"owner": {"from": "field", "field": "u"}, "retention": "600s"}},
}
# Each move is within one DataPolicy, so whether it widens does not depend on the random manifests.
MOVES = [("o1:i1", "o1:i2"), ("o2:i2", "o2:i1"), ("o1:m1", "o1:m2"), ("o2:m2", "o2:m3"), ("l-1", "l-2")]


class TogetherRun(SharedRun):
    keys = COLLECTIONS
    patterns = PATTERNS
    fixed = FIXED

    def weights(self):
        further = {self.expire_key: 2, self.count_between: 2, self.move: 5, self.move_into_hold: 1}
        further |= {self.append_event: 5, self.read_events: 3, self.back_up: 0.3, self.restore: 0.3}
        return super().weights() | {self.add: 30, self.erase: 1.5} | further

    async def string(self, key):
        await self.random.choice([SharedRun.string, ItemRun.string])(self, key)

    async def put(self, key):
        await (SharedRun if key in MESSAGES else ItemRun).put(self, key)

    async def expire_key(self, key):
        _, reason = self.open(key, "write")
        record = self.model.records.get(key)
        if await self.expect(["EXPIRE", key, 30], int(bool(record)), reason) and record:
            record.ttl = self.model.now + 30

    async def count_between(self, _):
        items, reason = self.open("z-1", "read")
        readable = [item for item in items if not self.denial(item, "read")]
        await self.expect_read(["ZCOUNT", "z-1", "-inf", "+inf"], len(readable), 0, reason)

    def is_plain_controller(self):
        return self.asker.role == "DataController" and not self.asker.owner and not self.asker.lacks_purposes

    async def move(self, _):
        source, target = self.random.choice(MOVES)
        record, there = self.model.records.get(source), self.model.records.get(target)
        if not (record and self.is_plain_controller()):
            return
        moved = replace(record, key=target)
        reason = first([self.denial(record, "read", "delete"), self.denial(there or moved, "write")])
        is_allowed = not isinstance(await self.link("RENAME", source, target), str)
        assert is_allowed == (reason is None), (self.asker, source, target, reason)
        if is_allowed:
            moved.items = record.items and [replace(item, key=target) for item in record.items]
            self.model.records[target] = moved
            del self.model.records[source]
            self.outcomes["moved"] += 1

    async def move_into_hold(self, _):
        owner = self.random.choice(EVERYONE)
        assert isinstance(await self.link("RENAME", f"{owner}:s", f"{owner}:i1"), str), self.asker

    async def append_event(self, _):
        self.serial += 1
        owner = self.random.choice(EVERYONE)
        item = self.model.new_item(STREAM, owner, b"%d-1" % self.serial, b"")
        record = self.model.prospect(self.asker, STREAM)
        items, reason = self.open(STREAM, "read", "write")
        reason = reason or self.denial(item, "create")
        if STREAM not in self.model.records:
            reason = reason or self.denial(record, "read", "create")
        if await self.expect(["XADD", STREAM, item.name, "u", owner], item.name, reason):
            record.items = [*items, item]
            self.model.records[STREAM] = record

    async def read_events(self, _):
        items, reason = self.open(STREAM, "read")
        ids = [item.name for item in items if not self.denial(item, "read")]
        request = ["XRANGE", STREAM, "-", "+"]
        await self.expect_read(request, ids, [], reason, lambda reply: [entry[0] for entry in reply])

    def exported(self, ids):
        records, items = super().exported(ids)
        return records, [item for item in items if item.key != STREAM]

    async def scan(self):
        """Delete the records that have expired, as the enforcer does by itself within a second.

        Until then a backup has them, and an erasure may count them as its own.
        """
        await self.sweep()
        parts = self.enforcer.enforcer.parts
        self.enforcer.store.upkeep.request_scan()
        await Scanner(self.enforcer.store, self.enforcer.health, parts.recorder, parts.runner).run_once()

    async def erase(self, key):
        await self.scan()
        await super().erase(key)

    async def back_up(self, _):
        await self.scan()
        await self._while_stopped("db", "backup")
        self.model.backup = deepcopy(self.model.records)

    async def restore(self, _):
        if (self.enforcer.folder / "backup").exists():
            await self._while_stopped("backup", "db")
            self.model.records = deepcopy(self.model.backup)
            self.model.settle()
            await self.sweep()
            self.outcomes["restored"] += 1

    async def _while_stopped(self, source, target):
        folder = self.enforcer.folder
        await self.enforcer.stop()
        shutil.rmtree(folder / target, ignore_errors=True)
        shutil.copytree(folder / source, folder / target)
        await self.enforcer.start()
        self.links = {}
