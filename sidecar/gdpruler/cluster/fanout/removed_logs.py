"""The logs of enforcers that have left. Each is kept whole by one that stayed, and verifies as before.

The one that leaves closes its log, and sends it to its *heir*, with any that it has inherited. The heir
collects a log in a hidden folder, and gives it its place only once it verifies. Only then does the other's
engine leave the cluster. So a log is never lost, wherever this is cut short.
"""

from __future__ import annotations

import asyncio
import os
import re
import shutil
from pathlib import Path

from gdpruler.audit.closed import ClosedLog
from gdpruler.audit.log import AuditLog
from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import CommandError, IntegrityError, Unavailable
from gdpruler.files import sync_folder
from gdpruler.keyring import Keyring
from gdpruler.monitor.health import Health
from gdpruler.storage.ledger.file import Ledger

_PIECE_BYTES = 1 << 20
_NAME = re.compile(r"\w[\w.-]*")


class RemovedLogs:
    def __init__(
        self,
        keyring: Keyring,
        health: Health,
        log: AuditLog,
        ledger: Ledger,
        state: ClusterState,
        engine: ClusterEngine,
        peers: Peers,
        replicator: LedgerReplicator,
        watcher: TopologyWatcher,
    ) -> None:
        self._keyring = keyring
        self._health = health
        self._log = log
        self._ledger = ledger
        self._state = state
        self._engine = engine
        self._peers = peers
        self._replicator = replicator
        self._watcher = watcher
        self._folder = log.closed.folder
        peers.offer("archive-piece", self._store_piece_here)
        peers.offer("archive-keep", self._keep_here)

    # At the one that leaves.

    async def leave(self, heir: Member) -> None:
        """Give the logs to the heir, and leave the cluster. It can be repeated until it has gone through."""
        await self._watcher.refresh()
        me = self._state.topology.me
        if me.ranges:
            raise CommandError(f"{me.label} still owns slots")
        self._health.fail("removed", "it has been removed from the store")
        if not self._state.has_left:
            await self._close_own_log()
        async with self._log.closed.unchanging, self._peers.connect(heir) as client:
            for log, folder in self._log.closed.folders().items():
                await self._send(client, log, folder)
        self._state.set_joined(False)
        # The engine gets a new id, and if it is a replica it drops its copy of the records.
        await self._engine.cluster("RESET", "HARD")
        await self._watcher.refresh()

    async def _close_own_log(self) -> None:
        await self._ledger.sync()
        await self._replicator.replicate()
        await self._log.archive_all()  # the heir's volume is no larger than ours
        self._log.record("removed")
        await self._log.close()
        self._state.note_left()
        self._log.closed.add_own(self._state.membership.log_id)

    async def _send(self, client: RpcClient, log: str, folder: Path) -> None:
        is_first = True
        for path in sorted(path for path in folder.glob("[!.]*") if path.is_file()):
            with path.open("rb") as file:
                while piece := await asyncio.to_thread(file.read, _PIECE_BYTES):
                    await client.call(
                        "archive-piece", log=log, name=path.name, piece=piece, is_first=is_first
                    )
                    is_first = False
        original = await self._log.closed.open(log)
        await client.call("archive-keep", log=log, faults=len(original.faults))

    # At the heir.

    async def _store_piece_here(
        self, context: RpcContext, log: str, name: str, piece: bytes, is_first: bool
    ) -> None:
        path = self._incoming(log, name)
        try:
            await asyncio.to_thread(_append, path, piece, is_first)
        except OSError as error:
            shutil.rmtree(path.parent, ignore_errors=True)  # our own log needs the room
            raise Unavailable(f"it cannot store the log: {error.strerror}") from None

    async def _keep_here(self, context: RpcContext, log: str, faults: int) -> None:
        """Verify a log that has arrived, and keep it. The `faults` that it had before are evidence."""
        incoming = self._incoming(log)
        kept = self._folder / log
        copy = await asyncio.to_thread(ClosedLog, incoming, self._keyring)
        if len(copy.faults) > faults:
            raise IntegrityError(f"the copy of the log does not verify: {copy.faults[-1]}")
        async with self._log.closed.unchanging:
            await asyncio.to_thread(_move_into_place, incoming, kept)
            self._log.closed.forget(log)
            checkpoint = (kept / "checkpoint").read_text(errors="replace")
        self._log.record("archive", log=log, checkpoint=checkpoint)
        await self._log.flush()

    def _incoming(self, log: str, name: str = "") -> Path:
        """Return the hidden folder in which a log arrives, or one of its files."""
        if not _NAME.fullmatch(log) or (name and not _NAME.fullmatch(name)):
            raise CommandError("that is not the name of a log's file")
        return self._folder / f".{log}" / name


def _append(path: Path, piece: bytes, starts_afresh: bool) -> None:
    if starts_afresh:
        shutil.rmtree(path.parent, ignore_errors=True)
        path.parent.mkdir(parents=True)
    with path.open("ab") as file:
        file.write(piece)
        file.flush()
        os.fsync(file.fileno())


def _move_into_place(incoming: Path, kept: Path) -> None:
    sync_folder(incoming)
    shutil.rmtree(kept, ignore_errors=True)
    incoming.rename(kept)
    sync_folder(kept.parent)
    sync_folder(kept.parent.parent)
