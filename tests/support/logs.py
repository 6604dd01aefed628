"""Audit logs for tests: written by the real writer, and taken apart with no help from the product."""

import asyncio
import hashlib
import struct
import subprocess
import time
import zlib
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace

import pytest

from gdpruler.audit.entries import Context, Search
from gdpruler.audit.log import AuditLog
from gdpruler.audit.notes import verifier_key
from gdpruler.audit.settings import LogSettings
from gdpruler.keyring import Keyring
from gdpruler.resources.store import Audit

KEYRING = Keyring.create("shop")
KEY = verifier_key(KEYRING)
ORIGIN = "gdpruler.io/shop/0"
SETTINGS = LogSettings.of(Audit())
READ = Context("recommender", "processor", "get", ("recommendations",), digest="ab" * 32, reads=True)


def now():
    return time.time_ns() // 1000


def digest(name):
    return hashlib.sha256(f"key {name}".encode()).digest()[:16]


def owner(name):
    return hashlib.sha256(f"owner {name}".encode()).digest()[:12]


@asynccontextmanager
async def running(folder, *, segment_bytes=SETTINGS.segment_bytes, retention_ms=0, **options):
    settings = replace(SETTINGS, segment_bytes=segment_bytes, retention_ms=retention_ms)
    defaults = {"origin": ORIGIN, "now": now, "ledger_head": lambda: (0, bytes(32))}
    log = AuditLog(folder, KEYRING, settings=settings, **defaults | options)
    await log.start()
    try:
        yield log
    finally:
        await log.close()


async def write(log, batches, size=5, clock=now):
    for batch in range(batches):
        for row in range(size):
            log.pending.add(clock(), READ, digest(f"{batch}/{row}"), owner(row))
        await log.flush()


async def found(log, **conditions):
    return [entry async for page in log.search(Search(**conditions)) for entry in page]


def run_once(folder, batches=0, **options):
    """One start and clean stop. Returns the log, for its faults and its last checkpoint."""

    async def run():
        async with running(folder, **options) as log:
            await write(log, batches)
        return log

    return asyncio.run(run())


def entries_of(folder, **conditions):
    async def run():
        async with running(folder) as log:
            return await found(log, **conditions)

    return asyncio.run(run())


def segments(folder):
    return sorted(folder.glob("*.seg"))


def frames(path):
    data, result = path.read_bytes(), []
    while data:
        length = 9 + int.from_bytes(data[:4]) + 4
        result.append(data[:length])
        data = data[length:]
    return result


def mended(frame, number=None):
    """The frame with the CRC, and perhaps the number, that a careful forger would give it."""
    covered = frame[:-4] if number is None else frame[:4] + struct.pack(">I", number) + frame[8:-4]
    return covered + struct.pack(">I", zlib.crc32(covered))


def flipped(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :]


@contextmanager
def small_disk(folder, size="512k"):
    folder.mkdir(parents=True, exist_ok=True)
    command = ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder]
    if subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a small tmpfs is not allowed here")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    """Takes all the room that is left, and returns the file that holds it."""
    path = folder / "ballast"
    with pytest.raises(OSError, match="No space"), open(path, "ab", buffering=0) as file:
        for _ in range(4096):
            file.write(bytes(4096))
    return path
