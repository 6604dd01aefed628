"""`gdpruler up`: an enforcer that follows manifests on disk."""

from __future__ import annotations

import asyncio
import logging
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
_SWITCH_SECONDS_WHILE_LOADING = 0.0002


@contextmanager
def _favouring_the_loop() -> Iterator[None]:
    """Make a thread that computes give the interpreter back quickly.

    The loop lets go of the interpreter at every system call, of which a request takes several, and each time
    it has to wait for one switch interval to get it back.
    """
    usual_seconds = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS_WHILE_LOADING)
    try:
        yield
    finally:
        sys.setswitchinterval(usual_seconds)


class Manifests:
    """The manifest files of a store, and the tokens that belong to them."""

    def __init__(self, paths: Sequence[Path], folder: DataFolder, store: str | None) -> None:
        self._paths = paths
        self._folder = folder
        self._store = store
        # The files' fingerprints: when they were last loaded, and at the last look.
        self._loaded: object = None
        self._seen: object = None
        # Whether the manifests in force are those that were last loaded.
        self._is_in_force = True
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
        """Put each change of the files in force, for ever. While they are faulty, the policy ages."""
        self._store = enforcer.configuration.bundle.store.metadata.name
        self._seen = self._loaded
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                await self._reload_if_changed(enforcer)
            except Unavailable as error:
                self._is_in_force = True
                logger.error("the new manifests are in force, but %s", error)
            except (GdprulerError, OSError) as error:
                logger.error("keeping the last good manifests:\n%s", error)
            except Exception as error:
                log_bug(error)
            if self._is_in_force:
                enforcer.configuration.confirm()

    async def _reload_if_changed(self, enforcer: Enforcer) -> None:
        seen_before = self._seen
        self._seen = await asyncio.to_thread(self._fingerprint)
        # A file that is still being written could lack its objections, so it must first stand still.
        if self._seen != seen_before or self._seen == self._loaded:
            return
        self._is_in_force = False
        with _favouring_the_loop():
            bundle = await asyncio.to_thread(self._load_if_other_than, enforcer.configuration.bundle)
        if bundle is not None:
            await enforcer.apply(bundle)
            logger.info("reloaded the manifests; policy %s", enforcer.configuration.directory.digest[:12])
        self._is_in_force = True

    def _load_if_other_than(self, current: Bundle) -> Bundle | None:
        """Load the files. Return None if they say nothing new, or if they have changed again meanwhile."""
        bundle = self.load()
        stood_still = self._fingerprint() == self._loaded == self._seen
        return bundle if stood_still and bundle != current else None

    def _fingerprint(self) -> object:
        """Return something that changes whenever a file does."""
        try:
            files = [*manifest_files(self._paths), *sorted(self._folder.tokens.glob("[!.]*"))]
            stats = [(file, file.stat()) for file in files]
        except (GdprulerError, OSError) as error:
            return str(error)
        return [(file, stat.st_ctime_ns, stat.st_size, stat.st_ino) for file, stat in stats]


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
