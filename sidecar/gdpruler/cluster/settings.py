"""What an enforcer is told about its place in a cluster, and what it remembers of it."""

from __future__ import annotations

import json
import secrets
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from gdpruler import __version__
from gdpruler.errors import StartError
from gdpruler.files import write_atomically

FORMAT = 1
# Redis puts its own bus 10000 above its port.
PEER_OFFSET = 20000
MEMBERSHIP_FILE = "cluster.json"


@dataclass(frozen=True)
class ClusterSettings:
    host: str = ""  # what clients are told; by default the address that the enforcer listens on
    engine_host: str = ""  # where the other engines reach this one; by default the backend's host
    peer_offset: int = PEER_OFFSET  # from an engine's port to its enforcer's peer port, on every node


@dataclass(frozen=True)
class Membership:
    """What an enforcer remembers of the cluster. It lies beside the ledger, so a new ledger joins anew."""

    format: int = FORMAT
    log_id: str = field(default_factory=lambda: secrets.token_hex(8))
    has_joined: bool = False
    store_format: int = 1  # the newest that every enforcer of the store has been seen to understand

    @classmethod
    def load(cls, folder: Path) -> Membership:
        """Read the folder's file, which is made first if it is missing."""
        file = folder / MEMBERSHIP_FILE
        if not file.exists():
            cls().save(folder)
        try:
            stored = json.loads(file.read_bytes())
        except ValueError:
            stored = None
        if not isinstance(stored, dict):
            raise StartError(f"{file} is damaged: delete it, and this enforcer joins anew")
        # Deleting a later release's file would only let this one run on data that it cannot read.
        if stored.get("format", FORMAT) != FORMAT or stored.keys() - {each.name for each in fields(cls)}:
            raise StartError(f"{file} is from a later release than {__version__}, which cannot read it")
        return cls(**stored)

    def save(self, folder: Path) -> None:
        stored = asdict(self)
        if self.store_format == 1:  # until it rises, the first release can still take this folder back
            del stored["store_format"]
        write_atomically(folder / MEMBERSHIP_FILE, json.dumps(stored).encode())
