"""`gdpruler up`: an enforcer that follows manifests on disk."""

from __future__ import annotations

import asyncio
import logging
import signal
from collections.abc import Callable, Sequence
from pathlib import Path

from gdpruler.backup.restore import RestoredShard
from gdpruler.bugs import log_bug
from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.policy.rules import check_rule
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.loading import load, manifest_files
from gdpruler.runtime.enforcer import Enforcer, Settings, exclusively
from gdpruler.runtime.local.folder import DataFolder
from gdpruler.runtime.restoring import awaits_restore, restore_as_specified

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.2


class Manifests:
    def __init__(self, paths: Sequence[Path], folder: DataFolder, store: str | None) -> None:
        self._paths = paths
        self._folder = folder
        self._store = store
        self._loaded: object = None
        self._notices: set[str] = set()

    def load(self) -> Bundle:
        self._loaded = self._fingerprint()
        loaded = load(self._paths, check_rule=check_rule, token_for=self._folder.token_for, store=self._store)
        for notice in loaded.notices:
            if notice not in self._notices:
                logger.info("%s", notice)
        self._notices = set(loaded.notices)
        return loaded.bundle

    async def follow(self, enforcer: Enforcer) -> None:
        configuration, seen, is_good = enforcer.configuration, self._loaded, True
        self._store = configuration.bundle.store.metadata.name
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                earlier, seen = seen, await asyncio.to_thread(self._fingerprint)
                # A file that is still being written could lack its objections, so it must first stand still.
                if seen == earlier != self._loaded:
                    is_good = False
                    bundle = await asyncio.to_thread(self.load)
                    if self._fingerprint() == self._loaded == seen and bundle != configuration.bundle:
                        await enforcer.apply(bundle)
                        logger.info("reloaded the manifests; policy %s", configuration.directory.digest[:12])
                    is_good = True
            except Unavailable as error:
                is_good = True
                logger.error("the new manifests are in force, but %s", error)
            except (GdprulerError, OSError) as error:
                logger.error("keeping the last good manifests:\n%s", error)
            except Exception as error:
                log_bug(error)
            if is_good:
                configuration.confirm()

    def _fingerprint(self) -> object:
        try:
            files = [*manifest_files(self._paths), *sorted(self._folder.tokens.glob("[!.]*"))]
            return [(file, (stat := file.stat()).st_ctime_ns, stat.st_size, stat.st_ino) for file in files]
        except (GdprulerError, OSError) as error:
            return str(error)


async def run(
    manifests: Manifests, folder: DataFolder, settings: Settings, on_ready: Callable[[Enforcer], None]
) -> None:
    with exclusively(folder.keys):
        try:
            bundle = manifests.load()
            if awaits_restore(settings, bundle):
                if settings.cluster:
                    raise StartError("restore each node of a sharded store with `gdpruler restore --shard`")
                await restore_as_specified(settings, folder.saved_keyring(), bundle, RestoredShard())
            keyring = await folder.keyring(bundle.store.metadata.name, settings.backend)
            enforcer = Enforcer(settings, keyring, bundle)
            enforcer.keys.keep_with(folder.keep)
            await enforcer.start()
        except OSError as error:
            raise StartError(f"cannot start: {error}") from None
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        following = asyncio.create_task(manifests.follow(enforcer))
        try:
            folder.publish_key(keyring)
            on_ready(enforcer)
            await stopping.wait()
        finally:
            following.cancel()
            await enforcer.stop()
