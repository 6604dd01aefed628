"""What all providers share."""

import asyncio
import struct
import threading
from abc import ABC, abstractmethod
from uuid import UUID

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import REPORT_DATA_BYTES, Evidence
from gdpruler.attestation.snp.certificates import as_pem
from gdpruler.attestation.snp.report import Report

_TABLE_ENTRY = struct.Struct("<16sII")
VCEK = UUID("63da758d-e664-4564-adc5-f4b93be8accd")
VLEK = UUID("a8074bc2-a25a-483e-aae6-39c045a0b8a1")
ASK = UUID("4ab7b379-bbac-4fe4-a02f-05aef327c782")
ARK = UUID("c0b406a4-a803-4952-9743-3fb6014cd0ae")


class Provider(ABC):
    def __init__(self, source: object) -> None:
        self._source = source
        self._turn = threading.Lock()

    async def evidence(self, report_data: bytes) -> Evidence:
        if len(report_data) != REPORT_DATA_BYTES:
            raise ValueError(f"report data has {REPORT_DATA_BYTES} bytes")
        return await asyncio.to_thread(self._in_turn, report_data)

    def _in_turn(self, report_data: bytes) -> Evidence:
        with self._turn:
            try:
                return self._collect(report_data)
            except OSError as error:
                raise Refused("device", f"evidence from {self._source}", error.strerror or error) from None

    @abstractmethod
    def _collect(self, report_data: bytes) -> Evidence:
        """Runs in a thread, since firmware is slow and hosts throttle."""


def snp_evidence(raw_report: bytes, report_data: bytes, table: bytes) -> Evidence:
    """Joins a report with the certificates that the host supplied, if any."""
    report = Report(raw_report)
    if report.field("report_data") != report_data:
        raise Refused("device", "a report over the data that was sent", "one over other data")
    supplied = certificate_table(table)
    chain = b""
    if ASK in supplied and ARK in supplied:
        chain = as_pem(supplied[ASK]) + as_pem(supplied[ARK])
    return Evidence(
        "sev-snp", raw_report, supplied.get(VLEK if report.signer == "vlek" else VCEK, b""), chain
    )


def certificate_table(table: bytes) -> dict[UUID, bytes]:
    entries = {}
    for start in range(0, len(table) - _TABLE_ENTRY.size + 1, _TABLE_ENTRY.size):
        guid, offset, length = _TABLE_ENTRY.unpack_from(table, start)
        if not any(guid):
            break
        if offset + length > len(table):
            raise Refused("certificates", "entries within the host's table", "one that points past its end")
        entries[UUID(bytes=guid)] = table[offset : offset + length]
    return entries
