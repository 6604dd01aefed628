"""How far an import has come, kept in a file so that it can be resumed. The file holds no key name."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gdpruler.errors import CommandError
from gdpruler.files import write_atomically
from gdpruler.transfer.copying import Tally

_VERSION = 1
DONE = -1


@dataclass
class ImportProgress:
    # Names both sides. A cursor means nothing to another Redis process, so it has the source's run ids.
    route: str
    cursors: dict[str, int] = field(default_factory=dict)  # by node and database
    tally: Tally = field(default_factory=Tally)

    @classmethod
    def read(cls, path: Path, route: str) -> ImportProgress:
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] != _VERSION:
                raise CommandError(f"{path} was written by another version of gdpruler")
            progress = cls(stored["route"], dict(stored["cursors"]), Tally(**stored["tally"]))
        except FileNotFoundError:
            return cls(route)
        except OSError as error:
            raise CommandError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError):
            raise CommandError(f"{path} is not an import's state file: remove it, or name another") from None
        return progress if progress.route == route else cls(route)

    def write(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps({"version": _VERSION, **asdict(self)}).encode())
        except OSError as error:
            raise CommandError(
                f"cannot write {path}: {error.strerror}; name another file with --state"
            ) from None


def default_path(source: str, target: str) -> Path:
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gdpruler"
    return folder / f"import-{hashlib.sha256(f'{source} {target}'.encode()).hexdigest()[:16]}.json"
