"""`import --follow`: its signals, its line of status, and its verdict."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.live import Live
from rich.text import Text

from gdpruler.cli.output import print_json, printable
from gdpruler.text import counted
from gdpruler.transfer.endpoints import Endpoint
from gdpruler.transfer.following import FollowListener, FollowOptions, FollowStatus, follow
from gdpruler.transfer.mirror import Agreement

_ABORTED = 130
_LOOK_SECONDS = 0.5
_REPEAT_SECONDS = 5.0  # between two like lines, where the output is no terminal
# A wrapper such as `timeout` sends one signal twice, which is no wish to abort.
_ECHO_SECONDS = 1.0
_EXTRA_ADVICE = "--delete-extra deletes them"


def _phase(status: FollowStatus) -> str:
    if status.failure:
        return "waiting"
    return status.sweep.value if status.sweep else "following"


def _line(status: FollowStatus) -> str:
    agreement = status.agreement
    if status.failure:
        parts = [printable(status.failure)]
    elif status.sweep:
        parts = [f"{status.swept} of {counted(max(status.to_sweep, status.swept), 'key')}"]
    else:
        behind = f"{counted(status.changed_keys, 'key')} and {status.behind_seconds:.1f} s behind"
        parts = [behind, f"{agreement.equal} equal"]
    others = {
        "skipped": agreement.skipped,
        "not equal": agreement.faults.total(),
        "only in the store": agreement.extra,
        "replaced in the store": agreement.replaced,
        "deleted as extra": agreement.deleted_extra,
    }
    parts += [f"{count} {words}" for words, count in others.items() if count]
    return f"{_phase(status)}: {', '.join(parts)}"


class FollowDisplay(FollowListener):
    """Shows the status on standard error, and turns the first signal into the wish to finish."""

    def __init__(self, live: Live) -> None:
        self._live = live
        self._signalled_at: float | None = None
        self._has_said_finishing = False
        self._looked_at = 0.0
        self._printed_at = 0.0
        self._phase = ""
        self._causes: set[str] = set()

    def on_signal(self, *_: object) -> None:
        if self._signalled_at is None:
            self._signalled_at = time.monotonic()
        elif time.monotonic() - self._signalled_at > _ECHO_SECONDS:
            raise KeyboardInterrupt

    def wants_finish(self) -> bool:
        if self._signalled_at is not None and not self._has_said_finishing:
            self._has_said_finishing = True
            self.note("catching up and comparing; a second signal aborts")
        return self._signalled_at is not None

    def note(self, text: str) -> None:
        self._print(f"note: {printable(text)}")
        self._phase = ""

    def show(self, status: Callable[[], FollowStatus]) -> None:
        now = time.monotonic()
        if now < self._looked_at + _LOOK_SECONDS:
            return
        current = status()
        self._looked_at = time.monotonic()
        for cause in current.agreement.faults.keys() - self._causes:
            self._causes.add(cause)
            self.note(f"a key is {cause}")
        if self._live.console.is_terminal:
            self._live.update(Text(_line(current)), refresh=True)
        elif _phase(current) != self._phase or now > self._printed_at + _REPEAT_SECONDS:
            self._print(_line(current))
            self._phase = _phase(current)
            self._printed_at = now

    def _print(self, line: str) -> None:
        self._live.console.print(Text(line), soft_wrap=True)


@contextmanager
def _display() -> Iterator[FollowDisplay]:
    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        display = FollowDisplay(live)
        before = {each: signal.signal(each, display.on_signal) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield display
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _print_report(agreement: Agreement, doubt: str, agree: bool) -> None:
    equal = counted(agreement.equal, "key")
    typer.echo(f"both sides agree on {equal}" if agree else f"the sides do not agree; equal: {equal}")
    if agreement.skipped or agreement.skipped_items:
        keys = counted(agreement.skipped, "key")
        items = counted(agreement.skipped_items, "item")
        typer.echo(f"skipped {keys} and {items} of people who are erased or blocked")
    if agreement.replaced:
        typer.echo(f"replaced {counted(agreement.replaced, 'key')} that had another value in the store")
    if agreement.deleted_extra:
        typer.echo(f"deleted {counted(agreement.deleted_extra, 'key')} that only the store had")
    if agreement.extra:
        typer.echo(f"only in the store: {counted(agreement.extra, 'key')}; {_EXTRA_ADVICE}", err=True)
    for cause, count in agreement.faults.items():
        typer.echo(f"{counted(count, 'key')} {printable(cause)}", err=True)
    if doubt:
        typer.echo(doubt, err=True)


def import_and_follow(source: Endpoint, enforcer: Endpoint, options: FollowOptions, as_json: bool) -> None:
    try:
        with _display() as display:
            agreement, doubt = follow(source, enforcer, options, display)
    except KeyboardInterrupt:
        typer.echo("gdpruler: aborted; the two sides were not compared", err=True)
        raise typer.Exit(_ABORTED) from None
    agree = not (doubt or agreement.faults or agreement.extra)
    if as_json:
        print_json(
            {
                "agree": agree,
                "equal": agreement.equal,
                "skipped": agreement.skipped,
                "skippedItems": agreement.skipped_items,
                "unequal": dict(agreement.faults),
                "extra": agreement.extra,
                "replaced": agreement.replaced,
                "deletedExtra": agreement.deleted_extra,
                "doubt": doubt or None,
            }
        )
    else:
        _print_report(agreement, doubt, agree)
    if not agree:
        raise typer.Exit(1)
