"""Genuine hardware-signed samples, and a way to say which check must refuse."""

import json
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pytest

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.verifier import verify_evidence

SAMPLES = Path(__file__).resolve().parents[3] / "shared" / "attestation"
needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason="the hardware samples are not beside the checkout"
)
SNP_SAMPLES = sorted(path.parent.name for path in SAMPLES.glob("*/report.bin"))
GOOD_SNP_SAMPLES = [name for name in SNP_SAMPLES if not name.endswith("-debug")]


@dataclass
class Sample:
    name: str

    def __post_init__(self):
        self.folder = SAMPLES / self.name
        self.expected = json.loads(self.read("expected.json"))
        self.at = datetime.fromisoformat(self.expected["valid_at"])

    def read(self, name):
        return (self.folder / name).read_bytes()

    @property
    def leaf_path(self):
        return self.folder / f"{self.expected['signing_key']}.der"

    @property
    def evidence(self):
        return Evidence(
            "sev-snp", self.read("report.bin"), self.leaf_path.read_bytes(), self.read("chain.pem")
        )

    def verify(self, evidence=None, *, strict=False, **expected):
        return verify_evidence(
            evidence or self.evidence, Expectations(**{"at": self.at, **expected}), strict=strict
        )


@contextmanager
def refused(check, match=None):
    with pytest.raises(Refused, match=match) as caught:
        yield
    assert caught.value.check == check, caught.value


def flipped(content, offset, mask=1):
    return content[:offset] + bytes([content[offset] ^ mask]) + content[offset + 1 :]
