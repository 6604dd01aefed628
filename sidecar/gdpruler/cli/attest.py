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
from gdpruler.cli.application import Application
from gdpruler.cli.connection import only_url
from gdpruler.cli.evidence_files import parse_floor, parse_hex, parse_time, read_evidence, read_reference
from gdpruler.cli.manifests import reporting_faults
from gdpruler.cli.output import JsonOption, deliver, print_json, print_table
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.policy.rules import check_rule
from gdpruler.resources.credentials import new_token
from gdpruler.resources.loading import load

REPORT = typer.Option(
    metavar="FILE", help="Saved evidence: an SEV-SNP report, Azure's HCLA blob or a TDX quote."
)
Cert = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="For SEV-SNP: the certificate that signed the report (a VCEK or VLEK), in DER or PEM.",
    ),
]
Chain = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="For SEV-SNP: AMD's intermediate and root certificates, in PEM."),
]
Collateral = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="For TDX: Intel's collateral, in the JSON format of dcap-qvl."),
]
At = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="Verify the saved evidence as of this time, such as `2026-02-06T01:04:33Z` or Unix "
        "seconds. Default: now.",
    ),
]
HttpPort = Annotated[
    int,
    typer.Option(
        min=1, max=65535, metavar="PORT", help="The enforcer's HTTPS port, where --url is a rediss:// URL."
    ),
]
AllowSimulated = Annotated[
    bool,
    typer.Option(
        "--allow-simulated",
        help="Accept simulated evidence, which proves nothing. It is meant for development.",
    ),
]
PinImage = Annotated[
    bool,
    typer.Option(
        "--pin-image",
        help="Also list the registers that change with each new node image, so that only this image is "
        "accepted.",
    ),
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
        list[str] | None,
        typer.Option(
            envvar="GDPRULER_URL",
            metavar="URL",
            help="The enforcer, as https://HOST:PORT or rediss://HOST:PORT. No token is sent.",
        ),
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Option(
            "--file",
            "-f",
            metavar="PATH",
            help="Expect the store, the reference values and the policy of these manifests. Give a file or "
            "a folder. Repeatable.",
        ),
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Expect the reference values in this file, instead of those in the manifests. `gdpruler "
            "attest reference` prints such a file.",
        ),
    ] = None,
    store: Annotated[
        str | None, typer.Option(metavar="NAME", help="The store that the enforcer must serve.")
    ] = None,
    policy_digest: Annotated[
        str | None,
        typer.Option(
            metavar="HEX",
            help="The digest of the policy that the enforcer must hold.",
        ),
    ] = None,
    trust_file: Annotated[
        Path | None,
        typer.Option(
            "--trust-file",
            "--output",
            "-o",
            metavar="FILE",
            help="Save the store's attested CA in this file, for use with --ca-file.",
        ),
    ] = None,
    http_port: HttpPort = remote.HTTP_PORT,
    allow_simulated: AllowSimulated = False,
    as_json: JsonOption = False,
) -> None:
    """Verify what a running enforcer runs on, and which policy it holds.

    The command asks the enforcer for fresh evidence, and checks that the evidence belongs to the connection's
    TLS key. It compares the evidence with the values that you give, and lists the checks for which you gave
    none. The exit status is 1 if a check fails.

    Examples:
        gdpruler attest --url rediss://shop.default.svc:6380 -f manifests -o ca.pem
    """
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
    measurement: Annotated[
        list[str] | None, typer.Option(metavar="HEX", help="A launch measurement to accept. Repeatable.")
    ] = None,
    host_data: Annotated[
        list[str] | None, typer.Option(metavar="HEX", help="A value of the host data to accept. Repeatable.")
    ] = None,
    vmpl: Annotated[
        int | None,
        typer.Option(
            metavar="LEVEL",
            help="For SEV-SNP: the privilege level (VMPL) that the report must name, from 0 to 3.",
        ),
    ] = None,
    crl: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For SEV-SNP: AMD's certificate revocation list.")
    ] = None,
    min_tcb: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VERSIONS",
            help="For SEV-SNP: the lowest firmware versions to accept, such as `snp=24,microcode=219`. "
            "Repeatable.",
        ),
    ] = None,
    report_data: Annotated[
        str | None,
        typer.Option(
            metavar="HEX",
            help="The report data that the evidence must have. A shorter value is padded with zeros, "
            "except with --quote.",
        ),
    ] = None,
    cloud_provider: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="For SEV-SNP: a cloud provider whose VLEK is accepted. Repeatable."
        ),
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Expect the reference values of the `confidential` block in this YAML file."
        ),
    ] = None,
    quote: Annotated[Path | None, typer.Option(metavar="FILE", help="For Azure: the TPM quote.")] = None,
    quote_signature: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For Azure: the TPM quote's RSA signature, as raw bytes."),
    ] = None,
    pcrs: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help='For Azure: the PCR values, as raw bytes or as JSON of the form `{"sha256": [...]}`.',
        ),
    ] = None,
    collateral: Collateral = None,
    allow_simulated: AllowSimulated = False,
    as_json: JsonOption = False,
) -> None:
    """Verify saved evidence, offline.

    The command checks the signatures, and compares the evidence with the values that you give. It lists the
    checks for which you gave none. The exit status is 1 if a check fails.

    Examples:
        gdpruler attest verify --report report.bin --cert vcek.der --chain chain.pem
    """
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
    tee: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="Get evidence from this machine, whose kind is `sev-snp`, `azure-snp` or `tdx`.",
        ),
    ] = None,
    url: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL",
            help="Get evidence from the running enforcer at https://HOST:PORT or rediss://HOST:PORT.",
        ),
    ] = None,
    report: Annotated[Path | None, REPORT] = None,
    cert: Cert = None,
    chain: Chain = None,
    collateral: Collateral = None,
    at: At = None,
    pin_image: PinImage = False,
    http_port: HttpPort = remote.HTTP_PORT,
    as_json: JsonOption = False,
) -> None:
    """Print the reference values of a machine that you trust.

    The result is a `confidential` block to paste into a CompliantStore. Give exactly one of --tee, --url and
    --report.

    Examples:
        gdpruler attest reference --tee sev-snp
    """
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
    group = Application(no_args_is_help=False)
    group.callback(invoke_without_command=True)(attest)
    group.command()(verify)
    group.command()(reference)
    app.add_typer(group, name="attest")
