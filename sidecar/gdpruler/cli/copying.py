"""What the commands share that read or copy a whole store: its endpoint, and a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gdpruler.cli.connection import ConnectionOptions
from gdpruler.transfer import Endpoint, Tally, enforcer_at
from gdpruler.transfer.departure import Departure


def enforcer_of(connection: ConnectionOptions) -> Endpoint:
    return enforcer_at(connection.url, connection.ca_file, connection.cert_file, connection.key_file)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[Tally | Departure], None]]:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=None)
        yield lambda tally: bar.update(task, completed=tally.seen, total=max(tally.total, tally.seen))
