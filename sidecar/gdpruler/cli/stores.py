"""Sends one request to several stores at once, and says how it went at each.

A store is shown by its name, or by its host and port. Its URL has a token, and is never printed.
"""

import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import typer

from gdpruler.cli.connection import PANEL, URL_HELP, ConnectionOptions, ask_for_pong, with_options
from gdpruler.cli.output import printable
from gdpruler.client import Client
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.text import counted

MOST_STORES = 256
GREETING_SECONDS = 10
# A search of a large store is silent for minutes.
REPLY_SECONDS = 600

Answer = TypeVar("Answer")

SeveralUrls = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL", help=f"{URL_HELP} Repeat --url to ask several stores.", rich_help_panel=PANEL
    ),
]
StoreFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--stores",
        metavar="FILE",
        help="Send the request to every store that this YAML file lists. Repeatable.",
        rich_help_panel=PANEL,
    ),
]
Timeout = Annotated[
    float | None,
    typer.Option(
        min=0.1,
        max=86400,
        metavar="SECONDS",
        help="Give up on a store that is silent for this long, from 0.1 to 86400. Default: no limit "
        f"for one store, and {REPLY_SECONDS} for several.",
        rich_help_panel=PANEL,
    ),
]


class ListedStore(NamedTuple):
    name: str
    connection: ConnectionOptions


def file_stem(store: str) -> str:
    """Return how the names of a store's files begin."""
    return re.sub(r"[^\w.-]", "_", store)


@dataclass(frozen=True)
class StoreAnswer(Generic[Answer]):
    """What one store answered, or else why it did not."""

    store: str
    answer: Answer | None = None
    error: str | None = None


@dataclass(frozen=True)
class StoreSelection:
    """The stores that a command is for. `several` is empty if one URL names the only one."""

    connection: ConnectionOptions
    several: list[ListedStore]
    timeout_seconds: float | None

    def connect(self) -> Client:
        """Return a client for the only store."""
        assert not self.several
        return self.connection.connect(timeout=self.timeout_seconds)

    def ask_each(
        self, request: Callable[[str, Client], Answer], show: Callable[[str, Answer], None]
    ) -> list[StoreAnswer[Answer]]:
        """Make the request at every store, and return the answers in the stores' order.

        `request` and `show` are given the store's name. Each answer is shown when it arrives, so that a slow
        store keeps no other's back.
        """
        arrived: SimpleQueue[StoreAnswer[Answer]] = SimpleQueue()
        for store in self.several:
            # Daemons, or Ctrl-C would have to wait for a store that hangs.
            threading.Thread(target=self._ask, args=(store, request, arrived), daemon=True).start()
        answers = {}
        for _ in self.several:
            each = arrived.get()
            answers[each.store] = each
            if each.answer is None:
                typer.echo(printable(f"{each.store}: FAILED: {each.error}"), err=True)
            else:
                show(each.store, each.answer)
        return [answers[store.name] for store in self.several]

    def _ask(
        self,
        store: ListedStore,
        request: Callable[[str, Client], Answer],
        arrived: SimpleQueue[StoreAnswer[Answer]],
    ) -> None:
        reply_seconds = self.timeout_seconds or REPLY_SECONDS
        try:
            # A process that stands still accepts connections, and is not worth the long wait.
            with store.connection.connect(timeout=min(GREETING_SECONDS, reply_seconds)) as client:
                ask_for_pong(client)
            with store.connection.connect(timeout=reply_seconds) as client:
                arrived.put(StoreAnswer(store.name, request(store.name, client)))
        except GdprulerError as error:
            prefix = "" if error.code == "ERR" else f"{error.code} "
            arrived.put(StoreAnswer(store.name, error=f"{prefix}{error}"))
        except Exception as error:
            # Whatever one store's reply causes, the others' answers must still be reported.
            arrived.put(StoreAnswer(store.name, error=f"the request ended in {type(error).__name__}"))


def _select(
    connection: ConnectionOptions, url: SeveralUrls = None, stores: StoreFiles = None, timeout: Timeout = None
) -> StoreSelection:
    urls = url or []
    if not stores and len(urls) < 2:
        return StoreSelection(connection.with_only(urls), [], timeout)
    listed: list[tuple[str | None, ConnectionOptions]] = []
    for number, each in enumerate(urls, 1):
        given = connection.at(each)
        try:
            given.check()
        except CommandError as error:
            raise CommandError(f"--url number {number}: {error}") from None
        listed.append((None, given))
    for file in stores or ():
        # Imported late: it loads pydantic and the manifests' models.
        from gdpruler.cli.stores_file import read_stores

        listed += read_stores(file, connection)
    several = [ListedStore(name or each.address, each) for name, each in listed]
    _require_distinct(several)
    return StoreSelection(connection, several, timeout)


def _require_distinct(stores: list[ListedStore]) -> None:
    if len(stores) > MOST_STORES:
        raise CommandError(f"one command takes at most {MOST_STORES} stores")
    # A line that was copied and not changed would leave out the store that it was meant for.
    addresses = [each.connection.address for each in stores]
    # Two stores must not share a file, also where file names ignore letter case.
    stems = [file_stem(each.name).casefold() for each in stores]
    for labels in (addresses, stems):
        for label in labels:
            if labels.count(label) > 1:
                raise CommandError(f"the store {printable(label)} is listed twice")


def with_store_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for one or several stores, which it gets in its parameter `stores`."""
    return with_options(command, "stores", _select)


def summary_of(answers: list[StoreAnswer[Answer]], field: str) -> dict[str, Any]:
    """Return what `--json` prints. Each store's answer stands under `field`."""
    stores = [
        {"store": each.store, "ok": each.error is None, field: each.answer, "error": each.error}
        for each in answers
    ]
    return {"ok": all(each.error is None for each in answers), "stores": stores}


def require_all(answers: list[StoreAnswer[Answer]], advice: str = "Run the same command again") -> None:
    """Fail unless every store has answered."""
    failed = [each.store for each in answers if each.error is not None]
    if failed:
        stores = counted(len(answers), "store")
        raise CommandError(f"not done in {len(failed)} of {stores}: {printable(failed)}. {advice}")
