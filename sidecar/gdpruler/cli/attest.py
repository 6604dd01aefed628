"""`attest`, `attest verify` and `attest reference`."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import typer
import yaml

from gdpruler.attestation import remote
from gdpruler.attestation.checks import Refused, Verdict
from gdpruler.attestation.evidence import REPORT_DATA_BYTES, Evidence
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.providers import provider_for
from gdpruler.attestation.reference import reference_values
from gdpruler.attestation.snp.report import TCB_BYTES
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.verifier import verify_evidence
from gdpruler.cli.connection import only_url
from gdpruler.cli.evidence_files import parse_floor, parse_hex, parse_time, read_evidence, read_reference
from gdpruler.cli.manifests import FILES, reporting_faults
from gdpruler.cli.output import JsonOption, deliver, print_json, print_table
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.policy.rules import check_rule
from gdpruler.resources.credentials import new_token
from gdpruler.resources.loading import load

REPORT = typer.Option(help="An SNP report, Azure's HCLA blob or a TDX quote.")
Cert = Annotated[Path | None, typer.Option(help="The VCEK or VLEK, in DER or PEM.")]
Chain = Annotated[Path | None, typer.Option(help="AMD's intermediate and root, in PEM.")]
Collateral = Annotated[Path | None, typer.Option(help="TDX: Intel's collateral, in dcap-qvl's JSON.")]
At = Annotated[str | None, typer.Option(help="Verify as of this time: RFC 3339 or Unix seconds.")]
HttpPort = Annotated[int, typer.Option(min=1, max=65535, help="The HTTPS port, if --url is a rediss:// URL.")]
AllowSimulated = Annotated[
    bool, typer.Option("--allow-simulated", help="Accept simulated evidence, which proves nothing.")
]
PinImage = Annotated[
    bool, typer.Option("--pin-image", help="Also pin the registers that each new node image changes.")
]


@contextmanager
def _reporting_refusal(as_json: bool) -> Iterator[None]:
    try:
        yield
    except GdprulerError as error:
        if as_json:
            print_json({"verified": False, "check": getattr(error, "check", None), "error": str(error)})
        if isinstance(error, Refused):
            raise CommandError(f"refused: {error}") from None
        raise


def _print(verdict: Verdict, as_json: bool, **more: Any) -> None:
    if as_json:
        print_json({"verified": True, **more, **verdict.to_json()})
        return
    typer.echo(
        "verified: SIMULATED evidence, which proves nothing"
        if verdict.simulated
        else f"verified: {verdict.tee}"
    )
    claims = {**more, **verdict.claims}
    claims |= claims.pop("azure", {})
    claims |= {f"pcr {index}": value for index, value in claims.pop("pcrs", {}).items()}
    print_table([*claims.items(), ("checked", verdict.checked), ("not checked", verdict.not_checked)])


def _address(url: str, http_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("https", "rediss") and parts.hostname:
            return parts.hostname, (parts.port or 443) if parts.scheme == "https" else http_port
    except ValueError:
        pass
    raise CommandError("--url takes https://host:port or rediss://host:port: evidence is bound to a TLS key")


def _trust_in(files: list[Path], store: str | None) -> remote.Trust:
    unknown: list[str] = []

    def stand_in(entity: str) -> str:
        unknown.append(entity)
        return new_token()

    with reporting_faults(as_json=False):
        bundle = load(files, check_rule=check_rule, token_for=stand_in, store=store).bundle
    if unknown:
        cause = f"it covers the tokens of {', '.join(unknown)}, whose Secrets are not among the files"
        typer.echo(f"note: the files cannot give the policy digest: {cause}", err=True)
    metadata = bundle.store.metadata
    name = f"{metadata.namespace}/{metadata.name}" if metadata.namespace else metadata.name
    return remote.Trust(bundle.store.spec.confidential, name, None if unknown else bundle.digest)


def attest(
    context: typer.Context,
    url: Annotated[
        list[str] | None, typer.Option(envvar="GDPRULER_URL", help="The enforcer. No token is sent.")
    ] = None,
    files: Annotated[list[Path] | None, FILES] = None,
    reference: Annotated[Path | None, typer.Option(help="Reference values, in place of the store's.")] = None,
    store: Annotated[str | None, typer.Option(help="The store that the enforcer must serve.")] = None,
    policy_digest: Annotated[
        str | None, typer.Option(help="The digest of the policy that it must hold.")
    ] = None,
    trust_file: Annotated[
        Path | None,
        typer.Option("--trust-file", "--output", "-o", help="Write the attested CA here, for --cacert."),
    ] = None,
    http_port: HttpPort = remote.HTTP_PORT,
    allow_simulated: AllowSimulated = False,
    as_json: JsonOption = False,
) -> None:
    """Check a live enforcer's fresh evidence, its TLS key and its policy."""
    if context.invoked_subcommand:
        return
    with _reporting_refusal(as_json):
        host, port = _address(only_url(url) or "", http_port)
        trust = _trust_in(files, store) if files else remote.Trust(store=store)
        trust = replace(trust, allow_simulated=allow_simulated, http_port=port)
        if reference:
            trust = replace(trust, confidential=read_reference(reference))
        if policy_digest is not None:
            trust = replace(trust, policy_digest=parse_hex(policy_digest, "--policy-digest", (32,)).hex())
        attested = remote.attest(host, trust)
        if trust_file:
            deliver(attested.statement.ca.strip(), trust_file)
    statement = attested.statement
    _print(
        attested.verdict,
        as_json,
        store=statement.store,
        policy_digest=statement.policy_digest,
        protection=attested.verdict.protection,
    )


