"""`query -f`: plays a file of queries, and sums up what came of them."""

import codecs
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import typer
from rich.console import Console
from rich.progress import Progress

from gdpruler.cli.output import print_json, printable
from gdpruler.client import Client
from gdpruler.errors import CommandError, Denied, GdprulerError, IntegrityError
from gdpruler.policy.query import Query, parse_query
from gdpruler.policy.syntax import COMMENT_MARKS, CONJUNCTIONS
from gdpruler.resources.fields import name_of_key
from gdpruler.text import counted

# Only the enforcer knows the store's limit on values.
ANY_VALUE_BYTES = 1 << 30
NAMED_FAILURES = 20


def queries_in(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each query with the number of its first line. An `&` beside a line break continues a query."""
    start = 0
    parts: list[bytes] = []
    for number, raw in enumerate(lines, 1):
        line = raw.removeprefix(codecs.BOM_UTF8).strip()
        if not line or line.startswith(COMMENT_MARKS):
            continue
        if parts and not (parts[-1].endswith(CONJUNCTIONS) or line.startswith(CONJUNCTIONS)):
            yield start, b" ".join(parts)
            parts = []
        if not parts:
            start = number
        parts.append(line)
    if parts:
        yield start, b" ".join(parts)


@dataclass
class Summary:
    allowed: Counter[str] = field(default_factory=Counter)  # by operation
    denied: Counter[str] = field(default_factory=Counter)  # by reason
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0

    def fail(self, line: int, error: GdprulerError) -> None:
        self.failed += 1
        if self.failed <= NAMED_FAILURES:
            self.failures.append({"line": line, "cause": str(error)})

    def report(self, as_json: bool) -> None:
        """Print the summary, and exit with 1 if a query failed. A denial is an answer, not a failure."""
        total = self.allowed.total() + self.denied.total() + self.failed
        if as_json:
            print_json({"queries": total, **vars(self)})
        else:
            for failure in self.failures:
                typer.echo(f"line {failure['line']}: {printable(failure['cause'])}", err=True)
            typer.echo(f"{counted(total, 'query', 'queries')} in {self.seconds:.1f} s")
            for outcome, counts in (("allowed", self.allowed), ("denied", self.denied)):
                typer.echo(f"  {outcome}: {counts.total()}" + (f" ({printable(counts)})" if counts else ""))
            typer.echo(f"  failed: {self.failed}")
        if self.failed:
            raise typer.Exit(1)


class Player(ExitStack):
    def __init__(self, url: str | None, tokens: Path | None, connect: Callable[[str | None], Client]) -> None:
        super().__init__()
        if tokens and not (tokens.is_dir() and url):
            raise CommandError("--tokens needs a folder, and --url")
        self._url = url
        self._tokens = tokens
        self._connect = connect
        self._clients: dict[bytes | None, Client] = {}

    def play(self, path: Path, show: Callable[[Query, Any], None] | None) -> Summary:
        summary = Summary()
        started = time.monotonic()
        console = Console(stderr=True)
        hidden = show is not None or not console.is_terminal or not path.is_file()
        with Progress(console=console, transient=True, disable=hidden) as bar:
            try:
                file = self.enter_context(path.open("rb"))
            except OSError as error:
                raise CommandError(f"cannot read {path}: {error.strerror}") from None
            lines = file if hidden else bar.wrap_file(file, path.stat().st_size, description="Playing")
            for line, text in queries_in(lines):
                try:
                    query = parse_query(text, ANY_VALUE_BYTES)
                    reply = self._client(query.session_key).query(text)
                except Denied as denial:
                    summary.denied[denial.reason] += 1
                    if show:
                        typer.echo(f"denied: {denial.reason}")
                except (CommandError, IntegrityError) as error:
                    summary.fail(line, error)
                except GdprulerError:
                    typer.echo(f"Stopped at line {line}. The queries before it have run.", err=True)
                    raise
                else:
                    summary.allowed[query.operation] += 1
                    if show:
                        show(query, reply)
        summary.seconds = round(time.monotonic() - started, 3)
        return summary

    def _client(self, session_key: bytes | None) -> Client:
        """Return the client for a query's session key.

        A key with no token in the folder goes to the URL's own entity, and the enforcer judges it.
        """
        if session_key not in self._clients:
            url = self._url if session_key is None else self._url_for(session_key)
            if url is None and session_key is not None:
                return self._client(None)
            self._clients[session_key] = self.enter_context(self._connect(url))
        return self._clients[session_key]

    def _url_for(self, session_key: bytes) -> str | None:
        """Return the URL with the credentials of the key's entity, if the folder has its token."""
        name = name_of_key(session_key.decode(errors="replace"))
        if not (self._tokens and self._url and 0 < len(name) < 256 and (self._tokens / name).is_file()):
            return None
        token = (self._tokens / name).read_text().strip()
        parts = urlsplit(self._url)
        _, _, host = parts.netloc.rpartition("@")
        return parts._replace(netloc=f"{name}:{quote(token, safe='')}@{host}").geturl()
