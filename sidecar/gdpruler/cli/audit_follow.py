"""`gdpruler audit show --follow` and `--cursor`: hands a store's new log entries on, as JSON Lines."""

import json
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import typer

from gdpruler.cli.connection import ConnectionOptions, ask
from gdpruler.cli.follow_output import FollowOutput, follow_output
from gdpruler.cli.output import printable
from gdpruler.client import Client
from gdpruler.errors import IntegrityError, Unavailable

POLL_SECONDS = 1.0
LONGEST_PAUSE_SECONDS = 10.0
# After this, a silent enforcer is taken for dead, and the follower connects again.
REPLY_SECONDS = 60
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


def follow_log(
    connection: ConnectionOptions,
    options: dict[str, str],
    cursor_file: Path | None,
    output_file: Path | None,
    *,
    keeps_going: bool,
) -> None:
    """Write the entries after the cursor. With `keeps_going`, wait for more until a signal ends it."""
    with (
        follow_output(cursor_file, output_file) as output,
        connection.connect(timeout=REPLY_SECONDS) as client,
    ):
        follower = _LogFollower(client, options, output)
        if keeps_going:
            _follow_until_stopped(follower)
        else:
            follower.catch_up()
            if follower.waiting or follower.discontinuities:
                raise typer.Exit(1)


class _LogFollower:
    def __init__(self, client: Client, options: dict[str, str], output: FollowOutput) -> None:
        # Why some or all logs cannot be read just now.
        self.waiting: list[str] = []
        # The ids of those that were written. Damage in an open segment is reported by every poll.
        self.discontinuities: set[str] = set()
        self._client = client
        self._options = options
        self._output = output

    def catch_up(self) -> None:
        while self._poll():
            pass

    def _poll(self) -> bool:
        """Hand on one reply's entries, and return whether there are more."""
        options = self._options | {"follow": self._output.cursor or "start"}
        try:
            reply = ask(self._client, "GDPR.AUDIT", *chain.from_iterable(options.items()))
        except IntegrityError as error:
            raise IntegrityError(f"{error}. To go on past the damage, add --skip-damaged") from None
        lines = [f"{json.dumps(entry)}\n" for entry in reply["entries"] if self._admit(entry)]
        with _uninterrupted():
            self._output.write("".join(lines), reply["cursor"])
        self.note_waiting(reply["waiting"])
        return bool(reply["more"])

    def _admit(self, entry: dict[str, Any]) -> bool:
        """Return whether to write the entry. A discontinuity is written once, and is also a warning."""
        if entry["operation"] != "discontinuity":
            return True
        if entry["id"] in self.discontinuities:
            return False
        self.discontinuities.add(entry["id"])
        details = entry["details"]
        place = f"the log {entry['log']}"
        if details["first"] is not None:
            place += f", from position {details['first']}"
        if details["last"] is not None:
            place += f" to {details['last']}"
        typer.echo(printable(f"warning: {place}: {details['message']}"), err=True)
        return True

    def note_waiting(self, causes: list[str]) -> None:
        for cause in causes:
            if cause not in self.waiting:
                typer.echo(f"note: some entries must wait: {printable(cause)}", err=True)
        if self.waiting and not causes:
            typer.echo("note: every log can be read again", err=True)
        self.waiting = causes


def _follow_until_stopped(follower: _LogFollower) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    pause_seconds = POLL_SECONDS
    with suppress(KeyboardInterrupt):
        while True:
            try:
                follower.catch_up()
                pause_seconds = POLL_SECONDS
            except Unavailable as error:
                follower.note_waiting([str(error)])
                pause_seconds = min(pause_seconds * 1.5, LONGEST_PAUSE_SECONDS)
            time.sleep(pause_seconds)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a request to stop, so that it never comes between the lines and their cursor."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