def verify(
    report: Annotated[Path, REPORT],
    cert: Cert = None,
    chain: Chain = None,
    at: At = None,
    measurement: Annotated[list[str] | None, typer.Option(help="An allowed measurement. Repeatable.")] = None,
    host_data: Annotated[list[str] | None, typer.Option(help="Allowed host data. Repeatable.")] = None,
    vmpl: Annotated[int | None, typer.Option(help="The VMPL that the report must name.")] = None,
    crl: Annotated[Path | None, typer.Option(help="AMD's revocation list.")] = None,
    min_tcb: Annotated[list[str] | None, typer.Option(help="Floors, like snp=24,microcode=219.")] = None,
    report_data: Annotated[
        str | None, typer.Option(help="The report data. Zeros are added to fill it.")
    ] = None,
    cloud_provider: Annotated[list[str] | None, typer.Option(help="An allowed name in a VLEK.")] = None,
    reference: Annotated[Path | None, typer.Option(help="A file with a confidential block to check.")] = None,
    quote: Annotated[Path | None, typer.Option(help="Azure: the TPM quote.")] = None,
    quote_signature: Annotated[Path | None, typer.Option(help="Azure: its bare RSA signature.")] = None,
    pcrs: Annotated[Path | None, typer.Option(help='Azure: the PCRs, bare or as {"sha256": [...]}.')] = None,
    collateral: Collateral = None,
    allow_simulated: AllowSimulated = False,
    as_json: JsonOption = False,
) -> None:
    """Verify saved evidence offline. It makes the checks that it has values for, and lists the others."""
    with _reporting_refusal(as_json):
        parts = {"leaf": cert, "chain": chain, "crl": crl, "quote": quote, "quote_signature": quote_signature}
        evidence = read_evidence(report, pcrs, allow_simulated, collateral=collateral, **parts)
        if evidence.tee == "tdx" and (vmpl is not None or min_tcb or cloud_provider):
            raise CommandError("--vmpl, --min-tcb and --cloud-provider do not apply to a TDX quote")
        expected = Expectations()
        if reference:
            confidential = read_reference(reference)
            if confidential.tee not in (None, evidence.tee):
                raise Refused("tee", confidential.tee, evidence.tee)
            expected = Expectations.of(confidential, None)
        given: dict[str, Any] = {
            "at": parse_time(at),
            "measurements": tuple(parse_hex(text, "--measurement", (48,)) for text in measurement or ()),
            "host_data": tuple(parse_hex(text, "--host-data", (32, 48)) for text in host_data or ()),
            "min_tcb": dict.fromkeys(TCB_BYTES, parse_floor(min_tcb)) if min_tcb else (),
            "cloud_providers": tuple(cloud_provider or ()),
            "vmpl": vmpl,
        }
        if report_data is not None:
            data = parse_hex(report_data, "--report-data", range(1, REPORT_DATA_BYTES + 1))
            given["report_data"] = data if evidence.quote else data.ljust(REPORT_DATA_BYTES, b"\0")
        expected = replace(
            expected, **{name: value for name, value in given.items() if value not in (None, ())}
        )
        verdict = verify_evidence(evidence, expected, strict=False)
    _print(verdict, as_json)


async def _fresh_evidence(tee: str | None, address: tuple[str, int] | None) -> tuple[Evidence, bytes]:
    if address:
        answer = remote.challenge(*address)
        evidence = answer.evidence
        report_data = answer.report_data
    else:
        report_data = os.urandom(REPORT_DATA_BYTES)
        evidence = await provider_for(tee or "", os.environ).evidence(report_data)
    if evidence.tee != "simulated":
        evidence = await CertificateSources.from_environment(os.environ).complete(evidence, need_crl=False)
    return evidence, report_data


def reference(
    tee: Annotated[str | None, typer.Option(help="Ask this machine: sev-snp, azure-snp or tdx.")] = None,
    url: Annotated[list[str] | None, typer.Option(help="Ask a live enforcer.")] = None,
    report: Annotated[Path | None, REPORT] = None,
    cert: Cert = None,
    chain: Chain = None,
    collateral: Collateral = None,
    at: At = None,
    pin_image: PinImage = False,
    http_port: HttpPort = remote.HTTP_PORT,
    as_json: JsonOption = False,
) -> None:
    """Print the reference values of a machine that you trust, to paste into a store."""
    if sum(source is not None for source in (tee, url, report)) != 1:
        raise CommandError("give one of --tee, --url and --report")
    with _reporting_refusal(as_json):
        if report:
            evidence = read_evidence(report, None, False, leaf=cert, chain=chain, collateral=collateral)
            expected = Expectations(at=parse_time(at))
        else:
            evidence, report_data = asyncio.run(
                _fresh_evidence(tee, _address(only_url(url) or "", http_port) if url else None)
            )
            expected = Expectations(report_data=report_data)
        verdict = verify_evidence(evidence, expected, strict=False)
    values = {"confidential": reference_values(verdict, pin_image=pin_image)}
    if as_json:
        print_json(values)
    else:
        typer.echo(yaml.safe_dump(values, sort_keys=False), nl=False)


def register(app: typer.Typer) -> None:
    group = typer.Typer()
    group.callback(invoke_without_command=True)(attest)
    group.command()(verify)
    group.command()(reference)
    app.add_typer(group, name="attest")
