"""The logs of enforcers that have left. Each is kept whole by one that stayed, and verifies as before."""

from __future__ import annotations

import asyncio
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from gdpruler.audit.reader import ClosedLog
from gdpruler.cluster.rpc.peers import Guest, Visit
from gdpruler.cluster.topology import Member
from gdpruler.errors import CommandError, IntegrityError, Unavailable

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

FOLDER = "removed"
_PIECE_BYTES = 1 << 20
_NAME = re.compile(r"\w[\w.-]*")


class Archive:
    def __init__(self, node: Node) -> None:
        self.has_left = False
        self._node = node
        self._folder = node.core.log.folder.parent / FOLDER
        self._opened: dict[str, ClosedLog] = {}
        node.peers.services |= {"archive-piece": self._store_piece, "archive-keep": self._keep}

    def folders(self) -> dict[str, Path]:
        found = {path.name: path for path in self._folder.glob("[!.]*")}
        return found | ({self._node.membership.log_id: self._node.core.log.folder} if self.has_left else {})

    async def open(self, log: str) -> ClosedLog:
        if log not in self._opened:
            if log not in self.folders():
                raise IntegrityError(f"the removed log {log} is gone")
            keyring = self._node.core.store.sealer.keyring
            self._opened[log] = await asyncio.to_thread(ClosedLog, self.folders()[log], keyring)
        return self._opened[log]

    async def leave(self, keeper: Member) -> None:
        """Can be repeated until it has gone through."""
        node, core = self._node, self._node.core
        await node.refresh()
        if node.topology.me.ranges:
            raise CommandError(f"{node.topology.me.label} still owns slots")
        core.outages["removed"] = "it has been removed from the store"
        if not self.has_left:
            await core.ledger.sync()
            await node.sharing.spread()
            core.log.record("removed")
            await core.log.close()
            self.has_left = True
        async with node.peers.visit(keeper) as visit:
            for log, folder in self.folders().items():
                await self._send(visit, log, folder)
        node.remember_joined(False)
        # With a new id, and as a replica without its copy of the records.
        await node.engine.aside(("CLUSTER", "RESET", "HARD"))
        await node.refresh()

    async def _send(self, visit: Visit, log: str, folder: Path) -> None:
        is_first = True
        for path in sorted(path for path in folder.glob("[!.]*") if path.is_file()):
            with path.open("rb") as file:
                while piece := await asyncio.to_thread(file.read, _PIECE_BYTES):
                    await visit.call("archive-piece", log=log, name=path.name, piece=piece, is_first=is_first)
                    is_first = False
        await visit.call("archive-keep", log=log, faults=len((await self.open(log)).faults))

    def _incoming(self, log: str, name: str = "") -> Path:
        if not _NAME.fullmatch(log) or (name and not _NAME.fullmatch(name)):
            raise CommandError("that is not the name of a log's file")
        return self._folder / f".{log}" / name

    async def _store_piece(self, guest: Guest, log: str, name: str, piece: bytes, is_first: bool) -> None:
        path = self._incoming(log, name)

        def append() -> None:
            if is_first:
                shutil.rmtree(path.parent, ignore_errors=True)
                path.parent.mkdir(parents=True)
            with path.open("ab") as file:
                file.write(piece)
                file.flush()
                os.fsync(file.fileno())

        try:
            await asyncio.to_thread(append)
        except OSError as error:
            shutil.rmtree(path.parent, ignore_errors=True)  # our own log needs the room
            raise Unavailable(f"it cannot store the log: {error.strerror}") from None

    async def _keep(self, guest: Guest, log: str, faults: int) -> None:
        """Faults that the log had before are evidence, and come along."""
        core, incoming, kept = self._node.core, self._incoming(log), self._folder / log
        copy = await asyncio.to_thread(ClosedLog, incoming, core.store.sealer.keyring)
        if len(copy.faults) > faults:
            raise IntegrityError(f"the copy of the log does not verify: {copy.faults[-1]}")

        def replace() -> None:
            _sync(incoming)
            shutil.rmtree(kept, ignore_errors=True)
            incoming.rename(kept)
            _sync(self._folder)
            _sync(self._folder.parent)

        await asyncio.to_thread(replace)
        self._opened.pop(log, None)
        core.log.record("archive", log=log, checkpoint=(kept / "checkpoint").read_text(errors="replace"))
        await core.log.flush()


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
