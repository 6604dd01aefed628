"""SNP reports and TDX quotes through configfs-tsm (Linux 6.7 and later)."""

import secrets
from pathlib import Path

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.providers.base import Provider, snp_evidence

_DRIVERS = {"sev-snp": "sev_guest", "tdx": "tdx_guest"}
# The header is 48 bytes, version 5 adds 6, and the report data follows 520 bytes of the TD's report.
_TDX_REPORT_DATA_OFFSETS = (568, 574)


class ConfigfsProvider(Provider):
    def __init__(self, tee: str, reports: Path, vmpl: int = 0) -> None:
        super().__init__(reports)
        self._tee = tee
        self._reports = reports
        self._vmpl = vmpl

    def _collect(self, report_data: bytes) -> Evidence:
        # Other processes can write to any entry, so each request has its own and counts the writes.
        entry = self._reports / f"gdpruler-{secrets.token_hex(8)}"
        entry.mkdir()
        try:
            return self._request(entry, report_data)
        finally:
            entry.rmdir()

    def _request(self, entry: Path, report_data: bytes) -> Evidence:
        if (driver := (entry / "provider").read_text().strip()) != _DRIVERS[self._tee]:
            raise Refused("device", f"the {_DRIVERS[self._tee]} driver", driver)
        snp = self._tee == "sev-snp"
        inputs = {"inblob": report_data}
        if snp:
            inputs["privlevel"] = b"%d" % max(self._vmpl, int((entry / "privlevel_floor").read_text()))
        generation = int((entry / "generation").read_text())
        for name, content in inputs.items():
            (entry / name).write_bytes(content)
        report = (entry / "outblob").read_bytes()
        table = (entry / "auxblob").read_bytes() if snp else b""
        if (writes := int((entry / "generation").read_text()) - generation) != len(inputs):
            raise Refused("device", f"only our {len(inputs)} writes to the request", writes)
        if snp:
            return snp_evidence(report, report_data, table)
        if not any(report.startswith(report_data, offset) for offset in _TDX_REPORT_DATA_OFFSETS):
            raise Refused("device", "a quote over the data that was sent", "one over other data")
        return Evidence("tdx", report)
