"""How far the store has come, noted twice: in the engine, and beside the ledger.

An engine that is behind its ledger's note has been restored. A ledger that is behind the engine's has
been rolled back.
"""

from __future__ import annotations

import hmac
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from gdpruler.errors import StartError
from gdpruler.files import write_atomically
from gdpruler.keyring import Keyring
from gdpruler.storage.clock import Clock
from gdpruler.storage.leaps import Leaps

FORMAT = 1
MARKER_KEY = b"gdpruler:store"
_MAC_BYTES = 64
_CLOCK_READINGS = ("now", "version", "behind_for")


class Marker(NamedTuple):
    """The note in the engine."""

    run: str
    version: int
    ledger_entries: int
    # The number of the commit that carries it, so that no two markers of a run are alike.
    commit: int = 0

    def is_news_after(self, last: Marker | None) -> bool:
        """Return whether anything has been written or entered since the last marker."""
        return last is None or self != last._replace(commit=last.commit + 1)

    def pack(self, keyring: Keyring) -> bytes:
        body = json.dumps({"format": FORMAT, "keys": keyring.id, **self._asdict()}).encode()
        return body + _mac(keyring, body)

    @classmethod
    def unpack(cls, keyring: Keyring, blob: bytes | None) -> Marker | None:
        """Return None for a marker that is missing or damaged, which must not block a start."""
        if not blob:
            return None
        body = blob[:-_MAC_BYTES]
        mac = blob[-_MAC_BYTES:]
        try:
            fields = json.loads(body)
            keys = fields["keys"]
            stored_format = fields["format"]
        except (ValueError, KeyError, TypeError):
            return None
        if not hmac.compare_digest(mac, _mac(keyring, body)):
            if keys != keyring.id:
                raise StartError("the engine holds data that was sealed under other keys")
            return None
        if stored_format != FORMAT:
            raise StartError(f"the engine's data has format {stored_format}; this release reads {FORMAT}")
        return cls(fields["run"], fields["version"], fields["ledger_entries"], fields.get("commit", 0))


def _mac(keyring: Keyring, body: bytes) -> bytes:
    return hmac.new(keyring.key("marker"), body, "sha256").hexdigest().encode()


@dataclass
class Progress:
    """The note beside the ledger."""

    format: int = FORMAT
    time: int = 0
    doubted_for: int = 0
    engine_version: int = 0  # of the last marker that the engine acknowledged
    purged_version: int = 0  # removals up to this have left the engine's files
    clock: dict[str, Any] = field(default_factory=dict)  # from `Clock.note`

    @classmethod
    def load(cls, folder: Path) -> Progress:
        """Read the note. Losing it loses no data, so a missing or damaged one starts afresh."""
        try:
            stored = json.loads((folder / "progress.json").read_bytes())
            numbers: dict[str, Any] = {name: int(stored[name]) for name in asdict(cls()) if name != "clock"}
            return cls(**numbers, clock=_checked_clock_note(stored.get("clock", {})))
        except (OSError, ValueError, KeyError, TypeError):
            return cls()

    def has_news_since(self, saved: Progress) -> bool:
        """Return whether anything has changed but the readings of the clock."""
        return self._without_readings() != saved._without_readings()

    def _without_readings(self) -> Progress:
        return replace(self, time=0, clock=self.clock | dict.fromkeys(_CLOCK_READINGS, 0))

    def note_time(self, clock: Clock) -> None:
        self.time = clock.trusted
        self.doubted_for = clock.doubted_for
        self.clock = clock.note()

    def note_marker(self, version: int) -> None:
        """Note that the engine has acknowledged a marker with this version."""
        self.engine_version = version

    def note_purge(self, version: int) -> None:
        """Note that what was removed up to this version has left the engine's files."""
        self.purged_version = version

    def require_purge(self) -> None:
        """Note that removed records have been in the engine again."""
        self.purged_version = 0

    def save(self, folder: Path) -> None:
        write_atomically(folder / "progress.json", json.dumps(vars(self)).encode())


def _checked_clock_note(stored: Any) -> dict[str, Any]:
    """Return the clock's note, or raise as `Progress.load` expects if it is damaged."""
    note = dict(stored)
    readings = {name: int(note[name]) for name in _CLOCK_READINGS if name in note}
    return readings | Leaps(note).as_stored()
