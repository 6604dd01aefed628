"""The releases that a run measures: this one, and the one that `--against` names."""

import re
import shlex
import subprocess
import sys
from dataclasses import dataclass

from gdpruler import __version__
from gdpruler.bench.load import BenchError
from gdpruler.build import FORM

_VERSION_LINE = re.compile(r"gdpruler (\S+)(?: \((\w+)\))?")
_VERSION_SECONDS = 30


@dataclass(frozen=True)
class InstalledRelease:
    command: tuple[str, ...]
    version: str
    # None for 0.2.0 and earlier, which name no form, and are always interpreted.
    stated_form: str | None

    @property
    def form(self) -> str:
        return self.stated_form or "interpreted"

    @property
    def is_baseline(self) -> bool:
        """Whether the targets are multiples of its rates. A later build with its number names a form."""
        return self.version == "0.2.0" and self.stated_form is None


THIS_RELEASE = InstalledRelease((sys.executable, "-m", "gdpruler"), __version__, FORM)


def installed_release(command: str) -> InstalledRelease:
    """Ask a command for its version. It is split into words as a shell would, but no shell runs it."""
    try:
        words = tuple(shlex.split(command))
    except ValueError as error:
        raise BenchError(f"cannot read the command after --against: {str(error).lower()}") from None
    if not words:
        raise BenchError("--against needs the command of another installed gdpruler")
    asked = f"`{command} --version`"
    try:
        result = subprocess.run(
            [*words, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_VERSION_SECONDS,
        )
    except OSError as error:
        raise BenchError(f"cannot run {asked}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise BenchError(f"{asked} did not end in {_VERSION_SECONDS} s") from None
    if result.returncode:
        raise BenchError(f"{asked} failed with status {result.returncode}: {result.stderr.strip()[-500:]}")
    found = _VERSION_LINE.fullmatch(result.stdout.strip())
    if not found:
        raise BenchError(f"{asked} names no release of gdpruler: it printed {result.stdout[:100]!r}")
    return InstalledRelease(words, found[1], found[2])
