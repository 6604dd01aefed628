"""Evidence and expected values, as the `attest` and `unseal` commands are given them."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import yaml
from pydantic import ValidationError

from gdpruler.attestation import azure
from gdpruler.attestation.evidence import LARGEST_PART, Evidence
from gdpruler.attestation.simulated import root_certificate
from gdpruler.attestation.snp.certificates import load_certificates
from gdpruler.attestation.snp.report import TCB_BYTES
from gdpruler.errors import CommandError
from gdpruler.policy.typed_dates import span_of
from gdpruler.resources.confidential import Confidential

_TDX_TEE_TYPE = b"\x81\0\0\0"
_COMPONENT_ALIASES = {"bl": "bootloader", "ucode": "microcode"}


def read_file(path: Path | None) -> bytes:
    if path is None:
        return b""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_PART + 1)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    if not content:
        # Or an empty --crl would pass as a check that was not asked for.
        raise CommandError(f"{path} is empty")
    if len(content) > LARGEST_PART:
        raise CommandError(f"{path} has more than {LARGEST_PART} bytes")
    return content


def read_evidence(report: Path, pcrs: Path | None, allow_simulated: bool, **parts: Path | None) -> Evidence:
    content = read_file(report)
    given = {name: read_file(path) for name, path in parts.items()} | {"pcrs": _read_pcrs(pcrs)}
    tee = "simulated" if allow_simulated and _ends_in_simulation(given["chain"]) else "sev-snp"
    if content.startswith(azure.MAGIC):
        tee = "azure-snp"
    elif content[4:8] == _TDX_TEE_TYPE and content[2:4] != b"\0\0":
        tee = "tdx"
    usable = {
        "tdx": {"collateral"},
        "azure-snp": {"leaf", "chain", "crl", "quote", "quote_signature", "pcrs"},
    }.get(tee, {"leaf", "chain", "crl"})
    if unused := [name for name, part in given.items() if part and name not in usable]:
        option = "cert" if unused[0] == "leaf" else unused[0].replace("_", "-")
        raise CommandError(f"--{option} does not apply to {report}, which is {tee} evidence")
    return Evidence(tee, content, **given)


def _ends_in_simulation(chain: bytes) -> bool:
    return bool(chain) and root_certificate() in load_certificates(chain, "a chain")


def _read_pcrs(path: Path | None) -> bytes:
    content = read_file(path)
    try:
        return b"".join(map(bytes.fromhex, json.loads(content)["sha256"]))
    except (ValueError, KeyError, TypeError):
        return content  # the bare values, as tpm2_pcrread writes them


def read_reference(path: Path) -> Confidential:
    """What `gdpruler attest reference` printed."""
    try:
        return Confidential.model_validate(yaml.safe_load(read_file(path))["confidential"])
    except ValidationError as error:
        fault = error.errors()[0]
        raise CommandError(
            f"{path}: {'.'.join(map(str, ('confidential', *fault['loc'])))}: {fault['msg']}"
        ) from None
    except (yaml.YAMLError, KeyError, TypeError):
        raise CommandError(f"{path}: expected YAML with a confidential block") from None


def parse_hex(text: str, option: str, sizes: range | tuple[int, ...]) -> bytes:
    try:
        value = bytes.fromhex(text.removeprefix("0x"))
    except ValueError:
        value = b""
    if len(value) not in sizes:
        wanted = f"{sizes[0]} to {sizes[-1]}" if isinstance(sizes, range) else " or ".join(map(str, sizes))
        raise CommandError(f"{option} takes {wanted} bytes in hex")
    return value


def _start_of(text: str) -> datetime:
    span = span_of(text, datetime.now(UTC))
    if span is None:
        raise ValueError(text)
    return span.start


def parse_time(text: str | None) -> datetime:
    if text is None:
        return datetime.now(UTC)
    try:
        time = datetime.fromtimestamp(int(text), UTC) if text.isdigit() else _start_of(text)
        if time.year < 1970:
            raise ValueError
    except (ValueError, OverflowError, OSError):
        raise CommandError("--at takes a time like 2026-02-06T01:04:33Z, or Unix seconds") from None
    return time


def parse_floor(texts: list[str]) -> dict[str, int]:
    floor = {}
    for item in (item for text in texts for item in text.split(",")):
        match = re.fullmatch(r"\s*([a-z]+)[=:]([0-9]{1,3})\s*", item.lower())
        component = _COMPONENT_ALIASES.get(match[1], match[1]) if match else ""
        if not match or component not in TCB_BYTES["Turin"] or int(match[2]) > 255:
            raise CommandError(
                "--min-tcb takes versions from 0 to 255, like bootloader=4,tee=0,snp=24,microcode=219 "
                "(and fmc=1 on Turin)"
            )
        floor[component] = int(match[2])
    return floor
