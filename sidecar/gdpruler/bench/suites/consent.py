"""`gdpruler consent import` as a user runs it, against pipelined SET on the same enforcer."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, WrongReply, command
from gdpruler.bench.manifests import PURPOSES
from gdpruler.bench.servers import EnforcerProcess

_VALUE = "v" * 100
_FIRST_TIME = datetime(2024, 1, 1, tzinfo=UTC)
_LEAST_SHARE = 0.2
_MOST_BYTES = 120


def consent_import(lab: Lab) -> Iterator[Figure]:
    rows = lab.scale.keys
    file = lab.folder() / "consent.csv"
    _write_rows(file, rows)
    import_rates = []
    first_set_rates = []
    set_rates = []
    ledger_bytes = []
    for _ in range(lab.scale.rounds):
        with lab.section() as section:
            enforcer = section.enforcer("redis")
            first_set_rates.append(rows / _seconds_to_set(enforcer, rows))
            set_rates.append(rows / _seconds_to_set(enforcer, rows))
            import_rates.append(rows / _seconds_to_import(enforcer, file, rows))
            ledger_bytes.append(enforcer.status()["ledger"]["bytes"] / rows)
    for keys, rates in (("new", first_set_rates), ("stored", set_rates)):
        shares = [one / other for one, other in zip(import_rates, rates, strict=True)]
        details = {"rowsPerSecond": median(import_rates), "setsPerSecond": median(rates)}
        name = f"import {rows:,} choices, against as many {keys} keys"
        yield figure(name, shares, "of pipelined SET", details, at_least=_LEAST_SHARE)
    yield figure("the ledger's memory for each imported person", ledger_bytes, "bytes", at_most=_MOST_BYTES)


def _id(number: int) -> str:
    return f"user{number:07}"


def _write_rows(file: Path, rows: int) -> None:
    """Write a row for each person, with a time and a reference of its own. One in three is a grant."""
    with file.open("w") as table:
        table.write("owner,change,purpose,time,reference\n")
        for number in range(rows):
            change = ("withdraw", "object", "grant")[number % 3]
            when = (_FIRST_TIME + timedelta(seconds=number)).isoformat()
            table.write(f"{_id(number)},{change},{PURPOSES[number % 5]},{when},CRM-{number}\n")


def _seconds_to_set(enforcer: EnforcerProcess, rows: int) -> float:
    """Store a record for each person."""
    requests = [command("SET", f"{_id(number)}:profile", _VALUE) for number in range(rows)]
    with enforcer.connect() as link:
        began = time.perf_counter()
        replies = set(link.pipeline(requests))
        seconds = time.perf_counter() - began
    if replies != {b"OK"}:
        raise WrongReply("SET", replies)
    return seconds


def _seconds_to_import(enforcer: EnforcerProcess, file: Path, rows: int) -> float:
    environment = os.environ | {"GDPRULER_URL": enforcer.controller_url()}
    words = [sys.executable, "-m", "gdpruler", "consent", "import", str(file), "--json"]
    began = time.perf_counter()
    result = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - began
    if result.returncode or json.loads(result.stdout)["entered"] != rows:
        raise BenchError(f"the import did not enter every row: {result.stdout}{result.stderr}")
    return seconds
