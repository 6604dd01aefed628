"""`keygen`, `sign` and `unseal`: the controller's side of `Owner` custody."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.custody.controller_key import public_pem
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.verifier import Verifier
from gdpruler.cli.attest import AllowSimulated
from gdpruler.cli.checkout import PASSPHRASE_VARIABLE, Checkout, list_beside
from gdpruler.cli.evidence_files import read_reference
from gdpruler.cli.manifests import FILES, StoreOption
from gdpruler.cli.output import JsonOption, deliver, print_json
from gdpruler.cli.unsealer import Unsealer
from gdpruler.errors import CommandError
from gdpruler.resources.documents import read_documents
from gdpruler.text import counted

Files = Annotated[list[Path], FILES]
Key = Annotated[
    Path,
    typer.Option(
        envvar="GDPRULER_CONTROLLER_KEY",
        metavar="FILE",
        help="The controller's private key, from `gdpruler keygen`.",
    ),
]
Namespace = Annotated[
    str | None,
    typer.Option(
        "--namespace",
        "-n",
        metavar="NAME",
        help="The store's Kubernetes namespace, if its manifest names none.",
    ),
]


class _Dumper(yaml.SafeDumper):
    """Writes text of several lines as a block, so that a change to the list reads well in a diff."""


_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, "|" if "\n" in text else None
    ),
)


def keygen(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="Where to write the private key. The file must not exist yet."),
    ],
) -> None:
    """Make the controller's key for a store with Owner custody.

    The command prints the `keys` block for the CompliantStore. If GDPRULER_KEY_PASSPHRASE is set, the key
    file is encrypted with it. Back the file up: without it, the store's data is lost.

    Examples:
        gdpruler keygen controller.pem
    """
    key = Ed25519PrivateKey.generate()
    passphrase = os.environ.get(PASSPHRASE_VARIABLE)
    protection = (
        serialization.BestAvailableEncryption(passphrase.encode())
        if passphrase
        else serialization.NoEncryption()
    )
    try:
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as output:
            output.write(
                key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection)
            )
            output.flush()
            os.fsync(output.fileno())
    except OSError as error:
        raise CommandError(f"cannot create {file}: {error.strerror}") from None
    block = {"keys": {"custody": "Owner", "controllerKey": public_pem(key.public_key())}}
    typer.echo(yaml.dump(block, Dumper=_Dumper, sort_keys=False), nl=False)
    typer.echo(
        f"note: back {file} up, and keep it out of version control: the data is lost with it", err=True
    )


def sign(
    files: Files,
    key: Key,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the list to this file. Default: the file of the last list, or else a new file "
            "beside the manifests.",
        ),
    ] = None,
    serial: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="NUMBER",
            help="The list's serial number, which must be above the last list's. Default: the next number "
            "if anything has changed.",
        ),
    ] = None,
    namespace: Namespace = None,
    store: StoreOption = None,
) -> None:
    """Sign the manifests of a store with Owner custody.

    The command writes a signed list of the store's resources. Commit the list, and apply it with the
    manifests.

    Examples:
        gdpruler sign -f manifests --key controller.pem --namespace default
    """
    checkout = Checkout.read(files, key, namespace, store, output)
    path, _, last = checkout.signed or (None, None, checkout.listing(0))
    if serial is not None and serial <= last.serial:
        raise CommandError(f"--serial must be above {last.serial}, which {path} has")
    if serial is None:
        serial = last.serial if path and last == checkout.listing(last.serial) else last.serial + 1
    output = output or path or list_beside(files, checkout.bundle.store.metadata.name)
    if output.is_file() and (output != path or len(read_documents(output)[0]) != 1):
        raise CommandError(f"{output} holds other manifests: give the list a file of its own with --output")
    listing = checkout.listing(serial)
    deliver(yaml.dump(listing.manifest(checkout.key), Dumper=_Dumper, sort_keys=False).rstrip(), output)
    summary = counted(len(listing.resources), "resource")
    typer.echo(f"signed {summary} of {checkout.store} with serial {serial}: {output}", err=True)


def unseal(
    files: Files,
    key: Key,
    operator_url: Annotated[
        str,
        typer.Option(
            metavar="URL",
            help="The URL of the operator's port 8443, for example through `kubectl port-forward`.",
        ),
    ],
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The reference values that the operator's evidence must match. Default: those of the "
            "CompliantStore.",
        ),
    ] = None,
    namespace: Namespace = None,
    store: StoreOption = None,
    allow_simulated: AllowSimulated = False,
    as_json: JsonOption = False,
) -> None:
    """Give the operator the root key of a store with Owner custody.

    The command first verifies the operator's evidence. Only then does it send the root key and the signed
    policy. Run `gdpruler sign` before it.

    Examples:
        gdpruler unseal -f manifests --key controller.pem -n default \\
            --operator-url http://127.0.0.1:8443
    """
    checkout = Checkout.read(files, key, namespace, store)
    if checkout.signed is None:
        raise CommandError("there is no signed list among the files: run `gdpruler sign` first")
    path, data, listing = checkout.signed
    if listing != checkout.listing(listing.serial):
        raise CommandError(
            f"the manifests differ from the list in {path}: review them, then run `gdpruler sign`"
        )
    unsealer = Unsealer(
        checkout.store,
        checkout.key,
        read_reference(reference) if reference else checkout.bundle.store.spec.confidential,
        Verifier(allow_simulated, CertificateSources.from_environment(os.environ)),
    )
    done = asyncio.run(unsealer.unseal(operator_url, data, checkout.bundle))
    if as_json:
        print_json(
            {
                "store": checkout.store,
                "created": done.created,
                "serial": done.serial,
                **done.verdict.to_json(),
            }
        )
        return
    protection = "SIMULATED, which proves nothing" if done.verdict.simulated else done.verdict.protection
    typer.echo(f"operator verified: {protection}")
    action = "made a new root key for" if done.created else "unsealed"
    typer.echo(f"{action} {checkout.store}, with the policy of serial {done.serial}")


def register(app: typer.Typer) -> None:
    for command in (keygen, sign, unseal):
        app.command()(command)
